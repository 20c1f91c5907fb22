//! What is likely a mistake in a flow that can run all the same.

use serde_json::Value;

use super::Mapping;
use super::built_in::{JSON, is_built_in};
use super::expression::Expression;
use super::graph::{Graph, Node, Op};
use super::types::Type;
use crate::contract::{Content, did_you_mean};

pub(super) fn of(graph: &Graph) -> Vec<String> {
    // A flow inside this one has had its own warnings.
    let own = (0..graph.nodes.len()).filter(|&at| !graph.nodes[at].name.contains('/'));
    own.flat_map(|at| [absent_fields(graph, at), surplus_fields(&graph.nodes[at])].concat())
        .collect()
}

/// A field that some messages lack is what filters are for. One that all lack is likely misspelt.
fn absent_fields(graph: &Graph, at: usize) -> Vec<String> {
    let node = &graph.nodes[at];
    let expressions: Vec<&Expression> = match &node.op {
        Op::Filter(expression) => vec![expression],
        Op::Map { mapping, .. } => mapping.expressions(),
        _ => return Vec::new(),
    };
    let mut keys = vec!["bool", "double", "int", "list", "map", "string", "uint"];
    for ty in graph.edges_in(at).flat_map(|edge| &edge.carries.0) {
        match ty {
            Type::Named(pipeline)
                if !matches!(pipeline.contract.root_type().content, Content::Any)
                    && !is_built_in(&pipeline.contract, JSON) =>
            {
                keys.extend(pipeline.contract.keys().into_iter().map(|(key, _)| key));
            }
            _ => return Vec::new(),
        }
    }
    let absent = expressions
        .iter()
        .flat_map(|expression| &expression.fields)
        .filter(|field| !keys.contains(&field.as_str()));
    absent
        .map(|field| {
            let hint = did_you_mean(field, keys.iter().copied());
            format!(
                "nothing that reaches {}, on line {}, has a field \"{field}\"{hint}",
                node.name, node.line
            )
        })
        .collect()
}

/// A map to a field that its type lacks fails on every message that gives the field a value.
fn surplus_fields(node: &Node) -> Vec<String> {
    let Op::Map { mapping, gives, .. } = &node.op else { return Vec::new() };
    let mut fewest: Option<Vec<String>> = None;
    for ty in &gives.0 {
        let Type::Named(pipeline) = ty else { return Vec::new() };
        let (contract, fields) = (&pipeline.contract, mapping.fields());
        let is_tagged =
            gives.0.len() > 1 && matches!(fields[..], [(key, _)] if key == contract.root());
        if is_tagged || !contract.has_only_its_keys() {
            return Vec::new();
        }
        let (keys, mut found) = (contract.keys().into_iter().map(|(key, _)| key), Vec::new());
        let place = (contract.root(), &contract.json_schema());
        surplus(mapping, &keys.collect::<Vec<_>>(), place, &mut found);
        // Of several types, the one that it fits best is the one that was meant.
        fewest = fewest.filter(|old| old.len() <= found.len()).or(Some(found));
    }
    let located = |what| format!("{}, on line {}, {what}", node.name, node.line);
    fewest.into_iter().flatten().map(located).collect()
}

/// `keys` are those of the element `name`, whose JSON Schema is `schema`.
fn surplus(
    mapping: &Mapping<Expression>,
    keys: &[&str],
    (name, schema): (&str, &Value),
    found: &mut Vec<String>,
) {
    for (field, inner) in mapping.fields() {
        let own = &schema["properties"][field];
        let closed =
            own["properties"].as_object().filter(|_| own["additionalProperties"].is_null());
        if !keys.contains(&field) {
            let hint = did_you_mean(field, keys.iter().copied());
            found.push(format!("sets \"{field}\", which <{name}> does not have{hint}"));
        } else if let Some((inner, known)) = inner.zip(closed) {
            let keys: Vec<_> = known.keys().map(String::as_str).collect();
            surplus(inner, &keys, (field, own), found);
        }
    }
}
