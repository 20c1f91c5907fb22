//! An LLM agent. It keeps nothing: each run rebuilds the prompt from the thread's messages.

mod prompt;
mod results;
mod settings;
pub(crate) mod system;

use std::sync::{Arc, Mutex};

pub(crate) use self::settings::{AgentKeys, AgentSettings, Backends, CheckedKeys, backend, budget};
use super::kind::LONG_TIMEOUT;
use super::{Built, Context, Links, Made, PayloadType};
use crate::contract::Content;
use crate::flow;
use crate::llm::{
    Backend, Completion, Ending, Model, ModelRequest, RateLimiter, RateLimiters, Rates, Requester,
};
use crate::message::{Code, Huh, Kind, ThreadId};
use crate::pipeline::{Outcome, Visibility};
use crate::pump::{
    Account, Delivery, Handled, Handler, Listener, Meter, Output, TelemetryEvent, Update,
};

/// The root tag of an agent's reply, unless it has `returns`.
pub(crate) const ANSWER: &str = "answer";

impl super::Kind for AgentSettings {
    fn build(&self, context: &mut Context<'_>) -> Result<Made, String> {
        let agent = Agent::new(self.clone(), &mut context.shared.rate_limiters);
        let mut built =
            Built { meter: Some(agent.meter.clone()), timeout: LONG_TIMEOUT, ..Built::new(agent) };
        let json_schema = serde_json::json!({"type": "string"});
        built.capability.returns.push(PayloadType { root: ANSWER.into(), json_schema });
        Ok(built.into())
    }

    fn warning(&self) -> Option<String> {
        let variable = self.backends.iter().find_map(|backend| backend.missing_key.as_ref())?;
        Some(format!("{variable} is not set, in the environment or in .env"))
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
}

impl Handler for Agent {
    fn handle(&self, delivery: Delivery) -> Handled<'_> {
        Box::pin(self.run(delivery))
    }
}

impl Agent {
    fn new(settings: AgentSettings, limiters: &mut RateLimiters) -> Self {
        let gated = |backend: &Backend| {
            (backend.clone(), limiters.get(backend.name.as_deref(), backend.rates))
        };
        let model = Model {
            backends: settings.backends.iter().map(gated).collect(),
            limiter: RateLimiter::new(Rates {
                tokens_per_minute: settings.terms.tokens_per_minute,
                max_concurrent: None,
            }),
            options: settings.options.clone(),
        };
        Self { settings, model, meter: Arc::default() }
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
        let run = AgentRun {
            agent: self,
            delivery: &delivery,
            account,
            budget,
            is_observed,
            updates: Mutex::default(),
        };
        // Asked here too, so that a spent conversation does not first wait its turn.
        run.may_spend()?;
        let prompt = prompt::build(&self.settings, listener, &delivery, account, budget);
        let completion = match run.recorded() {
            Some(completion) => completion,
            None => self.model.complete(&prompt, table.limits.text.max_message_bytes, &run).await?,
        };
        if let Some(log) = &delivery.activities
            && let Some(last) = log.lock().last_mut()
            && let Some(request) = ModelRequest::from_activity(last)
        {
            let Completion { text, calls, ending } = completion.clone();
            *last = ModelRequest { text, calls, ending: Some(ending), ..request }.into_activity();
        }
        let mut outcomes = read(&completion, listener, &delivery)?;

        // A small model often repeats what it was asked, and a fresh copy of it would do the same.
        let asked = delivery.opening_call();
        for outcome in &mut outcomes {
            if let Outcome::Call { to, payload } = outcome
                && **to == *name
                && asked.is_some_and(|asked| asked.payload().xml() == payload.xml())
            {
                *outcome = Outcome::Refused(
                    Huh::invalid("this is the very message that you were sent: answer it")
                        .with_attempt(payload.xml()),
                );
            }
        }
        let is_call = |outcome: &Outcome| matches!(outcome, Outcome::Call { .. });
        let this_exchange = delivery
            .history()
            .iter()
            .chain([delivery.message()])
            .rev()
            .take_while(|message| !message.begins_exchange());
        let calls = this_exchange.filter(|message| message.kind() == Kind::Call).count()
            + outcomes.iter().filter(|o| is_call(o)).count();
        if let Some(max) = self.settings.terms.max_tool_calls.filter(|max| calls > *max) {
            return Err(Huh::new(
                Code::Limit,
                format!(
                    "{name} wanted more than {max} tool calls for one message (max_tool_calls)"
                ),
            ));
        }
        // An answer is a guess while results or corrections are still to come.
        if delivery.open_calls() > 0
            || outcomes.iter().any(|outcome| !matches!(outcome, Outcome::Reply(_)))
        {
            outcomes.retain(|outcome| !matches!(outcome, Outcome::Reply(_)));
        }
        let updates = run.updates.into_inner().unwrap_or_default();
        let telemetry =
            updates.iter().filter_map(|update| flow::telemetry(name, update, &table.limits.text));
        Ok(Output::checked(telemetry.map(Outcome::Notice).chain(outcomes)))
    }
}

/// What a model's output amounts to. An error goes to the caller, and a refused outcome to the model.
fn read(
    Completion { text, calls, ending }: &Completion,
    listener: &Listener,
    delivery: &Delivery,
) -> Result<Vec<Outcome>, Huh> {
    let correct = |error: &str| {
        Ok(vec![Outcome::Refused(Huh::new(Code::Malformed, error).with_attempt(text))])
    };
    match ending {
        Ending::Refused => {
            return Err(Huh::failed(format!("the model refused. {}", text.trim()).trim_end()));
        }
        Ending::Cut => {
            return correct(
                "the output was truncated at the token limit (max_tokens), so none of it was used: write less",
            );
        }
        Ending::Whole => {}
    }
    let sender = delivery.table.sender_for(listener);
    if calls.len() > sender.limits.max_payloads {
        return Ok(vec![Outcome::Refused(sender.limits.too_many())]);
    }
    let mut outcomes: Vec<_> =
        sender.extract(text).into_iter().map(|found| found.outcome).collect();
    // Some servers leave a call in the text and also give it in their own format.
    let written = outcomes.len();
    for outcome in calls.iter().flat_map(|call| sender.native_call(&call.name, &call.arguments)) {
        if !outcomes[..written].iter().any(|other| is_same_call(other, &outcome)) {
            outcomes.push(outcome);
        }
    }
    let takes_prose = matches!(listener.returns.as_slice(), [only] if only.contract.root() == ANSWER
    && matches!(&only.contract.root_type().content, Content::Text(_)));
    // Prose that quotes XML cannot be told from a call to a misspelt tool.
    let hinted = |outcome| match outcome {
        Outcome::Refused(huh) if takes_prose && calls.is_empty() && huh.code() == Code::NoRoute => {
            Outcome::Refused(huh.with_hint(QUOTING_HINT))
        }
        other => other,
    };
    if !outcomes.is_empty() || delivery.open_calls() > 0 {
        return Ok(outcomes.into_iter().map(hinted).collect());
    }
    let prose = sender.without_thinking(text);
    match listener.returns.as_slice() {
        _ if takes_prose && prose.trim().is_empty() && !text.trim().is_empty() => {
            correct(&format!("the output was empty but for its thinking. {QUOTING_HINT}"))
        }
        _ if prose.trim().is_empty() => correct("the output was empty"),
        [only] if takes_prose => Ok(vec![
            only.check_json(&prose.trim().into(), sender.limits)
                .map_or_else(Outcome::Refused, Outcome::Reply),
        ]),
        _ => Ok(vec![Outcome::Refused(
            sender
                .unknown(Code::Malformed, "", "the output holds no payload".into())
                .with_attempt(text),
        )]),
    }
}

const QUOTING_HINT: &str =
    "If the tag is only a part of your answer, put the whole answer inside <answer>";

fn is_same_call(one: &Outcome, other: &Outcome) -> bool {
    matches!((one, other), (Outcome::Call { to: a, payload: x }, Outcome::Call { to: b, payload: y }) if a == b && x.xml() == y.xml())
}

/// One run of an agent, as the provider client sees it.
struct AgentRun<'a> {
    agent: &'a Agent,
    delivery: &'a Delivery,
    account: &'a Account,
    budget: Option<u64>,
    /// Whether a flow has wired the agent's `telemetry`, which then gets the `updates`.
    is_observed: bool,
    updates: Mutex<Vec<Update>>,
}

impl AgentRun<'_> {
    /// What a replay has put in the model's place. It costs what it did then.
    fn recorded(&self) -> Option<Completion> {
        let log = self.delivery.activities.as_ref()?.lock();
        log.iter().for_each(|past| self.account.meter.add(past.usage));
        let last = ModelRequest::from_activity(log.last()?)?;
        Some(Completion { text: last.text, calls: last.calls, ending: last.ending? })
    }
}

impl Requester for AgentRun<'_> {
    fn conversation(&self) -> ThreadId {
        self.account.conversation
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

    fn record(&self, request: ModelRequest) {
        if let Some(log) = &self.delivery.activities {
            log.lock().push(request.into_activity());
        }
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
