//! The marks around a model's reasoning, and how one that is only mentioned is told from them.

use super::prose::{is_backticked, is_thinking};
use crate::pipeline::tag::{Kind, State, Tag};

/// Each family's opener and closer, besides the `<think>` tags.
const PAIRS: [(&str, &str); 5] = [
    ("[THINK]", "[/THINK]"),
    ("◁think▷", "◁/think▷"),
    ("<|START_THINKING|>", "<|END_THINKING|>"),
    ("<|begin_of_thought|>", "<|end_of_thought|>"),
    ("<|channel>thought", "<channel|>"),
];

#[derive(Clone, Copy)]
pub(in crate::pipeline) struct Mark {
    /// Its place in `PAIRS`; `None` for a tag.
    family: Option<usize>,
    pub is_closer: bool,
    pub start: usize,
    pub end: usize,
}

impl Mark {
    pub fn at(text: &str, start: usize) -> Option<Self> {
        let literal = PAIRS.iter().enumerate().find_map(|(family, (opener, closer))| {
            let mark =
                [opener, closer].into_iter().find(|mark| text[start..].starts_with(**mark))?;
            Some(Self {
                family: Some(family),
                is_closer: mark == closer,
                start,
                end: start + mark.len(),
            })
        });
        literal.or_else(|| {
            let tag = Tag::at(text, start).filter(|tag| is_thinking(tag.local()))?;
            let is_closer = tag.kind == Kind::Close;
            (tag.state == State::Whole && tag.kind != Kind::Empty).then_some(Self {
                family: None,
                is_closer,
                start,
                end: tag.end,
            })
        })
    }

    /// The closers from `from` on that are not between backticks.
    pub fn closers(text: &str, from: usize) -> impl Iterator<Item = Self> {
        let starts = text[from..].match_indices(['<', '[', '◁']);
        let marks = starts.filter_map(move |(at, _)| Self::at(text, from + at));
        marks.filter(|mark| mark.is_closer && !is_backticked(text, mark.start, mark.end))
    }

    pub fn is_tag(self) -> bool {
        self.family.is_none()
    }

    /// Whether this closer's opener stands between `from` and it.
    pub fn has_opener(self, text: &str, from: usize) -> bool {
        self.family.is_some_and(|family| text[from..self.start].contains(PAIRS[family].0))
    }

    /// The closer of this opener's block.
    pub fn closer(self, text: &str) -> Option<Self> {
        Self::closers(text, self.end).find(|closer| closer.family == self.family)
    }

    /// Whether a sentence goes on after it.
    pub fn is_continued(self, text: &str) -> bool {
        let after = &text[self.end..];
        match after.strip_prefix(' ') {
            Some(next) => {
                next.starts_with(|c: char| c.is_lowercase() || matches!(c, '(' | '—' | '–'))
            }
            None => after.starts_with(|c| ".,;:!?)\"'”’、。，".contains(c)),
        }
    }

    /// Whether it follows a word or an opening quote the way another word would.
    pub fn follows_word(self, text: &str) -> bool {
        let before = &text[..self.start];
        match before.strip_suffix(' ') {
            Some(last) => last.ends_with(|c: char| c.is_alphanumeric() || matches!(c, ',' | ':')),
            None => before.ends_with(['(', '"', '\'', '“', '‘', '/']),
        }
    }
}
