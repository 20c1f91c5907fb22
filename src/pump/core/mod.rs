//! The pump's decisions: events in, actions out. Nothing here waits, locks or reads a clock.
//!
//! A *conversation* is all that a client sends under one label. Each message from the client is a
//! *turn*, which lasts while any work that it caused is open. A call opens a *thread*, which
//! belongs to the listener called and hangs under the caller's thread.

mod activity;
mod approve;
mod cancel;
mod deadlines;
mod emit;
mod handoff;
mod history;
mod idle;
mod inspect;
mod keyed;
mod protocol;
mod question;
mod recover;
mod redirect;
mod route;
mod run;
mod saved;
mod schedule;
mod sequence;
mod thread;
mod timers;
mod watch;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use std::sync::Arc;
use std::time::SystemTime;

use siphasher::sip128::SipHasher13;
use smallvec::SmallVec;

use tokio::time::Instant;

pub(crate) use approve::Approver;
pub use inspect::Status;
pub(crate) use inspect::{ListenerStatus, ThreadStatus};

use self::deadlines::Deadlines;
use self::idle::Expired;
use self::inspect::Counts;
use self::saved::{Changed, Unsaved};
use self::thread::{Cause, Gate, Keyed, State, Thread, Work};
use self::timers::Timers;
use super::fair::FairQueue;
use super::hash::{CachedMap, HashMap};
use super::outbox::{Outbox, Outgoing, ReturnAddress};
use super::submission::{Intent, Submission};
use super::{Account, Delivery, Listener, Mark, Table};
use crate::exchange::{Identity, Receipt, RecoveredState, Steps};
use crate::message::{Name, RepairKind, SYSTEM, ThreadId};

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

    table: Arc<Table>,
    identity: Identity,
    /// `None` unless the exchange is durable.
    unsaved: Option<Unsaved>,
    counts: Counts,
    system: Name,
    now: Instant,
    wall: SystemTime,
    /// The source of message, turn and run ids.
    serial: u64,
    conversations: CachedMap<ThreadId, Conversation>,
    turns: CachedMap<u64, Box<Turn>>,
    threads: CachedMap<ThreadId, Box<Thread>>,
    queues: CachedMap<Name, ListenerQueue>,
    /// The queues that have a ready thread and a free slot, in the order of their next turn.
    runnable: VecDeque<Name>,
    deadlines: Deadlines,
    timers: Timers,
    /// Finished conversations that have a history or an account, by when they expire.
    idle: BTreeMap<(Instant, u64), ThreadId>,
    expired: Expired,
    /// The calls that wait for a person, by message id.
    held: BTreeMap<u64, ThreadId>,
    /// Those of them that are questions with a timeout, by when that ends.
    question_deadlines: BTreeSet<(SystemTime, u64)>,
    /// For each thread that another waits for, that other. It is the reverse of `Thread::after`.
    successors: HashMap<ThreadId, ThreadId>,
    /// The threads whose protocols may now start or refuse a step that waits.
    unjudged: Vec<ThreadId>,
    approver: Approver,
    /// Whether each held call is known to be one that its own client may decide.
    are_held_for_clients: bool,
    /// The last id given out under an earlier pump, or before the approver left.
    last_with_approver: u64,
    /// Threads whose work has nearly run out of attempts. They run one at a time, so that the one
    /// that kills the process does not take the others to the dead letters with it.
    crashed: VecDeque<ThreadId>,
    isolated: Option<ThreadId>,
    /// None of them runs before this, so that a process which keeps dying as it starts, for some
    /// other reason, does not use up their attempts.
    isolate_from: Option<Instant>,
    /// Deliveries queued or running.
    backlog: usize,
    backlog_bytes: usize,
    repairs: HashMap<RepairKind, u64>,
    draining: bool,
}

/// Derives the ids of a conversation and of its first threads from the client's label. The same
/// label then gives the same threads with nothing kept in between, and no one can guess them.
pub(super) fn derive(identity: Identity, parts: &[&[u8]]) -> ThreadId {
    // One write is much cheaper than one for each part.
    let size: usize = parts.iter().map(|part| 8 + part.len()).sum();
    let mut bytes = SmallVec::<[u8; 96]>::from_buf_and_len([0; 96], size.min(96));
    bytes.resize(size, 0);
    let mut rest = &mut bytes[..];
    for part in parts {
        let own;
        (own, rest) = rest.split_at_mut(8 + part.len());
        own[..8].copy_from_slice(&(part.len() as u64).to_le_bytes());
        own[8..].copy_from_slice(part);
    }
    ThreadId::from_bits(SipHasher13::new_with_key(&identity.secret).hash(&bytes).as_u128())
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
    /// Since when its metered listeners have refused it at a limit.
    limited_since: Option<SystemTime>,
    /// Its client will not continue it.
    is_one_shot: bool,
}

impl Conversation {
    fn new(client: Name, label: Name) -> Self {
        let (threads, turns) = (SmallVec::new(), SmallVec::new());
        Self {
            client,
            label,
            threads,
            turns,
            idle: None,
            account: None,
            limited_since: None,
            is_one_shot: false,
        }
    }
}

struct Turn {
    conversation: ThreadId,
    reply_to: ReturnAddress,
    /// Other gateways that are told what its client is.
    followers: Vec<ReturnAddress>,
    open: usize,
    deliveries: usize,
    /// The client has had its one huh about `max_hops` or `max_fanout`.
    warned: bool,
    /// It continues a conversation whose history is gone.
    has_lost_history: bool,
}

/// One listener's queue and slots. It outlives a removed listener until both are empty.
#[derive(Default)]
struct ListenerQueue {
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
        recovered: &RecoveredState,
        now: Instant,
        wall: SystemTime,
    ) -> Self {
        let serial = recover::first_serial(recovered.serial, wall);
        let mut core = Self {
            steps: Steps::default(),
            actions: Vec::new(),
            marks: None,

            table: table.clone(),
            identity: recovered.identity,
            unsaved: recovered.is_durable.then(Unsaved::default),
            counts: Counts::default(),
            crashed: VecDeque::new(),
            isolated: None,
            isolate_from: Some(now + schedule::QUIET_START),
            system: SYSTEM.into(),
            now,
            wall,
            serial,
            conversations: CachedMap::default(),
            turns: CachedMap::default(),
            threads: CachedMap::default(),
            queues: CachedMap::default(),
            runnable: VecDeque::new(),
            deadlines: Deadlines::default(),
            timers: Timers::default(),
            idle: BTreeMap::new(),
            expired: Expired::default(),
            held: BTreeMap::new(),
            question_deadlines: BTreeSet::new(),
            successors: HashMap::default(),
            unjudged: Vec::new(),
            approver: Approver::default(),
            are_held_for_clients: false,
            last_with_approver: serial,
            backlog: 0,
            backlog_bytes: 0,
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
        let Submission {
            conversation: id,
            reply_to,
            outcomes,
            mut queue_permits,
            intent,
            id: own_id,
            trace,
        } = submission;
        let turn = self.next_id();
        // What is turned away while draining has not been taken, and may be sent again.
        if let (Intent::Send { receipt, tell, .. }, false) = (intent, self.draining) {
            self.steps.receipts.extend(receipt.map(|key| Receipt { key, conversation: id, turn }));
            self.actions.extend(
                tell.then(|| Action::Tell(reply_to.outbox.clone(), reply_to.stored(own_id, false))),
            );
        }
        self.created(Changed::Turn(turn));
        let has_lost_history = !self.draining && self.forget_expired(id);
        if self.unsaved.is_some() && !self.conversations.contains_key(&id) {
            self.created(Changed::Conversation(id));
        }
        self.changed(Changed::Conversation(id));
        let open = || Conversation::new(reply_to.client.clone(), reply_to.label.clone());
        let (conversation, _) = self.conversations.get_or_insert_with(id, open);
        conversation.turns.push(turn);
        conversation.is_one_shot = matches!(intent, Intent::Send { is_one_shot: true, .. });
        if conversation.idle.take().and_then(|key| self.idle.remove(&key)).is_some() {
            self.renew_limits(id);
        }
        let client = reply_to.client.clone();
        self.mark(|| Mark::Began {
            turn,
            conversation: id,
            client: client.clone(),
            parent: trace.map(|parent| *parent),
        });
        // The turn is held open until all its messages are in.
        self.turns.insert(
            turn,
            Box::new(Turn {
                conversation: id,
                reply_to,
                followers: Vec::new(),
                open: 1,
                deliveries: 0,
                warned: false,
                has_lost_history,
            }),
        );
        for outcome in outcomes {
            self.admit(turn, &client, outcome, &mut queue_permits);
        }
        self.release(turn);
    }

    /// Refuses messages from outside from now on.
    pub(super) fn drain(&mut self) {
        self.draining = true;
        self.begin_closing();
        if self.approver == Approver::Present {
            self.set_approver(Approver::Later);
        }
    }

    pub(super) fn is_drained(&self) -> bool {
        // All that can be left then is what waits on a timer or on approval, for the next pump.
        self.draining
            && self.running() == 0
            && self.runnable.is_empty()
            && self.crashed.is_empty()
            && !self.timers.is_awaited()
    }

    /// When `advance` next has something to do.
    pub(super) fn next_deadline(&self) -> Option<Instant> {
        let timeout = self.deadlines.first().map(|(at, ..)| at);
        let expiry = self.idle.first_key_value().map(|((at, _), _)| *at);
        let isolation = self.isolate_from.filter(|_| !self.crashed.is_empty());
        [timeout, expiry, isolation, self.timers.next(), self.next_question_deadline()]
            .into_iter()
            .flatten()
            .min()
    }

    /// One piece of a turn's work has ended. With the last, the client is told.
    fn release(&mut self, id: u64) {
        self.changed(Changed::Turn(id));
        let Some(turn) = self.turns.get_mut(&id) else { return };
        turn.open -= 1;
        if turn.open > 0 {
            return;
        }
        if turn.has_lost_history {
            self.tell_of_lost_history(id);
        }
        let Some(turn) = self.turns.remove(&id) else { return };
        let Turn { conversation: key, reply_to, followers, .. } = *turn;
        self.mark(|| Mark::Ended { turn: id });
        self.changed(Changed::Conversation(key));
        let Some(conversation) = self.conversations.get_mut(&key) else { return };
        conversation.turns.retain(|turn| *turn != id);
        let mut settle = |reply_to: ReturnAddress| {
            let done = !self.is_waiting(key, &reply_to);
            self.actions.push(Action::Tell(reply_to.outbox.clone(), reply_to.settled(done)));
        };
        settle(reply_to);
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

    pub(super) fn take_return_addresses(&mut self) -> impl Iterator<Item = ReturnAddress> {
        self.turns.drain(..).map(|(_, turn)| turn.reply_to)
    }

    fn next_id(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }
}
