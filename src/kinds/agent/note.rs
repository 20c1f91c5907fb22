//! What an agent keeps of one run beside the messages that it sent, so that its later prompts can
//! begin as this run's did.
//!
//! It is part of the stored format: a field may be added with a default, but none may be renamed.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::llm::NativeCall;
use crate::message::{Message, Payload, Role};
use crate::xml;

/// It stands in the history just before what the run sent.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Note {
    /// What the prompt ended with, such as the time.
    pub context: String,
    /// `None` unless the model had `calls: native`.
    pub output: Option<NativeOutput>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct NativeOutput {
    /// See [`crate::llm::Backend::origin`].
    pub origin: String,
    pub text: String,
    pub echo: Vec<Value>,
    pub drops_earlier_echo: bool,
    /// What became of the text.
    pub written: Fate,
    pub calls: Vec<(NativeCall, Fate)>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Fate {
    /// How many calls to listeners it came to. The history has them in the order of the fates.
    pub sent: usize,
    /// What the agent itself has to tell the model of it, such as a huh.
    pub told: Vec<String>,
    pub has_failed: bool,
}

const ROOT: &str = "model-run";

impl Note {
    /// `None` if the message is no note, or a note of another kind.
    pub fn read(message: &Message) -> Option<Self> {
        let is_own = message.role == Role::Note && message.payload().root() == ROOT;
        serde_json::from_str(&is_own.then(|| message.payload().text())?).ok()
    }

    /// `None` if there is nothing to keep.
    pub fn into_payload(self) -> Option<Payload> {
        if self.context.is_empty() && self.output.is_none() {
            return None;
        }
        let mut json = serde_json::to_string(&self).ok()?;
        // JSON has escaped all other characters that XML cannot hold.
        if xml::first_forbidden(&json).is_some() {
            json = json.replace('\u{fffe}', "\\ufffe").replace('\u{ffff}', "\\uffff");
        }
        let mut element = String::new();
        xml::push_element(&mut element, ROOT, &json);
        Payload::restore(element, None)
    }
}
