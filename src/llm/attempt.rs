//! One request to one backend. Dropping it closes the connection, and still counts what it cost.

use std::time::{Duration, Instant, SystemTime};

use reqwest::Url;
use reqwest::header::{CONTENT_TYPE, HeaderValue};

use super::backend::{Calls, Protocol};
use super::event::EventJson;
use super::failure::{Failure, Objection, error_in, retry_after};
use super::progress::Progress;
use super::prompt::estimate;
use super::rate_limit::Permit;
use super::{Backend, Completion, Ending, ModelRequest, Requester, http_client};
use super::{anthropic, chat, gemini, ollama, responses};
use crate::message::Huh;
use crate::pump::{Update, Usage};
use crate::sse;

pub(super) struct Attempt<'a> {
    backend: &'a Backend,
    protocol: Protocol,
    /// The prompt's tokens, for when the provider does not say.
    estimate: u64,
    requester: &'a dyn Requester,
    permits: [Permit<'a>; 2],
    started: Instant,
    /// The provider has taken the request, so it is paid for however it ends.
    accepted: bool,
    progress: Progress,
    /// The bytes of text and of thinking so far.
    written: usize,
    /// What was sent, without the key.
    sent: String,
    /// Set once the completion has been made of `progress`.
    ending: Option<Ending>,
}

impl<'a> Attempt<'a> {
    pub fn new(
        backend: &'a Backend,
        estimate: u64,
        requester: &'a dyn Requester,
        permits: [Permit<'a>; 2],
    ) -> Self {
        Self {
            backend,
            protocol: backend.protocol(),
            estimate,
            requester,
            permits,
            started: Instant::now(),
            accepted: false,
            progress: Progress::default(),
            written: 0,
            sent: String::new(),
            ending: None,
        }
    }

    /// With the completion comes the provider's count of the prompt's tokens, or else 0.
    pub async fn run(
        mut self,
        url: &Url,
        body: String,
        timeout: Duration,
        max_bytes: usize,
    ) -> Result<(Completion, u64), Failure> {
        if let Some(variable) = &self.backend.missing_key {
            return Err(Failure::new(
                format!("{variable} is not set, in the environment or in .env"),
                false,
            ));
        }
        let client = http_client().map_err(|huh| Failure::new(huh.to_string(), false))?;
        let request = self.backend.post(client, url.clone());
        self.sent = self.backend.without_key(&body);
        let request =
            request.header(CONTENT_TYPE, HeaderValue::from_static("application/json")).body(body);
        let mut response = with_timeout(timeout, request.send()).await?;
        let is_lines = self.protocol == Protocol::Ollama;
        let is_json = !is_lines
            && response
                .headers()
                .get(CONTENT_TYPE)
                .is_some_and(|media| media.as_bytes().starts_with(b"application/json"));
        self.accepted = response.status().is_success();
        let (mut decoder, mut whole) = (sse::Decoder::default(), Vec::new());
        while !self.progress.finished
            && let Some(chunk) = with_timeout(timeout, response.chunk()).await?
        {
            if self.accepted && !is_json {
                let events =
                    if is_lines { lines(&mut whole, &chunk) } else { decoder.push(&chunk) };
                events.iter().try_for_each(|data| self.event(data))?;
            } else {
                whole.extend_from_slice(&chunk);
            }
            let held = self.written.max(self.progress.echo_bytes) + self.progress.call_bytes;
            if held + decoder.pending() + whole.len() > max_bytes {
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
                ..Failure::from_body(Some(response.status().as_u16()), &whole)
            });
        }
        if is_json {
            self.event(&whole)?;
        } else {
            // The last event may lack its blank line. One that is cut short is no event.
            let last = if is_lines { lines(&mut whole, b"\n") } else { decoder.push(b"\n\n") };
            last.iter().for_each(|data| drop(self.event(data)));
        }
        Ok((self.completion()?, self.progress.usage.input))
    }

    fn completion(&mut self) -> Result<Completion, Failure> {
        if self.progress.is_context_full {
            let failure = Failure::new("the output reached the end of the context", false);
            return Err(Failure { objection: Some(Objection::Length), ..failure });
        }
        let ending = self.progress.ending.or(self.progress.finished.then_some(Ending::Whole));
        let ending = ending
            .ok_or_else(|| Failure::new("the response ended before it was complete", true))?;
        let calls: Vec<_> = self.progress.calls.iter().map(|(_, call)| call.clone()).collect();
        if self.progress.expects_calls && calls.is_empty() && ending == Ending::Whole {
            return Err(Failure::new(
                "the response ended in a tool call that it did not hold",
                true,
            ));
        }
        self.ending = Some(ending);
        Ok(Completion {
            text: self.progress.text.clone(),
            calls,
            ending,
            is_native: self.backend.calls() == Calls::Native,
            echo: std::mem::take(&mut self.progress.echo),
            origin: self.backend.origin(),
            drops_earlier_echo: false,
        })
    }

    fn event(&mut self, data: &[u8]) -> Result<(), Failure> {
        if data.trim_ascii() == b"[DONE]" {
            self.progress.finished = true;
            return Ok(());
        }
        let event = EventJson::parse(data)
            .map_err(|error| Failure::new(format!("an event is not JSON: {error}"), true))?;
        if error_in(&event).is_some() {
            return Err(Failure::from_body(None, data));
        }
        let before = self.progress.text.len();
        match self.protocol {
            Protocol::Anthropic => anthropic::read(&event, &mut self.progress),
            Protocol::Chat => chat::read(&event, &mut self.progress),
            Protocol::Responses => responses::read(&event, &mut self.progress),
            Protocol::Gemini => gemini::read(&event, &mut self.progress),
            Protocol::Ollama => ollama::read(&event, &mut self.progress),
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
            input: if input > 0 { input } else { self.estimate },
            output: if is_counted {
                output
            } else {
                output.max(estimate(self.written + self.progress.call_bytes))
            },
        };
        let took = self.started.elapsed();
        let output =
            (std::mem::take(&mut self.progress.text), std::mem::take(&mut self.progress.calls));
        let (text, calls) = self.ending.map(|_| output).unwrap_or_default();
        let request = ModelRequest {
            model: self.backend.model.clone(),
            provider: self.backend.provider_name().into(),
            usage: if self.accepted { usage } else { Usage::default() },
            began: SystemTime::now() - took,
            took,
            text,
            calls: calls.into_iter().map(|(_, call)| call).collect(),
            is_native: self.backend.calls() == Calls::Native,
            is_summary: false,
            ending: self.ending,
        };
        self.requester.record(request, std::mem::take(&mut self.sent));
        if self.accepted {
            self.permits.iter_mut().for_each(|permit| permit.spent = usage.total());
            self.requester.report(Update::Usage { model: self.backend.model.clone(), usage, took });
        }
    }
}

/// The lines that `chunk` completes, but for blank ones. `unfinished` holds the start of the next.
fn lines(unfinished: &mut Vec<u8>, chunk: &[u8]) -> Vec<Vec<u8>> {
    let mut lines = Vec::new();
    for piece in chunk.split_inclusive(|&byte| byte == b'\n') {
        unfinished.extend_from_slice(piece);
        lines.extend(piece.ends_with(b"\n").then(|| std::mem::take(unfinished)));
    }
    lines.retain(|line| !line.trim_ascii().is_empty());
    lines
}

async fn with_timeout<T>(
    timeout: Duration,
    step: impl Future<Output = reqwest::Result<T>>,
) -> Result<T, Failure> {
    match tokio::time::timeout(timeout, step).await {
        Ok(Ok(value)) => Ok(value),
        // The address may come from a variable, and so is not shown.
        Ok(Err(error)) if error.is_connect() => {
            let mut cause: &dyn std::error::Error = &error.without_url();
            while let Some(deeper) = cause.source() {
                cause = deeper;
            }
            Err(Failure::new(format!("cannot connect to the model's server: {cause}"), true))
        }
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
