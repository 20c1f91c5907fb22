//! A flow over a stream from outside. It is a client of the pump, and all of it one conversation.

use std::sync::Arc;

use serde_json::Value;
use tokio::task::JoinSet;

use super::built_in::{JSON, STRING};
use super::graph::INPUT;
use super::types::Type;
use super::{Event, Format, Graph, Item, Machine};
use crate::message::{Code, Huh, Name, ThreadId};
use crate::pipeline::{Directory, Limits, Outcome, Pipeline, Replies, Sender, Visibility};
use crate::pump::{self, Caller, Client, Events, Pump};
use crate::task;

pub(crate) struct Stream {
    pub machine: Machine,
    client: Client,
    replies: Events,
    label: Name,
    /// It keeps the conversation, and so its histories and its budget, through gaps in the input.
    _keeper: JoinSet<()>,
}

/// Turns lines into a flow's input.
pub(crate) struct Reader {
    graph: Arc<Graph>,
    pipelines: Vec<Arc<Pipeline>>,
    nobody: Directory,
    limits: Limits,
}

impl Stream {
    pub fn new(graph: Arc<Graph>, pump: &Pump, caller: Caller, is_traced: bool) -> Self {
        // Each step has at most one call open, so the graph is the bound.
        let (client, replies) = pump.connect(caller.clone(), usize::MAX);
        let label: Name = format!("{}-{}", graph.name, ThreadId::random()).into();
        let (mut keeper, (toucher, _), own) =
            (JoinSet::new(), pump.connect(caller, 1), label.clone());
        let pause = pump.table().limits.idle_timeout / 4;
        task::spawn_in(&mut keeper, async move {
            loop {
                tokio::time::sleep(pause).await;
                toucher.touch(&own).await;
            }
        });
        Self {
            machine: Machine::new(graph, pump.table().limits, is_traced),
            client,
            replies,
            label,
            _keeper: keeper,
        }
    }

    /// Sends the machine's commands, and hands on its outputs and its trace.
    pub async fn act(&mut self, mut show: impl FnMut(Event)) {
        for event in self.machine.events.drain(..) {
            match event {
                Event::Command(thread_key, command) => {
                    self.client
                        .send_outcome(
                            Outcome::Command(thread_key, command.into()),
                            Some(self.label.clone()),
                        )
                        .await;
                }
                event => show(event),
            }
        }
    }

    /// Waits for a step, and tells the machine. It may be dropped and called again.
    pub async fn listen(&mut self) {
        let first = self.replies.next().await;
        for event in first.into_iter().chain(std::iter::from_fn(|| self.replies.ready())) {
            if let pump::Event::Reply(reply) = event {
                self.machine.receive(reply.message());
            }
        }
    }

    /// Waits for the last commands. Replies that cross them are for steps that have ended.
    pub async fn finish(self) -> Result<(), Huh> {
        let Self { machine, client, mut replies, .. } = self;
        drop(client);
        while replies.next().await.is_some() {}
        machine.finish()
    }
}

impl Reader {
    pub fn new(graph: Arc<Graph>, limits: Limits) -> Self {
        let pipeline = |ty: &Type| {
            let named =
                if let Type::Named(own) = ty { own } else { graph.known.get(ty.root()?)? };
            let (name, contract) = (named.name.clone(), named.contract.clone());
            Some(Arc::new(Pipeline { name, contract, repair: true, typed: true }))
        };
        let mut pipelines: Vec<_> = graph.end(INPUT).0.iter().filter_map(pipeline).collect();
        pipelines.dedup_by(|one, other| Arc::ptr_eq(&one.contract, &other.contract));
        Self { graph, pipelines, nobody: Directory::default(), limits }
    }

    pub fn read(&self, format: Format, line: &str) -> Result<Item, Huh> {
        let (types, limits) = (self.graph.end(INPUT), &self.limits);
        match format {
            Format::Xml => self.read_xml(line).or_else(|huh| {
                let json = types.has_plain(JSON).then(|| self.xml_as_json(line)).flatten();
                json.and_then(|value| Item::json((&value).into(), limits).ok()).ok_or(huh)
            }),
            Format::Json => types.parse_json(line, limits),
            Format::Text => types.read_json((&Value::from(line)).into(), limits),
        }
    }

    /// The ways in which a filter may read a line that has none of the input's types. There are
    /// none if it cannot be parsed. In XML with no type, `5` may be a string or a number.
    pub fn read_untyped(&self, format: Format, line: &str) -> Vec<Item> {
        let values = match format {
            Format::Xml => self.xml_as_json(line).map(|value| vec![with_scalars(&value), value]),
            Format::Json => line.parse().ok().map(|value| vec![value]),
            Format::Text => None,
        };
        let items = values.iter().flatten().map(|value| Item::json(value.into(), &self.limits));
        items.collect::<Result<_, _>>().unwrap_or_default()
    }

    fn xml_as_json(&self, line: &str) -> Option<Value> {
        let found = self.sender(Replies::Any).extract(line);
        let [only] = &found[..] else { return None };
        let Outcome::Reply(payload) = &only.outcome else { return None };
        Some(
            self.graph
                .known
                .adopt(payload.clone(), &self.limits)
                .ok()?
                .value()
                .into_owned()
                .into_value(),
        )
    }

    fn sender<'a>(&'a self, replies: Replies<'a>) -> Sender<'a> {
        let (directory, limits) = (&self.nobody, &self.limits);
        Sender { directory, sees: &Visibility::All, replies, limits, from_model: false }
    }

    fn read_xml(&self, line: &str) -> Result<Item, Huh> {
        let (types, limits) = (self.graph.end(INPUT), &self.limits);
        let sender = self.sender(Replies::Only(&self.pipelines));
        let mut found = sender.extract(line).into_iter().map(|found| found.outcome);
        let error = match (found.next(), found.next()) {
            (Some(Outcome::Reply(payload)), None) => {
                return types.conform(self.graph.known.adopt(payload, limits)?, limits);
            }
            (Some(Outcome::Refused(huh)), _) if huh.code() != Code::NoRoute => return Err(huh),
            (Some(Outcome::Reply(_)), Some(_)) => {
                "a line holds one payload, and this holds more".into()
            }
            _ if line.trim_start().starts_with(['{', '[', '"']) => {
                format!("expected {types}; for JSON Lines, add --json")
            }
            _ if types.has_plain(STRING) => {
                format!("expected {types}; for plain lines, add --text")
            }
            _ => format!("expected {types}"),
        };
        let huh = Huh::new(Code::InvalidPayload, error).with_attempt(line);
        Err(self.pipelines.iter().take(1).fold(huh, |huh, first| huh.with_example(&first.contract)))
    }
}

/// With each string that spells a number or a truth value as that.
fn with_scalars(value: &Value) -> Value {
    match value {
        Value::String(text) => match text.parse() {
            Ok(scalar @ (Value::Number(_) | Value::Bool(_))) => scalar,
            _ => value.clone(),
        },
        Value::Array(items) => items.iter().map(with_scalars).collect(),
        Value::Object(members) => {
            members.iter().map(|(key, own)| (key.clone(), with_scalars(own))).collect()
        }
        _ => value.clone(),
    }
}
