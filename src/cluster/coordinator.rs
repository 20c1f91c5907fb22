//! One term as coordinator: the pump's core on the journal, with the gateways as its clients.

use std::collections::HashMap;
use std::sync::Arc;

use async_nats::Subscriber;
use futures_util::StreamExt;
use serde_json::json;
use tokio::sync::{broadcast, mpsc};
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::capacity::with_node_capacity;
use super::downlink::{self, Others, Term};
use super::intake::{is_lost, submission};
use super::link::{self, Down, Frame, Link, Presence, Up};
use super::runs::Runs;
use super::watchdog::{self, Watchdog};
use super::{BEATS_PER_LEASE, Node};
use crate::exchange::nats::{Journal, JournalWriter};
use crate::exchange::{Done, ExchangeError, Record};
use crate::message::{Code, Huh, Name};
use crate::pump::driver::Driver;
use crate::pump::input::{Input, Query, Request};
use crate::pump::outbox::Outbox;
use crate::pump::{Approver, Meter, NodeStatus, Pump, Revision, Telemetry, TelemetryEvent};
use crate::task;

/// What a node that has won needs in order to coordinate.
pub(super) struct Leadership {
    pub term: String,
    pub writer: Arc<JournalWriter>,
    /// It is made before the term is known to anyone, so that no frame is missed.
    pub frames: Subscriber,
}

struct Coordinator<'a> {
    node: &'a Arc<Node>,
    term: Arc<Term>,
    pump: Pump,
    /// By the gateway's instance.
    sessions: HashMap<u64, Session>,
    /// The pump, and what sends to each gateway and answers its questions.
    tasks: JoinSet<()>,
    began: Instant,
    approver: Approver,
    /// The organism's spending in this term, which the handlers' own meters are only a part of.
    meters: HashMap<Name, Arc<Meter>>,
    messages: Option<broadcast::Receiver<Arc<Record>>>,
    is_watched: bool,
}

struct Session {
    link: Link,
    /// Heartbeats are counted, so that time in which this node was busy is not held against it.
    silent_beats: u32,
    /// `None` once it is broken. It is remembered for a while, so that its late frames are known.
    live: Option<Live>,
}

struct Live {
    presence: Presence,
    outbox: Outbox,
    others: Others,
    sending: tokio::task::AbortHandle,
}

/// Ends only with an error, when another node has taken over.
pub(super) async fn run(
    node: &Arc<Node>,
    Leadership { term, writer, frames }: Leadership,
) -> Done<()> {
    match &node.membership.name {
        Some(name) => tracing::info!("{name} coordinates"),
        None => tracing::debug!(term, "this node coordinates"),
    }
    let renewing = async {
        let mut heartbeat = node.heartbeat();
        loop {
            heartbeat.tick().await;
            writer.renew(node.lease() / 10).await?;
        }
    };
    tokio::select! {
        result = renewing => result,
        result = serve(node, &writer, frames) => result,
        () = writer.lost() => Err(ExchangeError("its turn is over".into())),
    }
}

async fn serve(node: &Arc<Node>, writer: &Arc<JournalWriter>, mut frames: Subscriber) -> Done<()> {
    let journal = Journal::open(writer.clone()).await?;
    // Work for a listener that was added must not be taken for work for one that was removed.
    node.has_seen(node.nats.journal.last(&node.changes_key()).await?.map_or(0, |last| last.seq))
        .await;
    let (watchdog, mut meters, telemetry) =
        (Arc::new(Watchdog::default()), HashMap::new(), Telemetry::default());
    let runs = Arc::new(Runs::new(node.clone(), journal.serial(), watchdog.clone()));
    let mut expired = watchdog.expired.subscribe();
    let (mut tables, mut heartbeat, mut events) =
        (node.table.subscribe(), node.heartbeat(), telemetry.subscribe());
    let table = with_node_capacity(&node.table(), &[], &watchdog, &mut meters, &telemetry);
    let mut listening = std::pin::pin!(runs.listen(node.nats.results.watch_writes("*.*").await?));
    let (mut driver, inputs) =
        Driver::new(table, Box::new(journal), Approver::Present, node.observers.clone())?;
    let term = Arc::new(Term {
        node: node.clone(),
        writer: writer.clone(),
        taken: Default::default(),
        watchdog: watchdog.clone(),
    });
    let mut own = Coordinator {
        node,
        term,
        pump: driver.pump.clone(),
        sessions: HashMap::new(),
        tasks: JoinSet::new(),
        began: Instant::now(),
        approver: Approver::Present,
        meters,
        messages: None,
        is_watched: false,
    };
    driver.runner = Some(runs.clone());
    task::spawn_in(&mut own.tasks, driver.run(inputs));
    let (watched, pump) = (node.clone(), own.pump.clone());
    task::spawn_in(&mut own.tasks, async move {
        let orders = watchdog::watch_orders(&watched, &pump);
        tokio::join!(watchdog.watch_hosts(&watched, &pump), orders)
    });
    loop {
        tokio::select! {
            () = &mut listening => return Err(ExchangeError("the connection is closed".into())),
            Some(frame) = frames.next() => {
                link::confirm(&node.nats, &frame).await;
                own.receive(&frame.payload).await;
            }
            _ = tables.changed() => own.update_capacity().await,
            _ = expired.changed() => own.update_capacity().await,
            _ = heartbeat.tick() => own.check().await,
            Ok(event) = events.recv() => own.forward(event),
            Ok(record) = async { own.messages.as_mut().ok_or(())?.recv().await.or(Err(())) } => {
                own.tell(|presence| presence.wants_messages, &Down::Posted(record));
            }
            Some(_) = own.tasks.join_next() => {}
        }
    }
}

impl Coordinator<'_> {
    async fn receive(&mut self, bytes: &[u8]) {
        let Some(frame) = Frame::read(bytes) else { return };
        let (instance, link) = (frame.instance, || {
            Link::new(link::down(frame.instance), frame.instance, frame.session)
        });
        match self.sessions.get(&instance).map(|known| known.link.session.cmp(&frame.session)) {
            Some(std::cmp::Ordering::Greater) => return,
            Some(std::cmp::Ordering::Equal) => {}
            _ => self.open(instance, [link(), link()]),
        }
        let Some(session) = self.sessions.get_mut(&instance) else { return };
        let items = session.link.receive(&frame).filter(|_| session.live.is_some());
        session.silent_beats = 0;
        let Some(items) = items else {
            self.close(instance).await;
            return link().reset(&self.node.nats).await;
        };
        for item in items {
            self.handle(instance, item).await;
        }
    }

    fn open(&mut self, instance: u64, [link, back]: [Link; 2]) {
        let ((outbox, outgoing), (others, rest)) = (mpsc::unbounded_channel(), Others::new());
        others.offer(Down::Watched(self.is_watched));
        let sending =
            task::spawn_in(&mut self.tasks, downlink::run(self.term.clone(), back, outgoing, rest));
        // A node that only begins anew is still there, and still hosts what it did.
        let presence = self.live(instance).map(|live| live.presence.clone()).unwrap_or_default();
        self.sessions.insert(
            instance,
            Session {
                link,
                silent_beats: 0,
                live: Some(Live { presence, outbox, others, sending }),
            },
        );
    }

    async fn close(&mut self, instance: u64) {
        if let Some(live) = self.sessions.get_mut(&instance).and_then(|session| session.live.take())
        {
            tracing::debug!("{} has left", live.presence.node.name);
            drop(live);
            self.update_capacity().await;
        }
    }

    async fn handle(&mut self, instance: u64, item: Up) -> Option<()> {
        let live = self.sessions.get_mut(&instance)?.live.as_mut()?;
        match item {
            Up::Here(presence) => {
                let before = std::mem::replace(&mut live.presence, presence);
                let NodeStatus { name, revision, .. } = &live.presence.node;
                let differs =
                    |own: &Revision| own.seq == revision.seq && own.edition != revision.edition;
                if before.node.revision != *revision
                    && self.node.revision.borrow().as_ref().is_some_and(differs)
                {
                    tracing::warn!(
                        "{name} runs another text of the organism's file than the coordinator: run hot-reload"
                    );
                }
                if before.node.hosts == live.presence.node.hosts {
                    self.update_watchers().await
                } else {
                    self.update_capacity().await
                }
            }
            Up::Submit(tag, sending) => {
                let (outbox, table) = (live.outbox.clone(), self.pump.table());
                let is_lost = is_lost(&self.term.writer, &sending).await.ok()?;
                let mut submission = submission(tag, *sending, outbox, &table);
                if is_lost {
                    let why = "NATS has lost its record of this message, or of a reply to it";
                    tracing::warn!(client = &*submission.reply_to.client, "{why}");
                    submission.reply_to.reject(Huh::new(Code::Cancelled, why).retryable(true));
                    return None;
                }
                if let Some(receipt) = submission.receipt() {
                    self.term.writer.note_sender(receipt, link::sender(instance, tag));
                }
                submission.queue_permits =
                    self.term.taken.take(instance, &table, &submission.outcomes);
                self.pump.0.inputs.send(Input::Submit(submission)).await.ok();
            }
            Up::Ask(tag, query) => {
                let (others, (answer, answered)) =
                    (live.others.clone(), tokio::sync::oneshot::channel());
                match query {
                    Query::Nodes => drop(answer.send(json!(self.nodes()))),
                    query => self.pump.request(Request::Ask(query, answer)).await,
                }
                task::spawn_in(&mut self.tasks, async move {
                    if let Ok(value) = answered.await {
                        others.send(Down::Answer(tag, value)).await;
                    }
                });
            }
            Up::Telemetry(event) => self.forward(event),
            Up::Bye => self.close(instance).await,
        }
        Some(())
    }

    /// Drops the nodes that have gone silent. A node that is ending waits for no one's approval.
    async fn check(&mut self) {
        let lease = self.node.lease();
        self.sessions.retain(|instance, session| {
            // This node's own gateway can only be busy.
            session.silent_beats += u32::from(*instance != self.node.instance);
            session.silent_beats < 100 * BEATS_PER_LEASE
        });
        let silent = self.sessions.iter().filter(|(_, own)| own.silent_beats > BEATS_PER_LEASE);
        for instance in silent.map(|(instance, _)| *instance).collect::<Vec<_>>() {
            self.close(instance).await;
        }
        let leaving = self.all_live().filter(|live| {
            live.presence.approver == Approver::Later && self.began.elapsed() > lease
        });
        for outbox in leaving.map(|live| live.outbox.clone()).collect::<Vec<_>>() {
            self.pump
                .request(Request::Visit(Box::new(move |core, _| core.detach_gateway(&outbox))))
                .await;
        }
        self.update_watchers().await;
    }

    async fn update_capacity(&mut self) {
        let nodes = self
            .sessions
            .values()
            .filter_map(|session| Some(&session.live.as_ref()?.presence.node));
        let table = with_node_capacity(
            &self.node.table(),
            &nodes.collect::<Vec<_>>(),
            &self.term.watchdog,
            &mut self.meters,
            &self.pump.table().telemetry,
        );
        self.pump.request(Request::Reload(table, tokio::sync::oneshot::channel().0)).await;
        self.update_watchers().await;
    }

    /// Takes account of who can approve, and of who is watching.
    async fn update_watchers(&mut self) {
        let any = |holds: fn(&Presence) -> bool| self.all_live().any(|live| holds(&live.presence));
        // At first, the nodes that can approve may not have been heard from yet.
        let has_approver = any(|node| node.approver != Approver::Absent)
            || self.began.elapsed() < self.node.lease();
        let (wants_telemetry, wants_messages) =
            (any(|node| node.wants_telemetry), any(|node| node.wants_messages));
        let approver = if has_approver { Approver::Present } else { Approver::Absent };
        if std::mem::replace(&mut self.approver, approver) != approver {
            self.pump.set_approver(approver).await;
        }
        if std::mem::replace(&mut self.is_watched, wants_telemetry) != wants_telemetry {
            self.tell(|_| true, &Down::Watched(wants_telemetry));
        }
        self.messages =
            wants_messages.then(|| self.messages.take().unwrap_or_else(|| self.pump.subscribe()));
    }

    fn forward(&self, event: TelemetryEvent) {
        self.tell(|presence| presence.wants_telemetry, &Down::Telemetry(event));
    }

    fn tell(&self, is_for: fn(&Presence) -> bool, item: &Down) {
        self.all_live()
            .filter(|live| is_for(&live.presence))
            .for_each(|live| live.others.offer(item.clone()));
    }

    fn nodes(&self) -> Vec<NodeStatus> {
        let each = self.sessions.iter().filter_map(|(instance, session)| {
            let is_coordinator = *instance == self.node.instance;
            Some(NodeStatus { is_coordinator, ..session.live.as_ref()?.presence.node.clone() })
        });
        let mut nodes: Vec<_> = each.filter(|node| !node.name.is_empty()).collect();
        nodes.sort_by(|a, b| a.name.cmp(&b.name));
        nodes
    }

    fn live(&self, instance: u64) -> Option<&Live> {
        self.sessions.get(&instance)?.live.as_ref()
    }

    fn all_live(&self) -> impl Iterator<Item = &Live> {
        self.sessions.values().filter_map(|session| session.live.as_ref())
    }
}

impl Drop for Live {
    fn drop(&mut self) {
        self.sending.abort();
    }
}
