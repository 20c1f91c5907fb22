//! What a handler is given.

use std::sync::Arc;

use tokio::time::Instant;

use super::{Access, Account, ActivityLog, Handler, Table};
use crate::exchange::Identity;
use crate::message::{Message, Payload, ThreadId};

/// One message for a handler, with its thread.
pub struct Delivery {
    pub(crate) message: Message,
    pub(crate) thread: ThreadId,
    pub(crate) history: Option<Arc<Vec<Message>>>,
    pub(crate) identity: Identity,
    pub(crate) open_calls: usize,
    /// That of the thread's caller.
    pub(crate) access: Access,
    /// How many calls the thread has been given, this one included.
    pub(crate) calls: usize,
    /// What the conversation has spent, if the listener is metered.
    pub(crate) account: Option<Arc<Account>>,
    /// Where a metered listener records what it does outside the pump.
    pub(crate) activities: Option<ActivityLog>,
    /// The one that [`Handler::for_call`] gave, if it gave one.
    pub(crate) handler: Option<Arc<dyn Handler>>,
    pub(crate) deadline: Instant,
    pub(crate) table: Arc<Table>,
}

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
