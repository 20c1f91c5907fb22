//! From a listener's handler settings to its handler, and to what that kind of handler implies.

use std::collections::HashMap;
use std::sync::Arc;

use crate::config::HandlerSettings;
use crate::contract::did_you_mean;
use crate::handlers::console::Console;
use crate::handlers::io::Io;
use crate::handlers::process::Process;
use crate::handlers::{Capability, builtin};
use crate::pipeline::Limits;
use crate::pump::Handler;

#[derive(Clone)]
pub(super) struct Kind {
    pub settings: HandlerSettings,
    /// How it is shown, such as `exec` or `calculator.add`.
    pub label: String,
    pub capability: Capability,
    pub reads_json: bool,
    pub max_concurrent: usize,
    pub console: Option<Arc<Console>>,
}

impl Kind {
    /// Nothing is started here.
    pub fn new(
        name: &str,
        settings: &HandlerSettings,
        registered: &HashMap<String, Capability>,
        limits: Limits,
    ) -> Result<Self, String> {
        let kind = |label: &str, capability: Capability, max_concurrent| Self {
            settings: settings.clone(),
            label: label.into(),
            reads_json: capability.takes.is_some(),
            capability,
            max_concurrent,
            console: None,
        };
        let outside = |label, handler: Arc<dyn Handler>, reads_json| Self {
            reads_json,
            ..kind(label, Capability::shared(handler), MAX_CONCURRENT_OUTSIDE)
        };
        Ok(match settings {
            HandlerSettings::Exec(exec) => {
                outside("exec", Arc::new(exec.clone()), exec.io == Io::Json)
            }
            HandlerSettings::Http(http) => outside("http", Arc::new(http.clone()), true),
            HandlerSettings::Process(program) => outside(
                "process",
                Arc::new(Process::new(name.into(), program.clone(), limits)),
                true,
            ),
            HandlerSettings::Capability { name: label, folder } => {
                match registered.get(label).cloned().or_else(|| builtin::find(label, folder)) {
                    Some(found) if label.starts_with("files.") => {
                        kind(label, found, MAX_CONCURRENT_OUTSIDE)
                    }
                    Some(found) => kind(label, found, usize::MAX),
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

    /// What does not stop the organism from running, but will make this handler fail.
    pub fn warning(&self) -> Option<String> {
        let program = match &self.settings {
            HandlerSettings::Exec(exec) => &exec.program,
            HandlerSettings::Process(program) => program,
            _ => return None,
        };
        (!program.is_found()).then(|| format!("the program {} is not found", program.name()))
    }
}

const CONSOLE: &str = "console";
/// For handlers that each hold a process, a socket or a thread.
const MAX_CONCURRENT_OUTSIDE: usize = 64;
