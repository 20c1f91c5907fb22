//! The threads of a flow's steps. Each rests between calls, and tells the flow when a call is done.

use serde::{Deserialize, Serialize};

use super::{Cause, Changed, Core, State, derive};
use crate::exchange::Ending;
use crate::message::{Kind, Lane, Message, Name, Order, Payload, ThreadId};

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Step {
    pub lane: Lane,
    /// That of its latest call.
    pub cause: Cause,
    pub is_open: bool,
}

impl Core {
    /// `flow` is `None` if the flow is the client.
    pub(super) fn order(
        &mut self,
        flow: Option<ThreadId>,
        from: Name,
        cause: Cause,
        lane: Lane,
        order: Order,
    ) {
        let Some(turn) = self.turns.get(&cause.turn) else { return };
        let id = self.lane_thread(flow.unwrap_or(turn.conversation), lane);
        match order {
            Order::Call { to, payload } => {
                let message = Message { lane, ..self.message(Kind::Call, from, to, payload) };
                self.call(flow, cause, message, None);
            }
            Order::Recall => {
                let history = self.threads.get(&id).and_then(|thread| thread.history.as_deref());
                let memory = Payload::memory(history.map_or(&[], Vec::as_slice));
                let message = Message { lane, ..self.system_message(Kind::Reply, memory) };
                self.answer(flow, Cause { hops: cause.hops.saturating_sub(1), ..cause }, message);
            }
            Order::Forget => self.discard(vec![id]),
        }
    }

    pub(super) fn lane_thread(&self, flow: ThreadId, lane: Lane) -> ThreadId {
        derive(self.identity, &[flow.as_bytes(), &lane.to_bytes(), b"lane"])
    }

    /// Tells the flow that nothing is left of its call to thread `id`.
    pub(super) fn end_call(&mut self, id: ThreadId) -> Option<()> {
        let step = self.threads.get_mut(&id)?.step.as_mut()?;
        step.is_open = false;
        let cause = step.cause;
        self.changed(Changed::Thread(id));
        let done = self.system_message(Kind::Reply, Payload::done());
        self.answer_caller(id, cause, done).map(drop)
    }

    /// Whether no step of the flow on thread `id` has anything more to say to it.
    pub(super) fn is_run_over(&self, id: ThreadId) -> bool {
        let rests = |child| {
            self.threads.get(child).is_none_or(|child| {
                matches!(child.state, State::Waiting)
                    && child.step.as_ref().is_some_and(|step| !step.is_open)
            })
        };
        let thread = self.threads.get(&id);
        thread.is_some_and(|thread| thread.replies.is_empty() && thread.children.iter().all(rests))
    }

    /// Drops all that is kept for one run of a flow.
    pub(super) fn end_run(&mut self, id: ThreadId) {
        let Some(thread) = self.threads.get_mut(&id) else { return };
        (thread.gather, thread.notes) = (None, None);
        let (history, unread) = (thread.history.take(), std::mem::take(&mut thread.replies));
        let steps = thread.children.iter().copied().collect();
        self.stations.entry(thread.listener.clone()).or_default().queued -= unread.len();
        self.changed(Changed::Thread(id));
        self.forget_memories(id, history.as_deref().map_or(&[], Vec::as_slice));
        self.discard(steps);
        unread.into_iter().for_each(|work| self.end(work, Ending::Answered));
    }
}
