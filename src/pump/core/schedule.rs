//! Which thread runs next, and what follows when it has run.

use std::sync::Arc;

use tokio::time::Instant;

use super::{Action, Changed, Core, Gate, ListenerQueue, State, Thread, Work};
use crate::exchange::Ending;
use crate::message::{Code, Huh, Kind, Message, Name, Payload, Role, ThreadId};
use crate::pipeline::Outcome;
use crate::pump::outbox::log_dead_letter;
use crate::pump::{
    Access, Account, ActivityLog, Delivery, Gather, Limits, Listener, Mark, Meter, Table,
};

impl Core {
    /// Applies the deadlines that have passed, then starts all that may start.
    pub(in crate::pump) fn advance(&mut self) {
        while let Some((&(deadline, run), &id)) = self.deadlines.first_key_value()
            && deadline <= self.now
        {
            let listener = self.threads.get(&id).map_or("", |thread| &thread.listener);
            let late = || Huh::new(Code::Timeout, format!("{listener} did not finish in time"));
            let huh = self.table.get(listener).map_or_else(late, |listener| listener.too_slow());
            self.deadlines.pop_first();
            // A run on another node has its deadline there, so there is no message to name.
            self.actions.push(Action::Abort { run, message: 0 });
            self.finish(id, run, Err(huh));
        }
        self.deny_without_approver();
        self.start_ready();
        while self.settle_late_timers() {
            self.start_ready();
        }
        self.fire_timers();
        self.expire();
    }

    fn start_ready(&mut self) {
        self.isolate_next();
        while self.running() < self.table.limits.max_concurrent
            && let Some(name) = self.runnable.pop_front()
        {
            let Some(queue) = self.queues.get_mut(&*name) else { continue };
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
            self.queues.entry(listener.name().clone()).or_default();
        }
        for name in self.queues.keys().cloned().collect::<Vec<_>>() {
            self.queues.entry(name.clone()).or_default().listener = table.get(&name).cloned();
            self.offer(&name);
        }
        let old = std::mem::replace(&mut self.table, table);
        // A timer must not keep an old table alive.
        self.timers.waiting.values_mut().for_each(|(_, own)| own.table = self.table.clone());
        self.deny_revoked(&old);
        self.hold_queued();
    }

    /// The end of a handler's run. One that was cancelled or timed out meanwhile is ignored.
    pub(in crate::pump) fn finish(
        &mut self,
        id: ThreadId,
        run: u64,
        result: Result<Vec<Outcome>, Huh>,
    ) {
        let Some(thread) = self.threads.get_mut(&id) else { return };
        let State::Running { run: current, since, deadline, work, activities } = &mut thread.state
        else {
            return;
        };
        if *current != run {
            return;
        }
        if let Err(huh) = &result
            && huh.code() == Code::Budget
        {
            let conversation = thread.conversation;
            return self.end_conversation(conversation, huh);
        }
        // The thread counts as running until its output is routed, so that nothing frees it.
        let (work, since, name) = (std::mem::take(work), *since, thread.listener.clone());
        let (activities, deadline) = (activities.take(), *deadline);
        self.end_run(deadline, run);
        let queue = self.queues.entry(name.clone()).or_default();
        queue.running -= 1;
        queue.handled += 1;
        queue.failed += u64::from(result.is_err());
        self.offer(&name);
        self.record_run(id, &work, activities, since, result.as_ref().err().map(Huh::code));
        self.conclude(id, work, result);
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
            if thread.has_work() {
                thread.state = State::Ready;
                if thread.next_work().is_some_and(|work| is_suspect(work, &self.table.limits)) {
                    return self.crashed.push_back(id);
                }
                let name = thread.listener.clone();
                self.queues.entry(name.clone()).or_default().ready.push(thread.conversation, id);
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
            if thread.keyed.as_ref().is_some_and(|keyed| keyed.is_open) {
                self.end_call(id);
                continue;
            }
            // A first thread or a keyed one stays if it has a history, because its caller may continue it.
            if thread.history.is_some() && (thread.parent.is_none() || thread.keyed.is_some()) {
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
        let Some(queue) = self.queues.get_mut(&**name).filter(|queue| !queue.runnable) else {
            return;
        };
        if !queue.ready.is_empty() && queue.has_slot() {
            queue.runnable = true;
            self.runnable.push_back(name.clone());
        } else if queue.listener.is_none() && queue.queued + queue.running == 0 {
            self.queues.remove(name);
        }
    }

    pub(super) fn end(&mut self, work: Work, ending: Ending) {
        self.backlog -= 1;
        self.backlog_bytes -= work.message.payload.xml().len();
        if work.is_held() {
            self.held.remove(&work.message.id);
        }
        self.forget_work(&work);
        self.record_ending(work.message.id, ending);
        self.release(work.cause.turn);
    }

    pub(super) fn end_run(&mut self, deadline: Instant, run: u64) {
        if self.deadlines.remove(&(deadline, run)).is_none() {
            self.timers.waiting.remove(&(deadline, run));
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
        if self.isolated.is_some_and(is_isolated) {
            return;
        }
        self.isolated = self.crashed.pop_front();
        if let Some((id, thread)) = self.isolated.and_then(|id| Some((id, self.threads.get(&id)?)))
        {
            let name = thread.listener.clone();
            self.queues.entry(name.clone()).or_default().ready.push(thread.conversation, id);
            self.offer(&name);
        }
    }

    fn start(&mut self, id: ThreadId) {
        // A reload may have held its call since it was queued.
        if let Some(thread) = self.threads.get_mut(&id).filter(|thread| !thread.has_work()) {
            thread.state = State::Waiting;
            return self.wake(id);
        }
        let run = self.next_id();
        self.cancel_other_calls(id);
        let Some(thread) = self.threads.get_mut(&id) else { return };
        let (mut work, name, limits) =
            (thread.take_work(), thread.listener.clone(), &self.table.limits);
        (thread.state, thread.owing) = (
            State::Running {
                run,
                since: self.now,
                deadline: self.now,
                work: Vec::new(),
                activities: None,
            },
            None,
        );
        let queue = self.queues.entry(name.clone()).or_default();
        queue.queued -= work.len();
        let Some(listener) = queue.listener.clone() else {
            return self.conclude(id, work, Err(Listener::removed(&name)));
        };
        if let Some(fatal) = work.iter().find(|work| work.attempts as usize >= limits.max_attempts)
        {
            let why = format!(
                "the organism died {} times while {name} handled this, so it is a dead letter (max_attempts)",
                fatal.attempts
            );
            log_dead_letter(&fatal.message, &why);
            return self.conclude(id, work, Err(Huh::failed(why).ending_as_dead_letter(true)));
        }
        queue.running += 1;
        let call = work.last().filter(|last| last.message.kind == Kind::Call);
        let due = call.and_then(|call| {
            call.due.or_else(|| Some(self.wall + listener.handler.delay(&call.message.payload)?))
        });
        for work in &mut work {
            (work.queue_permit, work.gate, work.due) = (None, Gate::Released, due);
            work.attempts += u32::from(!listener.only_waits);
            self.save_work(id, work);
        }
        let delay = due.map(|due| due.duration_since(self.wall).unwrap_or_default());
        let deadline = self.now + delay.unwrap_or(listener.timeout);
        let Some(delivery) = self.delivery(id, &work, &listener, deadline) else { return };
        if let Some(thread) = self.threads.get_mut(&id) {
            let activities = delivery.activities.clone();
            thread.state = State::Running { run, since: self.now, deadline, work, activities };
        }
        if due.is_some() {
            return self.timers.add(run, listener, delivery);
        }
        self.deadlines.insert((deadline, run), id);
        self.actions.push(Action::Start { run, listener, delivery });
    }

    /// It leaves nothing behind that would be counted twice if the work had to run again.
    fn delivery(
        &mut self,
        id: ThreadId,
        work: &[Work],
        listener: &Listener,
        deadline: Instant,
    ) -> Option<Box<Delivery>> {
        let (last, earlier) = work.split_last()?;
        let is_call = last.message.kind == Kind::Call;
        if is_call {
            let thread = self.threads.get_mut(&id)?;
            thread.gather = listener.gather;

            let forgotten = trim(
                &mut thread.history,
                listener.gather.map_or(0, |_| self.table.limits.max_history),
                &self.table.limits,
            );
            self.forget_memories(id, &forgotten);
        }
        let thread = self.threads.get_mut(&id)?;
        if thread.gather == Some(Gather::Scoped) && thread.handler.is_none() {
            thread.handler = listener.handler.for_call();
        }
        let mut history = thread.history.clone();
        earlier.iter().for_each(|gathered| {
            Arc::make_mut(history.get_or_insert_default()).push(gathered.message.clone())
        });
        let turn = self.turns.get(&last.cause.turn).filter(|_| thread.parent.is_none());
        let is_metered = listener.meter.is_some();
        let has_account = is_metered || listener.handler.needs_account();
        let conversation =
            if has_account { self.conversations.get_mut(&thread.conversation) } else { None };
        let account = conversation.map(|found| {
            let open = || Account {
                conversation: thread.conversation,
                client: found.client.clone(),
                meter: Meter::default(),
            };
            found.account.get_or_insert_with(|| Arc::new(open())).clone()
        });
        let activities = (is_metered && account.is_some()).then(ActivityLog::default);
        if let Some(marks) = &mut self.marks {
            let (turn, message, is_metered) =
                (last.cause.turn, last.message.clone(), activities.is_some());
            marks.push(Mark::Running {
                turn,
                conversation: thread.conversation,
                thread: id,
                caller: thread.parent,
                message,
                is_metered,
            });
        }
        Some(Box::new(Delivery {
            activities,
            message: last.message.clone(),
            identity: self.identity,
            thread: id,
            access: turn.map_or(Access::Listener, |turn| turn.reply_to.access),
            calls: thread.calls_taken + usize::from(is_call),
            account,
            handler: thread.handler.clone(),
            history,
            open_calls: thread.children.len() + thread.replies.len(),
            deadline,
            table: self.table.clone(),
        }))
    }

    /// One atomic step: these deliveries end, and what follows from them is posted.
    fn conclude(&mut self, id: ThreadId, work: Vec<Work>, result: Result<Vec<Outcome>, Huh>) {
        let ending = match &result {
            Ok(_) => Ending::Delivered,
            Err(huh) if huh.is_dead_letter() => Ending::DeadLetter,
            Err(_) => Ending::Answered,
        };
        if let Some(thread) = self.threads.get_mut(&id) {
            thread.calls_taken +=
                work.iter().filter(|work| work.message.kind == Kind::Call).count();
            let conversation = thread.conversation;
            self.changed(Changed::Conversation(conversation));
            self.changed(Changed::Thread(id));
        }
        if let Some(last) = work.last() {
            let mut cause = last.cause;
            for gathered in &work {
                self.remember(id, &gathered.message, gathered.message.role);
                (cause.hops, cause.retries) = (
                    cause.hops.max(gathered.cause.hops),
                    cause.retries.max(gathered.cause.retries),
                );
            }
            let listener = self.table.get(&last.message.to);
            let owes_answer =
                result.is_ok() && listener.is_some_and(|listener| listener.owes_answer);
            let is_scoped = self.threads.get(&id).is_some_and(|t| t.gather == Some(Gather::Scoped));
            match result {
                // A huh to which the handler has nothing to say passes up to its caller.
                Ok(outcomes) if outcomes.is_empty() && !owes_answer && !is_scoped => {
                    let huhs = work.iter().filter(|work| work.message.kind == Kind::Huh);
                    huhs.for_each(|work| self.tell_caller(id, cause, work.message.payload.clone()));
                }
                Ok(outcomes) => self.emit(id, cause, outcomes),
                Err(huh) => {
                    self.tell_caller(id, cause, Payload::from_huh(huh));
                    is_scoped.then(|| self.end_scope(id));
                }
            }
            if let Some(thread) = self
                .threads
                .get_mut(&id)
                .filter(|thread| owes_answer && !thread.children.is_empty())
            {
                thread.owing = Some(cause);
            }
        }
        self.threads.get_mut(&id).into_iter().for_each(|thread| thread.state = State::Waiting);
        self.wake(id);
        work.into_iter().for_each(|work| self.end(work, ending));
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

/// Once the history is too long, takes out the oldest exchanges, each a call with all that followed
/// it. Of a long one it takes out a quarter, so that a prompt's beginning seldom changes.
fn trim(kept: &mut Option<Arc<Vec<Message>>>, most: usize, limits: &Limits) -> Vec<Message> {
    let Some(history) = kept else { return Vec::new() };
    let oldest_within = |most: usize| {
        let (mut count, mut bytes) = (0, 0);
        let fitting = history.iter().rev().take_while(|message| {
            count += usize::from(message.role != Role::Note);
            bytes += message.payload.xml().len();
            count <= most && bytes <= limits.text.max_message_bytes
        });
        let oldest = history.len() - fitting.count();
        (oldest, history[oldest..].iter().position(Message::begins_exchange).map(|at| oldest + at))
    };
    match oldest_within(most) {
        (0, _) => Vec::new(),
        (_, Some(needed)) => {
            let end =
                oldest_within(most - if most < 32 { 0 } else { most / 4 }).1.unwrap_or(needed);
            Arc::make_mut(history).drain(..end).collect()
        }
        (_, None) => kept.take().map(Arc::unwrap_or_clone).unwrap_or_default(),
    }
}
