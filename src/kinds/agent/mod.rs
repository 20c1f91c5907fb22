//! An LLM agent. It keeps nothing: each run rebuilds the prompt from the thread's messages.

mod native_system;
mod native_turns;
mod note;
mod output;
mod prompt;
mod results;
mod settings;
pub(crate) mod system;
mod tools;
mod turns;
mod xml_turns;

use std::sync::{Arc, Mutex, PoisonError};

use self::note::Note;
pub(crate) use self::settings::{AgentKeys, AgentSettings, Backends, CheckedKeys, backend, budget};
use self::tools::Functions;
use super::kind::LONG_TIMEOUT;
use super::{Built, Context, Links, Made, PayloadType};
use crate::contract::{Content, Contract};
use crate::flow;
use crate::llm::{
    Backend, Completion, Model, ModelRequest, Prompt, RateLimiter, RateLimiters, Rates,
    RequestChain, RequestLog, Requester, Route,
};
use crate::message::{Code, Huh, Kind, ThreadId};
use crate::pipeline::{Outcome, Visibility};
use crate::pump::{
    Account, Delivery, Handled, Handler, Listener, Meter, Output, TelemetryEvent, Update,
};
use crate::settings::unused_warning;

/// The root tag of an agent's reply, unless it has `returns`.
pub(crate) const ANSWER: &str = "answer";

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
        let all = Vec::from_iter(
            unset.into_iter().chain(unused.map(|(key, why)| unused_warning(key, why))),
        );
        (!all.is_empty()).then(|| all.join("; "))
    }

    fn link(&self, listener: &mut Listener, _: &Links<'_>) -> Vec<String> {
        (listener.owes_answer, listener.from_model) = (true, true);
        // It may hand a part of its task to a fresh copy of itself.
        if let Visibility::Only(names) = &mut listener.sees {
            names.insert(listener.pipeline.name.clone());
        }
        Vec::new()
    }
}

struct Agent {
    settings: AgentSettings,
    model: Model,
    meter: Arc<Meter>,
    requests: RequestLog,
}

impl Handler for Agent {
    fn handle(&self, delivery: Delivery) -> Handled<'_> {
        Box::pin(self.run(delivery))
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
        Self { settings, model, meter: Arc::default(), requests }
    }

    async fn run(&self, delivery: Delivery) -> Result<Output, Huh> {
        let (table, name) = (&delivery.table, delivery.message().to());
        let (Some(listener), Some(account)) = (table.get(name), &delivery.account) else {
            return Err(Huh::failed(format!("{name} is not in the routing table")));
        };
        if let Some(max) = self.settings.terms.max_messages.filter(|max| delivery.calls > *max) {
            return Err(Huh::new(
                Code::Limit,
                format!("{name} takes at most {max} messages in a conversation (max_messages)"),
            ));
        }
        let budget = self.settings.terms.budget.into_iter().chain(table.limits.budget).min();
        let is_observed = delivery.opening_call().is_some_and(|call| call.thread_key.is_observed());
        let mut run = AgentRun {
            agent: self,
            listener,
            delivery: &delivery,
            context: prompt::context(&self.settings, &delivery, account, budget),
            account,
            budget,
            is_observed,
            updates: Mutex::default(),
            chain: self.requests.open(&delivery).into(),
        };
        // Asked here too, so that a spent conversation does not first wait its turn.
        run.may_spend()?;
        let completion = match run.recorded() {
            Some(completion) => completion,
            None => self.model.complete(table.limits.text.max_message_bytes, &run).await?,
        };
        self.requests.close(run.chain.get_mut().unwrap_or_else(PoisonError::into_inner), &delivery);
        run.conclude(completion)
    }
}

/// One run of an agent, as the provider client sees it.
struct AgentRun<'a> {
    agent: &'a Agent,
    listener: &'a Listener,
    delivery: &'a Delivery,
    /// See [`prompt::context`].
    context: String,
    account: &'a Account,
    budget: Option<u64>,
    /// Whether a flow has wired the agent's `telemetry`, which then gets the `updates`.
    is_observed: bool,
    updates: Mutex<Vec<Update>>,
    chain: Mutex<RequestChain>,
}

impl AgentRun<'_> {
    /// What a replay has put in the model's place. It costs what it did then.
    fn recorded(&self) -> Option<Completion> {
        let log = self.delivery.activities.as_ref()?.lock();
        log.iter().for_each(|past| self.account.meter.add(past.usage));
        let last = ModelRequest::from_activity(log.last()?)?;
        Some(Completion {
            text: last.text,
            calls: last.calls,
            ending: last.ending?,
            is_native: last.is_native,
            // A replay asks no model, so it has no use for these.
            echo: Vec::new(),
            origin: String::new(),
            drops_earlier_echo: false,
        })
    }

    fn conclude(self, completion: Completion) -> Result<Output, Huh> {
        let Self { agent: Agent { settings, .. }, listener, delivery, context, updates, .. } = self;
        if let Some(log) = &delivery.activities
            && let Some(last) = log.lock().last_mut()
        {
            ModelRequest::set_output(last, &completion.text, &completion.calls, completion.ending);
        }
        let (table, name) = (&delivery.table, delivery.message().to());
        let functions =
            completion.is_native.then(|| Functions::new(listener, table, settings.lists_itself));
        let reading = output::read(&completion, functions.as_ref(), listener, delivery)?;

        let messages = delivery.history().iter().chain([delivery.message()]).rev();
        let this_exchange = messages.take_while(|message| !message.begins_exchange());
        let calls = this_exchange.filter(|message| message.kind() == Kind::Call).count()
            + reading.all().filter(|outcome| matches!(outcome, Outcome::Call { .. })).count();
        if let Some(max) = settings.terms.max_tool_calls.filter(|max| calls > *max) {
            return Err(Huh::new(
                Code::Limit,
                format!(
                    "{name} wanted more than {max} tool calls for one message (max_tool_calls)"
                ),
            ));
        }
        let output = functions.map(|functions| reading.record(completion, &functions));
        let note = Note { context, output }.into_payload().map(Outcome::Note);
        let updates = updates.into_inner().unwrap_or_default();
        let telemetry =
            updates.iter().filter_map(|update| flow::telemetry(name, update, &table.limits.text));
        Ok(Output::checked(
            telemetry.map(Outcome::Notice).chain(note).chain(reading.into_outcomes()),
        ))
    }
}

impl Requester for AgentRun<'_> {
    fn conversation(&self) -> ThreadId {
        self.account.conversation
    }

    fn prompt(&self, backend: &Backend) -> Prompt {
        prompt::build(&self.agent.settings, self.listener, self.delivery, backend, &self.context)
    }

    fn may_spend(&self) -> Result<(), Huh> {
        let spent = self.account.meter.usage().total();
        match self.budget.filter(|budget| spent >= *budget) {
            Some(budget) => Err(Huh::new(
                Code::Budget,
                format!("the conversation has spent {spent} tokens of its budget of {budget}"),
            )),
            None => Ok(()),
        }
    }

    fn record(&self, request: ModelRequest, body: String) {
        let Some(log) = &self.delivery.activities else { return };
        let mut activity = request.into_activity();
        if !body.is_empty()
            && let Ok(mut chain) = self.chain.lock()
        {
            chain.store(body, true, &mut activity);
        }
        log.lock().push(activity);
    }

    fn report(&self, update: Update) {
        if let Update::Usage { usage, .. } = &update {
            self.agent.meter.add(*usage);
            self.account.meter.add(*usage);
        }
        if self.is_observed
            && let Ok(mut updates) = self.updates.lock()
        {
            match (updates.last_mut(), &update) {
                (Some(Update::Thinking(so_far)), Update::Thinking(more)) => so_far.push_str(more),
                (_, Update::Thinking(_) | Update::Usage { .. }) => updates.push(update.clone()),
                _ => {}
            }
        }
        self.delivery.table.telemetry.tell(|| TelemetryEvent {
            conversation: self.account.conversation,
            client: self.account.client.clone(),
            thread: self.delivery.thread(),
            listener: self.delivery.message().to.clone(),
            update,
        });
    }
}
