//! Follows the code fences and the inline code of a model's prose.

use crate::xml;

/// Fed with the prose alone, since a backtick in a payload's value opens nothing.
pub(super) struct Markdown<'a> {
    text: &'a str,
    /// The length and the language of the open fence.
    fence: Option<(usize, &'a str)>,
    /// Where the content of the last fence starts.
    content: usize,
    /// A fence that opens here or later is never closed.
    last_fence: usize,
    /// The length of the run of backticks that has opened inline code on this line.
    inline: Option<usize>,
}

const FENCE: &str = "```";

impl<'a> Markdown<'a> {
    pub fn new(text: &'a str) -> Self {
        let last_fence = text[..text.rfind(FENCE).unwrap_or(0)].trim_end_matches('`').len();
        Self { text, fence: None, content: 0, last_fence, inline: None }
    }

    /// Takes the run of backticks at `start`, and says where it ends.
    pub fn backticks(&mut self, start: usize, starts_line: bool) -> usize {
        let length = run_length(&self.text[start..]);
        let (before, after) = (&self.text[..start], &self.text[start + length..]);
        match (self.fence, self.inline) {
            (Some((open, _)), _) => self.fence = self.fence.filter(|_| length < open),
            _ if length >= FENCE.len() => {
                let language = after.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').next();
                self.fence = language
                    .filter(|_| starts_line && start < self.last_fence)
                    .map(|language| (length, language));
                let after_language = start + length + language.map_or(0, str::len);
                (self.content, self.inline) = (xml::skip_space(self.text, after_language), None);
            }
            (_, Some(open)) => self.inline = self.inline.filter(|_| length != open),
            // In "don`t" and in "the ` key" it opens nothing.
            _ if length == 1
                && (before.ends_with(|c: char| c.is_ascii_alphanumeric())
                    || (after.starts_with(char::is_whitespace)
                        && !after.trim_ascii_start().starts_with('<'))) => {}
            _ => self.inline = Some(length),
        }
        start + length
    }

    pub fn end_inline_code(&mut self) {
        self.inline = None;
    }

    pub fn in_inline_code(&self) -> bool {
        self.inline.is_some()
    }

    /// Where the open inline code is closed, from `at` to the end of its line; or else that end.
    pub fn inline_closer(&self, mut at: usize) -> Result<usize, usize> {
        loop {
            let next = memchr::memchr2(b'`', b'\n', &self.text.as_bytes()[at..]);
            at = next.map_or(self.text.len(), |distance| at + distance);
            match run_length(&self.text[at..]) {
                0 => return Err(at),
                length if Some(length) == self.inline => return Ok(at),
                length => at += length,
            }
        }
    }

    /// The language of the open fence, which may be empty.
    pub fn fence(&self) -> Option<&'a str> {
        self.fence.map(|(_, language)| language)
    }

    /// Whether `at` is the first thing in a fence.
    pub fn starts_fence(&self, at: usize) -> bool {
        at == self.content
    }

    /// Whether the open fence names a language that calls are not written in.
    pub fn in_source_code(&self) -> bool {
        let is_for_calls = |language: &str| {
            let language = language.to_ascii_lowercase();
            language.is_empty()
                || ["xml", "json", "tool", "function", "text", "plain"]
                    .iter()
                    .any(|stem| language.starts_with(stem))
        };
        self.fence().is_some_and(|language| !is_for_calls(xml::clip(language, 16).as_ref()))
    }
}

fn run_length(text: &str) -> usize {
    text.bytes().take_while(|&byte| byte == b'`').count()
}
