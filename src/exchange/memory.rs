//! The exchange that keeps only the latest messages, and loses them with the process.

use std::collections::VecDeque;
use std::future::ready;

use futures_util::future::BoxFuture;

use super::{Done, Exchange, Inheritance, Posted, Receipt, Steps, Which};
use crate::message::ThreadId;

#[derive(Default)]
pub(crate) struct Memory {
    recent: VecDeque<Posted>,
    bytes: usize,
    receipts: foldhash::HashMap<ThreadId, Receipt>,
    receipt_order: VecDeque<ThreadId>,
}

impl Exchange for Memory {
    fn take_over(&mut self) -> Inheritance {
        Inheritance::default()
    }

    fn commit<'a>(&'a mut self, steps: &'a mut Steps) -> BoxFuture<'a, Done<()>> {
        steps.ended.clear();
        for posted in steps.posted.drain(..) {
            self.bytes += size(&posted);
            self.recent.push_back(posted);
            while self.recent.len() > MAX_MESSAGES || self.bytes > MAX_BYTES {
                self.bytes -= self.recent.pop_front().as_ref().map_or(0, size);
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

    fn messages(
        &self,
        conversation: ThreadId,
        which: Which,
    ) -> BoxFuture<'static, Done<Vec<Posted>>> {
        let wanted = |posted: &&Posted| match which {
            _ if posted.conversation != conversation => false,
            Which::Latest => true,
            Which::Replies { after, turn } => {
                posted.message.id > after
                    && posted.answers.is_some_and(|own| turn.is_none_or(|turn| turn == own))
            }
        };
        Box::pin(ready(Ok(self.recent.iter().filter(wanted).cloned().collect())))
    }
}

fn size(posted: &Posted) -> usize {
    posted.message.payload.xml().len()
}

const MAX_MESSAGES: usize = 1024;
const MAX_BYTES: usize = 4 << 20;
const MAX_RECEIPTS: usize = 65_536;
