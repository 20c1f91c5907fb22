//! Limits on requests at once and on tokens a minute, shared out by conversation.
//!
//! A request's cost is known only when it ends, so the bucket may go into debt. That, and the
//! fair order, is what a ready-made rate limiter does not give.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use crate::message::ThreadId;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(crate) struct Rates {
    pub tokens_per_minute: Option<usize>,
    pub max_concurrent: Option<usize>,
}

pub(crate) struct RateLimiter {
    rates: Rates,
    state: Mutex<State>,
    changed: Notify,
}

struct State {
    running: usize,
    tokens: f64,
    filled: Instant,
    /// By round, then by arrival. A conversation has at most one request in each round.
    /// The agents' `max_concurrent` bounds it.
    waiting: BTreeMap<(u64, u64), ThreadId>,
    round: u64,
    arrivals: u64,
}

/// A place in the queue, and then among the running. Dropping it gives up either.
pub(super) struct Permit<'a> {
    limiter: &'a RateLimiter,
    place: (u64, u64),
    /// What was taken from the bucket on the way in.
    reserved: Option<u64>,
    pub spent: u64,
}

impl RateLimiter {
    pub fn new(rates: Rates) -> Arc<Self> {
        let tokens = rates.tokens_per_minute.unwrap_or(0) as f64;
        let state = State {
            running: 0,
            tokens,
            filled: Instant::now(),
            waiting: BTreeMap::new(),
            round: 0,
            arrivals: 0,
        };
        Arc::new(Self { rates, state: Mutex::new(state), changed: Notify::new() })
    }

    pub(super) async fn acquire(&self, conversation: ThreadId, estimate: u64) -> Permit<'_> {
        let mut permit = Permit {
            limiter: self,
            place: self.state().join(conversation),
            reserved: None,
            spent: 0,
        };
        loop {
            let changed = self.changed.notified();
            match self.try_acquire(permit.place, estimate) {
                Ok(()) => break,
                Err(Some(refill)) => drop(tokio::time::timeout(refill, changed).await),
                Err(None) => changed.await,
            }
        }
        permit.reserved = Some(estimate);
        self.changed.notify_waiters();
        permit
    }

    /// The error is how long until there are tokens, if only tokens are lacking.
    fn try_acquire(&self, place: (u64, u64), estimate: u64) -> Result<(), Option<Duration>> {
        let mut state = self.state();
        if state.waiting.keys().next() != Some(&place)
            || self.rates.max_concurrent.is_some_and(|max| state.running >= max)
        {
            return Err(None);
        }
        if let Some(per_minute) = self.rates.tokens_per_minute.map(|tokens| tokens as f64) {
            let now = Instant::now();
            state.tokens = per_minute
                .min(state.tokens + (now - state.filled).as_secs_f64() * per_minute / 60.0);
            state.filled = now;
            // A request larger than the whole bucket goes when the bucket is full.
            let lacking = per_minute.min(estimate as f64) - state.tokens;
            if lacking > 0.0 {
                return Err(Some(Duration::from_secs_f64(
                    (lacking * 60.0 / per_minute).clamp(0.001, 60.0),
                )));
            }
        }
        state.waiting.remove(&place);
        (state.round, state.running, state.tokens) =
            (place.0, state.running + 1, state.tokens - estimate as f64);
        Ok(())
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn join(&mut self, conversation: ThreadId) -> (u64, u64) {
        let last = self.waiting.iter().rev().find(|(_, waiting)| **waiting == conversation);
        self.arrivals += 1;
        let place = (last.map_or(self.round, |((round, _), _)| *round) + 1, self.arrivals);
        self.waiting.insert(place, conversation);
        place
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        let mut state = self.limiter.state();
        match self.reserved {
            Some(reserved) => {
                state.running -= 1;
                state.tokens += reserved as f64 - self.spent as f64;
            }
            None => drop(state.waiting.remove(&self.place)),
        }
        self.limiter.changed.notify_waiters();
    }
}

/// The limiters of named backends, which agents share and a reload keeps.
#[derive(Default, Clone)]
pub(crate) struct RateLimiters(HashMap<(String, Rates), Weak<RateLimiter>>);

impl RateLimiters {
    pub fn get(&mut self, name: Option<&str>, rates: Rates) -> Arc<RateLimiter> {
        let Some(key) = name.map(|name| (name.to_owned(), rates)) else {
            return RateLimiter::new(rates);
        };
        self.0.retain(|_, limiter| limiter.strong_count() > 0);
        self.0.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| {
            let limiter = RateLimiter::new(rates);
            self.0.insert(key, Arc::downgrade(&limiter));
            limiter
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// When each request gets in, in seconds, if each costs `spent`.
    async fn entries(limiter: &RateLimiter, conversations: &[ThreadId], spent: u64) -> Vec<u64> {
        let start = Instant::now();
        let acquire = async |conversation: &ThreadId| {
            let mut permit = limiter.acquire(*conversation, 100).await;
            let at = start.elapsed().as_secs_f64().round() as u64;
            tokio::time::sleep(Duration::from_secs(1)).await;
            permit.spent = spent;
            at
        };
        futures_util::future::join_all(conversations.iter().map(acquire)).await
    }

    #[tokio::test(start_paused = true)]
    async fn a_newcomer_does_not_wait_behind_a_runaways_queue() {
        let limiter = RateLimiter::new(Rates { max_concurrent: Some(1), ..Rates::default() });
        let (runaway, newcomer) = (ThreadId::random(), ThreadId::random());
        assert_eq!(
            entries(&limiter, &[runaway, runaway, runaway, runaway, newcomer], 0).await,
            [0, 1, 3, 4, 2]
        );
    }

    #[tokio::test(start_paused = true)]
    async fn what_a_request_really_cost_delays_the_next() {
        let limiter =
            RateLimiter::new(Rates { tokens_per_minute: Some(600), max_concurrent: Some(1) });
        assert_eq!(entries(&limiter, &[ThreadId::random(); 3], 900).await, [0, 40, 130]);
    }
}
