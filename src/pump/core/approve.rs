//! Calls that are held until a person decides on them.

use super::{Core, Gate, Turn};
use crate::exchange::Ending;
use crate::message::{Code, Huh, Message, Payload, ThreadId};
use crate::pump::{Access, Approval, Mark, Table, TelemetryEvent, Update};

/// Whether there is anyone to decide.
#[derive(Debug, Clone, Copy, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) enum Approver {
    Present,
    /// Calls that need approval are denied.
    #[default]
    Absent,
    /// The organism is ending. A durable exchange keeps held calls for its next start.
    Later,
}

impl Core {
    pub(in crate::pump) fn approvals(&self) -> Vec<Approval> {
        let held = self.held.iter().filter_map(|(&id, thread)| {
            self.threads.get(thread)?.calls.iter().find(|work| work.message.id == id)
        });
        held.map(|work| approval(&work.message)).collect()
    }

    /// Lets a held call run, or with a `denial` refuses it. Returns whether one had that id.
    pub(in crate::pump) fn decide(&mut self, call: u64, denial: Option<&str>) -> bool {
        let Some(id) = self.held.remove(&call) else { return false };
        let Some(thread) = self.threads.get_mut(&id) else { return false };
        let Some(place) = thread.calls.iter().position(|work| work.message.id == call) else {
            return false;
        };
        thread.calls[place].gate = Gate::Released;
        if let Some((why, work)) = denial.and_then(|why| Some((why, thread.calls.remove(place)?))) {
            self.queues.entry(thread.listener.clone()).or_default().queued -= 1;
            let huh = Huh::new(
                Code::Denied,
                format!("the call to {} was denied: {why}", thread.listener),
            );
            let (turn, conversation, caller) =
                (work.cause.turn, thread.conversation, thread.parent);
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
            self.record_run(id, std::slice::from_ref(&work), None, self.now, Some(Code::Denied));
            self.tell_caller(id, work.cause, Payload::from_huh(huh));
            self.wake(id);
            self.end(work, Ending::Answered);
        } else {
            self.resave_call(id, place);
            self.wake(id);
        }
        true
    }

    pub(in crate::pump) fn set_approver(&mut self, approver: Approver) {
        if approver == Approver::Later {
            self.begin_closing();
        }
        let is_lost = approver == Approver::Later && self.unsaved.is_none();
        self.approver = if is_lost { Approver::Absent } else { approver };
    }

    /// Holds the queued calls whose listeners did not need approval when they were queued.
    pub(super) fn hold_queued(&mut self) {
        if !self.table.listeners().iter().any(|listener| listener.needs_approval) {
            return;
        }
        let mut newly_held = Vec::new();
        for (&id, thread) in &mut self.threads {
            if self.table.get(&thread.listener).is_some_and(|listener| listener.needs_approval) {
                let calls = thread.calls.iter_mut().enumerate();
                for (place, work) in calls.filter(|(_, work)| work.gate == Gate::Unasked) {
                    work.gate = Gate::Held;
                    newly_held.push((id, thread.conversation, place, work.message.clone()));
                }
            }
        }
        newly_held.sort_by_key(|(.., call)| call.id);
        for (id, conversation, place, call) in newly_held {
            self.hold(id, conversation, &call);
            self.resave_call(id, place);
        }
    }

    /// Denies the queued calls that their senders could make under the `old` table, but no longer can.
    pub(super) fn deny_revoked(&mut self, old: &Table) {
        let mut revoked = Vec::new();
        for (&id, thread) in &self.threads {
            for work in &thread.calls {
                let Message { from, to, .. } = &work.message;
                let access = match (thread.parent, self.turns.get(&work.cause.turn)) {
                    (None, Some(turn)) => turn.reply_to.access,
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
            self.held.insert(call, id);
            self.decide(call, Some("a reload has taken that listener from the sender's tools"));
        }
    }

    pub(super) fn hold(&mut self, id: ThreadId, conversation: ThreadId, call: &Message) {
        self.held.insert(call.id, id);
        let Some(client) = self.conversations.get(&conversation).map(|found| found.client.clone())
        else {
            return;
        };
        if self.approver == Approver::Present {
            let (listener, update) = (call.to.clone(), Update::Held(approval(call)));
            self.table.telemetry.tell(|| TelemetryEvent {
                conversation,
                client,
                thread: id,
                listener,
                update,
            });
        }
    }

    /// Sees to it that no client waits for a decision that will not come.
    pub(super) fn deny_without_approver(&mut self) {
        if self.approver == Approver::Present {
            return;
        }
        let held = self.held.iter().filter_map(|(&id, thread)| {
            self.threads.get(thread)?.calls.iter().find(|work| work.message.id == id)
        });
        for (call, turn) in held.map(|work| (work.message.id, work.cause.turn)).collect::<Vec<_>>()
        {
            let Some(Turn { conversation, reply_to, .. }) = self.turns.get(&turn) else { continue };
            match self.approver {
                Approver::Later => self.disconnect_clients(*conversation),
                // It is an earlier pump's, and is not ours to deny.
                _ if reply_to.outbox.is_closed() && self.unsaved.is_some() => {}
                _ => _ = self.decide(
                    call,
                    Some("it needs approval, and there is no console or admin channel to give it"),
                ),
            }
        }
    }

    fn resave_call(&mut self, id: ThreadId, place: usize) {
        if let Some(work) = self.threads.get_mut(&id).and_then(|thread| thread.calls.remove(place))
        {
            self.save_work(id, &work);
            self.threads
                .get_mut(&id)
                .into_iter()
                .zip([work])
                .for_each(|(thread, work)| thread.calls.insert(place, work));
        }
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
