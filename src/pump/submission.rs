//! A message from outside on its way into the pump.

use smallvec::SmallVec;
use tokio::sync::OwnedSemaphorePermit;

use super::outbox::ReturnAddress;
use crate::message::{Name, ThreadId, TraceParent};
use crate::pipeline::Outcome;

pub(crate) struct Submission {
    pub conversation: ThreadId,
    pub reply_to: ReturnAddress,
    pub intent: Intent,
    /// The client's own id for the message.
    pub id: Option<Name>,
    pub trace: Option<Box<TraceParent>>,
    pub outcomes: Vec<Outcome>,
    pub queue_permits: QueuePermits,
}

/// A place in the queue of each listener that a message calls.
pub(crate) type QueuePermits = SmallVec<[(Name, OwnedSemaphorePermit); 1]>;

#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
pub(crate) enum Intent {
    /// `receipt` is the key under which its id is remembered.
    Send {
        receipt: Option<ThreadId>,
        tell: bool,
        /// Whether it is known never to have been sent before.
        is_new: bool,
        /// Whether no further message will continue its conversation.
        #[serde(default)]
        is_one_shot: bool,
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
