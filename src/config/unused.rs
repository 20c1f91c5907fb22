//! Settings that another part of the file leaves without effect. Each gets a warning.
//!
//! Those that depend on what a listener's handler does are in `organism/assemble/unused.rs`.

use crate::pump::Limits;
use crate::settings::{Item, Yaml};

/// `top` is the whole file. `keeps_history` says whether any of its listeners handles replies.
pub(super) fn warn(top: Item<'_>, limits: &Limits, keeps_history: bool) {
    exchange(top);
    agents(top, limits);
    if let Some(given) = top.get("limits") {
        if limits.max_hops > limits.max_fanout {
            given.unused("max_hops", "max_fanout is lower");
        }
        if limits.max_queue > limits.max_conversations {
            given.unused("max_queue", "max_conversations is lower");
        }
        let hands_over = items(top, "listeners").iter().any(|own| own.get("handoffs").is_some());
        if !keeps_history && !hands_over && top.get("flows").is_none() {
            given.unused("max_history", "no listener is an agent or has on_reply: handle");
        }
    }
    if let Some(traces) = top.get("traces").filter(|traces| number(*traces, "sample") == Some(0.0))
    {
        traces.unused("payloads", "sample is 0, so nothing is traced");
    }
}

/// The keys of one listener that its other keys leave without effect.
pub(super) fn warn_of_listener(listener: Item<'_>, is_agent: bool) {
    if is_agent
        && word(listener, "on_reply").is_some_and(|word| word.eq_ignore_ascii_case("bubble"))
    {
        listener.unused("on_reply", "an agent always gets the replies to its calls");
    }
}

/// Whether its `io` is one in which all output is a reply.
pub(super) fn has_reply_only_io(listener: Item<'_>) -> bool {
    word(listener, "io").is_some_and(|io| !io.eq_ignore_ascii_case("xml"))
}

fn exchange(top: Item<'_>) {
    let url = word(top, "exchange").unwrap_or_default();
    if url == "memory" {
        let why = "the exchange is in memory";
        ["durability", "retention"].into_iter().for_each(|key| top.unused(key, why));
        top.get("limits").inspect(|limits| limits.unused("max_attempts", why));
    } else if url.starts_with("nats://") || url.starts_with("tls://") {
        top.unused("durability", "on NATS the server's sync_interval decides");
    }
    if let Some(nats) = top.get("nats").filter(|nats| nats.get("password_env").is_some()) {
        nats.unused("token_env", "password_env is used in its place");
    }
}

fn agents(top: Item<'_>, limits: &Limits) {
    let (agents, listeners) = (items(top, "agents"), items(top, "listeners"));
    if agents.is_empty() {
        top.unused("budget", "there is no agent");
    }
    if let Some(backends) = top.get("backends").filter(|backends| backends.is_map()) {
        let listed = agents.iter().flat_map(|agent| items(*agent, "backends"));
        let listed: Vec<_> = listed.filter_map(scalar).collect();
        for backend in backends.entries().iter().filter(|own| !listed.contains(&own.key)) {
            backends.unused(backend.key, "no agent has it among its backends");
        }
    }
    let names: Vec<_> = agents.iter().filter_map(|agent| word(*agent, "name")).collect();
    for &agent in &agents {
        if agent.get("model").is_none() {
            agent.unused("api_key_env", "it is for the agent's own model, not for its backends");
        }
        if word(agent, "amnesiac").is_some_and(|on| ["true", "on"].contains(&&*on.to_lowercase())) {
            agent.unused("max_history_bytes", "an amnesiac agent is shown no history");
        }
        let own = number(agent, "budget").or_else(|| number(agent.get("budget")?, "tokens"));
        if own.zip(limits.budget).is_some_and(|(own, all)| own > all as f64) {
            agent.unused("budget", "the organism's budget is lower");
        }
        let is_own = |listener: &&Item<'_>| {
            let wanted = word(**listener, "capability").and_then(|name| name.strip_prefix("llm."));
            let name = wanted.filter(|name| names.contains(name)).or(word(**listener, "name"));
            wanted.is_some() && name == word(agent, "name")
        };
        let own: Vec<_> = listeners.iter().filter(is_own).copied().collect();
        if !own.is_empty() {
            agent_with_listeners(agent, &own);
        }
    }
}

fn agent_with_listeners(agent: Item<'_>, listeners: &[Item<'_>]) {
    let shared = [
        "description",
        "tools",
        "handoffs",
        "protocol",
        "returns",
        "gather",
        "parallel",
        "max_retries",
        "max_concurrent",
    ];
    for key in shared {
        if listeners.iter().all(|listener| listener.get(key).is_some()) {
            agent.unused(key, "the agent's listener has this key too, and comes first");
        }
    }
    let time = |item, key| humantime::parse_duration(word(item, key)?).ok();
    let request = time(agent, "request_timeout");
    if listeners.iter().all(|own| time(*own, "timeout").is_some_and(|run| Some(run) < request)) {
        agent.unused("request_timeout", "the timeout of the agent's listener is shorter");
    }
}

// A value of the wrong type has been faulted where it was read, so these pass over it.

fn items<'a>(mapping: Item<'a>, key: &'static str) -> Vec<Item<'a>> {
    mapping.get(key).filter(|list| list.is_list()).map(Item::list).unwrap_or_default()
}

fn word<'a>(mapping: Item<'a>, key: &'static str) -> Option<&'a str> {
    scalar(mapping.get(key)?)
}

fn number(mapping: Item<'_>, key: &'static str) -> Option<f64> {
    word(mapping, key)?.replace('_', "").parse().ok()
}

fn scalar(item: Item<'_>) -> Option<&str> {
    if let Yaml::Scalar { text, .. } = &item.node.value { Some(text) } else { None }
}
