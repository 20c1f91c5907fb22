//! Clients for model providers: streaming, retries, failover and fair rate limits.

mod anthropic;
mod attempt;
mod backend;
mod openai;
mod rate_limit;
mod request;
mod sse;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

pub(crate) use backend::{Backend, Preset};
pub(crate) use rate_limit::{RateLimiter, RateLimiters, Rates};
pub(crate) use request::{Ending, ModelRequest, NativeCall};

use crate::message::{Huh, ThreadId};
use crate::pump::{Update, Usage};

/// What is asked of a model.
#[derive(Debug, Default)]
pub(crate) struct Prompt {
    /// The part of the system prompt that is the same on every request, and so can be cached.
    pub system: String,
    pub runtime_context: Option<String>,
    /// They alternate, begin and end with the user's, and none is empty.
    pub turns: Vec<Turn>,
}

#[derive(Debug, PartialEq)]
pub(crate) struct Turn {
    pub from_model: bool,
    pub text: String,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Options {
    pub max_tokens: u32,
    pub thinking_budget: Option<u32>,
    pub effort: Option<String>,
    pub temperature: Option<f64>,
    /// How often one backend is asked again after a passing failure.
    pub retries: u32,
    /// How long a backend may be silent.
    pub timeout: Duration,
}

#[derive(Debug, Clone)]
pub(crate) struct Completion {
    pub text: String,
    pub calls: Vec<NativeCall>,
    pub ending: Ending,
}

/// The one on whose behalf a model is asked.
pub(crate) trait Requester: Sync {
    fn conversation(&self) -> ThreadId;

    /// Asked before every request, after any wait. An error ends the attempt for good.
    fn may_spend(&self) -> Result<(), Huh>;

    /// [`Update::Usage`] comes once for every request that cost anything, even a cancelled one.
    fn report(&self, update: Update);

    /// Told once for every request, when it has ended or been dropped. It has no text yet.
    fn record(&self, request: ModelRequest);
}

/// A list of backends to try in turn.
pub(crate) struct Model {
    pub backends: Vec<(Backend, Arc<RateLimiter>)>,
    /// The agent's own limit, whichever backend serves it.
    pub limiter: Arc<RateLimiter>,
    pub options: Options,
}

impl Model {
    pub async fn complete(
        &self,
        prompt: &Prompt,
        max_bytes: usize,
        requester: &dyn Requester,
    ) -> Result<Completion, Huh> {
        let (mut reasons, mut is_transient) = (Vec::new(), false);
        for (backend, limiter) in &self.backends {
            for retry in 0.. {
                let estimate = prompt.estimate();
                let permits = [
                    self.limiter.acquire(requester.conversation(), estimate).await,
                    limiter.acquire(requester.conversation(), estimate).await,
                ];
                requester.may_spend()?;
                let attempt = attempt::Attempt::new(backend, prompt, requester, permits);
                let failure = match attempt.run(&self.options, max_bytes).await {
                    Ok(completion) => return Ok(completion),
                    Err(failure) => failure,
                };
                let reason = backend.redact(&format!("{}: {}", backend.model, failure.reason));
                match failure.wait(retry).filter(|_| retry < self.options.retries) {
                    Some(wait) => {
                        tracing::warn!("{reason}; trying again in {wait:.1?}");
                        tokio::time::sleep(wait).await;
                    }
                    None => {
                        is_transient |= failure.is_transient;
                        reasons.push(reason);
                        break;
                    }
                }
            }
        }
        Err(Huh::failed(reasons.join("; ")).retryable(is_transient))
    }
}

impl Prompt {
    fn estimate(&self) -> u64 {
        estimate(self.system.len() + self.turns.iter().map(|turn| turn.text.len()).sum::<usize>())
    }
}

impl Turn {
    fn to_json(&self) -> serde_json::Value {
        serde_json::json!({"role": if self.from_model { "assistant" } else { "user" }, "content": self.text})
    }
}

/// The tokens in so many bytes, for when a provider has not said.
fn estimate(bytes: usize) -> u64 {
    bytes.div_ceil(4) as u64
}

/// Why a request failed.
#[derive(Debug)]
struct Failure {
    reason: String,
    /// Whether the same request may succeed later.
    is_transient: bool,
    retry_after: Option<Duration>,
}

impl Failure {
    fn new(reason: impl Into<String>, is_transient: bool) -> Self {
        Self { reason: reason.into(), is_transient, retry_after: None }
    }

    /// How long to wait before retry number `retry`, if it is worth waiting.
    fn wait(&self, retry: u32) -> Option<Duration> {
        const LONGEST: Duration = Duration::from_secs(60);
        let back_off =
            Duration::from_millis(500 << retry.min(5)).mul_f64(0.5 + fastrand::f64() / 2.0);
        Some(self.retry_after.unwrap_or(back_off))
            .filter(|wait| self.is_transient && *wait <= LONGEST)
    }
}

/// What one event of a response tells.
#[derive(Debug, Default)]
struct Progress {
    text: String,
    thinking: String,
    /// Each with the number, and the id, by which its further pieces name it.
    calls: Vec<((u64, String), NativeCall)>,
    /// The bytes of all `calls`.
    call_bytes: usize,
    /// Whether the provider has said that the output ends in calls.
    expects_calls: bool,
    usage: Usage,
    ending: Option<Ending>,
    /// The stream has said that it is over.
    finished: bool,
}

impl Progress {
    /// Adds a piece of a call. Some servers give every call the same number, and only its id is new.
    fn add_to_call(&mut self, (number, id): (u64, &str), name: &str, arguments: &str) {
        let is_same = |(key, _): &((u64, String), NativeCall)| {
            key.0 == number && (id.is_empty() || key.1 == id)
        };
        let at = self
            .calls
            .iter()
            .rev()
            .take(MAX_INTERLEAVED)
            .position(is_same)
            .map(|back| self.calls.len() - 1 - back);
        // With no id either, a name after whole arguments begins the next call.
        let is_whole = |at: &usize| {
            serde_json::from_str::<serde::de::IgnoredAny>(&self.calls[*at].1.arguments).is_ok()
        };
        let at = at.filter(|at| {
            !(id.is_empty() && !name.is_empty() && arguments.starts_with('{') && is_whole(at))
        });
        let at = at.unwrap_or_else(|| {
            self.call_bytes += size_of::<NativeCall>() + id.len();
            self.calls.push(((number, id.into()), NativeCall::default()));
            self.calls.len() - 1
        });
        let call = &mut self.calls[at].1;
        // Some servers repeat the name with every piece.
        if call.name != name {
            call.name.push_str(name);
        }
        call.arguments.push_str(arguments);
        self.call_bytes += name.len() + arguments.len();
    }
}

/// Keeps the search for a piece's call short, however many calls a server sends.
const MAX_INTERLEAVED: usize = 1024;

/// The one HTTP client, so that connections are shared. It follows no redirect, which could take
/// a request and its secrets to another server.
pub(crate) fn http_client() -> Result<&'static reqwest::Client, Huh> {
    static CLIENT: OnceLock<Result<reqwest::Client, Huh>> = OnceLock::new();
    let built = CLIENT.get_or_init(|| {
        let builder =
            reqwest::Client::builder().user_agent(concat!("xmlpump/", env!("CARGO_PKG_VERSION")));
        builder.redirect(reqwest::redirect::Policy::none()).build().map_err(Huh::from)
    });
    built.as_ref().map_err(Huh::clone)
}
