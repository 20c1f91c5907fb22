//! What the events of a response have told so far.

use std::borrow::Cow;

use serde_json::Value;

use super::event::EventJson;
use super::prompt::NativeCall;
use super::request::Ending;
use crate::pump::Usage;

#[derive(Debug, Default)]
pub(super) struct Progress {
    pub text: String,
    /// What has come since it was last reported.
    pub thinking: String,
    /// Each with the number by which its further pieces name it.
    pub calls: Vec<(u64, NativeCall)>,
    /// The bytes of all `calls`.
    pub call_bytes: usize,
    /// See [`super::prompt::ModelTurn::echo`].
    pub echo: Vec<Value>,
    pub echo_bytes: usize,
    /// Whether the provider has said that the output ends in calls.
    pub expects_calls: bool,
    pub is_context_full: bool,
    pub usage: Usage,
    pub ending: Option<Ending>,
    /// The stream has said that it is over.
    pub finished: bool,
}

impl Progress {
    /// Adds a piece of a call, and gives that call's place. Some servers give every call the same
    /// number, and only its id is new.
    pub fn add_to_call(&mut self, (number, id): (u64, &str), name: &str, arguments: &str) -> usize {
        let is_same =
            |(own, call): &(u64, NativeCall)| *own == number && (id.is_empty() || call.id == id);
        let back = self.calls.iter().rev().take(MAX_INTERLEAVED).position(is_same);
        // With no id either, a name after whole arguments begins the next call.
        let is_whole = |at: &usize| {
            serde_json::from_str::<serde::de::IgnoredAny>(&self.calls[*at].1.arguments).is_ok()
        };
        let at = back.map(|back| self.calls.len() - 1 - back).filter(|at| {
            !(id.is_empty() && !name.is_empty() && arguments.starts_with('{') && is_whole(at))
        });
        let at = at.unwrap_or_else(|| {
            self.call_bytes += size_of::<NativeCall>() + id.len();
            self.calls.push((number, NativeCall { id: id.into(), ..NativeCall::default() }));
            self.calls.len() - 1
        });
        let call = &mut self.calls[at].1;
        // Some servers repeat the name with every piece.
        if call.name != name {
            call.name.push_str(name);
        }
        call.arguments.push_str(arguments);
        self.call_bytes += name.len() + arguments.len();
        at
    }

    /// Adds a call that comes in one piece.
    pub fn add_call(
        &mut self,
        id: &EventJson<'_>,
        name: &EventJson<'_>,
        arguments: &EventJson<'_>,
    ) {
        let key = (self.calls.len() as u64, id.text());
        self.add_to_call(key, name.text(), &arguments_text(arguments));
    }

    /// Adds an item to the echo.
    pub fn keep(&mut self, item: Value) {
        self.echo_bytes += size_of::<Value>() + item.to_string().len();
        self.echo.push(item);
    }

    /// Adds a piece to a string of the echo's last item.
    pub fn keep_more(&mut self, key: &str, piece: &str) {
        self.echo_bytes += piece.len();
        self.echo.last_mut().into_iter().for_each(|item| append(item, key, piece));
    }
}

/// Adds to a string of an object, which need not have it yet.
pub(super) fn append(object: &mut Value, key: &str, piece: &str) {
    match object.as_object_mut().map(|members| members.entry(key).or_insert(Value::Null)) {
        Some(Value::String(so_far)) => so_far.push_str(piece),
        Some(other) => *other = piece.into(),
        None => {}
    }
}

/// Empty if it is no string.
pub(super) fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// Some servers give arguments as JSON text, and others as JSON.
pub(super) fn arguments_text<'j>(arguments: &'j EventJson<'_>) -> Cow<'j, str> {
    match arguments {
        EventJson::String(_) | EventJson::Null => arguments.text().into(),
        parsed => parsed.to_value().to_string().into(),
    }
}

/// Keeps the search for a piece's call short, however many calls a server sends.
const MAX_INTERLEAVED: usize = 1024;
