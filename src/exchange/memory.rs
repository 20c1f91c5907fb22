//! The exchange that keeps counts and the latest messages, and loses them with the process.

use std::collections::VecDeque;

use futures_util::future::BoxFuture;

use super::{Exchange, ExchangeError, Posted, Steps, Tally};
use crate::message::ThreadId;

#[derive(Default)]
pub(crate) struct Memory {
    tally: Tally,
    recent: VecDeque<Posted>,
    bytes: usize,
}

impl Exchange for Memory {
    fn commit<'a>(&'a mut self, steps: &'a mut Steps) -> BoxFuture<'a, Result<(), ExchangeError>> {
        self.tally.add(steps);
        steps.ended.clear();
        for posted in steps.posted.drain(..) {
            self.bytes += size(&posted);
            self.recent.push_back(posted);
            while self.recent.len() > MAX_MESSAGES || self.bytes > MAX_BYTES {
                self.bytes -= self.recent.pop_front().as_ref().map_or(0, size);
            }
        }
        Box::pin(std::future::ready(Ok(())))
    }

    fn tally(&self) -> Tally {
        self.tally
    }

    fn conversation(&self, id: ThreadId) -> Vec<Posted> {
        self.recent.iter().filter(|posted| posted.conversation == id).cloned().collect()
    }
}

fn size(posted: &Posted) -> usize {
    posted.message.payload.xml().len()
}

/// How much of the past stays at hand for an operator to look at.
const MAX_MESSAGES: usize = 4096;
const MAX_BYTES: usize = 4 << 20;
