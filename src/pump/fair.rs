//! A queue that gives each conversation a turn, however much any one of them has waiting.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;

use super::hash::HashMap;
use crate::message::ThreadId;

#[derive(Default)]
pub(super) struct FairQueue {
    /// A conversation and its thread, while nothing else waits. Most queues hold no more.
    lone: Option<(ThreadId, ThreadId)>,
    /// The conversations that have something waiting, in the order of their next turn.
    turns: VecDeque<ThreadId>,
    /// The first thread stands apart, so that the usual single one needs no allocation.
    keyed: HashMap<ThreadId, (ThreadId, VecDeque<ThreadId>)>,
}

impl FairQueue {
    pub fn is_empty(&self) -> bool {
        self.lone.is_none() && self.turns.is_empty()
    }

    pub fn push(&mut self, conversation: ThreadId, thread: ThreadId) {
        if self.is_empty() {
            self.lone = Some((conversation, thread));
            return;
        }
        if let Some((conversation, thread)) = self.lone.take() {
            self.append(conversation, thread);
        }
        self.append(conversation, thread);
    }

    fn append(&mut self, conversation: ThreadId, thread: ThreadId) {
        match self.keyed.entry(conversation) {
            Entry::Occupied(entry) => entry.into_mut().1.push_back(thread),
            Entry::Vacant(entry) => {
                entry.insert((thread, VecDeque::new()));
                self.turns.push_back(conversation);
            }
        }
    }

    pub fn pop(&mut self) -> Option<ThreadId> {
        if let Some((_, thread)) = self.lone.take() {
            return Some(thread);
        }
        let conversation = self.turns.pop_front()?;
        let (first, mut rest) = self.keyed.remove(&conversation)?;
        if let Some(next) = rest.pop_front() {
            self.keyed.insert(conversation, (next, rest));
            self.turns.push_back(conversation);
        }
        Some(first)
    }

    /// Takes out those of a conversation's threads that `keep` refuses.
    pub fn retain(&mut self, conversation: ThreadId, keep: impl Fn(&ThreadId) -> bool) {
        self.lone.take_if(|(own, thread)| *own == conversation && !keep(thread));
        let Some((first, mut threads)) = self.keyed.remove(&conversation) else { return };
        threads.push_front(first);
        threads.retain(keep);
        match threads.pop_front() {
            Some(first) => drop(self.keyed.insert(conversation, (first, threads))),
            None => self.turns.retain(|waiting| *waiting != conversation),
        }
    }
}
