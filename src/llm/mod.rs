//! Clients for model providers: streaming, retries, failover and fair rate limits.

mod anthropic;
mod attempt;
mod backend;
mod gate;
mod openai;
mod sse;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

pub(crate) use backend::{Backend, Preset};
pub(crate) use gate::{Gate, Gates, Rates};

use crate::message::{Huh, ThreadId};
pub(crate) use crate::pump::Ending;
use crate::pump::{Consultation, News, Usage};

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

#[derive(Debug)]
pub(crate) struct Completion {
    pub text: String,
    pub ending: Ending,
}

/// The one on whose behalf a model is asked.
pub(crate) trait Patron: Sync {
    fn conversation(&self) -> ThreadId;

    /// Asked before every request, after any wait. An error ends the attempt for good.
    fn may_spend(&self) -> Result<(), Huh>;

    /// [`News::Usage`] comes once for every request that cost anything, even a cancelled one.
    fn hear(&self, news: News);

    /// Told once for every request, when it has ended or been dropped. It has no text yet.
    fn note(&self, consultation: Consultation);
}

/// A list of backends to try in turn.
pub(crate) struct Model {
    pub backends: Vec<(Backend, Arc<Gate>)>,
    /// The agent's own limit, whichever backend serves it.
    pub gate: Arc<Gate>,
    pub options: Options,
}

impl Model {
    pub async fn complete(
        &self,
        prompt: &Prompt,
        max_bytes: usize,
        patron: &dyn Patron,
    ) -> Result<Completion, Huh> {
        let (mut reasons, mut passing) = (Vec::new(), false);
        for (backend, gate) in &self.backends {
            for retry in 0.. {
                let estimate = prompt.estimate();
                let passes = [
                    self.gate.enter(patron.conversation(), estimate).await,
                    gate.enter(patron.conversation(), estimate).await,
                ];
                patron.may_spend()?;
                let attempt = attempt::Attempt::new(backend, prompt, patron, passes);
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
                        passing |= failure.passing;
                        reasons.push(reason);
                        break;
                    }
                }
            }
        }
        Err(Huh::failed(reasons.join("; ")).retryable(passing))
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
    passing: bool,
    retry_after: Option<Duration>,
}

impl Failure {
    fn new(reason: impl Into<String>, passing: bool) -> Self {
        Self { reason: reason.into(), passing, retry_after: None }
    }

    /// How long to wait before retry number `retry`, if it is worth waiting.
    fn wait(&self, retry: u32) -> Option<Duration> {
        const LONGEST: Duration = Duration::from_secs(60);
        let back_off =
            Duration::from_millis(500 << retry.min(5)).mul_f64(0.5 + fastrand::f64() / 2.0);
        Some(self.retry_after.unwrap_or(back_off)).filter(|wait| self.passing && *wait <= LONGEST)
    }
}

/// What one event of a response tells.
#[derive(Debug, Default)]
struct Progress {
    text: String,
    thinking: String,
    usage: Usage,
    ending: Option<Ending>,
    /// The stream has said that it is over.
    finished: bool,
}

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
