//! What the pump stores beside its messages and sends to no one, such as a request to a model.

use std::sync::Arc;

use super::record::{Record, conversation_id};
use super::{Identity, Origin};
use crate::message::{Name, ThreadId};

/// It is stored like a message from its listener, on the topic `LISTENER.KIND`.
#[derive(Debug)]
pub(crate) struct StoredActivity {
    pub serial: u64,
    /// The message whose handling gave rise to it, or 0.
    pub parent: u64,
    pub listener: Name,
    pub kind: Name,
    pub conversation: ThreadId,
    pub origin: Option<Arc<Origin>>,
    pub created_at: i64,
    pub body: String,
    /// JSON.
    pub metadata: Vec<u8>,
}

impl StoredActivity {
    pub fn record(&self, identity: Identity) -> Record {
        Record {
            seq: 0,
            id: identity.message_id(self.serial),
            topic: self.topic(),
            body: self.body.clone(),
            created_at: self.created_at,
            parent_id: (self.parent > 0).then(|| identity.message_id(self.parent)),
            conversation_id: self.conversation_id(),
            producer: Some(self.listener.to_string()),
            metadata: serde_json::from_slice(&self.metadata).unwrap_or_default(),
        }
    }

    pub(super) fn topic(&self) -> String {
        [&*self.listener, ".", &self.kind].concat()
    }

    pub(super) fn conversation_id(&self) -> String {
        conversation_id(self.origin.as_deref(), self.conversation)
    }
}
