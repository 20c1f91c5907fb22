//! What becomes of each payload in a text.

use std::sync::Arc;

use smallvec::{SmallVec, smallvec};

use super::envelope::Header;
use crate::message::{Huh, Name, Payload, ThreadCommand, ThreadKey};

/// One thing to do about a payload. A broadcast gives several, with the same `start`.
#[derive(Debug)]
pub(crate) struct Found {
    pub start: usize,
    pub header: Option<Arc<Header>>,
    pub outcome: Outcome,
}

#[derive(Debug, Clone)]
pub(crate) enum Outcome {
    Call {
        to: Name,
        payload: Payload,
    },
    Reply(Payload),
    Refused(Huh),
    /// From a caller to one of its keyed threads.
    Command(ThreadKey, Box<ThreadCommand>),
    /// For the caller, in the system's name. It is kept in no history of the sender's.
    Notice(Payload),
    /// For the history of the sender's own thread. It goes to no one.
    Note(Payload),
}

/// Most texts hold one payload.
pub(crate) type Finds = SmallVec<[Found; 1]>;

impl From<Outcome> for Finds {
    fn from(outcome: Outcome) -> Self {
        smallvec![Found { start: 0, header: None, outcome }]
    }
}

impl Outcome {
    pub fn into_payload(self) -> Payload {
        match self {
            Self::Call { payload, .. }
            | Self::Reply(payload)
            | Self::Notice(payload)
            | Self::Note(payload) => payload,
            Self::Command(_, command) => match *command {
                ThreadCommand::Call { payload, .. } => payload,
                ThreadCommand::Recall | ThreadCommand::Forget => Payload::done(),
            },
            Self::Refused(huh) => Payload::from_huh(huh),
        }
    }
}
