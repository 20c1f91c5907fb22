//! Calls that are held until a person decides on them.

use super::{Core, Gate, State, Turn, Work};
use crate::exchange::Ending;
use crate::message::{Code, Huh, Message, Payload, ThreadId};
use crate::pump::{Access, Approval, HeldCall, Mark, Table, TelemetryEvent, Update};

/// Whether there is anyone to decide.
#[derive(Debug, Clone, Copy, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) enum Approver {
    Present,
    /// Calls that need approval are denied, and so are new questions.
    #[default]
    Absent,
    /// The organism is ending. A durable exchange keeps held calls for its next start.
    Later,
}

impl Core {
    pub(in crate::pump) fn approvals(&self) -> Vec<Approval> {
        self.all_held().map(|(_, work)| approval(&work.message)).collect()
    }

    /// Those of one conversation, or of all.
    pub(in crate::pump) fn held_calls(&self, conversation: Option<ThreadId>) -> Vec<HeldCall> {
        let each = self.all_held().filter_map(|(id, work)| {
            let thread = self.threads.get(&id)?;
            conversation.is_none_or(|only| only == thread.conversation).then(|| HeldCall {
                call: approval(&work.message),
                question: self.question(thread, work),
            })
        });
        each.collect()
    }

    /// Lets a held call run, or with a `denial` refuses it. Returns whether one had that id.
    pub(in crate::pump) fn decide(&mut self, call: u64, denial: Option<&str>) -> bool {
        let Some((id, place, work)) = self.find_held(call) else { return false };
        match denial {
            Some(why) => self.deny(id, call, why),
            None if self.is_question(work) => return false,
            None => {
                self.set_gate(id, place, Gate::Released);
                self.wake(id);
            }
        }
        true
    }

    pub(in crate::pump) fn set_approver(&mut self, approver: Approver) {
        if approver == Approver::Later {
            self.begin_closing();
        }
        if self.approver == Approver::Present {
            self.last_with_approver = self.serial;
        }
        let is_lost = approver == Approver::Later && self.unsaved.is_none();
        self.approver = if is_lost { Approver::Absent } else { approver };
    }

    /// Holds the queued calls whose listeners did not need approval when they were queued.
    pub(super) fn hold_queued(&mut self) {
        self.are_held_for_clients = false;
        if !self.table.listeners().iter().any(|listener| listener.needs_approval) {
            return;
        }
        let mut newly_held = Vec::new();
        for (&id, thread) in self.threads.iter() {
            if self.table.get(&thread.listener).is_some_and(|listener| listener.needs_approval)
                && !thread.awaits_turn()
            {
                let unasked = thread.calls.iter().enumerate().filter(|(_, work)| {
                    work.gate == Gate::Unasked && work.message.to == thread.listener
                });
                newly_held.extend(unasked.map(|(place, work)| (work.message.id, id, place)));
            }
        }
        newly_held.sort_by_key(|(call, ..)| *call);
        newly_held.into_iter().for_each(|(_, id, place)| self.hold(id, place));
    }

    /// Denies the queued calls that their senders could make under the `old` table, but no longer can.
    pub(super) fn deny_revoked(&mut self, old: &Table) {
        let mut revoked = Vec::new();
        for (&id, thread) in self.threads.iter() {
            for work in &thread.calls {
                let Message { from, to, .. } = &work.message;
                // No one could answer the question any more.
                if work.is_held()
                    && self.table.get(to).is_none()
                    && old.get(to).is_some_and(|own| own.asks_person)
                {
                    revoked.push((work.message.id, id));
                    continue;
                }
                let access = match (thread.parent, self.turns.get(&work.cause.turn)) {
                    (None, Some(turn)) if !work.is_handoff() => turn.reply_to.access,
                    // The calls of a listener that has been removed are its running work.
                    _ if self.table.get(from).is_some() => Access::Listener,
                    _ => continue,
                };
                let may_call = |table: &Table| table.visibility(from, access).includes(to);
                if may_call(old) && !may_call(&self.table) && self.table.get(to).is_some() {
                    revoked.push((work.message.id, id));
                }
            }
        }
        for (call, id) in revoked {
            self.deny(id, call, "a reload has taken that listener from the sender's tools");
        }
    }

    /// Makes the call at this place in the queue of thread `id` wait for a person.
    pub(super) fn hold(&mut self, id: ThreadId, place: usize) {
        self.set_gate(id, place, Gate::Held);
        self.show_held(id, place);
        self.are_held_for_clients = false;
        let Some(thread) = self.threads.get(&id) else { return };
        let Some(Work { message: call, .. }) = thread.calls.get(place) else { return };
        let Some(conversation) = self.conversations.get(&thread.conversation) else { return };
        if self.approver == Approver::Present {
            self.table.telemetry.tell(|| TelemetryEvent {
                conversation: thread.conversation,
                client: conversation.client.clone(),
                thread: id,
                listener: call.to.clone(),
                update: Update::Held(approval(call)),
            });
        }
    }

    /// A held call waits for a person no longer.
    pub(super) fn unhold(&mut self, work: &mut Work) {
        self.held.remove(&work.message.id);
        if let Some(due) = work.due.take() {
            self.question_deadlines.remove(&(due, work.message.id));
        }
    }

    pub(super) fn set_gate(&mut self, id: ThreadId, place: usize, gate: Gate) {
        let taken = self.threads.get_mut(&id).and_then(|thread| thread.calls.remove(place));
        let Some(mut work) = taken else { return };
        if work.is_held() {
            self.unhold(&mut work);
        }
        if gate == Gate::Held {
            let patience = self.table.get(&work.message.to).and_then(|own| own.answer_within);
            work.due = patience.map(|patience| self.wall + patience);
            self.question_deadlines.extend(work.due.map(|due| (due, work.message.id)));
            self.held.insert(work.message.id, id);
        }
        work.gate = gate;
        self.save_work(id, &work);
        if let Some(thread) = self.threads.get_mut(&id) {
            thread.calls.insert(place, work);
        }
    }

    /// Sees to it that no client waits for a decision that will not come.
    pub(super) fn deny_without_approver(&mut self) {
        if self.approver == Approver::Present || self.held.is_empty() {
            return;
        }
        // A client that may decide its own calls is waited for, until the organism is ending.
        let waits_for_clients = !self.is_closing();
        if waits_for_clients && std::mem::replace(&mut self.are_held_for_clients, true) {
            return;
        }
        let held = self
            .all_held()
            .filter(|(id, work)| !(waits_for_clients && self.is_for_client(*id, work)))
            .map(|(id, work)| (id, work.message.id, work.cause.turn, self.is_question(work)));
        for (id, call, turn, is_question) in held.collect::<Vec<_>>() {
            self.are_held_for_clients = false;
            let Some(Turn { conversation, reply_to, .. }) = self.turns.get(&turn).map(Box::as_ref)
            else {
                continue;
            };
            let is_durable = self.unsaved.is_some();
            match self.approver {
                Approver::Later => self.disconnect_clients(*conversation, None),
                // It is an earlier pump's, and is not ours to deny.
                _ if reply_to.outbox.is_closed() && is_durable => {}
                // Whoever was shown it may come back, but a console that is closing cannot wait.
                _ if is_question && is_durable && call <= self.last_with_approver => {
                    if reply_to.access == Access::Operator {
                        self.disconnect_clients(*conversation, None);
                    }
                }
                _ if is_question => self.deny(id, call, NO_ONE_TO_ANSWER),
                _ => self.deny(id, call, NO_ONE_TO_APPROVE),
            }
        }
    }

    /// A held call, with its thread and its place in that thread's queue.
    pub(super) fn find_held(&self, call: u64) -> Option<(ThreadId, usize, &Work)> {
        let id = *self.held.get(&call)?;
        let mut calls = self.threads.get(&id)?.calls.iter().enumerate();
        calls.find(|(_, work)| work.message.id == call).map(|(place, work)| (id, place, work))
    }

    /// Answers a queued call with a huh, in place of its handler.
    pub(super) fn refuse_queued(&mut self, id: ThreadId, call: u64, huh: Huh) {
        let Some(work) = self.take_unrun(id, call, Some(huh.code())) else { return };
        if work.is_handoff() {
            self.leave_ready_queue(id);
            self.hand_back(id, &work, huh);
        } else {
            self.tell_caller(id, work.cause, Payload::from_huh(huh));
        }
        self.wake(id);
        self.end(work, Ending::Answered);
    }

    /// Takes a call out of its queue, to be ended with no run of its handler.
    pub(super) fn take_unrun(
        &mut self,
        id: ThreadId,
        call: u64,
        failure: Option<Code>,
    ) -> Option<Work> {
        let thread = self.threads.get_mut(&id)?;
        let place = thread.calls.iter().position(|work| work.message.id == call)?;
        let work = thread.calls.remove(place)?;
        self.queues.get_or_default(&thread.listener).queued -= 1;
        let (turn, conversation, caller) = (work.cause.turn, thread.conversation, thread.parent);
        let is_metered =
            self.table.get(&work.message.to).is_some_and(|listener| listener.meter.is_some());
        self.mark(|| Mark::Running {
            turn,
            conversation,
            thread: id,
            caller,
            message: work.message.clone(),
            is_metered,
        });
        self.record_run(id, std::slice::from_ref(&work), None, self.now, failure);
        Some(work)
    }

    fn deny(&mut self, id: ThreadId, call: u64, why: &str) {
        let Some(thread) = self.threads.get(&id) else { return };
        let error = format!("the call to {} was denied: {why}", thread.listener);
        self.refuse_queued(id, call, Huh::new(Code::Denied, error));
    }

    /// A thread cannot pass to another listener from its present one's queue.
    fn leave_ready_queue(&mut self, id: ThreadId) {
        let ready = self.threads.get_mut(&id).filter(|own| matches!(own.state, State::Ready));
        let Some(thread) = ready else { return };
        thread.state = State::Waiting;
        self.crashed.retain(|other| *other != id);
        if let Some(queue) = self.queues.get_mut(&thread.listener) {
            queue.ready.retain(thread.conversation, |other| *other != id);
        }
    }

    fn all_held(&self) -> impl Iterator<Item = (ThreadId, &Work)> {
        self.held.keys().filter_map(|call| self.find_held(*call)).map(|(id, _, work)| (id, work))
    }
}

fn approval(message: &Message) -> Approval {
    Approval {
        id: message.id,
        from: message.from.clone(),
        to: message.to.clone(),
        payload: message.payload.xml().into(),
    }
}

const NO_ONE_TO_APPROVE: &str = "it needs approval, and there is no console or admin channel to give it, \
    nor a client of the bus that has this listener under approves";
const NO_ONE_TO_ANSWER: &str = "there is no console or admin channel at which a person could answer, \
    nor a client of the bus that has this listener under approves";
