//! What a gateway and the coordinator say to each other.
//!
//! Frames are plain NATS messages, numbered within a session. Nothing is sent twice: at any gap, and
//! with each new coordinator, the gateway begins a new session, and repeats whatever it has open.
//! Receipts in the journal make that harmless.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::outcome::PackedOutcome;
use crate::exchange::nats::{Encoded, Nats, decode};
use crate::exchange::{Origin, Record};
use crate::message::{Name, ThreadId, TraceParent};
use crate::pump::input::Query;
use crate::pump::outbox::Wait;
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
        /// The journal's highest id.
        #[serde(default)]
        serial: u64,
    },
    Reply(u64, Box<Packed>),
    /// A message to a listener. Like `Held`, it goes only to a gateway that has a watcher.
    Progress(u64, Box<Packed>),
    Held(u64, Box<Packed>, Wait),
    Settled(u64),
    /// Nothing more will come for this tag, though its work goes on.
    Moved(u64),
    Answer(u64, Value),
    /// Whether any node wants telemetry.
    Watched(bool),
    #[serde(rename = "Note")]
    Telemetry(TelemetryEvent),
    Posted(Arc<Record>),
}

/// The tag of the [`Down::Answer`] that holds a [`Condition`]. No question has it, so a gateway of
/// the first release ignores that answer, where a new kind of item would end its session.
pub(super) const CONDITION: u64 = 0;

/// How things stand at the coordinator.
#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Condition {
    /// How many places of each listener's queue the gateway is to hold.
    pub places: BTreeMap<Name, usize>,
    /// Why NATS does not do what the coordinator asks.
    pub stall: Option<String>,
    pub lacks_host: bool,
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
    /// If it has been stored before: the journal's highest id then.
    #[serde(default)]
    pub stored: u64,
    /// The id of the last reply that its client has had.
    #[serde(default)]
    pub seen: u64,
    #[serde(default)]
    pub is_watcher: bool,
}

/// One end of one session.
pub(super) struct Link {
    subject: String,
    /// The gateway's, whichever end this is.
    pub instance: u64,
    pub session: u64,
    sent: u64,
    received: u64,
    /// The items that have yet to be sent, as a JSON array with no end.
    batch: Encoded,
    /// What has been sent since the other end was last known to have it all.
    unconfirmed: usize,
    /// The frames so far of a batch that is larger than one.
    partial: Vec<Vec<u8>>,
}

/// The most that is in transit. Neither the server nor its client would push back: the one drops a
/// connection that falls behind, and the other buffers.
const WINDOW_BYTES: usize = 4 << 20;
const BATCH_BYTES: usize = 256 << 10;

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
        let (batch, partial) = Default::default();
        Self { subject, instance, session, sent: 0, received: 0, batch, unconfirmed: 0, partial }
    }

    pub fn push(&mut self, item: &impl Serialize) {
        self.batch.push(if self.batch.size() == 0 { b"[" } else { b"," });
        self.batch.push_json(item);
    }

    pub async fn flush_if_full(&mut self, nats: &Nats) {
        if self.batch.size() >= BATCH_BYTES {
            self.flush(nats, false).await;
        }
    }

    /// With `is_due`, even an empty batch is sent, as a sign of life.
    pub async fn flush(&mut self, nats: &Nats, is_due: bool) {
        let mut batch = std::mem::take(&mut self.batch);
        match (batch.size(), is_due) {
            (0, false) => return,
            (0, true) => batch.push(b"[]"),
            _ => batch.push(b"]"),
        }
        let mut pieces = batch.into_pieces(nats.piece_bytes()).into_iter().peekable();
        while let Some(piece) = pieces.next() {
            let head = [self.instance, self.session, self.sent, pieces.peek().is_none().into()];
            let frame = [head.map(u64::to_le_bytes).as_flattened(), &piece[..]].concat();
            (self.sent, self.unconfirmed) = (self.sent + 1, self.unconfirmed + frame.len());
            if self.unconfirmed < WINDOW_BYTES || !nats.is_connected() {
                nats.signal(&self.subject, frame).await;
            } else {
                // A peer that does not answer loses its session within a lease.
                let asking = nats.client.request(nats.subject(&self.subject), frame.into());
                tokio::time::timeout(nats.settings.lease / 4, Box::pin(asking)).await.ok();
                self.unconfirmed = 0;
            }
        }
    }

    /// Sends a frame that is out of order, which ends the session at the other end.
    pub async fn reset(mut self, nats: &Nats) {
        self.sent = u64::MAX / 2;
        self.flush(nats, true).await;
    }

    /// `None` if the session is broken.
    pub fn receive<T: DeserializeOwned>(&mut self, frame: &Frame<'_>) -> Option<Vec<T>> {
        (frame.number == self.received).then_some(())?;
        self.received += 1;
        self.partial.push(frame.bytes.to_vec());
        if !frame.is_last {
            return Some(Vec::new());
        }
        let batch = joined(std::mem::take(&mut self.partial));
        decode(&batch)
            .inspect_err(|error| tracing::warn!("another node cannot be understood: {error}"))
            .ok()
    }
}

/// Each frame is freed as soon as it is copied, and a lone one is not copied.
fn joined(frames: Vec<Vec<u8>>) -> Vec<u8> {
    let (size, mut frames) = (frames.iter().map(Vec::len).sum::<usize>(), frames.into_iter());
    let mut whole = frames.next().unwrap_or_default();
    whole.reserve_exact(size - whole.len());
    frames.for_each(|frame| whole.extend_from_slice(&frame));
    whole
}

/// Tells the sender of a frame that it has arrived, if the sender waits to hear so.
pub(super) async fn confirm(nats: &Nats, frame: &async_nats::Message) {
    if let Some(sender) = frame.reply.clone() {
        let answering = nats.client.publish(sender, Default::default());
        tokio::time::timeout(nats.settings.lease / 4, Box::pin(answering)).await.ok();
    }
}

/// It tells one submission from all others of every gateway.
pub(super) fn sender(instance: u64, tag: u64) -> String {
    format!("{instance:x}.{tag}")
}

pub(super) fn down(instance: u64) -> String {
    format!("down.{instance:x}")
}
