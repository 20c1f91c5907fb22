//! Where messages are kept. The pump has one way to write to it: these deliveries ended, and these
//! messages follow from them.

mod activity;
mod client;
mod memory;
#[cfg(feature = "nats")]
pub(crate) mod nats;
mod record;
mod sqlite;
mod values;

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};

pub(crate) use activity::StoredActivity;
pub(crate) use client::{ExchangeClient, Intake, Location};
pub(crate) use memory::Memory;
pub(crate) use record::{
    Claim, ClaimStatus, Draft, Filter, Job, Record, Search, date, job_id, millis,
};
pub(crate) use sqlite::Sqlite;
pub(crate) use values::{MemoryValues, Values};

use crate::message::{Message, ThreadId};

pub(crate) type Done<T> = Result<T, ExchangeError>;

/// The subject that is notified of every new job.
pub(crate) const JOBS: &str = "";

/// How each kind of the pump's saved records begins: its key, and its JSON. Each kind needs those
/// before it to be in place.
pub(crate) const STATE_KINDS: [(char, &str); 5] = [
    ('c', r#"{"conversation""#),
    ('u', r#"{"turn""#),
    ('t', r#"{"thread""#),
    ('m', r#"{"memory""#),
    ('w', r#"{"work""#),
];

pub(crate) trait Exchange: Send + 'static {
    /// What an earlier pump left. It is asked once, before anything else.
    fn recover(&mut self) -> RecoveredState;

    /// A further page of the state, in the order of [`STATE_KINDS`]. An empty one is the last.
    fn recover_more(&mut self) -> Done<Vec<String>> {
        Ok(Vec::new())
    }

    /// Whether the earlier pump is known to have been stopped, and so not to have crashed.
    fn was_stopped(&self) -> bool {
        false
    }

    /// Records all of `steps` or none, and leaves it empty. The pump acts on them only afterwards.
    fn commit<'a>(&'a mut self, steps: &'a mut Steps) -> BoxFuture<'a, Done<()>>;

    /// Those of `keys` that have been committed as receipts.
    fn receipts(&self, keys: Vec<ThreadId>) -> BoxFuture<'static, Done<Vec<Receipt>>>;

    /// What is still kept of the replies that went to a conversation's client after message `after`,
    /// in one turn or in any, oldest first. `with_inner` adds the messages to its listeners, from
    /// that turn on.
    fn replies(
        &self,
        conversation: ThreadId,
        after: u64,
        turn: Option<u64>,
        with_inner: bool,
    ) -> BoxFuture<'static, Done<Vec<Message>>>;

    /// One of the pump's own records, if it is still kept.
    fn find(&self, _id: String) -> BoxFuture<'static, Done<Option<Record>>> {
        Box::pin(std::future::ready(Ok(None)))
    }

    /// The highest id of a message that has been deleted, if that is known. Otherwise 0.
    fn last_deleted(&self) -> BoxFuture<'static, Done<u64>> {
        Box::pin(std::future::ready(Ok(0)))
    }

    /// All that it has, oldest first, if it has no [`ExchangeClient`] to be read through.
    fn kept(&self) -> Vec<Record> {
        Vec::new()
    }
}

#[derive(Debug, Default)]
pub(crate) struct RecoveredState {
    /// Whether what is committed outlives the process. If not, the pump saves no state.
    pub is_durable: bool,
    pub identity: Identity,
    /// The highest id that has been used.
    pub serial: u64,
    pub state: Vec<String>,
}

/// What a key of [`Values`] holds. One that was never set has version 0 and no text.
#[derive(Debug, Clone, Default)]
pub(crate) struct Versioned {
    pub version: u64,
    pub text: String,
}

/// When finished messages are deleted.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Retention {
    pub max_age: Duration,
    pub max_bytes: usize,
}

impl Default for Retention {
    fn default() -> Self {
        Self { max_age: Duration::from_secs(7 * 24 * 3600), max_bytes: 512 << 20 }
    }
}

/// What makes one store's ids its own.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Identity {
    /// The key from which conversations' ids are derived.
    pub secret: [u8; 16],
    pub prefix: u64,
}

impl Default for Identity {
    fn default() -> Self {
        Self {
            secret: uuid::Uuid::new_v4().into_bytes(),
            prefix: uuid::Uuid::new_v4().as_u64_pair().0,
        }
    }
}

impl Identity {
    /// The id by which the world knows the pump's message number `serial`.
    pub fn message_id(self, serial: u64) -> String {
        uuid::Uuid::from_u64_pair(self.prefix, Self::VARIANT | serial).to_string()
    }

    /// The reverse. `None` unless it is one of the pump's ids.
    pub fn serial_of(self, id: &str) -> Option<u64> {
        let serial = uuid::Uuid::try_parse(id).ok()?.as_u64_pair().1 & !Self::VARIANT;
        (self.message_id(serial) == id).then_some(serial)
    }

    const VARIANT: u64 = 1 << 63;
}

/// One or more whole steps of the pump.
#[derive(Debug, Default)]
pub(crate) struct Steps {
    pub ended: Vec<(u64, Ending)>,
    pub posted: Vec<Posted>,
    /// What runs did outside the pump, such as requests to models.
    pub activities: Vec<StoredActivity>,
    pub receipts: Vec<Receipt>,
    /// What the pump needs in order to carry on, by key; `None` forgets it. Only the pump reads it.
    pub state: foldhash::HashMap<String, Option<String>>,
    pub serial: u64,
}

impl Steps {
    /// All that is to be stored, in order.
    pub fn records(&self, identity: Identity) -> impl Iterator<Item = Record> {
        self.activities
            .iter()
            .map(move |own| own.record(identity))
            .chain(self.posted.iter().map(move |posted| posted.record(identity)))
    }

    /// The topics and conversations that are written to.
    fn subjects(&self) -> Vec<String> {
        let activities = self.activities.iter().map(|own| [own.topic(), own.conversation_id()]);
        let posted = self.posted.iter().map(|own| [own.topic(), own.conversation_id()]);
        activities.chain(posted).flatten().collect()
    }

    pub fn is_empty(&self) -> bool {
        self.ended.is_empty()
            && self.posted.is_empty()
            && self.receipts.is_empty()
            && self.state.is_empty()
    }
}

/// A message with its place in the private tree.
#[derive(Debug, Clone)]
pub(crate) struct Posted {
    pub message: Message,
    /// The message whose handling gave rise to it; 0 if it came from outside.
    pub parent: u64,
    pub conversation: ThreadId,
    /// The thread that it is delivered on; the conversation itself if it goes to none.
    pub thread: ThreadId,
    /// The turn that it answers, if it goes to the client.
    pub answers: Option<u64>,
    pub origin: Option<Arc<Origin>>,
    pub at: SystemTime,
}

/// The published message that a turn began with, and where its publisher looks for the replies.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Origin {
    pub id: String,
    pub conversation_id: String,
    pub success_topic: String,
    pub failure_topic: String,
}

/// That a message with a client's own id has been taken, and as which turn.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Receipt {
    pub key: ThreadId,
    pub conversation: ThreadId,
    pub turn: u64,
}

/// Every message ends in exactly one of these ways.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Ending {
    Delivered,
    /// A `<huh>` was sent in its place.
    Answered,
    DeadLetter,
}

#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub(crate) struct ExchangeError(pub String);

/// Shows `visit` a conversation's messages, oldest first. `read` gives them a page at a time.
async fn scan<F: Future<Output = Done<Vec<Record>>>>(
    conversation: &str,
    read: impl Fn(Filter) -> F,
    mut visit: impl FnMut(Record) -> ControlFlow<()>,
) -> Done<()> {
    let mut filter = Filter { conversation: Some(conversation.into()), ..Filter::default() };
    loop {
        let page = read(filter.clone()).await?;
        let Some(last) = page.last() else { return Ok(()) };
        filter.after = last.seq;
        if page.into_iter().try_for_each(&mut visit).is_break() {
            return Ok(());
        }
    }
}

/// A socket's path may have only about a hundred bytes, so it is taken from here if it can be.
pub(crate) fn short_path(path: &std::path::Path) -> &std::path::Path {
    std::env::current_dir().ok().and_then(|here| path.strip_prefix(here).ok()).unwrap_or(path)
}
