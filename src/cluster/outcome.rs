//! An outcome as text, for another node. It is part of the stored format.

use serde::{Deserialize, Serialize};

use crate::message::{Huh, Kind, Message, Name, Payload, ThreadCommand, ThreadKey};
use crate::pipeline::Outcome;
use crate::pump::Table;
use crate::pump::packed::Packed;

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum PackedOutcome {
    Call(Packed),
    Reply(Packed),
    Refused(Packed),
    #[serde(rename = "Aside")]
    Notice(Packed),
    Note(Packed),
    Step(ThreadKey, Packed),
    Recall(ThreadKey),
    Forget(ThreadKey),
}

impl PackedOutcome {
    pub fn new(from: &Name, outcome: Outcome) -> Self {
        let pack = |kind, to: &Name, payload: Payload| {
            Packed::with_metadata(&Message::new(0, kind, from.clone(), to.clone(), payload))
        };
        match outcome {
            Outcome::Call { to, payload } => Self::Call(pack(Kind::Call, &to, payload)),
            Outcome::Reply(payload) => Self::Reply(pack(Kind::Reply, from, payload)),
            Outcome::Notice(payload) => Self::Notice(pack(Kind::Reply, from, payload)),
            Outcome::Note(payload) => Self::Note(pack(Kind::Reply, from, payload)),
            Outcome::Refused(huh) => Self::Refused(pack(Kind::Huh, from, Payload::from_huh(huh))),
            Outcome::Command(thread_key, command) => match *command {
                ThreadCommand::Call { to, payload } => {
                    Self::Step(thread_key, pack(Kind::Call, &to, payload))
                }
                ThreadCommand::Recall => Self::Recall(thread_key),
                ThreadCommand::Forget => Self::Forget(thread_key),
            },
        }
    }

    pub fn unpack(self, table: &Table) -> Outcome {
        let call = |packed: Packed| packed.unpack(table, true).map(|call| (call.to, call.payload));
        let payload = |packed| call(packed).map(|(_, payload)| payload);
        let command = |thread_key, command| Outcome::Command(thread_key, Box::new(command));
        let outcome = match self {
            Self::Call(packed) => call(packed).map(|(to, payload)| Outcome::Call { to, payload }),
            Self::Reply(packed) => payload(packed).map(Outcome::Reply),
            Self::Notice(packed) => payload(packed).map(Outcome::Notice),
            Self::Note(packed) => payload(packed).map(Outcome::Note),
            Self::Refused(packed) => {
                payload(packed).and_then(|huh| huh.huh().cloned()).map(Outcome::Refused)
            }
            Self::Step(thread_key, packed) => call(packed)
                .map(|(to, payload)| command(thread_key, ThreadCommand::Call { to, payload })),
            Self::Recall(thread_key) => Some(command(thread_key, ThreadCommand::Recall)),
            Self::Forget(thread_key) => Some(command(thread_key, ThreadCommand::Forget)),
        };
        outcome.unwrap_or_else(|| {
            Outcome::Refused(Huh::failed("another node sent what cannot be read"))
        })
    }
}
