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
use super::election::Office;
use super::link::{self, Down, Frame, Link, Presence, Sending, Up};
use super::runs::Runs;
use crate::exchange::nats::{Journal, Pen};
use crate::exchange::{Done, ExchangeError, Record};
use crate::message::{Form, Name};
use crate::pipeline::Outcome;
use crate::pump::driver::{BATCH, Driver, Input, Request};
use crate::pump::events::{Outbox, Outgoing};
use crate::pump::packed::Packed;
use crate::pump::question::Question;
use crate::pump::ticket::{Submission, Ticket};
use crate::pump::{
    Attendance, Listener, Meter, NodeStatus, Note, Pump, Revision, Table, Telemetry,
};

struct Coordinator<'a> {
    node: &'a Arc<Node>,
    pen: &'a Arc<Pen>,
    pump: Pump,
    /// By the gateway's instance.
    sessions: HashMap<u64, Session>,
    /// The pump, and what sends to each gateway and answers its questions.
    tasks: JoinSet<()>,
    began: Instant,
    attendance: Attendance,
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
    /// For all that does not come from the pump's tickets. What does not fit is only news, and is dropped.
    others: mpsc::Sender<Down>,
    sending: tokio::task::AbortHandle,
}

/// Ends only with an error, when another node has taken over.
pub(super) async fn run(node: &Arc<Node>, Office { term, pen, frames }: Office) -> Done<()> {
    match &node.membership.name {
        Some(name) => tracing::info!("{name} coordinates"),
        None => tracing::debug!(term, "this node coordinates"),
    }
    let renewing = async {
        let mut beat = node.beat();
        loop {
            beat.tick().await;
            pen.renew(node.lease() / 10).await?;
        }
    };
    tokio::select! {
        result = renewing => result,
        result = serve(node, &pen, frames) => result,
        () = pen.lost() => Err(ExchangeError("its turn is over".into())),
    }
}

async fn serve(node: &Arc<Node>, pen: &Arc<Pen>, mut frames: Subscriber) -> Done<()> {
    let journal = Journal::open(pen.clone()).await?;
    // Work for a listener that was added must not be taken for work for one that was removed.
    node.has_seen(node.nats.journal.last(&node.changes_key()).await?.map_or(0, |last| last.seq))
        .await;
    let (runs, mut meters, telemetry) =
        (Arc::new(Runs::new(node.clone(), journal.serial())), HashMap::new(), Telemetry::default());
    let (mut tables, mut beat, mut notes) =
        (node.table.subscribe(), node.beat(), telemetry.subscribe());
    let table = staffed(&node.table(), &[], &mut meters, &telemetry);
    let mut listening = std::pin::pin!(runs.listen(node.nats.results.overhear("*.*").await?));
    let (mut driver, inputs) =
        Driver::new(table, Box::new(journal), Attendance::Present, node.observers.clone())?;
    let mut own = Coordinator {
        node,
        pen,
        pump: driver.pump.clone(),
        sessions: HashMap::new(),
        tasks: JoinSet::new(),
        began: Instant::now(),
        attendance: Attendance::Present,
        meters,
        messages: None,
        is_watched: false,
    };
    driver.runner = Some(runs.clone());
    own.tasks.spawn(driver.run(inputs));
    loop {
        tokio::select! {
            () = &mut listening => return Err(ExchangeError("the connection is closed".into())),
            Some(frame) = frames.next() => own.receive(&frame.payload).await,
            _ = tables.changed() => own.restaff().await,
            _ = beat.tick() => own.check().await,
            Ok(note) = notes.recv() => own.spread(note),
            Ok(record) = async { own.messages.as_mut().ok_or(())?.recv().await.or(Err(())) } => {
                own.tell(|presence| presence.wants_messages, &Down::Posted((*record).clone()));
            }
            Some(_) = own.tasks.join_next() => {}
        }
    }
}

/// The table as the coordinator's core sees it: a listener has the room of all the nodes that host
/// it. They time its runs, and count its attempts.
fn staffed(
    table: &Table,
    nodes: &[&NodeStatus],
    meters: &mut HashMap<Name, Arc<Meter>>,
    telemetry: &Telemetry,
) -> Arc<Table> {
    const NEVER: std::time::Duration = std::time::Duration::from_secs(10 * 365 * 24 * 3600);
    let mut rooms = HashMap::<&str, usize>::new();
    for (name, room) in nodes.iter().flat_map(|node| &node.hosts) {
        rooms.entry(name).and_modify(|sum| *sum = sum.saturating_add(*room)).or_insert(*room);
    }
    meters.retain(|name, _| table.get(name).is_some());
    let mut staffed =
        table.altered(telemetry.clone(), |listener| match listener.is_bookkeeping() {
            true => Listener { only_waits: true, ..listener.clone() },
            false => Listener {
                only_waits: true,
                timeout: NEVER,
                max_concurrent: rooms.get(&**listener.name()).copied().unwrap_or(0),
                meter: listener
                    .meter
                    .as_ref()
                    .map(|_| meters.entry(listener.name().clone()).or_default().clone()),
                ..listener.clone()
            },
        });
    staffed.limits.max_concurrent *= nodes.len().max(1);
    Arc::new(staffed)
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
            self.obey(instance, item).await;
        }
    }

    fn open(&mut self, instance: u64, [link, back]: [Link; 2]) {
        let ((outbox, outgoing), (others, rest)) = (mpsc::unbounded_channel(), mpsc::channel(4096));
        others.try_send(Down::Watched(self.is_watched)).ok();
        let sending =
            self.tasks.spawn(send(self.node.clone(), self.pen.clone(), back, outgoing, rest));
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
            self.restaff().await;
        }
    }

    async fn obey(&mut self, instance: u64, item: Up) -> Option<()> {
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
                    self.regard().await
                } else {
                    self.restaff().await
                }
            }
            Up::Submit(tag, sending) => {
                let submission = submission(tag, *sending, live.outbox.clone(), &self.pump.table());
                self.pump.0.inputs.send(Input::Submit(submission)).await.ok();
            }
            Up::Ask(tag, question) => {
                let (others, (answer, answered)) =
                    (live.others.clone(), tokio::sync::oneshot::channel());
                match question {
                    Question::Nodes => drop(answer.send(json!(self.nodes()))),
                    question => self.pump.request(Request::Ask(question, answer)).await,
                }
                self.tasks.spawn(async move {
                    if let Ok(value) = answered.await {
                        others.send(Down::Answer(tag, value)).await.ok();
                    }
                });
            }
            Up::Note(note) => self.spread(note),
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
            live.presence.attendance == Attendance::Later && self.began.elapsed() > lease
        });
        for outbox in leaving.map(|live| live.outbox.clone()).collect::<Vec<_>>() {
            self.pump
                .request(Request::Visit(Box::new(move |driver| driver.core.let_go(&outbox))))
                .await;
        }
        self.regard().await;
    }

    async fn restaff(&mut self) {
        let nodes = self
            .sessions
            .values()
            .filter_map(|session| Some(&session.live.as_ref()?.presence.node));
        let table = staffed(
            &self.node.table(),
            &nodes.collect::<Vec<_>>(),
            &mut self.meters,
            &self.pump.table().telemetry,
        );
        self.pump.request(Request::Reload(table, tokio::sync::oneshot::channel().0)).await;
        self.regard().await;
    }

    /// Takes account of who can approve, and of who is watching.
    async fn regard(&mut self) {
        let any = |holds: fn(&Presence) -> bool| self.all_live().any(|live| holds(&live.presence));
        // At first, the nodes that can approve may not have been heard from yet.
        let is_attended = any(|node| node.attendance != Attendance::Absent)
            || self.began.elapsed() < self.node.lease();
        let (wants_notes, wants_messages) =
            (any(|node| node.wants_notes), any(|node| node.wants_messages));
        let attendance = if is_attended { Attendance::Present } else { Attendance::Absent };
        if std::mem::replace(&mut self.attendance, attendance) != attendance {
            self.pump.attend(attendance).await;
        }
        if std::mem::replace(&mut self.is_watched, wants_notes) != wants_notes {
            self.tell(|_| true, &Down::Watched(wants_notes));
        }
        self.messages =
            wants_messages.then(|| self.messages.take().unwrap_or_else(|| self.pump.subscribe()));
    }

    fn spread(&self, note: Note) {
        self.tell(|presence| presence.wants_notes, &Down::Note(note));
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
    let mut ticket =
        Ticket::unattended(client, access, label, Form::default(), origin.map(Arc::new));
    (ticket.outbox, ticket.tag) = (outbox, tag);
    let outcomes = outcomes.into_iter().map(|outcome| outcome.unpack(table));
    // A client has no caller to reply to.
    let outcomes = outcomes
        .filter(|outcome| !matches!(outcome, Outcome::Reply(_) | Outcome::Aside(_)))
        .collect();
    Box::new(Submission {
        conversation,
        ticket,
        intent,
        id: None,
        trace: trace.map(Box::new),
        outcomes,
        rooms: Default::default(),
    })
}

async fn send(
    node: Arc<Node>,
    pen: Arc<Pen>,
    mut link: Link,
    mut outgoing: mpsc::UnboundedReceiver<Outgoing>,
    mut others: mpsc::Receiver<Down>,
) {
    let (mut beat, mut events, mut items) = (node.beat(), Vec::new(), Vec::new());
    loop {
        tokio::select! {
            biased;
            1.. = others.recv_many(&mut items, BATCH) => {}
            1.. = outgoing.recv_many(&mut events, BATCH) => {}
            _ = beat.tick() => {}
        }
        // A pump that has lost the journal turns its clients away, but these go on to its successor.
        if pen.is_lost() {
            return;
        }
        items.extend(events.drain(..).filter_map(|event| match event {
            Outgoing::Stored { tag, duplicate, .. } => Some(Down::Stored { tag, duplicate }),
            Outgoing::Reply(reply) => {
                Some(Down::Reply(reply.tag, Box::new(Packed::new(&reply.message))))
            }
            Outgoing::Settled { ticket, done } => done.then_some(Down::Settled(ticket.tag)),
            Outgoing::Moved(tag) => Some(Down::Moved(tag)),
        }));
        link.send(&node.nats, &std::mem::take(&mut items)).await;
    }
}
