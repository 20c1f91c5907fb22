//! From a listener's handler settings to its handler, and to what that kind of handler implies.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use serde_json::json;

use crate::config::{HandlerSettings, Settings, Store};
use crate::contract::did_you_mean;
use crate::handlers::agent::{self, Agent};
use crate::handlers::builtin::{self, google};
use crate::handlers::console::Console;
use crate::handlers::flow::Flow;
use crate::handlers::io::Io;
use crate::handlers::process::Process;
use crate::handlers::queue::Queue;
use crate::handlers::{Capability, PayloadType};
use crate::llm::Gates;
use crate::pump::{Handler, Meter};

#[derive(Clone)]
pub(super) struct Kind {
    pub settings: HandlerSettings,
    /// How it is shown, such as `exec` or `calculator.add`.
    pub label: String,
    pub capability: Capability,
    pub reads_json: bool,
    pub max_concurrent: usize,
    pub timeout: Duration,
    pub console: Option<Arc<Console>>,
    /// What it has spent, if it is an agent.
    pub meter: Option<Arc<Meter>>,
}

impl Kind {
    /// Nothing is started here.
    pub fn new(
        name: &str,
        settings: &HandlerSettings,
        registered: &HashMap<String, Capability>,
        organism: &Settings,
        gates: &mut Gates,
    ) -> Result<Self, String> {
        let outside = |label: &str, handler: Arc<dyn Handler>, reads_json| Self {
            reads_json,
            ..Self::plain(settings, label, Capability::shared(handler))
        };
        Ok(match settings {
            HandlerSettings::Exec(exec) => {
                outside("exec", Arc::new(exec.clone()), exec.io == Io::Json)
            }
            #[cfg(feature = "sandbox")]
            HandlerSettings::Sandbox(sandboxed) => {
                // The sandbox's own limit leaves out compiling, and names itself, so it should come first.
                let timeout = sandboxed.sandbox.limits.time.unwrap_or_default() + TIMEOUT;
                Self {
                    timeout,
                    ..outside("sandbox", Arc::new(sandboxed.clone()), sandboxed.io == Io::Json)
                }
            }
            HandlerSettings::Http(http) => outside("http", Arc::new(http.clone()), true),
            HandlerSettings::Process(program) => outside(
                "process",
                Arc::new(Process::new(name.into(), program.clone(), organism.limits.text)),
                true,
            ),
            HandlerSettings::Queue { .. } if organism.exchange.store == Some(Store::Memory) => {
                return Err("queue: workers cannot reach an exchange that is in memory".into());
            }
            HandlerSettings::Queue { topic, .. }
                if organism.listeners.iter().any(|listener| listener.name.value == *topic) =>
            {
                return Err(format!(
                    "queue: \"{topic}\" is the topic on which that listener is called; \
                     the workers need another, such as {topic}.request"
                ));
            }
            HandlerSettings::Queue { topic, io } => {
                let queue = Queue::new(organism.exchange.location.clone(), topic.clone(), *io);
                Self { timeout: LONG_TIMEOUT, ..outside("queue", Arc::new(queue), *io == Io::Json) }
            }
            // It is given its graph once the flows are compiled.
            HandlerSettings::Flow { name, .. } => Self {
                max_concurrent: usize::MAX,
                ..outside(&format!("flow {name}"), Arc::new(Flow(None)), false)
            },
            HandlerSettings::Google(search) => {
                Self::plain(settings, google::NAME, search.clone().capability())
            }
            HandlerSettings::Agent(agent) => {
                let agent = Arc::new(Agent::new((**agent).clone(), gates));
                let meter = Some(agent.meter.clone());
                let mut kind =
                    Self { meter, timeout: LONG_TIMEOUT, ..outside("llm", agent, false) };
                kind.capability.returns.push(PayloadType {
                    root: agent::ANSWER.into(),
                    json_schema: json!({"type": "string"}),
                });
                kind
            }
            #[cfg(feature = "mcp")]
            HandlerSettings::Mcp(_) => {
                return Err("mcp: a server stands for its tools, and is no listener itself".into());
            }
            HandlerSettings::Capability { name: label, folder } => {
                match registered.get(label).cloned().or_else(|| builtin::find(label, folder)) {
                    Some(found) if label.starts_with("files.") => {
                        Self::plain(settings, label, found)
                    }
                    Some(found) => {
                        Self { max_concurrent: usize::MAX, ..Self::plain(settings, label, found) }
                    }
                    None if label == CONSOLE => {
                        let console = Arc::new(Console::default());
                        Self { console: Some(console.clone()), ..outside(label, console, false) }
                    }
                    None => {
                        let known = registered
                            .keys()
                            .map(String::as_str)
                            .chain(builtin::NAMES.iter().copied());
                        let hint = did_you_mean(label, known.chain([CONSOLE]));
                        return Err(format!("capability: there is none named \"{label}\"{hint}"));
                    }
                }
            }
        })
    }

    pub fn plain(settings: &HandlerSettings, label: &str, capability: Capability) -> Self {
        Self {
            settings: settings.clone(),
            label: label.into(),
            reads_json: capability.takes.is_some(),
            capability,
            max_concurrent: MAX_CONCURRENT_OUTSIDE,
            timeout: TIMEOUT,
            console: None,
            meter: None,
        }
    }

    /// What does not stop the organism from running, but will make this handler fail.
    pub fn warning(&self) -> Option<String> {
        let program = match &self.settings {
            HandlerSettings::Exec(exec) => &exec.program,
            HandlerSettings::Process(program) => program,
            #[cfg(feature = "sandbox")]
            HandlerSettings::Sandbox(sandboxed) => {
                let missing = sandboxed.sandbox.modules().find(|module| !module.is_file())?;
                return Some(format!("the module {} is not found", missing.file_name()?.display()));
            }
            HandlerSettings::Google(search) => return search.lacking(),
            HandlerSettings::Agent(agent) => {
                let variable =
                    agent.backends.iter().find_map(|backend| backend.missing_key.as_ref())?;
                return Some(format!("{variable} is not set, in the environment or in .env"));
            }
            _ => return None,
        };
        (!program.is_found()).then(|| format!("the program {} is not found", program.name()))
    }
}

pub(super) const TIMEOUT: Duration = Duration::from_secs(60);
/// For a run that may first have to wait: for a rate limit, or for a worker.
const LONG_TIMEOUT: Duration = Duration::from_secs(600);
const CONSOLE: &str = "console";
/// For handlers that each hold a process, a socket or a thread.
const MAX_CONCURRENT_OUTSIDE: usize = 64;
