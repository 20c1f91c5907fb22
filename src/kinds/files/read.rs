//! `files.read` and `files.list`.

use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::folder::{Folder, refused, shown};
use super::text::line_terminator;
use crate::kinds::io::text_result;
use crate::message::{Huh, media};
use crate::pump::{Delivery, Output};
use crate::xml;

/// Reads one file.
#[derive(Deserialize, JsonSchema)]
pub(super) struct ReadFile {
    /// The file, relative to the folder.
    path: String,
    /// The first line to give, counted from 1.
    start: Option<u32>,
    /// The last line to give.
    end: Option<u32>,
}

/// Lists what a folder holds.
#[derive(Deserialize, JsonSchema)]
pub(super) struct ListFiles {
    /// A subfolder; by default, the folder itself.
    path: Option<String>,
}

#[derive(Serialize, JsonSchema, Default)]
pub(super) struct Listing {
    folder: Vec<String>,
    file: Vec<String>,
    /// Whether there is more than is shown.
    truncated: bool,
}

pub(super) fn read(folder: &Folder, call: ReadFile, delivery: &Delivery) -> Result<Output, Huh> {
    let (limits, path) = (&delivery.table.limits.text, folder.relative(&call.path));
    let unreadable = |error: io::Error| refused("read", &path, &error);
    let bytes = folder.contents(Path::new(&path), limits.max_message_bytes).map_err(unreadable)?;
    if let Some(result) = bytes.as_deref().and_then(media_result) {
        return Ok(Output::new().element(result));
    }
    // A model that fills in every argument writes 0 for one that it does not need.
    let [start, end] = [call.start, call.end].map(|line| line.filter(|line| *line > 0));
    let range = start.or(end).map(|_| [start.unwrap_or(1), end.unwrap_or(u32::MAX)].map(u64::from));
    let decoded = bytes.as_deref().and_then(|bytes| xml::decode(bytes).ok());
    let text = decoded.as_deref().map(str::as_bytes).or(bytes.as_deref());
    let result = match (text, range) {
        (Some(text), None) => text_result(text),
        (Some(mut text), Some(range)) => {
            let terminator = line_terminator(text);
            let breaks = memchr::memchr_iter(terminator, text).count() as u64;
            let total = breaks + u64::from(text.last().is_some_and(|last| *last != terminator));
            lines(&mut text, terminator, range, Some(total), delivery)?
        }
        (None, None) => {
            return Err(limits.too_large(&path).with_hint("Give start and end to read a part."));
        }
        (None, Some(range)) => {
            let file = folder.guard.open(&folder.dir, Path::new(&path)).map_err(unreadable)?;
            lines(&mut BufReader::with_capacity(64 << 10, file), b'\n', range, None, delivery)?
        }
    };
    Ok(Output::new().element(result))
}

/// The `<result>` for a picture or a PDF.
pub(crate) fn media_result(bytes: &[u8]) -> Option<String> {
    let (media_type, base64) = (media::of_file(bytes)?, BASE64_STANDARD.encode(bytes));
    Some(format!("<result encoding=\"base64\" media-type=\"{media_type}\">{base64}</result>"))
}

/// The lines have no numbers before them, so that they can be pasted into an edit.
fn lines(
    text: &mut dyn BufRead,
    terminator: u8,
    [start, end]: [u64; 2],
    total: Option<u64>,
    delivery: &Delivery,
) -> Result<String, Huh> {
    let (limits, mut bytes, mut last) = (&delivery.table.limits.text, Vec::new(), 0_u64);
    if end < start {
        return Err(Huh::invalid(
            "end is the number of the last line, so it cannot be before start",
        ));
    }
    while last < end {
        let room = (limits.max_message_bytes + 1 - bytes.len()) as u64;
        let length = match last + 1 < start {
            true => text.skip_until(terminator)?,
            false => Read::take(&mut *text, room).read_until(terminator, &mut bytes)?,
        };
        if length == 0 {
            break;
        }
        last += 1;
        if bytes.len() > limits.max_message_bytes {
            return Err(limits.too_large("that range of lines"));
        }
        // A blocking task cannot be stopped from outside, so it minds the deadline itself.
        if last.is_multiple_of(4096) && Instant::now() > delivery.deadline {
            return Err(Huh::failed("the file is too long to find those lines in time"));
        }
    }
    if last < start && start > 1 {
        return Err(Huh::failed(format!("there is no line {start}: the last is {last}")));
    }
    let text = xml::spell_forbidden(&String::from_utf8_lossy(&bytes));
    let mut out = format!("<result lines=\"{}-{last}\"", start.min(last));
    if text.as_bytes() != bytes {
        let note =
            "not exact: control characters are spelt out, and bytes that are not UTF-8 replaced";
        xml::push_attribute(&mut out, "note", note);
    }
    if let Some(total) = total.or((last < end).then_some(last)) {
        xml::push_attribute(&mut out, "total-lines", &total.to_string());
    }
    out.push('>');
    xml::push_text(&mut out, &text);
    Ok(out + "</result>")
}

pub(super) fn list(folder: &Folder, call: ListFiles, _: &Delivery) -> Result<Output, Huh> {
    let path = call.path.map(|path| folder.relative(&path)).filter(|path| !path.is_empty());
    let (path, mut listing) = (path.unwrap_or_else(|| ".".into()), Listing::default());
    let entries = folder.entries(Path::new(&path), &mut listing.truncated);
    for entry in entries.map_err(|error| refused("read", &path, &error))? {
        let name = shown(entry.file_name().as_ref());
        match folder.dir.metadata(Path::new(&path).join(entry.file_name())) {
            Ok(target) if target.is_dir() => listing.folder.push(name),
            Ok(_) => listing.file.push(name),
            // A link that leads nowhere, or out of the folder.
            Err(_) => {}
        }
    }
    Ok(Output::new().reply(listing))
}
