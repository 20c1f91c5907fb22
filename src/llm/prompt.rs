//! What is asked of a model, in no provider's format. A protocol takes it apart to write its
//! request, so that the history is moved and not copied.

use serde::{Deserialize, Serialize};
use serde_json::Value;

#[derive(Debug, Default)]
pub(crate) struct Prompt {
    /// It is the same on every request, and so can be cached. It may be empty.
    pub system: String,
    pub tools: Vec<Tool>,
    /// GBNF that the output must match.
    pub grammar: Option<String>,
    /// They alternate, begin and end with the user's, and none is empty.
    pub turns: Vec<Turn>,
}

/// A function that the model may call in its provider's format.
#[derive(Debug)]
pub(crate) struct Tool {
    pub name: String,
    pub description: String,
    /// The JSON Schema of an object.
    pub parameters: Value,
}

#[derive(Debug)]
pub(crate) enum Turn {
    /// There is one result for each call of the turn before, in the same order.
    User(Vec<ToolResult>, Content),
    Model(ModelTurn),
}

#[derive(Debug, Default)]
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

#[derive(Debug)]
pub(crate) struct ToolResult {
    pub id: String,
    pub name: String,
    pub content: Content,
    pub has_failed: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Content {
    pub text: String,
    pub attachments: Vec<Attachment>,
}

/// A picture or a PDF. The text refers to it by its number.
#[derive(Debug)]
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

impl Prompt {
    /// Its tokens, for when a provider has not said.
    pub(super) fn estimate(&self) -> u64 {
        let attachments = self.contents().map(|content| content.attachments.len()).sum::<usize>();
        estimate(self.texts().map(str::len).sum::<usize>() + attachments * Attachment::WEIGHT)
    }

    /// About how many bytes of text it comes to, with the schemas, the thinking and the turns' marks.
    pub fn size(&self) -> usize {
        const MARKS: usize = 64;
        let schemas = self.tools.iter().map(|tool| &tool.parameters);
        let json = schemas.chain(self.model_turns().flat_map(|turn| &turn.echo));
        let calls = self.model_turns().map(|turn| turn.calls.len()).sum::<usize>();
        self.estimate() as usize * 4
            + json.map(|value| value.to_string().len()).sum::<usize>()
            + (self.turns.len() + self.tools.len() + 2 * calls) * MARKS
    }

    /// All its text, but for the schemas of the tools.
    pub(super) fn texts(&self) -> impl Iterator<Item = &str> {
        let tools = self.tools.iter().flat_map(|tool| [&tool.name, &tool.description]);
        let written = self
            .model_turns()
            .flat_map(|turn| turn.calls.iter().map(|call| &call.arguments).chain([&turn.text]));
        let shown = self.contents().map(|content| &content.text);
        [&self.system].into_iter().chain(tools).chain(written).chain(shown).map(String::as_str)
    }

    pub(super) fn has_attachments(&self) -> bool {
        self.contents().any(|content| !content.attachments.is_empty())
    }

    pub(super) fn has_echo(&self) -> bool {
        self.model_turns().any(|turn| !turn.echo.is_empty())
    }

    /// Takes out the attachments of other kinds than `taken`, and the oldest of too many. The text
    /// then says what is left out, and why.
    pub(super) fn limit_attachments(&mut self, taken: &[MediaKind]) {
        // Providers refuse a larger request, or shrink what they allow for each picture.
        const MAX_BYTES: usize = 18 << 20;
        const MAX_COUNT: usize = 20;
        let (mut bytes, mut count) = (0, 0);
        let mut limit = |content: &mut Content| {
            let mut notes = Vec::new();
            for attachment in std::mem::take(&mut content.attachments).into_iter().rev() {
                let why = if taken.contains(&attachment.kind()) {
                    (bytes, count) = (bytes + attachment.base64.len(), count + 1);
                    if count == 1 || (bytes <= MAX_BYTES && count <= MAX_COUNT) {
                        content.attachments.insert(0, attachment);
                        continue;
                    }
                    "later attachments have taken its place"
                } else {
                    "this model cannot take it"
                };
                let Attachment { number, media_type, .. } = attachment;
                notes.push(format!("\n[Attachment {number} ({media_type}) is left out: {why}.]"));
            }
            content.text.extend(notes.into_iter().rev());
        };
        for turn in self.turns.iter_mut().rev() {
            if let Turn::User(results, content) = turn {
                limit(content);
                results.iter_mut().rev().for_each(|result| limit(&mut result.content));
            }
        }
    }

    fn model_turns(&self) -> impl Iterator<Item = &ModelTurn> {
        self.turns.iter().filter_map(|turn| match turn {
            Turn::Model(turn) => Some(turn),
            Turn::User(..) => None,
        })
    }

    fn contents(&self) -> impl Iterator<Item = &Content> {
        let shown = self.turns.iter().filter_map(|turn| match turn {
            Turn::User(results, content) => Some((results, content)),
            Turn::Model(_) => None,
        });
        shown.flat_map(|(results, own)| results.iter().map(|result| &result.content).chain([own]))
    }
}

impl Turn {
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
