//! What the pump knows of the nodes of a cluster.

use serde::{Deserialize, Serialize};

/// What one node of a cluster is called, and what it runs.
#[derive(Debug, Clone, Default)]
pub(crate) struct Membership {
    pub name: Option<String>,
    /// If empty, every listener.
    pub only: Vec<String>,
}

impl Membership {
    #[cfg(feature = "nats")]
    pub fn name(&self) -> String {
        self.name.clone().unwrap_or_else(|| {
            let host = std::fs::read_to_string("/etc/hostname").unwrap_or_else(|_| "node".into());
            format!("{}-{}", host.trim(), std::process::id())
        })
    }

    pub fn hosts(&self, listener: &str) -> bool {
        self.only.is_empty() || self.only.iter().any(|name| Self::covers(name, listener))
    }

    /// A group's name stands for its members, which are `GROUP.MEMBER`.
    pub fn covers(name: &str, listener: &str) -> bool {
        listener.strip_prefix(name).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
    }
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
