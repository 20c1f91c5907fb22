//! Why a request failed, and whether to send it again.

use std::time::{Duration, SystemTime};

use reqwest::header::HeaderMap;

use super::event::EventJson;

#[derive(Debug)]
pub(super) struct Failure {
    pub reason: String,
    /// Whether the same request may succeed later.
    pub is_transient: bool,
    pub retry_after: Option<Duration>,
    /// What in the prompt the provider has objected to, as far as its words tell.
    pub objection: Option<Objection>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Objection {
    Length,
    Attachment,
    Thinking,
}

/// Providers share no codes for these, so each is known by the phrases in their errors.
const OBJECTIONS: [(Objection, &[&str]); 3] = [
    (
        Objection::Length,
        &[
            "context length",
            "context size",
            "context window",
            "context limit",
            "prompt is too long",
            "input is too long",
            "maximum prompt length",
            "maximum model length",
            "exceeds the maximum number of tokens",
            "request too large",
        ],
    ),
    (Objection::Attachment, &["image", "pdf", "multimodal", "vision", "mime type", "file data"]),
    (Objection::Thinking, &["thinking", "signature", "reasoning", "encrypted content"]),
];

impl Failure {
    pub fn new(reason: impl Into<String>, is_transient: bool) -> Self {
        Self { reason: reason.into(), is_transient, retry_after: None, objection: None }
    }

    /// An error's body, with its status unless it came in the middle of a stream.
    pub fn from_body(status: Option<u16>, body: &[u8]) -> Self {
        let parsed = EventJson::parse(body).unwrap_or_default();
        let error = error_in(&parsed).unwrap_or(&parsed);
        let message = error["message"].as_str().or(error.as_str());
        let mut message =
            message.map_or_else(|| String::from_utf8_lossy(body), Into::into).trim().to_owned();
        // OpenRouter gives the words of the provider behind it here.
        message.extend(error["metadata"]["raw"].as_str().into_iter().flat_map(|raw| [": ", raw]));
        let (kind, code) = (error["type"].text(), error["code"].text());
        // These come as 429, but no wait will mend them.
        let is_out_of_money = [kind, code].contains(&"insufficient_quota")
            || error["details"]["error_code"].text() == "enforced_spend_limit_reached";
        let stated = error["code"].as_u64().filter(|code| (400..600).contains(code));
        let meant = status.map(u64::from).or(stated);
        let words = format!("{message} {kind} {code}").to_ascii_lowercase().replace('_', " ");
        let objection = OBJECTIONS
            .iter()
            .filter(|_| matches!(meant, None | Some(400 | 404 | 413 | 415 | 422 | 500)))
            .find(|(_, phrases)| phrases.iter().any(|phrase| words.contains(phrase)))
            .map(|(objection, _)| *objection);
        let is_transient = match meant {
            _ if is_out_of_money || objection == Some(Objection::Length) => false,
            Some(status) => matches!(status, 408 | 409 | 429 | 500..),
            None => !(PERMANENT.contains(&kind) || code.starts_with("invalid_")),
        };
        let place = status.map_or("in mid-stream".to_owned(), |status| format!("HTTP {status}"));
        let reason =
            format!("{message} ({place}{}{kind})", if kind.is_empty() { "" } else { ", " });
        Self { objection, ..Self::new(reason, is_transient) }
    }

    /// How long to wait before retry number `retry`, if it is worth waiting.
    pub fn wait(&self, retry: u32) -> Option<Duration> {
        const LONGEST: Duration = Duration::from_secs(60);
        let back_off =
            Duration::from_millis(500 << retry.min(5)).mul_f64(0.5 + fastrand::f64() / 2.0);
        Some(self.retry_after.unwrap_or(back_off))
            .filter(|wait| self.is_transient && *wait <= LONGEST)
    }
}

const PERMANENT: [&str; 5] = [
    "invalid_request_error",
    "authentication_error",
    "permission_error",
    "billing_error",
    "not_found_error",
];

/// The error in a body or an event, wherever its protocol puts it.
pub(super) fn error_in<'j>(event: &'j EventJson<'j>) -> Option<&'j EventJson<'j>> {
    let holders = [event, &event[0], &event["response"], &event["choices"][0]];
    let held = holders.into_iter().map(|holder| &holder["error"]).find(|error| !error.is_null());
    held.or((event["type"].text() == "error").then_some(event))
}

pub(super) fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let header = |name: &str| headers.get(name)?.to_str().ok();
    let seconds = |text: &str, per_second: f64| {
        Duration::try_from_secs_f64(text.trim().parse::<f64>().ok()? / per_second).ok()
    };
    header("retry-after-ms").and_then(|text| seconds(text, 1000.0)).or_else(|| {
        let text = header("retry-after")?;
        seconds(text, 1.0).or_else(|| {
            Some(
                httpdate::parse_http_date(text)
                    .ok()?
                    .duration_since(SystemTime::now())
                    .unwrap_or_default(),
            )
        })
    })
}
