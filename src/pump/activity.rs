//! What handlers do outside the pump, and what it costs.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::json;
use crate::message::{Name, ThreadId};

/// Something that a run did outside the pump and that cannot be done again for free, such as a
/// request to a model. The pump stores it beside the messages, and reads only its cost.
///
/// It is part of the stored format on NATS.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Activity {
    /// It is stored on the topic `LISTENER.KIND`.
    #[serde(default = "first_kind")]
    pub kind: Name,
    pub usage: Usage,
    pub began: SystemTime,
    pub took: Duration,
    /// What came of it.
    pub text: String,
    #[serde(flatten)]
    pub details: Details,
}

/// The members of a JSON object, as text. They are written at every step of an agent, and seldom read.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(from = "Map<String, Value>", into = "Map<String, Value>")]
pub(crate) struct Details(Vec<u8>);

impl Details {
    /// `key` must be new.
    pub fn add(&mut self, key: &str, value: &(impl Serialize + ?Sized)) {
        self.0.reserve(256);
        self.0.push(b',');
        json::append(&mut self.0, key);
        self.0.push(b':');
        json::append(&mut self.0, value);
    }

    /// Each member has a comma before it.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn read<T: DeserializeOwned + Default>(&self) -> T {
        let members = self.0.get(1..).unwrap_or_default();
        serde_json::from_slice(&[b"{", members, b"}"].concat()).unwrap_or_default()
    }
}

impl From<Map<String, Value>> for Details {
    fn from(members: Map<String, Value>) -> Self {
        let mut details = Self::default();
        members.iter().for_each(|(key, value)| details.add(key, value));
        details
    }
}

impl From<Details> for Map<String, Value> {
    fn from(details: Details) -> Self {
        details.read()
    }
}

/// That of a stored activity that names none.
fn first_kind() -> Name {
    "model".into()
}

/// Those of one run. A replay puts the recorded ones there beforehand.
#[derive(Clone, Default)]
pub(crate) struct ActivityLog(Arc<Mutex<Vec<Activity>>>);

impl ActivityLog {
    pub fn lock(&self) -> MutexGuard<'_, Vec<Activity>> {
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
