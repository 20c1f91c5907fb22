//! One request to one backend. Dropping it closes the connection, and still counts what it cost.

use std::time::{Duration, Instant, SystemTime};

use reqwest::header::{CONTENT_TYPE, HeaderMap};
use serde_json::Value;

use super::backend::Protocol;
use super::rate_limit::Permit;
use super::{
    Backend, Completion, Ending, Failure, ModelRequest, Options, Progress, Prompt, Requester,
    anthropic, estimate, http_client, openai, sse,
};
use crate::message::Huh;
use crate::pump::{Update, Usage};

pub(super) struct Attempt<'a> {
    backend: &'a Backend,
    prompt: &'a Prompt,
    requester: &'a dyn Requester,
    permits: [Permit<'a>; 2],
    started: Instant,
    /// The provider has taken the request, so it is paid for however it ends.
    accepted: bool,
    progress: Progress,
    /// The bytes of text and of thinking so far.
    written: usize,
}

impl<'a> Attempt<'a> {
    pub fn new(
        backend: &'a Backend,
        prompt: &'a Prompt,
        requester: &'a dyn Requester,
        permits: [Permit<'a>; 2],
    ) -> Self {
        Self {
            backend,
            prompt,
            requester,
            permits,
            started: Instant::now(),
            accepted: false,
            progress: Progress::default(),
            written: 0,
        }
    }

    pub async fn run(mut self, options: &Options, max_bytes: usize) -> Result<Completion, Failure> {
        if let Some(variable) = &self.backend.missing_key {
            return Err(Failure::new(
                format!("{variable} is not set, in the environment or in .env"),
                false,
            ));
        }
        let client = http_client().map_err(|huh| Failure::new(huh.to_string(), false))?;
        let (request, body) = match self.backend.protocol {
            Protocol::Anthropic => anthropic::request(client, self.backend, self.prompt, options),
            Protocol::OpenAi => openai::request(client, self.backend, self.prompt, options),
        };
        let request = request.header(CONTENT_TYPE, "application/json").body(body.to_string());
        let mut response = with_timeout(options.timeout, request.send()).await?;
        let is_json = response
            .headers()
            .get(CONTENT_TYPE)
            .is_some_and(|media| media.as_bytes().starts_with(b"application/json"));
        self.accepted = response.status().is_success();
        let (mut decoder, mut whole) = (sse::Decoder::default(), Vec::new());
        while !self.progress.finished
            && let Some(chunk) = with_timeout(options.timeout, response.chunk()).await?
        {
            if self.accepted && !is_json {
                decoder.push(&chunk).iter().try_for_each(|data| self.event(data))?;
            } else {
                whole.extend_from_slice(&chunk);
            }
            if self.written + decoder.pending() + whole.len() > max_bytes {
                return Err(Failure::new(
                    format!("the response is larger than {max_bytes} bytes"),
                    false,
                ));
            }
        }
        if !self.accepted {
            let retry_after = retry_after(response.headers());
            return Err(Failure {
                retry_after,
                ..failure(Some(response.status().as_u16()), &whole)
            });
        }
        if is_json {
            self.event(&whole)?;
        } else {
            // The last event may lack its blank line. One that is cut short is no event.
            decoder.push(b"\n\n").iter().for_each(|data| drop(self.event(data)));
        }
        let ending = self.progress.ending.or(self.progress.finished.then_some(Ending::Whole));
        let ending = ending
            .ok_or_else(|| Failure::new("the response ended before it was complete", true))?;
        Ok(Completion { text: std::mem::take(&mut self.progress.text), ending })
    }

    fn event(&mut self, data: &[u8]) -> Result<(), Failure> {
        if data.trim_ascii() == b"[DONE]" {
            self.progress.finished = true;
            return Ok(());
        }
        let event: Value = serde_json::from_slice(data)
            .map_err(|error| Failure::new(format!("an event is not JSON: {error}"), true))?;
        if !event["error"].is_null() {
            return Err(failure(None, data));
        }
        let before = self.progress.text.len();
        match self.backend.protocol {
            Protocol::Anthropic => anthropic::read(&event, &mut self.progress),
            Protocol::OpenAi => openai::read(&event, &mut self.progress),
        }
        let (thinking, text) =
            (std::mem::take(&mut self.progress.thinking), &self.progress.text[before..]);
        self.written += thinking.len() + text.len();
        if !thinking.is_empty() {
            self.requester.report(Update::Thinking(thinking));
        }
        if !text.is_empty() {
            self.requester.report(Update::Text(text.to_owned()));
        }
        Ok(())
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        let Usage { input, output } = self.progress.usage;
        // The final count comes last in a stream, so one that was broken off has to be estimated.
        let is_counted = self.progress.ending.is_some() && output > 0;
        let usage = Usage {
            input: if input > 0 { input } else { self.prompt.estimate() },
            output: if is_counted { output } else { output.max(estimate(self.written)) },
        };
        let took = self.started.elapsed();
        self.requester.record(ModelRequest {
            model: self.backend.model.clone(),
            provider: self.backend.provider().into(),
            usage: if self.accepted { usage } else { Usage::default() },
            began: SystemTime::now() - took,
            took,
            text: String::new(),
            ending: None,
        });
        if self.accepted {
            self.permits.iter_mut().for_each(|permit| permit.spent = usage.total());
            self.requester.report(Update::Usage { model: self.backend.model.clone(), usage, took });
        }
    }
}

async fn with_timeout<T>(
    timeout: Duration,
    step: impl Future<Output = reqwest::Result<T>>,
) -> Result<T, Failure> {
    match tokio::time::timeout(timeout, step).await {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(error)) => {
            let is_transient = !error.is_builder();
            Err(Failure::new(&Huh::from(error.without_url()).faults()[0].error, is_transient))
        }
        Err(_) => Err(Failure::new(
            format!("the server was silent for {}", humantime::format_duration(timeout)),
            true,
        )),
    }
}

/// An error body, with its status unless it came in the middle of a stream.
fn failure(status: Option<u16>, body: &[u8]) -> Failure {
    let parsed = serde_json::from_slice::<Value>(body).unwrap_or_default();
    let error = &parsed["error"];
    let message = error["message"]
        .as_str()
        .or(error.as_str())
        .map_or_else(|| String::from_utf8_lossy(body), Into::into);
    let kind = error["type"].as_str().unwrap_or_default();
    // These come as 429, but no wait will mend them.
    let is_out_of_money = kind == "insufficient_quota"
        || error["code"] == "insufficient_quota"
        || error["details"]["error_code"] == "enforced_spend_limit_reached";
    let is_transient = match status {
        Some(status) => matches!(status, 408 | 409 | 429 | 500..),
        None => ![
            "invalid_request_error",
            "authentication_error",
            "permission_error",
            "billing_error",
            "not_found_error",
        ]
        .contains(&kind),
    };
    let place = status.map_or("in mid-stream".to_owned(), |status| format!("HTTP {status}"));
    Failure::new(
        format!("{} ({place}{}{kind})", message.trim(), if kind.is_empty() { "" } else { ", " }),
        is_transient && !is_out_of_money,
    )
}

fn retry_after(headers: &HeaderMap) -> Option<Duration> {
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
