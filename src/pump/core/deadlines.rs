//! The runs that hold a slot, and when each times out.

use std::collections::{BTreeMap, VecDeque};

use tokio::time::Instant;

use crate::message::ThreadId;

#[derive(Default)]
pub(super) struct Deadlines {
    sorted: BTreeMap<(Instant, u64), ThreadId>,
    /// Those that have begun since the last commit, by their runs. Some end before the next, and
    /// so are never sorted.
    new: VecDeque<((Instant, u64), ThreadId)>,
}

impl Deadlines {
    pub fn len(&self) -> usize {
        self.sorted.len() + self.new.len()
    }

    pub fn add(&mut self, deadline: Instant, run: u64, thread: ThreadId) {
        match self.new.back() {
            Some(((_, latest), _)) if *latest > run => {
                _ = self.sorted.insert((deadline, run), thread)
            }
            _ => self.new.push_back(((deadline, run), thread)),
        }
    }

    /// Says whether it was there.
    pub fn remove(&mut self, deadline: Instant, run: u64) -> bool {
        if self.new.pop_front_if(|((_, first), _)| *first == run).is_some() {
            return true;
        }
        match self.new.binary_search_by_key(&run, |((_, own), _)| *own) {
            Ok(at) => self.new.remove(at).is_some(),
            Err(_) => self.sorted.remove(&(deadline, run)).is_some(),
        }
    }

    pub fn commit(&mut self) {
        self.sorted.extend(self.new.drain(..));
    }

    /// The first to time out of those that have been committed, with its run and its thread.
    pub fn first(&self) -> Option<(Instant, u64, ThreadId)> {
        self.sorted.first_key_value().map(|(&(deadline, run), &thread)| (deadline, run, thread))
    }
}
