//! What an agent's model is told: its instructions, its tools, and the thread so far.

use std::collections::HashMap;

use std::time::SystemTime;

use super::results::{self, Call};
use super::{AgentSettings, system};
use crate::llm::{Prompt, Turn};
use crate::message::{Huh, Kind, Message, Role, Style, readable};
use crate::pipeline::Sender;
use crate::pump::{Account, Delivery, Gather, Listener};
use crate::xml;

pub(super) fn build(
    settings: &AgentSettings,
    listener: &Listener,
    delivery: &Delivery,
    account: &Account,
    budget: Option<u64>,
) -> Prompt {
    let sender = delivery.table.sender_for(listener);
    let runtime_context = settings.terms.runtime_context.then(|| {
        let budget = budget.map_or(String::new(), |budget| format!(", of a budget of {budget}"));
        let (time, spent) = (humantime::format_rfc3339_seconds(SystemTime::now()), account.meter.usage().total());
        format!("The time is {time}. This conversation has used {spent} tokens{budget}. Calls still open: {}.", delivery.open_calls())
    });
    let messages: Vec<_> = delivery.history().iter().chain([delivery.message()]).collect();
    Prompt {
        system: system::build(settings, listener, delivery),
        runtime_context,
        turns: turns(
            remembered(&messages, settings),
            sender,
            listener.gather,
            delivery.open_calls(),
        ),
    }
}

/// The present exchange, and as many whole ones before it as fit.
fn remembered<'m>(messages: &'m [&'m Message], settings: &AgentSettings) -> &'m [&'m Message] {
    let (mut start, mut bytes) = (None, 0);
    for (at, message) in messages.iter().enumerate().rev() {
        bytes += message.payload().xml().len();
        if start.is_some() && (settings.terms.amnesiac || bytes > settings.terms.max_history_bytes)
        {
            break;
        }
        if message.begins_exchange() {
            start = Some(at);
        }
    }
    &messages[start.unwrap_or(0)..]
}

fn turns(
    messages: &[&Message],
    sender: Sender<'_>,
    gather: Option<Gather>,
    open_calls: usize,
) -> Vec<Turn> {
    // A failed attempt is shown only until the model has written something that was accepted.
    let recent = messages
        .iter()
        .rposition(|message| message.is_sent() || message.begins_exchange())
        .unwrap_or(0);
    let mut turns: Vec<Turn> = Vec::new();
    let mut say = |from_model: bool, text: &str| match turns.last_mut() {
        _ if text.trim().is_empty() => {}
        Some(last) if last.from_model == from_model => last.text.extend(["\n", text]),
        _ => turns.push(Turn { from_model, text: text.to_owned() }),
    };
    let (mut calls, mut unanswered, mut at) = (HashMap::new(), Vec::new(), 0);
    let is_response = |message: &Message| !message.is_sent() && !message.begins_exchange();
    for group in messages.chunk_by(|a, b| is_response(a) == is_response(b)) {
        at += group.len();
        if !is_response(group[0]) {
            unanswered.clear();
            for message in group {
                if message.is_sent() && message.kind() == Kind::Call {
                    let call = Call { number: unanswered.len() + 1, message };
                    calls.insert(message.id, call);
                    unanswered.push(call);
                }
                say(message.is_sent(), &written(message, sender));
            }
            continue;
        }
        for round in group.chunk_by(|a, b| !starts_round(a, b)) {
            let (corrections, replies): (Vec<&Message>, Vec<_>) =
                round.iter().partition(|message| message.role == Role::Correction);
            let huhs =
                || corrections.iter().map(|message| message.payload()).filter(|_| at > recent);
            huhs().for_each(|huh| say(true, huh.huh().and_then(Huh::attempt).unwrap_or_default()));
            // Only if all its calls have ended, and each result has named its call, is a missing one known.
            let is_complete =
                gather == Some(Gather::All) && replies.iter().all(|reply| reply.in_reply_to != 0);
            unanswered.retain(|call| {
                is_complete && replies.iter().all(|reply| reply.in_reply_to != call.message.id)
            });
            let mut shown: Vec<_> = unanswered
                .drain(..)
                .map(|call| (call.message.id, results::show_nothing(call)))
                .collect();
            shown.extend(replies.iter().map(|reply| {
                let text = match reply.payload().root() {
                    "done" => "Your calls have ended with no result.".into(),
                    _ => results::show(reply, calls.get(&reply.in_reply_to).copied()),
                };
                (reply.in_reply_to, text)
            }));
            shown.sort_by_key(|(call, _)| *call);
            shown.iter().for_each(|(_, text)| say(false, text));
            huhs().for_each(|huh| say(false, &readable(huh.xml(), Style::Unambiguous)));
        }
    }
    if open_calls > 0 {
        say(
            false,
            &format!(
                "Results still to come: {open_calls}. You may make more calls or write nothing; do not answer yet."
            ),
        );
    }
    turns
}

/// A message to the agent or from it, in the form that the model is asked to write.
fn written(message: &Message, sender: Sender<'_>) -> String {
    let payload = readable(message.payload().xml(), Style::WellFormed);
    let is_shared = || sender.listeners(message.payload().root()).count() > 1;
    if !(message.is_sent() && message.kind() == Kind::Call && is_shared()) {
        return payload;
    }
    let mut text = String::from("<message>");
    xml::push_element(&mut text, "to", message.to());
    text.extend([&payload, "</message>"]);
    text
}

/// Whether `next` answers a later output of the model than `last` does. The huhs about an output
/// come before the results of its calls, and have one `in_reply_to`.
fn starts_round(last: &Message, next: &Message) -> bool {
    let is_same_output = last.role == Role::Correction
        && last.in_reply_to == next.in_reply_to
        && next.in_reply_to != 0;
    next.role == Role::Correction && !is_same_output
}
