//! A thread, and the work that it holds.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;

use crate::message::{Kind, Message, Name, ThreadId, ThreadKey};
use crate::pump::hash::HashSet;
use crate::pump::protocol::Progress;
use crate::pump::{ActivityLog, Gather, Handler, Table};

pub(super) struct Thread {
    pub conversation: ThreadId,
    /// `None` if the client is the caller.
    pub parent: Option<ThreadId>,
    pub listener: Name,
    pub gather: Option<Gather>,
    /// How many huhs in a row the caller had had when it made this call.
    pub caller_retries: u32,
    /// The id of its caller's call. It is 0 if the caller is the client, or keeps no history.
    pub call: u64,
    /// The thread that must end before this one may start.
    pub after: Option<ThreadId>,
    /// Set while its call is a step of its caller's protocol.
    pub step: Option<Step>,
    /// Set if its listener has a protocol.
    pub protocol: Option<Box<Progress>>,
    pub calls: VecDeque<Work>,
    pub replies: VecDeque<Work>,
    pub children: HashSet<ThreadId>,
    pub history: Option<Arc<Vec<Message>>>,
    pub calls_taken: usize,
    /// How often it has passed to another listener since its caller's last call. It is `None` until
    /// a listener that may hand it over has had it. From then on it keeps a history, whoever has it.
    pub handoffs: Option<u8>,
    /// Set while a listener that owes an answer waits on its calls.
    pub owing: Option<Cause>,
    /// Set if its caller has named it.
    pub keyed: Option<Box<Keyed>>,
    /// What [`Handler::for_call`] gave for the call in progress.
    pub handler: Option<Arc<dyn Handler>>,
    pub state: State,
}

impl Thread {
    pub fn new(conversation: ThreadId, parent: Option<ThreadId>, listener: Name) -> Self {
        Self {
            conversation,
            parent,
            listener,
            gather: None,
            caller_retries: 0,
            call: 0,
            after: None,
            step: None,
            protocol: None,
            calls: VecDeque::with_capacity(1),
            replies: VecDeque::new(),
            children: HashSet::default(),
            history: None,
            calls_taken: 0,
            handoffs: None,
            owing: None,
            keyed: None,
            handler: None,
            state: State::Waiting,
        }
    }

    /// Readies what passes from this thread to its caller. What returns from a keyed thread is no
    /// deeper than the caller, which must count the rounds of its loops itself.
    pub fn pass_up(
        &mut self,
        table: &Table,
        cause: &mut Cause,
        message: &mut Message,
    ) -> Option<ThreadId> {
        if let Some(step) = &mut self.step
            && (message.kind == Kind::Huh
                || table
                    .get(&message.from)
                    .is_some_and(|own| (own.reports_failure)(&message.payload)))
        {
            *step = Step::Failed;
        }
        (cause.retries, message.in_reply_to) = (self.caller_retries, self.call);
        if let Some(keyed) = &self.keyed {
            (message.thread_key, cause.hops) =
                (keyed.thread_key, keyed.cause.hops.saturating_sub(1));
        }
        self.parent
    }
}

/// How a call stands in its caller's protocol. It is stored.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) enum Step {
    /// For the steps before it to end.
    Waiting,
    Started,
    /// It will not count.
    Failed,
}

pub(super) enum State {
    Waiting,
    /// In its listener's queue.
    Ready,
    /// `work` has several messages if they were gathered; the handler was given the last.
    Running {
        run: u64,
        since: Instant,
        deadline: Instant,
        work: Vec<Work>,
        activities: Option<ActivityLog>,
    },
}

/// A message that is queued or running.
pub(super) struct Work {
    pub message: Message,
    pub cause: Cause,
    pub gate: Gate,
    /// When its handler's delay is over, once that has begun. For a held question,
    /// when it times out.
    pub due: Option<SystemTime>,
    /// How often it has been started.
    pub attempts: u32,
    /// Its place in the listener's queue, if it came from outside.
    pub queue_permit: Option<OwnedSemaphorePermit>,
}

/// How a message stands with approval.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Gate {
    /// It has needed none so far, but a reload may change that.
    Unasked,
    Held,
    /// It has been approved, or has started while it needed no approval.
    Released,
}

impl Work {
    pub fn new(message: Message, cause: Cause) -> Self {
        Self { message, cause, gate: Gate::Unasked, due: None, attempts: 0, queue_permit: None }
    }

    pub fn is_held(&self) -> bool {
        self.gate == Gate::Held
    }

    /// Whether it is the call with which a listener has passed its thread to another.
    pub fn is_handoff(&self) -> bool {
        self.message.kind == Kind::Call && self.message.in_reply_to != 0
    }

    /// Whether it is a call from the thread's caller.
    pub fn is_new_call(&self) -> bool {
        self.message.kind == Kind::Call && self.message.in_reply_to == 0
    }
}

/// What a message passes on to those that follow from it.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Cause {
    /// The message itself; 0 for one from outside.
    pub message: u64,
    pub turn: u64,
    pub hops: usize,
    /// How many huhs in a row, this message included, its receiver has had.
    pub retries: u32,
}

/// What the pump keeps of a thread that its caller has named.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Keyed {
    #[serde(rename = "lane")]
    pub thread_key: ThreadKey,
    /// That of its latest call.
    pub cause: Cause,
    pub is_open: bool,
}

impl Thread {
    pub fn has_work(&self) -> bool {
        let settled = self.children.is_empty();
        match (self.gather, self.replies.front()) {
            (Some(Gather::All), Some(_)) => settled,
            (Some(Gather::First), Some(first)) => settled || first.message.kind == Kind::Reply,
            (_, Some(_)) => true,
            // The next call waits until the last is settled, so that replies cannot be mixed up.
            (gather, None) => {
                let is_free = gather.is_none() || (settled && self.owing.is_none());
                is_free
                    && self.after.is_none()
                    && !self.awaits_turn()
                    && self.protocol.as_ref().is_none_or(|own| own.open.is_empty())
                    && self.calls.front().is_some_and(|next| !next.is_held())
            }
        }
    }

    /// Whether its next call was queued while another listener had the thread, and so has yet to be
    /// forwarded or held.
    #[inline]
    pub fn needs_routing(&self, table: &Table) -> bool {
        let is_unrouted = |next: &Work| {
            next.message.to != self.listener
                || (next.gate == Gate::Unasked
                    && table.get(&self.listener).is_some_and(|own| own.needs_approval))
        };
        self.handoffs.is_some()
            && self.replies.is_empty()
            && self.has_work()
            && self.calls.front().is_some_and(is_unrouted)
    }

    pub fn awaits_turn(&self) -> bool {
        self.step == Some(Step::Waiting)
    }

    pub fn keeps_history(&self) -> bool {
        self.gather.is_some() || self.handoffs.is_some()
    }

    /// Whether its history is a model's, or may become one.
    pub fn is_chat(&self, table: &Table) -> bool {
        self.handoffs.is_some() || table.get(&self.listener).is_some_and(|own| own.from_model)
    }

    /// Whether its next call would miss anything if the thread were freed.
    pub fn has_past(&self) -> bool {
        self.history.is_some() || self.handoffs.is_some()
    }

    /// All that is running or queued.
    pub fn all_work(&self) -> impl Iterator<Item = &Work> {
        let running = if let State::Running { work, .. } = &self.state { &work[..] } else { &[] };
        running.iter().chain(&self.calls).chain(&self.replies)
    }

    pub fn next_work(&self) -> Option<&Work> {
        self.replies.front().or(self.calls.front())
    }

    pub fn take_work(&mut self) -> Vec<Work> {
        match self.gather {
            // The usual single call keeps its allocation.
            _ if self.replies.is_empty() && self.calls.len() == 1 => {
                std::mem::take(&mut self.calls).into()
            }
            _ if self.replies.is_empty() => self.calls.pop_front().into_iter().collect(),
            Some(Gather::All | Gather::First) => self.replies.drain(..).collect(),
            _ => self.replies.pop_front().into_iter().collect(),
        }
    }
}
