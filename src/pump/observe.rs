//! What metrics and traces are made from. With no observer, none of it is gathered.

use std::time::{Duration, SystemTime};

use super::Activity;
use crate::exchange::Posted;
use crate::message::{Code, Message, Name, ThreadId, TraceParent};

/// It is called on the pump's task, once for each batch of steps, and so must not wait.
pub(crate) trait Observer: Send + Sync {
    fn observe(&self, at: SystemTime, marks: &[Mark], posted: &[Posted]);
}

#[cfg_attr(not(feature = "otel"), expect(dead_code, reason = "only traces read them all"))]
pub(crate) enum Mark {
    /// A pump has started. Whatever an earlier one had open will not be heard of again.
    Start,
    /// A message has come from outside.
    Began { turn: u64, conversation: ThreadId, client: Name, parent: Option<TraceParent> },
    Running {
        turn: u64,
        conversation: ThreadId,
        thread: ThreadId,
        caller: Option<ThreadId>,
        message: Message,
        is_metered: bool,
    },
    Ran {
        turn: u64,
        thread: ThreadId,
        message: Message,
        took: Duration,
        failure: Option<Code>,
        activities: Vec<Activity>,
    },
    /// Nothing is left of it.
    Ended { turn: u64 },
}
