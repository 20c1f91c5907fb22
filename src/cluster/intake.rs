//! What a gateway has sent, as a submission to the coordinator's pump.

use std::sync::Arc;

use super::link::Sending;
use crate::exchange::Done;
use crate::exchange::nats::JournalWriter;
use crate::message::Form;
use crate::pipeline::Outcome;
use crate::pump::Table;
use crate::pump::outbox::{Outbox, ReturnAddress};
use crate::pump::submission::{Intent, Submission};

/// Whether its client has been told of something that the journal no longer has.
pub(super) async fn is_lost(writer: &JournalWriter, sending: &Sending) -> Done<bool> {
    match sending.intent {
        _ if writer.has_lost(sending.seen) => {}
        // It may have been stored in an earlier commit than the last that its gateway heard of.
        Intent::Send { receipt: Some(key), .. } if writer.has_lost(sending.stored) => {
            if writer.receipt(key).await?.is_some() {
                return Ok(false);
            }
        }
        _ => return Ok(false),
    }
    // The ids may instead be a successor's.
    writer.renew(std::time::Duration::ZERO).await.map(|()| true)
}

pub(super) fn submission(
    tag: u64,
    sending: Sending,
    outbox: Outbox,
    table: &Table,
) -> Box<Submission> {
    let watch = sending.is_watcher.then(Arc::default);
    let Sending { conversation, client, access, label, origin, trace, intent, outcomes, .. } =
        sending;
    let mut reply_to =
        ReturnAddress::disconnected(client, access, label, Form::default(), origin.map(Arc::new));
    (reply_to.outbox, reply_to.tag, reply_to.watch) = (outbox, tag, watch);
    let outcomes = outcomes.into_iter().map(|outcome| outcome.unpack(table));
    // A client has no caller to reply to.
    let outcomes = outcomes
        .filter(|outcome| {
            !matches!(outcome, Outcome::Reply(_) | Outcome::Notice(_) | Outcome::Note(_))
        })
        .collect();
    Box::new(Submission {
        conversation,
        reply_to,
        intent,
        id: None,
        trace: trace.map(Box::new),
        outcomes,
        queue_permits: Default::default(),
    })
}
