//! One run of a handler: how it starts, and what follows when it ends.

use std::sync::Arc;

use tokio::time::Instant;

use super::{Action, Changed, Core, Gate, State, Work};
use crate::exchange::Ending;
use crate::message::{Code, Huh, Kind, Payload, ThreadId};
use crate::pipeline::Outcome;
use crate::pump::outbox::log_dead_letter;
use crate::pump::{Access, Account, ActivityLog, Delivery, Gather, Listener, Mark, Meter};

impl Core {
    pub(super) fn start(&mut self, id: ThreadId) {
        // A reload may have held its call since it was queued.
        if let Some(thread) = self.threads.get_mut(&id)
            && (!thread.has_work() || thread.needs_routing(&self.table))
        {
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
        let queue = self.queues.get_or_default(&name);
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
        self.deadlines.add(deadline, run, id);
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
        if last.message.kind == Kind::Call {
            self.begin_call(id, listener, last);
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
            calls: thread.calls_taken + usize::from(last.is_new_call()),
            account,
            handler: thread.handler.clone(),
            history,
            open_calls: thread.children.len() + thread.replies.len(),
            deadline,
            table: self.table.clone(),
        }))
    }

    /// One atomic step: these deliveries end, and what follows from them is posted.
    pub(super) fn conclude(
        &mut self,
        id: ThreadId,
        work: Vec<Work>,
        mut result: Result<Vec<Outcome>, Huh>,
    ) {
        let ending = match &result {
            Ok(_) => Ending::Delivered,
            Err(huh) if huh.is_dead_letter() => Ending::DeadLetter,
            Err(_) => Ending::Answered,
        };
        if let Some(thread) = self.threads.get_mut(&id) {
            thread.calls_taken += work.iter().filter(|work| work.is_new_call()).count();
            let conversation = thread.conversation;
            self.changed(Changed::Conversation(conversation));
            self.changed(Changed::Thread(id));
        }
        if let (Err(huh), [only]) = (&result, &work[..])
            && only.is_handoff()
        {
            self.hand_back(id, only, huh.clone());
        } else if let Some(last) = work.last() {
            let mut cause = last.cause;
            for gathered in &work {
                self.remember(id, &gathered.message, gathered.message.role);
                (cause.hops, cause.retries) = (
                    cause.hops.max(gathered.cause.hops),
                    cause.retries.max(gathered.cause.retries),
                );
            }
            let listener = self.table.get(&last.message.to);
            let owes_answer = listener.is_some_and(|listener| listener.owes_answer);
            let thread = self.threads.get(&id);
            let is_scoped = thread.is_some_and(|own| own.gather == Some(Gather::Scoped));
            if listener.is_some_and(|own| own.protocol.is_some())
                || thread.is_some_and(|own| own.protocol.is_some())
            {
                self.check_output(id, last.message.kind, &mut result);
            }
            let owes_answer = owes_answer && result.is_ok();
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
        let conversation = thread.conversation;
        if let Err(huh) = &result
            && huh.code() == Code::Budget
        {
            self.note_limit(conversation, Some(Code::Budget));
            return self.end_conversation(conversation, huh);
        }
        // The thread counts as running until its output is routed, so that nothing frees it.
        let (work, since, name) = (std::mem::take(work), *since, thread.listener.clone());
        let (activities, deadline) = (activities.take(), *deadline);
        self.end_run(deadline, run);
        let queue = self.queues.get_or_default(&name);
        queue.running -= 1;
        queue.handled += 1;
        queue.failed += u64::from(result.is_err());
        self.offer(&name);
        let failure = result.as_ref().err().map(Huh::code);
        if activities.is_some() {
            self.note_limit(conversation, failure);
        }
        self.record_run(id, &work, activities, since, failure);
        self.conclude(id, work, result);
    }

    pub(super) fn end(&mut self, mut work: Work, ending: Ending) {
        self.backlog -= 1;
        self.backlog_bytes -= work.message.payload.xml().len();
        if work.is_held() {
            self.unhold(&mut work);
        }
        self.forget_work(&work);
        self.record_ending(work.message.id, ending);
        self.release(work.cause.turn);
    }

    pub(super) fn end_run(&mut self, deadline: Instant, run: u64) {
        if !self.deadlines.remove(deadline, run) {
            self.timers.waiting.remove(&(deadline, run));
        }
    }
}
