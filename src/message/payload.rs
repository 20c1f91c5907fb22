//! A payload that has passed a pipeline. Cloning one shares it.

use std::sync::{Arc, OnceLock};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Huh, Message, Name, Role};
use crate::contract::{self, Contract, Json, JsonBuf, JsonCow, LARGE_JSON_BYTES};
use crate::xml::{self, Bounds, Document};

/// One well-formed element in canonical form, valid under the contract that it was checked against.
#[derive(Debug, Clone)]
pub struct Payload(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    xml: String,
    contract: Option<Arc<Contract>>,
    value: OnceLock<Box<Value>>,
    repaired: Option<Box<Repaired>>,
    huh: Option<Huh>,
    rare: OnceLock<Box<Rare>>,
}

/// What few payloads have.
#[derive(Debug, Default)]
struct Rare {
    /// The large JSON that it was written from.
    source: Option<JsonBuf>,
    /// An agent would otherwise work these two out again from its whole history at every step.
    digest: OnceLock<u64>,
    shown_text: OnceLock<String>,
}

/// A payload as it was sent, and what had to be done to it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Repaired {
    pub raw: String,
    pub repairs: Vec<Repair>,
}

/// One change that repair made to the sender's text.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Repair {
    pub kind: RepairKind,
    /// In bytes from the start of the payload as it was sent.
    pub offset: usize,
}

impl Repair {
    /// A payload's later repairs are made, but not listed: the list is stored, at 40 bytes each.
    pub const MAX_LISTED: usize = 10_000;
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum RepairKind {
    EscapedText,
    MarkupAsText,
    UnwrappedCdata,
    QuotedAttribute,
    SuppliedCloser,
    RenamedCloser,
    DroppedComment,
    ConvertedCall,
}

impl RepairKind {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::EscapedText => "escaped-text",
            Self::MarkupAsText => "markup-as-text",
            Self::UnwrappedCdata => "unwrapped-cdata",
            Self::QuotedAttribute => "quoted-attribute",
            Self::SuppliedCloser => "supplied-closer",
            Self::RenamedCloser => "renamed-closer",
            Self::DroppedComment => "dropped-comment",
            Self::ConvertedCall => "converted-call",
        }
    }
}

impl Payload {
    /// The canonical XML.
    pub fn xml(&self) -> &str {
        &self.0.xml
    }

    /// The root tag, without any prefix.
    pub fn root(&self) -> &str {
        xml::local_part(&self.xml()[1..xml::name_end(self.xml(), 1)])
    }

    /// The payload as JSON, typed by its contract. With no contract, every leaf is a string.
    pub fn value(&self) -> &Value {
        self.0.value.get_or_init(|| Box::new(self.make_value()))
    }

    /// The same JSON. That of a large payload is text, which is not kept.
    pub(crate) fn json(&self) -> JsonCow<'_> {
        match self.kept_json() {
            Some(json) => JsonCow::Borrowed(json),
            None if self.xml().len() < LARGE_JSON_BYTES => JsonCow::Borrowed(self.value().into()),
            None => JsonCow::Owned(self.make_json()),
        }
    }

    /// Lends it, and does not keep even that of a small payload.
    pub(crate) fn with_json<T>(&self, work: impl FnOnce(Json<'_>) -> T) -> T {
        match self.kept_json() {
            Some(json) => work(json),
            None => work(self.make_json().view()),
        }
    }

    #[inline]
    fn kept_json(&self) -> Option<Json<'_>> {
        let source = || Some(self.0.rare.get()?.source.as_ref()?.view());
        self.0.value.get().map(|value| Json::Value(value)).or_else(source)
    }

    fn make_json(&self) -> JsonBuf {
        if self.xml().len() < LARGE_JSON_BYTES || self.0.huh.is_some() {
            return self.make_value().into();
        }
        let text = self.read(|document| {
            Some(match &self.0.contract {
                Some(contract) => contract.to_json_text(document.root()),
                None => contract::untyped_json(document.root()),
            })
        });
        text.map_or(Value::Null.into(), JsonBuf::Text)
    }

    fn make_value(&self) -> Value {
        match (self.kept_json(), &self.0.huh, &self.0.contract) {
            (Some(source), ..) => source.parsed().into_owned(),
            (_, Some(huh), _) => huh.to_json(),
            (.., Some(contract)) => self.read(|document| contract.to_json(document.root())),
            _ => self.read(|document| contract::untyped_json(document.root())),
        }
    }

    /// The payload as a Rust type.
    ///
    /// # Errors
    /// An `invalid-payload` huh if it does not fit `T`.
    pub fn deserialize<T: DeserializeOwned>(&self) -> Result<T, Huh> {
        T::deserialize(self.value())
            .map_err(|error| Huh::invalid(format!("<{}>: {error}", self.root())))
    }

    /// All the text inside, without the tags.
    pub fn text(&self) -> String {
        xml::text_inside(self.xml())
    }

    /// The failure, if this payload is a `<huh>`.
    pub fn huh(&self) -> Option<&Huh> {
        self.0.huh.as_ref()
    }

    /// `contract` has accepted `xml`, which is in canonical form. `value`, if given, is its JSON form.
    pub(crate) fn new(
        xml: String,
        contract: Arc<Contract>,
        value: Option<Value>,
        repaired: Option<Box<Repaired>>,
    ) -> Self {
        let value = value.map_or_else(OnceLock::new, |value| Box::new(value).into());
        let (contract, rare) = (Some(contract), OnceLock::new());
        Self(Arc::new(Inner { xml, contract, value, repaired, huh: None, rare }))
    }

    /// A payload that was stored in canonical form; `None` if it is plainly not one.
    pub(crate) fn restore(xml: String, contract: Option<Arc<Contract>>) -> Option<Self> {
        /// A tree takes up to seven times the text, and is too dear for a check of our own writing.
        const MAX_CHECKED_BYTES: usize = 1 << 20;
        let (root, mut huh) =
            (xml.strip_prefix('<').map(|_| &xml[1..xml::name_end(&xml, 1)])?, None);
        if root == "huh" || xml.len() <= MAX_CHECKED_BYTES {
            let document = xml::parse_document(&xml, Bounds::WIDEST).ok()?;
            if root == "huh" {
                huh = Some(Huh::from_xml(document.root())?);
            }
        }
        let (value, rare) = Default::default();
        Some(Self(Arc::new(Inner { xml, contract, value, repaired: None, huh, rare })))
    }

    pub(crate) fn boot() -> Self {
        Self::from_system("<boot></boot>".into(), None)
    }

    /// Tells a listener that its calls have all ended, and that none replied.
    pub(crate) fn done() -> Self {
        Self::from_system("<done></done>".into(), None)
    }

    /// A thread's history, for the flow that the thread is a step of.
    pub(crate) fn memory(history: &[Message]) -> Self {
        let mut out = String::from("<control-reply><kind>memory</kind><action>dump</action>");
        for message in
            history.iter().filter(|message| matches!(message.role, Role::Received | Role::Sent))
        {
            out.push_str("<messages>");
            xml::push_element(&mut out, "from", message.from());
            xml::push_element(&mut out, "to", message.to());
            xml::push_element(&mut out, "payload", message.payload.xml());
            out.push_str("</messages>");
        }
        Self::from_system(out + "</control-reply>", None)
    }

    /// Its JSON form, if no schema could give that back.
    pub(crate) fn untyped_json(&self) -> Option<Json<'_>> {
        self.kept_json().filter(|_| !self.has_schema() && self.0.huh.is_none())
    }

    /// For a payload that has just been written from `json`, or restored with it. With no schema to
    /// type it by, that is its better JSON form.
    pub(crate) fn made_from(mut self, json: impl FnOnce() -> JsonBuf) -> Self {
        if !self.has_schema()
            && let Some(inner) = Arc::get_mut(&mut self.0)
        {
            match json() {
                JsonBuf::Value(value) => inner.value = Box::new(value).into(),
                text => {
                    let rare = Box::new(Rare { source: Some(text), ..Rare::default() });
                    (inner.value, inner.rare) = (OnceLock::new(), rare.into());
                }
            }
        }
        self
    }

    /// The same, for the text that was stored of [`Self::untyped_json`].
    pub(crate) fn made_from_stored(self, json: Option<&str>) -> Self {
        match json.and_then(|json| JsonBuf::read(json.as_bytes()).ok()) {
            Some(json) => self.made_from(|| json),
            None => self,
        }
    }

    /// Gives a payload that has just been made or restored its repairs, and the listener that a huh is about.
    pub(crate) fn with_metadata(mut self, repaired: Option<Repaired>, about: Option<Name>) -> Self {
        if let Some(inner) = Arc::get_mut(&mut self.0) {
            inner.repaired = repaired.map(Box::new);
            inner.huh = inner.huh.take().map(|huh| about.iter().fold(huh, Huh::about));
        }
        self
    }

    pub(crate) fn has_schema(&self) -> bool {
        self.contract().is_some_and(|contract| contract.source().is_some())
    }

    /// The canonical form of each element directly inside.
    pub(crate) fn children(&self) -> Vec<String> {
        self.read(|document| document.root().children().map(|c| xml::canonicalize(c, 0)).collect())
    }

    pub(crate) fn from_huh(huh: Huh) -> Self {
        Self::from_system(huh.to_xml(), Some(huh))
    }

    pub(crate) fn contract(&self) -> Option<&Arc<Contract>> {
        self.0.contract.as_ref()
    }

    pub(crate) fn repairs(&self) -> &[Repair] {
        self.repaired().map_or(&[], |repaired| &repaired.repairs)
    }

    pub(crate) fn repaired(&self) -> Option<&Repaired> {
        self.0.repaired.as_deref()
    }

    /// A hash of the XML. It is stored, so it must be the same in every process and release.
    pub(crate) fn digest(&self) -> u64 {
        let hash = || siphasher::sip::SipHasher13::new().hash(self.xml().as_bytes());
        *self.0.rare.get_or_init(Box::default).digest.get_or_init(hash)
    }

    /// The text that a model is shown for it. `make` must always give the same.
    pub(crate) fn shown_text(&self, make: impl FnOnce() -> String) -> &str {
        self.0.rare.get_or_init(Box::default).shown_text.get_or_init(make)
    }

    /// `xml` must be in canonical form, which is not checked.
    pub(crate) fn from_system(xml: String, huh: Option<Huh>) -> Self {
        let (value, rare) = Default::default();
        Self(Arc::new(Inner { xml, contract: None, value, repaired: None, huh, rare }))
    }

    fn read<T: Default>(&self, read: impl FnOnce(&Document<'_>) -> T) -> T {
        xml::parse_document(self.xml(), Bounds::WIDEST)
            .map(|document| read(&document))
            .unwrap_or_default()
    }
}
