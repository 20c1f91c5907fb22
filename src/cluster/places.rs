//! `max_queue` across nodes. A sender waits for places on its own node, so the coordinator counts
//! the places that are taken in each queue, and each gateway keeps that many from its senders.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::message::Name;
use crate::pipeline::Outcome;
use crate::pump::Table;
use crate::pump::submission::QueuePermits;

/// The coordinator's count, by listener and gateway. The core drops a permit when its work starts.
#[derive(Default)]
pub(super) struct Taken(Mutex<BTreeMap<(Name, u64), Arc<Semaphore>>>);

/// The places that a gateway keeps from its senders.
#[derive(Default)]
pub(super) struct Held(Vec<OwnedSemaphorePermit>);

impl Taken {
    pub fn take(&self, gateway: u64, table: &Table, outcomes: &[Outcome]) -> QueuePermits {
        let (mut counters, mut permits) = (self.counters(), QueuePermits::new());
        for outcome in outcomes {
            if let Outcome::Call { to, .. } = outcome
                && let Some(listener) = table.get(to)
                && permits.iter().all(|(name, _)| name != to)
            {
                let unlimited = || Arc::new(Semaphore::new(Semaphore::MAX_PERMITS));
                let counter = counters.entry((to.clone(), gateway)).or_insert_with(unlimited);
                let permit = counter.clone().try_acquire_many_owned(listener.places(outcomes));
                permits.extend(permit.ok().map(|permit| (to.clone(), permit)));
            }
        }
        permits
    }

    /// How many places of each queue a gateway is to hold.
    pub fn counts(&self, gateway: u64, table: &Table) -> BTreeMap<Name, usize> {
        let (mut counters, mut counts) = (self.counters(), BTreeMap::<Name, usize>::new());
        counters.retain(|_, counter| Arc::strong_count(counter) > 1);
        for ((name, _), counter) in counters.iter() {
            let taken = Semaphore::MAX_PERMITS - counter.available_permits();
            *counts.entry(name.clone()).or_default() += taken;
        }
        // One that has nothing in a queue gets all its places once there is room. Otherwise a large
        // message could wait for ever, while other nodes took each place that came free.
        counts.retain(|name, count| {
            counters.contains_key(&(name.clone(), gateway))
                || table.get(name).is_some_and(|listener| *count >= listener.max_queue)
        });
        counts
    }

    fn counters(&self) -> MutexGuard<'_, BTreeMap<(Name, u64), Arc<Semaphore>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Held {
    /// Takes over the places of a message that has been stored.
    pub fn add(&mut self, permits: QueuePermits) {
        self.0.extend(permits.into_iter().map(|(_, permit)| permit));
    }

    /// Frees all but `counts`, and takes free places to make those up.
    pub fn adjust(&mut self, counts: &BTreeMap<Name, usize>, table: &Table) {
        let mut before = std::mem::take(&mut self.0);
        for (name, count) in counts {
            let Some(queue) = table.get(name).map(|listener| &listener.queue_permits) else {
                continue;
            };
            let acquire = |places: usize| queue.clone().try_acquire_many_owned(places as u32).ok();
            let Some(mut held) = acquire(0) else { continue };
            let own = before.extract_if(.., |permit| Arc::ptr_eq(permit.semaphore(), queue));
            own.for_each(|permit| held.merge(permit));
            let lacking = count.saturating_sub(held.num_permits());
            if let Some(more) = acquire(lacking.min(queue.available_permits())) {
                held.merge(more);
            }
            drop(held.split(held.num_permits().saturating_sub(*count)));
            self.0.push(held);
        }
    }
}
