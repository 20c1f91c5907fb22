//! The exchange that keeps only the latest messages, and loses them with the process.

use std::collections::VecDeque;
use std::future::ready;

use futures_util::future::BoxFuture;

use super::record::is_replayed;
use super::{
    Done, Exchange, Identity, Posted, Receipt, Record, RecoveredState, Steps, StoredActivity,
};
use crate::message::{Message, ThreadId};

#[derive(Default)]
pub(crate) struct Memory {
    identity: Identity,
    recent: VecDeque<Kept>,
    bytes: usize,
    last_deleted: u64,
    receipts: foldhash::HashMap<ThreadId, Receipt>,
    receipt_order: VecDeque<ThreadId>,
}

/// A message is made a record only if someone looks.
enum Kept {
    Posted(Posted),
    Activity(Box<StoredActivity>),
}

impl Exchange for Memory {
    fn recover(&mut self) -> RecoveredState {
        RecoveredState { identity: self.identity, ..RecoveredState::default() }
    }

    fn commit<'a>(&'a mut self, steps: &'a mut Steps) -> BoxFuture<'a, Done<()>> {
        steps.ended.clear();
        let activities = steps.activities.drain(..).map(|own| Kept::Activity(Box::new(own)));
        for kept in activities.chain(steps.posted.drain(..).map(Kept::Posted)) {
            self.bytes += size(&kept);
            self.recent.push_back(kept);
            while self.recent.len() > MAX_MESSAGES || self.bytes > MAX_BYTES {
                let oldest = self.recent.pop_front();
                self.bytes -= oldest.as_ref().map_or(0, size);
                if let Some(Kept::Posted(posted)) = oldest {
                    self.last_deleted = posted.message.id;
                }
            }
        }
        for receipt in steps.receipts.drain(..) {
            self.receipts.insert(receipt.key, receipt);
            self.receipt_order.push_back(receipt.key);
            if self.receipt_order.len() > MAX_RECEIPTS {
                self.receipt_order.pop_front().map(|oldest| self.receipts.remove(&oldest));
            }
        }
        Box::pin(ready(Ok(())))
    }

    fn receipts(&self, keys: Vec<ThreadId>) -> BoxFuture<'static, Done<Vec<Receipt>>> {
        Box::pin(ready(Ok(keys.iter().filter_map(|key| self.receipts.get(key).copied()).collect())))
    }

    fn replies(
        &self,
        conversation: ThreadId,
        after: u64,
        turn: Option<u64>,
        with_inner: bool,
    ) -> BoxFuture<'static, Done<Vec<Message>>> {
        let replies = self.recent.iter().filter_map(|kept| {
            let Kept::Posted(posted) = kept else { return None };
            let is_wanted = posted.conversation == conversation
                && posted.message.id > after
                && is_replayed(posted.message.id, posted.answers, turn, with_inner);
            is_wanted.then(|| posted.message.clone())
        });
        Box::pin(ready(Ok(replies.collect())))
    }

    fn last_deleted(&self) -> BoxFuture<'static, Done<u64>> {
        Box::pin(ready(Ok(self.last_deleted)))
    }

    fn kept(&self) -> Vec<Record> {
        let record = |kept: &Kept| match kept {
            Kept::Posted(posted) => posted.record(self.identity),
            Kept::Activity(own) => own.record(self.identity),
        };
        self.recent.iter().map(record).collect()
    }
}

fn size(kept: &Kept) -> usize {
    match kept {
        Kept::Posted(Posted { message, .. }) => {
            message.payload.xml().len()
                + message.payload.repaired().map_or(0, |past| past.raw.len())
        }
        // Requests may take 16 times the room, so that they do not push out the replies.
        Kept::Activity(own) => own.body.len() + own.metadata.len() / 16,
    }
}

const MAX_MESSAGES: usize = 1024;
const MAX_BYTES: usize = 4 << 20;
const MAX_RECEIPTS: usize = 65_536;
