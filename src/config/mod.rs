//! From `organism.yaml` to checked settings. The keys of each kind of listener are in `kinds`.

mod agents;
mod exchange;
mod fields;
mod flows;
mod limits;
mod listener;
mod monitor;
mod nats;
mod ports;
mod schedules;
mod unused;
mod xml_pipeline;

pub(crate) use exchange::{ExchangeSettings, Store};
pub(crate) use listener::{ListenerSettings, PayloadSettings, SchemaSettings, Tools};
pub(crate) use monitor::TRACE_HEADERS;
pub(crate) use ports::{Address, AdminSettings, BusSettings, Scheme, WebhookSettings};
pub(crate) use schedules::Schedule;

use std::path::PathBuf;

use sha2::{Digest, Sha256};

use self::agents::{Agent, AgentEntry};
use self::exchange::ExchangeKeys;
use self::monitor::MonitorSettings;
use crate::exchange::Location;
use crate::flow::Spec;
use crate::kinds::agent;
use crate::kinds::introspection::{self, Policies};
use crate::llm::Backend;
use crate::pump::Limits;
use crate::settings::reader::{entries, list, named, text};
use crate::settings::{self, At, Faults, Item, Project, section, settings};

#[derive(Clone, Default)]
pub(crate) struct Settings {
    pub name: String,
    /// A few digits that tell one text of the file from another.
    #[cfg_attr(not(feature = "nats"), expect(dead_code))]
    pub edition: String,
    pub types: Vec<(At<String>, PayloadSettings)>,
    pub listeners: Vec<ListenerSettings>,
    agents: Vec<Agent>,
    pub flows: Vec<Spec>,
    /// Those of the flows that are at fault, too.
    pub flow_names: Vec<String>,
    /// Each with the line of its `send`.
    pub schedules: Vec<At<Schedule>>,
    pub limits: Limits,
    pub exchange: ExchangeSettings,
    pub meta: Policies,
    pub monitor: MonitorSettings,
    pub bus: Option<BusSettings>,
    pub admin: Option<AdminSettings>,
    /// About `.env`.
    pub env_warnings: Vec<String>,
    /// The keys that have no effect, each with its line.
    pub unused: Vec<(usize, String)>,
}

settings! {
    struct File {
        /// The organism's name.
        name: String = text().or("organism".into()),
        /// Its listeners.
        listeners: Vec<ListenerSettings> = list(listener::listener()).or_default(),
        /// Payloads that are no listener's input, by root tag.
        types: Vec<(At<String>, PayloadSettings)> = entries(listener::named_type()).or_default(),
        /// Its LLM agents.
        agents: Vec<AgentEntry> = list(agents::entry()).or_default(),
        /// Models that agents share, by name.
        backends: Vec<(String, Option<Backend>)> = named(agent::backend()).or_default(),
        /// Tokens for one conversation, with all its agents.
        budget: Option<u64> = agent::budget().optional(),
        /// Its flows, by name.
        flows: Vec<(String, Option<Spec>)> = named(flows::flow()).or_default(),
        /// Messages that it sends itself at set times.
        schedules: Vec<At<Schedule>> = schedules::schedules().or_default(),
        /// Its limits.
        limits: Limits = limits::limits().or_default(),
        /// Who may ask about the organism.
        meta: Policies = introspection::policies().or_default(),
        /// The port on which programs call it.
        bus: Option<BusSettings> = ports::bus().optional(),
        /// The privileged channel.
        admin: Option<AdminSettings> = section().optional(),
        ..exchange: ExchangeKeys,
        ..monitor: MonitorSettings,
    }
}

/// Reads all that can be read. The settings are fit for use only if no fault was added.
pub(crate) fn read(text: &str, project: &Project, faults: &Faults) -> Settings {
    project.fault.iter().for_each(|fault| faults.add(1, fault));
    let settings = parse(text, "the organism", project, faults, |top| {
        let (node, ignored) = xml_pipeline::translate(top.node, faults)?;
        let top = Item { node: &node, ..top };
        let file = section::<File>().read(top)?;
        if top.get("listeners").is_none() && file.agents.is_empty() && file.flows.is_empty() {
            top.missing::<()>(&["listeners"], "listeners");
        }
        let resolve = |entry: AgentEntry| entry.resolve(&file.backends, faults);
        let (agents, mut listeners): (Vec<_>, _) =
            (file.agents.into_iter().map(resolve).collect(), file.listeners);
        agents::join_all(&agents, &mut listeners, faults);
        let digest = Sha256::digest(crate::xml::line_ends(text).trim());
        let mut limits = Limits { budget: file.budget, ..file.limits };
        let has_max_hops = top.get("limits").and_then(|given| given.get("max_hops")).is_some();
        if !has_max_hops && agents.iter().any(Agent::summarizes) {
            limits.max_hops = limits::LONG_TASK_HOPS;
        }
        unused::warn(top, &limits, listeners.iter().any(|own| own.gather.is_some()));
        Some(Settings {
            env_warnings: project.warnings().to_vec(),
            unused: [ignored, faults.take_warnings()].concat(),
            edition: digest[..4].iter().map(|byte| format!("{byte:02x}")).collect(),
            types: file.types,
            listeners,
            agents,
            flow_names: file.flows.iter().map(|(name, _)| name.clone()).collect(),
            flows: file.flows.into_iter().filter_map(|(_, spec)| spec).collect(),
            exchange: file.exchange.resolve(top, &file.name, file.limits.text.max_message_bytes),
            name: file.name,
            schedules: file.schedules,
            limits,
            monitor: file.monitor,
            meta: file.meta,
            bus: file.bus,
            admin: file.admin,
        })
    });
    let settings = settings.unwrap_or_else(|| Settings {
        exchange: ExchangeSettings::usual(project),
        ..Settings::default()
    });
    settings.secret_files().into_iter().for_each(|file| project.secrets.add(file));
    settings
}

impl Settings {
    /// The files that it names which hold keys, credentials or stored messages.
    fn secret_files(&self) -> Vec<&PathBuf> {
        let mut files = match &self.exchange.location {
            Location::File(file) => vec![file],
            #[cfg(feature = "nats")]
            Location::Nats(nats) => {
                nats.credentials.iter().chain(nats.certificate.iter().map(|(_, key)| key)).collect()
            }
        };
        files.extend(self.bus.iter().flat_map(|bus| &bus.tls).map(|(_, key)| key));
        files.extend(self.admin.iter().map(|admin| &admin.audit_log));
        files
    }
}

/// Reads one listener: a mapping, or a list that holds just one.
pub(crate) fn read_listener(
    text: &str,
    settings: &Settings,
    project: &Project,
    faults: &Faults,
) -> Option<ListenerSettings> {
    let mut listener = parse(text, "a listener", project, faults, |item| {
        let only = item.is_list().then(|| item.list()).filter(|items| items.len() == 1);
        listener::listener().read(only.map_or(item, |items| items[0]))
    })?;
    agents::join(&settings.agents, &mut listener, faults);
    Some(listener)
}

/// The bus of an organism that serves only the program that has started it.
pub(crate) fn private_bus(project: &Project, faults: &Faults) -> Option<BusSettings> {
    const BUS: &str = "listen: 127.0.0.1:0\n\
        clients: [{name: script, token_env: XMLPUMP_TOKEN, tools: all, approves: all}]";
    parse(BUS, "bus", project, faults, |item| ports::bus().read(item))
}

/// The JSON Schema of `organism.yaml`, for editors.
pub(crate) fn json_schema() -> String {
    let description = "A swarm. `xmlpump check` finds the faults that a schema cannot.";
    format!("{:#}\n", settings::json_schema::<File>("xmlpump organism", description))
}

fn parse<T>(
    text: &str,
    key: &str,
    project: &Project,
    faults: &Faults,
    read: impl FnOnce(Item<'_>) -> Option<T>,
) -> Option<T> {
    let node = settings::parse(text).map_err(|(line, fault)| faults.add(line, fault)).ok()?;
    read(Item { key, node: &node, faults, project })
}
