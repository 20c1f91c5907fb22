//! Stands in for the pump's task on every node. It keeps what its clients have open until the
//! coordinator has settled it, so that a change of coordinator is nothing to them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use async_nats::Subscriber;
use futures_util::StreamExt;
use serde_json::Value;
use tokio::sync::{broadcast, mpsc, oneshot};
use tokio::time::Instant;

use super::Node;
use super::link::{self, Down, Frame, Link, Presence, Sending, Up};
use super::outcome::PackedOutcome;
use crate::exchange::Done;
use crate::message::{Code, Huh, ThreadId};
use crate::pipeline::Outcome;
use crate::pump::input::{BATCH, Input, Query, Request};
use crate::pump::outbox::Outbox;

use crate::pump::submission::{Intent, Submission};
use crate::pump::{Approver, NodeStatus, Pump, TelemetryEvent};

pub(super) struct Gateway {
    node: Arc<Node>,
    pump: Pump,
    frames: Subscriber,
    link: Link,
    heard: Instant,
    /// By tag, which is the order in which they came.
    open: BTreeMap<u64, Open>,
    by_conversation: foldhash::HashMap<ThreadId, Vec<u64>>,
    last_tag: u64,
    unsent: Vec<Up>,
    presence: Presence,
    /// What the handlers here tell, while some node wants it.
    events: Option<broadcast::Receiver<TelemetryEvent>>,
    is_draining: bool,
}

enum Open {
    Message(Box<Message>),
    Query(Query, oneshot::Sender<Value>),
}

struct Message {
    submission: Box<Submission>,
    sending: Box<Sending>,
    is_stored: bool,
    is_resent: bool,
    /// The id of the last reply that its client has been given.
    seen: u64,
}

impl Gateway {
    pub async fn new(node: Arc<Node>, pump: Pump, approver: Approver) -> Done<Self> {
        let (name, version) = (node.membership.name(), env!("CARGO_PKG_VERSION").into());
        Ok(Self {
            frames: node.nats.listen(&link::down(node.instance)).await?,
            link: Link::new(String::new(), node.instance, 0),
            heard: Instant::now(),
            open: BTreeMap::new(),
            by_conversation: foldhash::HashMap::default(),
            last_tag: 0,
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
        let mut wiped = std::pin::pin!(node.nats.wiped());
        revision.mark_changed();
        loop {
            let mut is_due = false;
            tokio::select! {
                biased;
                Some(frame) = self.frames.next() => self.receive(&frame.payload),
                _ = term.changed() => self.begin_session(),
                _ = revision.changed() => self.describe(),
                _ = heartbeat.tick() => {
                    is_due = true;
                    self.check();
                }
                Ok(event) = async { self.events.as_mut().ok_or(())?.recv().await.or(Err(())) } => self.unsent.push(Up::Telemetry(event)),
                _ = receiver.recv_many(&mut inputs, BATCH) => inputs.drain(..).for_each(|input| self.take(input)),
                () = &mut hosting => break,
                error = &mut wiped => {
                    let huh = Huh::new(Code::Cancelled, format!("this node has stopped, because of {error}")).retryable(true);
                    self.pump.0.failure.send_replace(Some(error));
                    for tag in self.open.keys().copied().collect::<Vec<_>>() {
                        self.close(tag).into_iter().for_each(|open| open.reply_to.reject(huh.clone()));
                    }
                    self.is_draining = true;
                    break;
                }
            }
            if self.is_draining
                && self.by_conversation.is_empty()
                && node.is_hosting.send_replace(false)
            {
                self.describe();
            }
            self.flush(is_due).await;
        }
        self.link.send(&node.nats, &[Up::Bye]).await;
        receiver.close();
        while let Some(input) = receiver.recv().await {
            self.take(input);
        }
    }

    fn take(&mut self, input: Input) {
        match input {
            Input::Submit(submission) if self.is_draining => submission
                .reply_to
                .reject(Huh::new(Code::Cancelled, "this node is shutting down").retryable(true)),
            Input::Submit(submission) => self.submit(submission),
            Input::Request(request) => match *request {
                Request::Ask(query, answer) => drop(self.add(Open::Query(query, answer))),
                Request::Awaited(outbox, only, answer) => {
                    let among = only.map_or_else(
                        || self.by_conversation.keys().copied().collect(),
                        |id| vec![id],
                    );
                    answer
                        .send(
                            among.into_iter().filter(|id| self.is_waiting(*id, &outbox)).collect(),
                        )
                        .ok();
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

    fn submit(&mut self, mut submission: Box<Submission>) {
        let (reply_to, outcomes) = (&submission.reply_to, std::mem::take(&mut submission.outcomes));
        let intent = match submission.intent {
            Intent::Send { receipt, .. } => Intent::Send {
                receipt: receipt.or_else(|| Some(ThreadId::random())),
                tell: true,
                is_new: receipt.is_none(),
            },
            resume @ Intent::Resume { .. } => resume,
        };
        let sending = Box::new(Sending {
            conversation: submission.conversation,
            client: reply_to.client.clone(),
            access: reply_to.access,
            label: reply_to.label.clone(),
            origin: reply_to.origin.as_deref().cloned(),
            trace: submission.trace.as_deref().copied(),
            intent,
            outcomes: outcomes
                .into_iter()
                .map(|outcome| PackedOutcome::new(&reply_to.client, outcome))
                .collect(),
        });
        let conversation = submission.conversation;
        let tag = self.add(Open::Message(Box::new(Message {
            submission,
            sending,
            is_stored: false,
            is_resent: false,
            seen: 0,
        })));
        self.by_conversation.entry(conversation).or_default().push(tag);
    }

    fn add(&mut self, open: Open) -> u64 {
        self.last_tag += 1;
        self.unsent.push(open.item(self.last_tag));
        self.open.insert(self.last_tag, open);
        self.last_tag
    }

    fn receive(&mut self, bytes: &[u8]) {
        let Some(frame) = Frame::read(bytes).filter(|frame| frame.session == self.link.session)
        else {
            return;
        };
        let Some(items) = self.link.receive(&frame) else { return self.begin_session() };
        self.heard = Instant::now();
        self.pump.0.is_cut_off.store(false, Relaxed);
        items.into_iter().for_each(|item| _ = self.handle(item));
    }

    fn handle(&mut self, item: Down) -> Option<()> {
        match item {
            Down::Stored { tag, duplicate } => {
                let message = self.message(tag).filter(|message| !message.is_stored)?;
                let Submission { reply_to, intent, id, queue_permits, .. } =
                    &mut *message.submission;
                // From now on its receipt stands for it.
                message.sending.outcomes = Vec::new();
                (message.is_stored, *queue_permits) = (true, Default::default());
                if let Intent::Send { tell: true, .. } = intent {
                    reply_to
                        .outbox
                        .send(reply_to.stored(id.clone(), duplicate && !message.is_resent))
                        .ok();
                }
            }
            Down::Reply(tag, packed) => {
                let table = self.pump.table();
                let message = self.message(tag).filter(|message| message.seen < packed.id)?;
                message.seen = packed.id;
                let reply_to = &message.submission.reply_to;
                reply_to.outbox.send(reply_to.reply(packed.unpack(&table, true)?)).ok();
            }
            Down::Settled(tag) => {
                let Submission { conversation, reply_to, .. } = *self.close(tag)?;
                let (done, outbox) =
                    (!self.is_waiting(conversation, &reply_to.outbox), reply_to.outbox.clone());
                outbox.send(reply_to.settled(done)).ok();
            }
            Down::Moved(tag) => drop(self.close(tag)),
            Down::Answer(tag, value) => {
                if let Open::Query(_, answer) = self.open.remove(&tag)? {
                    answer.send(value).ok();
                }
            }
            Down::Watched(is_watched) => {
                self.events = is_watched.then(|| self.node.telemetry.subscribe())
            }
            Down::Telemetry(event) => self.pump.table().telemetry.tell(|| event),
            Down::Posted(record) => drop(self.pump.0.posted.send(Arc::new(record))),
        }
        Some(())
    }

    fn message(&mut self, tag: u64) -> Option<&mut Message> {
        if let Open::Message(message) = self.open.get_mut(&tag)? { Some(message) } else { None }
    }

    fn close(&mut self, tag: u64) -> Option<Box<Submission>> {
        let Open::Message(message) = self.open.remove(&tag)? else { return None };
        let id = message.submission.conversation;
        let tags = self.by_conversation.get_mut(&id)?;
        tags.retain(|other| *other != tag);
        tags.is_empty().then(|| self.by_conversation.remove(&id));
        Some(message.submission)
    }

    fn is_waiting(&self, conversation: ThreadId, outbox: &Outbox) -> bool {
        let tags = self.by_conversation.get(&conversation).into_iter().flatten();
        tags.filter_map(|tag| self.open.get(tag))
            .any(|open| matches!(open, Open::Message(message) if message.submission.reply_to.outbox.same_channel(outbox)))
    }

    /// Forgets what no one here waits for any more, and gives up on a coordinator that is silent.
    fn check(&mut self) {
        self.open.retain(|_, open| !matches!(open, Open::Query(_, answer) if answer.is_closed()));
        let is_abandoned = |open: &Open| {
            matches!(open, Open::Message(message) if message.submission.reply_to.outbox.is_closed()
                && (message.is_stored || matches!(message.sending.intent, Intent::Resume { .. })))
        };
        let abandoned =
            self.open.iter().filter(|(_, open)| is_abandoned(open)).map(|(tag, _)| *tag);
        abandoned.collect::<Vec<_>>().into_iter().for_each(|tag| drop(self.close(tag)));
        if self.heard.elapsed() > self.node.lease() {
            self.pump.0.is_cut_off.store(true, Relaxed);
            self.begin_session();
        }
    }

    fn begin_session(&mut self) {
        if self.node.revision.borrow().is_none() {
            return;
        }
        let subject = format!("up.{}", *self.node.term.borrow());
        (self.link, self.heard) =
            (Link::new(subject, self.node.instance, self.link.session + 1), Instant::now());
        self.unsent = vec![Up::Here(self.presence.clone())];
        for (tag, open) in &mut self.open {
            if let (Open::Message(message), 2..) = (&mut *open, self.link.session) {
                message.is_resent = true;
                match &mut message.sending.intent {
                    Intent::Send { is_new, .. } => *is_new = false,
                    Intent::Resume { after, .. } => *after = message.seen.max(*after),
                }
            }
            self.unsent.push(open.item(*tag));
        }
    }

    fn describe(&mut self) {
        let Some(revision) = self.node.revision.borrow().clone() else { return };
        (self.presence.node.revision, self.presence.node.hosts) = (revision, self.node.hosted());
        self.unsent.push(Up::Here(self.presence.clone()));
        if self.link.session == 0 {
            self.begin_session();
        }
    }

    fn set_approver(&mut self, approver: Approver) {
        self.presence.approver = approver;
        self.unsent.push(Up::Here(self.presence.clone()));
    }

    async fn flush(&mut self, is_due: bool) {
        let presence = &mut self.presence;
        let wants =
            (self.pump.table().telemetry.is_watched(), self.pump.0.posted.receiver_count() > 0);
        if (presence.wants_telemetry, presence.wants_messages) != wants {
            (presence.wants_telemetry, presence.wants_messages) = wants;
            self.unsent.insert(0, Up::Here(presence.clone()));
            self.unsent.push(Up::Here(presence.clone()));
        }
        let items = std::mem::take(&mut self.unsent);
        if self.link.session > 0 && (is_due || !items.is_empty()) {
            self.link.send(&self.node.nats, &items).await;
        }
    }
}

impl Open {
    fn item(&self, tag: u64) -> Up {
        match self {
            Self::Message(message) => {
                let mut sending = message.sending.clone();
                if message.is_stored {
                    // This is read only if retention has taken its receipt.
                    let lost = Huh::new(
                        Code::Limit,
                        "it has been handled, but its replies are no longer kept (retention)",
                    );
                    sending
                        .outcomes
                        .push(PackedOutcome::new(&sending.client, Outcome::Refused(lost)));
                }
                Up::Submit(tag, sending)
            }
            Self::Query(query, _) => Up::Ask(tag, query.clone()),
        }
    }
}
