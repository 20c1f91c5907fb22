//! Compiles an organism's flows against its listeners, and completes the listeners that are flows.

use std::sync::Arc;

use super::servers::Servers;
use crate::config::{At, Faults, HandlerSettings, ListenerSettings, Settings};
use crate::contract::{Contract, did_you_mean};
use crate::flow::{self, Callee, Catalog, Graph, Spec};
use crate::handlers::flow::Flow;
use crate::pipeline::{Pipeline, Visibility};
use crate::pump::{Listener, Table};

/// The flow of a `flow:` listener, and whether it is marked as streaming.
pub(super) fn flow_of(listener: &ListenerSettings) -> Option<(At<&str>, bool)> {
    let At { value: HandlerSettings::Flow { name, streams }, line } = listener.handler.as_ref()?
    else {
        return None;
    };
    Some((At { value: name, line: *line }, *streams))
}

pub(super) fn spec_of<'a>(listener: &ListenerSettings, settings: &'a Settings) -> Option<&'a Spec> {
    let (name, _) = flow_of(listener)?;
    settings.flows.iter().find(|spec| spec.name.text == name.value)
}

/// Gives the graphs, and what is doubtful about them.
pub(super) fn compile(
    settings: &Settings,
    types: &[Arc<Contract>],
    listeners: &mut [Listener],
    (old_table, old_graphs): (&Table, &[Arc<Graph>]),
    faults: &Faults,
) -> (Vec<Arc<Graph>>, Vec<String>) {
    let compiled =
        flow::compile(&settings.flows, &catalog(settings, types, listeners), &settings.limits.text);
    compiled.faults.into_iter().for_each(|(line, fault)| faults.add(line, fault));
    for own in &settings.listeners {
        let Some((At { value: name, line }, streams)) = flow_of(own) else { continue };
        if !settings.flow_names.iter().any(|known| known == name) {
            let hint = did_you_mean(name, settings.flow_names.iter().map(String::as_str));
            faults.add(line, format!("flow: there is none named \"{name}\"{hint}"));
        }
        let graph = compiled.graphs.iter().find(|graph| graph.name == name);
        let listener = listeners.iter_mut().find(|listener| **listener.name() == own.name.value);
        let Some((graph, listener)) = graph.zip(listener) else { continue };
        if graph.takes().is_none() {
            faults.add(
                line,
                format!(
                    "flow: a listener has one root tag, so {name} needs just one type of input"
                ),
            );
        } else if let Some(why) = graph.why_not_total().filter(|_| !streams) {
            faults.add(line, format!("flow: {name} does not give one output for each input, since {why}; add stream: true to allow any number of replies"));
        }
        let reply = |contract| {
            Arc::new(Pipeline {
                name: listener.name().clone(),
                contract,
                repair: true,
                typed: false,
            })
        };
        listener.returns = graph.gives().into_iter().map(reply).collect();
        listener.sees = Visibility::Only(graph.listeners().cloned().collect());
        listener.description = own
            .payload
            .description
            .clone()
            .or(graph.description.clone())
            .or(listener.description.take());
        let is_same = old_graphs.iter().any(|old| old.is_same_as(graph));
        let kept =
            old_table.get(listener.name()).filter(|old| is_same && old.kind == listener.kind);
        listener.handler = kept
            .map_or_else(|| Arc::new(Flow(Some(graph.clone()))) as _, |old| old.handler.clone());
    }
    (compiled.graphs, compiled.warnings)
}

fn catalog(settings: &Settings, types: &[Arc<Contract>], listeners: &[Listener]) -> Catalog {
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
        if Servers::may_have(own, &tools) {
            if !catalog.listeners.keys().any(|known| known.starts_with(&tools)) {
                catalog.listeners.insert(tools, Callee::default());
            }
        } else if listeners.iter().all(|listener| **listener.name() != **name || !listener.boots())
        {
            // One that is at fault has been reported, and is not also an unknown step.
            let callee = catalog.listeners.entry(name.clone()).or_default();
            if let Some((flow, streams)) = flow_of(own) {
                let gives = spec_of(own, settings).into_iter().flat_map(|spec| &spec.output);
                let named = gives
                    .map(|ty| catalog.types.iter().find(|known| known.root() == ty.text).cloned());
                (callee.flow, callee.streams) = (Some(flow.value.into()), streams);
                callee.returns = named.collect::<Option<_>>().unwrap_or_default();
            }
        }
    }
    catalog
}
