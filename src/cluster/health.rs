//! Whether a node can get its clients' messages handled, and for how long it could not.

use super::link::Condition;
use super::{BEATS_PER_LEASE, Node};
use crate::exchange::nats::PATIENCE_LEASES;

/// Time is counted in heartbeats, so that a node that was paused does not blame the cluster.
pub(super) const PATIENCE_BEATS: u32 = PATIENCE_LEASES * BEATS_PER_LEASE;

const CUT_OFF: &str = "out of touch with the cluster";

#[derive(Default)]
pub(super) struct Health {
    /// Since the last word from the coordinator.
    pub silent_beats: u32,
    /// The coordinator's last word.
    pub condition: Condition,
    /// Why no message can be stored now.
    outage: Option<String>,
    beats: u32,
}

impl Health {
    /// Looks again, and gives what `/healthz` is to say. That needs no token, so it names nothing.
    pub fn update(&mut self, node: &Node) -> Option<&'static str> {
        let stall = node.nats.stall().or_else(|| self.condition.stall.clone());
        let is_cut_off = self.silent_beats > BEATS_PER_LEASE;
        let trouble = match &stall {
            _ if is_cut_off => Some(CUT_OFF),
            Some(_) => Some("NATS is full or does not answer"),
            None => self.condition.lacks_host.then_some("work waits for a listener with no host"),
        };
        self.outage = match stall {
            Some(why) => Some(format!("NATS is full or does not answer ({why})")),
            None => is_cut_off.then(|| format!("this node is {CUT_OFF}")),
        };
        if self.outage.is_none() {
            self.beats = 0;
        }
        trouble
    }

    pub fn beat(&mut self) {
        self.silent_beats = self.silent_beats.saturating_add(1);
        self.beats = self.beats.saturating_add(self.outage.is_some().into());
    }

    /// The outage, once it has lasted so long that clients are not kept waiting.
    pub fn given_up(&self) -> Option<&str> {
        self.outage.as_deref().filter(|_| self.beats >= PATIENCE_BEATS)
    }
}
