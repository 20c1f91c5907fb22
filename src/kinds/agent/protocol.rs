//! The part of the system prompt that states an agent's protocol.

use super::tools::Functions;
use crate::message::ANSWER;
use crate::pump::{Listener, Positions, Table};

const SIGNS: [(char, &str); 5] = [
    ('+', "+ means once or more"),
    ('*', "* means any number of times"),
    ('?', "? means at most once"),
    ('|', "| separates alternatives"),
    ('{', "braces give how many times"),
];

const RULES: &str = "\
A step counts only when its call has succeeded, so steps that you call together wait for those \
before them. A call or an answer that is out of order is not delivered, and you are told what may \
come next. Begin again at the first step for each new request. A tool that is no step may be \
called at any time.";

/// `functions` are all that the model may ever be given, if it makes native calls.
pub(super) fn describe(
    agent: &Listener,
    table: &Table,
    functions: Option<&Functions<'_>>,
) -> Option<String> {
    let protocol = agent.protocol.as_ref()?;
    let (automaton, sender) = (&protocol.automaton, table.sender_for(agent));
    let text = &automaton.text;
    let mut lines = vec![format!(
        "# Protocol\n\nYour calls and your answer must come in this order, which is a regular \
        expression:\n\n{text}\n"
    )];
    let signs = SIGNS.iter().filter(|(sign, _)| text.contains(*sign));
    let signs: Vec<_> = signs.map(|(_, meaning)| *meaning).collect();
    lines.extend((!signs.is_empty()).then(|| format!("In it, {}.", signs.join(", and "))));
    // The model knows a tool by its function or its tag, which need not be the listener's name.
    let known_as = |listener: &str| {
        let root = table.get(listener)?.pipeline.contract.root();
        let mut all = functions.iter().flat_map(|functions| &functions.all);
        let function = all.find(|own| own.tool.is_some_and(|tool| tool.name() == listener));
        let is_shared = sender.listeners(root).nth(1).is_some();
        Some(function.map_or(if is_shared { listener } else { root }, |own| &own.name).to_owned())
    };
    for name in automaton.names(Positions::MAX) {
        let step = automaton.positions(name);
        let tools = protocol.calls.iter().filter(|(_, own)| **own == step);
        let mut tools: Vec<_> = tools.filter_map(|(listener, _)| known_as(listener)).collect();
        tools.sort_unstable();
        let meaning = match name {
            ANSWER if agent.handoffs.iter().all(|to| protocol.call(to).is_some()) => {
                "your final reply".to_owned()
            }
            ANSWER => "your final reply, or a hand-off that has no step of its own".to_owned(),
            _ if protocol.replies.iter().any(|(root, _)| root == name) => {
                "your final reply of that type".to_owned()
            }
            _ if tools.is_empty() || tools == [name] => continue,
            _ => format!("a call to {}", tools.join(" or ")),
        };
        lines.push(format!("The step {name} is {meaning}."));
    }
    lines.push(RULES.into());
    Some(lines.join("\n"))
}
