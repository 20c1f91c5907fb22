//! The body of a request. Every protocol has its list of turns last, so a body that is begun can be
//! kept, and continued for the next request.

use super::backend::Protocol;
use super::prompt::{Attachment, Beginning, Content, Items, MediaKind, Turn, estimate};
use super::{Backend, Options, anthropic, chat, gemini, ollama, responses, template};

/// What is asked of one backend.
#[derive(Clone)]
pub(crate) struct Prompt {
    pub body: Body,
    /// Those that are not in the body yet. All the turns alternate, begin and end with the user's,
    /// and none is empty.
    pub turns: Vec<Turn>,
}

/// All of a request but its later turns.
#[derive(Clone)]
pub(crate) struct Body {
    protocol: Protocol,
    items: Items,
    totals: Totals,
    has_tools: bool,
    /// See [`template::fewest_tokens`]. It leaves out the turns.
    fewest_tokens: u64,
}

#[derive(Clone, Copy, Default)]
struct Totals {
    /// With the weight of each attachment.
    text_bytes: usize,
    /// Those of the schemas, the thinking and the marks between the parts.
    other_bytes: usize,
    has_echo: bool,
}

const MARK_BYTES: usize = 64;
const END: &str = "]}";

impl Body {
    pub fn begin(backend: &Backend, options: &Options, beginning: Beginning) -> Self {
        let Beginning { system, tools, .. } = &beginning;
        let words = tools.iter().map(|tool| tool.name.len() + tool.description.len());
        let schemas = tools.iter().map(|tool| tool.parameters.to_string().len() + MARK_BYTES);
        let text_bytes = system.len() + words.sum::<usize>();
        let totals = Totals { text_bytes, other_bytes: schemas.sum(), has_echo: false };
        let (protocol, has_tools) = (backend.protocol(), !tools.is_empty());
        let fewest_tokens = if has_tools { template::fewest_tokens(&beginning) } else { 0 };
        let request = match protocol {
            Protocol::Anthropic => anthropic::begin(backend, beginning, options),
            Protocol::Chat => chat::begin(backend, beginning, options),
            Protocol::Responses => responses::begin(backend, beginning, options),
            Protocol::Gemini => gemini::begin(beginning, options),
            Protocol::Ollama => ollama::begin(backend, beginning, options),
        };
        let mut text = request.to_string();
        text.truncate(text.len() - END.len());
        Self { protocol, items: Items(text), totals, has_tools, fewest_tokens }
    }

    /// Nothing can be taken out of the turn afterwards.
    pub fn push(&mut self, turn: Turn) {
        self.totals.add(&turn);
        self.write(turn);
    }

    /// The bytes that it holds.
    pub fn bytes(&self) -> usize {
        self.items.0.capacity()
    }

    /// A copy, for a request that ends with these turns.
    pub fn prompt(&self, turns: Vec<Turn>) -> Prompt {
        let room = turns.iter().map(|turn| turn.bytes() + 4 * MARK_BYTES);
        let mut text = String::with_capacity(self.items.0.len() + room.sum::<usize>());
        text.push_str(&self.items.0);
        Prompt { body: Self { items: Items(text), ..*self }, turns }
    }

    fn write(&mut self, turn: Turn) {
        match self.protocol {
            Protocol::Anthropic => self.items.push(&anthropic::message(turn)),
            Protocol::Chat => chat::push_turn(&mut self.items, turn),
            Protocol::Responses => responses::push_turn(&mut self.items, turn),
            Protocol::Gemini => self.items.push(&gemini::content(turn)),
            Protocol::Ollama => ollama::push_turn(&mut self.items, turn),
        }
    }
}

impl Totals {
    fn add(&mut self, turn: &Turn) {
        let attachments = turn.contents().map(|content| content.attachments.len());
        self.text_bytes += turn.bytes() + attachments.sum::<usize>() * Attachment::WEIGHT;
        self.other_bytes += MARK_BYTES;
        if let Turn::Model(own) = turn {
            let echo = own.echo.iter().map(|item| item.to_string().len());
            self.other_bytes += echo.sum::<usize>() + 2 * own.calls.len() * MARK_BYTES;
            self.has_echo |= !own.echo.is_empty();
        }
    }
}

impl Prompt {
    pub fn into_text(self) -> String {
        let Self { mut body, turns } = self;
        turns.into_iter().for_each(|turn| body.write(turn));
        body.items.0 + END
    }

    /// About how many bytes of text it comes to, with the schemas, the thinking and the turns' marks.
    pub fn size(&self) -> usize {
        let Totals { text_bytes, other_bytes, .. } = self.totals();
        text_bytes.next_multiple_of(4) + other_bytes
    }

    /// Its tokens, for when a provider has not said, and whether any turn has an echo.
    pub(super) fn estimate(&self) -> (u64, bool) {
        let Totals { text_bytes, has_echo, .. } = self.totals();
        (estimate(text_bytes), has_echo)
    }

    pub(super) fn has_tools(&self) -> bool {
        self.body.has_tools
    }

    pub(super) fn fewest_tokens(&self) -> u64 {
        let turns = self.turns.iter().flat_map(Turn::texts).map(template::words);
        self.body.fewest_tokens + turns.sum::<u64>()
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

    fn totals(&self) -> Totals {
        let mut totals = self.body.totals;
        self.turns.iter().for_each(|turn| totals.add(turn));
        totals
    }
}
