//! Finds the work that nothing would ever move: that of a listener which no node hosts, and orders
//! that JetStream has passed over.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::watch;

use super::Node;
use crate::exchange::nats::{report_loss, token};
use crate::message::Name;
use crate::pump::Pump;

#[derive(Default)]
pub(super) struct Watchdog {
    hosted: watch::Sender<HashSet<String>>,
    /// The listeners whose work has waited too long for a host, and now fails.
    pub expired: watch::Sender<HashSet<Name>>,
    lacks_host: AtomicBool,
}

impl Watchdog {
    pub fn set_hosted(&self, hosted: HashSet<String>) {
        self.expired.send_if_modified(|expired| {
            let before = expired.len();
            expired.retain(|name| !hosted.contains(&**name));
            expired.len() != before
        });
        self.hosted.send_replace(hosted);
    }

    /// Whether some work has waited more than a lease for a host.
    pub fn lacks_host(&self) -> bool {
        self.lacks_host.load(Relaxed)
    }

    pub async fn watch_hosts(&self, node: &Node, pump: &Pump) {
        let (mut heartbeat, mut waits) = (node.heartbeat(), HashMap::<Name, Duration>::new());
        loop {
            // Beats are counted, and not time, since a pause of this node says nothing of others.
            heartbeat.tick().await;
            let (listeners, table) = (pump.listeners().await, node.table());
            let (before, mut expired) = (std::mem::take(&mut waits), HashSet::new());
            let is_out_of_touch = !node.nats.is_connected() || node.nats.stall().is_some();
            for (name, status) in listeners {
                // `<boot/>` keeps no client waiting, and its host may start at any time.
                let Some(listener) = table.get(&name).filter(|own| !own.is_pure && !own.boots())
                else {
                    continue;
                };
                if status.queued + status.running == 0
                    || is_out_of_touch
                    || self.hosted.borrow().contains(&*name)
                {
                    continue;
                }
                let waited = before.get(&name).copied().unwrap_or_default() + heartbeat.period();
                if waited > node.lease() && waited - heartbeat.period() <= node.lease() {
                    tracing::warn!("work waits for {name}, which no node that is up hosts");
                }
                if waited > listener.timeout.max(2 * node.lease()) {
                    expired.insert(name.clone());
                }
                waits.insert(name, waited);
            }
            self.lacks_host.store(waits.values().any(|waited| *waited > node.lease()), Relaxed);
            self.expired.send_if_modified(|known| std::mem::replace(known, expired) != *known);
        }
    }
}

/// A consumer keeps its place when its stream loses its tail, and so skips the next orders.
pub(super) async fn watch_orders(node: &Node, pump: &Pump) {
    let (work, mut oldest) = (&node.nats.work, HashMap::new());
    loop {
        tokio::time::sleep(node.lease()).await;
        let before = std::mem::take(&mut oldest);
        for (name, _) in pump.listeners().await.into_iter().filter(|(_, own)| own.running > 0) {
            let token = token(&name);
            let Ok(Some(order)) = work.next(&format!("order.{token}.*"), 0).await else { continue };
            if before.get(&name) == Some(&order.seq)
                && work.reset_consumer_past(&token, order.seq).await
            {
                report_loss(&format!("its place in the work of {name}, which is handed out again"));
            }
            oldest.insert(name, order.seq);
        }
    }
}
