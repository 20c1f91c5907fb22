//! JSON in prose, with no tag or token to say that it is a call.

use super::call::Calls;
use super::json;
use super::tokens::{after_recipient, tool_name};
use crate::pipeline::directory::Sender;

/// How far before the JSON its tool may be named.
const LEAD_BYTES: usize = 160;

/// The calls that the `{` or `[` at `start` makes. If it makes none, how far it was read.
pub(in crate::pipeline) fn read<'a>(
    text: &'a str,
    start: usize,
    sender: Sender<'_>,
) -> Result<Calls<'a>, usize> {
    if text.as_bytes()[start] != b'{' {
        return json::in_prose(text, start, sender);
    }
    let lead =
        text[text.ceil_char_boundary(start.saturating_sub(LEAD_BYTES))..start].trim_ascii_end();
    if let Some(name) = recipient(lead) {
        return Ok(after_recipient(text, name, start));
    }
    json::in_prose(text, start, sender).or_else(|end| {
        // A tool's name alone on the line, as in `add({"a": 1})`.
        let name = lead.trim_end_matches('(').rsplit('\n').next().unwrap_or_default();
        sender.target(name).ok_or(end)?;
        let end = json::value_end(text, start)?;
        json::fields_of(name, &text[start..end], sender).map(|call| call.ending_at(end)).ok_or(end)
    })
}

/// The tool that `lead` ends by naming: in ReAct's two lines, or in what is left of harmony's or
/// Kimi's header when a server strips the special tokens.
fn recipient(lead: &str) -> Option<&str> {
    if let Some(action) = lead.strip_suffix("Action Input:") {
        return action.rsplit_once("Action:").map(|(_, name)| name.trim_ascii());
    }
    let (before, after) = lead.rsplit_once("functions.")?;
    let name = tool_name(after, 0);
    let is_header = before.ends_with("to=") || name.contains(':');
    (is_header && matches!(after[name.len()..].trim_ascii(), "" | "json" | "code")).then_some(name)
}
