//! Asks a list of backends in turn, each with the prompt that suits it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::attempt::Attempt;
use super::backend::Provider;
use super::failure::{Failure, Objection};
use super::prompt::Turn;
use super::{Backend, Completion, Options, RateLimiter, Requester, template};
use crate::message::{Code, Huh};

pub(crate) struct Model {
    pub routes: Vec<Route>,
    /// The agent's own limit, whichever backend serves it.
    pub limiter: Arc<RateLimiter>,
    pub options: Options,
}

/// A backend, and what is known of it.
pub(crate) struct Route {
    backend: Backend,
    url: reqwest::Url,
    limiter: Arc<RateLimiter>,
    /// Whether its server is known to show the model its tools, or has been reported for not doing so.
    is_template_checked: AtomicBool,
}

impl Route {
    pub fn new(backend: Backend, limiter: Arc<RateLimiter>) -> Self {
        let is_template_checked = AtomicBool::new(!backend.is_self_hosted());
        Self { url: backend.url(), backend, limiter, is_template_checked }
    }
}

impl Model {
    /// If some backend found the prompt too long, and none answered, the code is [`Code::ContextFull`].
    pub async fn complete(
        &self,
        max_bytes: usize,
        requester: &dyn Requester,
    ) -> Result<Completion, Huh> {
        let (mut reasons, mut is_transient, mut code) = (Vec::new(), false, Code::HandlerFailed);
        for route in &self.routes {
            match self.ask(route, max_bytes, requester).await? {
                Ok(completion) => return Ok(completion),
                Err(failure) => {
                    is_transient |= failure.is_transient;
                    if failure.objection == Some(Objection::Length) {
                        code = Code::ContextFull;
                    }
                    reasons.push(failure.reason);
                }
            }
        }
        let start = if code == Code::ContextFull { "the model's context is full. " } else { "" };
        Err(Huh::new(code, format!("{start}{}", reasons.join("; "))).retryable(is_transient))
    }

    /// A huh ends the run, while a failure leaves it to the next backend.
    async fn ask(
        &self,
        Route { backend, url, limiter, is_template_checked }: &Route,
        max_bytes: usize,
        requester: &dyn Requester,
    ) -> Result<Result<Completion, Failure>, Huh> {
        let named = |reason: &str| backend.redact(&format!("{}: {reason}", backend.model));
        let (mut retry, mut media, mut drops_echo) = (0, backend.media(), false);
        loop {
            let mut prompt = requester.prompt(backend);
            prompt.limit_attachments(media);
            if drops_echo {
                prompt.turns.iter_mut().for_each(Turn::drop_echo);
            }
            let mut fewest_tokens = 0;
            if prompt.has_tools() && !is_template_checked.load(Relaxed) {
                let shows_tools = match backend.provider {
                    Provider::LlamaCpp => {
                        template::shows_tools(backend, self.options.timeout).await
                    }
                    _ => None,
                };
                match shows_tools {
                    Some(true) => is_template_checked.store(true, Relaxed),
                    Some(false) => {
                        let reason = named(template::DROPS_TOOLS);
                        tracing::warn!("{reason}");
                        return Ok(Err(Failure::new(reason, false)));
                    }
                    None => fewest_tokens = prompt.fewest_tokens(),
                }
            }
            let has_attachments = prompt.turns.iter().any(Turn::has_attachments);
            let (estimate, has_echo) = prompt.estimate();
            let permits = [
                self.limiter.acquire(requester.conversation(), estimate).await,
                limiter.acquire(requester.conversation(), estimate).await,
            ];
            requester.may_spend()?;
            let attempt = Attempt::new(backend, estimate, requester, permits);
            let failure =
                match attempt.run(url, prompt.into_text(), self.options.timeout, max_bytes).await {
                    Ok((completion, counted)) => {
                        if !completion.calls.is_empty() {
                            is_template_checked.store(true, Relaxed);
                        } else if (1..fewest_tokens).contains(&counted) {
                            is_template_checked.store(true, Relaxed);
                            let sign = format!("{counted} tokens are too few for the prompt");
                            let why = format!("{sign}. Most likely {}", template::DROPS_TOOLS);
                            tracing::warn!("{}", named(&why));
                        }
                        return Ok(Ok(Completion { drops_earlier_echo: drops_echo, ..completion }));
                    }
                    Err(failure) => failure,
                };
            let reason = named(&failure.reason);
            // What it objects to stays in the history, and would otherwise fail every later request.
            match (failure.objection, failure.wait(retry).filter(|_| retry < self.options.retries))
            {
                (Some(Objection::Attachment), _) if has_attachments => {
                    tracing::warn!("{reason}; trying again without pictures and PDFs");
                    media = &[];
                }
                (Some(Objection::Thinking), _) if has_echo => {
                    tracing::warn!("{reason}; trying again without the earlier thinking");
                    drops_echo = true;
                }
                (_, Some(wait)) => {
                    tracing::warn!("{reason}; trying again in {wait:.1?}");
                    tokio::time::sleep(wait).await;
                    retry += 1;
                }
                (_, None) => return Ok(Err(Failure { reason, ..failure })),
            }
        }
    }
}
