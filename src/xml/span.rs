//! A tree's strings as pairs of offsets, which take a third of the room of a `Cow<str>`.

use std::borrow::Cow;

/// A part of the parsed text, or from [`DECODED`] on, a part of the decoded strings.
#[derive(Debug, Clone, Copy)]
pub(super) struct Span {
    start: u32,
    end: u32,
}

const DECODED: usize = 1 << 31;
/// A longer text has offsets that a span cannot hold.
pub(super) const MAX_TEXT_BYTES: usize = DECODED - 1;

impl Span {
    pub const EMPTY: Self = Self { start: 0, end: 0 };

    #[inline]
    pub fn new(start: usize, length: usize) -> Self {
        Self { start: start as u32, end: (start + length) as u32 }
    }

    pub fn start(self) -> usize {
        self.start as usize
    }
}

#[derive(Debug, Clone)]
pub(super) struct Strings<'a> {
    text: &'a str,
    /// Those that differ from how they were written, one after another.
    decoded: String,
}

impl<'a> Strings<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { text, decoded: String::new() }
    }

    /// A string that is borrowed must be empty or a slice of the text.
    #[inline]
    pub fn add(&mut self, string: Cow<'a, str>) -> Span {
        match string {
            Cow::Borrowed("") => Span::EMPTY,
            Cow::Borrowed(part) => {
                Span::new(part.as_ptr().addr() - self.text.as_ptr().addr(), part.len())
            }
            Cow::Owned(own) => {
                let span = Span::new(DECODED + self.decoded.len(), own.len());
                if self.decoded.is_empty() {
                    self.decoded = own
                } else {
                    self.decoded += &own
                }
                span
            }
        }
    }

    #[inline]
    pub fn get(&self, span: Span) -> &str {
        match span.start().checked_sub(DECODED) {
            None => self.written(span),
            Some(start) => &self.decoded[start..span.end as usize - DECODED],
        }
    }

    /// For a span that is known to be in the text, as a name is.
    #[inline]
    pub fn written(&self, span: Span) -> &'a str {
        &self.text[span.start()..span.end as usize]
    }
}
