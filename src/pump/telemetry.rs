//! What handlers spend and what they are doing, apart from the messages that they send.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use tokio::sync::broadcast;

use crate::message::{Name, ThreadId};

/// Counts tokens, for one listener or for one conversation.
#[derive(Debug, Default)]
pub(crate) struct Meter {
    input: AtomicU64,
    output: AtomicU64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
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

/// One request to a model.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Consultation {
    pub model: String,
    pub provider: String,
    pub usage: Usage,
    pub began: SystemTime,
    pub took: Duration,
    pub text: String,
    /// `None` if the request failed.
    pub ending: Option<Ending>,
}

/// How a model's output ended.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Ending {
    Whole,
    /// The text stops short, at a token limit or for some other reason of the provider's.
    Cut,
    Refused,
}

/// Those of one run. A replay puts the recorded ones there beforehand.
#[derive(Clone, Default)]
pub(crate) struct Consultations(Arc<Mutex<Vec<Consultation>>>);

impl Consultations {
    pub fn lock(&self) -> MutexGuard<'_, Vec<Consultation>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The conversation that a metered listener works for.
#[derive(Debug)]
pub(crate) struct Account {
    pub conversation: ThreadId,
    pub client: Name,
    pub meter: Meter,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Note {
    pub conversation: ThreadId,
    pub client: Name,
    pub thread: ThreadId,
    pub listener: Name,
    pub news: News,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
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
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Approval {
    pub id: u64,
    pub from: Name,
    pub to: Name,
    pub payload: String,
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

    pub fn is_watched(&self) -> bool {
        self.0.receiver_count() > 0
    }

    pub fn tell(&self, note: impl FnOnce() -> Note) {
        if self.is_watched() {
            self.0.send(note()).ok();
        }
    }
}
