//! What an agent keeps of one run beside the messages that it sent, so that its later prompts can
//! begin as this run's did, and the summary that stands for its old history.
//!
//! It is part of the stored format: a field may be added with a default, but none may be renamed.

use std::ops::Not;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::llm::NativeCall;
use crate::message::{Message, Payload, Role};
use crate::{json, xml};

/// It stands in the history just before what the run sent.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Note {
    /// What the prompt ended with, such as the time.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub context: String,
    /// `None` unless the model had `calls: native`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub output: Option<NativeOutput>,
    /// With `context_tokens`, the prompt's bytes, and its tokens as the provider counted them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub size: Option<(u64, u64)>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct NativeOutput {
    /// See [`crate::llm::Backend::origin`].
    pub origin: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub text: String,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub echo: Vec<Value>,
    #[serde(skip_serializing_if = "Not::not")]
    pub drops_earlier_echo: bool,
    /// What became of the text.
    pub written: Disposition,
    pub calls: Vec<(NativeCall, Disposition)>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Disposition {
    /// How many calls to listeners it came to. The history has them in the order of the dispositions.
    pub sent: usize,
    /// What the agent itself has to tell the model of it, such as a huh.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub told: Vec<String>,
    #[serde(skip_serializing_if = "Not::not")]
    pub has_failed: bool,
}

/// It stands in the history just before the note of the run that made it. See [`super::history`].
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Summary {
    /// It is empty if results have only been cut shorter.
    pub text: String,
    /// The ids of the first message after those that were dropped, and of the first that it does not
    /// cover. `None` stands for the summary's own place.
    pub resumes: Option<u64>,
    pub next: Option<u64>,
    pub has_dropped: bool,
    /// Whether messages were lost before it.
    pub follows_gap: bool,
    /// A lower bound on the results from `next` up to its own place.
    pub result_bytes: Option<usize>,
    /// The root tags of the tools on demand that stay loaded.
    pub tools: Vec<String>,
    /// The id of the message that was being answered. Of the dropped steps for that message: how
    /// many calls they had, and the digests of the latest.
    pub task: u64,
    pub calls: usize,
    pub steps: Vec<[u64; 2]>,
}

const ROOT: &str = "model-run";
/// The pump knows this root tag, and drops the messages that its attribute names.
const SUMMARY: &str = "summary";

impl Note {
    pub fn is_in(message: &Message) -> bool {
        is_note(message, ROOT)
    }

    /// `None` if the message is no note, or a note of another kind.
    pub fn read(message: &Message) -> Option<Self> {
        serde_json::from_str(&Self::is_in(message).then(|| message.payload().text())?).ok()
    }

    /// `None` if there is nothing to keep.
    pub fn into_payload(self) -> Option<Payload> {
        if self.context.is_empty() && self.output.is_none() && self.size.is_none() {
            return None;
        }
        Some(payload(ROOT, "", json::to_string(&self)))
    }
}

impl Summary {
    pub fn is_in(message: &Message) -> bool {
        is_note(message, SUMMARY)
    }

    pub fn read(note: &Message) -> Option<Self> {
        serde_json::from_str(&note.payload().text()).ok()
    }

    /// `replaces` are the ids of messages in the history.
    pub fn to_payload(&self, replaces: &[u64]) -> Payload {
        let ids = replaces.iter().map(u64::to_string).collect::<Vec<_>>().join(" ");
        payload(SUMMARY, &format!(" replaces=\"{ids}\""), json::to_string(self))
    }
}

/// The pump's and the agent's notes have no prefix, which saves finding the end of each one's name.
pub(super) fn is_note(message: &Message, root: &str) -> bool {
    let after = || message.payload().xml()[1..].strip_prefix(root);
    message.role == Role::Note && after().is_some_and(|rest| rest.starts_with(['>', ' ']))
}

fn payload(root: &str, attributes: &str, mut json: String) -> Payload {
    // JSON has escaped all other characters that XML cannot hold.
    if xml::first_forbidden(&json).is_some() {
        json = json.replace('\u{fffe}', "\\ufffe").replace('\u{ffff}', "\\uffff");
    }
    let mut element = String::with_capacity(json.len() + attributes.len() + 2 * root.len() + 5);
    element.extend(["<", root, attributes, ">"]);
    xml::push_text(&mut element, &json);
    element.extend(["</", root, ">"]);
    Payload::from_system(element, None)
}
