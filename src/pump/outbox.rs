//! The way from the pump back to a client.

use std::sync::{Arc, LazyLock};

use tokio::sync::{OwnedSemaphorePermit, mpsc};

use super::telemetry::Watch;
use super::{Access, Reply};
use crate::exchange::Origin;
use crate::message::{Form, Huh, Kind, Message, Name, Payload, SYSTEM, ThreadId};

/// The channel has no bound of its own. The window is its bound: a message keeps its place there
/// until the client has read all that came of it, and `max_fanout` bounds how much that is.
pub(crate) type Outbox = mpsc::UnboundedSender<Outgoing>;

#[cfg_attr(not(feature = "nats"), expect(dead_code, reason = "only a coordinator reads the tags"))]
pub(crate) enum Outgoing {
    Stored {
        thread: Name,
        id: Option<Name>,
        duplicate: bool,
        tag: u64,
    },
    Reply(Reply),
    /// Only for a watcher.
    Progress {
        thread: Name,
        progress: Box<Progress>,
        tag: u64,
    },
    /// For a gateway: the work goes on, but nothing more will come for this tag.
    Moved(u64),
    /// `done`: it was this client's last open message under the label.
    Settled {
        reply_to: ReturnAddress,
        done: bool,
    },
}

/// What a watcher is told of a conversation, besides its replies.
pub(crate) enum Progress {
    /// A message to a listener.
    Posted(Message),
    /// A call that waits for a person.
    Held(Message, Wait),
    /// A piece of a model's output, or with `None` its end.
    Text { thread: ThreadId, listener: Name, text: Option<String>, _room: OwnedSemaphorePermit },
}

/// What a held call waits for.
#[derive(Clone, Copy, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) enum Wait {
    Approval,
    Answer,
    /// The answer of a person who has the conversation. That person is never its client.
    HandedOver,
}

/// Where the replies to one message go, and the places that the message holds meanwhile.
pub(crate) struct ReturnAddress {
    pub client: Name,
    pub access: Access,
    pub label: Name,
    pub form: Form,
    pub outbox: Outbox,
    /// It tells apart the senders that share a gateway's outbox. Otherwise it is 0.
    pub tag: u64,
    pub origin: Option<Arc<Origin>>,
    /// Set if the client is a watcher: one that is also told the conversation's [`Progress`].
    pub watch: Option<Arc<Watch>>,
    /// Held until the client has read all that came of the message.
    pub window: Option<OwnedSemaphorePermit>,
    pub conversation_permit: Option<OwnedSemaphorePermit>,
}

impl ReturnAddress {
    /// For a turn whose client is not there, though it may come back.
    pub fn disconnected(
        client: Name,
        access: Access,
        label: Name,
        form: Form,
        origin: Option<Arc<Origin>>,
    ) -> Self {
        Self {
            client,
            access,
            label,
            form,
            outbox: closed(),
            tag: 0,
            origin,
            watch: None,
            window: None,
            conversation_permit: None,
        }
    }

    /// For the same sender, but holding no place.
    pub fn copy(&self) -> Self {
        let Self { client, label, outbox, origin, .. } = self;
        Self {
            client: client.clone(),
            label: label.clone(),
            outbox: outbox.clone(),
            origin: origin.clone(),
            watch: self.watch.clone(),
            window: None,
            conversation_permit: None,
            ..*self
        }
    }

    pub fn is_of_same_sender(&self, other: &Self) -> bool {
        self.tag == other.tag && self.outbox.same_channel(&other.outbox)
    }

    pub fn stored(&self, id: Option<Name>, duplicate: bool) -> Outgoing {
        Outgoing::Stored { thread: self.label.clone(), id, duplicate, tag: self.tag }
    }

    pub fn reply(&self, message: Message) -> Outgoing {
        Outgoing::Reply(Reply {
            thread: self.label.clone(),
            form: self.form,
            message,
            tag: self.tag,
        })
    }

    pub fn progress(&self, progress: Progress) -> Outgoing {
        let (thread, progress) = (self.label.clone(), Box::new(progress));
        Outgoing::Progress { thread, progress, tag: self.tag }
    }

    /// Only the client's own window waits for it to read, so one that does not stalls no other.
    pub fn settled(mut self, done: bool) -> Outgoing {
        self.conversation_permit = None;
        Outgoing::Settled { reply_to: self, done }
    }

    /// Answers in place of a pump that has stopped.
    pub fn reject(self, huh: Huh) {
        let outbox = self.outbox.clone();
        outbox.send(self.refusal(huh)).ok();
        outbox.send(self.settled(true)).ok();
    }

    /// A huh that is stored nowhere, and so has no number.
    pub fn refusal(&self, huh: Huh) -> Outgoing {
        let (from, to, payload) = (SYSTEM.into(), self.client.clone(), Payload::from_huh(huh));
        let mut unnumbered = self.copy();
        unnumbered.form.numbered = false;
        unnumbered.reply(Message::new(0, Kind::Huh, from, to, payload))
    }
}

/// One that no one reads. It is shared, since each channel takes several kilobytes.
pub(crate) fn closed() -> Outbox {
    static CLOSED: LazyLock<Outbox> = LazyLock::new(|| mpsc::unbounded_channel().0);
    CLOSED.clone()
}

pub(crate) fn log_dead_letter(message: &Message, why: &str) {
    tracing::warn!(
        from = message.from(),
        to = message.to(),
        root = message.payload.root(),
        "dead letter: {why}"
    );
}
