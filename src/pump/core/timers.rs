//! Runs that have begun, but whose handler is not called until a stored time.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::{Action, Core, State};
use crate::message::{Code, Huh};
use crate::pump::hash::HashSet;
use crate::pump::{Delivery, Listener};

#[derive(Default)]
pub(super) struct Timers {
    /// By when each is due, and its run.
    pub waiting: BTreeMap<(Instant, u64), (Arc<Listener>, Box<Delivery>)>,
    /// Once the organism is ending: the last moment for which it waits.
    cutoff: Option<Instant>,
}

impl Timers {
    pub fn add(&mut self, run: u64, listener: Arc<Listener>, delivery: Box<Delivery>) {
        self.waiting.insert((delivery.deadline, run), (listener, delivery));
    }

    pub fn next(&self) -> Option<Instant> {
        self.waiting.first_key_value().map(|((due, _), _)| *due)
    }

    /// Whether an organism that is ending must still wait for one.
    pub fn is_awaited(&self) -> bool {
        self.next().is_some_and(|due| self.cutoff.is_none_or(|cutoff| due <= cutoff))
    }
}

impl Core {
    /// Starts the handlers that are due. They never wait, so they may pass the organism's limit.
    pub(super) fn fire_timers(&mut self) {
        while let Some(first) =
            self.timers.waiting.first_entry().filter(|own| own.key().0 <= self.now)
        {
            let ((_, run), (listener, mut delivery)) = first.remove_entry();
            let (id, timeout) = (delivery.thread, self.now + listener.timeout);
            if let Some(State::Running { deadline, .. }) =
                self.threads.get_mut(&id).map(|thread| &mut thread.state)
            {
                (*deadline, delivery.deadline) = (timeout, timeout);
                self.deadlines.add(timeout, run, id);
                self.actions.push(Action::Start { run, listener, delivery });
            }
        }
    }

    pub(super) fn is_closing(&self) -> bool {
        self.timers.cutoff.is_some()
    }

    pub(super) fn begin_closing(&mut self) {
        let grace = if self.unsaved.is_some() { DURABLE_GRACE } else { MEMORY_GRACE };
        self.timers.cutoff.get_or_insert(self.now + grace);
    }

    /// Sees to it that no client of an organism that is ending waits for a late timer. A durable
    /// exchange keeps the timer for the next pump. Says whether any was cancelled instead.
    pub(super) fn settle_late_timers(&mut self) -> bool {
        let Some(cutoff) = self.timers.cutoff else { return false };
        let late = self.timers.waiting.range((cutoff, u64::MAX)..);
        let late: Vec<_> = late.map(|(&(_, run), (_, delivery))| (delivery.thread, run)).collect();
        if self.unsaved.is_none() {
            let huh = Huh::new(Code::Cancelled, "the organism is shutting down").retryable(true);
            late.iter().for_each(|&(id, run)| self.finish(id, run, Err(huh.clone())));
            return !late.is_empty();
        }
        let late = late.iter().filter_map(|(id, _)| self.threads.get(id));
        // Calls that wait for one of their listener's slots may wait as long.
        let mut full: HashSet<_> = late.clone().map(|thread| &thread.listener).collect();
        full.retain(|name| self.queues.get(*name).is_some_and(|queue| !queue.has_slot()));
        let queued = self.threads.values().filter(|thread| {
            !matches!(thread.state, State::Running { .. }) && full.contains(&thread.listener)
        });
        for conversation in late.chain(queued).map(|own| own.conversation).collect::<Vec<_>>() {
            self.disconnect_clients(conversation, None);
        }
        false
    }
}

/// How far ahead a timer may be due for an organism that is ending to wait for it.
pub(super) const DURABLE_GRACE: Duration = Duration::from_secs(5);
const MEMORY_GRACE: Duration = Duration::from_secs(60);
