//! One message on a stream.

use std::borrow::Cow;
use std::sync::Arc;

use serde_json::Value;

use super::built_in::{JSON, TUPLE, built_in};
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
        // XML has no room for these two, even as references.
        let text =
            self.value().to_string().replace('\u{fffe}', "\\ufffe").replace('\u{ffff}', "\\uffff");
        let payload = built_in(JSON).check_json(&text.into(), limits)?;
        Ok(Self { payload, made_of: Some(Arc::new(MadeOf::Original(self))) })
    }

    pub(super) fn parts(&self) -> Option<&[Self]> {
        if let MadeOf::Parts(parts) = self.made_of.as_deref()? { Some(parts) } else { None }
    }

    pub(super) fn original(&self) -> Option<&Self> {
        if let MadeOf::Original(item) = self.made_of.as_deref()? { Some(item) } else { None }
    }

    /// Its typed JSON. That of a tuple is an array.
    pub fn value(&self) -> Cow<'_, Value> {
        match self.parts() {
            Some(parts) => Cow::Owned(parts.iter().map(|part| part.value().into_owned()).collect()),
            None => Cow::Borrowed(self.payload.value()),
        }
    }

    /// Writes it with no line end in it, and then one.
    pub fn write_line(&self, as_json: bool, out: &mut String) {
        match self.payload.xml() {
            _ if as_json => out.push_str(&self.value().to_string()),
            xml if xml.contains('\n') => out.push_str(&xml.replace('\n', "&#xA;")),
            xml => out.push_str(xml),
        }
        out.push('\n');
    }
}
