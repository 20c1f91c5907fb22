//! Formats made of a model's special tokens, around a tool's name and JSON.

use super::call::{Arguments, Call, Calls};
use super::json;
use crate::pipeline::directory::Sender;
use crate::xml;

/// The tokens that start a call, or a list of them.
const OPENERS: [&str; 13] = [
    // Kimi
    "<|tool_calls_section_begin|>",
    "<|tool_call_begin|>",
    // DeepSeek
    "<｜tool▁calls▁begin｜>",
    "<｜tool▁call▁begin｜>",
    // Mistral
    "[TOOL_CALLS]",
    // Llama, Granite, Liquid, Command, InternLM and Gemma
    "<|python_tag|>",
    "<|python_start|>",
    "<|tool_call|>",
    "<|tool_call_start|>",
    "<|START_ACTION|>",
    "<|action_start|>",
    "<|tool_call>",
    "<start_function_call>",
];

/// What may stand between a token, a name and the arguments, besides other tokens.
const SEPARATORS: [&str; 4] = ["function<｜tool▁sep｜>", "[ARGS]", "```json", "```"];

/// No token, and no tool's name, is longer.
const MAX_WORD_BYTES: usize = 128;

/// The special token at `at`, such as `<|end|>`.
pub(in crate::pipeline) fn token_at(text: &str, at: usize) -> Option<&str> {
    let rest = &text[at..];
    let bar = rest.strip_prefix('<')?.chars().next().filter(|c| matches!(c, '|' | '｜'))?;
    let length =
        rest.bytes().take(MAX_WORD_BYTES).position(|byte| byte == b'>' || xml::is_space(byte))?;
    (rest[..length].ends_with(bar) && rest[length..].starts_with('>')).then(|| &rest[..=length])
}

/// The calls that start at `start` with a token, or with a tool's name written as a function.
/// `in_sentence`: it is a mention unless a call follows.
pub(in crate::pipeline) fn read<'a>(
    text: &'a str,
    start: usize,
    sender: Sender<'_>,
    in_sentence: bool,
) -> Option<Calls<'a>> {
    let rest = &text[start..];
    let Some(opener) = OPENERS.iter().find(|opener| rest.starts_with(**opener)) else {
        // Llama's list of calls in Python's syntax.
        let name = tool_name(rest.strip_prefix('[').filter(|_| !in_sentence)?, 0);
        let is_call = rest[1 + name.len()..].starts_with('(') && sender.target(name).is_some();
        return is_call.then(|| Call::new(name, Arguments::Unreadable).ending_at(text.len()));
    };
    let body = skip_separators(text, start + opener.len());
    if text[body..].starts_with("<function=") {
        return Some(Calls { calls: Vec::new(), end: body });
    }
    json::announced(text, body, sender).or_else(|| named_json(text, body)).or_else(|| {
        let named = json::named_in_head(&text[body..]).map(|(name, _)| name);
        let first = tool_name(text[body..].trim_start_matches('[').trim_start_matches("call:"), 0);
        let name = named.or(Some(first).filter(|first| sender.target(first).is_some()));
        let is_mention = in_sentence
            && named.is_none()
            && !text[start + opener.len()..]
                .starts_with(|c: char| c.is_ascii_alphanumeric() || "[{<\n".contains(c));
        (!is_mention).then(|| {
            Call::new(name.unwrap_or_default(), Arguments::Unreadable).ending_at(text.len())
        })
    })
}

/// The call in a fence such as `tool_code`, if that holds a program's source and not JSON or tags.
pub(in crate::pipeline) fn in_tool_fence<'a>(
    text: &'a str,
    at: usize,
    sender: Sender<'_>,
) -> Option<Calls<'a>> {
    let body = text[at..].trim_ascii_start();
    if body.starts_with(['{', '[', '<']) {
        return None;
    }
    let mut words = body[..body.floor_char_boundary(MAX_WORD_BYTES)].split(['(', '.', ' ', '\n']);
    let name = words.find(|word| sender.target(word).is_some()).unwrap_or_default();
    Some(Call::new(name, Arguments::Unreadable).ending_at(text.len()))
}

/// The call whose arguments are at `start`, after a header that names their recipient.
pub(in crate::pipeline) fn after_recipient<'a>(
    text: &'a str,
    name: &'a str,
    start: usize,
) -> Calls<'a> {
    let start = xml::skip_space(text, start);
    match json::value_end(text, start) {
        Ok(end)
            if text[start..].starts_with('{')
                && !text[end..].trim_ascii_start().starts_with([',', '"']) =>
        {
            Call::new(name, Arguments::Json(text[start..end].into())).ending_at(end)
        }
        _ => Call::new(name, Arguments::Unreadable).ending_at(text.len()),
    }
}

/// A tool's name at `at`, and then its arguments.
pub(super) fn named_json(text: &str, at: usize) -> Option<Calls<'_>> {
    let name = tool_name(text, at);
    let mut start = skip_separators(text, at + name.len());
    if text[start..].starts_with("[CALL_ID]") {
        start += "[CALL_ID]".len();
        start = skip_separators(text, start + tool_name(text, start).len());
    }
    (!name.is_empty() && text[start..].starts_with('{')).then(|| after_recipient(text, name, start))
}

pub(super) fn tool_name(text: &str, at: usize) -> &str {
    let rest = &text[at..text.floor_char_boundary(at + MAX_WORD_BYTES)];
    let length = rest.find(|c: char| !c.is_alphanumeric() && !"_-.:".contains(c));
    &rest[..length.unwrap_or(rest.len())]
}

/// Passes over white space, and at most as many tokens and fences as any format puts in a row.
pub(super) fn skip_separators(text: &str, mut at: usize) -> usize {
    for _ in 0..4 {
        at = xml::skip_space(text, at);
        let separator = SEPARATORS.into_iter().find(|separator| text[at..].starts_with(separator));
        at += separator.or_else(|| token_at(text, at)).map_or(0, str::len);
    }
    xml::skip_space(text, at)
}
