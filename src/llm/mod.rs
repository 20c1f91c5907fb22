//! Clients for model providers: streaming, retries, failover and fair rate limits.

mod anthropic;
mod attempt;
mod backend;
mod body;
mod chat;
mod delta;
mod event;
mod failure;
mod gemini;
mod model;
mod ollama;
mod progress;
mod prompt;
mod rate_limit;
mod recent;
mod request;
mod request_log;
mod responses;
mod template;

use std::sync::OnceLock;
use std::time::Duration;

pub(crate) use backend::{Api, Backend, Calls, Provider};
pub(crate) use body::{Body, Prompt};
pub(crate) use model::{Model, Route};
pub(crate) use prompt::{
    Attachment, Beginning, Content, MediaKind, ModelTurn, NativeCall, Tool, ToolResult, Turn,
};
pub(crate) use rate_limit::{RateLimiter, RateLimiters, Rates};
pub(crate) use recent::Recent;
pub(crate) use request::{Ending, ModelRequest};
pub(crate) use request_log::{RequestChain, RequestLog, exact_request};

use self::backend::Protocol;
use crate::message::{Huh, ThreadId};
use crate::pump::Update;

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

impl Options {
    /// Each key that none of these backends is sent, and why.
    pub fn unused(&self, backends: &[Backend]) -> Vec<(&'static str, &'static str)> {
        let takes_budget = |backend: &Backend| match backend.protocol() {
            Protocol::Anthropic => true,
            Protocol::Gemini => self.effort.is_none(),
            Protocol::Chat => backend.provider == Provider::OpenRouter,
            Protocol::Responses | Protocol::Ollama => false,
        };
        let takes_temperature = |backend: &Backend| {
            backend.protocol() != Protocol::Anthropic
                || (self.thinking_budget.is_none() && !anthropic::is_adaptive_only(&backend.model))
        };
        let mut unused = Vec::new();
        if self.thinking_budget.is_some() && !backends.iter().any(takes_budget) {
            let why = "only Anthropic, OpenRouter, and Gemini with no effort, take one";
            unused.push(("thinking_budget", why));
        }
        if self.temperature.is_some() && !backends.iter().any(takes_temperature) {
            let why = "Anthropic refuses it beside thinking, and from its newer models";
            unused.push(("temperature", why));
        }
        unused
    }
}

#[derive(Debug)]
pub(crate) struct Completion {
    pub text: String,
    pub calls: Vec<NativeCall>,
    pub ending: Ending,
    /// Whether the backend has `calls: native`.
    pub is_native: bool,
    /// See [`ModelTurn::echo`].
    pub echo: Vec<serde_json::Value>,
    /// See [`Backend::origin`].
    pub origin: String,
    /// Whether the provider refused the echo of earlier outputs, and answered without it.
    pub drops_earlier_echo: bool,
}

/// The one on whose behalf a model is asked.
pub(crate) trait Requester: Sync {
    fn conversation(&self) -> ThreadId;

    /// Asked for every request, since backends differ in how their models make calls. From the
    /// second time on, its body holds no turn, so that their echoes can be dropped.
    fn prompt(&self, backend: &Backend) -> Prompt;

    /// Asked before every request, after any wait. An error ends the attempt for good.
    fn may_spend(&self) -> Result<(), Huh>;

    /// [`Update::Usage`] comes once for every request that cost anything, even a cancelled one.
    fn report(&self, update: Update);

    /// Told once for every request, when it has ended or been dropped. Its `body` is empty
    /// if none was sent.
    fn record(&self, request: ModelRequest, body: String);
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
