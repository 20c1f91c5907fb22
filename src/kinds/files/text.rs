//! A file's text as a model reads it, and the way back to the file's own bytes.
//!
//! An edit is matched in that view. Only what it really changes is encoded anew, so the rest keeps its
//! line ends, its encoding, and even bytes that are no text.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use encoding_rs::{Encoding, UTF_16BE};

use crate::xml;

pub(super) struct Text<'a> {
    /// Every line ends in `\n`. A character that XML cannot hold is spelt out, and bytes that are not
    /// UTF-8 are U+FFFD.
    pub view: String,
    /// The text in UTF-8, as far as it is valid.
    bytes: Cow<'a, [u8]>,
    /// Where the two differ, in order.
    substitutions: Vec<Substitution>,
    byte_order_mark: &'a [u8],
    charset: Charset,
    /// Whether its lines end in a lone CR.
    has_only_cr: bool,
}

struct Substitution {
    view: Range<usize>,
    bytes: Range<usize>,
}

#[derive(Clone, Copy, PartialEq)]
enum Charset {
    Utf8,
    Utf16 {
        is_big_endian: bool,
    },
    Latin1,
    Declared(&'static Encoding),
    /// It is not UTF-8, and does not say what it is.
    Unknown,
}

impl<'a> Text<'a> {
    /// It reads the file as `files.read` does.
    pub fn decode(file: &'a [u8]) -> Result<Self, String> {
        let mark = &file[..Encoding::for_bom(file).map_or(0, |(_, length)| length)];
        let (bytes, charset) = match xml::decode(file) {
            Ok(Cow::Borrowed(text)) => (Cow::Borrowed(text.as_bytes()), Charset::Utf8),
            Ok(Cow::Owned(text)) => {
                let charset = Charset::of(file, &text);
                if charset.encode(text.as_bytes()).as_deref() != Ok(&file[mark.len()..]) {
                    return Err("its encoding cannot be written back exactly".into());
                }
                (Cow::Owned(text.into_bytes()), charset)
            }
            Err(_) if file.contains(&0) => return Err("it is not text".into()),
            Err(_) => {
                let has_utf8 = file.utf8_chunks().any(|chunk| !chunk.valid().is_ascii());
                let charset = if has_utf8 { Charset::Utf8 } else { Charset::Unknown };
                (Cow::Borrowed(&file[mark.len()..]), charset)
            }
        };
        let has_only_cr = line_terminator(&bytes) == b'\r';
        let (view, substitutions) = view(&bytes, has_only_cr);
        Ok(Self { view, bytes, substitutions, byte_order_mark: mark, charset, has_only_cr })
    }

    /// A caller's text, with the line ends of the view.
    pub fn normalize(&self, text: &str) -> String {
        let mut text = text.replace("\r\n", "\n");
        if self.has_only_cr {
            return text.replace('\r', "\n");
        }
        // A line that was copied up to its `\n`.
        if text.ends_with('\r') && !self.view.contains('\r') {
            text.pop();
        }
        text
    }

    /// Where the first `most` matches begin. They may overlap.
    pub fn find(&self, old: &str, most: usize) -> Vec<usize> {
        let (finder, mut found, mut from) = (memchr::memmem::Finder::new(old), Vec::new(), 0);
        while found.len() < most
            && let Some(rest) = self.view.as_bytes().get(from..)
            && let Some(at) = finder.find(rest).map(|at| from + at)
        {
            found.extend(self.source(at..at + old.len()).map(|_| at));
            from = at + 1;
        }
        found
    }

    /// The whole file, with `new` in the place of a match.
    pub fn replace(&self, old: Range<usize>, new: &str) -> Result<Vec<u8>, String> {
        let (old, new) = self.difference(old, new);
        let range = self.source(old.clone()).ok_or("the match begins inside a character")?;
        let (mut kept, mut at) = (BTreeMap::new(), old.start);
        for line in self.view[old.clone()].split_inclusive('\n') {
            kept.entry(line).or_insert(at..at + line.len());
            at += line.len();
        }
        let inexact = self.substitutions.iter().filter(|own| old.contains(&own.view.start));
        let mut inexact: BTreeSet<_> = inexact.map(|own| &self.view[own.view.clone()]).collect();
        inexact.remove("\n");
        let (line_end, mut out) = (self.line_end(old.start), self.bytes[..range.start].to_vec());
        for line in new.split_inclusive('\n') {
            if let Some(source) = kept.get(line).and_then(|own| self.source(own.clone())) {
                out.extend_from_slice(&self.bytes[source]);
                continue;
            }
            if let Some(shown) = inexact.iter().find(|shown| line.contains(**shown)) {
                return Err(format!(
                    "{shown} stands for bytes that cannot be shown, and would replace them. \
                     Make one edit for each side of it"
                ));
            }
            if self.charset == Charset::Unknown && !line.is_ascii() {
                return Err(
                    "it is not UTF-8 and names no encoding, so only ASCII can be added".into()
                );
            }
            out.extend_from_slice(line.trim_end_matches('\n').as_bytes());
            out.extend_from_slice(if line.ends_with('\n') { line_end } else { b"" });
        }
        out.extend_from_slice(&self.bytes[range.end..]);
        Ok([self.byte_order_mark, &self.charset.encode(&out)?].concat())
    }

    /// The two without what they have in common at either end.
    fn difference<'n>(&self, range: Range<usize>, new: &'n str) -> (Range<usize>, &'n str) {
        let old = &self.view[range.clone()];
        let is_boundary = |at: usize| self.view.is_char_boundary(at) && self.offset(at).is_some();
        let same = old.bytes().zip(new.bytes()).take_while(|(a, b)| a == b).count();
        let head = (0..=same).rfind(|head| is_boundary(range.start + head)).unwrap_or(0);
        let ends = old[head..].bytes().rev().zip(new[head..].bytes().rev());
        let same = ends.take_while(|(a, b)| a == b).count();
        let tail = (0..=same).rfind(|tail| is_boundary(range.end - tail)).unwrap_or(0);
        (range.start + head..range.end - tail, &new[head..new.len() - tail])
    }

    /// That of the line at this place, or of the one before it if it has none.
    fn line_end(&self, at: usize) -> &[u8] {
        let next = self.view[at..].find('\n').map(|distance| at + distance);
        let end = next.or_else(|| self.view.rfind('\n')).and_then(|end| self.source(end..end + 1));
        end.map_or(&b"\n"[..], |end| &self.bytes[end])
    }

    fn source(&self, view: Range<usize>) -> Option<Range<usize>> {
        Some(self.offset(view.start)?..self.offset(view.end)?)
    }

    /// `None` in the middle of a substitution.
    fn offset(&self, at: usize) -> Option<usize> {
        let before = self.substitutions.partition_point(|own| own.view.start < at);
        let Some(last) = self.substitutions[..before].last() else { return Some(at) };
        Some(last.bytes.end + at.checked_sub(last.view.end)?)
    }
}

/// The byte that ends a line. A lone CR does so only in a text that has no LF.
pub(super) fn line_terminator(text: &[u8]) -> u8 {
    if !text.contains(&b'\n') && text.contains(&b'\r') { b'\r' } else { b'\n' }
}

fn view(bytes: &[u8], has_only_cr: bool) -> (String, Vec<Substitution>) {
    let (mut view, mut substitutions, mut at) = (String::with_capacity(bytes.len()), Vec::new(), 0);
    let mut push = |shown: &str, length: usize, is_exact: bool| {
        let own =
            Substitution { view: view.len()..view.len() + shown.len(), bytes: at..at + length };
        substitutions.extend((!is_exact).then_some(own));
        view.push_str(shown);
        at += length;
    };
    for chunk in bytes.utf8_chunks() {
        for piece in chunk.valid().split_inclusive(if has_only_cr { '\r' } else { '\n' }) {
            let line = piece.strip_suffix(if has_only_cr { "\r" } else { "\r\n" });
            let mut rest = line.unwrap_or(piece);
            while let Some((before, odd)) = xml::first_forbidden(rest) {
                push(&rest[..before], before, true);
                push(&odd.escape_default().to_string(), odd.len_utf8(), false);
                rest = &rest[before + odd.len_utf8()..];
            }
            push(rest, rest.len(), true);
            if let Some(line) = line {
                push("\n", piece.len() - line.len(), false);
            }
        }
        if !chunk.invalid().is_empty() {
            push("\u{fffd}", chunk.invalid().len(), false);
        }
    }
    (view, substitutions)
}

impl Charset {
    /// That of a file which had to be transcoded to `text`.
    fn of(file: &[u8], text: &str) -> Self {
        if let Some(wide) = xml::wide_encoding(file) {
            return Self::Utf16 { is_big_endian: wide == UTF_16BE };
        }
        let declared = text.split_once("encoding").map_or("", |(_, rest)| rest);
        let is_in_label = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        let label = declared.split(|c| !is_in_label(c)).find(|word| !word.is_empty()).unwrap_or("");
        match label.to_ascii_lowercase().replace(['-', '_'], "").as_str() {
            "iso88591" | "latin1" => Self::Latin1,
            _ => Encoding::for_label(label.as_bytes()).map_or(Self::Unknown, Self::Declared),
        }
    }

    fn encode(self, utf8: &[u8]) -> Result<Vec<u8>, String> {
        let text = || String::from_utf8_lossy(utf8);
        let encoded = match self {
            Self::Utf8 | Self::Unknown => Some(utf8.to_vec()),
            Self::Utf16 { is_big_endian } => {
                let order = if is_big_endian { u16::to_be_bytes } else { u16::to_le_bytes };
                Some(text().encode_utf16().flat_map(order).collect())
            }
            Self::Latin1 => text().chars().map(|c| u8::try_from(c).ok()).collect(),
            Self::Declared(encoding) => match encoding.encode(&text()) {
                (bytes, _, false) => Some(bytes.into_owned()),
                _ => None,
            },
        };
        encoded.ok_or_else(|| "new has a character that the file's encoding cannot hold".into())
    }
}
