//! Where messages are kept. The pump has one operation on it: these deliveries ended, and these
//! messages follow from them.

mod memory;

use std::time::SystemTime;

use futures_util::future::BoxFuture;

pub(crate) use memory::Memory;

use crate::message::{Message, ThreadId};

pub(crate) trait Exchange: Send + 'static {
    /// Records all of `steps` or none, and leaves it empty. The pump acts on them only afterwards.
    fn commit<'a>(&'a mut self, steps: &'a mut Steps) -> BoxFuture<'a, Result<(), ExchangeError>>;

    fn tally(&self) -> Tally;

    /// What is still kept of a conversation's messages, oldest first.
    fn conversation(&self, id: ThreadId) -> Vec<Posted>;
}

/// One or more whole steps of the pump.
#[derive(Debug, Default)]
pub(crate) struct Steps {
    pub ended: Vec<(u64, Ending)>,
    pub posted: Vec<Posted>,
}

/// A message with its place in the private tree.
#[derive(Debug, Clone)]
pub(crate) struct Posted {
    pub message: Message,
    pub conversation: ThreadId,
    /// The thread that it is delivered on; the conversation itself if it goes to a client.
    pub thread: ThreadId,
    pub at: SystemTime,
}

/// Every message ends in exactly one of these ways.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Ending {
    Delivered,
    /// A `<huh>` was sent in its place.
    Answered,
    DeadLetter,
}

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Tally {
    pub posted: u64,
    pub delivered: u64,
    pub answered: u64,
    pub dead_letters: u64,
}

impl Tally {
    pub fn add(&mut self, steps: &Steps) {
        self.posted += steps.posted.len() as u64;
        for (_, ending) in &steps.ended {
            *match ending {
                Ending::Delivered => &mut self.delivered,
                Ending::Answered => &mut self.answered,
                Ending::DeadLetter => &mut self.dead_letters,
            } += 1;
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("the exchange failed: {0}")]
pub(crate) struct ExchangeError(pub String);
