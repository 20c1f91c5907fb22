//! A large result as its head and its tail, and the pages with the rest.

use serde_json::Value;

use super::results;
use crate::message::{Huh, Message, Name, Payload, media};

/// How results are cut in one part of a prompt.
#[derive(Clone)]
pub(super) struct Paging {
    pub max_bytes: usize,
    /// The tool that reads the rest.
    pub tool: Name,
    pub is_native: bool,
}

/// What is left of a result that a summary covers.
pub(super) const CLEARED_BYTES: usize = 240;
/// The least that is of use to a model which has not read the result before.
pub(super) const MIN_BYTES: usize = 1024;

impl Paging {
    pub fn is_clearing(&self) -> bool {
        self.max_bytes == CLEARED_BYTES
    }

    /// `text` is that of `result`. It is returned whole if it fits.
    pub fn cut(&self, text: &str, result: &Payload) -> String {
        if text.len() <= self.max_bytes {
            return text.into();
        }
        let (tool, id) = (&self.tool, id(result));
        let mark = |bytes: usize, offset: usize| match self.is_native {
            _ if self.is_clearing() => {
                format!("\n[{bytes} bytes left out: {tool} id={id} offset={offset}]\n")
            }
            true => format!(
                "\n[{bytes} bytes are left out here. To read them, call {tool} with \
                {{\"id\": \"{id}\", \"offset\": {offset}}}. To search them, give \"find\" a text.]\n"
            ),
            false => format!(
                "\n[{bytes} bytes are left out here. To read them, call \
                <{tool}><id>{id}</id><offset>{offset}</offset></{tool}>. \
                To search them, add an element named find, with a text.]\n"
            ),
        };
        let half = self.max_bytes.saturating_sub(mark(text.len(), text.len()).len()) / 2;
        let (head, tail) = (line_end(text, 0, half), text.ceil_char_boundary(text.len() - half));
        let line = text[tail..].find('\n').filter(|at| *at < half / 8);
        let tail = line.map_or(tail, |at| tail + at + 1);
        [&text[..head], &mark(tail - head, head), &text[tail..]].concat()
    }
}

pub(super) fn is_cut(result: &Payload, max_bytes: usize) -> bool {
    result.xml().len() > max_bytes && whole_text(result).len() > max_bytes
}

/// What offsets count in.
pub(super) fn whole_text(result: &Payload) -> &str {
    result.shown_text(|| results::text(&without_attachments(result)))
}

pub(super) fn without_attachments(payload: &Payload) -> Payload {
    /// It is longer than the marks in a prompt, so that an offset from there skips nothing.
    const MARK: &str =
        "[a picture or a PDF stood here, and is left out; to see it, you have to get it again]";
    let (xml, mut marked, mut done) = (payload.xml(), String::new(), 0);
    for range in media::find(xml) {
        marked.extend([&xml[done..range.start], MARK]);
        done = range.end;
    }
    let marked = (done > 0).then(|| Payload::restore(marked + &xml[done..], None));
    marked.flatten().unwrap_or_else(|| payload.clone())
}

/// The answer to a call of the paging tool. It is short enough not to be cut itself.
pub(super) fn read(call: &Value, history: &[Message], max_bytes: usize) -> Result<String, Huh> {
    const ROOM_FOR_NOTES: usize = 200;
    let wanted = call["id"].as_str().unwrap_or_default().trim();
    let mut results = history.iter().rev().filter(|own| own.is_response()).map(Message::payload);
    let result = results.find(|result| id(result) == wanted).ok_or_else(|| {
        Huh::failed(format!(
            "no result in this conversation has the id \"{wanted}\". If a summary has taken its \
            place, make the call that gave it again"
        ))
    })?;
    let (text, room) = (whole_text(result), max_bytes.saturating_sub(ROOM_FOR_NOTES));
    let (size, offset) = (text.len(), call["offset"].as_u64().unwrap_or(0));
    if offset >= size as u64 {
        return Err(Huh::failed(format!("that result has only {size} bytes")));
    }
    let start = text.floor_char_boundary(offset as usize);
    if let Some(wanted) = call["find"].as_str().map(str::trim).filter(|text| !text.is_empty()) {
        return Ok(search(text, start, wanted, room));
    }
    let end = line_end(text, start, room);
    let next = match end < size {
        true => format!("To read on, use the offset {end}."),
        false => "That is the end.".into(),
    };
    Ok(format!("{}\n[Bytes {start} to {end} of {size}. {next}]", &text[start..end]))
}

/// Each place that has `wanted`, in any ASCII case, with its line or the part of it that is near.
fn search(text: &str, start: usize, wanted: &str, room: usize) -> String {
    const AROUND: usize = 120;
    const MAX_BYTES: usize = 8 << 10;
    let (folded, wanted) = (text.to_ascii_lowercase(), wanted.to_ascii_lowercase());
    let (mut found, mut done) = (String::new(), start);
    while let Some(at) = folded[done..].find(&wanted).map(|at| done + at) {
        let from = text.floor_char_boundary(at.saturating_sub(AROUND));
        let from = text[from..at].rfind('\n').map_or(from, |end| from + end + 1);
        let past = text.ceil_char_boundary(at + wanted.len().min(AROUND));
        let to = text.floor_char_boundary(past + AROUND);
        let to = text[past..to].find('\n').map_or(to, |end| past + end);
        let hit = format!("offset {from}: {}\n", &text[from..to]);
        if found.len() + hit.len() > room.min(MAX_BYTES) {
            return format!("{found}[There are more. To find them, use the offset {at}.]");
        }
        found.push_str(&hit);
        done = to;
    }
    match found.is_empty() {
        true => format!("[That text is not in the result, from the offset {start} on.]"),
        false => found + "[Those are all. To read around one, use its offset without find.]",
    }
}

/// Where at most `room` bytes from `start` end: after a line, if one ends near there.
fn line_end(text: &str, start: usize, room: usize) -> usize {
    let end = text.floor_char_boundary(start + room);
    let line = text[start..end].rfind('\n').filter(|at| end < text.len() && *at > room - room / 8);
    line.map_or(end, |at| start + at + 1)
}

/// It follows from the content, so it is the same after a restart and in a replay.
fn id(result: &Payload) -> String {
    format!("r{:08x}", result.digest() as u32)
}
