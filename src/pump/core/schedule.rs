//! Which thread runs next, and what follows when it has run.

use std::sync::Arc;

use tokio::time::Instant;

use super::{Action, Changed, Core, State, Station, Thread, Work};
use crate::exchange::Ending;
use crate::message::{Code, Huh, Kind, Message, Name, Payload, ThreadId};
use crate::pipeline::Outcome;
use crate::pump::events::log_dead_letter;
use crate::pump::{Access, Account, Delivery, Gather, Limits, Listener, Mark, Meter, Table};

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
        self.deny_unattended();
        self.try_suspect();
        while self.running() < self.table.limits.max_concurrent
            && let Some(name) = self.runnable.pop_front()
        {
            let Some(station) = self.stations.get_mut(&name) else { continue };
            station.runnable = false;
            if let Some(id) = station.has_slot().then(|| station.ready.pop()).flatten() {
                self.start(id);
            }
            self.offer(&name);
        }
        self.expire();
    }

    /// Swaps the routing table. Running work keeps the handler that it has.
    pub(in crate::pump) fn reload(&mut self, table: Arc<Table>) {
        for listener in table.all() {
            self.stations.entry(listener.name().clone()).or_default();
        }
        for name in self.stations.keys().cloned().collect::<Vec<_>>() {
            self.stations.entry(name.clone()).or_default().listener = table.get(&name).cloned();
            self.offer(&name);
        }
        self.table = table;
    }

    /// The end of a handler's run. One that was cancelled or timed out meanwhile is ignored.
    pub(in crate::pump) fn finish(
        &mut self,
        id: ThreadId,
        run: u64,
        result: Result<Vec<Outcome>, Huh>,
    ) {
        let Some(thread) = self.threads.get_mut(&id) else { return };
        let State::Running { run: current, since, deadline, work } = &mut thread.state else {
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
        self.deadlines.remove(&(*deadline, run));
        let station = self.stations.entry(name.clone()).or_default();
        station.running -= 1;
        station.handled += 1;
        station.failed += u64::from(result.is_err());
        self.offer(&name);
        self.witness(id, &work, since, result.as_ref().err().map(Huh::code));
        self.conclude(id, work, result);
    }

    /// Queues thread `id` if it has something to do, and frees it if nothing is left in or under it.
    pub(super) fn wake(&mut self, mut id: ThreadId) {
        while let Some(thread) =
            self.threads.get_mut(&id).filter(|t| matches!(t.state, State::Waiting))
        {
            if thread.gather == Some(Gather::Flow) && thread.replies.is_empty() {
                if !self.is_run_over(id) {
                    return;
                }
                self.end_run(id);
                continue;
            }
            if thread.has_work() {
                thread.state = State::Ready;
                if thread.next_work().is_some_and(|work| work.attempts > 1) {
                    return self.suspects.push_back(id);
                }
                let name = thread.listener.clone();
                self.stations.entry(name.clone()).or_default().ready.push(thread.conversation, id);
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
            if thread.step.as_ref().is_some_and(|step| step.is_open) {
                self.end_call(id);
                continue;
            }
            // A first thread or a step stays if it has a history, because its caller may continue it.
            if thread.history.is_some() && (thread.parent.is_none() || thread.step.is_some()) {
                let Some(flow) = thread.parent else { return };
                id = flow;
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
        Some(thread)
    }

    /// Lists a station as runnable if it is, and drops it if it is of no more use.
    pub(super) fn offer(&mut self, name: &Name) {
        let Some(station) = self.stations.get_mut(name).filter(|station| !station.runnable) else {
            return;
        };
        if !station.ready.is_empty() && station.has_slot() {
            station.runnable = true;
            self.runnable.push_back(name.clone());
        } else if station.listener.is_none() && station.queued + station.running == 0 {
            self.stations.remove(name);
        }
    }

    pub(super) fn end(&mut self, work: Work, ending: Ending) {
        self.backlog -= 1;
        if work.held {
            self.held.remove(&work.message.id);
        }
        self.forget_work(&work);
        self.record_ending(work.message.id, ending);
        self.release(work.cause.turn);
    }

    pub(super) fn running(&self) -> usize {
        self.deadlines.len()
    }

    fn try_suspect(&mut self) {
        let is_on_trial = |id| {
            self.threads.get(&id).is_some_and(|thread| !matches!(thread.state, State::Waiting))
                && !self.suspects.contains(&id)
        };
        if self.on_trial.is_some_and(is_on_trial) {
            return;
        }
        self.on_trial = self.suspects.pop_front();
        if let Some((id, thread)) = self.on_trial.and_then(|id| Some((id, self.threads.get(&id)?)))
        {
            let name = thread.listener.clone();
            self.stations.entry(name.clone()).or_default().ready.push(thread.conversation, id);
            self.offer(&name);
        }
    }

    fn start(&mut self, id: ThreadId) {
        let run = self.next_id();
        self.cancel_losers(id);
        let Some(thread) = self.threads.get_mut(&id) else { return };
        let (mut work, name, limits) =
            (thread.take_work(), thread.listener.clone(), &self.table.limits);
        (thread.state, thread.owing) =
            (State::Running { run, since: self.now, deadline: self.now, work: Vec::new() }, None);
        let station = self.stations.entry(name.clone()).or_default();
        station.queued -= work.len();
        let Some(listener) = station.listener.clone() else {
            return self.conclude(id, work, Err(Listener::removed(&name)));
        };
        if let Some(deadly) = work.iter().find(|work| work.attempts as usize >= limits.max_attempts)
        {
            let why = format!(
                "the organism died {} times while {name} handled this, so it is a dead letter (max_attempts)",
                deadly.attempts
            );
            log_dead_letter(&deadly.message, &why);
            return self.conclude(id, work, Err(Huh::failed(why).ending_as_dead_letter(true)));
        }
        station.running += 1;
        for work in &mut work {
            (work.room, work.attempts) = (None, work.attempts + u32::from(!listener.only_waits));
            self.save_work(id, work);
        }
        let deadline = self.now + listener.timeout;
        let Some(delivery) = self.delivery(id, &work, &listener, deadline) else { return };
        self.threads.get_mut(&id).into_iter().zip([work]).for_each(|(thread, work)| {
            thread.state = State::Running { run, since: self.now, deadline, work }
        });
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
            thread.notes = (listener.gather == Some(Gather::Flow)).then(Arc::default);
            let forgotten = trim(
                &mut thread.history,
                listener.gather.map_or(0, |_| self.table.limits.max_history),
                &self.table.limits,
            );
            self.forget_memories(id, &forgotten);
        }
        let thread = self.threads.get(&id)?;
        let mut history = thread.history.clone();
        earlier.iter().for_each(|gathered| {
            Arc::make_mut(history.get_or_insert_default()).push(gathered.message.clone())
        });
        let turn = self.turns.get(&last.cause.turn).filter(|_| thread.parent.is_none());
        let conversation =
            listener.meter.as_ref().and_then(|_| self.conversations.get_mut(&thread.conversation));
        let account = conversation.map(|found| {
            let open = || Account {
                conversation: thread.conversation,
                client: found.client.clone(),
                meter: Meter::default(),
            };
            found.account.get_or_insert_with(|| Arc::new(open())).clone()
        });
        let consultations =
            account.as_ref().map(|_| self.consulting.entry(id).or_default().clone());
        if let Some(marks) = &mut self.marks {
            let (turn, message, is_agent) =
                (last.cause.turn, last.message.clone(), account.is_some());
            marks.push(Mark::Running {
                turn,
                conversation: thread.conversation,
                thread: id,
                caller: thread.parent,
                message,
                is_agent,
            });
        }
        Some(Box::new(Delivery {
            consultations,
            message: last.message.clone(),
            identity: self.identity,
            thread: id,
            access: turn.map_or(Access::Listener, |turn| turn.ticket.access),
            calls: thread.calls_taken + usize::from(is_call),
            account,
            lane: thread.step.as_ref().map(|step| step.lane).unwrap_or_default(),
            notes: thread.notes.clone(),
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
            let is_flow = self.threads.get(&id).is_some_and(|t| t.gather == Some(Gather::Flow));
            match result {
                // A huh to which the handler has nothing to say passes up to its caller.
                Ok(outcomes) if outcomes.is_empty() && !owes_answer && !is_flow => {
                    let huhs = work.iter().filter(|work| work.message.kind == Kind::Huh);
                    huhs.for_each(|work| self.tell_caller(id, cause, work.message.payload.clone()));
                }
                Ok(outcomes) => self.emit(id, cause, outcomes),
                Err(huh) => {
                    self.tell_caller(id, cause, Payload::from_huh(huh));
                    is_flow.then(|| self.end_run(id));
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

impl Station {
    /// A removed listener always has a slot, in which its work is refused.
    fn has_slot(&self) -> bool {
        self.listener.as_ref().is_none_or(|listener| self.running < listener.max_concurrent)
    }
}

impl Thread {
    fn has_work(&self) -> bool {
        let settled = self.children.is_empty();
        match (self.gather, self.replies.front()) {
            (Some(Gather::All), Some(_)) => settled,
            (Some(Gather::First), Some(first)) => settled || first.message.kind == Kind::Reply,
            (_, Some(_)) => true,
            // The next call waits until the last is settled, so that replies cannot be mixed up.
            (gather, None) => {
                let is_free = gather.is_none() || (settled && self.owing.is_none());
                is_free && self.calls.front().is_some_and(|next| !next.held)
            }
        }
    }

    pub(super) fn next_work(&self) -> Option<&Work> {
        self.replies.front().or(self.calls.front())
    }

    fn take_work(&mut self) -> Vec<Work> {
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

/// Takes out the oldest exchanges, each a call with all that followed it, until the rest fit.
fn trim(kept: &mut Option<Arc<Vec<Message>>>, most: usize, limits: &Limits) -> Vec<Message> {
    let Some(history) = kept else { return Vec::new() };
    let mut bytes = 0;
    let fitting = history.iter().rev().take(most).take_while(|message| {
        bytes += message.payload.xml().len();
        bytes <= limits.text.max_message_bytes
    });
    let oldest = history.len() - fitting.count();
    match history[oldest..].iter().position(Message::begins_exchange) {
        _ if oldest == 0 => Vec::new(),
        Some(at) => Arc::make_mut(history).drain(..oldest + at).collect(),
        None => kept.take().map(Arc::unwrap_or_clone).unwrap_or_default(),
    }
}
