//! One of xml-pipeline's listeners.

use super::built_in::{self, BuiltIns};
use super::models::Models;
use super::tree::{Mapping, Notes, list, text, truth, word};
use crate::kinds::HandlerKeys;
use crate::settings::{Entry, Node, ObjectSchema};

/// What the listeners of one file have in common.
pub(super) struct Listeners<'a> {
    pub models: &'a mut Models,
    pub notes: &'a mut Notes,
    pub names: Vec<String>,
    pub built_ins: BuiltIns,
    pub max_concurrent_per_agent: Option<Entry>,
    /// The entries that they add under `agents`.
    pub agents: Vec<Node>,
}

/// Whether it has a key that only xml-pipeline's listeners have.
pub(super) fn is_theirs(listener: &Mapping) -> bool {
    let keys =
        ["payload_class", "peers", "broadcast", "tool_config", "notify_on_prune", "allowed_tools"];
    // The console has an `agent` too.
    let is_agent = listener.get("agent").is_some() && listener.get("capability").is_none();
    is_agent || keys.iter().any(|key| listener.get(key).is_some())
}

impl Listeners<'_> {
    pub fn translate(&mut self, own: &mut Mapping) {
        let has_ours =
            ObjectSchema::of::<HandlerKeys>().one_of.iter().any(|key| own.get(key).is_some());
        let has_theirs = ["handler", "script", "type"].iter().any(|key| own.get(key).is_some());
        let is_console = own.word("capability") == Some("console");
        let is_agent = (!is_console && self.flag(own, "agent")) || own.get("prompt").is_some();
        // Listeners that share a root tag always get a broadcast, and any listener is a tool.
        ["broadcast", "tool"].into_iter().for_each(|key| _ = self.flag(own, key));
        self.tools(own);
        self.code(own);
        if has_ours || has_theirs {
            let advice = "only an agent has this; to have a model take the place of the handler, \
                          remove handler and payload_class, and otherwise remove this";
            ["prompt", "model"].into_iter().for_each(|key| self.notes.refuse(own, key, advice));
        } else if is_agent {
            self.agent(own);
        } else {
            let advice = "it has no handler; add python: FILE, exec: [PROGRAM] or agent: true";
            own.get("name").inspect(|name| self.notes.rewrite(name, advice));
        }
    }

    /// Takes out a key that is true or false.
    fn flag(&mut self, own: &mut Mapping, key: &str) -> bool {
        let Some(entry) = own.take(key) else { return false };
        truth(&entry).is_none().then(|| self.notes.rewrite(&entry, "write true or false"));
        truth(&entry) == Some(true)
    }

    /// An agent with no code of its own is one of ours.
    fn agent(&mut self, own: &mut Mapping) {
        let Some(name) = own.get("name").cloned() else { return };
        let mut agent = Mapping { line: own.line, entries: vec![name.clone()] };
        agent.entries.extend(own.take("prompt"));
        let model = own.take("model").or_else(|| {
            if self.models.has_own_model() {
                return None;
            }
            let warning = format!("this agent has no model, so it uses {DEFAULT_MODEL}");
            self.notes.unused.push((name.line, warning));
            let node = text(name.line, DEFAULT_MODEL);
            Some(Entry { key: "model".into(), line: name.line, node })
        });
        self.models.serve(&mut agent, model);
        if own.get("max_concurrent").is_none() {
            own.adopt("max_concurrent", self.max_concurrent_per_agent.clone(), self.notes);
        }
        let capability = format!("llm.{}", word(&name.node).unwrap_or_default());
        own.set("capability", text(name.line, &capability));
        self.agents.push(agent.into());
    }

    /// `peers` are listeners. `allowed_tools`, and sometimes `tools`, are its built-in tools.
    fn tools(&mut self, own: &mut Mapping) {
        let (mut tools, mut line) = (Vec::<Node>::new(), None);
        for key in ["peers", "allowed_tools", "tools"] {
            let Some(entry) = own.get(key).cloned() else { continue };
            // `tools: all` is ours.
            if key == "tools" && line.is_none() && word(&entry.node).is_some() {
                continue;
            }
            let mut missing = Vec::new();
            for node in own.take_list(key, self.notes) {
                let name = word(&node).unwrap_or_default();
                // A name with a dot may be one tool of a server or of a Python file.
                let server = name.split('.').next().unwrap_or_default();
                let is_known = self.names.iter().any(|known| known == name || known == server);
                let names = self.built_ins.listeners(name, is_known, node.line, self.notes);
                let keys = built_in::keys(name).or((key != "tools").then_some("python: FILE"));
                if let Some(keys) = keys.filter(|_| names.is_empty() && !is_known) {
                    missing.push(format!("{{name: {name}, {keys}}}"));
                }
                let same = names.is_empty().then(|| node.clone());
                for tool in names.iter().map(|name| text(node.line, name)).chain(same) {
                    if tools.iter().all(|known| word(known) != word(&tool)) {
                        tools.push(tool);
                    }
                }
            }
            if !missing.is_empty() {
                self.notes.rewrite(&entry, format!("add these listeners: {}", missing.join(", ")));
            }
            line.get_or_insert(entry.line);
        }
        if let Some(line) = line {
            own.set("tools", list(line, tools));
        }
        let advice = "remove it, since a listener can call only those in its peers or tools";
        self.notes.refuse(own, "blocked_tools", advice);
        let advice = "put limits on each tool's own listener: folder for files, and allow_private \
                      or approval: required for web.fetch";
        self.notes.refuse(own, "tool_config", advice);
    }

    /// Its handlers import its own Python package, so none can run here as it is.
    fn code(&mut self, own: &mut Mapping) {
        if let Some(entry) = own.take("handler") {
            let path = word(&entry.node).unwrap_or_default();
            let (module, function) = path.rsplit_once([':', '.']).unwrap_or(("FILE", path));
            let built_in = module.strip_prefix(built_in::PACKAGE).and_then(built_in::keys);
            let python = || {
                let file = module.replace('.', "/");
                format!("python: {file}.py, and put @xmlpump.tool on {function}")
            };
            let advice = built_in.map_or_else(python, str::to_owned);
            self.notes.rewrite(&entry, format!("write {advice}"));
        }
        if self.flag(own, "gateway") {
            let advice = "gateway: write http: URL or mcp: URL";
            self.notes.to_rewrite.push((own.line, advice.into()));
        }
        for (key, advice) in [
            (
                "payload_class",
                "remove it; a Python function's parameters are its contract, and other \
                 listeners have fields or schema",
            ),
            (
                "type",
                "remove it; the handler's key says what a listener is, such as exec or sandbox",
            ),
            ("script", "write exec: [INTERPRETER, FILE]"),
            ("config", "write env: {NAME: VALUE}"),
            (
                "notify_on_prune",
                "remove it, since a handler keeps nothing that it would have to free",
            ),
        ] {
            self.notes.refuse(own, key, advice);
        }
        let schema = own.take("xsd");
        own.adopt("schema", schema, self.notes);
    }
}

/// What xml-pipeline asks for when neither the listener nor a backend names a model.
const DEFAULT_MODEL: &str = "grok-3-mini-beta";
