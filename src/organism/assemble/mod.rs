//! Builds the routing table from settings, and finds the faults that span more than one of them.

mod drafts;
mod listeners;
mod names;
mod protocols;
mod unused;

use std::collections::HashMap;
use std::sync::Arc;

use super::contracts::Contracts;
use super::flows;
use super::handlers::Handlers;
use crate::config::{ListenerSettings, Settings};
use crate::contract::Contract;
use crate::flow::Graph;
use crate::kinds::introspection::Introspection;
use crate::kinds::{Built, Capability};
use crate::message::{INTROSPECTION, Name};
use crate::pipeline::Pipeline;
use crate::pump::{ClientTerms, Listener, Table};
use crate::settings::Faults;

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
    names::check(settings, &handlers, faults);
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
    assembler.link_protocols(&handlers, &drafts, &mut listeners);
    names::check_handoffs(settings, &listeners, faults);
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
            let approves = assembler.visibility(&[&client.approves]);
            let (from_model, sees_calls) = (client.from_model, client.sees_calls);
            let terms = ClientTerms { sees, from_model, approves, sees_calls };
            (client.name.value.as_str().into(), terms)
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
