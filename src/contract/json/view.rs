//! Reading JSON in either form.

use std::borrow::Cow;
use std::fmt;

use serde::{Serialize, Serializer};
use serde_json::{Value, map};

/// One JSON value, borrowed.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Json<'a> {
    Value(&'a Value),
    /// Exactly what a `Value` would print: no white space, and no key twice.
    Text(&'a str),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum JsonKind {
    Null,
    /// A string, a number or a boolean.
    Scalar,
    Array,
    Object,
}

impl<'a> From<&'a Value> for Json<'a> {
    fn from(value: &'a Value) -> Self {
        Self::Value(value)
    }
}

impl<'a> Json<'a> {
    pub const NULL: Self = Self::Value(&Value::Null);

    #[inline]
    pub fn kind(self) -> JsonKind {
        match self {
            Self::Value(Value::Null) => JsonKind::Null,
            Self::Value(Value::Array(_)) => JsonKind::Array,
            Self::Value(Value::Object(_)) => JsonKind::Object,
            Self::Value(_) => JsonKind::Scalar,
            Self::Text(text) => match text.as_bytes().first() {
                Some(b'n') => JsonKind::Null,
                Some(b'[') => JsonKind::Array,
                Some(b'{') => JsonKind::Object,
                _ => JsonKind::Scalar,
            },
        }
    }

    pub fn is_null(self) -> bool {
        self.kind() == JsonKind::Null
    }

    pub fn is_string(self) -> bool {
        match self {
            Self::Value(value) => value.is_string(),
            Self::Text(text) => text.starts_with('"'),
        }
    }

    /// It parses text, so it is for scalars and for what only a `Value` can do.
    #[inline]
    pub fn parsed(self) -> Cow<'a, Value> {
        match self {
            Self::Value(value) => Cow::Borrowed(value),
            Self::Text(text) => Cow::Owned(text.parse().unwrap_or_default()),
        }
    }

    pub fn as_str(self) -> Option<Cow<'a, str>> {
        match self {
            Self::Value(value) => value.as_str().map(Cow::Borrowed),
            Self::Text(text) => self.is_string().then(|| unquoted(text)),
        }
    }

    /// A string as it is, and any other value as JSON.
    pub fn to_text(self) -> Cow<'a, str> {
        self.as_str().unwrap_or_else(|| match self {
            Self::Value(value) => crate::json::to_string(value).into(),
            Self::Text(text) => text.into(),
        })
    }

    /// What is not an array has none.
    #[inline]
    pub fn items(self) -> Items<'a> {
        match self {
            Self::Value(Value::Array(items)) => Items::Value(items.iter()),
            _ => Items::Text(self.parts('[')),
        }
    }

    /// What is not an object has none.
    #[inline]
    pub fn members(self) -> Members<'a> {
        match self {
            Self::Value(Value::Object(object)) => Members::Value(object.iter()),
            _ => Members::Text(self.parts('{')),
        }
    }

    /// In text, it reads all that comes before the key.
    pub fn get(self, key: &str) -> Option<Self> {
        match self {
            Self::Value(value) => value.get(key).map(Self::Value),
            Self::Text(_) => self.members().find(|(own, _)| own == key).map(|(_, value)| value),
        }
    }

    pub fn at(self, path: &[&str]) -> Option<Self> {
        path.iter().try_fold(self, |json, key| json.get(key))
    }

    /// As between two `Value`s, the order of keys does not count.
    #[cfg_attr(not(feature = "mcp"), allow(dead_code))]
    pub fn is_same(self, other: Json<'_>) -> bool {
        match (self, other, self.kind()) {
            (Self::Value(one), Json::Value(other), _) => one == other,
            (Self::Value(one), Json::Text(_), _) => Json::Text(&one.to_string()).is_same(other),
            (Self::Text(one), Json::Text(other), _) if one == other => true,
            (Self::Text(one), Json::Text(other), _) if one.len() != other.len() => false,
            (.., kind) if kind != other.kind() => false,
            (.., JsonKind::Array) => {
                let mut others = other.items();
                self.items().all(|item| others.next().is_some_and(|other| item.is_same(other)))
                    && others.next().is_none()
            }
            (.., JsonKind::Object) => {
                let mut own: foldhash::HashMap<_, _> = self.members().collect();
                let has = |(key, other): (Cow<'_, str>, Json<'_>)| {
                    own.remove(&*key).is_some_and(|value| value.is_same(other))
                };
                other.members().all(has) && own.is_empty()
            }
            _ => self.parsed() == other.parsed(),
        }
    }

    fn parts(self, opener: char) -> Parts<'a> {
        match self {
            Self::Text(text) if text.starts_with(opener) => Parts(&text[1..text.len() - 1]),
            _ => Parts(""),
        }
    }
}

pub(crate) enum Items<'a> {
    Value(std::slice::Iter<'a, Value>),
    Text(Parts<'a>),
}

impl<'a> Iterator for Items<'a> {
    type Item = Json<'a>;

    #[inline]
    fn next(&mut self) -> Option<Json<'a>> {
        match self {
            Self::Value(items) => items.next().map(Json::Value),
            Self::Text(parts) => parts.next().map(Json::Text),
        }
    }
}

pub(crate) enum Members<'a> {
    Value(map::Iter<'a>),
    Text(Parts<'a>),
}

impl<'a> Iterator for Members<'a> {
    type Item = (Cow<'a, str>, Json<'a>);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        match self {
            Self::Value(members) => members.next().map(|(key, value)| (key.into(), value.into())),
            Self::Text(parts) => Some((unquoted(parts.next()?), Json::Text(parts.next()?))),
        }
    }
}

/// The text between two brackets, cut at its own commas and colons.
pub(crate) struct Parts<'a>(&'a str);

impl<'a> Iterator for Parts<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        let (bytes, mut depth, mut in_string, mut at) = (self.0.as_bytes(), 0_usize, false, 0);
        while at < bytes.len() {
            match bytes[at] {
                b'"' => in_string = !in_string,
                b'\\' => at += 1,
                _ if in_string => {}
                b'[' | b'{' => depth += 1,
                b']' | b'}' => depth -= 1,
                b',' | b':' if depth == 0 => break,
                _ => {}
            }
            at += 1;
        }
        let part = &self.0[..at];
        self.0 = self.0.get(at + 1..).unwrap_or_default();
        (at > 0).then_some(part)
    }
}

fn unquoted(string: &str) -> Cow<'_, str> {
    match string.contains('\\') {
        true => Cow::Owned(serde_json::from_str(string).unwrap_or_default()),
        false => Cow::Borrowed(&string[1..string.len() - 1]),
    }
}

impl fmt::Display for Json<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Value(value) => value.fmt(formatter),
            Self::Text(text) => formatter.write_str(text),
        }
    }
}

impl Serialize for Json<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match (self, self.kind()) {
            (Self::Text(_), JsonKind::Array) => serializer.collect_seq(self.items()),
            (Self::Text(_), JsonKind::Object) => serializer.collect_map(self.members()),
            _ => self.parsed().serialize(serializer),
        }
    }
}
