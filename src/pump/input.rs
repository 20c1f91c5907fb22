//! All that may be sent to the pump's task.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::sync::oneshot;

use super::core::Core;
use super::outbox::Outbox;
use super::packed::Packed;
use super::submission::Submission;
use super::{Approver, Table};
use crate::exchange::Exchange;
use crate::message::{Huh, ThreadId};
use crate::pipeline::Outcome;

/// How many events are decided on, committed and acted on together.
pub(crate) const BATCH: usize = 256;

/// Large values are boxed here and in `Action`, since each is moved many times.
pub(crate) enum Input {
    Submit(Box<Submission>),
    Finished { thread: ThreadId, run: u64, result: Result<Vec<Outcome>, Huh> },
    Request(Box<Request>),
}

pub(crate) enum Request {
    /// It is answered once whatever it changed has been committed.
    Ask(Query, oneshot::Sender<Value>),
    /// The conversations in which this outbox has something open: among all, or only one.
    Awaited(Outbox, Option<ThreadId>, oneshot::Sender<Vec<ThreadId>>),
    Reload(Arc<Table>, oneshot::Sender<()>),
    SetApprover(Approver),
    Drain,
    /// Only for a pump that is in this process.
    Visit(Visitor),
}

pub(crate) type Visitor = Box<dyn FnOnce(&mut Core, &dyn Exchange) + Send>;

/// What may be asked of the pump, in a form that can also go to another node.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Query {
    Status,
    Listeners,
    /// At most so many.
    Conversations(usize),
    Tree(ThreadId),
    Approvals,
    Cancel(ThreadId),
    Decide(u64, Option<String>),
    Nodes,
    /// Those of one conversation, or of all.
    Held(Option<ThreadId>),
    /// A question's id, and the reply or the hand-off that answers it.
    Answer(u64, Box<Packed>),
}
