//! An agent's own keys, and the backends that it may name.

use std::time::Duration;

use super::on_demand::OnDemand;
use super::paging;
use super::skills::{self, Skills};
use crate::contract::did_you_mean;
use crate::llm::{Api, Backend, Calls, MediaKind, Options, Provider, Rates};
use crate::settings::reader::{
    choice, count, duration, fraction, list, number, size, switch, text, word,
};
use crate::settings::{At, Faults, Item, Reader, section, settings};
use crate::xml;

#[derive(Clone, PartialEq)]
pub(crate) struct AgentSettings {
    /// `system_prompt`, then the `prompts` files.
    pub(super) instructions: String,
    pub(super) backends: Vec<Backend>,
    pub(super) options: Options,
    pub(super) terms: Terms,
    /// Whether its `tools` name the agent itself.
    pub lists_itself: bool,
}

impl AgentSettings {
    pub fn summarizes(&self) -> bool {
        self.terms.context_tokens.is_some()
    }
}

/// The backends that have names. One that is at fault is still named.
pub(crate) type Backends = [(String, Option<Backend>)];

settings! {
    pub(crate) struct AgentKeys {
        /// Those to try in turn.
        backends: Vec<Listed> = list(listed()).or_default(),
        /// Its instructions.
        system_prompt: Option<String> = text().optional(),
        /// The same as `system_prompt`.
        prompt: Option<String> = text().optional(),
        /// Files that follow them.
        prompts: Vec<String> = list(prompt_file()).or_default(),
        /// For one output.
        max_tokens: usize = count().or(8192),
        /// Tokens for thinking: at least 1024, and less than `max_tokens`.
        thinking_budget: Option<usize> = count().optional(),
        /// How hard the model is to think.
        effort: Option<String> = text().optional(),
        /// For sampling.
        temperature: Option<f64> = fraction(2.0).optional(),
        /// After a failure that may pass.
        request_retries: usize = number(0..=100).or(3),
        /// How long a backend may be silent.
        request_timeout: Duration = duration().or(Duration::from_secs(120)),
        ..own: ModelKeys,
        ..terms: Terms,
    }
}

settings! {
    #[derive(Clone, PartialEq)]
    pub(super) struct Terms {
        /// A rate limit.
        pub tokens_per_minute: Option<usize> = count().optional(),
        /// Tokens for one conversation.
        pub budget: Option<u64> = budget().optional(),
        /// Whether it forgets earlier exchanges.
        pub amnesiac: bool = switch().or(false),
        /// Whether it is told the time and its budget.
        pub runtime_context: bool = switch().or(false),
        /// For one message.
        pub max_tool_calls: Option<usize> = number(0..=1_000_000).optional(),
        /// In one conversation.
        pub max_messages: Option<usize> = count().optional(),
        /// What an agent in a flow does after `max_messages`: refuse with a huh (the default), or end its stream.
        pub ends_stream as "on_max_messages": bool = choice(&[("huh", false), ("end", true)]).or(false),
        /// Of history in a prompt; 128KiB by default, and no limit with `context_tokens`.
        pub max_history_bytes: Option<usize> = size(1 << 30).optional(),
        /// The size of its model's context, at least 1000. Near it, old history gives way to a summary.
        pub context_tokens: Option<usize> = number(1000..=1_000_000_000).optional(),
        /// A larger result is shown as its head and tail; 32KiB by default, and at least 1KiB.
        max_result_bytes: usize = result_size().or(32 << 10),
        /// Outputs in a row that may repeat calls with the same results; 8 by default.
        pub max_repeats: usize = number(3..=1_000_000).or(8),
        /// Whether tools are shown by name only until the model loads them, or which are.
        pub tools_on_demand: OnDemand = on_demand().or_default(),
        /// A folder of Agent Skills, or a list of such folders.
        pub skills: Option<Skills> = skills::reader().optional(),
        /// Of one picture or PDF in a prompt; 3750KiB by default.
        pub max_media_bytes: usize = size(1 << 30).or(3750 << 10),
    }
}

impl Terms {
    /// One result takes at most about a fifth of the context.
    pub fn result_bytes(&self) -> usize {
        let share = self.context_tokens.map_or(usize::MAX, |tokens| tokens / 4 * 3);
        self.max_result_bytes.min(share).max(paging::MIN_BYTES)
    }
}

settings! {
    struct ModelKeys {
        /// The model's name.
        model: Option<String> = text().optional(),
        /// It is inferred from a well-known model.
        provider: Option<Provider> = choice(&Provider::ALL).optional(),
        /// A base URL, with or without /v1.
        endpoint: Option<String> = text().optional(),
        /// The variable that holds the key.
        api_key_env: Option<String> = text().optional(),
        /// How the model makes calls; xml by default. An agent's value is the default for its backends.
        calls: Option<At<Calls>> = choice(&CALLS).located().optional(),
        /// What the model takes beside text. An agent's value is the default for its backends.
        media: Option<Vec<MediaKind>> = list(choice(&MEDIA)).optional(),
        /// Which of OpenAI's protocols to speak.
        api: Option<Api> = choice(&APIS).optional(),
        /// The size of Ollama's context, in tokens; 32768 by default.
        num_ctx: Option<usize> = count().optional(),
    }
}

const CALLS: [(&str, Calls); 3] =
    [("xml", Calls::Xml), ("native", Calls::Native), ("grammar", Calls::Grammar)];
const MEDIA: [(&str, MediaKind); 2] = [("image", MediaKind::Image), ("pdf", MediaKind::Pdf)];
const APIS: [(&str, Api); 2] = [("chat", Api::Chat), ("responses", Api::Responses)];

settings! {
    struct BackendKeys {
        /// A rate limit.
        tokens_per_minute: Option<usize> = count().optional(),
        /// Requests at once.
        max_concurrent: Option<usize> = count().optional(),
        ..model: ModelKeys,
    }
}

settings! {
    struct BudgetKeys {
        /// Tokens for one conversation.
        tokens: usize = count(),
    }
}

/// An item of an agent's `backends`.
enum Listed {
    Named(At<String>),
    Own(Box<Backend>),
}

/// An agent's keys once they are checked, with its own model first among its backends.
pub(crate) struct CheckedKeys(AgentKeys);

impl AgentKeys {
    /// `agent` is the mapping that they were read from.
    pub fn check(mut self, agent: Item<'_>) -> CheckedKeys {
        let max_tokens = self.max_tokens;
        if self.thinking_budget.is_some_and(|budget| !(1024..max_tokens).contains(&budget)) {
            let fault =
                format!("it must be at least 1024, and less than max_tokens ({max_tokens})");
            agent.get("thinking_budget").map(|item| item.fault::<()>(fault));
        }
        if let Some(prompt) = agent.get("system_prompt").and(agent.get("prompt")) {
            prompt.fault::<()>("give prompt or system_prompt, not both");
        }
        if agent.get("max_messages").is_none() {
            agent.unused("on_max_messages", "there is no max_messages");
        }
        let has_others = agent.get("backends").is_some_and(|list| !list.list().is_empty());
        let is_needed = !has_others
            || ["model", "provider", "endpoint", "api", "num_ctx"]
                .iter()
                .any(|key| agent.get(key).is_some());
        let own = is_needed.then(|| self.own.backend(agent)).flatten();
        self.backends.splice(..0, own.map(|own| Listed::Own(own.into())));
        CheckedKeys(self)
    }
}

impl CheckedKeys {
    /// `None` if it has no backend that is sound.
    pub fn resolve(self, named: &Backends, faults: &Faults) -> Option<AgentSettings> {
        let Self(keys) = self;
        let find = |listed| match listed {
            Listed::Own(backend) => Some(*backend),
            Listed::Named(At { value: name, line }) => {
                let found = named.iter().find(|(known, _)| *known == name).ok_or_else(|| {
                    let hint = did_you_mean(&name, named.iter().map(|(known, _)| known.as_str()));
                    format!("backends: there is none named \"{name}\"{hint}")
                });
                let mut backend = faults.check(line, found)?.1.clone()?;
                backend.name = Some(name);
                Some(backend)
            }
        };
        let mut backends: Vec<_> = keys.backends.into_iter().filter_map(find).collect();
        for backend in &mut backends {
            if let Some(calls) = keys.own.calls.as_ref().filter(|_| backend.calls.is_none()) {
                backend.calls = Some(calls.value);
                if let Some((key, why)) = backend.conflict() {
                    faults.add(calls.line, format!("{key}: {why}"));
                }
            }
            backend.media = backend.media.take().or_else(|| keys.own.media.clone());
        }
        let instructions: Vec<_> =
            keys.system_prompt.or(keys.prompt).into_iter().chain(keys.prompts).collect();
        let options = Options {
            max_tokens: keys.max_tokens as u32,
            thinking_budget: keys.thinking_budget.map(|budget| budget as u32),
            effort: keys.effort,
            temperature: keys.temperature,
            retries: keys.request_retries as u32,
            timeout: keys.request_timeout,
        };
        let instructions = instructions.join("\n\n");
        (!backends.is_empty()).then_some(AgentSettings {
            instructions,
            backends,
            options,
            terms: keys.terms,
            lists_itself: false,
        })
    }
}

impl ModelKeys {
    /// `mapping` is the one that they were read from.
    fn backend(&self, mapping: Item<'_>) -> Option<Backend> {
        let model = mapping.get("model").or_else(|| mapping.missing(&["model"], "model"))?;
        if self.provider.is_none() && mapping.get("provider").is_some() {
            return None;
        }
        let (endpoint, key) = (self.endpoint.as_deref(), self.api_key_env.as_deref());
        let variable = |name: &str| mapping.project.variable(name);
        let backend = Backend::new(self.model.as_ref()?, self.provider, endpoint, key, &variable);
        let mut backend = model.check(backend)?;
        backend.calls = self.calls.as_ref().map(|calls| calls.value);
        (backend.media, backend.api, backend.num_ctx) =
            (self.media.clone(), self.api, self.num_ctx);
        match backend.conflict() {
            Some((key, why)) => mapping.get(key).unwrap_or(model).fault(why),
            None => Some(backend),
        }
    }
}

/// A model at an endpoint, with its rate limits.
pub(crate) fn backend() -> Reader<Backend> {
    let reader = section::<BackendKeys>()
        .with_schema(|| serde_json::json!({"type": "object", "required": ["model"]}));
    reader.defined_as("backend").check(
        |item, BackendKeys { tokens_per_minute, max_concurrent, model }| {
            let mut backend = model.backend(item)?;
            backend.rates = Rates { tokens_per_minute, max_concurrent };
            Some(backend)
        },
    )
}

/// A number of tokens, bare or as `{tokens: N}`.
pub(crate) fn budget() -> Reader<u64> {
    let long = section::<BudgetKeys>().map(|keys| keys.tokens);
    count().or_mapping(long).defined_as("budget").map(|tokens| tokens as u64)
}

fn result_size() -> Reader<usize> {
    size(1 << 30).check(|item, bytes| match bytes < paging::MIN_BYTES {
        true => item.fault("it must be at least 1KiB"),
        false => Some(bytes),
    })
}

fn on_demand() -> Reader<OnDemand> {
    let listed = list(word()).map(|names| OnDemand { all: false, names });
    switch().map(|all| OnDemand { all, names: Vec::new() }).or_when(|item| item.is_list(), listed)
}

fn listed() -> Reader<Listed> {
    text().located().map(Listed::Named).or_mapping(backend().map(|own| Listed::Own(own.into())))
}

fn prompt_file() -> Reader<String> {
    text().check(|item, path| {
        let bytes = std::fs::read(item.project.folder.join(&path));
        let bytes = item.check(bytes.map_err(|error| format!("cannot read {path}: {error}")))?;
        let text =
            item.check(xml::decode_yaml(&bytes).map_err(|error| format!("{path}: {error}")))?;
        let mut document = String::from("<doc");
        xml::push_attribute(&mut document, "name", &path);
        Some(format!("{document}>\n{}\n</doc>", xml::line_ends(text.trim())))
    })
}
