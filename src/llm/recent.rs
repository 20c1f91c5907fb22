//! What is kept in memory from one run on a thread to the next, only to save work.

use std::sync::{Mutex, MutexGuard, PoisonError};

use foldhash::HashMap;

use crate::message::ThreadId;

/// A value for each of the threads that have run lately.
pub(crate) struct Recent<T>(Mutex<Generations<T>>);

/// Each value has its size. When `young` is full it takes the place of `old`, which bounds both.
struct Generations<T> {
    young: HashMap<ThreadId, (T, usize)>,
    old: HashMap<ThreadId, (T, usize)>,
    young_bytes: usize,
}

impl<T> Default for Recent<T> {
    fn default() -> Self {
        let (young, old) = Default::default();
        Self(Mutex::new(Generations { young, old, young_bytes: 0 }))
    }
}

impl<T> Recent<T> {
    pub fn take(&self, thread: ThreadId) -> Option<T> {
        let mut all = self.lock();
        let young = all.young.remove(&thread);
        all.young_bytes -= young.as_ref().map_or(0, |(_, bytes)| *bytes);
        young.or_else(|| all.old.remove(&thread)).map(|(value, _)| value)
    }

    pub fn put(&self, thread: ThreadId, value: T, bytes: usize) {
        const MAX_BYTES: usize = 32 << 20;
        const MAX_THREADS: usize = 4096;
        let mut all = self.lock();
        if all.young_bytes > MAX_BYTES || all.young.len() >= MAX_THREADS {
            all.old = std::mem::take(&mut all.young);
            all.young_bytes = 0;
        }
        all.young_bytes += bytes;
        all.young.insert(thread, (value, bytes));
    }

    fn lock(&self) -> MutexGuard<'_, Generations<T>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
