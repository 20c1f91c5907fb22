//! The one trait behind every kind of listener, and what goes in and out of it.

use std::any::Any;
use std::pin::Pin;
use std::sync::{Arc, Mutex};

use serde::Serialize;
use serde_json::Value;
use tokio::time::Instant;

use super::{Access, Account, Consultations, Table};
use crate::exchange::Identity;
use crate::message::{Huh, Lane, Message, Payload, ThreadId};
use crate::pipeline::Outcome;

/// What a listener does with a message.
///
/// A handler keeps no state between messages: who sent one, on which thread, and what came before
/// are all in the [`Delivery`]. It is called concurrently for different threads, and never twice
/// at once for the same thread. On a timeout or a cancellation its future is dropped.
pub(crate) trait Handler: Send + Sync + 'static {
    /// Handles one message. An error, like a panic, goes to the caller as a `<huh>`.
    fn handle(
        &self,
        delivery: Delivery,
    ) -> Pin<Box<dyn Future<Output = Result<Output, Huh>> + Send + '_>>;

    /// Called once before the first message, to warm up whatever is slow to start.
    fn start(&self) {}

    /// Called once when the organism has drained.
    fn stop(&self) -> Pin<Box<dyn Future<Output = ()> + Send + '_>> {
        Box::pin(std::future::ready(()))
    }
}

/// One message for a handler, with its thread.
pub struct Delivery {
    pub(super) message: Message,
    pub(super) thread: ThreadId,
    pub(super) history: Option<Arc<Vec<Message>>>,
    pub(super) identity: Identity,
    pub(super) open_calls: usize,
    /// That of the thread's caller.
    pub(crate) access: Access,
    /// How many calls the thread has been given, this one included.
    pub(crate) calls: usize,
    pub(crate) account: Option<Arc<Account>>,
    pub(crate) consultations: Option<Consultations>,
    /// That of the thread, if its caller is a flow.
    pub(crate) lane: Lane,
    pub(crate) notes: Option<Notes>,
    pub(crate) deadline: Instant,
    pub(crate) table: Arc<Table>,
}

/// What a flow has worked out from its thread's history. It is never saved, so it must be no more
/// than a way to avoid working that out again.
pub(crate) type Notes = Arc<Mutex<Option<Box<dyn Any + Send>>>>;

impl Delivery {
    /// The message to handle.
    pub fn message(&self) -> &Message {
        &self.message
    }

    /// The message's id in the exchange. After a crash, an unfinished delivery runs again with the
    /// same id, so a handler with side effects can tell that it has seen it.
    pub fn id(&self) -> String {
        self.identity.message_id(self.message.id)
    }

    /// The message's payload.
    pub fn payload(&self) -> &Payload {
        &self.message.payload
    }

    /// The thread. It is the same for a call and for the replies to the calls made in handling it.
    pub fn thread(&self) -> ThreadId {
        self.thread
    }

    /// What this listener received and sent on this thread before, oldest first.
    /// It is kept only for a listener with `on_reply: handle`.
    pub fn history(&self) -> &[Message] {
        self.history.as_deref().map_or(&[], Vec::as_slice)
    }

    /// The call that began the exchange of which this message is a part.
    pub(crate) fn opening_call(&self) -> Option<&Message> {
        self.history().iter().chain([&self.message]).rfind(|message| message.begins_exchange())
    }

    /// How many of the calls made on this thread may still bring a reply.
    pub fn open_calls(&self) -> usize {
        self.open_calls
    }
}

impl std::fmt::Debug for Delivery {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut fields = f.debug_struct("Delivery");
        fields.field("message", &self.message).field("thread", &self.thread).finish_non_exhaustive()
    }
}

/// What a handler sends: replies, calls, both or nothing. All of it is checked like any other input.
#[derive(Debug, Default)]
#[must_use]
pub struct Output {
    pub(super) parts: Vec<Part>,
}

#[derive(Debug)]
pub(super) enum Part {
    Xml(String),
    /// One well-formed element, which is a reply even if a listener has its tag.
    Element(String),
    Reply {
        root: Option<String>,
        value: Value,
    },
    Call {
        to: String,
        value: Value,
    },
    Failed(Huh),
    /// What the handler has put through the pipelines itself.
    Checked(Outcome),
}

impl Output {
    /// No output, which ends this branch of the conversation.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds text from which payloads are extracted and repaired, as from a model's output.
    pub fn xml(self, text: impl Into<String>) -> Self {
        self.with(Part::Xml(text.into()))
    }

    /// Adds a reply, as the first of the listener's `returns` that it fits, or as a `<result>`.
    pub fn reply(self, value: impl Serialize) -> Self {
        self.serialized(value, |value| Part::Reply { root: None, value })
    }

    /// Adds a call to the listener named `to`, which must be one of this listener's `tools`.
    pub fn call(self, to: impl Into<String>, value: impl Serialize) -> Self {
        self.serialized(value, |value| Part::Call { to: to.into(), value })
    }

    pub(crate) fn checked(outcomes: impl IntoIterator<Item = Outcome>) -> Self {
        Self { parts: outcomes.into_iter().map(Part::Checked).collect() }
    }

    pub(crate) fn outcome(self, outcome: Outcome) -> Self {
        self.with(Part::Checked(outcome))
    }

    pub(crate) fn element(self, xml: String) -> Self {
        self.with(Part::Element(xml))
    }

    pub(crate) fn json_reply(self, root: Option<String>, value: Value) -> Self {
        self.with(Part::Reply { root, value })
    }

    fn serialized(self, value: impl Serialize, part: impl FnOnce(Value) -> Part) -> Self {
        self.with(serde_json::to_value(value).map_or_else(|error| Part::Failed(error.into()), part))
    }

    fn with(mut self, part: Part) -> Self {
        self.parts.push(part);
        self
    }
}
