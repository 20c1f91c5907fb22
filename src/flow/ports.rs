//! The ports of a step, and the payloads on an agent's.

use serde_json::json;

use super::built_in::{TELEMETRY_TYPE, built_in};
use crate::message::Payload;
use crate::pipeline::Limits;
use crate::pump::Update;
use crate::xml;

/// The inlet and the outlet that every step has.
pub(super) const DATA: usize = 0;
/// `ctrl_in` among the inlets, and `ctrl_out` among the outlets.
pub(super) const CONTROL: usize = 1;
pub(super) const TELEMETRY: usize = 2;
pub(super) const OUTLETS: [&str; 3] = ["output", "ctrl_out", "telemetry"];

/// What an agent's `telemetry` port carries of this update, if anything.
pub(crate) fn telemetry(agent: &str, update: &Update, limits: &Limits) -> Option<Payload> {
    let value = match update {
        Update::Thinking(text) => {
            json!({"kind": "thinking", "agent": agent, "text": xml::printable(text)})
        }
        Update::Usage { model, usage, took } => json!({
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
