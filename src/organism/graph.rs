//! The topology, drawn as text.

use std::sync::Arc;

use crate::flow::Graph;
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
    pub(super) fn draw(self, table: &Table, flows: &[Arc<Graph>]) -> String {
        let listeners = table.listeners();
        let mut lines = Vec::new();
        for (number, listener) in listeners.iter().enumerate() {
            let (name, root) = (listener.name(), listener.pipeline.contract.root());
            lines.push(match self {
                Self::Text => format!("{name} <{root}> [{}]{}", listener.kind, replies(listener)),
                Self::Mermaid => format!("  n{number}[\"{name}<br/>#lt;{root}#gt;\"]"),
                Self::Dot => format!("  \"{name}\" [label=\"{name}\\n<{root}>\"];"),
            });
            let called = listeners.iter().enumerate().filter(|(_, tool)| listener.may_call(tool));
            lines.extend(called.map(|(at, tool)| {
                let to = tool.name();
                match (self, listener.hands_to(to)) {
                    (Self::Text, false) => format!("  -> {to}"),
                    (Self::Text, true) => format!("  -> {to} (hand-off)"),
                    (Self::Mermaid, false) => format!("  n{number} --> n{at}"),
                    (Self::Mermaid, true) => format!("  n{number} -.->|hand-off| n{at}"),
                    (Self::Dot, false) => format!("  \"{name}\" -> \"{to}\";"),
                    (Self::Dot, true) => {
                        format!("  \"{name}\" -> \"{to}\" [style=dashed, label=\"hand-off\"];")
                    }
                }
            }));
        }
        lines.extend(flows.iter().enumerate().flat_map(|(number, flow)| self.flow(number, flow)));
        let body: String = lines.into_iter().map(|line| line + "\n").collect();
        match self {
            Self::Text => body,
            Self::Mermaid => format!("flowchart LR\n{body}"),
            Self::Dot => format!("digraph organism {{\n{body}}}\n"),
        }
    }

    fn flow(self, number: usize, flow: &Graph) -> Vec<String> {
        let (name, steps): (_, Vec<_>) = (&flow.name, flow.steps().collect());
        let id = |step: usize| match self {
            Self::Dot => format!("\"flow {name}: {}\"", steps[step].0),
            _ => format!("f{number}s{step}"),
        };
        let mut lines = vec![match self {
            Self::Text => format!("flow {name}: {}", flow.signature()),
            Self::Mermaid => format!("  subgraph f{number}[\"flow {name}\"]"),
            Self::Dot => format!("  subgraph cluster_{number} {{\n    label=\"flow {name}\";"),
        }];
        for (at, (step, expression)) in steps.iter().enumerate() {
            let label = self
                .escape(&expression.map_or(step.to_string(), |source| format!("{step}({source})")));
            lines.extend(match self {
                Self::Text => expression.map(|_| format!("  {label}")),
                Self::Mermaid => Some(format!("    {}[\"{label}\"]", id(at))),
                Self::Dot => Some(format!("    {} [label=\"{label}\"];", id(at))),
            });
        }
        for ([from, to], [outlet, inlet], types) in flow.arrows() {
            let label = self.escape(format!("{outlet} {types} {inlet}").trim());
            lines.push(match self {
                Self::Text => {
                    format!("  {}{outlet} -> {}{inlet}: {types}", steps[from].0, steps[to].0)
                }
                Self::Mermaid => format!("    {} -->|\"{label}\"| {}", id(from), id(to)),
                Self::Dot => format!("    {} -> {} [label=\"{label}\"];", id(from), id(to)),
            });
        }
        lines.extend(
            (self != Self::Text).then(|| if self == Self::Dot { "  }" } else { "  end" }.into()),
        );
        lines
    }

    fn escape(self, text: &str) -> String {
        let escaped = text.chars().map(|c| match (self, c) {
            _ if c.is_control() => " ".into(),
            (Self::Mermaid, '"' | '#' | '<' | '>' | '&' | '`' | '|') => {
                format!("#{};", u32::from(c))
            }
            (Self::Dot, '"' | '\\') => format!("\\{c}"),
            _ => c.to_string(),
        });
        escaped.collect()
    }
}

fn replies(listener: &Listener) -> String {
    let roots: Vec<_> =
        listener.returns.iter().map(|reply| format!("<{}>", reply.contract.root())).collect();
    if roots.is_empty() { String::new() } else { format!(" returns {}", roots.join(" ")) }
}
