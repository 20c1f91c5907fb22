//! Completes an assembly with the members of its required groups, and checks what may name them.

use std::collections::HashMap;

use super::ConfigError;
use super::assemble::{Assembly, assemble};
use crate::config::Settings;
use crate::contract::did_you_mean;
use crate::kinds::Capability;
use crate::message::Code;
use crate::pipeline::{Outcome, Replies, Visibility};
use crate::pump::{Membership, Table};
use crate::settings::{At, Faults};

/// `source` is what its faults are said to be in. With `skips_missing`, a group that lacks
/// something on this machine is left as it is.
pub(super) async fn complete(
    assembly: Assembly,
    settings: &Settings,
    registered: &HashMap<String, Capability>,
    source: &str,
    skips_missing: bool,
) -> Result<Assembly, ConfigError> {
    let found = assembly.handlers.discover_required(settings, registered, skips_missing).await;
    if found.iter().all(|own| own.value == Ok(false)) {
        return Ok(assembly);
    }
    let faults = Faults::default();
    let assembly = assemble(settings, registered, &assembly, &faults);
    found.into_iter().for_each(|At { value, line }| _ = faults.check(line, value));
    check(settings, &assembly, &faults);
    ConfigError::check(source, faults).map(|()| assembly)
}

pub(super) fn check(settings: &Settings, assembly: &Assembly, faults: &Faults) {
    check_schedules(settings, &assembly.table, faults);
    let names = || assembly.table.listeners().iter().map(|listener| &**listener.name());
    let clients = settings.bus.iter().flat_map(|bus| &bus.clients).map(|client| &client.tools);
    let lists = settings.listeners.iter().flat_map(|own| [&own.tools, &own.visible_tools]);
    for At { value: tool, line } in lists.flatten().chain(clients).flat_map(|own| &own.names) {
        if assembly.table.get(tool).is_none() && assembly.handlers.would_know_member(tool) {
            let hint = did_you_mean(tool, names());
            faults.add(*line, format!("tools: there is no listener named \"{tool}\"{hint}"));
        }
    }
}

pub(super) fn check_schedules(settings: &Settings, table: &Table, faults: &Faults) {
    let entries = || settings.listeners.iter().map(|listener| &listener.name.value);
    let clients = || settings.bus.iter().flat_map(|bus| &bus.clients).map(|own| &own.name.value);
    // An entry has no listener yet if it is at fault, or is a server that has not been asked.
    let knows_all = || {
        let listeners = || table.listeners().iter();
        entries().all(|entry| listeners().any(|own| Membership::covers(entry, own.name())))
    };
    for At { value: schedule, line } in &settings.schedules {
        let name = &schedule.client;
        if entries().chain(clients()).any(|taken| taken == name) {
            faults.add(*line, format!("there is already a listener or client named \"{name}\""));
        }
        let found = table.sender(&Visibility::All, Replies::None).extract(&schedule.send);
        for found in found {
            let Outcome::Refused(huh) = found.outcome else { continue };
            if huh.code() != Code::NoRoute || knows_all() {
                faults.add(*line, format!("send: {huh}"));
            }
        }
    }
}
