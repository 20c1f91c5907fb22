//! The JSON forms of what the privileged channel tells. `schemas/privileged-msg.xsd` has their shapes.

use serde_json::{Value, json};

use crate::exchange::{Record, date};
use crate::message::Name;
use crate::pump::{
    Approval, HeldCall, ListenerStatus, NodeStatus, Reply, Table, TelemetryEvent, Update,
};
use crate::xml::{self, printable};

/// A stored message, with what repair did to it.
pub(super) fn record(record: &Record) -> Value {
    let (mut value, pump) = (excerpt(record), &record.metadata["pump"]);
    if let (Some(raw), Some(repairs)) = (pump["raw"].as_str(), pump["repairs"].as_array()) {
        // An offset is in bytes of the text that is shown, in which some characters are spelt out.
        let mut offsets: Vec<_> = repairs
            .iter()
            .filter_map(|repair| Some((repair["offset"].as_u64()? as usize, &repair["kind"])))
            .collect();
        offsets.sort_by_key(|(offset, _)| *offset);
        let (mut shown, mut done, mut marks) = (String::new(), 0, Vec::new());
        for (offset, kind) in offsets {
            let offset = raw.floor_char_boundary(offset);
            shown.push_str(&printable(&raw[std::mem::replace(&mut done, offset)..offset]));
            marks.push(json!({"kind": kind, "offset": shown.len()}));
        }
        (value["raw"], value["repair"]) = ((shown + &printable(&raw[done..])).into(), marks.into());
    }
    value
}

/// It may be one that a script published, which can hold any text, and has a topic for its `to`.
pub(super) fn excerpt(record: &Record) -> Value {
    let (pump, body) = (&record.metadata["pump"], &record.body);
    let kind = pump["kind"].as_str().unwrap_or("published");
    let body = if kind == "history" { ARCHIVED } else { body };
    let root =
        body.strip_prefix('<').map_or("", |rest| xml::local_part(&rest[..xml::name_end(rest, 0)]));
    let mut value = json!({
        "id": printable(&record.id),
        "parent": record.parent_id.as_deref().map(printable),
        "at": date(record.created_at),
        "conversation": printable(&record.conversation_id),
        "thread": pump["thread"].as_str().unwrap_or_default(),
        "kind": kind,
        "from": printable(record.producer.as_deref().unwrap_or_default()),
        "to": printable(pump["to"].as_str().or(pump["model"].as_str()).unwrap_or(&record.topic)),
        "root": root,
        "payload": printable(body),
    });
    if kind == "model" {
        for (key, stored) in [
            ("input-tokens", "input_tokens"),
            ("output-tokens", "output_tokens"),
            ("seconds", "seconds"),
            ("purpose", "purpose"),
        ] {
            value[key] = pump[stored].clone();
        }
    }
    value
}

/// An archive only repeats the messages before it, in the pump's own format.
const ARCHIVED: &str = "The conversation was idle, so its history was stored for its next message.";

/// JSON with the same meaning, in characters that XML can hold.
pub(super) fn json_text(json: &str) -> String {
    json.replace('\u{fffe}', "\\ufffe").replace('\u{ffff}', "\\uffff")
}

pub(super) fn reply(reply: &Reply) -> Value {
    let (message, payload) = (reply.message(), reply.payload());
    json!({
        "thread": reply.thread(),
        "kind": message.kind().as_str(),
        "from": message.from(),
        "to": message.to(),
        "root": payload.root(),
        "payload": payload.xml(),
    })
}

pub(super) fn note(note: &TelemetryEvent) -> Value {
    let (key, update) = match &note.update {
        Update::Text(text) => ("text", printable(text).into()),
        Update::Thinking(text) => ("thinking", printable(text).into()),
        Update::Usage { model, usage, took } => (
            "usage",
            json!({"model": model, "input-tokens": usage.input, "output-tokens": usage.output, "seconds": took.as_secs_f64()}),
        ),
        Update::Held(call) => ("held", approval(call)),
    };
    json!({"listener": note.listener, "conversation": note.conversation, "thread": note.thread, key: update})
}

pub(super) fn held(held: &HeldCall) -> Value {
    let mut value = approval(&held.call);
    if let Some(question) = &held.question {
        let lines = |lines: &[(Name, String)]| {
            lines.iter().map(|(from, text)| json!({"from": from, "$text": text})).collect()
        };
        (value["question"], value["text"]) = (true.into(), held.said().into());
        (value["earlier"], value["later"]) = (lines(&question.earlier), lines(&question.later));
        value["handoffs"] = Some(question.handoffs.join(" ")).filter(|all| !all.is_empty()).into();
    }
    value
}

fn approval(call: &Approval) -> Value {
    json!({"id": call.id.to_string(), "from": call.from, "to": call.to, "payload": call.payload, "text": call.text()})
}

pub(super) fn node(node: &NodeStatus) -> Value {
    let hosts: Vec<_> = node.hosts.iter().map(|(name, _)| name.as_str()).collect();
    json!({
        "name": printable(&node.name),
        "version": printable(&node.version),
        "coordinator": node.is_coordinator,
        "file": printable(&node.revision.edition),
    "changes": node.revision.applied,
        "hosts": printable(&hosts.join(" ")),
        "fault": node.revision.fault.as_deref().map(printable),
    })
}

pub(super) fn listeners(table: &Table, statuses: Vec<(Name, ListenerStatus)>) -> Value {
    let all = statuses.into_iter().filter_map(|(name, status)| {
        let listener = table.get(&name)?;
        let contract = &listener.pipeline.contract;
        let tools: Vec<_> = table.tools_of(listener).map(|tool| &**tool.name()).collect();
        Some(json!({
            "name": name,
            "root-tag": contract.root(),
            "handler": listener.kind,
            "queued": status.queued,
            "running": status.running,
            "handled": status.handled,
            "failed": status.failed,
        "refused": status.refused,
            "input-tokens": status.spent.map(|spent| spent.input),
            "output-tokens": status.spent.map(|spent| spent.output),
            "namespace": Some(contract.namespace()).filter(|namespace| !namespace.is_empty()),
            "description": listener.description.as_deref().map(printable),
            "tools": Some(tools.join(" ")).filter(|names| !names.is_empty()),
            "example": contract.example().filter(|_| !listener.boots()),
        }))
    });
    json!({"listener": all.collect::<Vec<_>>()})
}
