//! What a gateway and the coordinator say to each other.
//!
//! Frames are plain NATS messages, numbered within a session. Nothing is sent twice: at any gap or
//! silence the gateway begins a new session, and repeats whatever it has open. Receipts in the
//! journal make that harmless.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::outcome::PackedOutcome;
use crate::exchange::nats::{Nats, decode, encode};
use crate::exchange::{Origin, Record};
use crate::message::{Name, ThreadId, TraceParent};
use crate::pump::input::Query;
use crate::pump::packed::Packed;
use crate::pump::submission::Intent;
use crate::pump::{Access, Approver, NodeStatus, TelemetryEvent};

/// A tag is the gateway's number for one submission or question.
#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Up {
    Here(Presence),
    Submit(u64, Box<Sending>),
    Ask(u64, Query),
    #[serde(rename = "Note")]
    Telemetry(TelemetryEvent),
    Bye,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Down {
    Stored {
        tag: u64,
        duplicate: bool,
    },
    Reply(u64, Box<Packed>),
    Settled(u64),
    /// Nothing more will come for this tag, though its work goes on.
    Moved(u64),
    Answer(u64, Value),
    /// Whether any node wants telemetry.
    Watched(bool),
    #[serde(rename = "Note")]
    Telemetry(TelemetryEvent),
    Posted(Record),
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Presence {
    pub node: NodeStatus,
    #[serde(rename = "attendance")]
    pub approver: Approver,
    #[serde(rename = "wants_notes")]
    pub wants_telemetry: bool,
    pub wants_messages: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Sending {
    pub conversation: ThreadId,
    pub client: Name,
    pub access: Access,
    pub label: Name,
    pub origin: Option<Origin>,
    pub trace: Option<TraceParent>,
    pub intent: Intent,
    pub outcomes: Vec<PackedOutcome>,
}

/// One end of one session.
pub(super) struct Link {
    subject: String,
    /// The gateway's, whichever end this is.
    instance: u64,
    pub session: u64,
    sent: u64,
    received: u64,
    /// The frames so far of a batch that is larger than one.
    partial: Vec<u8>,
}

pub(super) struct Frame<'a> {
    pub instance: u64,
    pub session: u64,
    pub number: u64,
    is_last: bool,
    bytes: &'a [u8],
}

impl<'a> Frame<'a> {
    pub fn read(bytes: &'a [u8]) -> Option<Self> {
        let (head, bytes) = bytes.split_first_chunk::<32>()?;
        let [instance, session, number, is_last] =
            std::array::from_fn(|at| u64::from_le_bytes(head.as_chunks().0[at]));
        Some(Self { instance, session, number, is_last: is_last != 0, bytes })
    }
}

impl Link {
    pub fn new(subject: String, instance: u64, session: u64) -> Self {
        Self { subject, instance, session, sent: 0, received: 0, partial: Vec::new() }
    }

    /// With no items it is a sign of life.
    pub async fn send<T: Serialize>(&mut self, nats: &Nats, items: &[T]) {
        let bytes = encode(&items);
        let mut pieces = bytes.chunks(nats.piece_bytes()).peekable();
        while let Some(piece) = pieces.next() {
            let head = [self.instance, self.session, self.sent, pieces.peek().is_none().into()];
            nats.signal(&self.subject, [head.map(u64::to_le_bytes).as_flattened(), piece].concat())
                .await;
            self.sent += 1;
        }
    }

    /// Sends a frame that is out of order, which ends the session at the other end.
    pub async fn reset(mut self, nats: &Nats) {
        self.sent = u64::MAX / 2;
        self.send::<()>(nats, &[]).await;
    }

    /// `None` if the session is broken.
    pub fn receive<T: DeserializeOwned>(&mut self, frame: &Frame<'_>) -> Option<Vec<T>> {
        (frame.number == self.received).then_some(())?;
        self.received += 1;
        self.partial.extend_from_slice(frame.bytes);
        if !frame.is_last {
            return Some(Vec::new());
        }
        decode(&std::mem::take(&mut self.partial))
            .inspect_err(|error| tracing::warn!("another node cannot be understood: {error}"))
            .ok()
    }
}

pub(super) fn down(instance: u64) -> String {
    format!("down.{instance:x}")
}
