//! What handlers are doing, apart from the messages that they send.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::broadcast;

use super::Usage;
use crate::message::{Name, Style, ThreadId, readable};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct TelemetryEvent {
    pub conversation: ThreadId,
    pub client: Name,
    pub thread: ThreadId,
    pub listener: Name,
    #[serde(rename = "news")]
    pub update: Update,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Update {
    Text(String),
    Thinking(String),
    /// One request to a model has ended.
    Usage {
        model: String,
        usage: Usage,
        took: Duration,
    },
    Held(Approval),
}

/// A call that waits to be approved or denied.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Approval {
    pub id: u64,
    pub from: Name,
    pub to: Name,
    pub payload: String,
}

impl Approval {
    /// The payload for the person who decides, with its real text.
    pub fn text(&self) -> String {
        readable(&self.payload, Style::Unambiguous)
    }
}

/// A stream of events that no one need listen to. A listener that falls behind misses some.
#[derive(Clone)]
pub(crate) struct Telemetry {
    all: broadcast::Sender<TelemetryEvent>,
    watchers: Arc<Mutex<Watchers>>,
}

/// By conversation, so that a busy one costs the watchers of the others nothing.
type Watchers = foldhash::HashMap<ThreadId, Vec<Watcher>>;

struct Watcher {
    client: usize,
    /// How many [`Watch`]es stand for it.
    uses: usize,
    tell: Tell,
}

/// It is called under a lock, on the task of the handler that tells, and so must not wait.
pub(crate) type Tell = Box<dyn FnMut(&TelemetryEvent) + Send>;

/// A client's watch on a conversation, which ends when this is dropped. A coordinator has the
/// default, since each gateway gives its own clients their telemetry.
#[derive(Default)]
pub(crate) struct Watch(Option<(Telemetry, ThreadId, usize)>);

impl Default for Telemetry {
    fn default() -> Self {
        Self { all: broadcast::Sender::new(1024), watchers: Arc::default() }
    }
}

impl Telemetry {
    pub fn subscribe(&self) -> broadcast::Receiver<TelemetryEvent> {
        self.all.subscribe()
    }

    /// A `client` is told each event once, however many watches it has on the conversation.
    pub fn watch(&self, conversation: ThreadId, client: usize, tell: Tell) -> Watch {
        let mut all = self.watchers();
        let watchers = all.entry(conversation).or_default();
        match watchers.iter_mut().find(|watcher| watcher.client == client) {
            Some(watcher) => watcher.uses += 1,
            None => watchers.push(Watcher { client, uses: 1, tell }),
        }
        Watch(Some((self.clone(), conversation, client)))
    }

    pub fn is_watched(&self) -> bool {
        self.all.receiver_count() > 0 || !self.watchers().is_empty()
    }

    pub fn tell(&self, event: impl FnOnce() -> TelemetryEvent) {
        if self.is_watched() {
            let event = event();
            for watcher in self.watchers().get_mut(&event.conversation).into_iter().flatten() {
                (watcher.tell)(&event);
            }
            self.all.send(event).ok();
        }
    }

    fn watchers(&self) -> MutexGuard<'_, Watchers> {
        self.watchers.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let Some((telemetry, conversation, client)) = &self.0 else { return };
        let mut all = telemetry.watchers();
        let Some(watchers) = all.get_mut(conversation) else { return };
        watchers.retain_mut(|watcher| {
            watcher.uses -= usize::from(watcher.client == *client);
            watcher.uses > 0
        });
        if watchers.is_empty() {
            all.remove(conversation);
        }
    }
}
