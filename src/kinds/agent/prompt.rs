//! What an agent's model is told: its instructions, its tools, and the thread so far.

use std::collections::VecDeque;
use std::time::SystemTime;

use super::native_turns::NativeTurns;
use super::tools::Functions;
use super::turns::Turns;
use super::{AgentSettings, native_system, system, xml_turns};
use crate::llm::{Attachment, Backend, Calls, Prompt};
use crate::message::{Message, Role, media};
use crate::pump::{Account, Delivery, Listener};

/// The history is the same for every backend, but each is shown it in the way that it makes calls.
pub(super) fn build(
    settings: &AgentSettings,
    listener: &Listener,
    delivery: &Delivery,
    backend: &Backend,
    context: &str,
) -> Prompt {
    let messages: Vec<_> = delivery.history().iter().chain([delivery.message()]).collect();
    let (messages, table) = (remembered(&messages, settings), &delivery.table);
    let (mut prompt, mut turns) = (Prompt::default(), Turns::new(settings.terms.max_media_bytes));
    if backend.calls() == Calls::Native {
        let functions = Functions::new(listener, table, settings.lists_itself);
        prompt.system = native_system::build(settings, listener, &functions);
        prompt.tools = functions.declare();
        NativeTurns::new(&mut turns, listener, &functions, backend.origin()).add(messages);
    } else {
        prompt.system = system::build(settings, listener, delivery);
        prompt.grammar =
            (backend.calls() == Calls::Grammar).then(|| system::grammar(listener, table));
        xml_turns::add(&mut turns, messages, table.sender_for(listener), listener);
    }
    turns.user_says(context.to_owned().into());
    turns.end_with_user();
    Prompt { turns: turns.all, ..prompt }
}

/// What is true only of this run. It ends the prompt, and a note keeps it there for later ones.
pub(super) fn context(
    settings: &AgentSettings,
    delivery: &Delivery,
    account: &Account,
    budget: Option<u64>,
) -> String {
    let (mut lines, open) = (Vec::new(), delivery.open_calls());
    if open > 0 {
        lines.push(format!(
            "Results still to come: {open}. Until they have come, you may make more calls or \
            write nothing, but do not answer."
        ));
    }
    if settings.terms.runtime_context {
        let time = humantime::format_rfc3339_seconds(SystemTime::now());
        let spent = account.meter.usage().total();
        let budget = budget.map_or(String::new(), |budget| format!(", of a budget of {budget}"));
        lines.push(format!(
            "[The time is {time}. This conversation has used {spent} tokens{budget}.]"
        ));
    }
    lines.join("\n")
}

/// The present exchange, and whole ones before it. Leaving one out changes the prompt's beginning,
/// so each time enough go to make room for several more.
fn remembered<'m>(messages: &'m [&'m Message], settings: &AgentSettings) -> &'m [&'m Message] {
    let max = if settings.terms.amnesiac { 0 } else { settings.terms.max_history_bytes };
    // Where each exchange that is kept starts, with the bytes before it.
    let (mut kept, mut bytes) = (VecDeque::new(), 0);
    for (at, message) in messages.iter().enumerate().filter(|(_, own)| own.role != Role::Note) {
        kept.extend(message.begins_exchange().then_some((at, bytes)));
        let xml = message.payload().xml();
        let attached = media::find(xml).into_iter().map(|base64| base64.len());
        bytes +=
            xml.len() - attached.map(|size| size.saturating_sub(Attachment::WEIGHT)).sum::<usize>();
        if kept.front().is_some_and(|(_, before)| bytes - before > max) {
            while kept.len() > 1 && bytes - kept[0].1 > max - max / 4 {
                kept.pop_front();
            }
        }
    }
    &messages[kept.front().map_or(0, |(at, _)| *at)..]
}
