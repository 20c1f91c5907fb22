//! What is asked of a model, in no provider's format. A protocol takes it apart to write its
//! request, so that the history is moved and not copied.

use serde::{Deserialize, Serialize};
use serde_json::Value;

/// What stands before the turns. It is the same on every request, and so can be cached.
#[derive(Debug, Default)]
pub(crate) struct Beginning {
    /// It may be empty.
    pub system: String,
    pub tools: Vec<Tool>,
    /// GBNF that the output must match.
    pub grammar: Option<String>,
}

/// A request's text, up to the end of an item in its list of turns.
#[derive(Clone)]
pub(super) struct Items(pub String);

/// A function that the model may call in its provider's format.
#[derive(Debug)]
pub(crate) struct Tool {
    pub name: String,
    pub description: String,
    /// The JSON Schema of an object.
    pub parameters: Value,
}

#[derive(Debug, Clone)]
pub(crate) enum Turn {
    /// There is one result for each call of the turn before, in the same order.
    User(Vec<ToolResult>, Content),
    Model(ModelTurn),
}

#[derive(Debug, Clone, Default)]
pub(crate) struct ModelTurn {
    pub text: String,
    pub calls: Vec<NativeCall>,
    /// What the provider wants back as it gave it, in its own format: thinking, signatures, and the
    /// order of the parts. A call stands here without its arguments, which are in `calls`.
    pub echo: Vec<Value>,
}

/// A call in the provider's own format. Some servers make one of a model's text unasked.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct NativeCall {
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub id: String,
    pub name: String,
    /// JSON, as the model wrote it.
    pub arguments: String,
}

#[derive(Debug, Clone)]
pub(crate) struct ToolResult {
    pub id: String,
    pub name: String,
    pub content: Content,
    pub has_failed: bool,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Content {
    pub text: String,
    pub attachments: Vec<Attachment>,
}

/// A picture or a PDF. The text refers to it by its number.
#[derive(Debug, Clone)]
pub(crate) struct Attachment {
    pub number: usize,
    pub media_type: &'static str,
    pub base64: String,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum MediaKind {
    Image,
    Pdf,
}

impl Items {
    pub fn push(&mut self, item: &impl Serialize) {
        if !self.0.ends_with('[') {
            self.0.push(',');
        }
        self.0.push_str(&crate::json::to_string(item));
    }
}

impl Turn {
    pub fn has_attachments(&self) -> bool {
        self.contents().any(|content| !content.attachments.is_empty())
    }

    /// Those of its text.
    pub fn bytes(&self) -> usize {
        self.texts().map(str::len).sum()
    }

    pub(super) fn texts(&self) -> impl Iterator<Item = &str> {
        let (text, calls) = match self {
            Self::Model(turn) => (Some(&turn.text), &turn.calls[..]),
            Self::User(..) => (None, &[][..]),
        };
        let written = calls.iter().map(|call| &call.arguments).chain(text);
        written.chain(self.contents().map(|content| &content.text)).map(String::as_str)
    }

    pub(super) fn contents(&self) -> impl Iterator<Item = &Content> {
        let (results, own) = match self {
            Self::User(results, own) => (&results[..], Some(own)),
            Self::Model(_) => (&[][..], None),
        };
        results.iter().map(|result| &result.content).chain(own)
    }

    pub fn drop_echo(&mut self) {
        if let Self::Model(turn) = self {
            turn.echo.clear();
        }
    }
}

impl NativeCall {
    /// `None` if they are no JSON object, as in a call that was cut off.
    pub fn parsed_arguments(&self) -> Option<Value> {
        self.arguments.parse().ok().filter(Value::is_object)
    }

    /// Providers refuse a history in which a call's arguments are no object.
    pub(super) fn arguments_object(&self) -> Value {
        self.parsed_arguments().unwrap_or_else(|| Value::Object(serde_json::Map::new()))
    }

    /// The same, as the text that the model wrote.
    pub(super) fn into_arguments_text(self) -> String {
        let is_object = self.arguments.trim_start().starts_with('{')
            && serde_json::from_str::<serde::de::IgnoredAny>(&self.arguments).is_ok();
        if is_object { self.arguments } else { "{}".into() }
    }
}

impl Content {
    /// Adds `more` on a line of its own.
    pub fn append(&mut self, more: Self) {
        if self.text.is_empty() {
            self.text = more.text;
        } else {
            self.text.extend(["\n", &more.text]);
        }
        self.attachments.extend(more.attachments);
    }

    /// A protocol's parts: the text, if there is any, and then each attachment after its label.
    pub(super) fn into_parts(
        self,
        text: fn(String) -> Value,
        attachment: fn(Attachment) -> Value,
    ) -> Vec<Value> {
        let mut parts = Vec::from_iter((!self.text.is_empty()).then(|| text(self.text)));
        for own in self.attachments {
            parts.extend([text(format!("Attachment {}:", own.number)), attachment(own)]);
        }
        parts
    }

    /// The same, or a plain string if there is only text.
    pub(super) fn into_value(
        self,
        text: fn(String) -> Value,
        attachment: fn(Attachment) -> Value,
    ) -> Value {
        if self.attachments.is_empty() {
            self.text.into()
        } else {
            self.into_parts(text, attachment).into()
        }
    }
}

impl From<String> for Content {
    fn from(text: String) -> Self {
        Self { text, attachments: Vec::new() }
    }
}

impl Attachment {
    /// The bytes of text that cost about as many tokens as one picture.
    pub const WEIGHT: usize = 6 << 10;

    pub(super) fn kind(&self) -> MediaKind {
        if self.media_type.starts_with("image/") { MediaKind::Image } else { MediaKind::Pdf }
    }

    pub(super) fn data_url(&self) -> Value {
        format!("data:{};base64,{}", self.media_type, self.base64).into()
    }

    pub(super) fn file_name(&self) -> String {
        format!("attachment-{}.pdf", self.number)
    }
}

impl Tool {
    /// Its name, its description, and its schema under `key`.
    pub(super) fn into_json(self, key: &str) -> Value {
        let mut json = serde_json::json!({"name": self.name});
        if !self.description.is_empty() {
            json["description"] = self.description.into();
        }
        with(json, key, self.parameters)
    }
}

/// Adds a member to an object. `json!` would copy the value.
pub(super) fn with(mut object: Value, key: &str, value: Value) -> Value {
    object[key] = value;
    object
}

/// The tokens in so many bytes, for when a provider has not said.
pub(super) fn estimate(bytes: usize) -> u64 {
    bytes.div_ceil(4) as u64
}
