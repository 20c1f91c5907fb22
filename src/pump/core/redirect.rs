//! Who is told of a turn's replies, and how that changes when a client comes back.

use super::{Action, Core, Turn};
use crate::message::ThreadId;
use crate::pump::outbox::{self, Outbox, Outgoing, ReturnAddress};

/// For each turn, beside its own return address.
pub(super) const MAX_FOLLOWERS: usize = 8;

impl Turn {
    pub(super) fn return_addresses(&self) -> impl Iterator<Item = &ReturnAddress> {
        [&self.reply_to].into_iter().chain(&self.followers)
    }
}

impl Core {
    /// Sends what is still to come of a conversation, or of one turn in it, where `reply_to` says.
    /// Returns whether anything is.
    ///
    /// Another gateway goes on being told too. Which of the two still has the client cannot be
    /// known here: one that was paused asks again for all that it had open.
    pub(in crate::pump) fn redirect(
        &mut self,
        conversation: ThreadId,
        only: Option<u64>,
        reply_to: &ReturnAddress,
    ) -> bool {
        let turns =
            self.conversations.get(&conversation).into_iter().flat_map(|found| &found.turns);
        let mut moved = Vec::new();
        for id in turns.filter(|id| only.is_none_or(|only| only == **id)) {
            let Some(Turn { reply_to: own, followers, .. }) =
                self.turns.get_mut(id).map(Box::as_mut)
            else {
                continue;
            };
            followers.extend((own.tag != 0 || own.watch.is_some()).then(|| own.copy()));
            moved.extend(followers.extract_if(.., |old| {
                old.outbox.is_closed()
                    || (old.watch.is_none() && old.outbox.same_channel(&reply_to.outbox))
            }));
            moved.extend(followers.drain(..followers.len().saturating_sub(MAX_FOLLOWERS)));
            (own.outbox, own.tag, own.form.numbered, own.watch) =
                (reply_to.outbox.clone(), reply_to.tag, true, None);
        }
        for old in moved {
            if !self.is_waiting(conversation, &old) {
                self.actions.push(Action::Tell(old.outbox, Outgoing::Moved(old.tag)));
            }
        }
        self.is_waiting(conversation, reply_to)
    }

    /// For a conversation that cannot end before this pump does. Its other turns may be queued
    /// behind the one that waits, so their clients must come back to the next pump too.
    /// With `only`, the clients of that outbox alone.
    pub(super) fn disconnect_clients(&mut self, conversation: ThreadId, only: Option<&Outbox>) {
        for id in self.conversations.get(&conversation).into_iter().flat_map(|own| &own.turns) {
            let Some(Turn { reply_to, followers, .. }) = self.turns.get_mut(id).map(Box::as_mut)
            else {
                continue;
            };
            for own in [reply_to].into_iter().chain(followers) {
                if !own.outbox.is_closed() && only.is_none_or(|only| own.outbox.same_channel(only))
                {
                    let outbox = std::mem::replace(&mut own.outbox, outbox::closed());
                    self.actions.push(Action::Tell(outbox, Outgoing::Moved(own.tag)));
                }
            }
        }
    }

    pub(in crate::pump) fn is_open(&self, turn: u64) -> bool {
        self.turns.contains_key(&turn)
    }

    /// Whether the sender of `reply_to` has a message open in the conversation.
    pub(super) fn is_waiting(&self, conversation: ThreadId, reply_to: &ReturnAddress) -> bool {
        self.return_addresses(conversation).any(|own| own.is_of_same_sender(reply_to))
    }

    pub(in crate::pump) fn awaited(
        &self,
        outbox: &Outbox,
        only: Option<ThreadId>,
    ) -> Vec<ThreadId> {
        let among =
            only.map_or_else(|| self.conversations.keys().copied().collect(), |id| vec![id]);
        among
            .into_iter()
            .filter(|id| self.return_addresses(*id).any(|own| own.outbox.same_channel(outbox)))
            .collect()
    }

    /// A gateway that is ending waits no longer for approval, a late timer, or a node that is not there.
    #[cfg(feature = "nats")]
    pub(crate) fn detach_gateway(&mut self, outbox: &Outbox) {
        let cutoff = self.wall + super::timers::DURABLE_GRACE;
        let stuck = self.threads.values().filter(|thread| {
            let is_unhosted =
                self.table.get(&thread.listener).is_some_and(|own| own.max_concurrent == 0);
            thread.all_work().any(|work| {
                work.is_held() || is_unhosted || work.due.is_some_and(|due| due > cutoff)
            })
        });
        for conversation in stuck.map(|thread| thread.conversation).collect::<Vec<_>>() {
            self.disconnect_clients(conversation, Some(outbox));
        }
    }

    fn return_addresses(&self, conversation: ThreadId) -> impl Iterator<Item = &ReturnAddress> {
        let turns =
            self.conversations.get(&conversation).into_iter().flat_map(|found| &found.turns);
        turns.filter_map(|turn| self.turns.get(turn)).flat_map(|turn| turn.return_addresses())
    }
}
