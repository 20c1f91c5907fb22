//! Builds the routing table from settings, and finds the faults that span more than one of them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;

use super::contracts::Contracts;
use crate::config::{
    At, Faults, HandlerSettings, ListenerSettings, PayloadSettings, SchemaSettings, Settings,
};
use crate::contract::{Content, Contract, did_you_mean};
use crate::handlers::console::Console;
use crate::handlers::io::Io;
use crate::handlers::process::Process;
use crate::handlers::{Capability, builtin};
use crate::message::{self, BOOT, Name};
use crate::pipeline::{Pipeline, Visibility};
use crate::pump::{Handler, Listener, Table};

#[derive(Default)]
pub(super) struct Assembly {
    pub table: Arc<Table>,
    pub console: Option<(Name, Arc<Console>)>,
    /// The contracts under `types`.
    pub types: Vec<Arc<Contract>>,
    pub warnings: Vec<String>,
}

/// Nothing is started here. The result is fit for use only if no fault was added.
pub(super) fn assemble(
    settings: &Settings,
    registered: &HashMap<String, Capability>,
    faults: &Faults,
) -> Assembly {
    let mut assembler = Assembler {
        settings,
        registered,
        faults,
        contracts: Contracts::default(),
        assembly: Assembly::default(),
    };
    let types =
        settings.types.iter().filter_map(|(root, payload)| assembler.contract(payload, root, None));
    assembler.assembly.types = types.collect();
    let mut lines = HashMap::new();
    let mut drafts = Vec::new();
    for listener in &settings.listeners {
        let At { value: name, line } = &listener.name;
        if let Some(first) = lines.insert(name.as_str(), *line) {
            faults.add(
                *line,
                format!("there is already a listener named \"{name}\", on line {first}"),
            );
        }
        drafts.extend(assembler.draft(listener));
    }
    for tool in settings.listeners.iter().flat_map(|listener| listener.tools.iter().flatten()) {
        if !lines.contains_key(tool.value.as_str()) {
            let hint = did_you_mean(&tool.value, lines.keys().copied());
            faults.add(
                tool.line,
                format!("tools: there is no listener named \"{}\"{hint}", tool.value),
            );
        }
    }
    let inputs: Vec<_> = drafts.iter().map(|draft| draft.contract.clone()).collect();
    let listeners =
        drafts.into_iter().map(|draft| Arc::new(assembler.finish(draft, &inputs))).collect();
    Assembly { table: Arc::new(Table::new(listeners, settings.limits)), ..assembler.assembly }
}

struct Assembler<'a> {
    settings: &'a Settings,
    registered: &'a HashMap<String, Capability>,
    faults: &'a Faults,
    contracts: Contracts,
    assembly: Assembly,
}

/// A listener whose `returns` cannot be settled until every other's contract is known.
struct Draft<'a> {
    settings: &'a ListenerSettings,
    contract: Arc<Contract>,
    kind: Kind,
}

/// A handler, with what its kind implies for the listener.
struct Kind {
    label: String,
    capability: Capability,
    reads_json: bool,
    max_concurrent: usize,
}

impl<'a> Assembler<'a> {
    fn draft(&mut self, settings: &'a ListenerSettings) -> Option<Draft<'a>> {
        let kind = settings.handler.as_ref().and_then(|handler| self.kind(&settings.name, handler));
        let takes = kind.as_ref().and_then(|kind| kind.capability.takes.as_ref());
        let is_console = kind.as_ref().is_some_and(|kind| kind.label == CONSOLE);
        let implied = takes.map(|takes| takes.root.as_str()).or(is_console.then_some(BOOT));
        let root = settings.root_tag.clone().or_else(|| {
            let value = implied.unwrap_or(&settings.name.value).to_owned();
            let usable =
                is_console || (crate::xml::is_name(&value) && !message::is_reserved(&value));
            if !usable {
                self.faults.add(
                    settings.name.line,
                    format!("root_tag is needed, since \"{value}\" cannot be one"),
                );
            }
            usable.then_some(At { value, line: settings.name.line })
        })?;
        if is_console && root.value != BOOT {
            self.faults.add(root.line, "root_tag: the console listens for boot");
        }
        let contract =
            self.contract(&settings.payload, &root, takes.map(|takes| &takes.json_schema))?;
        if let Some(At { value: HandlerSettings::Http(http), line }) = &settings.handler
            && matches!(&contract.root_type().content, Content::Elements(elements) if !elements.open)
        {
            let keys = || contract.keys().into_iter().map(|(key, _)| key);
            for field in http.fields().into_iter().filter(|field| !keys().any(|key| key == *field))
            {
                self.faults.add(
                    *line,
                    format!(
                        "http: <{}> has no field \"{field}\"{}",
                        root.value,
                        did_you_mean(field, keys())
                    ),
                );
            }
        }
        Some(Draft { settings, contract, kind: kind? })
    }

    fn kind(&mut self, name: &At<String>, handler: &At<HandlerSettings>) -> Option<Kind> {
        fn outside(label: &str, handler: impl Handler, reads_json: bool) -> Option<Kind> {
            let capability = Capability::from_handler(handler);
            Some(Kind {
                label: label.into(),
                capability,
                reads_json,
                max_concurrent: MAX_CONCURRENT_OUTSIDE,
            })
        }
        if let HandlerSettings::Exec(crate::handlers::exec::Exec { program, .. })
        | HandlerSettings::Process(program) = &handler.value
            && !program.is_found()
        {
            self.assembly.warnings.push(format!(
                "{}: the program {} is not found",
                name.value,
                program.name()
            ));
        }
        match &handler.value {
            HandlerSettings::Exec(exec) => outside("exec", exec.clone(), exec.io == Io::Json),
            HandlerSettings::Http(http) => outside("http", http.clone(), true),
            HandlerSettings::Process(program) => outside(
                "process",
                Process::new(
                    name.value.as_str().into(),
                    program.clone(),
                    self.settings.limits.text,
                ),
                true,
            ),
            HandlerSettings::Capability { name: label, folder } => {
                let found =
                    self.registered.get(label).cloned().or_else(|| builtin::find(label, folder));
                let capability = found
                    .or_else(|| (label == CONSOLE).then(|| self.console(name)))
                    .or_else(|| {
                    let known = self
                        .registered
                        .keys()
                        .map(String::as_str)
                        .chain(builtin::NAMES.iter().copied());
                    let hint = did_you_mean(label, known.chain([CONSOLE]));
                    self.faults.add(
                        handler.line,
                        format!("capability: there is none named \"{label}\"{hint}"),
                    );
                    None
                })?;
                let max_concurrent =
                    if label.starts_with("files.") { MAX_CONCURRENT_OUTSIDE } else { usize::MAX };
                Some(Kind {
                    label: label.clone(),
                    reads_json: capability.takes.is_some(),
                    capability,
                    max_concurrent,
                })
            }
        }
    }

    fn console(&mut self, name: &At<String>) -> Capability {
        let console = Arc::new(Console::default());
        if self.assembly.console.replace((name.value.as_str().into(), console.clone())).is_some() {
            self.faults.add(name.line, "an organism has at most one console");
        }
        Capability { handler: console, takes: None, returns: Vec::new() }
    }

    /// `implied` is the handler's own schema, for a payload that gives none.
    fn contract(
        &mut self,
        payload: &PayloadSettings,
        root: &At<String>,
        implied: Option<&serde_json::Value>,
    ) -> Option<Arc<Contract>> {
        let implied =
            implied.map(|json| At { value: SchemaSettings::Json(json.clone()), line: root.line });
        let schema = payload.schema.as_ref().or(implied.as_ref());
        let contract = self.contracts.get(
            schema.map(|schema| &schema.value),
            &root.value,
            payload.namespace.as_deref(),
        );
        self.faults.check(
            schema.map_or(root.line, |schema| schema.line),
            contract.map_err(|fault| format!("schema: {fault}")),
        )
    }

    fn finish(
        &mut self,
        Draft { settings, contract, kind }: Draft<'_>,
        inputs: &[Arc<Contract>],
    ) -> Listener {
        let replies: Vec<_> = match &settings.returns {
            Some(names) => names.iter().filter_map(|name| self.reply_type(name, inputs)).collect(),
            None => {
                let made = kind.capability.returns.iter().map(|reply| {
                    self.contracts.get(
                        Some(&SchemaSettings::Json(reply.json_schema.clone())),
                        &reply.root,
                        None,
                    )
                });
                made.filter_map(|contract| self.faults.check(settings.name.line, contract))
                    .collect()
            }
        };
        let (name, repair, limits) =
            (Name::from(settings.name.value.as_str()), settings.repair, &self.settings.limits);
        let tools = settings.tools.iter().flatten().map(|tool| tool.value.as_str().into());
        let reply =
            |contract| Arc::new(Pipeline { name: name.clone(), contract, repair, typed: false });
        Listener {
            description: settings
                .payload
                .description
                .clone()
                .or(contract.documentation().map(str::to_owned)),
            returns: replies.into_iter().map(reply).collect(),
            pipeline: Arc::new(Pipeline { name, contract, repair, typed: kind.reads_json }),
            handler: kind.capability.handler,
            sees: if kind.label == CONSOLE {
                Visibility::All
            } else {
                Visibility::Only(tools.collect())
            },
            kind: kind.label,
            gather: settings.gather,
            max_retries: settings.max_retries,
            timeout: settings.timeout.unwrap_or(DEFAULT_TIMEOUT),
            max_concurrent: settings.max_concurrent.unwrap_or(kind.max_concurrent),
            room: Arc::new(Semaphore::new(settings.max_queue.unwrap_or(limits.max_queue))),
        }
    }

    /// A name in `returns` is one of `types`, some listener's root tag, or the untyped `result`.
    fn reply_type(&mut self, name: &At<String>, inputs: &[Arc<Contract>]) -> Option<Arc<Contract>> {
        let known =
            || self.assembly.types.iter().chain(inputs).filter(|contract| contract.root() != BOOT);
        let found = known().find(|contract| contract.root() == name.value).cloned();
        let found = found
            .or_else(|| (name.value == "result").then(|| Arc::new(Contract::open("result", ""))));
        // A type whose own schema is at fault has been reported already.
        if found.is_none()
            && !self.settings.types.iter().any(|(declared, _)| declared.value == name.value)
        {
            let hint = did_you_mean(&name.value, known().map(|contract| contract.root()));
            self.faults.add(
                name.line,
                format!(
                    "returns: \"{}\" is not under types, nor any listener's root tag{hint}",
                    name.value
                ),
            );
        }
        found
    }
}

const CONSOLE: &str = "console";
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);
/// For handlers that each hold a process, a socket or a thread.
const MAX_CONCURRENT_OUTSIDE: usize = 64;
