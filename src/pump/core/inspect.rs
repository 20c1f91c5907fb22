//! What the pump will tell of itself.

use std::collections::BTreeMap;

use super::{Core, ListenerQueue, State, Work};
use crate::exchange::Ending;
use crate::message::{Name, ThreadId};
use crate::pump::Usage;

/// The pump's counts at one moment. Every message is delivered, answered, a dead letter, or open.
#[derive(Debug, Clone, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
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
    pub repairs: BTreeMap<String, u64>,
}

#[derive(Debug, Clone, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct ListenerStatus {
    pub queued: usize,
    pub running: usize,
    pub handled: u64,
    pub failed: u64,
    pub refused: u64,
    pub spent: Option<Usage>,
}

/// A node of the private tree. A conversation is the root of its own, and has a client's name.
#[derive(Debug, Clone, serde::Serialize, serde::Deserialize)]
pub(crate) struct ThreadStatus {
    pub id: String,
    pub parent: Option<String>,
    pub owner: String,
    pub label: Option<String>,
    pub state: String,
    pub queued: usize,
    /// What a conversation has spent, if a metered listener has run in it.
    pub tokens: Option<u64>,
    /// Its listener's protocol, the steps that have counted, and those that may come next.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub protocol: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub steps: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next: Option<String>,
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Counts {
    pub posted: u64,
    delivered: u64,
    answered: u64,
    dead_letters: u64,
}

impl Core {
    pub(super) fn record_ending(&mut self, message: u64, ending: Ending) {
        self.steps.ended.push((message, ending));
        *match ending {
            Ending::Delivered => &mut self.counts.delivered,
            Ending::Answered => &mut self.counts.answered,
            Ending::DeadLetter => &mut self.counts.dead_letters,
        } += 1;
    }

    pub(in crate::pump) fn listeners(&self) -> Vec<(Name, ListenerStatus)> {
        let each = self.table.listeners().iter().filter_map(|listener| {
            let &ListenerQueue { queued, running, handled, failed, refused, .. } =
                self.queues.get(listener.name())?;
            let spent = listener.meter.as_ref().map(|meter| meter.usage());
            Some((
                listener.name().clone(),
                ListenerStatus { queued, running, handled, failed, refused, spent },
            ))
        });
        each.collect()
    }

    /// The conversations in memory, those in progress first.
    pub(in crate::pump) fn conversations(&self, most: usize) -> Vec<ThreadStatus> {
        let active =
            self.conversations.iter().filter(|(_, conversation)| conversation.idle.is_none());
        let ids = active.map(|(id, _)| id).chain(self.idle.values().rev());
        ids.filter_map(|&id| self.node(id)).take(most).collect()
    }

    /// The conversation that `id` is or is in, and its live threads, each before those under it.
    pub(in crate::pump) fn tree(&self, id: ThreadId) -> Vec<ThreadStatus> {
        let conversation = self.threads.get(&id).map_or(id, |thread| thread.conversation);
        let mut nodes: Vec<_> = self.node(conversation).into_iter().collect();
        let mut next = self
            .conversations
            .get(&conversation)
            .map(|found| found.threads.to_vec())
            .unwrap_or_default();
        while let Some(id) = next.pop() {
            nodes.extend(self.node(id));
            next.extend(self.threads.get(&id).into_iter().flat_map(|thread| &thread.children));
        }
        nodes
    }

    fn node(&self, id: ThreadId) -> Option<ThreadStatus> {
        if let Some(conversation) = self.conversations.get(&id) {
            return Some(ThreadStatus {
                id: id.to_string(),
                parent: None,
                owner: conversation.client.to_string(),
                label: Some(conversation.label.to_string()),
                state: if conversation.idle.is_some() { "idle" } else { "active" }.into(),
                queued: 0,
                tokens: conversation.account.as_ref().map(|account| account.meter.usage().total()),
                protocol: None,
                steps: None,
                next: None,
            });
        }
        let thread = self.threads.get(&id)?;
        let described = self.describe_protocol(thread);
        let [protocol, steps, next] = described.map(|all| all.map(Some)).unwrap_or_default();
        Some(ThreadStatus {
            protocol,
            steps,
            next,
            id: id.to_string(),
            parent: Some(thread.parent.unwrap_or(thread.conversation).to_string()),
            owner: thread.listener.to_string(),
            label: None,
            tokens: None,
            state: match thread.state {
                State::Running { .. } => "running",
                _ if thread.calls.front().is_some_and(Work::is_held) && !thread.has_work() => {
                    "held"
                }
                State::Waiting => "waiting",
                State::Ready => "queued",
            }
            .into(),
            queued: thread.calls.len() + thread.replies.len(),
        })
    }

    /// `unread` is how many replies their clients left without reading.
    pub(in crate::pump) fn status(&self, unread: u64) -> Status {
        let counts = self.counts;
        Status {
            messages: counts.posted,
            delivered: counts.delivered.saturating_sub(unread),
            answered: counts.answered,
            dead_letters: counts.dead_letters + unread,
            open: self.backlog,
            running: self.running() + self.timers.waiting.len(),
            threads: self.threads.len(),
            conversations: self.conversations.len(),
            repairs: self
                .repairs
                .iter()
                .map(|(kind, count)| (kind.as_str().into(), *count))
                .collect(),
        }
    }
}
