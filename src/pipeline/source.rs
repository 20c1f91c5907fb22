//! A sender's text, and the place of a payload in it.

use super::index::Index;
use super::limits::Limits;

/// A sender's text, with the index of its tags once repair has needed one.
pub(super) struct Source<'a> {
    pub text: &'a str,
    pub limits: &'a Limits,
    pub from_model: bool,
    index: Option<Index<'a>>,
    /// The bytes looked at so far, counting each as often as it was.
    pub bytes_read: usize,
}

/// Where a payload stands in a text.
#[derive(Clone, Copy)]
pub(super) struct Place<'a> {
    pub start: usize,
    /// The name of the envelope around it, and the prefixes that the envelope declares.
    pub envelope: Option<&'a str>,
    pub inherited: &'a [(String, String)],
    /// Whether a tag would start another payload.
    pub is_root: &'a dyn Fn(&str) -> bool,
}

impl<'a> Source<'a> {
    pub fn new(text: &'a str, limits: &'a Limits, from_model: bool) -> Self {
        Self { text, limits, from_model, index: None, bytes_read: 0 }
    }

    pub fn is_indexed(&self) -> bool {
        self.index.is_some()
    }

    /// An index that knows the tag at `start`.
    pub fn index(&mut self, start: usize) -> &Index<'a> {
        self.index.take_if(|index| !index.covers(start));
        self.index.get_or_insert_with(|| {
            self.bytes_read += self.text.len() - start;
            Index::new(self.text, start, self.from_model)
        })
    }
}
