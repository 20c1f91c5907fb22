//! The `flows` section.

use serde_json::json;

use super::listener;
use crate::flow::{Mapping, Spec, StepSpec, Written};
use crate::settings::reader::{named, text, word};
use crate::settings::{Item, Reader, section, settings};

settings! {
    struct FlowKeys {
        /// Chains of steps.
        wiring: Vec<Written> = texts(),
        /// Named steps.
        steps: Vec<(String, Option<(Written, StepSpec)>)> = named(step()).or_default(),
        /// Its input's root tags.
        input: Vec<Written> = texts().or_default(),
        /// Its output's root tags.
        output: Vec<Written> = texts().or_default(),
        /// For prompts and help.
        description: Option<String> = text().optional(),
    }
}

settings! {
    struct StepKeys {
        /// A CEL expression, or one for each field.
        map: Option<Mapping<Written>> = Reader::new(|| json!({}), mapping).optional(),
        /// A CEL expression.
        filter: Option<Written> = expression().optional(),
        /// A first payload.
        seed: Option<Written> = expression().optional(),
        /// What a map takes.
        input: Vec<Written> = texts().or_default(),
        /// What a map gives.
        output: Option<Vec<Written>> = texts().optional(),
    }
}

pub(super) fn flow() -> Reader<Spec> {
    section::<FlowKeys>().defined_as("flow").check(
        |item, FlowKeys { wiring, steps, input, output, description }| {
            if wiring.is_empty() {
                item.fault::<()>("its wiring is empty");
            }
            let name = key(item)?;
            let steps = steps.into_iter().map(|(_, step)| step).collect::<Option<_>>()?;
            Some(Spec { name, description, input, output, steps, wiring })
        },
    )
}

fn step() -> Reader<(Written, StepSpec)> {
    const KINDS: [&str; 3] = ["map", "filter", "seed"];
    let long = section::<StepKeys>().check(|item, keys| {
        match KINDS.iter().filter_map(|kind| item.get(kind)).collect::<Vec<_>>()[..] {
            [] => item.missing(&KINDS, "map, filter or seed"),
            [only] if only.key == "map" => {
                item.get("output").or_else(|| item.missing(&["output"], "output"))?;
                Some(StepSpec::Map { mapping: keys.map?, input: keys.input, output: keys.output? })
            }
            [_] => match item.get("input").or(item.get("output")) {
                Some(end) => end.fault("it applies only to map"),
                None => keys.filter.map(StepSpec::Filter).or(keys.seed.map(StepSpec::Seed)),
            },
            [first, second, ..] => {
                second.fault(format!("a step is one thing, and this one has {} too", first.key))
            }
        }
    });
    expression().map(StepSpec::Plain).or_mapping(long).check(|item, step| Some((key(item)?, step)))
}

fn expression() -> Reader<Written> {
    Reader::new(|| word().schema(), written)
}

/// One text, or a list of them.
fn texts() -> Reader<Vec<Written>> {
    let read = |item: Item<'_>| {
        let all = if item.is_list() { item.list() } else { vec![item] };
        all.into_iter().map(written).collect::<Vec<_>>().into_iter().collect()
    };
    Reader::new(|| json!({"type": ["array", "string"], "items": word().schema()}), read)
        .defined_as("texts")
}

fn mapping(item: Item<'_>) -> Option<Mapping<Written>> {
    if !item.is_map() {
        return written(item).map(Mapping::Whole);
    }
    let fields: Vec<_> = item
        .entries()
        .into_iter()
        .map(|field| Some((field.key.to_owned(), mapping(field)?)))
        .collect();
    fields.into_iter().collect::<Option<_>>().map(Mapping::Fields)
}

fn key(item: Item<'_>) -> Option<Written> {
    listener::check_name(item, item.key)
        .then(|| Written { text: item.key.into(), line: item.line() })
}

fn written(item: Item<'_>) -> Option<Written> {
    if item.is_map() || item.is_list() {
        return item.fault("expected text; quote what holds \": \" or starts with a bracket");
    }
    Some(Written { text: item.string()?, line: item.line() })
}
