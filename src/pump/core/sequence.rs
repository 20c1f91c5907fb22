//! Calls that run one after another. Each waits, with no slot, for the thread of the one before it.

use super::{Changed, Core, Thread};
use crate::message::{Name, ThreadId};
use crate::pipeline::Outcome;

impl Core {
    /// Whether the calls in one output of the listener `from` are to run in the order written.
    pub(super) fn is_sequence(&self, from: &Name, outcomes: &[Outcome]) -> bool {
        let is_exclusive = |outcome: &Outcome| matches!(outcome, Outcome::Call { to, .. } if self.table.get(to).is_some_and(|tool| tool.is_exclusive));
        outcomes.len() > 1
            && (self.table.get(from).is_some_and(|caller| !caller.is_parallel)
                || outcomes.iter().any(is_exclusive))
    }

    /// Thread `id` has ended. Its successor now waits for what it waited for, if for anything.
    pub(super) fn leave_sequence(&mut self, id: ThreadId, thread: &Thread) {
        if self.successors.is_empty() {
            return;
        }
        let next = self.successors.remove(&id);
        if let Some(previous) = thread.after {
            self.successors.remove(&previous);
            self.successors.extend(next.map(|next| (previous, next)));
        }
        if let Some(next) = next {
            self.threads.entry(next).and_modify(|next| next.after = thread.after);
            self.changed(Changed::Thread(next));
            self.wake(next);
        }
    }
}
