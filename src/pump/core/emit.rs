//! What becomes of each part of a handler's output.

use super::{Cause, Core};
use crate::exchange::Ending;
use crate::message::{Code, Huh, Kind, Message, Payload, Role, ThreadId};
use crate::pipeline::Outcome;

impl Core {
    /// Sends on what the handler of thread `id` put out, in the order it was written.
    pub(super) fn emit(&mut self, id: ThreadId, cause: Cause, outcomes: Vec<Outcome>) {
        let Some(thread) = self.threads.get(&id) else { return };
        let from = thread.listener.clone();
        // The huh that passes up is its answer, so no reply may wake it afterwards.
        let gives_up = outcomes.iter().any(|outcome| matches!(outcome, Outcome::Refused(_)))
            && self
                .table
                .get(&from)
                .is_some_and(|l| l.owes_answer && cause.retries >= l.max_retries);
        let (is_sequence, mut previous) = (self.is_sequence(&from, &outcomes), None);
        let is_call =
            |outcome: &&Outcome| matches!(outcome, Outcome::Call { .. } | Outcome::Refused(_));
        let (calls, mut is_broken) = (outcomes.iter().filter(is_call).count(), false);
        let mut outcomes = outcomes.into_iter();
        while let Some(mut outcome) = outcomes.next() {
            // A call to the system is one that the handler has answered itself, in the note after it.
            let is_own = matches!(&outcome, Outcome::Call { to, .. } if *to == self.system);
            let own_reply = is_own.then(|| outcomes.next()).flatten().map(Outcome::into_payload);
            // What follows a refused call in a sequence counted on it.
            if let (Outcome::Call { payload, .. }, true) = (&outcome, is_broken && !gives_up) {
                let huh = Huh::new(
                    Code::Cancelled,
                    "this call was not run, because one before it was refused",
                );
                outcome = Outcome::Refused(huh.retryable(true).with_attempt(payload.xml()));
            }
            is_broken |= is_sequence && matches!(outcome, Outcome::Refused(_));
            match outcome {
                Outcome::Call { to, payload } if gives_up => {
                    let message = self.message(Kind::Call, from.clone(), to, payload);
                    self.dead_letter(&message, cause, None, "its sender has run out of retries");
                }
                Outcome::Call { to, payload } => {
                    let message = self.message(Kind::Call, from.clone(), to, payload);
                    self.remember(id, &message, Role::Sent);
                    if let Some(reply) = own_reply {
                        self.answer_own_call(id, cause, &message, reply);
                    } else if self.table.is_handoff(&from, &message.to) {
                        self.hand_off(id, cause, message, calls == 1);
                    } else {
                        let opened = self.call(Some(id), cause, message, None, previous);
                        previous = opened.or(previous).filter(|_| is_sequence);
                    }
                }
                Outcome::Reply(payload) => {
                    let message = self.message(Kind::Reply, from.clone(), from.clone(), payload);
                    let sent = self.answer_caller(id, cause, message);
                    sent.inspect(|message| self.remember(id, message, Role::Sent));
                }
                Outcome::Command(thread_key, command) => {
                    self.command(Some(id), from.clone(), cause, thread_key, *command)
                }
                Outcome::Notice(payload) => self.tell_caller(id, cause, payload),
                Outcome::Note(payload) => self.keep_note(id, &from, payload),
                Outcome::Refused(huh) => {
                    let message = self.system_message(Kind::Huh, Payload::from_huh(huh));
                    self.answer(
                        Some(id),
                        cause,
                        Message { role: Role::Correction, in_reply_to: cause.message, ..message },
                    );
                }
            }
        }
    }

    /// It is stored, and wakes the handler, like any call and its reply.
    fn answer_own_call(&mut self, id: ThreadId, cause: Cause, call: &Message, reply: Payload) {
        self.post_ended(call, cause, None, Ending::Delivered);
        let kind = if reply.huh().is_some() { Kind::Huh } else { Kind::Reply };
        let reply = Message { in_reply_to: call.id, ..self.system_message(kind, reply) };
        self.answer(Some(id), Cause { message: call.id, ..cause }, reply);
    }
}
