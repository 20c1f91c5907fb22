//! Compiles an organism's flows against its listeners.

use std::sync::Arc;

use super::handlers::Handlers;
use crate::config::Settings;
use crate::contract::Contract;
use crate::flow::{self, Callee, Catalog, Graph};
use crate::pump::Listener;
use crate::settings::Faults;

/// Gives the graphs, and what is doubtful about them.
pub(super) fn compile(
    settings: &Settings,
    handlers: &Handlers,
    types: &[Arc<Contract>],
    listeners: &[Listener],
    faults: &Faults,
) -> (Vec<Arc<Graph>>, Vec<String>) {
    let catalog = catalog(settings, handlers, types, listeners);
    let compiled = flow::compile(&settings.flows, &catalog, &settings.limits.text);
    compiled.faults.into_iter().for_each(|(line, fault)| faults.add(line, fault));
    (compiled.graphs, compiled.warnings)
}

fn catalog(
    settings: &Settings,
    handlers: &Handlers,
    types: &[Arc<Contract>],
    listeners: &[Listener],
) -> Catalog {
    let mut catalog = Catalog::default();
    if settings.flows.is_empty() {
        return catalog;
    }
    let callable = || listeners.iter().filter(|listener| !listener.boots());
    let returns = |listener: &Listener| {
        listener.returns.iter().map(|reply| reply.contract.clone()).collect::<Vec<_>>()
    };
    let inputs = callable().map(|listener| listener.pipeline.contract.clone());
    let replies = callable().flat_map(returns).filter(|reply| reply.root() != "result");
    catalog.types = types.iter().cloned().chain(inputs).chain(replies).collect();
    for listener in callable() {
        let (takes, is_agent) =
            (Some(listener.pipeline.contract.clone()), listener.meter.is_some());
        let callee = Callee { takes, returns: returns(listener), is_agent, ..Callee::default() };
        catalog.listeners.insert(listener.name().to_string(), callee);
    }
    for own in &settings.listeners {
        let name = &own.name.value;
        let tools = format!("{name}.");
        if handlers.is_group(name) {
            if !catalog.listeners.keys().any(|known| known.starts_with(&tools)) {
                catalog.listeners.insert(tools, Callee::default());
            }
        } else if listeners.iter().all(|listener| **listener.name() != **name || !listener.boots())
        {
            // One that is at fault has been reported, and is not also an unknown step.
            let callee = catalog.listeners.entry(name.clone()).or_default();
            if let Some(handler) = &own.handler {
                handler.value.describe_step(callee, &settings.flows, &catalog.types);
            }
        }
    }
    catalog
}
