//! What the pump will tell of itself.

use std::collections::BTreeMap;

use super::Core;
use crate::exchange::Tally;

/// The pump's counts at one moment. Every message is delivered, answered, a dead letter, or open.
#[derive(Debug, Clone, Default, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Status {
    /// Calls, replies and huhs since the start.
    pub messages: u64,
    /// Those that a handler dealt with or a client was given.
    pub delivered: u64,
    /// Those that ended with a `<huh>` in their place.
    pub answered: u64,
    /// Those that no one could be given or told about. Each is logged.
    pub dead_letters: u64,
    /// Those that are queued or running.
    pub open: usize,
    /// Handlers running now.
    pub running: usize,
    /// Threads in memory, those of idle conversations included.
    pub threads: usize,
    /// Conversations in memory, idle ones included.
    pub conversations: usize,
    /// Repairs made since the start, by kind.
    pub repairs: BTreeMap<&'static str, u64>,
}

impl Core {
    /// `unread` is how many replies their clients left without reading.
    pub(in crate::pump) fn status(&self, tally: Tally, unread: u64) -> Status {
        Status {
            messages: tally.posted,
            delivered: tally.delivered.saturating_sub(unread),
            answered: tally.answered,
            dead_letters: tally.dead_letters + unread,
            open: self.backlog,
            running: self.running(),
            threads: self.threads.len(),
            conversations: self.conversations.len(),
            repairs: self.repairs.iter().map(|(kind, count)| (kind.as_str(), *count)).collect(),
        }
    }
}
