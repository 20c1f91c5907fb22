//! Trying an operation again until NATS answers, and knowing for how long that has gone on.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// The operations of one connection that have failed and are being tried again.
#[derive(Default)]
pub(super) struct Retries {
    count: AtomicU64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// When each first failed, and why it last did. The oldest comes first.
    failing: BTreeMap<u64, (Instant, String)>,
    warned: Option<Instant>,
}

/// One of those operations, until it is dropped.
pub(super) struct Retry<'a> {
    retries: &'a Retries,
    number: u64,
    wait: Duration,
}

impl Retries {
    pub fn begin(&self) -> Retry<'_> {
        let number = self.count.fetch_add(1, Relaxed);
        Retry { retries: self, number, wait: Duration::from_millis(10) }
    }

    /// How many operations have ever had to be tried again.
    pub fn count(&self) -> u64 {
        self.count.load(Relaxed)
    }

    /// Why an operation has kept failing for `span`, if one has.
    pub fn failing_for(&self, span: Duration) -> Option<String> {
        let state = self.state();
        let (since, why) = state.failing.values().next()?;
        (since.elapsed() >= span).then(|| why.clone())
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Retry<'_> {
    /// Notes a failure, and gives the time to wait before the next attempt.
    pub fn failed(&mut self, why: String) -> Duration {
        let mut state = self.retries.state();
        // In an outage thousands of operations fail together.
        if state.warned.is_none_or(|last| last.elapsed() > Duration::from_secs(10)) {
            state.warned = Some(Instant::now());
            tracing::warn!("waiting for NATS: {why}");
        }
        state.failing.entry(self.number).or_insert_with(|| (Instant::now(), String::new())).1 = why;
        let next = (self.wait * 2).min(Duration::from_millis(500));
        std::mem::replace(&mut self.wait, next)
    }
}

impl Drop for Retry<'_> {
    fn drop(&mut self) {
        self.retries.state().failing.remove(&self.number);
    }
}
