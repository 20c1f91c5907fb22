//! A thread's history as turns of text, for a model that writes its calls as XML.

use foldhash::HashMap;

use super::note::Note;
use super::results::{self, Call};
use super::takes_prose;
use super::turns::{Turns, only_text};
use crate::llm::Content;
use crate::message::{Huh, Kind, Message, Role, Style, readable};
use crate::pipeline::Sender;
use crate::pump::{Gather, Listener};
use crate::xml;

pub(super) fn add(turns: &mut Turns, all: &[&Message], sender: Sender<'_>, agent: &Listener) {
    // After a summary, the message that this note follows is in another part.
    if let Some(note) = all.first().and_then(|first| Note::read(first)) {
        turns.user_says(note.context.into());
    }
    // What an earlier prompt ended with, by the id of the last message in that prompt.
    let contexts =
        all.windows(2).filter_map(|pair| Some((pair[0].id, Note::read(pair[1])?.context)));
    let contexts: HashMap<_, _> = contexts.filter(|(_, text)| !text.is_empty()).collect();
    let context =
        |last: &Message| Content::from(contexts.get(&last.id).cloned().unwrap_or_default());
    let messages: Vec<_> = all.iter().copied().filter(|own| own.role != Role::Note).collect();
    // A failed attempt is shown only until the model has written something that was accepted. What
    // stands before it stays as it was, and so stays cached.
    let recent = messages
        .iter()
        .rposition(|message| message.is_sent() || message.begins_exchange())
        .unwrap_or(0);
    // The pump gives ids to an output's calls and huhs in the order in which they were written.
    let is_huh = |message: &&&Message| message.role == Role::Correction;
    let mut attempts = messages[recent..].iter().filter(is_huh).peekable();
    let (mut unanswered, mut at) = (Vec::new(), 0);
    for group in messages.chunk_by(|a, b| a.is_response() == b.is_response()) {
        at += group.len();
        if !group[0].is_response() {
            unanswered.clear();
            let mut number = 0;
            for message in group {
                if message.begins_exchange() {
                    let shown = turns.show(message, &|message| request(message, sender, agent));
                    turns.user_says(shown);
                    turns.user_says(context(message));
                    continue;
                }
                while let Some(huh) = attempts.next_if(|huh| huh.id < message.id) {
                    turns.model_says(attempt(huh));
                    number += 1;
                }
                if message.kind() == Kind::Call {
                    number += 1;
                    let call = Call { number, message };
                    turns.add_call(call);
                    unanswered.push(call);
                }
                turns.model_says(&written(message, sender));
            }
            continue;
        }
        for round in group.chunk_by(|a, b| !starts_round(a, b) && !contexts.contains_key(&a.id)) {
            let (mut huhs, replies): (Vec<&Message>, Vec<_>) =
                round.iter().partition(|message| message.role == Role::Correction);
            huhs.retain(|_| at > recent);
            while let Some(huh) = attempts.next_if(|next| huhs.iter().any(|huh| huh.id == next.id))
            {
                turns.model_says(attempt(huh));
            }
            // Only if all its calls have ended, and each result has named its call, is a missing one known.
            let is_complete = agent.gather == Some(Gather::All)
                && replies.iter().all(|reply| reply.in_reply_to != 0);
            unanswered.retain(|call| {
                is_complete && replies.iter().all(|reply| reply.in_reply_to != call.message.id)
            });
            let mut shown: Vec<_> =
                unanswered.drain(..).map(|call| (call.message.id, Err(call))).collect();
            shown.extend(replies.iter().map(|reply| (reply.in_reply_to, Ok(*reply))));
            shown.extend(huhs.iter().map(|huh| (huh.id, Ok(*huh))));
            shown.sort_by_key(|(call, _)| *call);
            let is_shown = !shown.is_empty();
            for (_, reply) in shown {
                let content = match reply {
                    Ok(huh) if huh.role == Role::Correction => {
                        readable(huh.payload().xml(), Style::Unambiguous).into()
                    }
                    Ok(reply) => turns.show_reply(reply, false),
                    Err(call) => results::show_nothing(call).into(),
                };
                turns.user_says(content);
            }
            if is_shown {
                turns.user_says(context(round[round.len() - 1]));
            }
        }
    }
}

fn attempt(huh: &Message) -> &str {
    huh.payload().huh().and_then(Huh::attempt).unwrap_or_default()
}

/// A small model would copy the tag around a question. An agent with typed replies needs tags to
/// tell its messages apart, and text with markup keeps its tag, or it could pass for a result.
fn request(message: &Message, sender: Sender<'_>, agent: &Listener) -> String {
    let text = only_text(message, agent.pipeline.contract.root());
    let text = text.filter(|text| takes_prose(agent) && !text.contains('<'));
    text.unwrap_or_else(|| written(message, sender))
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
