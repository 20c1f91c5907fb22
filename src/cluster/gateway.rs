//! Stands in for the pump's task on every node. It keeps what its clients have open until the
//! coordinator has settled it, so that a change of coordinator is nothing to them.

use std::sync::Arc;

use async_nats::Subscriber;
use futures_util::StreamExt;
use tokio::sync::{broadcast, mpsc};

use super::Node;
use super::health::{Health, PATIENCE_BEATS};
use super::link::{self, CONDITION, Down, Frame, Link, Presence, Up};
use super::open::{Open, OpenItems};
use super::places::Held;
use crate::exchange::Done;
use crate::message::{Code, Huh};
use crate::pump::input::{BATCH, Input, Query, Request};
use crate::pump::outbox::Progress;
use crate::pump::submission::{Intent, Submission};
use crate::pump::{Approver, NodeStatus, Pump, TelemetryEvent};

pub(super) struct Gateway {
    node: Arc<Node>,
    pump: Pump,
    frames: Subscriber,
    link: Link,
    health: Health,
    open: OpenItems,
    held: Held,
    unsent: Vec<Unsent>,
    presence: Presence,
    /// What the handlers here tell, while some node wants it.
    events: Option<broadcast::Receiver<TelemetryEvent>>,
    is_draining: bool,
}

enum Unsent {
    /// By its tag.
    Open(u64),
    Presence,
    Telemetry(TelemetryEvent),
}

impl Gateway {
    pub async fn new(node: Arc<Node>, pump: Pump, approver: Approver) -> Done<Self> {
        let (name, version) = (node.membership.name(), env!("CARGO_PKG_VERSION").into());
        Ok(Self {
            frames: node.nats.listen(&link::down(node.instance)).await?,
            link: Link::new(String::new(), node.instance, 0),
            health: Health::default(),
            open: OpenItems::default(),
            held: Held::default(),
            unsent: Vec::new(),
            presence: Presence {
                node: NodeStatus { name, version, ..NodeStatus::default() },
                approver,
                ..Presence::default()
            },
            events: None,
            is_draining: false,
            node,
            pump,
        })
    }

    /// Ends when it has drained, and then `hosting` has ended too.
    pub async fn run(
        mut self,
        mut receiver: mpsc::Receiver<Input>,
        hosting: impl Future<Output = ()>,
    ) {
        let node = self.node.clone();
        let (mut term, mut revision, mut heartbeat) =
            (node.term.subscribe(), node.revision.subscribe(), node.heartbeat());
        let (mut inputs, mut hosting) = (Vec::new(), std::pin::pin!(hosting));
        let pump = self.pump.clone();
        let mut failed = std::pin::pin!(async {
            tokio::select! {
                error = Box::pin(node.nats.wiped()) => drop(pump.0.failure.send_replace(Some(error))),
                () = pump.failed() => {}
            }
        });
        revision.mark_changed();
        loop {
            let mut is_due = false;
            tokio::select! {
                biased;
                Some(frame) = self.frames.next() => {
                    link::confirm(&node.nats, &frame).await;
                    self.receive(&frame.payload).await;
                }
                _ = term.changed() => self.begin_session(),
                _ = revision.changed() => self.describe(),
                _ = heartbeat.tick() => {
                    is_due = true;
                    self.check();
                }
                Ok(event) = async { self.events.as_mut().ok_or(())?.recv().await.or(Err(())) } => self.unsent.push(Unsent::Telemetry(event)),
                _ = receiver.recv_many(&mut inputs, BATCH) => inputs.drain(..).for_each(|input| self.take(input)),
                () = &mut hosting => break,
                () = &mut failed => {
                    let why = pump.failure().map(|error| error.0).unwrap_or_default();
                    self.reject_all(&format!("this node has stopped, because of {why}"));
                    self.is_draining = true;
                    break;
                }
            }
            if self.is_draining && !self.open.has_messages() && node.is_hosting.send_replace(false)
            {
                self.describe();
            }
            // What runs here could not be stored, and another node will run it again.
            if self.is_draining && is_due && self.health.given_up().is_some() {
                break;
            }
            self.flush(is_due).await;
        }
        self.held = Held::default();
        self.link.push(&Up::Bye);
        self.link.flush(&node.nats, false).await;
        receiver.close();
        while let Some(input) = receiver.recv().await {
            self.take(input);
        }
    }

    fn take(&mut self, input: Input) {
        match input {
            Input::Submit(submission) if self.is_draining => {
                submission.reply_to.reject(retryable("this node is shutting down"));
            }
            Input::Submit(submission) => match self.health.given_up() {
                Some(why) => submission.reply_to.reject(retryable(why)),
                None => self.unsent.push(Unsent::Open(self.open.add_message(submission))),
            },
            Input::Request(request) => match *request {
                Request::Ask(query, answer) => {
                    self.unsent.push(Unsent::Open(self.open.add(Open::Query(query, answer))));
                }
                Request::Awaited(outbox, only, answer) => {
                    answer.send(self.open.awaited(&outbox, only)).ok();
                }
                Request::Reload(table, done) => {
                    self.pump.0.table.store(table.clone());
                    self.node.table.send_replace(table);
                    self.describe();
                    done.send(()).ok();
                }
                Request::SetApprover(approver) => self.set_approver(approver),
                Request::Drain => {
                    self.is_draining = true;
                    self.set_approver(Approver::Later);
                }
                Request::Visit(_) => {}
            },
            Input::Finished { .. } => {}
        }
    }

    async fn receive(&mut self, bytes: &[u8]) {
        let Some(frame) = Frame::read(bytes).filter(|frame| frame.session == self.link.session)
        else {
            return;
        };
        let Some(items) = self.link.receive(&frame) else { return self.begin_session() };
        self.health.silent_beats = 0;
        for mut item in items {
            if let Down::Stored { tag, duplicate: duplicate @ true, .. } = &mut item {
                *duplicate = !Box::pin(self.is_own_duplicate(*tag)).await;
            }
            self.handle(item);
        }
        self.update_health();
    }

    /// Whether a message is a duplicate only because this gateway sent it twice.
    async fn is_own_duplicate(&mut self, tag: u64) -> bool {
        let Some(message) = self.open.message(tag) else { return false };
        if !message.is_resent || !message.is_unstored() {
            return false;
        }
        let Some(receipt) = message.submission.receipt() else { return true };
        let asking = tokio::time::timeout(self.node.lease() / 2, self.node.nats.sender(receipt));
        let own = link::sender(self.node.instance, tag);
        asking.await.is_ok_and(|first| first.is_ok_and(|first| first == Some(own)))
    }

    fn handle(&mut self, item: Down) -> Option<()> {
        match item {
            Down::Stored { tag, duplicate, serial } => {
                let message = self.open.message(tag).filter(|message| message.stored.is_none())?;
                let Submission { reply_to, intent, id, queue_permits, outcomes, .. } =
                    &mut *message.submission;
                // From now on its receipt stands for it.
                (message.stored, *outcomes) = (Some(serial), Vec::new());
                self.held.add(std::mem::take(queue_permits));
                if let Intent::Send { tell: true, .. } = intent {
                    reply_to.outbox.send(reply_to.stored(id.clone(), duplicate)).ok();
                }
            }
            Down::Reply(tag, packed) => {
                let table = self.pump.table();
                let message = self.open.message(tag)?;
                let reply_to = &mut message.submission.reply_to;
                match packed.id {
                    // It is the coordinator's own refusal, which is stored nowhere.
                    0 => reply_to.form.numbered = false,
                    id if id > message.seen => message.seen = id,
                    _ => return None,
                }
                reply_to.outbox.send(reply_to.reply(packed.unpack(&table, true)?)).ok();
            }
            Down::Progress(tag, packed) => {
                let message = self.open.message(tag).filter(|own| packed.id > own.seen)?;
                message.seen = packed.id;
                let posted = Progress::Posted(packed.unpack(&self.pump.table(), true)?);
                let reply_to = &message.submission.reply_to;
                reply_to.outbox.send(reply_to.progress(posted)).ok();
            }
            Down::Held(tag, packed, wait) => {
                let call = packed.unpack(&self.pump.table(), true)?;
                let reply_to = &self.open.message(tag)?.submission.reply_to;
                reply_to.outbox.send(reply_to.progress(Progress::Held(call, wait))).ok();
            }
            Down::Settled(tag) => {
                let Submission { conversation, reply_to, .. } = *self.open.close(tag)?;
                let (done, outbox) = (
                    !self.open.is_waiting(conversation, &reply_to.outbox),
                    reply_to.outbox.clone(),
                );
                outbox.send(reply_to.settled(done)).ok();
            }
            Down::Moved(tag) => drop(self.open.close(tag)),
            Down::Answer(CONDITION, value) => {
                self.health.condition = serde_json::from_value(value).ok()?;
            }
            Down::Answer(tag, value) => {
                if let Open::Query(_, answer) = self.open.all.remove(&tag)? {
                    answer.send(value).ok();
                }
            }
            Down::Watched(is_watched) => {
                self.events = is_watched.then(|| self.node.telemetry.subscribe())
            }
            Down::Telemetry(event) => self.pump.table().telemetry.tell(|| event),
            Down::Posted(record) => drop(self.pump.0.posted.send(record)),
        }
        Some(())
    }

    /// Forgets what no one here waits for any more, and ends the waits that have been too long.
    fn check(&mut self) {
        let is_abandoned = |open: &Open| matches!(open, Open::Query(_, asker) if asker.is_closed());
        self.open.all.retain(|_, open| !is_abandoned(open));
        self.open.close_all(|own| own.submission.reply_to.outbox.is_closed() && !own.is_unstored());
        self.health.beat();
        self.update_health();
        if let Some(why) = self.health.given_up() {
            self.reject_all(&format!("{why}; {UNSETTLED}"));
            // Its client's connection is not read until it has an answer.
            self.open.all.retain(|_, open| !matches!(open, Open::Query(Query::Cancel(_), _)));
        }
        // NATS may have room for every message but this one, which then ends term after term.
        let overdue = self.open.close_all(|message| {
            message.beats += u32::from(message.is_unstored() && message.is_resent);
            message.beats > PATIENCE_BEATS
        });
        for Submission { reply_to, .. } in overdue {
            let why = format!("NATS has not stored this message, and may be full; {UNSETTLED}");
            reply_to.reject(retryable(&why));
        }
    }

    fn update_health(&mut self) {
        self.pump.0.trouble.send_replace(self.health.update(&self.node));
        match self.health.given_up() {
            // Senders that wait for a place must get their refusal too.
            Some(_) => self.held = Held::default(),
            None => self.held.adjust(&self.health.condition.places, &self.pump.table()),
        }
    }

    fn reject_all(&mut self, why: &str) {
        for Submission { reply_to, .. } in self.open.close_all(|_| true) {
            reply_to.reject(retryable(why));
        }
    }

    fn begin_session(&mut self) {
        if self.node.revision.borrow().is_none() {
            return;
        }
        let subject = format!("up.{}", *self.node.term.borrow());
        self.link = Link::new(subject, self.node.instance, self.link.session + 1);
        self.unsent = vec![Unsent::Presence];
        for (tag, open) in &mut self.open.all {
            if let (Open::Message(message), 2..) = (open, self.link.session) {
                message.mark_resent();
            }
            self.unsent.push(Unsent::Open(*tag));
        }
    }

    fn describe(&mut self) {
        let Some(revision) = self.node.revision.borrow().clone() else { return };
        (self.presence.node.revision, self.presence.node.hosts) = (revision, self.node.hosted());
        self.unsent.push(Unsent::Presence);
        if self.link.session == 0 {
            self.begin_session();
        }
    }

    fn set_approver(&mut self, approver: Approver) {
        self.presence.approver = approver;
        self.unsent.push(Unsent::Presence);
    }

    async fn flush(&mut self, is_due: bool) {
        let presence = &mut self.presence;
        let wants =
            (self.pump.table().telemetry.is_watched(), self.pump.0.posted.receiver_count() > 0);
        if (presence.wants_telemetry, presence.wants_messages) != wants {
            (presence.wants_telemetry, presence.wants_messages) = wants;
            self.unsent.insert(0, Unsent::Presence);
        }
        let unsent = std::mem::take(&mut self.unsent);
        if self.link.session == 0 {
            return;
        }
        for each in unsent {
            self.link.push(&match each {
                Unsent::Open(tag) => match self.open.all.get(&tag) {
                    Some(open) => open.item(tag),
                    None => continue,
                },
                Unsent::Presence => Up::Here(self.presence.clone()),
                Unsent::Telemetry(event) => Up::Telemetry(event),
            });
            self.link.flush_if_full(&self.node.nats).await;
        }
        self.link.flush(&self.node.nats, is_due).await;
    }
}

const UNSETTLED: &str = "the message may still run, so send it again only with the same id";

fn retryable(why: &str) -> Huh {
    Huh::new(Code::Cancelled, why).retryable(true)
}
