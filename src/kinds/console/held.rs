//! The calls and questions that wait for the person at the console.

use std::collections::HashSet;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};

use super::screen;
use crate::message::{Name, ThreadId};
use crate::pump::{Answer, Approval, HeldCall, Pump};

/// With an admin channel, held calls outlast the console's input, and it would seem to hang.
#[derive(Default)]
pub(super) struct EndOfInput {
    is_unexplained: AtomicBool,
}

impl EndOfInput {
    pub async fn reach(&self, pump: &Pump) {
        self.is_unexplained.store(true, Ordering::Relaxed);
        self.explain_wait(pump).await;
    }

    pub async fn explain_wait(&self, pump: &Pump) {
        if self.is_unexplained.load(Ordering::Relaxed)
            && !pump.held(None).await.is_empty()
            && self.is_unexplained.swap(false, Ordering::Relaxed)
        {
            tracing::info!(
                "the console's input has ended, and a call still waits for a person: \
                 run `xmlpump admin approvals` in another terminal, or press Ctrl-C to stop"
            );
        }
    }
}

/// Shows the held calls whose announcements may have been missed, and gives the ids of all.
pub(super) async fn show_unlisted(pump: &Pump, listed: &HashSet<u64>) -> io::Result<HashSet<u64>> {
    let all = pump.held(None).await;
    all.iter().filter(|held| !listed.contains(&held.call.id)).try_for_each(show)?;
    Ok(all.iter().map(|held| held.call.id).collect())
}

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
fn show(held: &HeldCall) -> io::Result<()> {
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
    let all = pump.held(Some(chat)).await;
    let Some(held) = all.iter().find(|held| is_asked(held)) else {
        // People type "yes", and would then wait for ever.
        if let Some(HeldCall { call, .. }) = all.iter().find(|held| held.question.is_none()) {
            let Approval { id, from, .. } = call;
            screen::show(&format!("{from} will read that after /approve {id} or /deny {id}."))?;
        }
        return Ok(false);
    };
    send(pump, held, Answer::Reply(text.into())).await.map(|()| true)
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
