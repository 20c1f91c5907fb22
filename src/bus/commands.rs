//! What a client that speaks JSON can ask of the pump, on whichever route.

use std::sync::Arc;

use serde_json::{Value, json};

use super::frames::is_label;
use super::request::{malformed, parse_any};
use crate::contract::{Json, JsonBuf, JsonKind};
use crate::message::{Code, Huh, Name, Payload};
use crate::pipeline::{Limits, Outcome, Pipeline, Replies};
use crate::pump::dispatch::LARGE;
use crate::pump::{Answer, Caller, HeldCall, Pump, new_label};
use crate::task;

/// A listener that the caller may call. A hidden one cannot be told from a missing one.
pub(super) fn listener(pump: &Pump, caller: &Caller, name: &str) -> Result<Arc<Pipeline>, Huh> {
    let table = pump.table();
    let sender = table.sender(table.visibility(&caller.name, caller.access), Replies::None);
    // A root tag will do if only one listener takes it, as `area` does for `shapes.area`.
    let by_tag = |huh| match Vec::from_iter(sender.listeners(name))[..] {
        [only] => Ok(only),
        _ => Err(huh),
    };
    sender.named(name).or_else(by_tag).cloned()
}

/// The label that was given, or the message's id, or a new one.
pub(super) fn label(given: Option<&str>, id: Option<&str>) -> Result<Name, Huh> {
    let given = [given, id].into_iter().flatten().find(|text| !text.is_empty());
    match given {
        None => Ok(new_label()),
        Some(label) if is_label(label) => Ok(label.into()),
        Some(_) => Err(malformed("a label or an id has at most 256 bytes, and no control code")),
    }
}

/// Typed JSON, where no text at all stands for a payload with no fields.
pub(super) fn value(body: &[u8]) -> Result<JsonBuf, Huh> {
    if body.trim_ascii().is_empty() { Ok(json!({}).into()) } else { parse_any(body) }
}

pub(super) type Read = Box<dyn FnOnce(&Pipeline, &Limits) -> Result<Payload, Huh> + Send>;

/// Makes a call of what `read` gives. `size` is that of its input.
pub(super) async fn call(
    pump: &Pump,
    pipeline: Arc<Pipeline>,
    size: usize,
    read: Read,
) -> Result<Outcome, Huh> {
    let (limits, to) = (pump.table().limits.text, pipeline.name.clone());
    let reading = move || read(&pipeline, &limits);
    let payload = if size < LARGE { reading() } else { task::blocking(reading).await }?;
    Ok(Outcome::Call { to, payload })
}

/// Checks typed JSON. The example in its huh is JSON too.
pub(super) fn check(pipeline: &Pipeline, value: Json<'_>, limits: &Limits) -> Result<Payload, Huh> {
    let contract = &pipeline.contract;
    let is_empty = value.kind() == JsonKind::Object && value.members().next().is_none();
    let nesting = if is_empty { Ok(()) } else { contract.check_nesting(value) };
    let checked = nesting
        .map_err(|fault| Huh::with_faults(Code::InvalidPayload, vec![fault]))
        .and_then(|()| pipeline.check_any_json(value, limits));
    checked.map_err(|huh| {
        let example = contract.example().and_then(|text| pipeline.check(text, limits).ok());
        huh.restated(example.map(|payload| payload.value().to_string()), None)
    })
}

/// What a person says to a call that waits.
pub(super) enum Decision {
    Approve,
    /// It also declines a question.
    Deny(String),
    Answer(Value),
}

impl Decision {
    pub fn read(value: &Value) -> Result<Self, Huh> {
        match (&value["approve"], &value["answer"]) {
            (Value::Bool(true), Value::Null) => Ok(Self::Approve),
            (Value::Bool(false), Value::Null) => Ok(Self::deny(value["reason"].as_str())),
            (Value::Null, answer) if !answer.is_null() => Ok(Self::Answer(answer.clone())),
            _ => Err(malformed("give either approve, as true or false, or answer")),
        }
    }

    pub fn deny(reason: Option<&str>) -> Self {
        Self::Deny(reason.filter(|text| !text.is_empty()).unwrap_or("the user refused").into())
    }

    /// Whether the caller may say this to that call.
    pub fn check(&self, pump: &Pump, caller: &Caller, held: &HeldCall) -> Result<(), Huh> {
        match (self, &held.question) {
            _ if !may_decide(pump, caller, held) => {
                let why = "this client may not decide this call (approves, under bus.clients)";
                Err(Huh::new(Code::Denied, why))
            }
            (Self::Approve, Some(_)) => Err(malformed("it is a question: give an answer")),
            (Self::Answer(_), None) => Err(malformed("it is no question: give approve")),
            _ => Ok(()),
        }
    }

    /// Returns whether the call was still waiting. After an error, it goes on waiting.
    pub async fn apply(self, pump: &Pump, HeldCall { call, .. }: &HeldCall) -> Result<bool, Huh> {
        match self {
            Self::Approve => Ok(pump.decide(call.id, None).await),
            Self::Deny(why) => Ok(pump.decide(call.id, Some(why)).await),
            Self::Answer(value) => pump.answer(call, Answer::Reply(value)).await,
        }
    }
}

/// For a call in one of the caller's own conversations.
pub(super) fn may_decide(pump: &Pump, caller: &Caller, held: &HeldCall) -> bool {
    held.question.as_ref().is_none_or(|question| !question.is_handed_over)
        && pump.table().may_decide(&caller.name, caller.access, &held.call.to)
}

/// Decides a call, which must wait in one of the caller's own conversations.
pub(super) async fn decide(
    pump: &Pump,
    caller: &Caller,
    (label, call): (&str, u64),
    decision: Decision,
) -> Result<(), Huh> {
    let gone = || {
        let why = format!("no call {call} waits in this conversation");
        Huh::new(Code::NoRoute, why).retryable(false)
    };
    let all = pump.held(Some(pump.conversation_of(caller, label))).await;
    let held = all.iter().find(|held| held.call.id == call).ok_or_else(gone)?;
    decision.check(pump, caller, held)?;
    decision.apply(pump, held).await?.then_some(()).ok_or_else(gone)
}
