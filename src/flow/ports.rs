//! The ports of a step, and the payloads on an agent's.

use serde_json::{Value, json};

use super::types::built_in;
use crate::message::Payload;
use crate::pipeline::Limits;
use crate::pump::News;
use crate::xml;

/// The inlet and the outlet that every step has.
pub(super) const DATA: usize = 0;
/// `ctrl_in` among the inlets, and `ctrl_out` among the outlets.
pub(super) const CONTROL: usize = 1;
pub(super) const TELEMETRY: usize = 2;
pub(super) const OUTLETS: [&str; 3] = ["output", "ctrl_out", "telemetry"];

pub(super) const CONTROL_TYPE: &str = "control";
pub(super) const CONTROL_REPLY_TYPE: &str = "control-reply";
pub(super) const TELEMETRY_TYPE: &str = "telemetry";

pub(super) fn json_schemas() -> [(&'static str, Value); 3] {
    let (text, count) = (json!({"type": "string"}), json!({"type": "integer"}));
    let one_of = |words: &[&str]| json!({"type": "string", "enum": words});
    let object = |properties: Value, required: &[&str]| json!({"type": "object", "properties": properties, "required": required, "additionalProperties": false});
    let action = one_of(&["pause", "resume", "dump", "clear"]);
    let message =
        object(json!({"from": text, "to": text, "payload": text}), &["from", "to", "payload"]);
    let reply = json!({
        "kind": one_of(&["ack", "memory"]),
        "action": action,
        "messages": {"type": "array", "items": message},
    });
    let telemetry = json!({
        "kind": one_of(&["usage", "thinking"]),
        "agent": text,
        "model": text,
        "prompt_tokens": count,
        "completion_tokens": count,
        "milliseconds": count,
        "text": text,
    });
    [
        (CONTROL_TYPE, object(json!({"action": action}), &["action"])),
        (CONTROL_REPLY_TYPE, object(reply, &["kind", "action"])),
        (TELEMETRY_TYPE, object(telemetry, &["kind", "agent"])),
    ]
}

/// What an agent's `telemetry` port carries of this news, if anything.
pub(crate) fn telemetry(agent: &str, news: &News, limits: &Limits) -> Option<Payload> {
    let value = match news {
        News::Thinking(text) => {
            json!({"kind": "thinking", "agent": agent, "text": xml::printable(text)})
        }
        News::Usage { model, usage, took } => json!({
            "kind": "usage",
            "agent": agent,
            "model": model,
            "prompt_tokens": usage.input,
            "completion_tokens": usage.output,
            "milliseconds": took.as_millis() as u64,
        }),
        _ => return None,
    };
    built_in(TELEMETRY_TYPE).check_json(&value, limits).ok()
}
