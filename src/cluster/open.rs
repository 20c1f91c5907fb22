//! The messages and questions that a gateway's clients wait on.

use std::collections::BTreeMap;

use serde_json::Value;
use tokio::sync::oneshot;

use super::link::{Sending, Up};
use super::outcome::PackedOutcome;
use crate::message::{Code, Huh, ThreadId};
use crate::pipeline::Outcome;
use crate::pump::input::Query;
use crate::pump::outbox::Outbox;
use crate::pump::submission::{Intent, Submission};

#[derive(Default)]
pub(super) struct OpenItems {
    /// By tag, which is the order in which they came.
    pub all: BTreeMap<u64, Open>,
    by_conversation: foldhash::HashMap<ThreadId, Vec<u64>>,
    last_tag: u64,
}

pub(super) enum Open {
    Message(Box<Message>),
    Query(Query, oneshot::Sender<Value>),
}

pub(super) struct Message {
    pub submission: Box<Submission>,
    /// As the coordinator is told it: always with a receipt.
    pub intent: Intent,
    /// Once it is stored: the journal's highest id then.
    pub stored: Option<u64>,
    pub is_resent: bool,
    /// The id of the last reply that its client has been given.
    pub seen: u64,
    /// For how many heartbeats it has waited to be stored since it was first sent again.
    pub beats: u32,
}

impl OpenItems {
    pub fn add_message(&mut self, submission: Box<Submission>) -> u64 {
        let intent = match submission.intent {
            Intent::Send { receipt, is_one_shot, .. } => Intent::Send {
                receipt: receipt.or_else(|| Some(ThreadId::random())),
                tell: true,
                is_new: receipt.is_none(),
                is_one_shot,
            },
            resume @ Intent::Resume { .. } => resume,
        };
        let conversation = submission.conversation;
        let message =
            Message { submission, intent, stored: None, is_resent: false, seen: 0, beats: 0 };
        let tag = self.add(Open::Message(Box::new(message)));
        self.by_conversation.entry(conversation).or_default().push(tag);
        tag
    }

    pub fn add(&mut self, open: Open) -> u64 {
        self.last_tag += 1;
        self.all.insert(self.last_tag, open);
        self.last_tag
    }

    pub fn message(&mut self, tag: u64) -> Option<&mut Message> {
        if let Open::Message(message) = self.all.get_mut(&tag)? { Some(message) } else { None }
    }

    pub fn close(&mut self, tag: u64) -> Option<Box<Submission>> {
        let Open::Message(message) = self.all.remove(&tag)? else { return None };
        let id = message.submission.conversation;
        let tags = self.by_conversation.get_mut(&id)?;
        tags.retain(|other| *other != tag);
        tags.is_empty().then(|| self.by_conversation.remove(&id));
        Some(message.submission)
    }

    /// Closes the messages that `is_over` picks, and gives them.
    pub fn close_all(&mut self, mut is_over: impl FnMut(&mut Message) -> bool) -> Vec<Submission> {
        let tags = self.all.iter_mut().filter_map(|(tag, open)| match open {
            Open::Message(message) => is_over(message).then_some(*tag),
            Open::Query(..) => None,
        });
        let tags: Vec<_> = tags.collect();
        tags.into_iter().filter_map(|tag| Some(*self.close(tag)?)).collect()
    }

    pub fn has_messages(&self) -> bool {
        !self.by_conversation.is_empty()
    }

    pub fn is_waiting(&self, conversation: ThreadId, outbox: &Outbox) -> bool {
        let tags = self.by_conversation.get(&conversation).into_iter().flatten();
        tags.filter_map(|tag| self.all.get(tag)).any(|open| match open {
            Open::Message(message) => message.submission.reply_to.outbox.same_channel(outbox),
            Open::Query(..) => false,
        })
    }

    /// The conversations in which an outbox has something open: among all, or `only` one.
    pub fn awaited(&self, outbox: &Outbox, only: Option<ThreadId>) -> Vec<ThreadId> {
        let among =
            only.map_or_else(|| self.by_conversation.keys().copied().collect(), |id| vec![id]);
        among.into_iter().filter(|id| self.is_waiting(*id, outbox)).collect()
    }
}

impl Open {
    /// It is made only to be sent, since it holds a copy of the payloads.
    pub fn item(&self, tag: u64) -> Up {
        let Message { submission, intent, stored, seen, .. } = match self {
            Self::Message(message) => &**message,
            Self::Query(query, _) => return Up::Ask(tag, query.clone()),
        };
        let reply_to = &submission.reply_to;
        // This is read only if its receipt has gone.
        let gone = stored.map(|_| {
            let why = "it has been handled, but its replies are no longer kept (retention)";
            Outcome::Refused(Huh::new(Code::Limit, why))
        });
        let outcomes = submission.outcomes.iter().cloned().chain(gone);
        let sending = Sending {
            conversation: submission.conversation,
            client: reply_to.client.clone(),
            access: reply_to.access,
            label: reply_to.label.clone(),
            origin: reply_to.origin.as_deref().cloned(),
            trace: submission.trace.as_deref().copied(),
            intent: *intent,
            outcomes: outcomes.map(|each| PackedOutcome::new(&reply_to.client, each)).collect(),
            stored: stored.unwrap_or(0),
            seen: *seen,
            is_watcher: reply_to.watch.is_some(),
        };
        Up::Submit(tag, Box::new(sending))
    }
}

impl Message {
    pub fn is_unstored(&self) -> bool {
        self.stored.is_none() && matches!(self.intent, Intent::Send { .. })
    }

    pub fn mark_resent(&mut self) {
        self.is_resent = true;
        match &mut self.intent {
            Intent::Send { is_new, .. } => *is_new = false,
            Intent::Resume { after, .. } => *after = self.seen.max(*after),
        }
    }
}
