//! Watchers: clients that are also told of the messages between listeners, and of held calls.

use super::redirect::MAX_FOLLOWERS;
use super::{Action, Core, Thread, Turn, Work};
use crate::message::{Kind, Message, ThreadId};
use crate::pump::outbox::{Outgoing, Progress, ReturnAddress, Wait};
use crate::pump::packed;

impl Turn {
    #[inline]
    pub(super) fn show(&self, actions: &mut Vec<Action>, progress: impl Fn() -> Progress) {
        for watcher in self.return_addresses().filter(|own| own.watch.is_some()) {
            actions.push(Action::Tell(watcher.outbox.clone(), watcher.progress(progress())));
        }
    }
}

impl Core {
    /// Tells its watchers that the call at this place in the queue of thread `id` is held.
    pub(super) fn show_held(&mut self, id: ThreadId, place: usize) -> Option<()> {
        let thread = self.threads.get(&id)?;
        let work = thread.calls.get(place)?;
        let wait = self.wait_of(thread, work);
        let turn = self.turns.get(&work.cause.turn)?;
        turn.show(&mut self.actions, || Progress::Held(work.message.clone(), wait));
        Some(())
    }

    /// Whether the client of a held call's conversation may decide it.
    pub(super) fn is_for_client(&self, id: ThreadId, held: &Work) -> bool {
        let found = self.threads.get(&id).zip(self.turns.get(&held.cause.turn).map(Box::as_ref));
        found.is_some_and(|(thread, Turn { reply_to, .. })| {
            self.wait_of(thread, held) != Wait::HandedOver
                && self.table.may_decide(&reply_to.client, reply_to.access, &held.message.to)
        })
    }

    /// Gives a watcher the messages that it missed, and the calls that are held, and has the rest
    /// come to it. Returns whether there is more to come.
    pub(in crate::pump) fn follow(
        &mut self,
        (conversation, only): (ThreadId, Option<u64>),
        mut missed: Vec<Message>,
        watcher: &ReturnAddress,
    ) -> bool {
        let is_reply = |own: &Message| own.kind != Kind::Call && own.to == watcher.client;
        // A message between listeners is stored without its turn, so later turns' are among them.
        if only.is_some_and(|turn| !self.is_open(turn))
            && let Some(last) = missed.iter().rposition(is_reply)
        {
            missed.truncate(last + 1);
        }
        for message in missed {
            let message = packed::with_contract(message, &self.table);
            let outgoing = match is_reply(&message) {
                true => watcher.reply(message),
                false => watcher.progress(Progress::Posted(message)),
            };
            watcher.outbox.send(outgoing).ok();
        }
        let turns = self.conversations.get(&conversation).map_or(&[][..], |own| &own.turns);
        let turns: Vec<_> =
            turns.iter().copied().filter(|id| only.is_none_or(|only| only == *id)).collect();
        for (id, _, work) in self.held.keys().filter_map(|call| self.find_held(*call)) {
            if let Some(thread) = self.threads.get(&id).filter(|_| turns.contains(&work.cause.turn))
            {
                let held = Progress::Held(work.message.clone(), self.wait_of(thread, work));
                watcher.outbox.send(watcher.progress(held)).ok();
            }
        }
        turns.into_iter().for_each(|turn| self.join(conversation, turn, watcher));
        self.is_waiting(conversation, watcher)
    }

    /// Unlike a client that resumes, a watcher takes the place of no one who is still there.
    fn join(&mut self, conversation: ThreadId, turn: u64, watcher: &ReturnAddress) {
        let Some(Turn { reply_to: own, followers, .. }) =
            self.turns.get_mut(&turn).map(Box::as_mut)
        else {
            return;
        };
        followers.retain(|old| !old.outbox.is_closed() && !old.is_of_same_sender(watcher));
        if own.outbox.is_closed() || own.is_of_same_sender(watcher) {
            (own.outbox, own.tag) = (watcher.outbox.clone(), watcher.tag);
            (own.watch, own.form.numbered) = (watcher.watch.clone(), true);
            return;
        }
        followers.push(watcher.copy());
        let oldest = (followers.len() > MAX_FOLLOWERS).then(|| followers.remove(0));
        if let Some(oldest) = oldest.filter(|oldest| !self.is_waiting(conversation, oldest)) {
            self.actions.push(Action::Tell(oldest.outbox, Outgoing::Moved(oldest.tag)));
        }
    }

    fn wait_of(&self, thread: &Thread, held: &Work) -> Wait {
        match self.is_question(held) {
            false => Wait::Approval,
            true if thread.handoffs.is_some() => Wait::HandedOver,
            true => Wait::Answer,
        }
    }
}
