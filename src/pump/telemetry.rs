//! What handlers are doing, apart from the messages that they send.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::broadcast;

use super::Usage;
use crate::message::{Name, ThreadId};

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

/// A stream of events that no one need listen to. A listener that falls behind misses some.
#[derive(Clone)]
pub(crate) struct Telemetry(broadcast::Sender<TelemetryEvent>);

impl Default for Telemetry {
    fn default() -> Self {
        Self(broadcast::Sender::new(1024))
    }
}

impl Telemetry {
    pub fn subscribe(&self) -> broadcast::Receiver<TelemetryEvent> {
        self.0.subscribe()
    }

    pub fn is_watched(&self) -> bool {
        self.0.receiver_count() > 0
    }

    pub fn tell(&self, event: impl FnOnce() -> TelemetryEvent) {
        if self.is_watched() {
            self.0.send(event()).ok();
        }
    }
}
