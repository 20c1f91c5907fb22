//! Calls that are JSON objects with a tool's name in them, told apart from JSON that is an answer.

use serde::de::IgnoredAny;

use super::call::{Arguments, Call, Calls};
use crate::pipeline::directory::Sender;
use crate::xml;

const NAME_KEYS: [&str; 7] =
    ["name", "tool", "tool_name", "function", "function_name", "recipient_name", "action"];
const ARGUMENT_KEYS: [&str; 7] =
    ["arguments", "parameters", "args", "params", "input", "tool_input", "action_input"];
/// Those whose value is a call, or a list of calls.
const WRAPPER_KEYS: [&str; 6] =
    ["tool_calls", "tool_call", "tool_uses", "function", "function_call", "functionCall"];
/// Those that change nothing about what a call does.
const IGNORED_KEYS: [&str; 7] =
    ["id", "call_id", "tool_call_id", "type", "index", "thought", "reasoning"];

/// `{"tool_calls": [{"function": {..}}]}` needs four levels.
const MAX_WRAPPING: usize = 5;
/// How much of a broken JSON text is searched for a tool's name.
const HEAD_BYTES: usize = 160;

/// The calls that the JSON at `start` makes. If it makes none, how far it was read.
pub(super) fn in_prose<'a>(
    text: &'a str,
    start: usize,
    sender: Sender<'_>,
) -> Result<Calls<'a>, usize> {
    match value_end(text, start) {
        Ok(end) => {
            let calls = calls(&text[start..end], sender, false, MAX_WRAPPING);
            if calls.is_empty() { Err(end) } else { Ok(Calls { calls, end }) }
        }
        Err(stop) => match named_in_head(&text[start..]) {
            Some((name, true)) if sender.target(name).is_some() => {
                Ok(Call::new(name, Arguments::Unreadable).ending_at(text.len()))
            }
            _ => Err(stop),
        },
    }
}

/// The JSON at `start`, which a tag or a token has announced as a call. `None` if it is broken.
pub(super) fn announced<'a>(text: &'a str, start: usize, sender: Sender<'_>) -> Option<Calls<'a>> {
    let end = value_end(text, start).ok()?;
    let calls = calls(&text[start..end], sender, true, MAX_WRAPPING);
    (!calls.is_empty()).then_some(Calls { calls, end })
}

/// Where the JSON value at `start` ends, or else where it goes wrong.
pub(super) fn value_end(text: &str, start: usize) -> Result<usize, usize> {
    let rest = &text[start..];
    let mut values = serde_json::Deserializer::from_str(rest).into_iter::<IgnoredAny>();
    match values.next() {
        Some(Ok(_)) => Ok(start + values.byte_offset()),
        Some(Err(error)) => {
            let lines = rest.split_inclusive('\n').take(error.line().saturating_sub(1));
            Err(start + lines.map(str::len).sum::<usize>() + error.column().saturating_sub(1))
        }
        None => Err(text.len()),
    }
}

/// The tool that broken JSON names near its start, and whether it also has a key for arguments.
pub(super) fn named_in_head(json: &str) -> Option<(&str, bool)> {
    let head = &json[..json.floor_char_boundary(HEAD_BYTES)];
    if !head.trim_start_matches(['[', ' ', '\t', '\r', '\n']).starts_with('{') {
        return None;
    }
    let is_separator = |c: char| !(c.is_alphanumeric() || "_-.".contains(c));
    let words: Vec<_> = head.split(is_separator).filter(|word| !word.is_empty()).collect();
    let named = words
        .windows(2)
        .find(|pair| NAME_KEYS.contains(&pair[0]) && !NAME_KEYS.contains(&pair[1]))?;
    Some((named[1], words.iter().any(|word| ARGUMENT_KEYS.contains(word))))
}

/// `json` is valid. `is_announced`: what is around it has said that it is a call.
fn calls<'a>(json: &'a str, sender: Sender<'_>, is_announced: bool, depth: usize) -> Vec<Call<'a>> {
    let Some(depth) = depth.checked_sub(1) else { return Vec::new() };
    if json.starts_with('[') {
        let each: Vec<_> =
            parts(json).into_iter().map(|item| calls(item, sender, is_announced, depth)).collect();
        if each.iter().all(Vec::is_empty) {
            return Vec::new();
        }
        let or_refusal = |calls: Vec<_>| {
            if calls.is_empty() { vec![Call::new("", Arguments::Unreadable)] } else { calls }
        };
        return each.into_iter().flat_map(or_refusal).collect();
    }
    if !json.starts_with('{') {
        return Vec::new();
    }
    let parts = parts(json);
    let member = |pair: &[&'a str]| Some((string(pair[0])?, pair[1]));
    let members: Vec<_> = parts.chunks_exact(2).filter_map(member).collect();
    let is_typed = members.iter().any(|(key, value)| {
        key == "type" && matches!(*value, "\"function\"" | "\"function_call\"" | "\"tool_use\"")
    });
    let wrapped = members.iter().filter(|(key, _)| WRAPPER_KEYS.contains(&key.as_str()));
    let inner: Vec<_> = wrapped
        .flat_map(|(key, value)| {
            calls(value, sender, is_announced || is_typed || key != "function", depth)
        })
        .collect();
    if !inner.is_empty() {
        return inner;
    }
    call(&members, sender, is_announced || is_typed).into_iter().collect()
}

fn call<'a>(
    members: &[(String, &'a str)],
    sender: Sender<'_>,
    is_announced: bool,
) -> Option<Call<'a>> {
    let position = |wanted: &str| members.iter().position(|(key, _)| key == wanted);
    let named = NAME_KEYS
        .iter()
        .find_map(|key| position(key).and_then(|at| Some((at, string(members[at].1)?))));
    let Some((name_at, name)) = named else {
        let [(name, arguments)] = members else { return None };
        return fields_of(name, arguments, sender);
    };
    let others = || {
        members.iter().enumerate().filter(move |(at, _)| *at != name_at).map(|(_, member)| member)
    };
    let Some((key, arguments)) = others().find(|(key, _)| ARGUMENT_KEYS.contains(&key.as_str()))
    else {
        let rest =
            others().filter(|(key, _)| !is_announced || !IGNORED_KEYS.contains(&key.as_str()));
        let rest: Vec<_> = rest
            .map(|(key, value)| format!("{}:{value}", serde_json::Value::from(&**key)))
            .collect();
        let arguments = format!("{{{}}}", rest.join(","));
        let is_explicit = members[name_at].0.starts_with("tool") && sender.target(&name).is_some();
        if !is_announced && !is_explicit {
            return fields_of(&name, &arguments, sender);
        }
        let doubt = (!is_announced || !rest.is_empty()).then_some(MAY_BE_DATA);
        return Some(Call { doubt, ..Call::new(name, Arguments::Json(arguments.into())) });
    };
    // A tool's definition has a name and parameters too.
    if position("description").is_some() && key == "parameters" {
        return None;
    }
    let arguments = string(arguments).map_or((*arguments).into(), std::borrow::Cow::Owned);
    let extra = others().filter(|(key, _)| !IGNORED_KEYS.contains(&key.as_str())).count() > 1;
    let is_object = arguments.trim_ascii_start().starts_with('{');
    let is_usual = key == "arguments" || members[name_at].0.starts_with("tool");
    let is_call = match sender.target(&name) {
        Some(_) => is_object || is_usual || key == "action_input",
        None => is_usual && is_object && !extra && xml::is_name(&name),
    };
    let doubt = extra.then_some("it has keys that are neither its name nor its arguments");
    (is_announced || is_call).then(|| Call { doubt, ..Call::new(name, Arguments::Json(arguments)) })
}

const MAY_BE_DATA: &str =
    "it may as well be data (if it is your answer, put it in your reply's element)";

/// A tool's name beside some of that tool's own fields and nothing else.
pub(super) fn fields_of<'a>(name: &str, object: &str, sender: Sender<'_>) -> Option<Call<'a>> {
    let keys =
        sender.target(name).filter(|_| object.starts_with('{'))?.pipelines[0].contract.keys();
    let given = parts(object);
    let is_field =
        |key: &&str| string(key).is_some_and(|key| keys.iter().any(|(own, _)| *own == key));
    let call = Call::new(name.to_owned(), Arguments::Json(object.to_owned().into()));
    (!given.is_empty() && given.iter().step_by(2).all(is_field))
        .then_some(Call { doubt: Some(MAY_BE_DATA), ..call })
}

/// The items of a valid array, or the keys and values of a valid object in turn, as written.
/// A parsed value would have lost a repeated key and the spelling of a number.
fn parts(json: &str) -> Vec<&str> {
    let (mut parts, mut at) = (Vec::new(), xml::skip_space(json, 1));
    while at < json.len()
        && let Ok(end) = value_end(json, at)
    {
        parts.push(&json[at..end]);
        at = xml::skip_space(json, xml::skip_space(json, end) + 1);
    }
    parts
}

fn string(json: &str) -> Option<String> {
    json.starts_with('"').then(|| serde_json::from_str(json).ok())?
}
