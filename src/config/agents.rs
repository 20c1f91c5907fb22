//! The `agents` section, and how an agent joins its listener.

use super::listener::{self, CallKeys, ListenerSettings, Tools};
use crate::contract::did_you_mean;
use crate::kinds::HandlerSettings;
use crate::kinds::agent::{AgentKeys, AgentSettings, Backends, CheckedKeys};
use crate::pump::Gather;
use crate::settings::reader::{choice, list, text};
use crate::settings::{At, Faults, Reader, section, settings};

settings! {
    struct EntryKeys {
        /// The name that `capability: llm.NAME` refers to.
        name: At<String> = listener::name(),
        /// The only type.
        _type as "type": () = choice(&[("llm", ())]).or_default(),
        ..agent: AgentKeys,
        ..listener: ListenerKeys,
    }
}

settings! {
    /// What an agent says of its listener.
    #[derive(Clone)]
    struct ListenerKeys {
        /// For prompts and help.
        description: Option<String> = text().optional(),
        /// The same as `tools`. With both, it sees those that are in both.
        visible_tools: Option<Tools> = listener::tools().optional(),
        /// MCP servers whose tools it may call. Each is a listener with `mcp`, or the name of one.
        mcp: Vec<Server> = list(server()).or_default(),
        ..calls: CallKeys,
    }
}

/// An item of an agent's `mcp`.
#[derive(Clone)]
struct Server {
    name: At<String>,
    /// Its listener, if that is written in place.
    own: Option<Box<ListenerSettings>>,
}

fn server() -> Reader<Server> {
    let written =
        listener::listener().map(|own| Server { name: own.name.clone(), own: Some(own.into()) });
    text().located().map(|name| Server { name, own: None }).or_mapping(written)
}

/// An entry under `agents`, whose backends have yet to be looked up.
pub(super) struct AgentEntry(At<String>, CheckedKeys, ListenerKeys);

#[derive(Clone)]
pub(super) struct Agent {
    name: At<String>,
    /// `None` if it is at fault.
    settings: Option<AgentSettings>,
    listener: ListenerKeys,
}

pub(super) fn entry() -> Reader<AgentEntry> {
    let keys = section::<EntryKeys>().defined_as("agent");
    keys.check(|item, keys| Some(AgentEntry(keys.name, keys.agent.check(item), keys.listener)))
        .called("an agent")
}

impl AgentEntry {
    pub fn resolve(self, backends: &Backends, faults: &Faults) -> Agent {
        let Self(name, keys, listener) = self;
        Agent { name, settings: keys.resolve(backends, faults), listener }
    }
}

impl Agent {
    pub fn summarizes(&self) -> bool {
        self.settings.as_ref().is_some_and(AgentSettings::summarizes)
    }
}

/// Gives each `llm.*` listener its agent, and each agent that has none a listener of its name.
pub(super) fn join_all(agents: &[Agent], listeners: &mut Vec<ListenerSettings>, faults: &Faults) {
    let servers = || agents.iter().flat_map(|agent| &agent.listener.mcp);
    listeners.extend(servers().filter_map(|server| server.own.as_deref().cloned()));
    servers().for_each(|server| server.check(listeners, faults));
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
    agents: &[Agent],
    listener: &mut ListenerSettings,
    faults: &Faults,
) -> Option<usize> {
    let At { value: handler, line } = listener.handler.as_ref()?;
    let wanted = listener::agent_name(handler)?;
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

impl Server {
    fn check(&self, listeners: &[ListenerSettings], faults: &Faults) {
        // One with no handler has had its fault.
        let is_server = |own: &&ListenerSettings| {
            own.handler.as_ref().is_none_or(|own| own.value.label == "mcp")
        };
        let names = || listeners.iter().filter(is_server).map(|own| own.name.value.as_str());
        let At { value: name, line } = &self.name;
        if !names().any(|known| known == name) {
            let hint = did_you_mean(name, names());
            faults.add(*line, format!("mcp: \"{name}\" is not a listener with the key mcp{hint}"));
        }
    }
}

impl Agent {
    /// What the listener says of itself comes first.
    fn apply(&self, listener: &mut ListenerSettings) {
        let ListenerKeys { description, visible_tools, mcp, calls } = self.listener.clone();
        listener.payload.description = listener.payload.description.take().or(description);
        listener.tools = listener.tools.take().or(calls.tools);
        listener.visible_tools = visible_tools;
        listener.handoffs = listener.handoffs.take().or(calls.handoffs);
        if !mcp.is_empty() && listener.visible_tools.is_none() {
            listener.tools.get_or_insert_default();
        }
        for list in listener.tools.iter_mut().chain(&mut listener.visible_tools) {
            list.names.extend(mcp.iter().map(|server| server.name.clone()));
        }
        let lists = listener.tools.iter().chain(&listener.visible_tools);
        let lists_itself =
            lists.flat_map(|list| &list.names).any(|name| name.value == listener.name.value);
        listener.handler = self.settings.clone().map(|mut settings| {
            settings.lists_itself = lists_itself;
            At { value: HandlerSettings::new("llm", settings), line: self.name.line }
        });
        listener.returns = listener.returns.take().or(calls.returns);
        listener.gather = listener.gather.or(calls.gather).or(Some(Gather::All));
        listener.parallel = listener.parallel.or(calls.parallel);
        listener.protocol = listener.protocol.take().or(calls.protocol);
        listener.max_retries = listener.max_retries.or(calls.max_retries);
        listener.max_concurrent = listener.max_concurrent.or(calls.max_concurrent);
    }
}
