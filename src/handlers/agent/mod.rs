//! An LLM agent. It keeps nothing: each run rebuilds the prompt from the thread's messages.

mod prompt;

use std::sync::{Arc, Mutex};

use super::Handled;
use crate::contract::Content;
use crate::flow;
use crate::llm::{Backend, Completion, Ending, Gate, Gates, Model, Options, Patron, Rates};
use crate::message::{Code, Huh, Kind, ThreadId};
use crate::pipeline::{self, Outcome};
use crate::pump::{Account, Consultation, Delivery, Handler, Listener, Meter, News, Note, Output};

/// The root tag of an agent's reply, unless it has `returns`.
pub(crate) const ANSWER: &str = "answer";

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct AgentSettings {
    /// `system_prompt`, then the `prompts` files.
    pub instructions: String,
    pub backends: Vec<Backend>,
    pub options: Options,
    pub tokens_per_minute: Option<usize>,
    pub budget: Option<u64>,
    pub amnesiac: bool,
    pub runtime_context: bool,
    pub max_tool_calls: Option<usize>,
    pub max_messages: Option<usize>,
    pub max_history_bytes: usize,
}

pub(crate) struct Agent {
    settings: AgentSettings,
    model: Model,
    pub meter: Arc<Meter>,
}

impl Handler for Agent {
    fn handle(&self, delivery: Delivery) -> Handled<'_> {
        Box::pin(self.think(delivery))
    }
}

impl Agent {
    pub fn new(settings: AgentSettings, gates: &mut Gates) -> Self {
        let gated = |backend: &Backend| {
            (backend.clone(), gates.get(backend.name.as_deref(), backend.rates))
        };
        let model = Model {
            backends: settings.backends.iter().map(gated).collect(),
            gate: Gate::new(Rates {
                tokens_per_minute: settings.tokens_per_minute,
                max_concurrent: None,
            }),
            options: settings.options.clone(),
        };
        Self { settings, model, meter: Arc::default() }
    }

    async fn think(&self, delivery: Delivery) -> Result<Output, Huh> {
        let (table, name) = (&delivery.table, delivery.message().to());
        let (Some(listener), Some(account)) = (table.get(name), &delivery.account) else {
            return Err(Huh::failed(format!("{name} is not in the routing table")));
        };
        if let Some(max) = self.settings.max_messages.filter(|max| delivery.calls > *max) {
            return Err(Huh::new(
                Code::Limit,
                format!("{name} takes at most {max} messages in a conversation (max_messages)"),
            ));
        }
        let budget = self.settings.budget.into_iter().chain(table.limits.budget).min();
        let sitting =
            Sitting { agent: self, delivery: &delivery, account, budget, told: Mutex::default() };
        // Asked here too, so that a spent conversation does not first wait its turn.
        sitting.may_spend()?;
        let prompt = prompt::build(&self.settings, listener, &delivery, account, budget);
        let completion = match sitting.recorded() {
            Some(completion) => completion,
            None => {
                self.model.complete(&prompt, table.limits.text.max_message_bytes, &sitting).await?
            }
        };
        if let Some(log) = &delivery.consultations
            && let Some(last) = log.lock().last_mut()
        {
            (last.text, last.ending) = (completion.text.clone(), Some(completion.ending));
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
        if let Some(max) = self.settings.max_tool_calls.filter(|max| calls > *max) {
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
        let told = sitting.told.into_inner().unwrap_or_default();
        let telemetry =
            told.iter().filter_map(|news| flow::telemetry(name, news, &table.limits.text));
        Ok(Output::checked(telemetry.map(Outcome::Aside).chain(outcomes)))
    }
}

/// What a model's output amounts to. An error goes to the caller, and a refused outcome to the model.
fn read(
    Completion { text, ending }: &Completion,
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
    let found = sender.extract(text);
    if !found.is_empty() || delivery.open_calls() > 0 {
        return Ok(found.into_iter().map(|found| found.outcome).collect());
    }
    let prose = pipeline::without_thinking(text);
    match listener.returns.as_slice() {
        _ if prose.trim().is_empty() => correct("the output was empty"),
        [only]
            if only.contract.root() == ANSWER
                && matches!(&only.contract.root_type().content, Content::Text(_)) =>
        {
            Ok(vec![
                only.check_json(&prose.trim().into(), sender.limits)
                    .map_or_else(Outcome::Refused, Outcome::Reply),
            ])
        }
        _ => Ok(vec![Outcome::Refused(
            sender
                .unknown(Code::Malformed, "", "the output holds no payload".into())
                .with_attempt(text),
        )]),
    }
}

/// One run of an agent, as the provider client sees it.
struct Sitting<'a> {
    agent: &'a Agent,
    delivery: &'a Delivery,
    account: &'a Account,
    budget: Option<u64>,
    /// For a flow that has wired the agent's `telemetry`.
    told: Mutex<Vec<News>>,
}

impl Sitting<'_> {
    /// What a replay has put in the model's place. It costs what it did then.
    fn recorded(&self) -> Option<Completion> {
        let log = self.delivery.consultations.as_ref()?.lock();
        log.iter().for_each(|past| self.account.meter.add(past.usage));
        log.last()
            .and_then(|last| Some(Completion { text: last.text.clone(), ending: last.ending? }))
    }
}

impl Patron for Sitting<'_> {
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

    fn note(&self, consultation: Consultation) {
        if let Some(log) = &self.delivery.consultations {
            log.lock().push(consultation);
        }
    }

    fn hear(&self, news: News) {
        if let News::Usage { usage, .. } = &news {
            self.agent.meter.add(*usage);
            self.account.meter.add(*usage);
        }
        if self.delivery.lane.is_observed()
            && let Ok(mut told) = self.told.lock()
        {
            match (told.last_mut(), &news) {
                (Some(News::Thinking(so_far)), News::Thinking(more)) => so_far.push_str(more),
                (_, News::Thinking(_) | News::Usage { .. }) => told.push(news.clone()),
                _ => {}
            }
        }
        self.delivery.table.telemetry.tell(|| Note {
            conversation: self.account.conversation,
            client: self.account.client.clone(),
            thread: self.delivery.thread(),
            listener: self.delivery.message().to.clone(),
            news,
        });
    }
}
