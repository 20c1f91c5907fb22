//! What handlers spend and what they are doing, apart from the messages that they send.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::broadcast;

use crate::message::{Name, Payload, ThreadId};

/// Counts tokens, for one listener or for one conversation.
#[derive(Debug, Default)]
pub(crate) struct Meter {
    input: AtomicU64,
    output: AtomicU64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Usage {
    pub input: u64,
    pub output: u64,
}

impl Meter {
    pub fn add(&self, usage: Usage) {
        self.input.fetch_add(usage.input, Relaxed);
        self.output.fetch_add(usage.output, Relaxed);
    }

    pub fn usage(&self) -> Usage {
        Usage { input: self.input.load(Relaxed), output: self.output.load(Relaxed) }
    }
}

impl Usage {
    pub fn total(self) -> u64 {
        self.input + self.output
    }
}

/// The conversation that a metered listener works for.
#[derive(Debug)]
pub(crate) struct Account {
    pub conversation: ThreadId,
    pub client: Name,
    pub meter: Meter,
}

#[derive(Debug, Clone)]
pub(crate) struct Note {
    pub conversation: ThreadId,
    pub client: Name,
    pub thread: ThreadId,
    pub listener: Name,
    pub news: News,
}

#[derive(Debug, Clone)]
pub(crate) enum News {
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
#[derive(Debug, Clone)]
pub(crate) struct Approval {
    pub id: u64,
    pub from: Name,
    pub to: Name,
    pub payload: Payload,
}

/// A stream of notes that no one need listen to. A listener that falls behind misses some.
#[derive(Clone)]
pub(crate) struct Telemetry(broadcast::Sender<Note>);

impl Default for Telemetry {
    fn default() -> Self {
        Self(broadcast::Sender::new(1024))
    }
}

impl Telemetry {
    pub fn subscribe(&self) -> broadcast::Receiver<Note> {
        self.0.subscribe()
    }

    pub fn tell(&self, note: impl FnOnce() -> Note) {
        if self.0.receiver_count() > 0 {
            self.0.send(note()).ok();
        }
    }
}
