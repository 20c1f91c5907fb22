//! xml-pipeline's organism files. Their keys become ours before the file is read, so a file may
//! mix the two while it is being ported.

mod built_in;
mod listeners;
mod models;
mod tree;

use self::built_in::BuiltIns;
use self::listeners::Listeners;
use self::models::Models;
use self::tree::{Mapping, Notes, list, text, truth, word};
use crate::settings::{Faults, Node, Yaml};

/// Each with its line.
type Warnings = Vec<(usize, String)>;

/// The file in our keys, and the warnings about those that were left out. If some key has no
/// translation, one fault lists them all.
pub(super) fn translate(root: &Node, faults: &Faults) -> Option<(Node, Warnings)> {
    let Some(mut top) = Mapping::of(root).filter(is_theirs) else {
        return Some((root.clone(), Vec::new()));
    };
    let mut notes = Notes::default();
    organism(&mut top, &mut notes);
    ports(&mut top, &mut notes);
    scheduling(&mut top, &mut notes);
    meta(&mut top, &mut notes);
    listeners(&mut top, &mut notes);
    notes.to_rewrite.sort_by_key(|(line, _)| *line);
    let Some(&(first, _)) = notes.to_rewrite.first() else {
        return Some((top.into(), notes.unused));
    };
    let each = notes.to_rewrite.iter().map(|(line, advice)| format!("\n  line {line}: {advice}"));
    let all: String = each.collect();
    faults.add(first, format!("this is an xml-pipeline file; to load it, change these keys:{all}"));
    None
}

fn is_theirs(top: &Mapping) -> bool {
    const KEYS: [&str; 12] = [
        "organism",
        "llm",
        "llm_backends",
        "oob",
        "server",
        "auth",
        "gateways",
        "platform",
        "thread_scheduling",
        "max_concurrent_pipelines",
        "max_concurrent_handlers",
        "max_concurrent_per_agent",
    ];
    let has_their_listener = match top.get("listeners").map(|entry| &entry.node.value) {
        Some(Yaml::List(all)) => {
            all.iter().filter_map(Mapping::of).any(|own| listeners::is_theirs(&own))
        }
        _ => false,
    };
    has_their_listener || KEYS.iter().any(|key| top.get(key).is_some())
}

fn organism(top: &mut Mapping, notes: &mut Notes) {
    let Some(mut own) = top.take_mapping("organism", notes) else { return };
    top.adopt("name", own.take("name"), notes);
    // Its `server` has the last word on the port.
    let port = own.take("port").filter(|_| top.get("server").is_none());
    top.adopt_in(["bus", "listen"], port, notes);
    top.adopt_in(["bus", "tls"], own.take("tls"), notes);
    let advice = "remove it; an organism has no key of its own, and admin: {keys: [FILE.pub]} \
                  names those of its operators";
    notes.refuse(&mut own, "identity", advice);
    own.entries.retain(|entry| !matches!(&*entry.key, "version" | "description"));
    own.finish("organism", notes);
}

fn ports(top: &mut Mapping, notes: &mut Notes) {
    if let Some(mut server) = enabled(top, "server", notes) {
        let mut listen = Mapping::new(server.line);
        listen.set("server", text(server.line, &address(&server, "host", "8765")));
        top.adopt_in(["bus", "listen"], listen.take("server"), notes);
        server.entries.retain(|entry| !matches!(&*entry.key, "host" | "port"));
        server.finish("server", notes);
    }
    if let Some(oob) = enabled(top, "oob", notes) {
        let listen = address(&oob, "bind", "8766");
        let advice = format!(
            "oob: write admin: {{listen: \"{listen}\", keys: [admin.pub]}}, \
             and run xmlpump keygen admin"
        );
        notes.to_rewrite.push((oob.line, advice));
    }
    if let Some(auth) = enabled(top, "auth", notes) {
        let advice = "auth: write bus: {clients: [{name: NAME, token_env: VARIABLE, tools: all}]}";
        notes.to_rewrite.push((auth.line, advice.into()));
    }
}

/// Takes out a section, and gives it unless it has `enabled: false`.
fn enabled(top: &mut Mapping, key: &str, notes: &mut Notes) -> Option<Mapping> {
    let mut section = top.take_mapping(key, notes)?;
    section.take("enabled").is_none_or(|entry| truth(&entry) != Some(false)).then_some(section)
}

fn address(section: &Mapping, host: &str, usual_port: &str) -> String {
    let port = section.word("port").unwrap_or(usual_port);
    match section.word(host).unwrap_or("127.0.0.1") {
        host if host.contains(':') => format!("[{host}]:{port}"),
        host => format!("{host}:{port}"),
    }
}

fn scheduling(top: &mut Mapping, notes: &mut Notes) {
    if let Some(order) = top.take("thread_scheduling")
        && word(&order.node) != Some("breadth-first")
    {
        let advice = "remove it, since conversations always take turns; parallel: false on a \
                      listener runs its calls one after another";
        notes.rewrite(&order, advice);
    }
    let handlers = top.take("max_concurrent_handlers");
    top.adopt_in(["limits", "max_concurrent"], handlers, notes);
    notes.ignore(top, "max_concurrent_pipelines", "each sender checks its own messages");
    let advice = "write limits: {max_history: N, max_idle_conversations: N, idle_timeout: 24h} for \
                  its context_buffer, and tokens_per_minute and max_tokens under agents \
                  for its llm";
    notes.refuse(top, "platform", advice);
}

fn meta(top: &mut Mapping, notes: &mut Notes) {
    let Some(mut meta) = top.take_mapping("meta", notes) else { return };
    if meta.take("enabled").is_some_and(|entry| truth(&entry) == Some(false)) {
        meta.entries.clear();
        for key in ["allow_list_capabilities", "allow_schema_requests"] {
            meta.set(key, text(meta.line, "none"));
        }
    }
    if let Some(remote) = meta.take("allow_remote").filter(|entry| truth(entry) != Some(false)) {
        notes.rewrite(&remote, "remove it; another organism is one of the bus's clients");
    }
    for entry in &mut meta.entries {
        // Only a client that the bus has admitted can ask at all.
        let is_admitted = word(&entry.node) == Some("authenticated");
        if let Some(is_allowed) = truth(entry).or(is_admitted.then_some(true)) {
            entry.node = text(entry.line, if is_allowed { "all" } else { "none" });
        }
    }
    top.set("meta", meta.into());
}

fn listeners(top: &mut Mapping, notes: &mut Notes) {
    let mut models = Models::take(top, notes);
    let line = top.get("listeners").map_or(top.line, |entry| entry.line);
    let (mut all, agents) = (top.take_list("listeners", notes), top.take_list("agents", notes));
    let name = |node: &Node| Some(Mapping::of(node)?.word("name")?.to_owned());
    let gateways = top.clone().take_list("gateways", &mut Notes::default());
    let advice =
        "for each, add a listener with mcp: URL or http: URL, which calls the other organism";
    notes.refuse(top, "gateways", advice);
    let mut built_ins = BuiltIns::default();
    edit_each(&mut all, &mut |own| _ = built_ins.translate(own, notes));
    let mut shared = Listeners {
        names: all.iter().chain(&agents).chain(&gateways).filter_map(name).collect(),
        built_ins,
        max_concurrent_per_agent: top.take("max_concurrent_per_agent"),
        models: &mut models,
        notes,
        agents,
    };
    edit_each(&mut all, &mut |own| shared.translate(own));
    all.extend(shared.built_ins.added);
    top.set("agents", list(line, shared.agents));
    top.set("listeners", list(line, all));
    models.finish(top, notes);
}

fn edit_each(nodes: &mut [Node], edit: &mut dyn FnMut(&mut Mapping)) {
    for node in nodes {
        if let Some(mut own) = Mapping::of(node) {
            edit(&mut own);
            *node = own.into();
        }
    }
}
