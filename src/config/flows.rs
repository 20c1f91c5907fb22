//! The `flows` section.

use super::listener;
use super::reader::Item;
use crate::flow::{Mapping, Spec, StepSpec, Written};

pub(super) fn read(item: Item<'_>) -> Option<Spec> {
    let mut section = item.section()?;
    let wiring = section.require("wiring").map(one_or_more);
    if wiring.as_ref().is_some_and(Vec::is_empty) {
        item.fault::<()>("its wiring is empty");
    }
    let steps = section.get("steps").map(Item::entries).unwrap_or_default();
    let steps: Vec<_> = steps.into_iter().map(|entry| Some((key(entry)?, step(entry)?))).collect();
    let [input, output] =
        ["input", "output"].map(|end| section.get(end).map_or(Some(Vec::new()), texts));
    let description = section.get("description").and_then(Item::string);
    let wiring: Vec<_> = wiring?.into_iter().map(written).collect();
    Some(Spec {
        name: key(item)?,
        description,
        input: input?,
        output: output?,
        steps: steps.into_iter().collect::<Option<_>>()?,
        wiring: wiring.into_iter().collect::<Option<_>>()?,
    })
}

fn step(item: Item<'_>) -> Option<StepSpec> {
    const KINDS: [&str; 3] = ["map", "filter", "seed"];
    if !item.is_map() {
        return written(item).map(StepSpec::Plain);
    }
    let mut section = item.section()?;
    let given: Vec<_> = KINDS.iter().filter_map(|kind| section.get(kind)).collect();
    match given[..] {
        [] => section.missing(&KINDS, "map, filter or seed"),
        [only] if only.key == "filter" => written(only).map(StepSpec::Filter),
        [only] if only.key == "seed" => written(only).map(StepSpec::Seed),
        [only] => {
            let input = section.get("input").map_or(Some(Vec::new()), texts);
            let output = section.require("output").and_then(texts);
            Some(StepSpec::Map { mapping: mapping(only)?, input: input?, output: output? })
        }
        [first, second, ..] => {
            second.fault(format!("a step is one thing, and this one has {} too", first.key))
        }
    }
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

fn one_or_more(item: Item<'_>) -> Vec<Item<'_>> {
    if item.is_list() { item.list() } else { vec![item] }
}

fn texts(item: Item<'_>) -> Option<Vec<Written>> {
    one_or_more(item).into_iter().map(written).collect()
}

fn written(item: Item<'_>) -> Option<Written> {
    if item.is_map() || item.is_list() {
        return item.fault("expected text; quote what holds \": \" or starts with a bracket");
    }
    Some(Written { text: item.string()?, line: item.line() })
}
