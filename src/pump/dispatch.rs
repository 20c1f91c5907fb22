//! Delivers one message and checks what comes back. There is no state and no loop over messages here.

use std::borrow::Cow;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::{FutureExt, TryFutureExt};
use serde_json::Value;

use super::output::Part;
use super::{Delivery, Listener, Table};
use crate::contract::{Json, JsonBuf};
use crate::message::{self, Code, Huh, Kind, Payload};
use crate::pipeline::{Finds, Outcome, Pipeline, Sender};
use crate::task;
use crate::xml;

/// The checked output of `listener`'s handler for one delivery, or why the handler failed.
// An `async fn` would hold its arguments twice, and spawning copies the future several times.
pub(crate) fn dispatch(
    listener: Arc<Listener>,
    mut delivery: Box<Delivery>,
) -> impl Future<Output = Result<Vec<Outcome>, Huh>> {
    let work = async move {
        let table = delivery.table.clone();
        let checked_by = delivery.payload().contract();
        // On a keyed thread, a listener that owes answers takes feedback on them in any form.
        let is_feedback = || {
            !delivery.message.thread_key.is_none()
                && listener.owes_answer
                && delivery.payload().root() != listener.pipeline.contract.root()
        };
        // A reload or a restart may have changed the contract while the call was queued.
        if delivery.message.kind == Kind::Call
            && checked_by.is_none_or(|c| !Arc::ptr_eq(c, &listener.pipeline.contract))
            && !listener.boots()
            && !is_feedback()
        {
            delivery.message.payload =
                listener.pipeline.check(delivery.payload().xml(), &table.limits.text)?;
        }
        let own = delivery.handler.take();
        let parts = own.as_ref().unwrap_or(&listener.handler).handle(*delivery).await?.parts;
        let size = parts.iter().map(|part| match part {
            Part::Xml(text) | Part::Element(text) => text.len(),
            Part::Reply { value, .. } if let Json::Text(text) = value.view() => text.len(),
            _ => 0,
        });
        match size.sum::<usize>() {
            ..LARGE => check(parts, &listener, &table),
            _ => Box::pin(task::blocking(move || check(parts, &listener, &table))).await,
        }
    };
    AssertUnwindSafe(work).catch_unwind().unwrap_or_else(|panic| {
        let text = panic
            .downcast_ref::<String>()
            .map(String::as_str)
            .or(panic.downcast_ref::<&str>().copied());
        Err(Huh::failed(format!("the handler panicked: {}", text.unwrap_or("no message"))))
    })
}

/// From this size on, a text may take a millisecond to check.
pub(crate) const LARGE: usize = 64 << 10;

fn check(parts: Vec<Part>, listener: &Listener, table: &Table) -> Result<Vec<Outcome>, Huh> {
    let sender = table.sender_for(listener);
    if parts.iter().filter(|part| !matches!(part, Part::Checked(_))).count()
        > sender.limits.max_payloads
    {
        return Err(sender.limits.too_many());
    }
    let mut outcomes = Vec::with_capacity(parts.len());
    for part in parts {
        let outcome = match part {
            Part::Xml(text) => {
                let found =
                    replies_without_colours(sender, &text).unwrap_or_else(|| sender.extract(&text));
                if found.is_empty() && !xml::is_blank(&text) {
                    let listener = &**listener.name();
                    tracing::warn!(
                        listener,
                        "no payload in the output; for plain text, set io: text"
                    );
                    tracing::debug!(
                        listener,
                        "its output: {}",
                        xml::printable(&xml::clip(text.trim(), 200))
                    );
                }
                outcomes.extend(found.into_iter().map(|found| found.outcome));
                continue;
            }
            Part::Element(text) => {
                let root = xml::local_part(&text[1..xml::name_end(&text, 1)]);
                reply(listener, sender, Some(root), |pipeline| pipeline.check(&text, sender.limits))
                    .map(Outcome::Reply)
            }
            Part::Reply { root, mut value } => {
                let check = |value: &JsonBuf| {
                    reply(listener, sender, root.as_deref(), |pipeline| {
                        pipeline.check_as_xml(value.view(), sender.limits)
                    })
                };
                let checked = check(&value).or_else(|_| {
                    value = value.map_strings(readable);
                    check(&value)
                });
                checked.map(|payload| Outcome::Reply(payload.made_from(|| value)))
            }
            Part::Call { to, value } => call(sender, &to, &value),
            Part::Checked(outcome) => Ok(outcome),
            Part::Failed(huh) => return Err(huh),
        };
        outcomes.push(outcome.unwrap_or_else(Outcome::Refused));
    }
    Ok(outcomes)
}

/// The work is done by now, so its reply must not be refused for its colours. A call is another
/// matter: it is refused, since it would arrive changed.
fn replies_without_colours(sender: Sender<'_>, text: &str) -> Option<Finds> {
    let Cow::Owned(plain) = message::without_ansi(text) else { return None };
    let found = (!sender.from_model).then(|| sender.extract(&plain))?;
    found.iter().all(|found| matches!(found.outcome, Outcome::Reply(_))).then_some(found)
}

/// Takes colours out of a reply's string, and spells out what else XML cannot hold.
fn readable(text: &str) -> String {
    match xml::first_forbidden(text) {
        Some(_) => xml::spell_forbidden(&message::without_ansi(text)),
        None => text.into(),
    }
}

fn call(sender: Sender<'_>, to: &str, value: &Value) -> Result<Outcome, Huh> {
    let pipeline = sender.named(to)?;
    Ok(Outcome::Call {
        to: pipeline.name.clone(),
        payload: pipeline.check_json(value, sender.limits)?,
    })
}

/// Checks a reply against each type that it may be, and keeps the first type's complaint.
fn reply(
    listener: &Listener,
    sender: Sender<'_>,
    root: Option<&str>,
    check: impl Fn(&Pipeline) -> Result<Payload, Huh>,
) -> Result<Payload, Huh> {
    let mut refusal = None;
    for pipeline in
        listener.returns.iter().filter(|p| root.is_none_or(|root| p.contract.root() == root))
    {
        match check(pipeline) {
            Ok(payload) => return Ok(payload),
            Err(huh) => refusal = refusal.or(Some(huh)),
        }
    }
    let root = root.unwrap_or("result");
    if listener.returns.is_empty() && xml::is_name(root) && !message::is_reserved(root) {
        return check(&Pipeline::open(root));
    }
    let error = || format!("<{root}> is not a reply that {} returns", listener.name());
    Err(refusal.unwrap_or_else(|| sender.unknown(Code::NoRoute, root, error())))
}
