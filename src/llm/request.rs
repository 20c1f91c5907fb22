//! The record of one request to a model.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::prompt::NativeCall;
use crate::pump::{Activity, Details, Usage};

#[derive(Debug, Clone)]
pub(crate) struct ModelRequest {
    pub model: String,
    pub provider: String,
    pub usage: Usage,
    pub began: SystemTime,
    pub took: Duration,
    pub text: String,
    pub calls: Vec<NativeCall>,
    /// Whether the model was given its tools in the provider's format.
    pub is_native: bool,
    /// Whether it asks for a summary of the history, and not for the agent's next output.
    pub is_summary: bool,
    /// `None` if the request failed.
    pub ending: Option<Ending>,
}

/// How a model's output ended.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Ending {
    Whole,
    /// The text stops short, at a token limit or for some other reason of the provider's.
    Cut,
    Refused,
    /// The provider could not read a call that the model wrote.
    Invalid,
}

impl ModelRequest {
    /// The kind of [`Activity`] that it is stored as.
    pub const KIND: &str = "model";

    /// `None` if the activity is of another kind.
    pub fn from_activity(activity: &Activity) -> Option<Self> {
        let Activity { kind, usage, began, took, text, details } = activity;
        if kind != Self::KIND {
            return None;
        }
        let Stored { model, provider, ending, calls, native, purpose } = details.read();
        Some(Self {
            model,
            provider,
            usage: *usage,
            began: *began,
            took: *took,
            text: text.clone(),
            calls,
            is_native: native,
            is_summary: purpose == SUMMARY,
            ending,
        })
    }

    pub fn into_activity(self) -> Activity {
        let Self { usage, began, took, text, calls, .. } = self;
        let mut details = Details::default();
        details.add("model", &self.model);
        details.add("provider", &self.provider);
        details.add("ending", &self.ending);
        if !calls.is_empty() {
            details.add("calls", &calls);
        }
        if self.is_native {
            details.add("native", &true);
        }
        if self.is_summary {
            details.add("purpose", SUMMARY);
        }
        Activity { kind: Self::KIND.into(), usage, began, took, text, details }
    }
}

/// What an activity's details say of a request.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Stored {
    model: String,
    provider: String,
    ending: Option<Ending>,
    calls: Vec<NativeCall>,
    native: bool,
    purpose: String,
}

const SUMMARY: &str = "summary";
