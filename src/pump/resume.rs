//! A client that comes back for what it has missed, or sends a message again.

use super::core::Core;
use super::submission::{Intent, Submission};
use super::{Pump, packed};
use crate::exchange::{Done, Exchange};
use crate::message::{Code, Huh};

/// Gives a client the replies that it missed, and has the rest come to it.
pub(super) async fn resume(
    core: &mut Core,
    exchange: &mut dyn Exchange,
    pump: &Pump,
    Submission { conversation, reply_to, intent, id, .. }: Submission,
) -> Done<()> {
    const HAS_RUN: &str =
        "this message has run already, and replies from that time are no longer kept";
    const MAY_HAVE_GAP: &str = "messages from that time are no longer kept, so some may be missing";
    let Intent::Resume { after, turn } = intent else { return Ok(()) };
    let outbox = reply_to.outbox.clone();
    if turn.is_some() {
        outbox.send(reply_to.stored(id, true)).ok();
    }
    // A watcher's own last message is read too. If that has gone, later ones may have.
    let is_watcher = reply_to.watch.is_some();
    let first = after.saturating_sub(is_watcher.into());
    let mut missed = exchange.replies(conversation, first, turn, is_watcher).await?;
    let has_last = missed.extract_if(.., |message| message.id == after).count() > 0;
    let (since, why) = match turn {
        Some(turn) => (Some(turn).filter(|turn| !core.is_open(*turn)), HAS_RUN),
        None => ((is_watcher && after > 0 && !has_last).then_some(first), MAY_HAVE_GAP),
    };
    // What is left would otherwise pass for all that there was.
    let is_partial = match since {
        // An exchange in memory that has restarted has deleted nothing, and has nothing.
        Some(_) if turn.is_none() && missed.is_empty() && !pump.is_durable() => true,
        Some(since) => exchange.last_deleted().await? > since,
        None => false,
    };
    let gap = is_partial.then(|| reply_to.refusal(Huh::new(Code::Limit, why)));
    let done = if is_watcher {
        gap.map(|gap| outbox.send(gap).ok());
        !core.follow((conversation, turn), missed, &reply_to)
    } else {
        let table = pump.table();
        let replies = missed.into_iter().map(|own| packed::with_contract(own, &table));
        for outgoing in replies.map(|own| reply_to.reply(own)).chain(gap) {
            outbox.send(outgoing).ok();
        }
        !core.redirect(conversation, turn, &reply_to)
    };
    outbox.send(reply_to.settled(done)).ok();
    Ok(())
}
