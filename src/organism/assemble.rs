//! Builds the routing table from settings, and finds the faults that span more than one of them.

use std::collections::HashMap;
use std::sync::Arc;

use tokio::sync::Semaphore;

use super::contracts::Contracts;
use super::flows;
use super::kinds::{Kind, TIMEOUT};
use super::servers::Servers;
use crate::config::{
    At, Faults, HandlerSettings, ListenerSettings, PayloadSettings, SchemaSettings, Settings, Tools,
};
use crate::contract::{Content, Contract, did_you_mean};
use crate::flow::Graph;
use crate::handlers::agent::ANSWER;
use crate::handlers::console::Console;
use crate::handlers::introspection::Introspection;
use crate::handlers::{Capability, PayloadType};
use crate::llm::Gates;
use crate::message::{self, BOOT, INTROSPECTION, Name};
use crate::pipeline::{Pipeline, Visibility};
use crate::pump::{Gather, Listener, Table};

#[derive(Default)]
pub(super) struct Assembly {
    pub table: Arc<Table>,
    pub console: Option<(Name, Arc<Console>)>,
    /// The contracts under `types`.
    pub types: Vec<Arc<Contract>>,
    pub flows: Vec<Arc<Graph>>,
    pub warnings: Vec<String>,
    pub servers: Servers,
    kinds: HashMap<String, Kind>,
    gates: Gates,
}

/// Nothing is started here. The result is fit for use only if no fault was added.
/// What is unchanged since `previous` is shared with it: handlers, contracts and queues.
pub(super) fn assemble(
    settings: &Settings,
    registered: &HashMap<String, Capability>,
    previous: &Assembly,
    faults: &Faults,
) -> Assembly {
    let mut contracts = Contracts::default();
    for listener in previous.table.all() {
        contracts.share(listener.pipeline.contract.clone());
    }
    let assembly = Assembly { gates: previous.gates.clone(), ..Assembly::default() };
    let mut assembler = Assembler {
        settings,
        registered,
        previous,
        faults,
        contracts,
        assembly,
        names: Vec::new(),
    };
    let types =
        settings.types.iter().filter_map(|(root, payload)| assembler.contract(payload, root, None));
    assembler.assembly.types = types.collect();
    check_names(settings, faults);
    let mut drafts = Vec::new();
    // A flow's listener comes last, since its contract may be that of any other.
    let (of_flows, others): (Vec<_>, Vec<_>) =
        settings.listeners.iter().partition(|l| flows::flow_of(l).is_some());
    for listener in others.into_iter().chain(of_flows) {
        match assembler.assembly.servers.expand(listener, &previous.servers) {
            Some(tools) => drafts.extend(
                tools
                    .into_iter()
                    .filter_map(|(tool, kind)| assembler.draft_tool(tool, kind, listener)),
            ),
            None => drafts.extend(assembler.draft(listener, &drafts)),
        }
    }
    let inputs: Vec<_> = drafts.iter().map(|draft| draft.contract.clone()).collect();
    let mut listeners: Vec<_> =
        drafts.into_iter().map(|draft| assembler.finish(draft, &inputs)).collect();
    let old = (&*previous.table, &*previous.flows);
    let (graphs, warnings) =
        flows::compile(settings, &assembler.assembly.types, &mut listeners, old, faults);
    assembler.assembly.flows = graphs;
    assembler.assembly.warnings.extend(warnings);
    for (request, policy) in INTROSPECTION.into_iter().zip(settings.meta) {
        let contract = assembler.contracts.share(Arc::new(Contract::open(request, "")));
        let pipeline = Pipeline { name: request.into(), contract, repair: true, typed: false };
        listeners.push(assembler.listener(
            pipeline,
            Arc::new(Introspection(policy)),
            settings.limits.max_queue,
        ));
    }
    let clients = settings.bus.iter().flat_map(|bus| &bus.clients);
    let clients = clients
        .map(|client| (client.name.value.as_str().into(), assembler.sight(&[&client.tools], None)))
        .collect();
    let table = Table::new(
        listeners.into_iter().map(Arc::new).collect(),
        clients,
        settings.limits,
        previous.table.telemetry.clone(),
    );
    Assembly { table: Arc::new(table), ..assembler.assembly }
}

impl Assembly {
    /// The same assembly, with the tools of the MCP servers that can now be reached.
    pub async fn discovered(
        self,
        settings: &Settings,
        registered: &HashMap<String, Capability>,
    ) -> Self {
        if !self.servers.discover().await {
            return self;
        }
        let faults = Faults::default();
        let mut assembly = assemble(settings, registered, &self, &faults);
        assembly.warnings.extend(
            faults.into_sorted().into_iter().map(|(line, fault)| format!("line {line}: {fault}")),
        );
        assembly
    }
}

/// Listeners and clients share one set of names, since either may stand in `<from>`.
fn check_names(settings: &Settings, faults: &Faults) {
    let clients = || settings.bus.iter().flat_map(|bus| &bus.clients);
    let listeners = || settings.listeners.iter().map(|listener| &listener.name);
    let mut lines = HashMap::new();
    for (At { value: name, line }, what) in
        listeners().map(|name| (name, "listener")).chain(clients().map(|c| (&c.name, "client")))
    {
        if let Some((first, what)) = lines.insert(name.as_str(), (*line, what)) {
            faults
                .add(*line, format!("there is already a {what} named \"{name}\", on line {first}"));
        }
    }
    let tools = settings
        .listeners
        .iter()
        .flat_map(|listener| [&listener.tools, &listener.visible_tools])
        .flatten()
        .chain(clients().map(|client| &client.tools));
    for tool in tools.flat_map(|tools| &tools.names) {
        let is_listener =
            lines.get(tool.value.as_str()).is_some_and(|(_, what)| *what == "listener");
        if !is_listener
            && !settings.listeners.iter().any(|listener| Servers::may_have(listener, &tool.value))
        {
            let hint = did_you_mean(&tool.value, listeners().map(|name| name.value.as_str()));
            faults.add(
                tool.line,
                format!("tools: there is no listener named \"{}\"{hint}", tool.value),
            );
        }
    }
}

struct Assembler<'a> {
    settings: &'a Settings,
    registered: &'a HashMap<String, Capability>,
    previous: &'a Assembly,
    faults: &'a Faults,
    contracts: Contracts,
    assembly: Assembly,
    /// Each listener's name, with that of its server if it is an MCP tool.
    names: Vec<(Name, Option<&'a str>)>,
}

/// A listener whose `returns` cannot be settled until every other's contract is known.
struct Draft {
    settings: ListenerSettings,
    contract: Arc<Contract>,
    kind: Kind,
}

impl<'a> Assembler<'a> {
    fn draft(&mut self, settings: &'a ListenerSettings, others: &[Draft]) -> Option<Draft> {
        let mut kind =
            settings.handler.as_ref().and_then(|handler| self.kind(&settings.name, handler));
        let input = flows::spec_of(settings, self.settings).and_then(|spec| spec.input.first());
        let mut known =
            self.assembly.types.iter().chain(others.iter().map(|other| &other.contract));
        let input = input.and_then(|input| known.find(|known| known.root() == input.text)).cloned();
        if let Some((kind, input)) =
            kind.as_mut().zip(input.as_ref().filter(|input| input.source().is_some()))
        {
            kind.capability.takes =
                Some(PayloadType { root: input.root().into(), json_schema: input.json_schema() });
        }
        let takes = kind.as_ref().and_then(|kind| kind.capability.takes.as_ref());
        let is_console = kind.as_ref().is_some_and(|kind| kind.console.is_some());
        let implied = takes.map(|takes| takes.root.as_str()).or(is_console.then_some(BOOT));
        let implied = implied.or(input.as_ref().map(|input| input.root()));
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
        let contract = match input
            .filter(|input| input.root() == root.value && settings.payload.schema.is_none())
        {
            Some(input) => input,
            None => {
                self.contract(&settings.payload, &root, takes.map(|takes| &takes.json_schema))?
            }
        };
        if let Some(At { value: HandlerSettings::Http(http), line }) = &settings.handler
            && matches!(&contract.root_type().content, Content::Elements(elements) if !elements.open)
        {
            let keys = || contract.keys().into_iter().map(|(key, _)| key);
            for field in http.fields().into_iter().filter(|field| !keys().any(|key| key == *field))
            {
                let hint = did_you_mean(field, keys());
                self.faults
                    .add(*line, format!("http: <{}> has no field \"{field}\"{hint}", root.value));
            }
        }
        self.names.push((settings.name.value.as_str().into(), None));
        Some(Draft { settings: settings.clone(), contract, kind: kind? })
    }

    /// A tool is not the configuration's doing, so one that cannot be used is only left out.
    fn draft_tool(
        &mut self,
        settings: ListenerSettings,
        kind: Kind,
        server: &'a ListenerSettings,
    ) -> Option<Draft> {
        let (name, payload) = (&settings.name.value, &settings.payload);
        let (schema, root) = (
            payload.schema.as_ref().map(|schema| &schema.value),
            &settings.root_tag.as_ref()?.value,
        );
        let is_taken = self.settings.listeners.iter().any(|other| other.name.value == *name)
            || self.names.iter().any(|(other, _)| **other == **name);
        let made = if is_taken {
            Err("its name is taken".into())
        } else {
            self.contracts.get(schema, root, payload.namespace.as_deref())
        };
        let contract = made
            .map_err(|fault| self.assembly.warnings.push(format!("{name} is left out: {fault}")))
            .ok()?;
        self.names.push((name.as_str().into(), Some(&server.name.value)));
        Some(Draft { settings, contract, kind })
    }

    fn kind(
        &mut self,
        At { value: name, line }: &At<String>,
        handler: &At<HandlerSettings>,
    ) -> Option<Kind> {
        let limits = self.settings.limits.text;
        let kept = self.previous.kinds.get(name).filter(|kind| {
            // A warm process holds the limits that it was started with.
            let is_stale = matches!(kind.settings, HandlerSettings::Process(_))
                && self.previous.table.limits.text != limits;
            kind.settings == handler.value && !is_stale
        });
        let made = kept.cloned().map_or_else(
            || {
                Kind::new(
                    name,
                    &handler.value,
                    self.registered,
                    self.settings,
                    &mut self.assembly.gates,
                )
            },
            Ok,
        );
        let kind = self.faults.check(handler.line, made)?;
        self.assembly.warnings.extend(kind.warning().map(|warning| format!("{name}: {warning}")));
        if let Some(console) = &kind.console
            && self.assembly.console.replace((name.as_str().into(), console.clone())).is_some()
        {
            self.faults.add(*line, "an organism has at most one console");
        }
        self.assembly.kinds.insert(name.clone(), kind.clone());
        Some(kind)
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
        Draft { settings, contract, kind }: Draft,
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
        let (name, repair) = (Name::from(settings.name.value.as_str()), !settings.strict);
        let lists: Vec<_> =
            [&settings.tools, &settings.visible_tools].into_iter().flatten().collect();
        let (is_agent, is_flow) = (kind.meter.is_some(), flows::flow_of(&settings).is_some());
        let reply =
            |contract| Arc::new(Pipeline { name: name.clone(), contract, repair, typed: false });
        let pipeline = Pipeline {
            name: name.clone(),
            contract: contract.clone(),
            repair,
            typed: kind.reads_json,
        };
        let plain = self.listener(
            pipeline,
            kind.capability.handler,
            settings.max_queue.unwrap_or(self.settings.limits.max_queue),
        );
        Listener {
            description: settings
                .payload
                .description
                .clone()
                .or(contract.documentation().map(str::to_owned)),
            returns: replies.into_iter().map(reply).collect(),
            sees: if kind.console.is_some() {
                Visibility::All
            } else {
                self.sight(&lists, is_agent.then_some(&name))
            },
            kind: kind.label,
            gather: if is_flow { Some(Gather::Flow) } else { settings.gather },
            max_retries: if is_flow { u32::MAX } else { settings.max_retries.unwrap_or(3) },
            owes_answer: is_agent,
            only_waits: matches!(kind.settings, HandlerSettings::Queue { .. }),
            needs_approval: settings.needs_approval,
            meter: kind.meter,
            timeout: settings.timeout.unwrap_or(kind.timeout),
            max_concurrent: settings.max_concurrent.unwrap_or(kind.max_concurrent),
            ..plain
        }
    }

    /// A listener with every term at its default.
    fn listener(
        &self,
        pipeline: Pipeline,
        handler: Arc<dyn crate::pump::Handler>,
        max_queue: usize,
    ) -> Listener {
        let kept = self.previous.table.get(&pipeline.name).filter(|old| old.max_queue == max_queue);
        Listener {
            pipeline: Arc::new(pipeline),
            handler,
            kind: String::new(),
            description: None,
            sees: self.sight(&[], None),
            returns: Vec::new(),
            gather: None,
            max_retries: 0,
            owes_answer: false,
            only_waits: false,
            needs_approval: false,
            meter: None,
            timeout: TIMEOUT,
            max_concurrent: usize::MAX,
            max_queue,
            room: kept.map_or_else(|| Arc::new(Semaphore::new(max_queue)), |old| old.room.clone()),
        }
    }

    /// Those that are in every one of `lists`, if there is any, and `itself`.
    fn sight(&self, lists: &[&Tools], itself: Option<&Name>) -> Visibility {
        if !lists.is_empty() && lists.iter().all(|tools| tools.all) {
            return Visibility::All;
        }
        let is_listed = |(name, server): &&(Name, Option<&str>)| {
            lists.iter().all(|tools| {
                tools.all
                    || tools
                        .names
                        .iter()
                        .any(|tool| *tool.value == **name || Some(&*tool.value) == *server)
            })
        };
        let listed =
            self.names.iter().take(if lists.is_empty() { 0 } else { usize::MAX }).filter(is_listed);
        Visibility::Only(listed.map(|(name, _)| name).chain(itself).cloned().collect())
    }

    /// A name in `returns` is one of `types`, some listener's root tag, the untyped `result`, or
    /// the text `answer`.
    fn reply_type(&mut self, name: &At<String>, inputs: &[Arc<Contract>]) -> Option<Arc<Contract>> {
        let known =
            || self.assembly.types.iter().chain(inputs).filter(|contract| contract.root() != BOOT);
        let found = known().find(|contract| contract.root() == name.value).cloned();
        let found = found
            .or_else(|| (name.value == "result").then(|| Arc::new(Contract::open("result", ""))));
        let text = SchemaSettings::Json(serde_json::json!({"type": "string"}));
        let found = found.or_else(|| {
            self.contracts.get((name.value == ANSWER).then_some(Some(&text))?, ANSWER, None).ok()
        });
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
