//! The `agents` and `backends` sections, and how an agent joins its listener.

use std::time::Duration;

use super::Place;
use super::handler::HandlerSettings;
use super::listener::{self, ListenerSettings, Tools};
use super::reader::{At, Faults, Item, Section};
use crate::contract::did_you_mean;
use crate::handlers::agent::AgentSettings;
use crate::llm::{Backend, Options, Preset, Rates};
use crate::pump::Gather;
use crate::xml;

/// One entry under `agents`.
#[derive(Debug, Clone)]
pub(crate) struct AgentEntry {
    name: At<String>,
    /// `None` if it is at fault.
    settings: Option<AgentSettings>,
    description: Option<String>,
    tools: Option<Tools>,
    visible_tools: Option<Tools>,
    returns: Option<Vec<At<String>>>,
    gather: Option<Gather>,
    max_retries: Option<u32>,
    max_concurrent: Option<usize>,
}

/// The backends that have names. One that is at fault is still named.
pub(super) type Backends = Vec<(String, Option<Backend>)>;

pub(super) fn backends(item: Item<'_>, place: &Place) -> Backends {
    let named = |item: Item<'_>| {
        let backend = rated_backend(item, place).map(|mut backend| {
            backend.name = Some(item.key.to_owned());
            backend
        });
        (item.key.to_owned(), backend)
    };
    item.entries().into_iter().map(named).collect()
}

pub(super) fn read(item: Item<'_>, named: &Backends, place: &Place) -> Option<AgentEntry> {
    let mut section = Item { key: "an agent", ..item }.section()?;
    let name = section.require("name").and_then(listener::name);
    section.get("type").and_then(|kind| kind.choice(&[("llm", ())]));
    let listed = section.get("backends").map(Item::list).unwrap_or_default();
    let own = backend(&mut section, place, listed.is_empty());
    let others: Vec<_> =
        listed.into_iter().map(|item| listed_backend(item, named, place)).collect();
    let backends: Option<Vec<_>> = own.map(Some).into_iter().chain(others).collect();
    let (instructions, options) = (instructions(&mut section, place), options(&mut section));
    let settings = AgentSettings {
        instructions,
        backends: backends.unwrap_or_default(),
        options,
        tokens_per_minute: section.get("tokens_per_minute").and_then(Item::count),
        budget: section.get("budget").and_then(budget),
        amnesiac: section.get("amnesiac").and_then(Item::switch).unwrap_or(false),
        runtime_context: section.get("runtime_context").and_then(Item::switch).unwrap_or(false),
        max_tool_calls: section.get("max_tool_calls").and_then(|item| item.number(0..=1_000_000)),
        max_messages: section.get("max_messages").and_then(Item::count),
        max_history_bytes: section
            .get("max_history_bytes")
            .and_then(|item| item.bytes(1 << 30))
            .unwrap_or(128 << 10),
    };
    let entry = AgentEntry {
        name: At::default(),
        settings: (!settings.backends.is_empty()).then_some(settings),
        description: section.get("description").and_then(Item::string),
        tools: section.get("tools").map(listener::tools),
        visible_tools: section.get("visible_tools").map(listener::tools),
        returns: section.get("returns").map(Item::names),
        gather: section.get("gather").and_then(listener::gather),
        max_retries: section.get("max_retries").and_then(listener::retries),
        max_concurrent: section.get("max_concurrent").and_then(Item::count),
    };
    Some(AgentEntry { name: name?, ..entry })
}

/// A number of tokens, bare or as `{tokens: N}`.
pub(super) fn budget(item: Item<'_>) -> Option<u64> {
    let tokens = if item.is_map() { item.section()?.require("tokens")? } else { item };
    tokens.count().map(|tokens| tokens as u64)
}

/// Gives each `llm.*` listener its agent, and each agent that has none a listener of its name.
pub(super) fn join_all(
    agents: &[AgentEntry],
    listeners: &mut Vec<ListenerSettings>,
    faults: &Faults,
) {
    let joined: Vec<_> =
        listeners.iter_mut().filter_map(|listener| join(agents, listener, faults)).collect();
    for (number, agent) in agents.iter().enumerate() {
        if agents[..number].iter().any(|earlier| earlier.name.value == agent.name.value) {
            faults.add(
                agent.name.line,
                format!("there is already an agent named \"{}\"", agent.name.value),
            );
        } else if !joined.contains(&number) {
            let mut listener =
                ListenerSettings { name: agent.name.clone(), ..ListenerSettings::default() };
            agent.apply(&mut listener);
            listeners.push(listener);
        }
    }
}

/// The agent of a listener with `capability: llm.NAME` is NAME, or else the listener's namesake.
pub(super) fn join(
    agents: &[AgentEntry],
    listener: &mut ListenerSettings,
    faults: &Faults,
) -> Option<usize> {
    let At { value: handler, line } = listener.handler.as_ref()?;
    let wanted = handler.agent_name()?;
    let find = |name: &str| agents.iter().position(|agent| agent.name.value == name);
    let found = find(wanted).or_else(|| find(&listener.name.value));
    match found {
        Some(number) => agents[number].apply(listener),
        None => {
            let hint = did_you_mean(wanted, agents.iter().map(|agent| agent.name.value.as_str()));
            faults.add(*line, format!("capability: there is no \"{wanted}\" under agents{hint}"));
            listener.handler = None;
        }
    }
    found
}

impl AgentEntry {
    /// What the listener says of itself comes first.
    fn apply(&self, listener: &mut ListenerSettings) {
        let line = self.name.line;
        listener.handler = self
            .settings
            .clone()
            .map(|settings| At { value: HandlerSettings::Agent(Box::new(settings)), line });
        listener.payload.description =
            listener.payload.description.take().or(self.description.clone());
        listener.tools = listener.tools.take().or(self.tools.clone());
        listener.visible_tools = self.visible_tools.clone();
        listener.returns = listener.returns.take().or(self.returns.clone());
        listener.gather = listener.gather.or(self.gather).or(Some(Gather::All));
        listener.max_retries = listener.max_retries.or(self.max_retries);
        listener.max_concurrent = listener.max_concurrent.or(self.max_concurrent);
    }
}

fn listed_backend(item: Item<'_>, named: &Backends, place: &Place) -> Option<Backend> {
    if item.is_map() {
        return rated_backend(item, place);
    }
    let name = item.text()?;
    match named.iter().find(|(known, _)| known == name) {
        Some((_, backend)) => backend.clone(),
        None => item.fault(format!(
            "there is none named \"{name}\"{}",
            did_you_mean(name, named.iter().map(|(known, _)| known.as_str()))
        )),
    }
}

fn rated_backend(item: Item<'_>, place: &Place) -> Option<Backend> {
    let mut section = item.section()?;
    let backend = backend(&mut section, place, true);
    let mut rate = |key| section.get(key).and_then(Item::count);
    let rates = Rates {
        tokens_per_minute: rate("tokens_per_minute"),
        max_concurrent: rate("max_concurrent"),
    };
    backend.map(|mut backend| {
        backend.rates = rates;
        backend
    })
}

fn backend(section: &mut Section<'_>, place: &Place, is_needed: bool) -> Option<Backend> {
    let provider = section.get("provider").map(|item| item.choice(&Preset::ALL));
    let (endpoint, key) = (
        section.get("endpoint").and_then(Item::text),
        section.get("api_key_env").and_then(Item::text),
    );
    let model = if is_needed || provider.is_some() || endpoint.is_some() {
        section.require("model")
    } else {
        section.get("model")
    }?;
    let provider = provider.map_or(Some(None), |chosen| chosen.map(Some))?;
    model.check(Backend::new(model.text()?, provider, endpoint, key, |name| place.variable(name)))
}

fn instructions(section: &mut Section<'_>, place: &Place) -> String {
    let inline = section.get("system_prompt").and_then(Item::string);
    let files =
        section.get("prompts").map(Item::list).unwrap_or_default().into_iter().filter_map(|item| {
            let path = item.text()?;
            let bytes = item.check(
                std::fs::read(place.folder.join(path))
                    .map_err(|error| format!("cannot read {path}: {error}")),
            )?;
            let text =
                item.check(xml::decode_yaml(&bytes).map_err(|error| format!("{path}: {error}")))?;
            let mut document = String::from("<doc");
            xml::push_attribute(&mut document, "name", path);
            Some(format!("{document}>\n{}\n</doc>", xml::line_ends(text.trim())))
        });
    inline.into_iter().chain(files).collect::<Vec<_>>().join("\n\n")
}

fn options(section: &mut Section<'_>) -> Options {
    let max_tokens = section.get("max_tokens").and_then(Item::count).unwrap_or(8192);
    let thinking_budget = section.get("thinking_budget").and_then(|item| {
        item.count().filter(|budget| {
            (1024..max_tokens).contains(budget)
                || item
                    .fault(format!(
                        "it must be at least 1024, and less than max_tokens ({max_tokens})"
                    ))
                    .unwrap_or(false)
        })
    });
    let temperature = section.get("temperature").and_then(|item| item.fraction(2.0));
    Options {
        max_tokens: max_tokens as u32,
        thinking_budget: thinking_budget.map(|budget| budget as u32),
        effort: section.get("effort").and_then(Item::string),
        temperature,
        retries: section.get("request_retries").and_then(listener::retries).unwrap_or(3),
        timeout: section
            .get("request_timeout")
            .and_then(Item::duration)
            .unwrap_or(Duration::from_secs(120)),
    }
}
