//! One run of an agent: it makes the history fit, asks the model, and reads the output.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use serde::Deserialize;

use super::Agent;
use super::checkpoint::Checkpoint;
use super::compaction::{self, ByteLimits, Compaction};
use super::history::History;
use super::note::Note;
use super::output::{self, Reading};
use super::prompt::{self, Sources};
use super::repeats::{self, Cycle};
use super::requester::{Accounting, Request, lock};
use super::summarize::{self, Summarizer};
use super::tools::Functions;
use super::toolset::Toolset;
use crate::flow;
use crate::llm::{Backend, Completion, Ending, ModelRequest, Prompt, Turn};
use crate::message::{Code, Huh, Payload, SYSTEM};
use crate::pipeline::Outcome;
use crate::pump::{Access, Account, Delivery, Listener, Output, Table};

pub(super) struct AgentRun<'a> {
    agent: &'a Agent,
    /// As the pump has them. The delivery has the toolset's table.
    listener: Arc<Listener>,
    table: Arc<Table>,
    delivery: Delivery,
    history: History,
    toolset: Toolset,
    accounting: Accounting,
    cycle: Option<Cycle>,
    /// See [`prompt::context`].
    context: String,
    compactions: Vec<Compaction>,
    checkpoint: Option<Checkpoint>,
    /// The bytes of the latest prompt, if they were needed.
    size: usize,
}

/// What a run adds to the details of its last activity.
#[derive(Default, Deserialize)]
struct Recorded {
    compactions: Vec<Compaction>,
}

/// English takes a little more, and code a little less.
const BYTES_PER_TOKEN: usize = 4;

impl<'a> AgentRun<'a> {
    pub fn new(
        agent: &'a Agent,
        listener: Arc<Listener>,
        account: Arc<Account>,
        mut delivery: Delivery,
    ) -> Result<Box<Self>, Huh> {
        let (terms, table) = (&agent.settings.terms, delivery.table.clone());
        let budget = terms.budget.into_iter().chain(table.limits.budget).min();
        let history = History::new(&delivery, terms);
        let toolset = Toolset::new(&listener, &table, terms, &history)?;
        delivery.table = toolset.table.clone();
        let cycle = Cycle::find(&history.steps(repeats::window(terms.max_repeats)));
        let warning = cycle.as_ref().map(|cycle| cycle.warning(terms.max_repeats));
        let context = prompt::context(&agent.settings, &delivery, &account, budget, warning);
        let is_observed = delivery.opening_call().is_some_and(|call| call.thread_key.is_observed());
        let accounting = Accounting {
            account,
            meter: agent.meter.clone(),
            budget,
            updates: is_observed.then(Default::default),
            chain: agent.requests.open(&delivery).into(),
            counted: 0.into(),
        };
        Ok(Box::new(Self {
            checkpoint: agent.checkpoints.take(delivery.thread()),
            agent,
            listener,
            table,
            delivery,
            history,
            toolset,
            accounting,
            cycle,
            context,
            compactions: Vec::new(),
            size: 0,
        }))
    }

    pub async fn run(&mut self) -> Result<Output, Huh> {
        // Asked here too, so that a spent conversation does not first wait its turn.
        self.accounting.may_spend(&self.delivery)?;
        let completion = match self.recorded()? {
            Some(completion) => completion,
            None => self.complete().await?,
        };
        let mut outcomes = Vec::new();
        for outcome in self.conclude(completion)? {
            match &outcome {
                Outcome::Call { to, payload } if let Some(tool) = self.toolset.built_in(to) => {
                    let terms = &self.agent.settings.terms;
                    let reply = self.toolset.answer(tool, payload.value(), terms, &self.history);
                    let reply = reply.await;
                    // With no contract, it reads the same now as it will after a restart.
                    let call = Payload::restore(payload.xml().into(), None);
                    let payload = call.unwrap_or_else(|| payload.clone());
                    outcomes.push(Outcome::Call { to: SYSTEM.into(), payload });
                    outcomes.push(Outcome::Note(reply));
                }
                _ => outcomes.push(outcome),
            }
        }
        // A thread that a listener has called ends with its answer.
        let is_answer = matches!(outcomes.last(), Some(Outcome::Reply(_)));
        if !(is_answer && self.delivery.access == Access::Listener) {
            self.agent.requests.close(&mut lock(&self.accounting.chain), &self.delivery);
            // A summary counts only once it is stored, and a checkpoint cannot tell two apart.
            if let Some(next) = self.checkpoint.take().filter(|_| self.compactions.is_empty()) {
                let bytes =
                    next.body.bytes() + next.turns.all.iter().map(Turn::bytes).sum::<usize>();
                self.agent.checkpoints.put(self.delivery.thread(), next, bytes);
            }
        }
        Ok(Output::checked(outcomes))
    }

    /// What a replay has put in the model's place. It costs what it did then.
    fn recorded(&mut self) -> Result<Option<Completion>, Huh> {
        let Some(log) = self.delivery.activities.clone() else { return Ok(None) };
        let log = log.lock();
        log.iter().for_each(|past| self.accounting.account.meter.add(past.usage));
        let recorded: Recorded = log.last().map(|last| last.details.read()).unwrap_or_default();
        for compaction in recorded.compactions {
            self.compact(compaction, None, false)?;
        }
        Ok(log.last().and_then(ModelRequest::from_activity).and_then(|last| {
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
        }))
    }

    /// A prompt that the provider finds too long tells how much its model does not take.
    async fn complete(&mut self) -> Result<Completion, Huh> {
        const MAX_REFUSALS: usize = 6;
        let mut prepared = match self.capacity() {
            Some(capacity) => self.fit(capacity).await?,
            None => self.first_prompt(),
        };
        let mut refusals = 0;
        loop {
            let build = |backend: &Backend| self.sources().build(backend, &self.context);
            let huh = match self.ask(Some(prepared), &build, false).await {
                Err(huh) if huh.code() == Code::ContextFull && refusals < MAX_REFUSALS => huh,
                answer => return answer,
            };
            let (refused, before) = (self.first_prompt().size(), self.compactions.len());
            prepared = self.fit(refused).await?;
            if self.compactions.len() == before {
                return Err(huh);
            }
            tracing::warn!(
                listener = self.listener.name().as_str(),
                "the model's context was full, so the history is shortened; context_tokens does that in time"
            );
            refusals += 1;
        }
    }

    /// `context_tokens` in bytes, by what the provider counted for the last prompt. A count that
    /// allows more than the usual is not trusted, since some servers leave out what they had cached.
    fn capacity(&self) -> Option<usize> {
        let tokens = self.agent.settings.terms.context_tokens?;
        let last = self.history.messages.iter().rev().find_map(Note::read);
        let measured = last.and_then(|note| {
            let (bytes, counted) = note.size?;
            (tokens as u64).saturating_mul(bytes).checked_div(counted)
        });
        let usual = tokens * BYTES_PER_TOKEN;
        Some(measured.map_or(usual, |bytes| (bytes as usize).clamp(tokens, usual)))
    }

    /// The prompt for the first backend. A quarter of what the fixed part leaves of `capacity` stays
    /// free, for the output and for the error in the estimate.
    async fn fit(&mut self, capacity: usize) -> Result<Prompt, Huh> {
        const MAX_ROUNDS: usize = 4;
        let terms = &self.agent.settings.terms;
        // The history of an idle chat must fit one record, in which its results are whole.
        let max_bytes = self.table.limits.text.max_message_bytes;
        let stored = max_bytes.max(max_bytes.saturating_mul(4).min(8 << 20)) / 4 * 3;
        let is_large = |own: &Self| compaction::stored(&own.history.messages) > stored;
        let mut prompt = self.first_prompt();
        self.size = prompt.size();
        if self.size <= capacity / 4 * 3 && !is_large(self) {
            return Ok(prompt);
        }
        let fixed = self.sources().fixed_size(&self.agent.settings.backends[0]);
        if let Some(max) = terms.context_tokens.filter(|max| fixed / BYTES_PER_TOKEN > *max) {
            let error = format!(
                "the instructions, the tools and the message take about {} tokens, and {} has \
                {max} (context_tokens)",
                fixed / BYTES_PER_TOKEN,
                self.listener.name()
            );
            return Err(Huh::new(Code::ContextFull, error));
        }
        let room = capacity.saturating_sub(fixed) / 4 * 3;
        // The plan goes by estimates, so it is made again with less room if it was not enough.
        for round in 0..MAX_ROUNDS {
            if self.size <= fixed + room && !is_large(self) {
                break;
            }
            let left = ByteLimits { prompt: room >> round, result: terms.result_bytes(), stored };
            let compaction = Compaction::plan(&self.history, left);
            let has_tools = self.history.summary.as_ref().is_some_and(|own| !own.tools.is_empty());
            if compaction.changes(&self.history) || (round > 0 && has_tools) {
                let text = self.summarize(compaction.covered, (capacity / 4 * 3, room / 6)).await?;
                self.compact(compaction, text, round == 0)?;
                prompt = self.first_prompt();
                self.size = prompt.size();
            }
        }
        Ok(prompt)
    }

    /// The summary up to the message at `end`, unless there is nothing to add. `sizes` are the bytes
    /// of a request and of the summary.
    async fn summarize(&self, end: usize, sizes: (usize, usize)) -> Result<Option<String>, Huh> {
        let (range, terms) = (self.history.covered..end, &self.agent.settings.terms);
        let Some(mut summarizer) =
            Summarizer::new(&self.history, range, terms.result_bytes(), sizes)
        else {
            return Ok(None);
        };
        while let Some((request, count)) = summarizer.request() {
            let options = &self.agent.settings.options;
            match self
                .ask(None, &|backend| summarize::prompt(backend, options, &request), true)
                .await
            {
                Ok(Completion { ending: Ending::Refused, .. }) => summarizer.accept("", count),
                Ok(Completion { text, .. }) => {
                    let sender = self.table.sender_for(&self.listener);
                    let said = sender.without_thinking(&text);
                    let is_lost = said.is_empty() && !text.contains("<think");
                    summarizer.accept(if is_lost { &text } else { &said }, count);
                }
                Err(huh)
                    if huh.code() == Code::ContextFull && summarizer.shorten(request.len()) => {}
                Err(huh) => return Err(huh),
            }
        }
        Ok(Some(summarizer.text))
    }

    fn compact(
        &mut self,
        compaction: Compaction,
        text: Option<String>,
        keeps_tools: bool,
    ) -> Result<(), Huh> {
        const MAX_KEPT_TOOLS: usize = 32;
        let (terms, history) = (&self.agent.settings.terms, &mut self.history);
        let start = history.covered.max(history.own_start());
        let covered = history.messages.get(start..compaction.covered).unwrap_or_default();
        let mut tools = history.summary.as_ref().map(|own| own.tools.clone()).unwrap_or_default();
        for root in self.toolset.loads(covered).into_iter().flat_map(|(_, roots)| roots) {
            tools.retain(|other| other != root);
            tools.push(root.into());
        }
        tools.drain(..tools.len().saturating_sub(if keeps_tools { MAX_KEPT_TOOLS } else { 0 }));
        compaction.apply(history, text, tools, terms.max_repeats);
        self.compactions.push(compaction);
        self.checkpoint = None;
        self.toolset = Toolset::new(&self.listener, &self.table, terms, history)?;
        self.delivery.table = self.toolset.table.clone();
        Ok(())
    }

    async fn ask(
        &self,
        prepared: Option<Prompt>,
        build: &(dyn Fn(&Backend) -> Prompt + Sync),
        is_summary: bool,
    ) -> Result<Completion, Huh> {
        let (accounting, delivery) = (&self.accounting, &self.delivery);
        let request =
            Request { accounting, delivery, prepared: prepared.into(), build, is_summary };
        let max_bytes = self.table.limits.text.max_message_bytes;
        let completion = Box::pin(self.agent.model.complete(max_bytes, &request)).await?;
        if !is_summary
            && !self.compactions.is_empty()
            && let Some(log) = &delivery.activities
            && let Some(last) = log.lock().last_mut()
        {
            last.details.add("compactions", &self.compactions);
        }
        Ok(completion)
    }

    fn sources(&self) -> Sources<'_> {
        let Self { agent, delivery, toolset, history, .. } = self;
        Sources { settings: &agent.settings, delivery, toolset, history }
    }

    fn first_prompt(&mut self) -> Prompt {
        let mut checkpoint = self.checkpoint.take();
        let (Self { agent, table, context, .. }, sources) = (&*self, self.sources());
        let prompt = sources.build_from(&mut checkpoint, &agent.beginnings, table, context);
        if cfg!(debug_assertions) {
            let both = [prompt.clone(), sources.build(&agent.settings.backends[0], context)];
            let [continued, fresh] = both.map(|own| (own.size(), own.into_text()));
            assert_eq!(continued, fresh, "a checkpoint has changed the prompt");
        }
        self.checkpoint = checkpoint;
        prompt
    }

    fn conclude(&self, completion: Completion) -> Result<Vec<Outcome>, Huh> {
        let Self { agent: Agent { settings, .. }, delivery, toolset, history, .. } = self;
        let (agent, table) = (&*toolset.agent, &*toolset.table);
        let functions =
            completion.is_native.then(|| Functions::new(agent, table, settings.lists_itself));
        let reading = output::read(&completion, functions.as_ref(), agent, delivery)?;
        self.check_limits(&reading)?;

        let summary = history.summary.as_ref().filter(|_| !self.compactions.is_empty());
        let summary = summary.map(|summary| summary.to_payload(&history.unused));
        let size = (self.size as u64, self.accounting.counted.load(Relaxed));
        let note = Note {
            context: self.context.clone(),
            output: functions.map(|functions| reading.record(completion, &functions)),
            size: settings.terms.context_tokens.map(|_| size),
        };
        let notes = summary.into_iter().chain(note.into_payload()).map(Outcome::Note);
        let updates = self.accounting.updates.as_ref().map(|all| std::mem::take(&mut *lock(all)));
        let telemetry = updates.iter().flatten();
        let telemetry =
            telemetry.filter_map(|own| flow::telemetry(agent.name(), own, &table.limits.text));
        Ok(telemetry.map(Outcome::Notice).chain(notes).chain(reading.into_outcomes()).collect())
    }

    fn check_limits(&self, reading: &Reading) -> Result<(), Huh> {
        let (name, terms) = (self.listener.name(), &self.agent.settings.terms);
        let calls = || {
            reading.all().filter_map(|outcome| match outcome {
                Outcome::Call { to, payload } => {
                    Some((self.toolset.built_in(to).map_or(to.as_str(), |_| SYSTEM), payload))
                }
                _ => None,
            })
        };
        let is_over = |max: &usize| self.history.calls() + calls().count() > *max;
        let error = if let Some(max) = terms.max_tool_calls.filter(is_over) {
            format!("{name} wanted more than {max} tool calls for one message (max_tool_calls)")
        } else if let Some(cycle) = &self.cycle
            && cycle.forbids(calls(), terms.max_repeats)
        {
            let tool = calls().next().map_or("", |(_, call)| call.root());
            format!(
                "{name} made {}, and was stopped when it called {tool} again (max_repeats)",
                cycle.describe()
            )
        } else {
            return Ok(());
        };
        Err(Huh::new(Code::Limit, error))
    }
}
