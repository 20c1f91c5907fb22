//! A provider's event as JSON that borrows its text. There is an event for every token, and a
//! `serde_json::Value` would copy and hash each of its keys.

use std::borrow::Cow;
use std::ops::Index;

use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::{Number, Value};

/// Indexing gives `Null` for whatever is not there.
#[derive(Default)]
pub(super) enum EventJson<'a> {
    #[default]
    Null,
    Bool(bool),
    Number(Number),
    String(Cow<'a, str>),
    Array(Vec<Self>),
    Object(Vec<(Cow<'a, str>, Self)>),
}

impl<'a> EventJson<'a> {
    pub fn parse(bytes: &'a [u8]) -> serde_json::Result<Self> {
        serde_json::from_str(str::from_utf8(bytes).map_err(serde::de::Error::custom)?)
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    pub fn is_true(&self) -> bool {
        matches!(self, Self::Bool(true))
    }

    pub fn is_object(&self) -> bool {
        matches!(self, Self::Object(_))
    }

    pub fn as_str(&self) -> Option<&str> {
        if let Self::String(text) = self { Some(text) } else { None }
    }

    pub fn as_u64(&self) -> Option<u64> {
        if let Self::Number(number) = self { number.as_u64() } else { None }
    }

    /// Empty if it is no string.
    pub fn text(&self) -> &str {
        self.as_str().unwrap_or_default()
    }

    /// Empty if it is no array.
    pub fn items(&self) -> &[Self] {
        if let Self::Array(items) = self { items } else { &[] }
    }

    /// A count of tokens, bounded so that no sum of them overflows.
    pub fn count(&self) -> Option<u64> {
        self.as_u64().map(|count| count.min(u32::MAX.into()))
    }

    /// An object with those of `keys` that it has.
    pub fn only(&self, keys: &[&str]) -> Value {
        let present = keys.iter().filter(|key| !self[**key].is_null());
        present.map(|key| (*key, self[*key].to_value())).collect()
    }

    pub fn to_value(&self) -> Value {
        match self {
            Self::Null => Value::Null,
            Self::Bool(own) => (*own).into(),
            Self::Number(own) => own.clone().into(),
            Self::String(own) => (**own).into(),
            Self::Array(items) => items.iter().map(Self::to_value).collect(),
            Self::Object(members) => {
                members.iter().map(|(key, member)| (&**key, member.to_value())).collect()
            }
        }
    }
}

impl Index<&str> for EventJson<'_> {
    type Output = Self;

    fn index(&self, key: &str) -> &Self {
        let Self::Object(members) = self else { return &Self::Null };
        members.iter().rfind(|(own, _)| own == key).map_or(&Self::Null, |(_, member)| member)
    }
}

impl Index<usize> for EventJson<'_> {
    type Output = Self;

    fn index(&self, at: usize) -> &Self {
        self.items().get(at).unwrap_or(&Self::Null)
    }
}

impl<'de> Deserialize<'de> for EventJson<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Reader)
    }
}

struct Reader;

impl<'de> Visitor<'de> for Reader {
    type Value = EventJson<'de>;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<EventJson<'de>, E> {
        Ok(EventJson::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<EventJson<'de>, E> {
        Ok(EventJson::Bool(value))
    }

    fn visit_u64<E>(self, value: u64) -> Result<EventJson<'de>, E> {
        Ok(EventJson::Number(value.into()))
    }

    fn visit_i64<E>(self, value: i64) -> Result<EventJson<'de>, E> {
        Ok(EventJson::Number(value.into()))
    }

    fn visit_f64<E>(self, value: f64) -> Result<EventJson<'de>, E> {
        Ok(Number::from_f64(value).map_or(EventJson::Null, EventJson::Number))
    }

    fn visit_borrowed_str<E>(self, value: &'de str) -> Result<EventJson<'de>, E> {
        Ok(EventJson::String(value.into()))
    }

    fn visit_str<E>(self, value: &str) -> Result<EventJson<'de>, E> {
        Ok(EventJson::String(value.to_owned().into()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> Result<EventJson<'de>, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = access.next_element()? {
            items.push(item);
        }
        Ok(EventJson::Array(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<EventJson<'de>, A::Error> {
        let mut members = Vec::new();
        while let Some((EventJson::String(key), member)) = access.next_entry()? {
            members.push((key, member));
        }
        Ok(EventJson::Object(members))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_reads_what_serde_json_reads() {
        let text = r#"{"a": [1, -2, 0.5, null, true], "b\n": "x\"y", "c": {}, "a2": 1, "a2": 2}"#;
        let json = EventJson::parse(text.as_bytes()).unwrap();
        assert_eq!(json.to_value(), text.parse::<Value>().unwrap());
        assert_eq!((json["a2"].as_u64(), json["b\n"].text()), (Some(2), "x\"y"));
        assert!(json["a"][9]["none"].is_null() && json["a"][4].is_true());
        assert!(EventJson::parse(b"\"\xff\"").is_err() && EventJson::parse(&[b'['; 200]).is_err());
    }
}
