//! One message on a stream.

use std::sync::{Arc, OnceLock};

use serde_json::Value;

use super::built_in::{JSON, TUPLE, built_in};
use crate::contract::{Build, Json, JsonBuf, JsonCow, JsonText, LARGE_JSON_BYTES};
use crate::message::{Huh, Payload};
use crate::pipeline::Limits;

/// A payload, with those that it was made from.
#[derive(Debug, Clone)]
pub(crate) struct Item {
    pub payload: Payload,
    made_of: Option<Arc<MadeOf>>,
}

#[derive(Debug)]
enum MadeOf {
    /// They keep their contracts, which the tuple's own text does not tell.
    Parts(Vec<Item>),
    /// JSON has neither the order of the fields nor the spelling of a number.
    Original(Item),
    /// The value of a `<json>`, unless that is the string which is its text. Large JSON is parsed
    /// only if an expression needs all of it.
    Value(JsonBuf, OnceLock<Value>),
}

/// How a line of a flow's input or output is written.
#[derive(Clone, Copy)]
pub(crate) enum Format {
    Xml,
    Json,
    /// A string as it is, and any other value as JSON.
    Text,
}

impl From<Payload> for Item {
    fn from(payload: Payload) -> Self {
        Self { payload, made_of: None }
    }
}

impl Item {
    pub(super) fn tuple(parts: Vec<Self>, limits: &Limits) -> Result<Self, Huh> {
        let inner: String = parts.iter().map(|part| part.payload.xml()).collect();
        let payload = built_in(TUPLE).check(&format!("<{TUPLE}>{inner}</{TUPLE}>"), limits)?;
        Ok(Self { payload, made_of: Some(Arc::new(MadeOf::Parts(parts))) })
    }

    pub(super) fn into_json(self, limits: &Limits) -> Result<Self, Huh> {
        let payload = json_text(self.value().view(), limits)?;
        Ok(Self { payload, made_of: Some(Arc::new(MadeOf::Original(self))) })
    }

    /// Any JSON value, as a message of the type `json`.
    pub(super) fn json(value: Json<'_>, limits: &Limits) -> Result<Self, Huh> {
        if value.as_str().is_some_and(|text| crate::xml::first_forbidden(&text).is_none()) {
            return built_in(JSON).check_any_json(value, limits).map(Self::from);
        }
        let payload = json_text(value, limits)?;
        Ok(Self { payload, made_of: Some(Arc::new(MadeOf::Value(value.into(), OnceLock::new()))) })
    }

    pub(super) fn parts(&self) -> Option<&[Self]> {
        if let MadeOf::Parts(parts) = self.made_of.as_deref()? { Some(parts) } else { None }
    }

    pub(super) fn original(&self) -> Option<&Self> {
        if let MadeOf::Original(item) = self.made_of.as_deref()? { Some(item) } else { None }
    }

    /// Its typed JSON. That of a tuple is an array.
    pub(super) fn value(&self) -> JsonCow<'_> {
        match self.made_of.as_deref() {
            Some(MadeOf::Parts(parts)) if self.payload.xml().len() < LARGE_JSON_BYTES => {
                let values = parts.iter().map(|part| part.value().into_owned().into_value());
                JsonCow::Owned(Value::from_iter(values).into())
            }
            Some(MadeOf::Parts(parts)) => {
                let texts = parts.iter().map(|part| part.value().view().into());
                JsonCow::Owned(JsonBuf::Text(JsonText::array(texts)))
            }
            Some(MadeOf::Value(json, _)) => JsonCow::Borrowed(json.view()),
            _ => self.payload.json(),
        }
    }

    /// The same as a `Value`, however large, if it is not a tuple.
    pub(super) fn single_value(&self) -> &Value {
        match self.made_of.as_deref() {
            Some(MadeOf::Value(JsonBuf::Value(value), _)) => value,
            Some(MadeOf::Value(text, whole)) => {
                whole.get_or_init(|| text.view().parsed().into_owned())
            }
            _ => self.payload.value(),
        }
    }

    /// Writes it and a line end. Only as text can it hold another.
    pub fn write_line(&self, format: Format, out: &mut String) {
        match (format, self.payload.xml()) {
            (Format::Xml, xml) if xml.contains('\n') => out.push_str(&xml.replace('\n', "&#xA;")),
            (Format::Xml, xml) => out.push_str(xml),
            (Format::Text, _) => out.push_str(&self.value().view().to_text()),
            (Format::Json, _) => out.push_str(&self.value().view().to_string()),
        }
        out.push('\n');
    }
}

fn json_text(value: Json<'_>, limits: &Limits) -> Result<Payload, Huh> {
    // XML has no room for these two, even as references.
    let text = value.to_string().replace('\u{fffe}', "\\ufffe").replace('\u{ffff}', "\\uffff");
    built_in(JSON).check_json(&text.into(), limits)
}
