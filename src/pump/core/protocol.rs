//! Holds a listener to its protocol.
//!
//! A call that is a step gets its thread like any other, and waits there with no slot until the
//! steps before it have ended. Then it starts, or is refused. It counts when its thread has nothing
//! left to do, unless a failure has passed from that thread to the caller.

use super::thread::Step;
use super::{Cause, Changed, Core, Gate, State, Thread};
use crate::exchange::Ending;
use crate::message::{Code, Huh, Kind, Message, Name, Payload, ThreadId};
use crate::pipeline::Outcome;
use crate::pump::protocol::{OpenStep, Progress, Protocol, Verdict};
use crate::pump::{Gather, Table};

impl Core {
    /// Checks the replies in the output of thread `id`, whose run has handled a message of `kind`.
    /// A call starts the protocol anew.
    pub(super) fn check_output(
        &mut self,
        id: ThreadId,
        kind: Kind,
        result: &mut Result<Vec<Outcome>, Huh>,
    ) -> Option<()> {
        let thread = self.threads.get_mut(&id)?;
        let listener = self.table.get(&thread.listener);
        if let Some(listener) = listener
            && (kind == Kind::Call
                || thread.protocol.as_ref().is_none_or(|own| own.owner != thread.listener))
        {
            let new = |protocol| Box::new(Progress::new(thread.listener.clone(), protocol));
            thread.protocol = listener.protocol.as_deref().map(new);
        }
        let (progress, outcomes) = (thread.protocol.as_mut()?, result.as_mut().ok()?);
        if progress.is_lost {
            *result = Err(lost());
            return None;
        }
        let (listener, protocol) = (listener?, listener?.protocol.as_deref()?);
        let (mut open, mut answered) = (progress.open.first().map(|own| own.to.clone()), None);
        for outcome in outcomes {
            let reply = match outcome {
                Outcome::Reply(reply) => &*reply,
                Outcome::Call { to, .. } if protocol.call(to).is_some() => {
                    open.get_or_insert_with(|| to.clone());
                    continue;
                }
                _ => continue,
            };
            let (step, what) = (protocol.reply(reply.root()), "the answer");
            let huh = match &open {
                Some(open) => protocol.too_early(what, open),
                // It has answered, so it must not be woken to answer again.
                None if listener.owes_answer && answered == Some(step) => continue,
                None if progress.state & step == 0 => protocol.refusal(what, progress.state),
                None => {
                    progress.count(protocol, format!("<{}>", reply.root()).into());
                    answered = Some(step);
                    continue;
                }
            };
            let huh = huh.with_attempt(reply.xml());
            *outcome = match listener.gather {
                // Such a handler is done once it has replied, so its caller is told.
                Some(Gather::Scoped) => Outcome::Notice(Payload::from_huh(huh)),
                _ => Outcome::Refused(huh),
            };
        }
        Some(())
    }

    /// Refuses a hand-off that the protocol of thread `id` does not allow now. Says whether it has.
    pub(super) fn refuse_handoff(&mut self, id: ThreadId, cause: Cause, sent: &Message) -> bool {
        let Some((progress, protocol)) = self.protocol_of(id) else { return false };
        if progress.state & protocol.handoff(&sent.to) != 0 {
            return false;
        }
        let huh = protocol.refusal(&format!("the hand-off to {}", sent.to), progress.state);
        self.post_ended(sent, cause, None, Ending::Answered);
        let refusal = self.system_message(Kind::Huh, Payload::from_huh(huh));
        let refusal = Message { in_reply_to: sent.id, ..refusal };
        self.answer(Some(id), Cause { message: sent.id, ..cause }, refusal);
        true
    }

    /// Makes the call on thread `id` wait, if it is a step of its caller's. `None` if it is not.
    pub(super) fn open_step(&mut self, id: ThreadId, to: &Name, turn: u64) -> Option<()> {
        let caller = self.threads.get(&id)?.parent?;
        self.protocol_of(caller)?.1.call(to)?;
        let open = &mut self.threads.get_mut(&caller)?.protocol.as_mut()?.open;
        // After a reload, those that had not begun go behind those that run.
        open.retain(|own| own.thread != id);
        open.push(OpenStep { thread: id, to: to.clone(), turn });
        self.set_step(id, Step::Waiting);
        self.changed(Changed::Thread(caller));
        self.unjudged.push(caller);
        Some(())
    }

    /// The call on thread `id`, which stood as `step`, has ended.
    pub(super) fn close_step(&mut self, caller: ThreadId, id: ThreadId, step: Step) -> Option<()> {
        let progress = self.threads.get_mut(&caller)?.protocol.as_mut()?;
        let at = progress.open.iter().position(|own| own.thread == id)?;
        let OpenStep { to, turn, .. } = progress.open.remove(at);
        // Past `max_hops` or `max_fanout`, a part of its work may have been dropped with no huh.
        if step == Step::Started
            && self.turns.get(&turn).is_some_and(|turn| !turn.warned)
            && let Some(protocol) = protocol(&self.table, &progress.owner)
        {
            progress.count(protocol, to);
        }
        self.changed(Changed::Thread(caller));
        self.unjudged.push(caller);
        Some(())
    }

    /// Starts or refuses the steps whose turn has come. It is not done as each step ends, since
    /// that may be in the middle of cancelling them all.
    pub(super) fn judge_steps(&mut self) {
        while let Some(caller) = self.unjudged.pop() {
            while let Some((id, refusal)) = self.next_verdict(caller) {
                let call = self.threads.get(&id).and_then(|own| own.calls.front());
                let call = call.map(|work| work.message.id);
                self.set_step(id, if refusal.is_some() { Step::Failed } else { Step::Started });
                match refusal.zip(call) {
                    Some((huh, call)) => self.refuse_queued(id, call, huh),
                    None => self.start_step(id),
                }
            }
        }
    }

    /// Brings the threads in line with the table, after a reload from `old` or after a restart.
    pub(super) fn adopt_protocols(&mut self, old: &Table) {
        let mut callers = Vec::new();
        for (&id, thread) in self.threads.iter_mut() {
            let owner = thread.protocol.as_ref().map_or(&thread.listener, |own| &own.owner).clone();
            let (listener, had_one) = (self.table.get(&owner), thread.protocol.is_some());
            let is_busy = !thread.children.is_empty() || thread.all_work().next().is_some();
            // The run of a listener that has been removed goes on, and must not be free of it.
            let known = protocol(if listener.is_some() { &self.table } else { old }, &owner);
            if !had_one && is_busy {
                thread.protocol = known.map(|known| Box::new(Progress::new(owner, known)));
            }
            let Some(progress) = &mut thread.protocol else { continue };
            let mut is_new = !had_one;
            match (listener, known) {
                (None, _) => progress.lose(),
                (_, Some(known)) => is_new |= progress.adopt(known),
                // It is kept until its next call, for the steps that are open.
                (_, None) => {}
            }
            callers.push((id, is_new || progress.is_lost, !progress.open.is_empty()));
        }
        for (id, is_new, has_open_steps) in callers {
            if is_new {
                self.changed(Changed::Thread(id));
                self.reopen_steps(id);
            }
            self.unjudged.extend(has_open_steps.then_some(id));
        }
    }

    /// A thread's expression, the steps that have counted, and those that may come next.
    pub(super) fn describe_protocol(&self, thread: &Thread) -> Option<[String; 3]> {
        let automaton = &protocol(&self.table, &thread.listener)?.automaton;
        let is_starting = matches!(&thread.state, State::Running { work, .. }
            if work.iter().any(|work| work.message.kind == Kind::Call));
        let progress = thread.protocol.as_ref();
        let progress = progress.filter(|own| own.owner == thread.listener && !is_starting);
        let next = automaton.names(progress.map_or(automaton.start, |own| own.state)).join(" ");
        let done = progress.map(|own| own.describe()).unwrap_or_default();
        Some([automaton.text.clone(), done, next])
    }

    /// The first step of `caller` that waits, unless it must go on waiting, with its huh if it has one.
    fn next_verdict(&self, caller: ThreadId) -> Option<(ThreadId, Option<Huh>)> {
        let progress = self.threads.get(&caller)?.protocol.as_ref()?;
        let (protocol, mut running) = (protocol(&self.table, &progress.owner), Vec::new());
        for OpenStep { thread: id, to, .. } in &progress.open {
            let step = protocol.and_then(|protocol| protocol.call(to));
            if !self.threads.get(id).is_some_and(|own| own.awaits_turn()) {
                running.extend(step.filter(|step| !running.contains(step)));
                continue;
            }
            let refusal = match protocol.zip(step) {
                _ if progress.is_lost => Some(lost()),
                None => None,
                Some((protocol, step)) => match progress.judge(protocol, step, &running) {
                    Verdict::Start => None,
                    Verdict::Wait => return None,
                    Verdict::Refuse => {
                        Some(protocol.refusal(&format!("the call to {to}"), progress.state))
                    }
                },
            };
            return Some((*id, refusal));
        }
        None
    }

    /// Only now is a person asked about it.
    fn start_step(&mut self, id: ThreadId) {
        let is_held = self.threads.get(&id).is_some_and(|thread| {
            self.table.get(&thread.listener).is_some_and(|own| own.needs_approval)
                && thread.calls.front().is_some_and(|call| call.gate == Gate::Unasked)
        });
        if is_held {
            self.hold(id, 0);
        }
        self.wake(id);
    }

    /// Has the calls of `caller` that have not begun to run judged by its new protocol.
    fn reopen_steps(&mut self, caller: ThreadId) {
        let children = self.threads.get(&caller).into_iter().flat_map(|own| &own.children);
        let queued = children.filter_map(|id| {
            let thread = self.threads.get(id)?;
            let call = thread.calls.front().filter(|own| own.is_new_call() && own.attempts == 0)?;
            Some((call.message.id, *id, call.message.to.clone(), call.cause.turn, call.is_held()))
        });
        let mut queued: Vec<_> = queued.collect();
        queued.sort_unstable_by_key(|(call, ..)| *call);
        for (_, id, to, turn, is_held) in queued {
            if self.open_step(id, &to, turn).is_some() && is_held {
                self.set_gate(id, 0, Gate::Unasked);
            }
        }
    }

    fn set_step(&mut self, id: ThreadId, step: Step) {
        self.threads.entry(id).and_modify(|thread| thread.step = Some(step));
        self.changed(Changed::Thread(id));
    }

    fn protocol_of(&self, id: ThreadId) -> Option<(&Progress, &Protocol)> {
        let progress = self.threads.get(&id)?.protocol.as_deref()?;
        Some((progress, protocol(&self.table, &progress.owner)?))
    }
}

fn protocol<'t>(table: &'t Table, listener: &str) -> Option<&'t Protocol> {
    table.get(listener)?.protocol.as_deref()
}

fn lost() -> Huh {
    const WHY: &str = "a reload has changed the protocol, and the steps so far do not fit it";
    Huh::new(Code::Cancelled, WHY)
}
