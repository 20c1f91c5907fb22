//! The text between payloads: which of its tags are only mentioned, and which hide reasoning.

use crate::pipeline::tag::{Kind, Tag, same_name};

/// Prose without its reasoning blocks, by the rule that hides them from extraction.
pub(crate) fn without_thinking(text: &str) -> String {
    let (mut shown, mut from) = (String::new(), Some(0));
    for tag in tags(text, 0).filter(|tag| is_thinking(tag.local())) {
        match from {
            Some(start) if tag.is(Kind::Open) && start <= tag.start => {
                shown.push_str(&text[start..tag.start]);
                from = None;
            }
            _ if tag.is(Kind::Close) => {
                from.inspect(|_| shown.clear());
                from = Some(tag.end);
            }
            _ => {}
        }
    }
    shown + from.map_or("", |start| &text[start..])
}

pub(super) fn is_thinking(name: &str) -> bool {
    same_name(name, "think") || same_name(name, "thinking")
}

/// The tags from `start` on, other than those that are only mentioned.
pub(super) fn tags(text: &str, start: usize) -> impl Iterator<Item = Tag<'_>> {
    let all = memchr::memchr_iter(b'<', &text.as_bytes()[start..])
        .filter_map(move |at| Tag::at(text, start + at));
    all.filter(|tag| !is_backticked(text, tag.start, tag.end))
}

/// Whether a tag stands alone between single backticks, as a mention of it does.
pub(super) fn is_backticked(text: &str, start: usize, end: usize) -> bool {
    text[..start].ends_with('`') && !text[..start].ends_with("```") && text[end..].starts_with('`')
}
