//! Runs a stored conversation again, in memory, against the present configuration.

mod compare;
mod playback;
mod recording;

use std::collections::BTreeMap;
use std::sync::Arc;

pub(crate) use self::compare::Comparison;
use self::playback::{Playback, Transcript};
use self::recording::Recording;
use super::Organism;
use crate::config::Store;
use crate::contract::did_you_mean;
use crate::exchange::{ExchangeClient, Location, Memory};
use crate::message::{Code, Name};
use crate::pump::{Access, Approver, Caller, Listener, Membership, Pump, Table};

pub(crate) struct Replay {
    /// Every listener that the conversation can reach, and where its outputs will come from.
    pub sources: BTreeMap<Name, Source>,
    table: Arc<Table>,
    recording: Recording,
    transcript: Arc<Transcript>,
    /// The bus's clients, who see only their `tools`.
    clients: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Source {
    /// It really runs.
    Handler,
    /// The agent runs, on its model's recorded text.
    RecordedModel,
    RecordedOutput,
}

impl Organism {
    /// `recorded` are the listeners that are not to run.
    pub(crate) async fn replay(
        mut self,
        conversation: &str,
        recorded: &[String],
    ) -> Result<Replay, String> {
        const MAX_MESSAGES: usize = 100_000;
        let exchange = &self.settings.exchange;
        if exchange.store == Some(Store::Memory)
            || matches!(&exchange.location, Location::File(file) if !file.exists())
        {
            return Err("nothing is stored here; conversations are kept by `xmlpump run`, or with exchange: sqlite".into());
        }
        let exchange = ExchangeClient::open(&self.settings.exchange.location)
            .await
            .map_err(|error| error.0)?;
        let records = exchange
            .conversation(conversation, MAX_MESSAGES + 1, None)
            .await
            .map_err(|error| error.0)?;
        if records.len() > MAX_MESSAGES {
            return Err(format!("the conversation has more than {MAX_MESSAGES} messages"));
        }
        let recording = Recording::new(records, false);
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
        let played_back = self.played_back();
        let source = |listener: &Listener| match listener {
            _ if played_back.contains(&listener.name().as_str()) => Source::RecordedOutput,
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
        let (mut sources, mut next) = (
            BTreeMap::new(),
            recording.inputs.iter().filter_map(|(call, _)| table.get(&call.to)).collect::<Vec<_>>(),
        );
        while let Some(listener) = next.pop() {
            if sources.insert(listener.name().clone(), source(listener)).is_none() {
                next.extend(table.tools_of(listener));
            }
        }
        let transcript = Arc::new(Transcript::default());
        let table = table.altered(table.telemetry.clone(), |listener| {
            let agent = match source(listener) {
                Source::Handler => return listener.clone(),
                Source::RecordedModel => Some(listener.handler.clone()),
                Source::RecordedOutput => None,
            };
            let handler =
                Arc::new(Playback::new(&recording, listener.name(), agent, transcript.clone()));
            Listener { handler, needs_approval: false, ..listener.clone() }
        });
        let clients = self
            .settings
            .bus
            .iter()
            .flat_map(|bus| &bus.clients)
            .map(|client| client.name.value.clone())
            .collect();
        Ok(Replay { sources, table: Arc::new(table), recording, transcript, clients })
    }

    /// The listeners whose kinds must not run again.
    fn played_back(&self) -> Vec<&str> {
        let listeners = self.settings.listeners.iter();
        let all =
            listeners.filter_map(|own| Some((&*own.name.value, &own.handler.as_ref()?.value)));
        let capabilities: Vec<_> = all.clone().filter_map(|(_, own)| own.capability()).collect();
        all.filter(|(_, own)| own.kind(&self.builder.capabilities).is_played_back(&capabilities))
            .map(|(name, _)| name)
            .collect()
    }
}

impl Replay {
    /// Whether the conversation was cancelled, or has had no answer yet.
    pub fn is_cut_short(&self) -> bool {
        let mut messages = self.recording.lines.iter().map(|line| &line.message);
        let is_cancelled = messages
            .clone()
            .any(|message| message.payload.huh().is_some_and(|huh| huh.code() == Code::Cancelled));
        is_cancelled
            || !messages.any(|message| {
                self.recording.inputs.iter().any(|(call, _)| call.from == message.to)
            })
    }

    pub async fn run(self) -> std::io::Result<Comparison> {
        let observers = vec![self.transcript.clone() as _];
        let started = Pump::start(
            self.table.clone(),
            Box::new(Memory::default()),
            Approver::Absent,
            observers,
        );
        let (pump, task) = started.map_err(std::io::Error::other)?;
        for (call, as_sent) in &self.recording.inputs {
            let text =
                format!("<message><to>{}</to><thread>replay</thread>{as_sent}</message>", call.to);
            let is_client = self.clients.iter().any(|client| client == call.from());
            let access = if is_client { Access::Client } else { Access::Operator };
            pump.ask(Caller { access, ..Caller::operator(&call.from) }, &text).await;
        }
        pump.drain().await;
        task.await?;
        futures_util::future::join_all(
            self.table.listeners().iter().map(|listener| listener.handler.stop()),
        )
        .await;
        Ok(compare::compare(
            &self.recording.lines,
            &Recording::new(self.transcript.records(), true).lines,
        ))
    }
}
