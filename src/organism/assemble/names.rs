//! The faults in the names of listeners and clients, and in the lists that name them.

use std::collections::HashMap;

use crate::config::Settings;
use crate::contract::did_you_mean;
use crate::organism::handlers::Handlers;
use crate::pump::Listener;
use crate::settings::{At, Faults};

/// Listeners and clients share one set of names, since either may stand in `<from>`.
pub(super) fn check(settings: &Settings, handlers: &Handlers, faults: &Faults) {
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
    let tools = tools.flat_map(|tools| &tools.names).map(|tool| ("tools", tool));
    let handoffs = settings.listeners.iter().flat_map(|listener| &listener.handoffs);
    let handoffs = handoffs.flat_map(|list| &list.names).map(|name| ("handoffs", name));
    let on_bus = settings.bus.iter().flat_map(|bus| bus.named_listeners());
    for (key, tool) in tools.chain(handoffs).chain(on_bus) {
        let is_listener =
            lines.get(tool.value.as_str()).is_some_and(|(_, what)| *what == "listener");
        if !is_listener && !handlers.may_have_member(&tool.value) {
            let hint = did_you_mean(&tool.value, listeners().map(|name| name.value.as_str()));
            faults.add(
                tool.line,
                format!("{key}: there is no listener named \"{}\"{hint}", tool.value),
            );
        }
    }
}

/// A call to a listener in `handoffs` is always a hand-off, so that listener cannot be a tool too.
pub(super) fn check_handoffs(settings: &Settings, listeners: &[Listener], faults: &Faults) {
    for own in &settings.listeners {
        let tools = || own.tools.iter().chain(&own.visible_tools).flat_map(|tools| &tools.names);
        for At { value: name, line } in own.handoffs.iter().flat_map(|list| &list.names) {
            let fault = if *name == own.name.value {
                "cannot hand a conversation to itself"
            } else if tools().any(|tool| tool.value == *name) {
                "is among the tools too; a call to it is either a hand-off or not"
            } else if listeners.iter().any(|other| other.name() == name && other.boots()) {
                "listens for boot, so it cannot be called"
            } else {
                continue;
            };
            faults.add(*line, format!("handoffs: \"{name}\" {fault}"));
        }
    }
}
