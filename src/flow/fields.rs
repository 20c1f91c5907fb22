//! Fields that an expression reads or a map sets, and that the type does not have.

use serde_json::Value;

use super::Mapping;
use super::built_in::{JSON, is_built_in};
use super::expression::Expression;
use super::graph::{Graph, Node, Op};
use super::types::Type;
use crate::contract::{Content, did_you_mean};

/// What is wrong, and whether every message that reaches the step must fail for it.
type Finding = (String, bool);

pub(super) fn check(graph: &Graph, at: usize) -> Vec<Finding> {
    [absent_fields(graph, at), surplus_fields(&graph.nodes[at])].concat()
}

/// A field that some messages lack is what filters are for. One that all lack is likely misspelt.
fn absent_fields(graph: &Graph, at: usize) -> Vec<Finding> {
    let node = &graph.nodes[at];
    let (expressions, takes) = match &node.op {
        Op::Filter(expression) => (vec![&**expression], None),
        Op::Map { mapping, takes, .. } => (mapping.expressions(), takes.as_ref()),
        _ => return Vec::new(),
    };
    let carried = graph.edges_in(at).flat_map(|edge| &edge.carries.0);
    let types: Vec<_> = takes.map_or_else(|| carried.collect(), |own| own.0.iter().collect());
    let mut must_fail = matches!(node.op, Op::Map { .. }) && !types.is_empty();
    let mut keys = vec!["bool", "bytes", "double", "int", "list", "map", "string", "uint"];
    for ty in types {
        match ty {
            Type::Named(pipeline)
                if !matches!(pipeline.contract.root_type().content, Content::Any)
                    && !is_built_in(&pipeline.contract, JSON) =>
            {
                keys.extend(pipeline.contract.keys().into_iter().map(|(key, _)| key));
                must_fail &= pipeline.contract.has_only_its_keys();
            }
            _ => return Vec::new(),
        }
    }
    let absent = expressions
        .iter()
        .flat_map(|expression| &expression.fields)
        .filter(|field| !keys.contains(&field.name.as_str()));
    absent
        .map(|field| {
            let (name, hint) = (&field.name, did_you_mean(&field.name, keys.iter().copied()));
            let what = format!("nothing that reaches {} has a field \"{name}\"{hint}", node.name);
            (what, must_fail && field.is_needed)
        })
        .collect()
}

/// A map to a field that its type lacks fails on every message, unless the value is null.
fn surplus_fields(node: &Node) -> Vec<Finding> {
    let Op::Map { mapping, gives, .. } = &node.op else { return Vec::new() };
    let mut fewest: Option<Vec<Finding>> = None;
    for ty in &gives.0 {
        let Type::Named(pipeline) = ty else { return Vec::new() };
        let (contract, fields) = (&pipeline.contract, mapping.fields());
        let is_tagged =
            gives.0.len() > 1 && matches!(fields[..], [(key, _)] if key == contract.root());
        if is_tagged || !contract.has_only_its_keys() {
            return Vec::new();
        }
        let (keys, mut found) = (contract.keys().into_iter().map(|(key, _)| key), Vec::new());
        let place = (contract.root(), contract.json_schema());
        surplus(mapping, &keys.collect::<Vec<_>>(), place, &mut found);
        // Of several types, the one that it fits best is the one that was meant.
        fewest = fewest.filter(|old| old.len() <= found.len()).or(Some(found));
    }
    let located = |(what, must_fail)| (format!("{} {what}", node.name), must_fail);
    fewest.into_iter().flatten().map(located).collect()
}

/// `keys` are those of the element `name`, whose JSON Schema is `schema`.
fn surplus(
    mapping: &Mapping<Expression>,
    keys: &[&str],
    (name, schema): (&str, &Value),
    found: &mut Vec<Finding>,
) {
    for (field, inner) in mapping.fields() {
        let own = &schema["properties"][field];
        let closed =
            own["properties"].as_object().filter(|_| own["additionalProperties"].is_null());
        if !keys.contains(&field) {
            let hint = did_you_mean(field, keys.iter().copied());
            let parts = inner.unwrap_or(mapping).expressions();
            let may_be_null = parts.iter().any(|part| part.may_give_null);
            let what = format!("sets \"{field}\", which <{name}> does not have{hint}");
            found.push((what, !may_be_null));
        } else if let Some((inner, known)) = inner.zip(closed) {
            let keys: Vec<_> = known.keys().map(String::as_str).collect();
            surplus(inner, &keys, (field, own), found);
        }
    }
}
