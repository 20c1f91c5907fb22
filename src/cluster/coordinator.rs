//! One term as coordinator: the pump's core on the journal, with the gateways as its clients.

use std::collections::HashMap;
use std::sync::Arc;

use async_nats::Subscriber;
use futures_util::StreamExt;
use serde_json::json;
use tokio::sync::{broadcast, mpsc};
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::Node;

use super::link::{self, Down, Frame, Link, Presence, Sending, Up};
use super::runs::Runs;
use crate::exchange::nats::{Journal, JournalWriter};
use crate::exchange::{Done, ExchangeError, Record};
use crate::message::{Form, Name};
use crate::pipeline::Outcome;
use crate::pump::driver::Driver;
use crate::pump::input::{BATCH, Input, Query, Request};
use crate::pump::outbox::{Outbox, Outgoing, ReturnAddress};
use crate::pump::packed::Packed;
use crate::task;

use crate::pump::submission::Submission;
use crate::pump::{
    Approver, Listener, Meter, NodeStatus, Pump, Revision, Table, Telemetry, TelemetryEvent,
};

/// What a node that has won needs in order to coordinate.
pub(super) struct Leadership {
    pub term: String,
    pub writer: Arc<JournalWriter>,
    /// It is made before the term is known to anyone, so that no frame is missed.
    pub frames: Subscriber,
}

struct Coordinator<'a> {
    node: &'a Arc<Node>,
    writer: &'a Arc<JournalWriter>,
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
    heard: Instant,
    /// `None` once it is broken. It is remembered for a while, so that its late frames are known.
    live: Option<Live>,
}

struct Live {
    presence: Presence,
    outbox: Outbox,
    /// For all that does not come from the pump's outboxes. What does not fit is only telemetry, and is dropped.
    others: mpsc::Sender<Down>,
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
    let (runs, mut meters, telemetry) =
        (Arc::new(Runs::new(node.clone(), journal.serial())), HashMap::new(), Telemetry::default());
    let (mut tables, mut heartbeat, mut events) =
        (node.table.subscribe(), node.heartbeat(), telemetry.subscribe());
    let table = with_node_capacity(&node.table(), &[], &mut meters, &telemetry);
    let mut listening = std::pin::pin!(runs.listen(node.nats.results.watch_writes("*.*").await?));
    let (mut driver, inputs) =
        Driver::new(table, Box::new(journal), Approver::Present, node.observers.clone())?;
    let mut own = Coordinator {
        node,
        writer,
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
    loop {
        tokio::select! {
            () = &mut listening => return Err(ExchangeError("the connection is closed".into())),
            Some(frame) = frames.next() => own.receive(&frame.payload).await,
            _ = tables.changed() => own.update_capacity().await,
            _ = heartbeat.tick() => own.check().await,
            Ok(event) = events.recv() => own.forward(event),
            Ok(record) = async { own.messages.as_mut().ok_or(())?.recv().await.or(Err(())) } => {
                own.tell(|presence| presence.wants_messages, &Down::Posted((*record).clone()));
            }
            Some(_) = own.tasks.join_next() => {}
        }
    }
}

/// The table as the coordinator's core sees it: a listener has the room of all the nodes that host
/// it. They time its runs, and count its attempts.
fn with_node_capacity(
    table: &Table,
    nodes: &[&NodeStatus],
    meters: &mut HashMap<Name, Arc<Meter>>,
    telemetry: &Telemetry,
) -> Arc<Table> {
    const NEVER: std::time::Duration = std::time::Duration::from_secs(10 * 365 * 24 * 3600);
    let mut slots = HashMap::<&str, usize>::new();
    for (name, count) in nodes.iter().flat_map(|node| &node.hosts) {
        slots.entry(name).and_modify(|sum| *sum = sum.saturating_add(*count)).or_insert(*count);
    }
    meters.retain(|name, _| table.get(name).is_some());
    let mut sized = table.altered(telemetry.clone(), |listener| match listener.is_pure {
        true => Listener { only_waits: true, ..listener.clone() },
        false => Listener {
            only_waits: true,
            timeout: NEVER,
            max_concurrent: slots.get(&**listener.name()).copied().unwrap_or(0),
            meter: listener
                .meter
                .as_ref()
                .map(|_| meters.entry(listener.name().clone()).or_default().clone()),
            ..listener.clone()
        },
    });
    sized.limits.max_concurrent *= nodes.len().max(1);
    Arc::new(sized)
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
        session.heard = Instant::now();
        let Some(items) = items else {
            self.close(instance).await;
            return link().reset(&self.node.nats).await;
        };
        for item in items {
            self.handle(instance, item).await;
        }
    }

    fn open(&mut self, instance: u64, [link, back]: [Link; 2]) {
        let ((outbox, outgoing), (others, rest)) = (mpsc::unbounded_channel(), mpsc::channel(4096));
        others.try_send(Down::Watched(self.is_watched)).ok();
        let sending = task::spawn_in(
            &mut self.tasks,
            send(self.node.clone(), self.writer.clone(), back, outgoing, rest),
        );
        // A node that only begins anew is still there, and still hosts what it did.
        let presence = self.live(instance).map(|live| live.presence.clone()).unwrap_or_default();
        self.sessions.insert(
            instance,
            Session {
                link,
                heard: Instant::now(),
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
                let submission = submission(tag, *sending, live.outbox.clone(), &self.pump.table());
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
                        others.send(Down::Answer(tag, value)).await.ok();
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
        self.sessions
            .retain(|_, session| session.live.is_some() || session.heard.elapsed() < 100 * lease);
        let silent = self.sessions.iter().filter(|(_, session)| session.heard.elapsed() > lease);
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
            .for_each(|live| drop(live.others.try_send(item.clone())));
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

fn submission(tag: u64, sending: Sending, outbox: Outbox, table: &Table) -> Box<Submission> {
    let Sending { conversation, client, access, label, origin, trace, intent, outcomes } = sending;
    let mut reply_to =
        ReturnAddress::disconnected(client, access, label, Form::default(), origin.map(Arc::new));
    (reply_to.outbox, reply_to.tag) = (outbox, tag);
    let outcomes = outcomes.into_iter().map(|outcome| outcome.unpack(table));
    // A client has no caller to reply to.
    let outcomes = outcomes
        .filter(|outcome| {
            !matches!(outcome, Outcome::Reply(_) | Outcome::Notice(_) | Outcome::Note(_))
        })
        .collect();
    Box::new(Submission {
        conversation,
        reply_to,
        intent,
        id: None,
        trace: trace.map(Box::new),
        outcomes,
        queue_permits: Default::default(),
    })
}

async fn send(
    node: Arc<Node>,
    writer: Arc<JournalWriter>,
    mut link: Link,
    mut outgoing: mpsc::UnboundedReceiver<Outgoing>,
    mut others: mpsc::Receiver<Down>,
) {
    let (mut heartbeat, mut events, mut items) = (node.heartbeat(), Vec::new(), Vec::new());
    loop {
        tokio::select! {
            biased;
            1.. = others.recv_many(&mut items, BATCH) => {}
            1.. = outgoing.recv_many(&mut events, BATCH) => {}
            _ = heartbeat.tick() => {}
        }
        // A pump that has lost the journal turns its clients away, but these go on to its successor.
        if writer.is_lost() {
            return;
        }
        items.extend(events.drain(..).filter_map(|event| match event {
            Outgoing::Stored { tag, duplicate, .. } => Some(Down::Stored { tag, duplicate }),
            Outgoing::Reply(reply) => {
                Some(Down::Reply(reply.tag, Box::new(Packed::new(&reply.message))))
            }
            Outgoing::Settled { reply_to, done } => done.then_some(Down::Settled(reply_to.tag)),
            Outgoing::Moved(tag) => Some(Down::Moved(tag)),
        }));
        link.send(&node.nats, &std::mem::take(&mut items)).await;
    }
}
