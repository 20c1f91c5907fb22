//! What comes back to a client.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tokio::sync::mpsc;

use super::ticket::Ticket;
use crate::message::{Form, Message, Name, Payload};

/// What comes back to one [`Client`](super::Client), in the order it happened.
pub struct Events {
    pub(super) receiver: mpsc::UnboundedReceiver<Outgoing>,
    pub(super) unread: Option<Arc<AtomicU64>>,
}

/// One thing that a client is told.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Event {
    /// The exchange has a message that was sent with an `id`, and will not lose it if it is durable.
    #[non_exhaustive]
    Stored {
        /// The label.
        thread: Arc<str>,
        /// The envelope's `id`.
        id: Option<Arc<str>>,
        /// Whether a message with this id had come before. Its replies then follow again.
        duplicate: bool,
    },
    /// A reply or a `<huh>`.
    Reply(Reply),
    /// Nothing that the client sent under this label is queued or running any more.
    #[non_exhaustive]
    Done {
        /// The label.
        thread: Arc<str>,
    },
}

/// A reply or a `<huh>` as a client receives it.
#[derive(Debug, Clone)]
pub struct Reply {
    pub(super) thread: Name,
    pub(super) form: Form,
    pub(super) message: Message,
    /// That of its ticket.
    #[cfg_attr(not(feature = "nats"), expect(dead_code))]
    pub(super) tag: u64,
}

/// The channel has no bound of its own. The window is its bound: a message keeps its place there
/// until the client has read all that came of it, and `max_fanout` bounds how much that is.
pub(super) type Outbox = mpsc::UnboundedSender<Outgoing>;

#[cfg_attr(not(feature = "nats"), expect(dead_code, reason = "only a coordinator reads the tags"))]
pub(super) enum Outgoing {
    Stored {
        thread: Name,
        id: Option<Name>,
        duplicate: bool,
        tag: u64,
    },
    Reply(Reply),
    /// For a gateway: the work goes on, but nothing more will come for this tag.
    Moved(u64),
    /// `done`: it was this client's last open message under the label.
    Settled {
        ticket: Ticket,
        done: bool,
    },
}

impl Events {
    /// The next event; `None` once the client is dropped and all that it sent has finished.
    pub async fn next(&mut self) -> Option<Event> {
        loop {
            if let Some(event) = self.receiver.recv().await?.into_event() {
                return Some(event);
            }
        }
    }

    /// The same, for a client that wants only the replies.
    pub(crate) async fn next_reply(&mut self) -> Option<Reply> {
        loop {
            if let Outgoing::Reply(reply) = self.receiver.recv().await? {
                return Some(reply);
            }
        }
    }

    /// The next reply, if there is one without waiting.
    pub(crate) fn ready_reply(&mut self) -> Option<Reply> {
        loop {
            if let Outgoing::Reply(reply) = self.receiver.try_recv().ok()? {
                return Some(reply);
            }
        }
    }

    /// The next event, if there is one without waiting.
    pub(crate) fn ready(&mut self) -> Option<Event> {
        std::iter::from_fn(|| self.receiver.try_recv().ok()).find_map(Outgoing::into_event)
    }
}

impl Drop for Events {
    fn drop(&mut self) {
        self.receiver.close();
        while let Some(reply) = self.ready_reply() {
            if let Some(unread) = &self.unread {
                log_dead_letter(&reply.message, "its client has gone");
                unread.fetch_add(1, Ordering::Relaxed);
            }
        }
    }
}

impl Outgoing {
    fn into_event(self) -> Option<Event> {
        match self {
            Self::Reply(reply) => Some(Event::Reply(reply)),
            Self::Moved(_) => None,
            Self::Stored { thread, id, duplicate, .. } => {
                Some(Event::Stored { thread: thread.into(), id: id.map(Into::into), duplicate })
            }
            // Dropping the ticket gives the client its place in the window back.
            Self::Settled { ticket, done } => {
                done.then(|| Event::Done { thread: ticket.label.into() })
            }
        }
    }
}

impl Reply {
    /// The label that the client gave, or one made up for a bare payload.
    pub fn thread(&self) -> &str {
        &self.thread
    }

    /// The listener that replied, or `system` for a `<huh>`.
    pub fn from(&self) -> &str {
        self.message.from()
    }

    /// The reply itself.
    pub fn payload(&self) -> &Payload {
        self.message.payload()
    }

    /// The whole `<message>`, in the form that the client wrote its own.
    pub fn envelope(&self) -> String {
        let mut out = String::with_capacity(self.payload().xml().len() + 96);
        self.write_envelope(&mut out);
        out
    }

    pub(crate) fn write_envelope(&self, out: &mut String) {
        self.form.write(out, &self.thread, &self.message);
    }

    /// The envelope with no line end in it, for a stream that has one message a line.
    pub(crate) fn write_line(&self, out: &mut String) {
        let start = out.len();
        self.write_envelope(out);
        if memchr::memchr(b'\n', &out.as_bytes()[start..]).is_some() {
            let escaped = out.split_off(start).replace('\n', "&#xA;");
            out.push_str(&escaped);
        }
    }

    pub(crate) fn to_json(&self) -> serde_json::Value {
        let payload = self.payload();
        let mut json = serde_json::json!({
            "from": self.from(),
            "thread": self.thread(),
            "root": payload.root(),
            "payload": payload.xml(),
            "value": payload.value(),
        });
        if self.form.numbered {
            json["seq"] = self.message.id.into();
        }
        json
    }

    pub(crate) fn message(&self) -> &Message {
        &self.message
    }
}

impl std::fmt::Debug for Events {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Events").finish_non_exhaustive()
    }
}

pub(super) fn log_dead_letter(message: &Message, why: &str) {
    tracing::warn!(
        from = message.from(),
        to = message.to(),
        root = message.payload.root(),
        "dead letter: {why}"
    );
}
