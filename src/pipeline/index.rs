//! Every tag of a broken text, paired by name in one pass. Repair asks "is this ever closed?" at
//! each tag, and searching for the answer each time would take quadratic time.

use std::borrow::Cow;

use super::tag::{Kind, State, Tag};
use crate::xml;

pub(super) const CDATA_OPEN: &str = "<![CDATA[";
pub(super) const CDATA_CLOSE: &str = "]]>";

/// The tags outside CDATA. An unclosed CDATA section runs to the end of the text.
/// In a model's text, a section counts only if it is closed and starts an element's content.
pub(super) struct Index<'a> {
    text: &'a str,
    pub from_model: bool,
    entries: Vec<Entry>,
    /// Whether the text ends inside a CDATA section.
    pub ends_in_cdata: bool,
    /// The start of the last comment or processing instruction with a `<` in it, or 0. What stands
    /// in those is indexed, since their openers may be only text.
    pub last_comment_with_tag: usize,
}

struct Entry {
    start: u32,
    /// The next close tag of this name that no tag after this one opens.
    closer: u32,
}

const NONE: u32 = u32::MAX;

impl<'a> Index<'a> {
    pub fn new(text: &'a str, mut at: usize, from_model: bool) -> Self {
        let mut index = Self {
            text,
            from_model,
            entries: Vec::new(),
            ends_in_cdata: false,
            last_comment_with_tag: 0,
        };
        // The end of the last start tag or CDATA section.
        let mut value_start = None;
        while let Some(found) = memchr::memchr(b'<', &text.as_bytes()[at..]) {
            let start = at + found;
            at = start + 1;
            let before = value_start.take();
            if text[start..].starts_with(CDATA_OPEN) {
                let starts_value =
                    before.and_then(|from| text.get(from..start)).is_some_and(xml::is_blank);
                if from_model && (!starts_value || index.ends_in_cdata) {
                    continue;
                }
                match text[start..].find(CDATA_CLOSE) {
                    Some(length) => at = start + length + CDATA_CLOSE.len(),
                    None => index.ends_in_cdata = true,
                }
                if index.ends_in_cdata && !from_model {
                    break;
                }
                value_start = Some(at);
            } else if let Some(tag) = Tag::at(text, start) {
                index.entries.push(Entry { start: start as u32, closer: NONE });
                value_start = tag.is(Kind::Open).then_some(tag.end);
            } else if is_comment_with_tag(&text[at..]) {
                index.last_comment_with_tag = start;
            }
        }
        index.pair();
        index
    }

    /// Whether the tag at `start` was seen. It was not if it is before the index or inside CDATA.
    pub fn covers(&self, start: usize) -> bool {
        self.entries.get(self.rank(start)).is_some_and(|entry| entry.start as usize == start)
    }

    /// The tags from byte `at` on.
    pub fn tags_from(&self, at: usize) -> impl Iterator<Item = Tag<'a>> {
        let entries = self.entries[self.rank(at)..].iter();
        entries.filter_map(|entry| Tag::at(self.text, entry.start as usize))
    }

    /// The close tags of this tag's name, in any case, that no later tag opens; nearest first.
    pub fn closers(&self, tag: Tag<'a>) -> impl Iterator<Item = Tag<'a>> {
        let own = self.entries.get(self.rank(tag.start)).filter(|_| self.covers(tag.start));
        std::iter::successors(own, |entry| self.entries.get(entry.closer as usize))
            .skip(1)
            // One may stand inside the tag's own attributes.
            .skip_while(move |entry| (entry.start as usize) < tag.end)
            .filter_map(|entry| Tag::at(self.text, entry.start as usize))
    }

    fn rank(&self, at: usize) -> usize {
        self.entries.partition_point(|entry| (entry.start as usize) < at)
    }

    /// Walks backward, keeping for each name a stack of unpaired close tags, linked through `closer`.
    fn pair(&mut self) {
        let mut tops: foldhash::HashMap<Cow<'_, str>, u32> = foldhash::HashMap::default();
        for number in (0..self.entries.len()).rev() {
            let Some(tag) = Tag::at(self.text, self.entries[number].start as usize) else {
                continue;
            };
            let name = folded(tag.name);
            let top = tops.get(&name).copied().unwrap_or(NONE);
            self.entries[number].closer = top;
            match (tag.kind, tag.state) {
                (Kind::Close, State::Whole) => drop(tops.insert(name, number as u32)),
                (Kind::Open, State::Whole | State::Garbled) if top != NONE => {
                    tops.insert(name, self.entries[top as usize].closer);
                }
                _ => {}
            }
        }
    }
}

/// `rest` is what follows a `<`.
fn is_comment_with_tag(rest: &str) -> bool {
    [("!--", "-->"), ("?", "?>")].iter().any(|(open, close)| {
        let head = rest.strip_prefix(open).and_then(|inside| inside.split_once('<'));
        head.is_some_and(|(head, _)| !head.contains(close))
    })
}

pub(super) fn folded(name: &str) -> Cow<'_, str> {
    if name.chars().any(char::is_uppercase) { name.to_lowercase().into() } else { name.into() }
}

/// Where whitespace and comments end, from `at`. An unclosed comment is not skipped.
pub(super) fn skip_layout(text: &str, mut at: usize) -> usize {
    loop {
        at = xml::skip_space(text, at);
        match text[at..].strip_prefix("<!--").and_then(|rest| rest.find("-->")) {
            Some(length) => at += "<!---->".len() + length,
            None => return at,
        }
    }
}
