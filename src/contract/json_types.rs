//! A set of JSON's types, such as those that a union admits.

use serde_json::Value;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct JsonTypes(u8);

impl JsonTypes {
    pub const STRING: Self = Self(1);
    pub const INTEGER: Self = Self(2);
    /// Every integer is also a number.
    pub const NUMBER: Self = Self(2 | 4);
    pub const BOOLEAN: Self = Self(8);
    pub const ARRAY: Self = Self(16);
    pub const OBJECT: Self = Self(32);
    pub const NULL: Self = Self(64);
    pub const ALL: Self = Self(127);

    /// By its name in JSON Schema. An unknown name restricts nothing.
    pub fn named(name: &str) -> Self {
        TYPES.iter().find(|(_, known, _)| *known == name).map_or(Self::ALL, |(types, ..)| *types)
    }

    /// As in JSON Schema, 3.0 is an integer.
    pub fn of(value: &Value) -> Self {
        match value {
            Value::String(_) => Self::STRING,
            Value::Number(_) if value.as_f64().is_some_and(|n| n.fract() == 0.0) => Self::INTEGER,
            Value::Number(_) => Self::NUMBER,
            Value::Bool(_) => Self::BOOLEAN,
            Value::Array(_) => Self::ARRAY,
            Value::Object(_) => Self::OBJECT,
            Value::Null => Self::NULL,
        }
    }

    pub fn includes(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    pub fn admits(self, value: &Value) -> bool {
        self.includes(Self::of(value))
    }

    /// Those in both. If there is none, the schema contradicts itself, and `other` is ignored.
    pub fn narrowed(self, other: Self) -> Self {
        if self.0 & other.0 == 0 { self } else { Self(self.0 & other.0) }
    }

    pub fn without_null(self) -> Self {
        Self(self.0 & !Self::NULL.0)
    }

    /// Their names in JSON Schema, with spaces between.
    pub fn names(self) -> String {
        self.members().map(|(_, name, _)| *name).collect::<Vec<_>>().join(" ")
    }

    /// Such as "text or a JSON object".
    pub fn in_words(self) -> String {
        match self {
            Self::ALL => "text or any JSON".into(),
            _ => self.members().map(|(.., words)| *words).collect::<Vec<_>>().join(" or "),
        }
    }

    fn members(self) -> impl Iterator<Item = &'static (Self, &'static str, &'static str)> {
        let is_implied = move |types| types == Self::INTEGER && self.includes(Self::NUMBER);
        TYPES.iter().filter(move |(types, ..)| self.includes(*types) && !is_implied(*types))
    }
}

/// The union of the sets.
impl FromIterator<Self> for JsonTypes {
    fn from_iter<I: IntoIterator<Item = Self>>(sets: I) -> Self {
        Self(sets.into_iter().fold(0, |all, set| all | set.0))
    }
}

const TYPES: &[(JsonTypes, &str, &str)] = &[
    (JsonTypes::STRING, "string", "text"),
    (JsonTypes::INTEGER, "integer", "a whole number"),
    (JsonTypes::NUMBER, "number", "a number"),
    (JsonTypes::BOOLEAN, "boolean", "true or false"),
    (JsonTypes::ARRAY, "array", "a JSON array"),
    (JsonTypes::OBJECT, "object", "a JSON object"),
    (JsonTypes::NULL, "null", "null"),
];
