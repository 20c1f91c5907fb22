//! Where each call, reply and huh goes.

use tokio::sync::OwnedSemaphorePermit;

use super::{Action, Cause, Changed, Core, Keyed, Thread, Turn, Work};
use crate::exchange::{Ending, Posted};
use crate::message::{Code, Huh, Kind, Message, Name, Payload, Role, ThreadId};
use crate::pipeline::Outcome;
use crate::pump::Gather;
use crate::pump::outbox::{Progress, log_dead_letter};
use crate::pump::submission::QueuePermits;

impl Core {
    /// One payload of a message from outside.
    pub(super) fn admit(
        &mut self,
        turn: u64,
        client: &Name,
        outcome: Outcome,
        queue_permits: &mut QueuePermits,
    ) {
        let cause = Cause { message: 0, turn, hops: 0, retries: 0 };
        match outcome {
            Outcome::Call { .. } | Outcome::Command(..) if self.draining => {
                self.refuse(
                    None,
                    cause,
                    Huh::new(Code::Cancelled, "the organism is shutting down").retryable(true),
                );
            }
            Outcome::Call { to, payload } => {
                let queue_permit = queue_permits
                    .iter()
                    .rposition(|(name, _)| *name == to)
                    .map(|at| queue_permits.swap_remove(at));
                let message = self.message(Kind::Call, client.clone(), to, payload);
                self.call(None, cause, message, queue_permit.map(|(_, permit)| permit), None);
            }
            Outcome::Refused(huh) => self.refuse(None, cause, huh),
            Outcome::Command(thread_key, command) => {
                self.command(None, client.clone(), cause, thread_key, *command)
            }
            Outcome::Reply(_) | Outcome::Notice(_) | Outcome::Note(_) => unreachable!(
                "a sender outside has no caller, so nothing it sends is read as a reply"
            ),
        }
    }

    /// Sends a huh, or another word from the system, to the caller of thread `id`.
    pub(super) fn tell_caller(&mut self, id: ThreadId, cause: Cause, payload: Payload) {
        let kind = if payload.huh().is_some() { Kind::Huh } else { Kind::Reply };
        let message = self.system_message(kind, payload);
        self.answer_caller(id, cause, message);
    }

    pub(super) fn answer_caller(
        &mut self,
        id: ThreadId,
        mut cause: Cause,
        mut message: Message,
    ) -> Option<Message> {
        let thread = self.threads.get_mut(&id)?;
        let caller = thread.pass_up(&self.table, &mut cause, &mut message);
        if thread.step.is_some() {
            self.changed(Changed::Thread(id));
        }
        self.answer(caller, cause, message)
    }

    /// Sends a huh to a thread, or with `None` to the client.
    pub(super) fn refuse(&mut self, to: Option<ThreadId>, cause: Cause, huh: Huh) {
        let message = self.system_message(Kind::Huh, Payload::from_huh(huh));
        self.answer(to, cause, message);
    }

    /// Answers a call with a huh, in place of queueing it.
    pub(super) fn refuse_call(
        &mut self,
        caller: Option<ThreadId>,
        cause: Cause,
        call: &Message,
        huh: Huh,
    ) {
        self.post_ended(call, cause, None, Ending::Answered);
        let refusal = self.system_message(Kind::Huh, Payload::from_huh(huh));
        self.answer(caller, cause, Message { in_reply_to: call.id, ..refusal });
    }

    /// Wakes a listener that owes an answer, though none of its calls has replied.
    pub(super) fn remind(&mut self, id: ThreadId, cause: Cause) {
        let message = self.system_message(Kind::Reply, Payload::done());
        self.answer(Some(id), cause, message);
    }

    /// Gives the thread that takes the call, unless it is refused. That thread starts `after` another.
    pub(super) fn call(
        &mut self,
        caller: Option<ThreadId>,
        cause: Cause,
        message: Message,
        queue_permit: Option<OwnedSemaphorePermit>,
        after: Option<ThreadId>,
    ) -> Option<ThreadId> {
        let conversation = self.turns.get(&cause.turn)?.conversation;
        // Work that is under way never waits for room, or a cycle of full queues would deadlock.
        if caller.is_some() && self.is_backlog_full() {
            let huh = Huh::new(Code::Limit, "too many messages are waiting (max_backlog)");
            self.refuse_call(caller, cause, &message, huh.retryable(true));
            return None;
        }
        if !self.may_deliver(cause, &message) {
            return None;
        }
        let id = match caller {
            _ if !message.thread_key.is_none() => {
                self.keyed_thread(caller.unwrap_or(conversation), message.thread_key)
            }
            Some(_) => ThreadId::random(),
            None => self.first_thread(conversation, &message.to),
        };
        let parent = caller.and_then(|caller| self.threads.get(&caller));
        let has_protocol = parent.is_some_and(|own| own.protocol.is_some());
        let keeps_history = parent.is_some_and(|own| own.gather.is_some());
        let call = if keeps_history && message.thread_key.is_none() { message.id } else { 0 };
        self.successors.extend(after.map(|previous| (previous, id)));
        let open = || {
            let thread = Thread::new(conversation, caller, message.to.clone());
            Box::new(Thread { caller_retries: cause.retries, call, after, ..thread })
        };
        if let (_, true) = self.threads.get_or_insert_with(id, open) {
            match caller.and_then(|caller| self.threads.get_mut(&caller)) {
                Some(parent) => drop(parent.children.insert(id)),
                None => self
                    .conversations
                    .get_mut(&conversation)
                    .into_iter()
                    .for_each(|c| c.threads.push(id)),
            }
            self.created(Changed::Thread(id));
        }
        if !message.thread_key.is_none() {
            let keyed = Box::new(Keyed { thread_key: message.thread_key, cause, is_open: true });
            self.threads.entry(id).and_modify(|thread| thread.keyed = Some(keyed));
        }
        let is_step = has_protocol && self.open_step(id, &message.to, cause.turn).is_some();
        // The listener that a thread has been handed to decides whether its calls are held.
        let is_held = !is_step
            && self.table.get(&message.to).is_some_and(|listener| listener.needs_approval)
            && self.threads.get(&id).is_some_and(|thread| thread.listener == message.to);
        self.enqueue(
            id,
            Work { queue_permit, ..Work::new(message, Cause { retries: 0, ..cause }) },
        );
        if is_held {
            self.hold(id, self.threads.get(&id)?.calls.len() - 1);
        }
        self.wake(id);
        Some(id)
    }

    /// Takes a reply or a huh to thread `to`, or on up to the first that wants it, or to the client.
    /// `cause.retries` is how many huhs in a row `to` had had when it sent what is being answered.
    pub(super) fn answer(
        &mut self,
        mut to: Option<ThreadId>,
        mut cause: Cause,
        mut message: Message,
    ) -> Option<Message> {
        let mut refused_output_of: Option<Name> = None;
        while let Some((id, thread)) = to.and_then(|id| Some((id, self.threads.get_mut(&id)?))) {
            let listener = self.table.get(&thread.listener);
            let is_model = listener.is_some_and(|listener| listener.from_model);
            if let Some(tool) = refused_output_of.take_if(|_| is_model) {
                blame(&tool, &mut message);
            }
            let is_retry = message.kind == Kind::Huh && !(is_model && is_tool_failure(&message));
            let retries = if is_retry { cause.retries + 1 } else { 0 };
            // Past its retries a handler is skipped, so that huhs cannot go back and forth forever.
            let max_retries = listener.map_or(0, |listener| listener.max_retries);
            if thread.gather.is_none() || retries > max_retries {
                if message.role == Role::Correction {
                    refused_output_of = Some(thread.listener.clone());
                }
                // The huh is this listener's answer now.
                (thread.owing, message.role) = (None, Role::Received);
                to = thread.pass_up(&self.table, &mut cause, &mut message);
                self.changed(Changed::Thread(id));
                continue;
            }
            message.to = thread.listener.clone();
            if self.may_deliver(cause, &message) {
                self.enqueue(id, Work::new(message.clone(), Cause { retries, ..cause }));
                self.wake(id);
            }
            return Some(message);
        }
        let Turn { reply_to, followers, .. } = &**self.turns.get(&cause.turn)?;
        message.to = reply_to.client.clone();
        for other in followers {
            self.actions.push(Action::Tell(other.outbox.clone(), other.reply(message.clone())));
        }
        let (outbox, reply) = (reply_to.outbox.clone(), reply_to.reply(message.clone()));
        // A durable exchange keeps it for the client to come back to.
        if outbox.is_closed() && self.unsaved.is_none() {
            self.dead_letter(&message, cause, Some(cause.turn), "its client has gone");
        } else {
            self.post_ended(&message, cause, Some(cause.turn), Ending::Delivered);
            self.actions.push(Action::Tell(outbox, reply));
        }
        Some(message)
    }

    fn is_backlog_full(&self) -> bool {
        let limits = &self.table.limits;
        self.backlog >= limits.max_backlog
            || self.backlog_bytes >= limits.text.max_message_bytes.saturating_mul(64).max(1 << 30)
    }

    /// Applies the limits that end a runaway conversation. Their huh goes straight to the client,
    /// once: any handler on the way might only answer it with more messages.
    pub(super) fn may_deliver(&mut self, cause: Cause, message: &Message) -> bool {
        let limits = &self.table.limits;
        let Some(turn) = self.turns.get_mut(&cause.turn) else { return false };
        let error = if cause.hops >= limits.max_hops {
            format!("a chain of messages grew longer than {} (max_hops)", limits.max_hops)
        } else if turn.deliveries >= limits.max_fanout {
            format!(
                "the conversation caused more than {} deliveries (max_fanout)",
                limits.max_fanout
            )
        } else {
            turn.deliveries += 1;
            return true;
        };
        if std::mem::replace(&mut turn.warned, true) {
            self.dead_letter(message, cause, None, &error);
        } else {
            self.post_ended(message, cause, None, Ending::Answered);
            self.refuse(None, cause, Huh::new(Code::Limit, error));
        }
        false
    }

    /// The thread must be woken afterwards.
    pub(super) fn enqueue(&mut self, id: ThreadId, mut work: Work) {
        self.turns.get_mut(&work.cause.turn).into_iter().for_each(|turn| turn.open += 1);
        self.post(&work.message, work.cause, Some(id), None);
        (work.cause.message, work.cause.hops) = (work.message.id, work.cause.hops + 1);
        self.save_new_work(id, &work);
        self.changed(Changed::Thread(id));
        self.put_in_mailbox(id, work);
    }

    pub(super) fn put_in_mailbox(&mut self, id: ThreadId, work: Work) -> Option<()> {
        let thread = self.threads.get_mut(&id)?;
        self.backlog += 1;
        self.backlog_bytes += work.message.payload.xml().len();
        self.queues.get_or_default(&thread.listener).queued += 1;
        match work.message.kind {
            Kind::Call => thread.calls.push_back(work),
            // A reply goes ahead of huhs when only the first reply is wanted.
            Kind::Reply if thread.gather == Some(Gather::First) => {
                let place =
                    thread.replies.partition_point(|queued| queued.message.kind == Kind::Reply);
                thread.replies.insert(place, work);
            }
            _ => thread.replies.push_back(work),
        }
        Some(())
    }

    pub(super) fn message(
        &mut self,
        kind: Kind,
        from: Name,
        to: Name,
        payload: Payload,
    ) -> Message {
        for repair in payload.repairs() {
            *self.repairs.entry(repair.kind).or_default() += 1;
        }
        if let Some(queue) = payload.huh().and_then(|huh| self.queues.get_mut(huh.listener()?)) {
            queue.refused += 1;
        }
        Message::new(self.next_id(), kind, from, to, payload)
    }

    pub(super) fn system_message(&mut self, kind: Kind, payload: Payload) -> Message {
        self.message(kind, self.system.clone(), self.system.clone(), payload)
    }

    fn post(
        &mut self,
        message: &Message,
        cause: Cause,
        thread: Option<ThreadId>,
        answers: Option<u64>,
    ) {
        let Some(turn) = self.turns.get(&cause.turn) else { return };
        if answers.is_none() {
            turn.show(&mut self.actions, || Progress::Posted(message.clone()));
        }
        let (conversation, origin) = (turn.conversation, turn.reply_to.origin.clone());
        let (message, thread) = (message.clone(), thread.unwrap_or(conversation));
        self.counts.posted += 1;
        self.steps.posted.push(Posted {
            message,
            parent: cause.message,
            conversation,
            thread,
            answers,
            origin,
            at: self.wall,
        });
    }

    /// Posts a message that is queued for no thread, and so ends at once.
    pub(super) fn post_ended(
        &mut self,
        message: &Message,
        cause: Cause,
        answers: Option<u64>,
        ending: Ending,
    ) {
        self.post(message, cause, None, answers);
        self.record_ending(message.id, ending);
    }

    pub(super) fn dead_letter(
        &mut self,
        message: &Message,
        cause: Cause,
        answers: Option<u64>,
        why: &str,
    ) {
        log_dead_letter(message, why);
        self.post_ended(message, cause, answers, Ending::DeadLetter);
    }
}

/// A model must not take the huh about a tool's reply for one about its own call.
fn blame(tool: &str, message: &mut Message) {
    let Some(huh) = message.payload.huh() else { return };
    let failure = Huh::failed(format!("{tool} has run, but its output was refused: {huh}"));
    message.payload = Payload::from_huh(failure.with_attempt(huh.attempt().unwrap_or_default()));
}

/// To a model, such a huh is a result like any other: its call was well made.
fn is_tool_failure(message: &Message) -> bool {
    let code = message.payload.huh().map(Huh::code);
    message.role != Role::Correction
        && matches!(
            code,
            Some(Code::HandlerFailed | Code::Timeout | Code::ContextFull | Code::OutOfOrder)
        )
}
