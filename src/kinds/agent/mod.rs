//! An LLM agent. Its prompt follows from the thread's messages alone, so any node can take any run.

mod checkpoint;
mod compaction;
mod handed;
mod history;
mod native_system;
mod native_turns;
mod note;
mod on_demand;
mod output;
mod paging;
mod prompt;
mod protocol;
mod repeats;
mod requester;
mod results;
mod run;
mod settings;
mod skills;
mod summarize;
pub(crate) mod system;
mod tools;
mod toolset;
mod turns;
mod xml_turns;

use std::sync::Arc;

use self::checkpoint::{Beginnings, Checkpoint};
use self::run::AgentRun;
pub(crate) use self::settings::{AgentKeys, AgentSettings, Backends, CheckedKeys, backend, budget};
use super::kind::LONG_TIMEOUT;
use super::{Built, Context, Links, Made, PayloadType};
use crate::contract::{Content, Contract, did_you_mean};
use crate::flow::{Callee, Spec};
use crate::llm::{Backend, Model, RateLimiter, RateLimiters, Rates, Recent, RequestLog, Route};
use crate::message::{ANSWER, Code, Huh};
use crate::pipeline::Visibility;
use crate::pump::{Delivery, Handled, Handler, Listener, Membership, Meter, Output};
use crate::settings::unused_warning;

/// Whether an agent's only type of reply is the text `<answer>`, which prose may stand for.
fn takes_prose(agent: &Listener) -> bool {
    let is_answer = |reply: &Contract| {
        reply.root() == ANSWER && matches!(reply.root_type().content, Content::Text(_))
    };
    matches!(agent.returns.as_slice(), [only] if is_answer(&only.contract))
}

impl super::Kind for AgentSettings {
    fn build(&self, context: &mut Context<'_>) -> Result<Made, String> {
        let requests = RequestLog::new(context.exchange.is_some());
        let agent = Agent::new(self.clone(), &mut context.shared.rate_limiters, requests);
        let mut built =
            Built { meter: Some(agent.meter.clone()), timeout: LONG_TIMEOUT, ..Built::new(agent) };
        let json_schema = serde_json::json!({"type": "string"});
        built.capability.returns.push(PayloadType { root: ANSWER.into(), json_schema });
        Ok(built.into())
    }

    fn warning(&self) -> Option<String> {
        let variable = self.backends.iter().find_map(|backend| backend.missing_key.as_ref());
        let unset =
            variable.map(|name| format!("{name} is not set, in the environment or in .env"));
        let unused = self.options.unused(&self.backends).into_iter();
        let unused = unused.map(|(key, why)| unused_warning(key, why));
        let skills = self.terms.skills.iter().flat_map(|skills| skills.warnings.clone());
        let all = Vec::from_iter(unset.into_iter().chain(unused).chain(skills));
        (!all.is_empty()).then(|| all.join("; "))
    }

    fn describe_step(&self, step: &mut Callee, _: &[Spec], _: &[Arc<Contract>]) {
        step.ends_after = self.terms.max_messages.filter(|_| self.terms.ends_stream);
    }

    fn link(&self, listener: &mut Listener, links: &Links<'_>) -> Vec<String> {
        (listener.owes_answer, listener.from_model) = (true, true);
        // It may hand a part of its task to a fresh copy of itself.
        if let Visibility::Only(names) = &mut listener.sees {
            names.insert(listener.pipeline.name.clone());
        }
        let is_known = |name: &str| links.names.iter().any(|own| Membership::covers(own, name));
        let unknown = self.terms.tools_on_demand.names.iter().filter(|name| !is_known(name));
        let fault = |name: &String| {
            let hint = did_you_mean(name, links.names.iter().copied());
            format!("tools_on_demand: there is no listener named \"{name}\"{hint}")
        };
        unknown.map(fault).collect()
    }
}

struct Agent {
    settings: AgentSettings,
    model: Model,
    meter: Arc<Meter>,
    requests: RequestLog,
    beginnings: Beginnings,
    checkpoints: Recent<Checkpoint>,
}

impl Handler for Agent {
    fn handle(&self, delivery: Delivery) -> Handled<'_> {
        Box::pin(self.run(delivery))
    }

    fn bounds_history(&self) -> bool {
        self.settings.terms.context_tokens.is_some()
    }
}

impl Agent {
    fn new(settings: AgentSettings, limiters: &mut RateLimiters, requests: RequestLog) -> Self {
        let gated = |backend: &Backend| {
            Route::new(backend.clone(), limiters.get(backend.name.as_deref(), backend.rates))
        };
        let model = Model {
            routes: settings.backends.iter().map(gated).collect(),
            limiter: RateLimiter::new(Rates {
                tokens_per_minute: settings.terms.tokens_per_minute,
                max_concurrent: None,
            }),
            options: settings.options.clone(),
        };
        let (meter, beginnings, checkpoints) = Default::default();
        Self { settings, model, meter, requests, beginnings, checkpoints }
    }

    async fn run(&self, delivery: Delivery) -> Result<Output, Huh> {
        let name = delivery.message().to();
        let (Some(listener), Some(account)) = (delivery.table.get(name), &delivery.account) else {
            return Err(Huh::failed(format!("{name} is not in the routing table")));
        };
        if let Some(max) = self.settings.terms.max_messages.filter(|max| delivery.calls > *max) {
            let error =
                format!("{name} takes at most {max} messages in a conversation (max_messages)");
            return Err(Huh::new(Code::Limit, error).with_hint(&requester::renewal(&delivery)));
        }
        let (listener, account) = (listener.clone(), account.clone());
        AgentRun::new(self, listener, account, delivery)?.run().await
    }
}
