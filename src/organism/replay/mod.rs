//! Runs a stored conversation again, in memory, against the present configuration.

mod recording;

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::SystemTime;

use self::recording::{Playback, Recording};
use super::Organism;
use crate::contract::did_you_mean;
use crate::exchange::{Board, Memory, Posted};
use crate::message::{Kind, Message, Name, SYSTEM};
use crate::pump::{Attendance, Caller, Listener, Mark, Membership, Observer, Pump, Table};

pub(crate) struct Replay {
    /// Every listener that the conversation can reach, and where its outputs will come from.
    pub cast: BTreeMap<Name, Source>,
    table: Arc<Table>,
    recording: Recording,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Source {
    /// It really runs.
    Handler,
    /// The agent runs, on its model's recorded text.
    RecordedModel,
    RecordedOutput,
}

pub(crate) enum Comparison {
    /// With how many messages there were.
    Same(usize),
    /// `matched` messages of the recording come before it.
    Different { matched: usize, recorded: Option<Message>, now: Option<Message> },
}

#[derive(Default)]
struct Transcript(Mutex<Vec<Message>>);

impl Organism {
    /// `recorded` are the listeners that are not to run.
    pub(crate) async fn replay(
        mut self,
        conversation: &str,
        recorded: &[String],
    ) -> Result<Replay, String> {
        const MAX_MESSAGES: usize = 100_000;
        let board = Board::open(&self.settings.exchange.location).await.map_err(|error| error.0)?;
        let records =
            board.conversation(conversation, MAX_MESSAGES + 1).await.map_err(|error| error.0)?;
        if records.len() > MAX_MESSAGES {
            return Err(format!("the conversation has more than {MAX_MESSAGES} messages"));
        }
        let recording = Recording::new(records);
        if recording.inputs.is_empty() {
            return Err(format!(
                "the exchange has no call that began a conversation {conversation}"
            ));
        }
        self.assembly = self.assembly.discovered(&self.settings, &self.builder.capabilities).await;
        let table = self.table();
        let names = || table.listeners().iter().map(|listener| &**listener.name());
        if let Some(unknown) =
            recorded.iter().find(|given| !names().any(|name| Membership::covers(given, name)))
        {
            return Err(format!(
                "--recorded: there is no listener named \"{unknown}\"{}",
                did_you_mean(unknown, names())
            ));
        }
        let source = |listener: &Listener| match listener {
            _ if recorded.iter().any(|given| Membership::covers(given, listener.name())) => {
                Source::RecordedOutput
            }
            // No one is there to approve, or to work a queue.
            Listener { needs_approval: true, .. } | Listener { only_waits: true, .. } => {
                Source::RecordedOutput
            }
            Listener { meter: Some(_), .. } => Source::RecordedModel,
            _ => Source::Handler,
        };
        let (mut cast, mut next) = (
            BTreeMap::new(),
            recording.inputs.iter().filter_map(|call| table.get(&call.to)).collect::<Vec<_>>(),
        );
        while let Some(listener) = next.pop() {
            if cast.insert(listener.name().clone(), source(listener)).is_none() {
                next.extend(
                    table
                        .listeners()
                        .iter()
                        .filter(|tool| !tool.boots() && listener.sees.includes(tool.name())),
                );
            }
        }
        let table = table.altered(table.telemetry.clone(), |listener| {
            let agent = match source(listener) {
                Source::Handler => return listener.clone(),
                Source::RecordedModel => Some(listener.handler.clone()),
                Source::RecordedOutput => None,
            };
            let handler = Arc::new(Playback::new(&recording, listener.name(), agent));
            Listener { handler, needs_approval: false, ..listener.clone() }
        });
        Ok(Replay { cast, table: Arc::new(table), recording })
    }
}

impl Replay {
    pub async fn run(self) -> std::io::Result<Comparison> {
        let transcript = Arc::new(Transcript::default());
        let started = Pump::start(
            self.table.clone(),
            Box::new(Memory::default()),
            Attendance::Absent,
            vec![transcript.clone()],
        );
        let (pump, task) = started.map_err(std::io::Error::other)?;
        for call in &self.recording.inputs {
            let text = format!(
                "<message><to>{}</to><thread>replay</thread>{}</message>",
                call.to,
                call.payload.xml()
            );
            pump.ask(Caller::operator(&call.from), &text).await;
        }
        pump.drain().await;
        task.await?;
        futures_util::future::join_all(
            self.table.listeners().iter().map(|listener| listener.handler.stop()),
        )
        .await;
        let now = std::mem::take(&mut *transcript.0.lock().unwrap_or_else(PoisonError::into_inner));
        Ok(compare(self.recording.messages, now))
    }
}

impl Observer for Transcript {
    fn observe(&self, _: SystemTime, _: &[Mark], posted: &[Posted]) {
        self.0
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .extend(posted.iter().map(|posted| posted.message.clone()));
    }
}

/// Calls that run side by side may end in any order, so order alone is no difference.
fn compare(mut recorded: Vec<Message>, mut now: Vec<Message>) -> Comparison {
    // The system's replies are only signals and timings.
    for all in [&mut recorded, &mut now] {
        all.retain(|message| message.kind != Kind::Reply || message.from() != SYSTEM);
    }
    let (missing, extra) = (unmatched(&recorded, &now), unmatched(&now, &recorded));
    let (matched, lost) =
        missing.first().map_or((recorded.len(), None), |&at| (at, Some(&recorded[at])));
    let mut extra = extra.iter().map(|&at| &now[at]);
    let in_its_place = extra
        .clone()
        .find(|new| lost.is_some_and(|old| (&old.from, &old.to) == (&new.from, &new.to)));
    match (lost, in_its_place.or(extra.next())) {
        (None, None) => Comparison::Same(matched),
        (lost, new) => {
            Comparison::Different { matched, recorded: lost.cloned(), now: new.cloned() }
        }
    }
}

/// The places in `these` of the messages that `those` does not have as often.
fn unmatched(these: &[Message], those: &[Message]) -> Vec<usize> {
    fn key(message: &Message) -> [&str; 4] {
        [message.kind.as_str(), message.from(), message.to(), message.payload.xml()]
    }
    let mut counts = HashMap::<_, isize>::new();
    those.iter().for_each(|message| *counts.entry(key(message)).or_default() += 1);
    let is_extra = |at: &usize| {
        let count = counts.entry(key(&these[*at])).or_default();
        *count -= 1;
        *count < 0
    };
    (0..these.len()).filter(is_extra).collect()
}
