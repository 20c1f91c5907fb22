//! The calls and questions that wait for the person at the console.

use std::io;

use super::screen;
use crate::message::{Name, ThreadId};
use crate::pump::{Answer, Approval, HeldCall, Pump};

/// Shows a call that has just been held.
pub(super) async fn announce(
    pump: &Pump,
    conversation: ThreadId,
    call: Approval,
) -> io::Result<()> {
    if !pump.table().get(&call.to).is_some_and(|listener| listener.asks_person) {
        return show(&HeldCall { call, question: None });
    }
    let held = pump.held(Some(conversation)).await;
    held.iter().filter(|own| own.call.id == call.id).try_for_each(show)
}

/// The whole payload is shown, since no one can approve what they have not seen.
pub(super) fn show(held: &HeldCall) -> io::Result<()> {
    let Approval { id, from, to, .. } = &held.call;
    let Some(question) = &held.question else {
        let payload = held.call.text();
        return screen::show(&format!(
            "{from} asks to call {to}: {payload}\n  /approve {id} or /deny {id}"
        ));
    };
    let quote = |lines: &[(Name, String)]| -> String {
        let each = lines.iter().map(|(from, text)| (from, text.replace('\n', "\n  >   ")));
        each.map(|(from, text)| format!("  > {from}: {text}\n")).collect()
    };
    let mut text = quote(&question.earlier);
    text += &format!("{from} asks {to}: {}\n{}", held.said(), quote(&question.later));
    text += &format!("  /answer {id} TEXT");
    text.extend(question.handoffs.iter().map(|name| format!(", /handoff {id} {name}")));
    screen::show(&format!("{text} or /deny {id}"))
}

pub(super) async fn decide(pump: &Pump, id: Option<u64>, denial: Option<String>) -> io::Result<()> {
    let all = pump.held(None).await;
    match choose(&all, id) {
        Some(HeldCall { question: Some(_), call }) if denial.is_none() => {
            screen::show(&format!("That is a question: /answer {} TEXT", call.id))
        }
        Some(held) if pump.decide(held.call.id, denial).await => Ok(()),
        _ if all.is_empty() => screen::show("No call is held."),
        _ => screen::show(&format!("Give the number of a held call: {:?}", ids(&all))),
    }
}

pub(super) async fn answer(pump: &Pump, id: Option<u64>, answer: Answer) -> io::Result<()> {
    let mut all = pump.held(None).await;
    all.retain(|held| held.question.is_some());
    match choose(&all, id) {
        Some(held) => send(pump, held, answer).await,
        None if all.is_empty() => screen::show("No question waits."),
        None => screen::show(&format!("Begin with the number of a question: {:?}", ids(&all))),
    }
}

/// Takes a plain line for the answer to what the chat's agent has asked, since the agent would not
/// read it before it had one. Returns whether there was such a question.
pub(super) async fn answer_own(pump: &Pump, chat: ThreadId, text: &str) -> io::Result<bool> {
    let is_asked = |held: &HeldCall| held.question.as_ref().is_some_and(|own| !own.is_handed_over);
    let Some(held) = pump.held(Some(chat)).await.into_iter().find(is_asked) else {
        return Ok(false);
    };
    send(pump, &held, Answer::Reply(text.into())).await.map(|()| true)
}

async fn send(pump: &Pump, held: &HeldCall, answer: Answer) -> io::Result<()> {
    match pump.answer(&held.call, answer).await {
        Ok(true) => Ok(()),
        Ok(false) => screen::show("That question no longer waits."),
        Err(huh) => {
            let example = huh.example().map(|example| format!("\n  for example: {example}"));
            screen::show(&format!("It still waits. {huh}{}", example.unwrap_or_default()))
        }
    }
}

/// With no id, the only one.
fn choose(all: &[HeldCall], id: Option<u64>) -> Option<&HeldCall> {
    all.iter().find(|held| id.map_or(all.len() == 1, |id| id == held.call.id))
}

fn ids(all: &[HeldCall]) -> Vec<u64> {
    all.iter().map(|held| held.call.id).collect()
}
