//! A value of an exact contract that may have several JSON types. It is written as JSON text, and
//! a string may go without its quotes where that leaves one reading.

use serde_json::Value;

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
    pub fn read(&self, text: &str) -> Result<Value, Fault> {
        let (trimmed, takes_text) = (text.trim_ascii(), self.types.includes(JsonTypes::STRING));
        let refused = |complaint: &str, other: &str| {
            let quoted = json_text::write(&xml::clip(text, 80).into());
            let fault = Fault::new(format!("{} {complaint}", xml::clip(trimmed, 80)));
            Err(fault.expecting(match takes_text {
                true => format!("{other}, or {quoted} with its quotes for the text"),
                false => self.types.in_words(),
            }))
        };
        let is_number = trimmed.parse::<f64>().is_ok();
        match json_text::read(text) {
            Ok(Value::Number(number))
                if takes_text
                    && number.to_string() != trimmed
                    && self.types.admits(&number.clone().into()) =>
            {
                refused("may be a number or text", &format!("{number} for the number"))
            }
            Ok(value) if self.types.admits(&value) => Ok(value),
            Err(Unreadable::Lossy(_))
                if is_number && takes_text && !self.types.includes(JsonTypes::INTEGER) =>
            {
                Ok(text.into())
            }
            Err(Unreadable::Lossy(why)) => {
                refused(&format!("cannot be sent as it is: {why}"), "other JSON")
            }
            _ if takes_text && self.starts_with_own_child(trimmed) => refused(
                "may be text, or a structure that is written as XML",
                "the structure as JSON",
            ),
            _ if takes_text => Ok(text.into()),
            Err(Unreadable::Syntax(error)) => refused(&format!("is not JSON: {error}"), ""),
            Ok(_) => refused("has the wrong type", ""),
        }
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
