//! The record of one request to a model.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::prompt::NativeCall;
use crate::pump::{Activity, Usage};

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
        let name = |key| details.get(key).and_then(|name| name.as_str()).unwrap_or_default().into();
        (kind == Self::KIND).then(|| Self {
            model: name("model"),
            provider: name("provider"),
            usage: *usage,
            began: *began,
            took: *took,
            text: text.clone(),
            calls: details
                .get("calls")
                .and_then(|calls| Vec::deserialize(calls).ok())
                .unwrap_or_default(),
            is_native: details.get("native").is_some_and(|is_native| *is_native == true),
            is_summary: details.get("purpose").is_some_and(|purpose| *purpose == "summary"),
            ending: details.get("ending").and_then(|ending| Ending::deserialize(ending).ok()),
        })
    }

    /// Completes the activity of a request that has been answered.
    pub fn set_output(activity: &mut Activity, text: &str, calls: &[NativeCall], ending: Ending) {
        activity.text = text.into();
        activity.details.insert("ending".into(), json!(ending));
        activity.details.extend((!calls.is_empty()).then(|| ("calls".into(), json!(calls))));
    }

    pub fn into_activity(self) -> Activity {
        let Self {
            model,
            provider,
            usage,
            began,
            took,
            text,
            calls,
            is_native,
            is_summary,
            ending,
        } = self;
        let details =
            [("model", json!(model)), ("provider", json!(provider)), ("ending", json!(ending))];
        let calls = (!calls.is_empty()).then(|| ("calls", json!(calls)));
        let native = is_native.then(|| ("native", json!(true)));
        let purpose = is_summary.then(|| ("purpose", json!("summary")));
        let details = details.into_iter().chain(calls).chain(native).chain(purpose);
        let details = details.map(|(key, value)| (key.into(), value)).collect();
        Activity { kind: Self::KIND.into(), usage, began, took, text, details }
    }
}
