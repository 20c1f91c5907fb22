//! A message from outside on its way into the pump, and what the pump keeps of its sender.

use std::sync::Arc;

use smallvec::SmallVec;
use tokio::sync::{OwnedSemaphorePermit, mpsc};

use super::events::{Outbox, Outgoing};
use super::{Access, Reply};
use crate::exchange::Origin;
use crate::message::{Form, Huh, Kind, Message, Name, Payload, SYSTEM, ThreadId, TraceParent};
use crate::pipeline::Outcome;

/// Where the replies to one message go, and the places that the message holds meanwhile.
pub(super) struct Ticket {
    pub client: Name,
    pub access: Access,
    pub label: Name,
    pub form: Form,
    pub outbox: Outbox,
    /// It tells apart the senders that share a gateway's outbox. Otherwise it is 0.
    pub tag: u64,
    pub origin: Option<Arc<Origin>>,
    /// Held until the client has read all that came of the message.
    pub window: Option<OwnedSemaphorePermit>,
    pub place: Option<OwnedSemaphorePermit>,
}

pub(super) struct Submission {
    pub conversation: ThreadId,
    pub ticket: Ticket,
    pub intent: Intent,
    /// The client's own id for the message.
    pub id: Option<Name>,
    pub trace: Option<Box<TraceParent>>,
    pub outcomes: Vec<Outcome>,
    pub rooms: Rooms,
}

/// A place in the queue of each listener that a message calls.
pub(super) type Rooms = SmallVec<[(Name, OwnedSemaphorePermit); 1]>;

#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
pub(super) enum Intent {
    /// `receipt` is the key under which its id is remembered.
    Send {
        receipt: Option<ThreadId>,
        tell: bool,
        /// Whether it is known never to have been sent before.
        is_new: bool,
    },
    Resume {
        after: u64,
        turn: Option<u64>,
    },
}

impl Submission {
    /// The receipt to look for, in case it has been taken already.
    pub fn receipt(&self) -> Option<ThreadId> {
        if let Intent::Send { receipt, is_new: false, .. } = self.intent { receipt } else { None }
    }
}

impl Ticket {
    /// For a turn whose client is not there, though it may come back.
    pub fn unattended(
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
            outbox: mpsc::unbounded_channel().0,
            tag: 0,
            origin,
            window: None,
            place: None,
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
            window: None,
            place: None,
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

    /// Only the client's own window waits for it to read, so one that does not stalls no other.
    pub fn settled(mut self, done: bool) -> Outgoing {
        self.place = None;
        Outgoing::Settled { ticket: self, done }
    }

    /// Answers in place of a pump that has stopped.
    pub fn turn_away(mut self, huh: Huh) {
        let (from, to, payload) = (SYSTEM.into(), self.client.clone(), Payload::from_huh(huh));
        let message = Message::new(0, Kind::Huh, from, to, payload);
        let outbox = self.outbox.clone();
        self.form.numbered = false;
        outbox.send(self.reply(message)).ok();
        outbox.send(self.settled(true)).ok();
    }
}
