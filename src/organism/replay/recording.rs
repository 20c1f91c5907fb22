//! A stored conversation as the runs of its handlers, and the handler that plays those back.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, SystemTime};

use crate::exchange::Record;
use crate::handlers::Handled;
use crate::message::{Huh, Kind, Message, Name, Payload, SYSTEM};
use crate::pipeline::Outcome;
use crate::pump::{Consultation, Delivery, Handler, Output, Usage};

#[derive(Default)]
pub(super) struct Recording {
    /// The calls that came from outside.
    pub inputs: Vec<Message>,
    /// Those, and all that followed from them.
    pub messages: Vec<Message>,
    runs: Vec<Run>,
}

#[derive(Clone)]
struct Run {
    handled: Message,
    /// The call that began the exchange on its thread.
    opening: Option<Payload>,
    consulted: Vec<Consultation>,
    outputs: Vec<Message>,
}

pub(super) struct Playback {
    unused: Mutex<Vec<Run>>,
    /// If it is there, only its model is played back.
    agent: Option<Arc<dyn Handler>>,
}

impl Recording {
    pub fn new(records: Vec<Record>) -> Self {
        let (mut own, mut places, mut openings) = (Self::default(), HashMap::new(), HashMap::new());
        for record in records {
            let (id, thread) = (record.id.clone(), record.metadata["pump"]["thread"].to_string());
            let cause = record
                .parent_id
                .as_ref()
                .and_then(|parent| places.get(parent))
                .map(|&at: &usize| &mut own.runs[at]);
            if record.metadata["pump"]["kind"] == "model" {
                cause.into_iter().for_each(|run| run.consulted.push(consultation(&record)));
                continue;
            }
            let Some(message) = record.into_message() else { continue };
            match cause {
                Some(run) => run.outputs.push(message.clone()),
                None if message.kind == Kind::Call && message.from() != SYSTEM => {
                    own.inputs.push(message.clone())
                }
                // What a client sent and had refused is not kept whole, so it cannot be sent again.
                None => continue,
            }
            if message.kind == Kind::Call {
                openings.insert(thread.clone(), message.payload.clone());
            }
            places.insert(id, own.runs.len());
            own.runs.push(Run {
                handled: message.clone(),
                opening: openings.get(&thread).cloned(),
                consulted: Vec::new(),
                outputs: Vec::new(),
            });
            own.messages.push(message);
        }
        // Of the replies that were gathered for one run, the last stands for all.
        own.runs.retain(|run| {
            run.handled.kind == Kind::Call || !run.outputs.is_empty() || !run.consulted.is_empty()
        });
        own
    }
}

fn consultation(record: &Record) -> Consultation {
    let pump = &record.metadata["pump"];
    let (text, count) = (
        |key: &str| pump[key].as_str().unwrap_or_default().into(),
        |key: &str| pump[key].as_u64().unwrap_or(0),
    );
    Consultation {
        model: text("model"),
        provider: text("provider"),
        usage: Usage { input: count("input_tokens"), output: count("output_tokens") },
        began: SystemTime::now(),
        took: Duration::ZERO,
        text: record.body.clone(),
        ending: serde_json::from_value(pump["ending"].clone()).ok(),
    }
}

impl Playback {
    pub fn new(recording: &Recording, listener: &Name, agent: Option<Arc<dyn Handler>>) -> Self {
        let own = recording.runs.iter().filter(|run| run.handled.to == *listener);
        Self { unused: Mutex::new(own.cloned().collect()), agent }
    }

    /// The next run in an exchange that began as this one did, or else just the next.
    fn take(&self, delivery: &Delivery) -> Option<Run> {
        let opening = delivery
            .history()
            .iter()
            .chain([delivery.message()])
            .rfind(|message| message.begins_exchange());
        let mut unused = self.unused.lock().unwrap_or_else(PoisonError::into_inner);
        let is_alike = |run: &Run| {
            run.opening.as_ref().map(Payload::xml) == opening.map(|call| call.payload.xml())
        };
        let place = unused.iter().position(is_alike).unwrap_or(0);
        (place < unused.len()).then(|| unused.remove(place))
    }

    async fn play(&self, delivery: Delivery) -> Result<Output, Huh> {
        let name = delivery.message().to.clone();
        let run = self
            .take(&delivery)
            .ok_or_else(|| Huh::failed(format!("the recording has no more outputs of {name}")))?;
        if let (Some(agent), Some(log)) = (&self.agent, &delivery.consultations)
            && run.consulted.last().is_some_and(|last| last.ending.is_some())
        {
            *log.lock() = run.consulted;
            return agent.handle(delivery).await;
        }
        let mut output = Output::new();
        for message in
            run.outputs.iter().filter(|message| message.kind == Kind::Huh || message.from == name)
        {
            output = match (message.kind, message.payload.huh()) {
                (_, Some(huh)) if message.to != name && run.outputs.len() == 1 => {
                    return Err(huh.clone());
                }
                (_, Some(huh)) => output.outcome(Outcome::Refused(huh.clone())),
                (Kind::Call, _) => output.xml(format!(
                    "<message><to>{}</to>{}</message>",
                    message.to,
                    message.payload.xml()
                )),
                _ => output.element(message.payload.xml().into()),
            };
        }
        Ok(output)
    }
}

impl Handler for Playback {
    fn handle(&self, delivery: Delivery) -> Handled<'_> {
        Box::pin(self.play(delivery))
    }
}
