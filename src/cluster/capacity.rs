//! How much of each listener's work the coordinator may start at once.

use std::collections::HashMap;
use std::sync::Arc;

use super::watchdog::Watchdog;
use crate::message::Name;
use crate::pump::{Listener, Meter, NodeStatus, Table, Telemetry};

/// The table as the coordinator's core sees it: a listener has the room of all the nodes that host
/// it. They time its runs, and count its attempts.
pub(super) fn with_node_capacity(
    table: &Table,
    nodes: &[&NodeStatus],
    watchdog: &Watchdog,
    meters: &mut HashMap<Name, Arc<Meter>>,
    telemetry: &Telemetry,
) -> Arc<Table> {
    const NEVER: std::time::Duration = std::time::Duration::from_secs(10 * 365 * 24 * 3600);
    let mut slots = HashMap::<&str, usize>::new();
    for (name, count) in nodes.iter().flat_map(|node| &node.hosts) {
        slots.entry(name).and_modify(|sum| *sum = sum.saturating_add(*count)).or_insert(*count);
    }
    watchdog.set_hosted(slots.keys().map(|name| (*name).to_owned()).collect());
    // Work that has waited too long for a host is started, so that it fails.
    let expired = watchdog.expired.borrow().clone();
    slots.extend(expired.iter().map(|name| (&**name, 256)));
    meters.retain(|name, _| table.get(name).is_some());
    let mut sized = table.altered(telemetry.clone(), |listener| match listener.is_pure {
        true => Listener { only_waits: true, ..listener.clone() },
        false => Listener {
            only_waits: true,
            timeout: NEVER,
            max_concurrent: match slots.get(&**listener.name()) {
                // A timer takes no room on a node while it sleeps.
                Some(_) if listener.only_waits && listener.max_concurrent == usize::MAX => {
                    usize::MAX
                }
                slots => slots.copied().unwrap_or(0),
            },
            meter: listener
                .meter
                .as_ref()
                .map(|_| meters.entry(listener.name().clone()).or_default().clone()),
            ..listener.clone()
        },
    });
    sized.limits.max_concurrent *= nodes.len().max(1);
    Arc::new(sized)
}
