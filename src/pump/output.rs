//! What a handler gives back.

use serde::Serialize;
use serde_json::Value;

use crate::contract::JsonBuf;
use crate::message::Huh;
use crate::pipeline::Outcome;

/// What a handler sends: replies, calls, both or nothing. All of it is checked like any other input.
#[derive(Debug, Default)]
#[must_use]
pub struct Output {
    pub(super) parts: Vec<Part>,
}

#[derive(Debug)]
pub(super) enum Part {
    Xml(String),
    /// One well-formed element, which is a reply even if a listener has its tag.
    Element(String),
    Reply {
        root: Option<String>,
        value: JsonBuf,
    },
    Call {
        to: String,
        value: Value,
    },
    Failed(Huh),
    /// What the handler has put through the pipelines itself.
    Checked(Outcome),
}

impl Output {
    /// No output, which ends this branch of the conversation.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds text from which payloads are extracted and repaired, as from a model's output.
    pub fn xml(self, text: impl Into<String>) -> Self {
        self.with(Part::Xml(text.into()))
    }

    /// Adds a reply, as the first of the listener's `returns` that it fits, or as a `<result>`.
    pub fn reply(self, value: impl Serialize) -> Self {
        self.serialized(value, |value| Part::Reply { root: None, value: value.into() })
    }

    /// Adds a call to the listener named `to`, which must be one of this listener's `tools`.
    pub fn call(self, to: impl Into<String>, value: impl Serialize) -> Self {
        self.serialized(value, |value| Part::Call { to: to.into(), value })
    }

    pub(crate) fn checked(outcomes: impl IntoIterator<Item = Outcome>) -> Self {
        Self { parts: outcomes.into_iter().map(Part::Checked).collect() }
    }

    pub(crate) fn outcome(self, outcome: Outcome) -> Self {
        self.with(Part::Checked(outcome))
    }

    pub(crate) fn element(self, xml: String) -> Self {
        self.with(Part::Element(xml))
    }

    pub(crate) fn json_reply(self, root: Option<String>, value: Value) -> Self {
        self.any_json_reply(root, value.into())
    }

    pub(crate) fn any_json_reply(self, root: Option<String>, value: JsonBuf) -> Self {
        self.with(Part::Reply { root, value })
    }

    fn serialized(self, value: impl Serialize, part: impl FnOnce(Value) -> Part) -> Self {
        self.with(serde_json::to_value(value).map_or_else(|error| Part::Failed(error.into()), part))
    }

    fn with(mut self, part: Part) -> Self {
        self.parts.push(part);
        self
    }
}
