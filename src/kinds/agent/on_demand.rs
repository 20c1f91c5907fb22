//! The tools that a model is shown by name only, until it loads them.

use std::sync::Arc;

use serde_json::Value;

use crate::contract::did_you_mean;
use crate::message::Huh;
use crate::pump::{Listener, Membership, Table};

/// The value of `tools_on_demand`.
#[derive(Clone, Default, PartialEq)]
pub(super) struct OnDemand {
    pub all: bool,
    /// Listeners, and servers for all their tools.
    pub names: Vec<String>,
}

/// Sorted by name. A tool is loaded by its root tag, so tools that share one load together: the
/// model must know that a call with that tag goes to all of them.
#[derive(Default)]
pub(super) struct Deferred(pub Vec<Arc<Listener>>);

/// Bounds what one call can add to a prompt.
const MAX_AT_ONCE: usize = 16;

impl OnDemand {
    pub fn is_on(&self) -> bool {
        self.all || !self.names.is_empty()
    }

    pub fn deferred(&self, agent: &Listener, table: &Table) -> Deferred {
        if !self.is_on() {
            return Deferred::default();
        }
        let sender = table.sender_for(agent);
        let is_listed = |name: &str| {
            (self.all || self.names.iter().any(|given| Membership::covers(given, name)))
                && name != agent.name().as_str()
                && !agent.hands_to(name)
        };
        let mut tools = sender.visible();
        tools.retain(|tool| sender.listeners(tool.contract.root()).all(|own| is_listed(&own.name)));
        Deferred(tools.into_iter().filter_map(|tool| table.get(&tool.name)).cloned().collect())
    }
}

impl Deferred {
    /// The part of the system prompt that names them. It stays the same as they are loaded.
    pub fn describe(&self, loader: &str) -> String {
        let mut text = format!(
            "# More tools\n\nYou have these tools too, but only their names are given here. \
            Before you first call one, call {loader} with its name, to learn its arguments.\n"
        );
        for tools in self.0.chunk_by(|a, b| heading(a) == heading(b)) {
            let roots = tools.iter().map(|tool| root(tool)).collect::<Vec<_>>().join(", ");
            match heading(&tools[0]) {
                heading if heading == roots => text.extend(["\n", &roots]),
                heading => text.extend(["\n", &roots, " (from ", heading, ")"]),
            }
        }
        text
    }

    /// The root tags that a call of the loading tool asks for, and the names that it has wrong.
    pub fn resolve<'c>(&self, call: &'c Value) -> (Vec<&str>, Vec<&'c str>) {
        let is_same = |a: &str, b: &str| {
            let fold = |byte: u8| if b"-.".contains(&byte) { b'_' } else { byte };
            a.bytes().map(fold).eq(b.bytes().map(fold))
        };
        let (mut roots, mut unknown) = (Vec::new(), Vec::new());
        let names = call["names"].as_str().unwrap_or_default();
        let names = names.split(|c: char| c.is_whitespace() || ",;[]\"'".contains(c));
        for name in names.filter(|name| !name.is_empty()) {
            let named = |key: fn(&Listener) -> &str| {
                let found = self.0.iter().filter(|tool| is_same(key(tool), name));
                Some(found.map(|tool| root(tool)).collect::<Vec<_>>()).filter(|all| !all.is_empty())
            };
            let found = named(root).or_else(|| named(|tool| tool.name().as_str()));
            let found = found.or_else(|| named(heading));
            unknown.extend(found.is_none().then_some(name));
            for root in found.unwrap_or_default() {
                roots.extend((!roots.contains(&root)).then_some(root));
            }
        }
        (roots, unknown)
    }

    /// The answer to such a call. What the model is shown of the tools depends on how it calls.
    pub fn load(&self, call: &Value) -> Result<String, Huh> {
        let (roots, unknown) = self.resolve(call);
        let unknown = unknown.iter().take(MAX_AT_ONCE).map(|name| {
            let hint = did_you_mean(name, self.0.iter().map(|tool| root(tool)));
            format!("\"{name}\" is not under More tools{hint}")
        });
        let mut lines: Vec<_> = unknown.collect();
        match roots.len() {
            0 if lines.is_empty() => Err(Huh::failed("name at least one tool")),
            0 => Err(Huh::failed(lines.join("\n"))),
            1..=MAX_AT_ONCE => {
                lines.insert(0, format!("You can now call {}.", roots.join(", ")));
                Ok(lines.join("\n"))
            }
            count => Err(Huh::failed(format!(
                "those are {count} tools; name at most {MAX_AT_ONCE}, the ones that you need"
            ))),
        }
    }
}

pub(super) fn root(tool: &Listener) -> &str {
    tool.pipeline.contract.root()
}

/// A tool's server, or else its listener.
fn heading(tool: &Listener) -> &str {
    let server = tool.name().strip_suffix(root(tool)).and_then(|rest| rest.strip_suffix('.'));
    server.unwrap_or(tool.name())
}
