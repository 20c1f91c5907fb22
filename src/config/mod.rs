//! From `organism.yaml` to checked settings.

mod agents;
mod exchange;
mod fields;
mod flows;
mod handler;
mod listener;
mod monitor;
mod nats;
mod place;
mod ports;
mod reader;
#[cfg(feature = "sandbox")]
mod sandbox;
mod yaml;

pub(crate) use exchange::{ExchangeSettings, Store};
pub(crate) use handler::HandlerSettings;
pub(crate) use listener::{ListenerSettings, PayloadSettings, SchemaSettings, Tools};
pub(crate) use place::Place;
pub(crate) use ports::{Address, AdminSettings, BusSettings};
#[cfg(feature = "sandbox")]
pub(crate) use reader::parse_bytes;
pub(crate) use reader::{At, Faults};

use sha2::{Digest, Sha256};

use self::reader::Item;
use crate::flow::Spec;
use crate::handlers::introspection::{Policies, Policy};
use crate::pump::Limits;

#[derive(Debug, Clone, Default)]
pub(crate) struct Settings {
    pub name: String,
    /// A few digits that tell one text of the file from another.
    #[cfg_attr(not(feature = "nats"), expect(dead_code))]
    pub edition: String,
    pub types: Vec<(At<String>, PayloadSettings)>,
    pub listeners: Vec<ListenerSettings>,
    agents: Vec<agents::AgentEntry>,
    pub flows: Vec<Spec>,
    /// Those of the flows that are at fault, too.
    pub flow_names: Vec<String>,
    pub limits: Limits,
    pub exchange: ExchangeSettings,
    pub meta: Policies,
    pub monitor: monitor::MonitorSettings,
    pub bus: Option<BusSettings>,
    pub admin: Option<AdminSettings>,
}

/// Reads all that can be read. The settings are fit for use only if no fault was added.
pub(crate) fn read(text: &str, place: &Place, faults: &Faults) -> Settings {
    place.fault.iter().for_each(|fault| faults.add(1, fault));
    let unread = || Settings { exchange: ExchangeSettings::usual(place), ..Settings::default() };
    let node = match yaml::parse(text) {
        Ok(node) => node,
        Err((line, fault)) => {
            faults.add(line, fault);
            return unread();
        }
    };
    let Some(mut top) = Item { key: "the organism", node: &node, faults }.section() else {
        return unread();
    };
    let named_type = |item: Item<'_>| {
        let payload = listener::payload(&mut item.section()?, place);
        listener::check_root_tag(item, item.key).then(|| (item.at(item.key.to_owned()), payload))
    };
    let backends =
        top.get("backends").map(|item| agents::backends(item, place)).unwrap_or_default();
    let agents = top.get("agents").map(Item::list).unwrap_or_default().into_iter();
    let agents: Vec<_> = agents.filter_map(|item| agents::read(item, &backends, place)).collect();
    let flows = top.get("flows").map(Item::entries).unwrap_or_default();
    let listeners = if agents.is_empty() && flows.is_empty() {
        top.require("listeners")
    } else {
        top.get("listeners")
    };
    let listeners = listeners.map(Item::list).unwrap_or_default().into_iter();
    let mut listeners = listeners.filter_map(|item| listener::read(item, place)).collect();
    agents::join_all(&agents, &mut listeners, faults);
    let types = top.get("types").map(Item::entries).unwrap_or_default();
    let budget = top.get("budget").and_then(agents::budget);
    let name = top.get("name").and_then(Item::string).unwrap_or_else(|| "organism".into());
    let limits = Limits { budget, ..top.get("limits").and_then(limits).unwrap_or_default() };
    Settings {
        edition: Sha256::digest(crate::xml::line_ends(text).trim())[..4]
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect(),
        types: types.into_iter().filter_map(named_type).collect(),
        listeners,
        agents,
        flow_names: flows.iter().map(|flow| flow.key.to_owned()).collect(),
        flows: flows.into_iter().filter_map(flows::read).collect(),
        exchange: exchange::read(&mut top, &name, limits.text.max_message_bytes, place),
        name,
        limits,
        monitor: monitor::read(&mut top, place),
        meta: top.get("meta").and_then(meta).unwrap_or_default(),
        bus: top.get("bus").and_then(|item| ports::bus(item, place)),
        admin: top.get("admin").and_then(|item| ports::admin(item, place)),
    }
}

/// Reads one listener: a mapping, or a list that holds just one.
pub(crate) fn read_listener(
    text: &str,
    settings: &Settings,
    place: &Place,
    faults: &Faults,
) -> Option<ListenerSettings> {
    let node = yaml::parse(text).map_err(|(line, fault)| faults.add(line, fault)).ok()?;
    let item = Item { key: "a listener", node: &node, faults };
    let only = item.is_list().then(|| item.list()).filter(|items| items.len() == 1);
    let mut listener = listener::read(only.map_or(item, |items| items[0]), place)?;
    agents::join(&settings.agents, &mut listener, faults);
    Some(listener)
}

fn meta(item: Item<'_>) -> Option<Policies> {
    let mut section = item.section()?;
    let mut policy = |key| {
        section.get(key)?.choice(&[
            ("all", Policy::All),
            ("admin", Policy::Admin),
            ("none", Policy::None),
        ])
    };
    let (list, schema) = (
        policy("allow_list_capabilities").unwrap_or_default(),
        policy("allow_schema_requests").unwrap_or_default(),
    );
    Some([
        list,
        schema,
        policy("allow_example_requests").unwrap_or(schema),
        policy("allow_prompt_requests").unwrap_or(schema),
    ])
}

fn limits(item: Item<'_>) -> Option<Limits> {
    let (mut section, mut limits) = (item.section()?, Limits::default());
    let text = &mut limits.text;
    // Offsets into a message are 32 bits wide.
    text.max_message_bytes = section
        .get("max_message_bytes")
        .and_then(|item| item.bytes(1 << 30))
        .unwrap_or(text.max_message_bytes);
    const MANY: usize = 1_000_000_000;
    for (key, limit, most) in [
        // Every walk over a payload recurses, and must fit a thread's stack.
        ("max_depth", &mut text.bounds.max_depth, 512),
        ("max_attributes", &mut text.bounds.max_attributes, 10_000),
        ("max_payloads", &mut text.max_payloads, MANY),
        ("max_hops", &mut limits.max_hops, MANY),
        ("max_fanout", &mut limits.max_fanout, MANY),
        ("max_concurrent", &mut limits.max_concurrent, MANY),
        ("max_queue", &mut limits.max_queue, MANY),
        ("max_backlog", &mut limits.max_backlog, MANY),
        ("max_conversations", &mut limits.max_conversations, MANY),
        ("max_idle_conversations", &mut limits.max_idle_conversations, MANY),
        ("max_history", &mut limits.max_history, MANY),
        ("max_attempts", &mut limits.max_attempts, MANY),
    ] {
        *limit = section.get(key).and_then(|item| item.number(1..=most)).unwrap_or(*limit);
    }
    limits.idle_timeout =
        section.get("idle_timeout").and_then(Item::duration).unwrap_or(limits.idle_timeout);
    Some(limits)
}
