//! The result of a call, as a model is shown it.

use std::fmt::{self, Write};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use sha2::{Digest, Sha256};

use crate::contract::{Json, JsonKind};
use crate::message::{self, Message, Payload, Style, readable};
use crate::xml;

/// One of the calls in an output, with its number there.
#[derive(Clone, Copy)]
pub(super) struct Call<'m> {
    pub number: usize,
    pub message: &'m Message,
}

const FRAME: &str = "tool-result";
pub(super) const NO_RESULT: &str = "The call has ended with no result.";
/// The result of a native call that gives the agent's reply.
pub(super) const DELIVERED: &str = "Your answer was delivered.";

/// `text` is what is shown of the result's [`text`]. `call` is `None` for a result whose call is not
/// known. One that `is_alone` is the only result of a native call, which the provider frames.
pub(super) fn show(result: &Message, call: Option<Call<'_>>, text: &str, is_alone: bool) -> String {
    if is_alone && !mentions_frame(text) {
        return text.into();
    }
    if is_done(result) {
        return "Your calls have ended with no result.".into();
    }
    let from = call.map_or(result.from(), |call| call.message.to());
    frame(from, call, result.payload().huh().is_some(), text)
}

/// Whether it is the pump's word that the agent's calls have all ended.
pub(super) fn is_done(result: &Message) -> bool {
    result.payload().root() == "done"
}

pub(super) fn show_nothing(call: Call<'_>) -> String {
    frame(call.message.to(), Some(call), false, NO_RESULT)
}

/// The text is not escaped, so a text that mentions the frame gets one of another name. That name
/// holds the text's own hash, which the text cannot hold.
fn frame(from: &str, call: Option<Call<'_>>, has_failed: bool, text: &str) -> String {
    let mut name = FRAME.to_owned();
    if mentions_frame(text) {
        name.push('-');
        name.extend(Sha256::digest(text)[..8].iter().map(|byte| format!("{byte:02x}")));
    }
    let mut out = String::with_capacity(text.len() + 128);
    out.extend(["<", &name]);
    xml::push_attribute(&mut out, "from", from);
    if let Some(Call { number, message }) = call {
        xml::push_attribute(&mut out, "call", &format!("{number}: {}", summary(message.payload())));
    }
    // A result may hold text that looks like a huh, but cannot write here.
    out.push_str(if has_failed { " failed=\"true\"" } else { "" });
    out.extend([">", text, "</", &name, ">"]);
    out
}

/// In any case, and with anything between its two words, since a model reads those alike.
fn mentions_frame(text: &str) -> bool {
    let bytes = text.as_bytes();
    memchr::memchr2_iter(b't', b'T', bytes).any(|at| {
        let letters = bytes[at..].iter().filter(|byte| byte.is_ascii_alphabetic());
        letters.map(u8::to_ascii_lowercase).take(10).eq(*b"toolresult")
    })
}

/// A call in a few words, such as `add a=1 b=2`. A value is cut at its first line end, and where it
/// would need escaping, so that what is shown of it is exact.
fn summary(call: &Payload) -> String {
    const MAX_VALUE_BYTES: usize = 60;
    const MAX_BYTES: usize = 200;
    let push_brief = |out: &mut String, value: Json<'_>| {
        let text = value.to_text();
        let text = text.trim();
        let shown = text
            .split_once(|c: char| c.is_control() || matches!(c, '<' | '&' | '"'))
            .map(|(start, _)| format!("{start}…"));
        out.push_str(&xml::clip(shown.as_deref().unwrap_or(text), MAX_VALUE_BYTES));
    };
    let mut out = String::with_capacity(MAX_BYTES);
    out.push_str(call.root());
    let json = call.json();
    match json.view().kind() {
        JsonKind::Object => json.view().members().for_each(|(name, value)| {
            out.extend([" ", &name, "="]);
            push_brief(&mut out, value);
        }),
        JsonKind::Null => {}
        _ => {
            out.push(' ');
            push_brief(&mut out, json.view());
        }
    }
    xml::clip(out.trim_end(), MAX_BYTES).into_owned()
}

pub(super) fn text(payload: &Payload) -> String {
    let encoded = payload.xml().strip_prefix("<result encoding=\"base64\">");
    let bytes =
        encoded.and_then(|rest| BASE64_STANDARD.decode(rest.strip_suffix("</result>")?).ok());
    if let Some(text) = bytes.and_then(|bytes| nearly_text(&bytes)) {
        return text;
    }
    if payload.huh().is_some() {
        return readable(payload.xml(), Style::Raw);
    }
    // Among several values, one must not pass for the tags around the others.
    let is_one_value = payload.xml().matches('<').count() <= 2;
    let mut text =
        readable(payload.xml(), if is_one_value { Style::Raw } else { Style::Unambiguous });
    let mut empty = Vec::new();
    list_empty(payload.json().view(), &mut String::new(), &mut empty);
    if !empty.is_empty() {
        text.extend(["\nEmpty values: ", &empty.join(", ")]);
    }
    text
}

/// Bytes travel as base64 if just one of them is not text, as in a log with a form feed or a
/// Latin-1 name. A model can use such bytes only as text, and is told that this is not exact.
fn nearly_text(bytes: &[u8]) -> Option<String> {
    let text = String::from_utf8_lossy(bytes);
    let plain = message::without_ansi(&text);
    let odd = plain
        .chars()
        .filter(|c| *c == char::REPLACEMENT_CHARACTER || (c.is_control() && !c.is_whitespace()));
    (odd.count() * 4 <= plain.len()).then(|| {
        const NOTE: &str = "not exact: colours are removed, control characters spelt out, and bytes that are not UTF-8 replaced";
        format!("<result note=\"{NOTE}\">{}</result>", xml::spell_forbidden(&plain))
    })
}

/// XML has no form for `null` or `[]`, yet "no rows" is a result too.
fn list_empty(value: Json<'_>, path: &mut String, found: &mut Vec<String>) {
    const MOST: usize = 32;
    if value.kind() == JsonKind::Scalar || found.len() > MOST {
        return;
    }
    let (length, mut is_empty) = (path.len(), true);
    let mut inside = |step: fmt::Arguments<'_>, inner: Json<'_>| {
        is_empty = false;
        if inner.kind() != JsonKind::Scalar {
            path.write_fmt(step).ok();
            list_empty(inner, path, found);
            path.truncate(length);
        }
    };
    value.items().enumerate().for_each(|(at, item)| inside(format_args!("[{at}]"), item));
    value.members().for_each(|(key, member)| inside(format_args!(".{key}"), member));
    if is_empty {
        let name = Some(path.trim_start_matches('.')).filter(|name| !name.is_empty());
        found.push(match found.len() < MOST {
            true => format!("{} = {value}", name.unwrap_or("result")),
            false => "and more".into(),
        });
    }
}
