//! Hand-offs. A listener passes its thread, with the history, to another, which then takes the
//! calls that the thread's caller makes.

use super::{Cause, Changed, Core, Gate, Work, derive};
use crate::exchange::Ending;
use crate::message::{Code, Huh, Kind, Message, Name, Payload, ThreadId};
use crate::pipeline::{Limits, Pipeline};
use crate::pump::payload_of_text;
use crate::xml;

/// For one call from the thread's caller. It ends a passing to and fro that no one answers.
const MAX_HANDOFFS: u8 = 8;

impl Core {
    /// The thread on which a client's call to `listener` goes: one that has been handed to it, or
    /// else its own, whoever has that now.
    pub(super) fn first_thread(&self, conversation: ThreadId, listener: &Name) -> ThreadId {
        let own = derive(self.identity, &[conversation.as_bytes(), listener.as_bytes(), b"thread"]);
        let takes_handoffs = self.table.has_handoffs() && !self.threads.contains_key(&own);
        let is_with_it = |id: &ThreadId| {
            let thread = self.threads.get(id);
            thread.is_some_and(|thread| thread.listener == *listener && thread.keyed.is_none())
        };
        let found = takes_handoffs.then(|| self.conversations.get(&conversation)).flatten();
        found.and_then(|found| found.threads.iter().copied().find(is_with_it)).unwrap_or(own)
    }

    /// `sent` is a call from the listener of thread `id` to one of its `handoffs`. `is_alone` says
    /// whether its output had no other call.
    pub(super) fn hand_off(&mut self, id: ThreadId, cause: Cause, sent: Message, is_alone: bool) {
        let Some(thread) = self.threads.get(&id) else { return };
        let count = thread.handoffs.unwrap_or(0);
        // The other listener would be woken by the results of calls that it did not make.
        if !is_alone || !thread.children.is_empty() || !thread.replies.is_empty() {
            let error = format!(
                "the conversation was not handed to {}: a hand-off must be the only call, \
                after all others have their results",
                sent.to
            );
            return self.refuse_call(Some(id), cause, &sent, Huh::invalid(error));
        }
        if count >= MAX_HANDOFFS {
            let error = format!(
                "the conversation has been handed over {MAX_HANDOFFS} times for one message, \
                so it stays with {}, which must answer",
                sent.from
            );
            return self.refuse_call(Some(id), cause, &sent, Huh::new(Code::Limit, error));
        }
        let thread_key = thread.keyed.as_ref().map(|keyed| keyed.thread_key).unwrap_or_default();
        if self.refuse_handoff(id, cause, &sent) {
            return;
        }
        // The one history has it as sent and as received, and each needs an id of its own.
        let call = Message { id: self.next_id(), in_reply_to: sent.id, thread_key, ..sent };
        if self.may_deliver(cause, &call) {
            self.threads.entry(id).and_modify(|thread| thread.handoffs = Some(count + 1));
            self.set_listener(id, call.to.clone());
            self.enqueue_first(id, Work::new(call, Cause { retries: 0, ..cause }));
        }
    }

    /// A hand-off has failed or has been denied. Its sender has the thread again, and is told.
    pub(super) fn hand_back(&mut self, id: ThreadId, handoff: &Work, huh: Huh) {
        let Message { from, in_reply_to, .. } = &handoff.message;
        self.set_listener(id, from.clone());
        if let Some(thread) = self.threads.get_mut(&id) {
            (thread.gather, thread.handler) =
                (self.table.get(from).and_then(|own| own.gather), None);
        }
        let failure = self.system_message(Kind::Huh, Payload::from_huh(huh));
        self.answer(Some(id), handoff.cause, Message { in_reply_to: *in_reply_to, ..failure });
    }

    /// Does one thing about the next call of a thread that [needs routing](super::Thread::needs_routing).
    pub(super) fn route_next_call(&mut self, id: ThreadId) {
        let Some(thread) = self.threads.get_mut(&id) else { return };
        let Some(addressed) = thread.calls.front().map(|next| next.message.to.clone()) else {
            return;
        };
        if addressed == thread.listener {
            return self.hold(id, 0);
        }
        // A reload has removed the listener that had the thread.
        let Some(listener) = self.table.get(&thread.listener).cloned() else {
            return self.set_listener(id, addressed);
        };
        let fitted = |next: &Work| {
            readdress(&next.message.payload, &listener.pipeline, &self.table.limits.text)
        };
        // Refusing it would leave the client no way to go on.
        let Some(payload) = thread.calls.front().and_then(fitted) else {
            return self.set_listener(id, addressed);
        };
        let Some(work) = thread.calls.pop_front() else { return };
        self.queues.get_or_default(listener.name()).queued -= 1;
        let to = listener.name().clone();
        let call = Message { id: self.next_id(), to, payload, ..work.message.clone() };
        let may_deliver = self.may_deliver(work.cause, &call);
        if may_deliver {
            self.enqueue_first(id, Work::new(call, work.cause));
        }
        self.end(work, if may_deliver { Ending::Delivered } else { Ending::Answered });
    }

    /// The thread must not be in its listener's queue of those that are ready.
    fn set_listener(&mut self, id: ThreadId, listener: Name) {
        let Some(thread) = self.threads.get_mut(&id) else { return };
        let queued = thread.calls.len() + thread.replies.len();
        let old = std::mem::replace(&mut thread.listener, listener.clone());
        let held = thread.calls.iter().enumerate().filter(|(_, work)| work.is_held());
        for place in held.map(|(place, _)| place).collect::<Vec<_>>() {
            self.set_gate(id, place, Gate::Unasked);
        }
        self.queues.entry(listener).or_default().queued += queued;
        self.queues.get_or_default(&old).queued -= queued;
        self.offer(&old);
        self.changed(Changed::Thread(id));
    }

    /// The caller's later calls may be queued already, and must wait for this one.
    fn enqueue_first(&mut self, id: ThreadId, call: Work) {
        self.enqueue(id, call);
        self.threads.entry(id).and_modify(|thread| thread.calls.rotate_right(1));
    }
}

/// A payload that was written for one listener, for another: the same text, or else the same
/// content under the other's root tag. `None` if it does not fit.
fn readdress(payload: &Payload, to: &Pipeline, limits: &Limits) -> Option<Payload> {
    let (xml, root) = (payload.xml(), to.contract.root());
    let inside = xml.get(xml::name_end(xml, 1)..xml.rfind('<').unwrap_or(0)).unwrap_or(">");
    // Canonical form puts a default declaration first.
    let declared = inside.strip_prefix(" xmlns=\"").and_then(|rest| rest.split_once('"'));
    let inside = declared.map_or(inside, |(_, rest)| rest);
    let is_text = inside.starts_with('>') && !inside.contains('<');
    let as_text = is_text.then(|| payload_of_text(to, &payload.text(), limits).ok()).flatten();
    as_text.or_else(|| to.check(&format!("<{root}{inside}</{root}>"), limits).ok())
}
