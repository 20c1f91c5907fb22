//! Threads that their caller names, and can therefore call on again.

use super::{Name, Payload};

/// A caller's own number for one of the threads under it. All calls with one key share a thread,
/// so its listener keeps its history, and all that comes back carries the key. The end of each
/// call is told with `<done>`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct ThreadKey(u32);

/// What a caller may do with a keyed thread.
#[derive(Debug, Clone)]
pub(crate) enum ThreadCommand {
    /// Only after the last call on the thread is done.
    Call { to: Name, payload: Payload },
    /// Asks for the thread's history.
    Recall,
    /// Cancels what runs on the thread, and drops its history.
    Forget,
}

impl ThreadKey {
    /// Only the low 30 bits of `number` are kept.
    pub fn new(number: u32, is_observed: bool) -> Self {
        Self(number << 2 | u32::from(is_observed) << 1 | 1)
    }

    pub fn is_none(&self) -> bool {
        self.0 == 0
    }

    pub fn number(self) -> u32 {
        self.0 >> 2
    }

    /// Whether the caller wants the listener's telemetry too.
    pub fn is_observed(self) -> bool {
        self.0 & 2 != 0
    }

    pub fn to_bytes(self) -> [u8; 4] {
        self.0.to_le_bytes()
    }
}
