//! Builds the routing table from settings, and finds the faults that span more than one of them.

mod unused;

use std::collections::HashMap;
use std::sync::Arc;

use tokio::sync::Semaphore;

use super::contracts::Contracts;
use super::flows;
use super::handlers::Handlers;
use super::members::{self, Named};
use crate::config::{ListenerSettings, PayloadSettings, SchemaSettings, Settings, Tools};
use crate::contract::{Contract, did_you_mean};
use crate::flow::Graph;
use crate::kinds::agent::ANSWER;
use crate::kinds::introspection::Introspection;
use crate::kinds::{Built, Capability, Kind, Links, Made, PayloadType, TIMEOUT};
use crate::message::{self, BOOT, INTROSPECTION, Name};
use crate::pipeline::{Pipeline, Visibility};
use crate::pump::{ClientTerms, Listener, Table};
use crate::settings::{At, Faults};

#[derive(Default)]
pub(super) struct Assembly {
    pub table: Arc<Table>,
    /// The contracts under `types`.
    pub types: Vec<Arc<Contract>>,
    pub flows: Vec<Arc<Graph>>,
    pub warnings: Vec<String>,
    pub handlers: Handlers,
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
    let handlers = Handlers::build(settings, registered, &previous.handlers, faults);
    check_names(settings, &handlers, faults);
    let mut assembler = Assembler {
        settings,
        registered,
        previous,
        faults,
        contracts,
        assembly: Assembly::default(),
        names: Vec::new(),
    };
    let types =
        settings.types.iter().filter_map(|(root, payload)| assembler.contract(payload, root, None));
    assembler.assembly.types = types.collect();
    let drafts = assembler.drafts(&handlers);
    let inputs: Vec<_> = drafts.iter().map(|draft| draft.contract.clone()).collect();
    let mut listeners: Vec<_> =
        drafts.iter().map(|draft| assembler.finish(draft, &inputs)).collect();
    let (graphs, warnings) =
        flows::compile(settings, &handlers, &assembler.assembly.types, &listeners, faults);
    assembler.assembly.flows = graphs;
    assembler.assembly.warnings.extend(warnings);
    assembler.link(&drafts, &mut listeners);
    assembler.warn_of_settings(&handlers, &listeners);
    for (request, policy) in INTROSPECTION.into_iter().zip(settings.meta) {
        let contract = assembler.contracts.share(Arc::new(Contract::open(request, "")));
        let pipeline = Pipeline { name: request.into(), contract, repair: true, typed: false };
        let plain = assembler.listener(
            pipeline,
            Arc::new(Introspection(policy)),
            settings.limits.max_queue,
        );
        listeners.push(Listener { is_pure: true, ..plain });
    }
    let clients = settings.bus.iter().flat_map(|bus| &bus.clients);
    let clients = clients
        .map(|client| {
            let sees = assembler.visibility(&[&client.tools]);
            (client.name.value.as_str().into(), ClientTerms { sees, from_model: client.from_model })
        })
        .collect();
    let table = Table::new(
        listeners.into_iter().map(Arc::new).collect(),
        clients,
        settings.limits,
        previous.table.telemetry.clone(),
    );
    Assembly { table: Arc::new(table), handlers, ..assembler.assembly }
}

impl Assembly {
    /// The same assembly, with the members of the groups that can now be reached.
    pub async fn discovered(
        self,
        settings: &Settings,
        registered: &HashMap<String, Capability>,
    ) -> Self {
        if self.handlers.discover().await {
            self.with_new_members(settings, registered)
        } else {
            self
        }
    }

    /// The same assembly, with the members that its groups have now. The settings have not
    /// changed, so a fault that follows is only a warning.
    pub fn with_new_members(
        &self,
        settings: &Settings,
        registered: &HashMap<String, Capability>,
    ) -> Self {
        let faults = Faults::default();
        let mut assembly = assemble(settings, registered, self, &faults);
        assembly.warnings.extend(
            faults.into_sorted().into_iter().map(|(line, fault)| format!("line {line}: {fault}")),
        );
        assembly
    }
}

/// Listeners and clients share one set of names, since either may stand in `<from>`.
fn check_names(settings: &Settings, handlers: &Handlers, faults: &Faults) {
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
        if !is_listener && !handlers.may_have_member(&tool.value) {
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
    /// Each listener's name, with that of its group if it is a member of one.
    names: Vec<(Name, Option<&'a str>)>,
}

/// A listener whose `returns` cannot be settled until every other's contract is known.
struct Draft {
    settings: ListenerSettings,
    contract: Arc<Contract>,
    built: Built,
}

impl<'a> Assembler<'a> {
    fn drafts(&mut self, handlers: &Handlers) -> Vec<Draft> {
        // One that borrows its contract comes last, since that may be the contract of any other.
        let (borrowing, others): (Vec<_>, Vec<_>) =
            self.settings.listeners.iter().partition(|listener| self.borrowed(listener).is_some());
        // A member with the tag of an agent's reply would take that reply for a call.
        let built = self.settings.listeners.iter().filter_map(|listener| {
            match handlers.get(&listener.name.value)? {
                Made::One(built) => built.meter.as_ref().map(|_| built),
                Made::Group(_) => None,
            }
        });
        let taken: Vec<_> =
            built.flat_map(|built| &built.capability.returns).map(|reply| &*reply.root).collect();
        let (mut drafts, mut members) = (Vec::new(), members::name(handlers.members(), &taken));
        for listener in others.into_iter().chain(borrowing) {
            let name = &listener.name.value;
            let warning = self.kind(listener).and_then(Kind::warning);
            self.assembly.warnings.extend(warning.map(|warning| format!("{name}: {warning}")));
            match handlers.get(name) {
                Some(Made::Group(_)) => {
                    let own = members.remove(name.as_str()).into_iter().flatten();
                    drafts.extend(own.filter_map(|member| self.draft_member(member, listener)));
                }
                Some(Made::One(built)) => {
                    drafts.extend(self.draft(listener, Some(built.clone()), &drafts))
                }
                // Its contract may have faults too.
                None => drop(self.draft(listener, None, &drafts)),
            }
        }
        drafts
    }

    fn kind<'l>(&self, listener: &'l ListenerSettings) -> Option<&'l dyn Kind> {
        Some(listener.handler.as_ref()?.value.kind(self.registered))
    }

    fn borrowed(&self, listener: &ListenerSettings) -> Option<&'a str> {
        self.kind(listener)?.borrowed_contract(&self.settings.flows)
    }

    fn draft(
        &mut self,
        settings: &ListenerSettings,
        built: Option<Built>,
        others: &[Draft],
    ) -> Option<Draft> {
        let mut known =
            self.assembly.types.iter().chain(others.iter().map(|other| &other.contract));
        let borrowed = self
            .borrowed(settings)
            .and_then(|root| known.find(|known| known.root() == root))
            .cloned();
        let takes = match borrowed.as_ref().filter(|contract| contract.source().is_some()) {
            Some(contract) => Some(PayloadType {
                root: contract.root().into(),
                json_schema: contract.json_schema(),
            }),
            None => built.as_ref().and_then(|built| built.capability.takes.clone()),
        };
        let fixed = built.as_ref().and_then(|built| built.root_tag);
        let implied = takes.as_ref().map(|takes| takes.root.as_str()).or(fixed);
        let implied = implied.or(borrowed.as_ref().map(|contract| contract.root()));
        let root = settings.root_tag.clone().or_else(|| {
            let value = implied.unwrap_or(&settings.name.value).to_owned();
            let usable =
                fixed.is_some() || (crate::xml::is_name(&value) && !message::is_reserved(&value));
            if !usable {
                self.faults.add(
                    settings.name.line,
                    format!("root_tag is needed, since \"{value}\" cannot be one"),
                );
            }
            usable.then_some(At { value, line: settings.name.line })
        })?;
        let contract = match borrowed
            .filter(|contract| contract.root() == root.value && settings.payload.schema.is_none())
        {
            Some(contract) => contract,
            None => self.contract(
                &settings.payload,
                &root,
                takes.as_ref().map(|takes| &takes.json_schema),
            )?,
        };
        self.names.push((settings.name.value.as_str().into(), None));
        Some(Draft { settings: settings.clone(), contract, built: built? })
    }

    /// A member is not the configuration's doing, so one that cannot be used is only left out.
    fn draft_member(
        &mut self,
        Named { name, root, member }: Named,
        group: &'a ListenerSettings,
    ) -> Option<Draft> {
        let is_taken = self.settings.listeners.iter().any(|other| other.name.value == name)
            || self.names.iter().any(|(other, _)| **other == name);
        let made = if is_taken {
            Err("its name is taken".into())
        } else {
            let schema = SchemaSettings::Json(member.json_schema);
            self.contracts.get(Some(&schema), &root, group.payload.namespace.as_deref())
        };
        let contract = made
            .map_err(|fault| self.assembly.warnings.push(format!("{name} is left out: {fault}")))
            .ok()?;
        self.names.push((name.as_str().into(), Some(&group.name.value)));
        let mut settings = group.clone();
        (settings.name.value, settings.payload.description) = (name, member.description);
        Some(Draft { settings, contract, built: member.built })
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
        Draft { settings, contract, built }: &Draft,
        inputs: &[Arc<Contract>],
    ) -> Listener {
        let replies: Vec<_> = match &settings.returns {
            Some(names) => names.iter().filter_map(|name| self.reply_type(name, inputs)).collect(),
            None => {
                let made = built.capability.returns.iter().map(|reply| {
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
        let reply =
            |contract| Arc::new(Pipeline { name: name.clone(), contract, repair, typed: false });
        let pipeline = Pipeline {
            name: name.clone(),
            contract: contract.clone(),
            repair,
            typed: built.reads_json,
        };
        let is_parallel = settings.parallel != Some(false);
        let max_queue = settings.max_queue.unwrap_or(self.settings.limits.max_queue);
        Listener {
            description: settings.payload.description.clone(),
            instructions: built.instructions.clone(),
            returns: replies.into_iter().map(reply).collect(),
            sees: self.visibility(&lists),
            kind: settings.handler.iter().map(|handler| handler.value.label.clone()).collect(),
            gather: settings.gather,
            max_retries: settings.max_retries.unwrap_or(3),
            needs_approval: settings.needs_approval,
            from_model: settings.from_model,
            is_parallel,
            is_exclusive: !is_parallel && lists.is_empty(),
            meter: built.meter.clone(),
            timeout: settings.timeout.unwrap_or(built.timeout),
            max_concurrent: settings.max_concurrent.unwrap_or(built.max_concurrent),
            ..self.listener(pipeline, built.capability.handler.clone(), max_queue)
        }
    }

    /// Gives each kind the last word on its listener.
    fn link(&self, drafts: &[Draft], listeners: &mut [Listener]) {
        let names: Vec<_> =
            self.settings.listeners.iter().map(|listener| &*listener.name.value).collect();
        for (at, draft) in drafts.iter().enumerate() {
            let ((earlier, [listener, ..]), Some(handler)) =
                (listeners.split_at_mut(at), &draft.settings.handler)
            else {
                continue;
            };
            let links = Links {
                names: &names,
                earlier,
                previous: self.previous.table.get(listener.name()).map(|old| &**old),
                flows: &self.assembly.flows,
                flow_names: &self.settings.flow_names,
            };
            for fault in handler.value.kind(self.registered).link(listener, &links) {
                self.faults.add(handler.line, fault);
            }
            let documented = || draft.contract.documentation().map(str::to_owned);
            listener.description = listener.description.take().or_else(documented);
        }
    }

    fn warn_of_settings(&mut self, handlers: &Handlers, listeners: &[Listener]) {
        let linked: HashMap<&str, _> = listeners.iter().map(|own| (&**own.name(), own)).collect();
        let mut found = self.settings.unused.clone();
        for settings in &self.settings.listeners {
            let name = settings.name.value.as_str();
            let Some(made) = handlers.get(name) else { continue };
            let (linked, limits) = (linked.get(name).copied(), &self.settings.limits);
            found.extend(unused::warnings(settings, made, linked, limits));
        }
        found.sort();
        found.dedup();
        let lines = found.into_iter().map(|(line, warning)| format!("line {line}: {warning}"));
        self.assembly.warnings.extend(self.settings.env_warnings.iter().cloned().chain(lines));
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
            instructions: None,
            sees: self.visibility(&[]),
            returns: Vec::new(),
            gather: None,
            max_retries: 0,
            owes_answer: false,
            only_waits: false,
            is_pure: false,
            is_local: false,
            needs_approval: false,
            from_model: false,
            is_parallel: true,
            is_exclusive: false,
            meter: None,
            timeout: TIMEOUT,
            max_concurrent: usize::MAX,
            max_queue,
            queue_permits: kept.map_or_else(
                || Arc::new(Semaphore::new(max_queue)),
                |old| old.queue_permits.clone(),
            ),
        }
    }

    /// Those that are in every one of `lists`, if there is any.
    fn visibility(&self, lists: &[&Tools]) -> Visibility {
        if !lists.is_empty() && lists.iter().all(|tools| tools.all) {
            return Visibility::All;
        }
        let is_listed = |(name, group): &&(Name, Option<&str>)| {
            lists.iter().all(|tools| {
                tools.all
                    || tools
                        .names
                        .iter()
                        .any(|tool| *tool.value == **name || Some(&*tool.value) == *group)
            })
        };
        let listed =
            self.names.iter().take(if lists.is_empty() { 0 } else { usize::MAX }).filter(is_listed);
        Visibility::Only(listed.map(|(name, _)| name).cloned().collect())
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
