//! Owned JSON, whose size chooses its form.

use serde::{Serialize, Serializer};
use serde_json::{Deserializer, Value};

use super::build::{Build, JsonText};
use super::view::{Json, JsonKind};

/// From this size of its JSON or its XML on, a value is kept as text.
pub(crate) const LARGE_JSON_BYTES: usize = 256 << 10;

#[derive(Debug)]
pub(crate) enum JsonBuf {
    Value(Value),
    Text(JsonText),
}

impl From<Value> for JsonBuf {
    fn from(value: Value) -> Self {
        Self::Value(value)
    }
}

impl From<Json<'_>> for JsonBuf {
    fn from(json: Json<'_>) -> Self {
        match json {
            Json::Text(text) if text.len() >= LARGE_JSON_BYTES => Self::Text(JsonText(text.into())),
            _ => Self::Value(json.parsed().into_owned()),
        }
    }
}

impl JsonBuf {
    pub fn read(bytes: &[u8]) -> serde_json::Result<Self> {
        match bytes.len() {
            ..LARGE_JSON_BYTES => serde_json::from_slice(bytes).map(Self::Value),
            _ => serde_json::from_slice(bytes).map(Self::Text),
        }
    }

    /// The values that follow each other in a text.
    pub fn read_each(text: &str) -> impl Iterator<Item = serde_json::Result<Self>> {
        let reader = || Deserializer::from_slice(text.as_bytes());
        let (mut values, mut texts) = (reader().into_iter(), reader().into_iter());
        std::iter::from_fn(move || match text.len() {
            ..LARGE_JSON_BYTES => Some(values.next()?.map(Self::Value)),
            _ => Some(texts.next()?.map(Self::Text)),
        })
    }

    #[inline]
    pub fn view(&self) -> Json<'_> {
        match self {
            Self::Value(value) => value.view(),
            Self::Text(text) => text.view(),
        }
    }

    pub fn into_value(self) -> Value {
        match self {
            Self::Value(value) => value,
            Self::Text(text) => text.view().parsed().into_owned(),
        }
    }

    /// Takes out the value of one key, and leaves `null` there.
    pub fn take(&mut self, key: &str) -> Option<Self> {
        let text = match self {
            Self::Value(value) => return value.get_mut(key).map(|own| own.take().into()),
            Self::Text(text) => text.view(),
        };
        let taken = text.get(key)?.into();
        self.insert(key, Value::Null.into());
        Some(taken)
    }

    /// Sets one key of an object.
    pub fn insert(&mut self, key: &str, value: Self) {
        let value = match (&mut *self, value) {
            (Self::Value(object), Self::Value(value)) => return object[key] = value,
            (_, Self::Text(text)) => text,
            (_, Self::Value(value)) => value.into(),
        };
        let mut object = Default::default();
        for (own, old) in self.view().members() {
            JsonText::insert(&mut object, &own, if own == key { Json::NULL } else { old }.into());
        }
        JsonText::insert(&mut object, key, value);
        *self = Self::Text(JsonText::object(object));
    }

    /// What is not an array has none.
    pub fn into_items(self) -> Vec<Self> {
        match self {
            Self::Value(Value::Array(items)) => items.into_iter().map(Self::Value).collect(),
            other => other.view().items().map(Self::from).collect(),
        }
    }

    /// Changes every string, and every key.
    pub fn map_strings(&self, change: fn(&str) -> String) -> Self {
        match self {
            Self::Value(value) => Self::Value(map_strings(value.view(), change)),
            Self::Text(text) => Self::Text(map_strings(text.view(), change)),
        }
    }
}

/// JSON that is lent if something keeps it, and is otherwise made for the borrower.
pub(crate) enum JsonCow<'a> {
    Borrowed(Json<'a>),
    Owned(JsonBuf),
}

impl JsonCow<'_> {
    #[inline]
    pub fn view(&self) -> Json<'_> {
        match self {
            Self::Borrowed(json) => *json,
            Self::Owned(json) => json.view(),
        }
    }

    pub fn into_owned(self) -> JsonBuf {
        match self {
            Self::Borrowed(json) => json.into(),
            Self::Owned(json) => json,
        }
    }
}

impl Serialize for JsonCow<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.view().serialize(serializer)
    }
}

fn map_strings<J: Build>(json: Json<'_>, change: fn(&str) -> String) -> J {
    match json.kind() {
        JsonKind::Array => J::array(json.items().map(|item| map_strings(item, change))),
        JsonKind::Object => {
            let mut object = J::Partial::default();
            for (key, value) in json.members() {
                J::insert(&mut object, &change(&key), map_strings(value, change));
            }
            J::object(object)
        }
        _ => match json.as_str() {
            Some(text) => Value::String(change(&text)).into(),
            None => json.parsed().into_owned().into(),
        },
    }
}
