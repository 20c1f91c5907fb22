//! A small `Value` around one part that may be large, as an event or a request is around a payload.

use std::fmt;
use std::ops::{Deref, DerefMut};

use serde_json::Value;

use super::build::{Build, JsonText};
use super::owned::JsonBuf;
use super::view::{Json, JsonKind};

/// The keys that lead to the part.
type Path = &'static [&'static str];

/// It prints as the whole. The `Value` that it derefs to has `null` in place of a large part.
#[derive(Default)]
pub(crate) struct Spliced {
    outer: Value,
    path: Path,
    large: Option<JsonText>,
}

impl Spliced {
    /// Sets `path` in `outer` to `part`.
    pub fn new(mut outer: Value, path: Path, part: JsonBuf) -> Self {
        let (small, large) = match part {
            JsonBuf::Value(value) => (value, None),
            JsonBuf::Text(text) => (Value::Null, Some(text)),
        };
        *path.iter().fold(&mut outer, |value, key| &mut value[*key]) = small;
        Self { outer, path, large }
    }

    /// Parses all but a large part at `path`.
    #[cfg_attr(not(feature = "mcp"), allow(dead_code))]
    pub fn split(whole: JsonBuf, path: Path) -> Self {
        if let JsonBuf::Text(text) = &whole
            && let Some(part) = text.view().at(path)
        {
            return Self::new(without(text.view(), path), path, part.into());
        }
        Self { outer: whole.into_value(), path, large: None }
    }

    /// `null` if there is none.
    pub fn part(&self) -> Json<'_> {
        let small = || Json::Value(&self.outer).at(self.path).unwrap_or(Json::NULL);
        self.large.as_ref().map_or_else(small, JsonText::view)
    }

    pub fn take_part(&mut self) -> Option<JsonBuf> {
        self.path.first()?;
        let small = self.path.iter().try_fold(&mut self.outer, |value, key| value.get_mut(key))?;
        Some(self.large.take().map_or(small.take().into(), JsonBuf::Text))
    }

    /// What is under the first key of the path.
    #[cfg_attr(not(feature = "mcp"), allow(dead_code))]
    pub fn into_inner(mut self) -> Self {
        let Some((key, path)) = self.path.split_first() else { return self };
        let outer = self.outer.get_mut(key).map(Value::take).unwrap_or_default();
        Self { outer, path, large: self.large }
    }
}

fn without(json: Json<'_>, path: &[&str]) -> Value {
    let Some((key, rest)) = path.split_first() else { return Value::Null };
    debug_assert_eq!(json.kind(), JsonKind::Object);
    let mut object = serde_json::Map::new();
    for (own, value) in json.members() {
        let value = if own == *key { without(value, rest) } else { value.parsed().into_owned() };
        object.insert(own.into_owned(), value);
    }
    object.into()
}

impl From<Value> for Spliced {
    fn from(outer: Value) -> Self {
        Self { outer, ..Self::default() }
    }
}

impl Deref for Spliced {
    type Target = Value;

    fn deref(&self) -> &Value {
        &self.outer
    }
}

impl DerefMut for Spliced {
    fn deref_mut(&mut self) -> &mut Value {
        &mut self.outer
    }
}

impl fmt::Display for Spliced {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.large {
            Some(text) => write(&self.outer, self.path, &text.0, out),
            None => self.outer.fmt(out),
        }
    }
}

fn write(outer: &Value, path: &[&str], part: &str, out: &mut fmt::Formatter<'_>) -> fmt::Result {
    let Some((key, rest)) = path.split_first() else { return out.write_str(part) };
    out.write_str("{")?;
    for (at, (own, value)) in outer.as_object().into_iter().flatten().enumerate() {
        write!(out, "{}{}:", if at > 0 { "," } else { "" }, Value::from(own.as_str()))?;
        if own == key { write(value, rest, part, out) } else { write!(out, "{value}") }?;
    }
    out.write_str("}")
}
