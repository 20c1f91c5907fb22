//! What may be asked of the pump, in a form that can also go to another node.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::driver::Driver;
use crate::message::ThreadId;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum Question {
    Status,
    Listeners,
    /// At most so many.
    Conversations(usize),
    Tree(ThreadId),
    Approvals,
    Cancel(ThreadId),
    Decide(u64, Option<String>),
    Nodes,
}

/// A node of a cluster, as it describes itself.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct NodeStatus {
    pub name: String,
    pub version: String,
    pub is_coordinator: bool,
    /// Each listener that it runs, with how many deliveries at once.
    pub hosts: Vec<(String, usize)>,
    pub revision: Revision,
}

/// How far a node has followed the signed changes.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Revision {
    /// The number of the last that it has seen.
    pub seq: u64,
    pub applied: u64,
    /// That of the text that it now runs.
    pub edition: String,
    /// Why it could not apply that one.
    pub fault: Option<String>,
}

impl Driver {
    pub(super) fn answer(&mut self, question: Question) -> Value {
        let core = &mut self.core;
        match question {
            Question::Status => {
                let unread = self.pump.0.unread.as_ref();
                json!(core.status(
                    unread.map_or(0, |count| count.load(std::sync::atomic::Ordering::Relaxed))
                ))
            }
            Question::Listeners => json!(core.listeners()),
            Question::Conversations(most) => json!(core.conversations(most)),
            Question::Tree(id) => json!(core.tree(id)),
            Question::Approvals => json!(core.approvals()),
            Question::Cancel(id) => core.cancel(id).into(),
            Question::Decide(call, denial) => core.decide(call, denial.as_deref()).into(),
            Question::Nodes => json!([]),
        }
    }
}
