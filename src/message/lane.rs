//! How a flow speaks to its steps.

use super::{Name, Payload};

/// One step of a flow. All calls on a lane share a thread, so an agent keeps its history, and all
/// that comes back is marked with the lane. The end of each call is told with `<done>`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Lane(u32);

#[derive(Debug, Clone)]
pub(crate) enum Order {
    /// Only after the last call on the lane is done.
    Call { to: Name, payload: Payload },
    /// Asks for the lane's history.
    Recall,
    /// Cancels what runs on the lane, and drops its history.
    Forget,
}

impl Lane {
    pub const MAX_STEPS: usize = 1 << 12;

    /// `edition` tells one wiring from another, for a reply that outlives a restart.
    pub fn new(step: usize, edition: u32, is_observed: bool) -> Self {
        Self(edition << 14 | (step as u32) << 2 | u32::from(is_observed) << 1 | 1)
    }

    pub fn is_none(&self) -> bool {
        self.0 == 0
    }

    pub fn step(self) -> usize {
        (self.0 >> 2) as usize % Self::MAX_STEPS
    }

    /// Whether the flow wants the agent's telemetry.
    pub fn is_observed(self) -> bool {
        self.0 & 2 != 0
    }

    pub fn to_bytes(self) -> [u8; 4] {
        self.0.to_le_bytes()
    }
}
