//! Which thread runs next.

use std::sync::Arc;
use std::time::Duration;

use super::{Action, Changed, Core, ListenerQueue, State, Thread, Work};
use crate::message::{Code, Huh, Name, ThreadId};
use crate::pump::{Gather, Limits, Table};

impl Core {
    /// Applies the deadlines that have passed, then starts all that may start.
    pub(in crate::pump) fn advance(&mut self) {
        while let Some((deadline, run, id)) = self.deadlines.first()
            && deadline <= self.now
        {
            let listener = self.threads.get(&id).map_or("", |thread| &thread.listener);
            let late = || Huh::new(Code::Timeout, format!("{listener} did not finish in time"));
            let huh = self.table.get(listener).map_or_else(late, |listener| listener.too_slow());
            self.deadlines.remove(deadline, run);
            // A run on another node has its deadline there, so there is no message to name.
            self.actions.push(Action::Abort { run, message: 0 });
            self.finish(id, run, Err(huh));
        }
        self.time_out_questions();
        loop {
            self.judge_steps();
            self.deny_without_approver();
            self.start_ready();
            while self.settle_late_timers() {
                self.start_ready();
            }
            if self.unjudged.is_empty() {
                break;
            }
        }
        self.fire_timers();
        self.expire();
    }

    fn start_ready(&mut self) {
        self.isolate_next();
        while self.running() < self.table.limits.max_concurrent
            && let Some(name) = self.runnable.pop_front()
        {
            let Some(queue) = self.queues.get_mut(&name) else { continue };
            queue.runnable = false;
            if let Some(id) = queue.has_slot().then(|| queue.ready.pop()).flatten() {
                self.start(id);
                // A dead letter ends at once, and no later event need come to start the next suspect.
                if self.isolated == Some(id) {
                    self.isolate_next();
                }
            }
            self.offer(&name);
        }
    }

    /// Swaps the routing table. Running work keeps the handler that it has.
    pub(in crate::pump) fn reload(&mut self, table: Arc<Table>) {
        for listener in table.all() {
            self.queues.get_or_default(listener.name());
        }
        for name in self.queues.keys().cloned().collect::<Vec<_>>() {
            self.queues.get_or_default(&name).listener = table.get(&name).cloned();
            self.offer(&name);
        }
        let old = std::mem::replace(&mut self.table, table);
        // A timer must not keep an old table alive.
        self.timers.waiting.values_mut().for_each(|(_, own)| own.table = self.table.clone());
        self.adopt_protocols(&old);
        self.deny_revoked(&old);
        self.hold_queued();
    }

    /// Queues thread `id` if it has something to do, and frees it if nothing is left in or under it.
    pub(super) fn wake(&mut self, mut id: ThreadId) {
        while let Some(thread) =
            self.threads.get_mut(&id).filter(|t| matches!(t.state, State::Waiting))
        {
            if thread.gather == Some(Gather::Scoped) && thread.replies.is_empty() {
                if !self.is_scope_over(id) {
                    return;
                }
                self.end_scope(id);
                continue;
            }
            if thread.needs_routing(&self.table) {
                self.route_next_call(id);
                continue;
            }
            if thread.has_work() {
                thread.state = State::Ready;
                if thread.next_work().is_some_and(|work| is_suspect(work, &self.table.limits)) {
                    return self.crashed.push_back(id);
                }
                let name = thread.listener.clone();
                self.queues.get_or_default(&name).ready.push(thread.conversation, id);
                return self.offer(&name);
            }
            if !thread.children.is_empty() {
                return;
            }
            if let Some(cause) = thread.owing.take() {
                self.changed(Changed::Thread(id));
                self.remind(id, cause);
                continue;
            }
            if !thread.calls.is_empty() {
                return;
            }
            if let Some((step, caller)) = thread.step.take().zip(thread.parent) {
                self.close_step(caller, id, step);
                continue;
            }
            if thread.keyed.as_ref().is_some_and(|keyed| keyed.is_open) {
                self.end_call(id);
                continue;
            }
            // A first thread or a keyed one stays if it has a history, because its caller may continue it.
            if thread.has_past() && (thread.parent.is_none() || thread.keyed.is_some()) {
                let Some(caller) = thread.parent else { return };
                id = caller;
                continue;
            }
            match self.detach(id).and_then(|thread| thread.parent) {
                Some(parent) => id = parent,
                None => return,
            }
        }
    }

    /// Takes a thread out of the tree.
    pub(super) fn detach(&mut self, id: ThreadId) -> Option<Box<Thread>> {
        let thread = self.threads.remove(&id)?;
        self.changed(Changed::Thread(id));
        self.forget_memories(id, thread.history.as_deref().map_or(&[], Vec::as_slice));
        match thread.parent {
            Some(parent) => {
                self.threads.entry(parent).and_modify(|parent| _ = parent.children.remove(&id));
            }
            None => {
                let conversation = self.conversations.get_mut(&thread.conversation);
                conversation.into_iter().for_each(|c| c.threads.retain(|first| *first != id));
            }
        }
        self.leave_sequence(id, &thread);
        Some(thread)
    }

    /// Lists a queue as runnable if it is, and drops it if it is of no more use.
    pub(super) fn offer(&mut self, name: &Name) {
        let Some(queue) = self.queues.get_mut(name).filter(|queue| !queue.runnable) else {
            return;
        };
        if !queue.ready.is_empty() && queue.has_slot() {
            queue.runnable = true;
            self.runnable.push_back(name.clone());
        } else if queue.listener.is_none() && queue.queued + queue.running == 0 {
            self.queues.remove(name);
        }
    }

    /// How many of the organism's slots are taken.
    pub(super) fn running(&self) -> usize {
        self.deadlines.len()
    }

    fn isolate_next(&mut self) {
        let is_isolated = |id| {
            self.threads.get(&id).is_some_and(|thread| !matches!(thread.state, State::Waiting))
                && !self.crashed.contains(&id)
        };
        self.isolate_from.take_if(|from| *from <= self.now);
        if self.isolate_from.is_some() || self.isolated.is_some_and(is_isolated) {
            return;
        }
        self.isolated = self.crashed.pop_front();
        if let Some((id, thread)) = self.isolated.and_then(|id| Some((id, self.threads.get(&id)?)))
        {
            let name = thread.listener.clone();
            self.queues.get_or_default(&name).ready.push(thread.conversation, id);
            self.offer(&name);
        }
    }
}

impl ListenerQueue {
    /// A removed listener always has a slot, in which its work is refused.
    pub(super) fn has_slot(&self) -> bool {
        self.listener.as_ref().is_none_or(|listener| self.running < listener.max_concurrent)
    }
}

/// Whether it has only two attempts left. Most crashes are no message's fault, so work runs side by
/// side for as long as that cannot make it a dead letter.
fn is_suspect(work: &Work, limits: &Limits) -> bool {
    let last = limits.max_attempts.saturating_sub(1);
    work.attempts > 0 && work.attempts as usize >= last.saturating_sub(1).max(2).min(last)
}

/// How long a pump has lived before it risks the last attempts of a delivery.
pub(super) const QUIET_START: Duration = Duration::from_secs(1);
