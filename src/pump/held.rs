//! What a person is shown of a call that waits for them, and how what they write becomes a payload.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::packed::Packed;
use super::{Approval, Listener, Table};
use crate::message::{Code, Huh, Kind, Message, Name, Payload, Style, readable};
use crate::pipeline::{Limits, Pipeline};
use crate::xml;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct HeldCall {
    pub call: Approval,
    /// `None` if it waits for approval.
    pub question: Option<Question>,
}

/// What goes with a call that a person is to answer.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Question {
    /// Whether the person has the conversation, so that the answer goes to its client.
    pub is_handed_over: bool,
    /// The listeners to which the person may hand it.
    pub handoffs: Vec<Name>,
    /// Who said what before it, and what the caller has written since.
    pub earlier: Vec<(Name, String)>,
    pub later: Vec<(Name, String)>,
}

pub(crate) enum Answer {
    /// A text, or the JSON form of one of the listener's `returns`.
    Reply(Value),
    HandOff {
        to: Name,
        note: String,
    },
}

impl HeldCall {
    pub fn said(&self) -> String {
        said(&self.call.payload)
    }
}

impl Answer {
    /// The message that it comes to, if `listener` may send that.
    pub(super) fn check(self, listener: &Name, table: &Table) -> Result<Packed, Huh> {
        let own = table.get(listener).ok_or_else(|| Listener::removed(listener))?;
        if !own.asks_person {
            return Err(Huh::invalid("this call is no question: approve it or deny it"));
        }
        let (kind, to, payload) = match self {
            Self::Reply(value) => (Kind::Reply, listener.clone(), reply(own, &value, table)?),
            Self::HandOff { to, note } => {
                let other = table.get(&to).filter(|_| own.hands_to(&to)).ok_or_else(|| {
                    let all = own.handoffs.join(", ");
                    let error = format!("\"{to}\" is not in the handoffs of {listener}: [{all}]");
                    Huh::new(Code::NoRoute, error)
                })?;
                (Kind::Call, to, written(&other.pipeline, &note, &table.limits.text)?)
            }
        };
        Ok(Packed::new(&Message::new(0, kind, listener.clone(), to, payload)))
    }
}

/// A payload for a person to read: only its text, if that is all it has.
pub(crate) fn said(xml: &str) -> String {
    let inside = xml.get(xml::name_end(xml, 1)..xml.rfind('<').unwrap_or(0));
    match inside.and_then(|inside| inside.strip_prefix('>')) {
        Some(text) if !text.contains('<') => readable(text, Style::Raw),
        _ => readable(xml, Style::Unambiguous),
    }
}

/// Plain text as a payload: its content, or its one required field.
pub(crate) fn payload_of_text(to: &Pipeline, text: &str, limits: &Limits) -> Result<Payload, Huh> {
    let keys = to.contract.keys();
    let required: Vec<_> = keys.iter().filter(|(_, is_required)| *is_required).collect();
    let value = match (&keys[..], &required[..]) {
        ([], _) => text.into(),
        ([(only, _)], _) | (_, [(only, _)]) => json!({*only: text}),
        _ => {
            let error = format!("<{}> has several fields: write it as XML", to.contract.root());
            return Err(Huh::invalid(error).with_example(&to.contract));
        }
    };
    to.check(&to.contract.write_json(&value, limits.bounds).map_err(Huh::invalid)?, limits)
}

/// As the first of the listener's `returns` that it fits.
fn reply(listener: &Listener, value: &Value, table: &Table) -> Result<Payload, Huh> {
    let (limits, text) = (&table.limits.text, value.as_str());
    if text.is_some_and(xml::is_blank) {
        return Err(Huh::invalid("the answer is empty"));
    }
    let named = listener.returns.iter().find(|own| text.is_some_and(|text| is_xml_for(own, text)));
    let mut refusal = None;
    for pipeline in named.into_iter().chain(listener.returns.iter().filter(|_| named.is_none())) {
        let checked = match text {
            Some(text) => written(pipeline, text, limits),
            None => pipeline.check_json(value, limits),
        };
        match checked {
            Ok(payload) => return Ok(payload),
            Err(huh) => refusal = refusal.or(Some(huh)),
        }
    }
    Err(refusal.unwrap_or_else(|| Huh::invalid(format!("{} returns nothing", listener.name()))))
}

/// What a person wrote is text, unless it begins with the very tag that is wanted.
fn written(to: &Pipeline, text: &str, limits: &Limits) -> Result<Payload, Huh> {
    match is_xml_for(to, text) {
        true => to.check(text.trim(), limits),
        false => payload_of_text(to, text, limits),
    }
}

fn is_xml_for(pipeline: &Pipeline, text: &str) -> bool {
    let tag = text.trim_start().strip_prefix('<').map(|rest| &rest[..xml::name_end(rest, 0)]);
    tag == Some(pipeline.contract.root())
}
