//! What becomes of each payload in a text.

use std::sync::Arc;

use smallvec::{SmallVec, smallvec};

use super::envelope::Header;
use crate::message::{Huh, Lane, Name, Order, Payload};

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
    /// From a flow to one of its steps.
    Order(Lane, Box<Order>),
    /// For the caller, in the system's name. It is kept in no history of the sender's.
    Aside(Payload),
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
            Self::Call { payload, .. } | Self::Reply(payload) | Self::Aside(payload) => payload,
            Self::Order(_, order) => match *order {
                Order::Call { payload, .. } => payload,
                Order::Recall | Order::Forget => Payload::done(),
            },
            Self::Refused(huh) => Payload::from_huh(huh),
        }
    }
}
