//! Protocols: the order in which a listener may make its calls and give its reply.

mod automaton;
mod progress;

use std::sync::Arc;

pub(crate) use self::automaton::{Automaton, Positions};
pub(super) use self::progress::{OpenStep, Progress, Verdict};
use crate::contract::Fault;
use crate::message::{Code, Huh, Name};

/// An expression, with what its names stand for. Each call and each reply is at most one step.
pub(crate) struct Protocol {
    pub automaton: Arc<Automaton>,
    /// The step that a call to each listener is. A call to any other may come at any time.
    pub calls: foldhash::HashMap<Name, Positions>,
    /// The types of reply that are named, by their root tags.
    pub replies: Vec<(Name, Positions)>,
    /// The step that any other reply or hand-off is.
    pub answer: Positions,
}

impl Protocol {
    pub fn call(&self, to: &str) -> Option<Positions> {
        self.calls.get(to).copied()
    }

    pub fn reply(&self, root: &str) -> Positions {
        self.replies.iter().find(|(own, _)| own == root).map_or(self.answer, |(_, step)| *step)
    }

    pub fn handoff(&self, to: &str) -> Positions {
        self.call(to).unwrap_or(self.answer)
    }

    /// The huh for `what`, which may not come in this state.
    pub fn refusal(&self, what: &str, state: Positions) -> Huh {
        let next = self.automaton.names(state);
        let expected = match next.as_slice() {
            [] => "no further step".to_owned(),
            [only] => format!("{only} next"),
            all => format!("one of {} next", all.join(", ")),
        };
        let fault = self.fault(what, "A step counts only when its call has succeeded");
        Huh::with_faults(Code::OutOfOrder, vec![fault.expecting(expected)]).retryable(state != 0)
    }

    /// The huh for a reply that comes while the call to `open` has not ended.
    pub fn too_early(&self, what: &str, open: &str) -> Huh {
        let fault = self.fault(what, &format!("The call to {open} has not ended"));
        let fault = fault.expecting(format!("the result of {open} first"));
        Huh::with_faults(Code::OutOfOrder, vec![fault]).retryable(true)
    }

    fn fault(&self, what: &str, why: &str) -> Fault {
        let text = &self.automaton.text;
        Fault::new(format!(
            "{what} is out of order, and was not delivered. {why}. Protocol: {text}"
        ))
    }
}
