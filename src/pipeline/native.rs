//! A call that is a tool's name and its arguments as JSON text, the way providers give one.

use std::sync::Arc;

use serde_json::Value;

use super::directory::Sender;
use super::outcome::Outcome;
use super::stages::Pipeline;
use crate::contract::Content;
use crate::message::{Code, Huh, Payload};
use crate::xml;

/// The pipelines that a tool's name stands for.
pub(super) struct Target<'a> {
    pub pipelines: Vec<&'a Arc<Pipeline>>,
    is_reply: bool,
}

impl<'a> Sender<'a> {
    /// What a native call amounts to: one outcome for each listener that it goes to, or one huh.
    /// `name` is a listener's name, a root tag, or the root tag of a type of reply.
    pub fn native_call(self, name: &str, arguments: &str) -> Vec<Outcome> {
        let refused = |huh: Huh| Outcome::Refused(huh.with_attempt(&format!("{name} {arguments}")));
        let target = match self.target(name) {
            _ if arguments.len() > self.limits.max_message_bytes => {
                return vec![refused(self.limits.too_large("the call"))];
            }
            Some(target) => target,
            None => return vec![refused(self.no_such_tool(name))],
        };
        let outcome = |pipeline: &&Arc<Pipeline>| match self.check_arguments(pipeline, arguments) {
            Ok(payload) if target.is_reply => Outcome::Reply(payload),
            Ok(payload) => Outcome::Call { to: pipeline.name.clone(), payload },
            Err(huh) => refused(huh.with_example(&pipeline.contract).about(&pipeline.name)),
        };
        let mut outcomes: Vec<_> = target.pipelines.iter().map(outcome).collect();
        outcomes.dedup_by(
            |a, b| matches!((a, b), (Outcome::Refused(a), Outcome::Refused(b)) if a == b),
        );
        outcomes
    }

    /// A listener's name comes before a root tag, since it never runs more than was asked for.
    pub(super) fn target(self, name: &str) -> Option<Target<'a>> {
        let name = bare_name(name);
        // Many models may write only `_` in a function's name.
        [name, &name.replace('_', "-")].into_iter().find_map(|name| {
            let returned = self.returns().iter().filter(|reply| reply.contract.root() == name);
            let mut all = [
                Target { pipelines: self.find(name).into_iter().collect(), is_reply: false },
                Target { pipelines: self.listeners(name).collect(), is_reply: false },
                Target { pipelines: returned.take(1).collect(), is_reply: true },
            ]
            .into_iter();
            all.find(|target| !target.pipelines.is_empty())
        })
    }

    pub(super) fn no_such_tool(self, name: &str) -> Huh {
        let name = xml::clip(bare_name(name), 128);
        self.unknown(Code::NoRoute, &name, format!("no listener takes <{name}>"))
    }

    fn check_arguments(self, pipeline: &Pipeline, arguments: &str) -> Result<Payload, Huh> {
        let malformed = |error: String| Huh::new(Code::Malformed, error);
        let read = |text: &str| {
            let value = serde_json::from_str(if xml::is_blank(text) { "{}" } else { text });
            value.map_err(|error| malformed(format!("the arguments are not JSON: {error}")))
        };
        let (given, written) = (read(arguments)?, Spelling::of(arguments));
        if written.members != count_members(&given) {
            return Err(malformed("an argument is given twice".into()));
        }
        let given = unwrap_text(pipeline, given);
        if written.members > 0 || !given.is_object() {
            let refused = |fault| Huh::with_faults(Code::InvalidPayload, vec![fault]);
            pipeline.contract.check_nesting((&given).into()).map_err(refused)?;
        }
        let plain = pipeline.check_json(&given, self.limits);
        let keeps_numbers = |payload: &Payload| same_types(&given, payload.value());
        if !written.has_fraction
            || (!written.loses_digits && plain.as_ref().is_ok_and(keeps_numbers))
        {
            return plain;
        }
        // A parsed number has lost its spelling. In quotes, its digits reach the field as written.
        let quoted = unwrap_text(pipeline, read(&written.quoted)?);
        let quoted = pipeline.check_json(&quoted, self.limits)?;
        // A field of any type would take the quotes to mean a string.
        if plain.is_ok_and(|plain| !same_types(plain.value(), quoted.value())) {
            return Err(malformed(
                "a number in the arguments cannot be passed on exactly: write the call as XML"
                    .into(),
            ));
        }
        Ok(quoted)
    }
}

/// Without the `functions.` and the `:0` that some formats put around it.
fn bare_name(name: &str) -> &str {
    let name = name.trim();
    let name = name.strip_prefix("functions.").unwrap_or(name);
    let numbered = name.rsplit_once(':').filter(|(_, id)| id.bytes().all(|b| b.is_ascii_digit()));
    numbered.map_or(name, |(name, _)| name)
}

/// Arguments are an object, so a root that holds only text gets it as the only member.
fn unwrap_text(pipeline: &Pipeline, arguments: Value) -> Value {
    let (contract, ty) = (&pipeline.contract, pipeline.contract.root_type());
    let is_text = matches!(ty.content, Content::Text(_))
        && !ty.holds_any_json()
        && contract.keys().is_empty();
    match arguments {
        Value::Object(members) if is_text && members.len() == 1 => {
            members.into_values().next().unwrap_or_default()
        }
        other => other,
    }
}

/// What a JSON text says that its parsed value does not.
#[derive(Default)]
struct Spelling {
    /// The members of all its objects, counting a repeated key each time.
    members: usize,
    /// Whether some number is not a 64-bit integer.
    has_fraction: bool,
    loses_digits: bool,
    /// The text with each such number in quotes.
    quoted: String,
}

impl Spelling {
    /// `json` is valid.
    fn of(json: &str) -> Self {
        let (mut spelling, mut rest) = (Self::default(), json);
        while let Some(first) = rest.chars().next() {
            let is_number = first == '-' || first.is_ascii_digit();
            let length = match first {
                '"' => string_length(rest),
                _ if is_number => {
                    rest.bytes().take_while(|byte| b"0123456789+-.eE".contains(byte)).count()
                }
                _ => first.len_utf8(),
            };
            let token;
            (token, rest) = rest.split_at(length);
            spelling.members += usize::from(first == ':');
            if is_number && token.parse::<i64>().is_err() && token.parse::<u64>().is_err() {
                let parsed = token.parse::<Value>().unwrap_or_default().to_string();
                spelling.has_fraction = true;
                spelling.loses_digits |= significant_digits(&parsed) != significant_digits(token);
                spelling.quoted.extend(["\"", token, "\""]);
            } else {
                spelling.quoted.push_str(token);
            }
        }
        spelling
    }
}

/// The length of the JSON string that `text` starts with, with its quotes.
fn string_length(text: &str) -> usize {
    let mut is_escaped = true;
    let end = text.bytes().position(|byte| {
        let is_end = byte == b'"' && !is_escaped;
        is_escaped = byte == b'\\' && !is_escaped;
        is_end
    });
    end.map_or(text.len(), |end| end + 1)
}

fn significant_digits(number: &str) -> String {
    let mantissa = number.split(['e', 'E']).next().unwrap_or_default();
    mantissa.replace(['-', '.'], "").trim_matches('0').to_owned()
}

fn count_members(value: &Value) -> usize {
    match value {
        Value::Object(members) => {
            members.len() + members.values().map(count_members).sum::<usize>()
        }
        Value::Array(items) => items.iter().map(count_members).sum(),
        _ => 0,
    }
}

/// Whether no number in `before` is a string in `after`.
fn same_types(before: &Value, after: &Value) -> bool {
    match (before, after) {
        (Value::Object(before), _) => before
            .iter()
            .all(|(key, before)| after.get(key).is_none_or(|after| same_types(before, after))),
        (Value::Array(before), Value::Array(after)) => {
            before.iter().zip(after).all(|(before, after)| same_types(before, after))
        }
        (_, Value::Array(after)) => after.iter().all(|after| same_types(before, after)),
        _ => !(before.is_f64() && after.is_string()),
    }
}
