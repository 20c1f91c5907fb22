//! A value of an exact contract that may have several JSON types. It is written as JSON text, and
//! a string may go without its quotes where that leaves one reading.

use serde_json::{Value, json};

use super::fault::Fault;
use super::json_text::{self, Unreadable};
use super::json_types::JsonTypes;
use crate::xml;

#[derive(Debug, Clone)]
pub(super) struct Union {
    pub types: JsonTypes,
    /// Its own JSON Schema, which is shown to senders and enforced by the tool.
    pub schema: Value,
}

impl Union {
    /// Text that is JSON of an admitted type is that JSON. See also [`Self::json_readings`].
    pub fn read(&self, text: &str) -> Result<Value, Fault> {
        let (trimmed, takes_text) = (text.trim_ascii(), self.types.includes(JsonTypes::STRING));
        let refused =
            |complaint: &str| Err(Fault::new(format!("{} {complaint}", xml::clip(trimmed, 80))));
        let is_number = trimmed.parse::<f64>().is_ok();
        match json_text::read(text) {
            Ok(value) if !self.admits(&value) && self.admits(&text.into()) => Ok(text.into()),
            Ok(value) if self.types.admits(&value) => Ok(value),
            Err(Unreadable::Lossy(_))
                if is_number && takes_text && !self.types.includes(JsonTypes::INTEGER) =>
            {
                Ok(text.into())
            }
            Err(Unreadable::Lossy(why)) => refused(&format!("cannot be sent as it is: {why}")),
            _ if takes_text && self.starts_with_own_child(trimmed) => {
                refused("may be text, or a structure that is written as XML")
            }
            _ if takes_text => Ok(text.into()),
            Err(Unreadable::Syntax(error)) => refused(&format!("is not JSON: {error}")),
            Ok(_) => refused("has the wrong type"),
        }
    }

    /// If the union admits `text` as a string: the other values that it may have been meant as.
    pub fn json_readings(&self, text: &str) -> Vec<Value> {
        let mut readings = match xml::is_blank(text) {
            _ if !self.admits(&text.into()) => Vec::new(),
            true => vec![json!({}), json!([])],
            false => json_text::read(text).into_iter().collect(),
        };
        readings.retain(|value| self.admits(value));
        readings
    }

    /// Whether `text` may be a string, or a number that JSON spells another way, as `1.10` may.
    pub fn is_respelt_number(&self, text: &str) -> bool {
        let readings = self.json_readings(text);
        matches!(&readings[..], [Value::Number(n)] if n.to_string() != text.trim_ascii())
    }

    /// By its types and its lists of values. The rest of the schema may still refuse the value.
    pub fn admits(&self, value: &Value) -> bool {
        self.types.admits(value) && (value.is_null() || may_hold(&self.schema, value))
    }

    /// The text that [`Self::read`] takes for `value`, if that is of an admitted type.
    pub fn write(&self, value: &Value) -> String {
        let bare = value.as_str().filter(|text| {
            text.parse::<Value>().is_err()
                && xml::first_forbidden(text).is_none()
                && !self.starts_with_own_child(text.trim_ascii())
        });
        bare.map_or_else(|| json_text::write(value), str::to_owned)
    }

    /// Repair takes `<name>x</name>` for text here, though its sender meant the key `name`.
    fn starts_with_own_child(&self, text: &str) -> bool {
        let name = text.strip_prefix('<').and_then(|rest| rest.split([' ', '/', '>']).next());
        name.filter(|_| text.ends_with('>')).is_some_and(|name| {
            (name == "item" && self.types.includes(JsonTypes::ARRAY))
                || (name == "entry" && self.types.includes(JsonTypes::OBJECT))
                || declares(&self.schema, name)
        })
    }
}

fn may_hold(schema: &Value, value: &Value) -> bool {
    let is_same = |listed: &Value| match (listed, value) {
        (Value::Number(listed), Value::Number(value)) => listed.as_f64() == value.as_f64(),
        (Value::Array(_), Value::Array(_)) | (Value::Object(_), Value::Object(_)) => true,
        _ => listed == value,
    };
    let has_type = |name: &Value| name.as_str().is_none_or(|n| JsonTypes::named(n).admits(value));
    let any = |keyword: &str, test: &dyn Fn(&Value) -> bool| {
        schema[keyword].as_array().is_none_or(|all| all.iter().any(test))
    };
    let holds = |part: &Value| may_hold(part, value);
    has_type(&schema["type"])
        && any("type", &has_type)
        && schema.get("const").is_none_or(is_same)
        && any("enum", &is_same)
        && any("anyOf", &holds)
        && any("oneOf", &holds)
}

fn declares(schema: &Value, property: &str) -> bool {
    match schema {
        Value::Array(parts) => parts.iter().any(|part| declares(part, property)),
        Value::Object(keywords) => {
            schema["properties"].get(property).is_some()
                || keywords.values().any(|part| declares(part, property))
        }
        _ => false,
    }
}
