//! What the coordinator sends to one gateway.

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::Node;
use super::link::{CONDITION, Condition, Down, Link};
use super::places::Taken;
use super::watchdog::Watchdog;
use crate::exchange::nats::JournalWriter;
use crate::pump::input::BATCH;
use crate::pump::outbox::{Outgoing, Progress};
use crate::pump::packed::Packed;

/// What all the sessions of one term share.
pub(super) struct Term {
    pub node: Arc<Node>,
    pub writer: Arc<JournalWriter>,
    pub taken: Taken,
    pub watchdog: Arc<Watchdog>,
}

/// For all that does not come from the pump's outboxes.
#[derive(Clone)]
pub(super) struct Others {
    sender: mpsc::Sender<Other>,
    bytes: Arc<Semaphore>,
}

pub(super) type Other = (Down, Option<OwnedSemaphorePermit>);

/// How much may wait for a gateway that only watches the messages.
const MAX_POSTED_BYTES: usize = 16 << 20;
/// How often a gateway that holds places is told of those that have come free.
const RECOUNT: Duration = Duration::from_millis(20);

impl Others {
    pub fn new() -> (Self, mpsc::Receiver<Other>) {
        let (sender, receiver) = mpsc::channel(4096);
        (Self { sender, bytes: Arc::new(Semaphore::new(MAX_POSTED_BYTES)) }, receiver)
    }

    pub async fn send(&self, item: Down) {
        self.sender.send((item, None)).await.ok();
    }

    /// It is dropped if it does not fit.
    pub fn offer(&self, item: Down) {
        let size = if let Down::Posted(record) = &item { record.body.len() } else { 0 };
        let room = self.bytes.clone().try_acquire_many_owned(size.min(MAX_POSTED_BYTES) as u32);
        if let Ok(room) = room {
            self.sender.try_send((item, Some(room))).ok();
        }
    }
}

pub(super) async fn run(
    term: Arc<Term>,
    mut link: Link,
    mut outgoing: mpsc::UnboundedReceiver<Outgoing>,
    mut others: mpsc::Receiver<Other>,
) {
    let Term { node, writer, taken, watchdog } = &*term;
    let (mut heartbeat, mut events, mut items) = (node.heartbeat(), Vec::new(), Vec::new());
    let mut told: Option<Condition> = None;
    loop {
        let mut is_due = false;
        let holds_places = told.as_ref().is_some_and(|told| !told.places.is_empty());
        tokio::select! {
            biased;
            1.. = others.recv_many(&mut items, BATCH) => {}
            1.. = outgoing.recv_many(&mut events, BATCH) => {}
            _ = heartbeat.tick() => is_due = true,
            () = tokio::time::sleep(RECOUNT), if holds_places => {}
        }
        // A pump that has lost the journal turns its clients away, but these go on to its successor.
        if writer.is_lost() {
            return;
        }
        let condition = Condition {
            places: taken.counts(link.instance, &node.table()),
            stall: node.nats.stall(),
            lacks_host: watchdog.lacks_host(),
        };
        if told.as_ref() != Some(&condition) {
            link.push(&Down::Answer(CONDITION, json!(told.insert(condition))));
        }
        let serial = writer.serial();
        let from_pump = events.drain(..).filter_map(move |event| match event {
            Outgoing::Stored { tag, duplicate, .. } => {
                Some(Down::Stored { tag, duplicate, serial })
            }
            Outgoing::Reply(reply) => {
                Some(Down::Reply(reply.tag, Box::new(Packed::new(&reply.message))))
            }
            Outgoing::Progress { progress, tag, .. } => match *progress {
                Progress::Posted(sent) => Some(Down::Progress(tag, Box::new(Packed::new(&sent)))),
                Progress::Held(call, wait) => {
                    Some(Down::Held(tag, Box::new(Packed::new(&call)), wait))
                }
                Progress::Text { .. } => None,
            },
            Outgoing::Settled { reply_to, done } => done.then_some(Down::Settled(reply_to.tag)),
            Outgoing::Moved(tag) => Some(Down::Moved(tag)),
        });
        let mut all: Box<dyn Iterator<Item = Down> + Send> =
            Box::new(items.drain(..).map(|(item, _room)| item).chain(from_pump));
        while all.next().map(|item| link.push(&item)).is_some() {
            link.flush_if_full(&node.nats).await;
        }
        link.flush(&node.nats, is_due).await;
    }
}
