//! Reads the parts of a run's input.

use serde_json::Value;

use crate::bus::commands::{self, Decision};
use crate::bus::request::{malformed, parse_any};
use crate::contract::JsonKind;
use crate::message::{Huh, Payload};
use crate::pipeline::{Limits, Pipeline};
use crate::pump::payload_of_text;

/// A message's content is a string, or a list of parts.
pub(super) fn text(content: &Value) -> Result<String, Huh> {
    let texts: Option<Vec<_>> = match content {
        Value::Array(parts) => {
            let texts =
                parts.iter().map(|part| part["text"].as_str().filter(|_| part["type"] == "text"));
            texts.collect()
        }
        other => other.as_str().map(|text| vec![text]),
    };
    Ok(texts.ok_or_else(|| malformed("a user's message may hold only text"))?.join("\n"))
}

/// A listener that has several required fields takes text that is their JSON.
pub(super) fn payload(to: &Pipeline, text: &str, limits: &Limits) -> Result<Payload, Huh> {
    payload_of_text(to, text, limits).or_else(|huh| match parse_any(text.as_bytes()) {
        Ok(fields) if fields.view().kind() == JsonKind::Object => {
            commands::check(to, fields.view(), limits)
        }
        _ if to.contract.keys().len() > 1 => {
            Err(Huh::invalid(format!("{} has several fields: write them as JSON", to.name)))
        }
        _ => Err(huh),
    })
}

/// An interrupt's id names its call, and the last message that its run showed. The server then
/// needs to keep nothing between the two runs.
pub(super) fn interrupt(id: &Value) -> Result<(u64, u64), Huh> {
    let parts = id.as_str().and_then(|id| id.split_once('-'));
    let numbers = parts.and_then(|(call, seen)| call.parse().ok().zip(seen.parse().ok()));
    numbers.ok_or_else(|| malformed(UNKNOWN_INTERRUPT))
}

pub(super) const UNKNOWN_INTERRUPT: &str = "this thread has no interrupt with that interruptId";

pub(super) fn decision(entry: &Value, is_question: bool) -> Result<Decision, Huh> {
    let payload = &entry["payload"];
    match entry["status"].as_str() {
        Some("cancelled") => Ok(Decision::deny(None)),
        Some("resolved") if is_question => match payload.get("answer").unwrap_or(payload) {
            Value::Null => Err(malformed("the payload must have an answer")),
            answer => Ok(Decision::Answer(answer.clone())),
        },
        // Running the call as it was would not be what the user approved.
        Some("resolved") if !payload["editedArgs"].is_null() => {
            Err(malformed("a call cannot be edited: deny it, and give the change as the reason"))
        }
        Some("resolved") => match payload.as_bool().or(payload["approved"].as_bool()) {
            Some(true) => Ok(Decision::Approve),
            Some(false) => Ok(Decision::deny(payload["reason"].as_str())),
            None => Err(malformed("the payload must have approved, true or false")),
        },
        _ => Err(malformed("status must be resolved or cancelled")),
    }
}
