//! Keyed threads. Each rests between calls, and tells its caller when a call is done.

use super::{Cause, Changed, Core, State, derive};
use crate::exchange::Ending;
use crate::message::{Kind, Message, Name, Payload, ThreadCommand, ThreadId, ThreadKey};

impl Core {
    /// `caller` is `None` for the client.
    pub(super) fn command(
        &mut self,
        caller: Option<ThreadId>,
        from: Name,
        cause: Cause,
        thread_key: ThreadKey,
        command: ThreadCommand,
    ) {
        let Some(turn) = self.turns.get(&cause.turn) else { return };
        let id = self.keyed_thread(caller.unwrap_or(turn.conversation), thread_key);
        match command {
            ThreadCommand::Call { to, payload } => {
                let message = Message { thread_key, ..self.message(Kind::Call, from, to, payload) };
                self.call(caller, cause, message, None, None);
            }
            ThreadCommand::Recall => {
                let history = self.threads.get(&id).and_then(|thread| thread.history.as_deref());
                let memory = Payload::memory(history.map_or(&[], Vec::as_slice));
                let message = Message { thread_key, ..self.system_message(Kind::Reply, memory) };
                self.answer(caller, Cause { hops: cause.hops.saturating_sub(1), ..cause }, message);
            }
            ThreadCommand::Forget => self.discard(vec![id]),
        }
    }

    pub(super) fn keyed_thread(&self, caller: ThreadId, thread_key: ThreadKey) -> ThreadId {
        derive(self.identity, &[caller.as_bytes(), &thread_key.to_bytes(), b"lane"])
    }

    /// Tells the caller that nothing is left of its call to thread `id`.
    pub(super) fn end_call(&mut self, id: ThreadId) -> Option<()> {
        let keyed = self.threads.get_mut(&id)?.keyed.as_mut()?;
        keyed.is_open = false;
        let cause = keyed.cause;
        self.changed(Changed::Thread(id));
        let done = self.system_message(Kind::Reply, Payload::done());
        self.answer_caller(id, cause, done).map(drop)
    }

    /// Whether no keyed thread under thread `id` has anything more to say to it.
    pub(super) fn is_scope_over(&self, id: ThreadId) -> bool {
        let rests = |child| {
            self.threads.get(child).is_none_or(|child| {
                matches!(child.state, State::Waiting)
                    && child.keyed.as_ref().is_some_and(|keyed| !keyed.is_open)
            })
        };
        let thread = self.threads.get(&id);
        thread.is_some_and(|thread| thread.replies.is_empty() && thread.children.iter().all(rests))
    }

    /// Drops all that is kept for one call to a listener that has [`Gather::Scoped`](crate::pump::Gather::Scoped).
    pub(super) fn end_scope(&mut self, id: ThreadId) {
        let Some(thread) = self.threads.get_mut(&id) else { return };
        (thread.gather, thread.handler) = (None, None);
        let (history, unread) = (thread.history.take(), std::mem::take(&mut thread.replies));
        let children = thread.children.iter().copied().collect();
        self.queues.get_or_default(&thread.listener).queued -= unread.len();
        self.changed(Changed::Thread(id));
        self.forget_memories(id, history.as_deref().map_or(&[], Vec::as_slice));
        self.discard(children);
        unread.into_iter().for_each(|work| self.end(work, Ending::Answered));
    }
}
