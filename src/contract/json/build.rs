//! Making JSON in either form, so that one walk over a payload can give both.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};

use super::view::Json;

/// An object keeps each key where it first came.
pub(crate) trait Build: From<Value> {
    /// An object that is being built.
    type Partial: Default;

    fn array(items: impl Iterator<Item = Self>) -> Self;
    fn object(object: Self::Partial) -> Self;
    fn parse(text: &str) -> Option<Self>;
    fn view(&self) -> Json<'_>;
    /// `null` if there is no such key.
    fn into_member(self, key: &str) -> Self;

    fn is_empty(object: &Self::Partial) -> bool;
    fn insert(object: &mut Self::Partial, key: &str, value: Self);
    fn insert_if_absent(object: &mut Self::Partial, key: &str, value: Value);
    /// See [`add`].
    fn add(object: &mut Self::Partial, key: &str, value: Self, list: bool);
}

/// Adds a child. One that is not a `list` still becomes an array if its name comes again.
pub(crate) fn add(object: &mut Map<String, Value>, key: &str, value: Value, list: bool) {
    match object.get_mut(key) {
        Some(Value::Array(items)) => items.push(value),
        Some(first) => *first = Value::Array(vec![first.take(), value]),
        None => drop(object.insert(key.to_owned(), if list { vec![value].into() } else { value })),
    }
}

impl Build for Value {
    type Partial = Map<String, Value>;

    fn array(items: impl Iterator<Item = Self>) -> Self {
        items.collect()
    }

    fn object(object: Self::Partial) -> Self {
        Self::Object(object)
    }

    fn parse(text: &str) -> Option<Self> {
        text.parse().ok()
    }

    fn view(&self) -> Json<'_> {
        Json::Value(self)
    }

    fn into_member(mut self, key: &str) -> Self {
        self.get_mut(key).map(Self::take).unwrap_or_default()
    }

    fn is_empty(object: &Self::Partial) -> bool {
        object.is_empty()
    }

    fn insert(object: &mut Self::Partial, key: &str, value: Self) {
        object.insert(key.to_owned(), value);
    }

    fn insert_if_absent(object: &mut Self::Partial, key: &str, value: Value) {
        object.entry(key).or_insert(value);
    }

    fn add(object: &mut Self::Partial, key: &str, value: Self, list: bool) {
        add(object, key, value, list);
    }
}

/// Exactly what the `Value` that is built or read in the same way would print.
#[derive(Debug)]
pub(crate) struct JsonText(pub(super) String);

impl From<Value> for JsonText {
    fn from(value: Value) -> Self {
        Self(serde_json::to_string(&value).expect("it has only text keys"))
    }
}

impl From<Json<'_>> for JsonText {
    fn from(json: Json<'_>) -> Self {
        Self(json.to_string())
    }
}

impl Build for JsonText {
    type Partial = Changes;

    fn array(items: impl Iterator<Item = Self>) -> Self {
        let mut out = String::from("[");
        for item in items {
            out.extend([if out.len() > 1 { "," } else { "" }, &item.0]);
        }
        Self(out + "]")
    }

    fn object(object: Changes) -> Self {
        Self(object.apply())
    }

    fn parse(text: &str) -> Option<Self> {
        serde_json::from_str(text).ok()
    }

    fn view(&self) -> Json<'_> {
        Json::Text(&self.0)
    }

    fn into_member(self, key: &str) -> Self {
        Self(self.view().get(key).unwrap_or(Json::Text("null")).to_string())
    }

    fn is_empty(object: &Changes) -> bool {
        object.list.is_empty()
    }

    fn insert(object: &mut Changes, key: &str, value: Self) {
        object.push(key, &value, Action::Insert);
    }

    fn insert_if_absent(object: &mut Changes, key: &str, value: Value) {
        object.push(key, &value.into(), Action::InsertIfAbsent);
    }

    fn add(object: &mut Changes, key: &str, value: Self, list: bool) {
        object.push(key, &value, Action::Add { list });
    }
}

/// What has been done to an object, in order. A map would take 100 bytes for each key.
#[derive(Default)]
pub(crate) struct Changes {
    /// The key and the value of each, as JSON.
    text: String,
    list: Vec<Change>,
}

struct Change {
    start: usize,
    key_bytes: u32,
    action: Action,
}

#[derive(Clone, Copy)]
enum Action {
    Insert,
    InsertIfAbsent,
    Add { list: bool },
}

impl Changes {
    fn push(&mut self, key: &str, value: &JsonText, action: Action) {
        let key = serde_json::to_string(key).expect("it is text");
        self.list.push(Change { start: self.text.len(), key_bytes: key.len() as u32, action });
        self.text.extend([key.as_str(), &value.0]);
    }

    fn key(&self, number: u32) -> &str {
        let Change { start, key_bytes, .. } = self.list[number as usize];
        &self.text[start..start + key_bytes as usize]
    }

    fn value(&self, number: u32) -> &str {
        let Change { start, key_bytes, .. } = self.list[number as usize];
        let end = self.list.get(number as usize + 1).map_or(self.text.len(), |next| next.start);
        &self.text[start + key_bytes as usize..end]
    }

    fn apply(&self) -> String {
        let mut by_key: Vec<u32> = (0..self.list.len() as u32).collect();
        by_key.sort_by_key(|&number| self.key(number));
        let key_at = |at: u32| by_key.get(at as usize).map(|&number| self.key(number));
        // Where each key's changes start in `by_key`, in the order in which the keys first came.
        let mut firsts: Vec<u32> = (0..by_key.len() as u32)
            .filter(|&at| at == 0 || key_at(at - 1) != key_at(at))
            .collect();
        firsts.sort_unstable_by_key(|&at| by_key[at as usize]);
        let mut out = String::with_capacity(self.text.len() + 4 * firsts.len() + 2);
        out.push('{');
        for first in firsts {
            let changes = &by_key[first as usize..];
            let key = self.key(changes[0]);
            out.extend([if out.len() > 1 { "," } else { "" }, key, ":"]);
            let start = out.len();
            for &number in changes.iter().take_while(|&&number| self.key(number) == key) {
                self.list[number as usize].action.apply(&mut out, start, self.value(number));
            }
        }
        out + "}"
    }
}

impl Action {
    /// From `start` on, `out` holds the key's value so far, if it has one.
    fn apply(self, out: &mut String, start: usize, value: &str) {
        match (self, &out.as_bytes()[start..]) {
            (Self::Add { list: true }, []) | (Self::Add { .. }, b"[]") => {
                out.truncate(start);
                out.extend(["[", value, "]"]);
            }
            (Self::Insert, _) | (_, []) => out.replace_range(start.., value),
            (Self::InsertIfAbsent, _) => {}
            (Self::Add { .. }, [b'[', ..]) => {
                out.pop();
                out.extend([",", value, "]"]);
            }
            (Self::Add { .. }, _) => {
                out.insert(start, '[');
                out.extend([",", value, "]"]);
            }
        }
    }
}

impl<'de> Deserialize<'de> for JsonText {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(AnyJson)
    }
}

struct AnyJson;

impl<'de> Visitor<'de> for AnyJson {
    type Value = JsonText;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<JsonText, E> {
        Ok(Value::Null.into())
    }

    fn visit_bool<E>(self, value: bool) -> Result<JsonText, E> {
        Ok(Value::from(value).into())
    }

    fn visit_i64<E>(self, value: i64) -> Result<JsonText, E> {
        Ok(Value::from(value).into())
    }

    fn visit_u64<E>(self, value: u64) -> Result<JsonText, E> {
        Ok(Value::from(value).into())
    }

    fn visit_f64<E>(self, value: f64) -> Result<JsonText, E> {
        Ok(Value::from(value).into())
    }

    fn visit_str<E>(self, value: &str) -> Result<JsonText, E> {
        Ok(JsonText(serde_json::to_string(value).expect("it is text")))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<JsonText, A::Error> {
        let mut failure = None;
        let next = || items.next_element().map_err(|error| failure = Some(error)).ok()?;
        let array = JsonText::array(std::iter::from_fn(next));
        failure.map_or(Ok(array), Err)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<JsonText, A::Error> {
        let mut object = Changes::default();
        while let Some((key, value)) = members.next_entry::<String, JsonText>()? {
            JsonText::insert(&mut object, &key, value);
        }
        Ok(JsonText::object(object))
    }
}
