//! The text between payloads: which of its tags are only mentioned, and which hide reasoning.

use crate::pipeline::tag::{Tag, all_tags, same_name};

pub(super) fn is_thinking(name: &str) -> bool {
    same_name(name, "think") || same_name(name, "thinking")
}

/// Whether a tool's result comes in this tag, in our format or in another.
pub(super) fn is_result_tag(name: &str) -> bool {
    matches!(name, "tool-result" | "tool_result" | "tool_response" | "function_results")
}

/// The tags from `start` on, other than those that are only mentioned.
pub(super) fn tags(text: &str, start: usize) -> impl Iterator<Item = Tag<'_>> {
    all_tags(text, start).filter(|tag| !is_backticked(text, tag.start, tag.end))
}

/// Whether a tag stands alone between single backticks, as a mention of it does.
pub(super) fn is_backticked(text: &str, start: usize, end: usize) -> bool {
    text[..start].ends_with('`') && !text[..start].ends_with("```") && text[end..].starts_with('`')
}
