//! What comes back to a client.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tokio::sync::mpsc;

use super::Reply;
use super::outbox::{Outgoing, Progress, log_dead_letter};
use crate::message::Name;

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

/// One thing that a watcher is told.
pub(crate) enum Watched {
    Event(Event),
    /// With its label.
    Progress(Name, Box<Progress>),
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

    /// As [`Self::next`], for a watcher.
    pub(crate) async fn next_watched(&mut self) -> Option<Watched> {
        loop {
            if let Some(watched) = self.receiver.recv().await?.into_watched() {
                return Some(watched);
            }
        }
    }

    /// As [`Self::ready`], for a watcher.
    pub(crate) fn ready_watched(&mut self) -> Option<Watched> {
        std::iter::from_fn(|| self.receiver.try_recv().ok()).find_map(Outgoing::into_watched)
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
    fn into_watched(self) -> Option<Watched> {
        match self {
            Self::Progress { thread, progress, .. } => Some(Watched::Progress(thread, progress)),
            other => other.into_event().map(Watched::Event),
        }
    }

    fn into_event(self) -> Option<Event> {
        match self {
            Self::Reply(reply) => Some(Event::Reply(reply)),
            Self::Moved(_) | Self::Progress { .. } => None,
            Self::Stored { thread, id, duplicate, .. } => {
                Some(Event::Stored { thread: thread.into(), id: id.map(Into::into), duplicate })
            }
            // Dropping the return address gives the client its place in the window back.
            Self::Settled { reply_to, done } => {
                done.then(|| Event::Done { thread: reply_to.label.into() })
            }
        }
    }
}

impl std::fmt::Debug for Events {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Events").finish_non_exhaustive()
    }
}
