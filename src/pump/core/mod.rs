//! The pump's decisions: events in, actions out. Nothing here waits, locks or reads a clock.
//!
//! A *conversation* is all that a client sends under one label. Each message from the client is a
//! *turn*, which lasts while any work that it caused is open. A call opens a *thread*, which
//! belongs to the listener called and hangs under the caller's thread.

mod approve;
mod cancel;
mod inspect;
mod lanes;
mod listen;
mod route;
mod saved;
mod schedule;
mod witness;

use std::collections::{BTreeMap, VecDeque};
use std::hash::Hasher;
use std::sync::Arc;
use std::time::SystemTime;

use foldhash::{HashMap, HashSet};
use siphasher::sip128::{Hasher128, SipHasher13};
use smallvec::SmallVec;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;

pub(crate) use approve::Attendance;
pub use inspect::Status;
pub(crate) use inspect::{ListenerStatus, ThreadStatus};

use self::inspect::Tally;
use self::saved::Changed;
use super::events::{Outbox, Outgoing};
use super::fair::FairQueue;
use super::ticket::{Intent, Submission, Ticket};
use super::{Account, Consultations, Delivery, Gather, Listener, Mark, Notes, Table};
use crate::exchange::{Identity, Inheritance, Receipt, Steps};
use crate::message::{Message, Name, RepairKind, SYSTEM, ThreadId};

/// What the driver must do once the steps that led to it are committed.
pub(super) enum Action {
    Start { run: u64, listener: Arc<Listener>, delivery: Box<Delivery> },
    Abort { run: u64, message: u64 },
    Tell(Outbox, Outgoing),
}

pub(crate) struct Core {
    pub(super) steps: Steps,
    pub(super) actions: Vec<Action>,
    /// `None` unless there is an observer.
    pub(super) marks: Option<Vec<Mark>>,
    /// What each agent that is running has asked of its model.
    consulting: HashMap<ThreadId, Consultations>,
    table: Arc<Table>,
    identity: Identity,
    /// `None` unless the exchange is durable.
    unsaved: Option<HashSet<Changed>>,
    tally: Tally,
    system: Name,
    now: Instant,
    wall: SystemTime,
    /// The source of message, turn and run ids.
    serial: u64,
    conversations: HashMap<ThreadId, Conversation>,
    turns: HashMap<u64, Turn>,
    threads: HashMap<ThreadId, Box<Thread>>,
    stations: HashMap<Name, Station>,
    /// The stations that have a ready thread and a free slot, in the order of their next turn.
    runnable: VecDeque<Name>,
    deadlines: BTreeMap<(Instant, u64), ThreadId>,
    /// Finished conversations that have a history or an account, by when they expire.
    idle: BTreeMap<(Instant, u64), ThreadId>,
    /// The calls that wait for approval, by message id.
    held: BTreeMap<u64, ThreadId>,
    attendance: Attendance,
    /// Threads whose work was running in more than one crash. They run one at a time, so that the
    /// one that kills the process does not take the others to the dead letters with it.
    suspects: VecDeque<ThreadId>,
    on_trial: Option<ThreadId>,
    /// Deliveries queued or running.
    backlog: usize,
    repairs: HashMap<RepairKind, u64>,
    draining: bool,
}

/// Derives the ids of a conversation and of its first threads from the client's label. The same
/// label then gives the same threads with nothing kept in between, and no one can guess them.
pub(super) fn derive(identity: Identity, parts: &[&[u8]]) -> ThreadId {
    let mut hasher = SipHasher13::new_with_key(&identity.secret);
    for part in parts {
        hasher.write(&(part.len() as u64).to_le_bytes());
        hasher.write(part);
    }
    ThreadId::from_bits(hasher.finish128().as_u128())
}

struct Conversation {
    client: Name,
    label: Name,
    /// The threads that the client's own calls opened.
    threads: SmallVec<[ThreadId; 1]>,
    turns: SmallVec<[u64; 1]>,
    idle: Option<(Instant, u64)>,
    /// Opened when a metered listener first runs.
    account: Option<Arc<Account>>,
}

struct Turn {
    conversation: ThreadId,
    ticket: Ticket,
    /// Other gateways that are told what its ticket is.
    followers: Vec<Ticket>,
    open: usize,
    deliveries: usize,
    /// The client has had its one huh about `max_hops` or `max_fanout`.
    warned: bool,
}

struct Thread {
    conversation: ThreadId,
    /// `None` if the client is the caller.
    parent: Option<ThreadId>,
    listener: Name,
    gather: Option<Gather>,
    /// How many huhs in a row the caller had had when it made this call.
    caller_retries: u32,
    calls: VecDeque<Work>,
    replies: VecDeque<Work>,
    children: HashSet<ThreadId>,
    history: Option<Arc<Vec<Message>>>,
    calls_taken: usize,
    /// Set while a listener that owes an answer waits on its calls.
    owing: Option<Cause>,
    /// Set if its caller is a flow.
    step: Option<Box<lanes::Step>>,
    notes: Option<Notes>,
    state: State,
}

impl Thread {
    fn new(conversation: ThreadId, parent: Option<ThreadId>, listener: Name) -> Self {
        Self {
            conversation,
            parent,
            listener,
            gather: None,
            caller_retries: 0,
            calls: VecDeque::with_capacity(1),
            replies: VecDeque::new(),
            children: HashSet::default(),
            history: None,
            calls_taken: 0,
            owing: None,
            step: None,
            notes: None,
            state: State::Waiting,
        }
    }

    /// Readies what passes from this thread to its caller. What returns to a flow is no deeper
    /// than the flow, which counts the rounds of its loops itself.
    fn pass_up(&self, cause: &mut Cause, message: &mut Message) -> Option<ThreadId> {
        cause.retries = self.caller_retries;
        if let Some(step) = &self.step {
            (message.lane, cause.hops) = (step.lane, step.cause.hops.saturating_sub(1));
        }
        self.parent
    }
}

enum State {
    Waiting,
    /// In its station's queue.
    Ready,
    /// `work` has several messages if they were gathered; the handler was given the last.
    Running {
        run: u64,
        since: Instant,
        deadline: Instant,
        work: Vec<Work>,
    },
}

/// A message that is queued or running.
struct Work {
    message: Message,
    cause: Cause,
    held: bool,
    /// How often it has been started.
    attempts: u32,
    /// Its place in the listener's queue, if it came from outside.
    room: Option<OwnedSemaphorePermit>,
}

/// What a message passes on to those that follow from it.
#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
struct Cause {
    /// The message itself; 0 for one from outside.
    message: u64,
    turn: u64,
    hops: usize,
    /// How many huhs in a row, this message included, its receiver has had.
    retries: u32,
}

/// One listener's queue and slots. It outlives a removed listener until both are empty.
#[derive(Default)]
struct Station {
    listener: Option<Arc<Listener>>,
    ready: FairQueue,
    runnable: bool,
    queued: usize,
    running: usize,
    handled: u64,
    failed: u64,
    /// Payloads for it, or from it, that its pipelines did not let through.
    refused: u64,
}

impl Core {
    pub(super) fn new(
        table: Arc<Table>,
        inheritance: &Inheritance,
        now: Instant,
        wall: SystemTime,
    ) -> Self {
        let mut core = Self {
            steps: Steps::default(),
            actions: Vec::new(),
            marks: None,
            consulting: HashMap::default(),
            table: table.clone(),
            identity: inheritance.identity,
            unsaved: inheritance.is_durable.then(HashSet::default),
            tally: Tally::default(),
            suspects: VecDeque::new(),
            on_trial: None,
            system: SYSTEM.into(),
            now,
            wall,
            serial: inheritance.serial,
            conversations: HashMap::default(),
            turns: HashMap::default(),
            threads: HashMap::default(),
            stations: HashMap::default(),
            runnable: VecDeque::new(),
            deadlines: BTreeMap::new(),
            idle: BTreeMap::new(),
            held: BTreeMap::new(),
            attendance: Attendance::default(),
            backlog: 0,
            repairs: HashMap::default(),
            draining: false,
        };
        core.reload(table);
        core
    }

    pub(super) fn set_time(&mut self, now: Instant, wall: SystemTime) {
        (self.now, self.wall) = (now, wall);
    }

    /// Takes a message from outside.
    pub(super) fn submit(&mut self, submission: Submission) {
        let Submission { conversation: id, ticket, outcomes, mut rooms, intent, id: own_id, trace } =
            submission;
        let turn = self.next_id();
        // What is turned away while draining has not been taken, and may be sent again.
        if let (Intent::Send { receipt, tell, .. }, false) = (intent, self.draining) {
            self.steps.receipts.extend(receipt.map(|key| Receipt { key, conversation: id, turn }));
            self.actions.extend(
                tell.then(|| Action::Tell(ticket.outbox.clone(), ticket.stored(own_id, false))),
            );
        }
        self.changed(Changed::Conversation(id));
        let conversation = self.conversations.entry(id).or_insert_with(|| Conversation {
            client: ticket.client.clone(),
            label: ticket.label.clone(),
            threads: SmallVec::new(),
            turns: SmallVec::new(),
            idle: None,
            account: None,
        });
        conversation.turns.push(turn);
        conversation.idle.take().and_then(|key| self.idle.remove(&key));
        let client = ticket.client.clone();
        self.mark(|| Mark::Began {
            turn,
            conversation: id,
            client: client.clone(),
            parent: trace.map(|parent| *parent),
        });
        // The turn is held open until all its messages are in.
        self.turns.insert(
            turn,
            Turn {
                conversation: id,
                ticket,
                followers: Vec::new(),
                open: 1,
                deliveries: 0,
                warned: false,
            },
        );
        for outcome in outcomes {
            self.admit(turn, &client, outcome, &mut rooms);
        }
        self.release(turn);
    }

    /// Refuses messages from outside from now on.
    pub(super) fn drain(&mut self) {
        self.draining = true;
        if self.attendance == Attendance::Present {
            self.attend(Attendance::Later);
        }
    }

    pub(super) fn is_drained(&self) -> bool {
        // All that can be left then is what waits on calls that are kept for approval.
        self.draining && self.running() == 0 && self.runnable.is_empty() && self.suspects.is_empty()
    }

    /// When `advance` next has something to do.
    pub(super) fn next_deadline(&self) -> Option<Instant> {
        let timeout = self.deadlines.first_key_value().map(|((at, _), _)| *at);
        let expiry = self.idle.first_key_value().map(|((at, _), _)| *at);
        timeout.into_iter().chain(expiry).min()
    }

    /// One piece of a turn's work has ended. With the last, the client is told.
    fn release(&mut self, id: u64) {
        self.changed(Changed::Turn(id));
        let Some(turn) = self.turns.get_mut(&id) else { return };
        turn.open -= 1;
        if turn.open > 0 {
            return;
        }
        let Some(Turn { conversation: key, ticket, followers, .. }) = self.turns.remove(&id) else {
            return;
        };
        self.mark(|| Mark::Ended { turn: id });
        self.changed(Changed::Conversation(key));
        let Some(conversation) = self.conversations.get_mut(&key) else { return };
        conversation.turns.retain(|turn| *turn != id);
        let mut settle = |ticket: Ticket| {
            let done = !self.is_waiting(key, &ticket);
            self.actions.push(Action::Tell(ticket.outbox.clone(), ticket.settled(done)));
        };
        settle(ticket);
        followers.into_iter().for_each(settle);
        let Some(conversation) = self.conversations.get_mut(&key).filter(|c| c.turns.is_empty())
        else {
            return;
        };
        if conversation.threads.is_empty() && conversation.account.is_none() {
            self.conversations.remove(&key);
        } else {
            let expiry = (self.now + self.table.limits.idle_timeout, id);
            conversation.idle = Some(expiry);
            self.idle.insert(expiry, key);
        }
    }

    /// Forgets the conversations that have been idle too long, or that are too many.
    fn expire(&mut self) {
        while let Some((&key, &id)) = self.idle.first_key_value()
            && (key.0 <= self.now || self.idle.len() > self.table.limits.max_idle_conversations)
        {
            self.idle.remove(&key);
            self.changed(Changed::Conversation(id));
            for thread in self
                .conversations
                .remove(&id)
                .into_iter()
                .flat_map(|conversation| conversation.threads)
            {
                self.detach(thread);
            }
        }
    }

    pub(super) fn take_tickets(&mut self) -> impl Iterator<Item = Ticket> {
        self.turns.drain().map(|(_, turn)| turn.ticket)
    }

    fn next_id(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }
}
