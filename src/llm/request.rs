//! The record of one request to a model.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::pump::{Activity, Usage};

#[derive(Debug, Clone)]
pub(crate) struct ModelRequest {
    pub model: String,
    pub provider: String,
    pub usage: Usage,
    pub began: SystemTime,
    pub took: Duration,
    pub text: String,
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
            ending: details.get("ending").and_then(|ending| Ending::deserialize(ending).ok()),
        })
    }

    pub fn into_activity(self) -> Activity {
        let Self { model, provider, usage, began, took, text, ending } = self;
        let details =
            [("model", json!(model)), ("provider", json!(provider)), ("ending", json!(ending))];
        let details = details.into_iter().map(|(key, value)| (key.into(), value)).collect();
        Activity { kind: Self::KIND.into(), usage, began, took, text, details }
    }
}
