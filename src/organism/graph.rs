//! The topology, drawn as text.

use crate::pump::{Listener, Table};

#[derive(Debug, Clone, Copy, Default, PartialEq, clap::ValueEnum)]
pub(crate) enum GraphFormat {
    #[default]
    Text,
    Mermaid,
    Dot,
}

impl GraphFormat {
    // Names and root tags hold no quotes, so they need no escaping in any of the formats.
    pub fn draw(self, table: &Table) -> String {
        let listeners = table.listeners();
        let mut lines = Vec::new();
        for (number, listener) in listeners.iter().enumerate() {
            let (name, root) = (listener.name(), listener.pipeline.contract.root());
            lines.push(match self {
                Self::Text => format!("{name} <{root}> [{}]{}", listener.kind, replies(listener)),
                Self::Mermaid => format!("  n{number}[\"{name}<br/>#lt;{root}#gt;\"]"),
                Self::Dot => format!("  \"{name}\" [label=\"{name}\\n<{root}>\"];"),
            });
            let called = listeners
                .iter()
                .enumerate()
                .filter(|(_, tool)| !tool.boots() && listener.sees.includes(tool.name()));
            lines.extend(called.map(|(to, tool)| match self {
                Self::Text => format!("  -> {}", tool.name()),
                Self::Mermaid => format!("  n{number} --> n{to}"),
                Self::Dot => format!("  \"{name}\" -> \"{}\";", tool.name()),
            }));
        }
        let body: String = lines.into_iter().map(|line| line + "\n").collect();
        match self {
            Self::Text => body,
            Self::Mermaid => format!("flowchart LR\n{body}"),
            Self::Dot => format!("digraph organism {{\n{body}}}\n"),
        }
    }
}

fn replies(listener: &Listener) -> String {
    let roots: Vec<_> =
        listener.returns.iter().map(|reply| format!("<{}>", reply.contract.root())).collect();
    if roots.is_empty() { String::new() } else { format!(" returns {}", roots.join(" ")) }
}
