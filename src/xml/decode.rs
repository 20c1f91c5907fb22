//! The one place where bytes become text. Nothing is guessed, and nothing is replaced.

use std::borrow::Cow;

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Why some bytes are not text.
#[derive(Debug, thiserror::Error)]
#[error("{reason}")]
pub(crate) struct DecodeError {
    pub line: usize,
    pub reason: String,
}

/// Decodes XML by its byte-order mark or its declaration, and otherwise as UTF-8.
pub(crate) fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, DecodeError> {
    let declaration = || {
        let head = bytes.trim_ascii_start().strip_prefix(b"<?xml")?;
        label_after(&head[..memchr::memchr(b'>', head)?], b"encoding")
    };
    decode_with(bytes, declaration, r#"<?xml version="1.0" encoding="windows-1252"?>"#)
}

/// Decodes YAML, which declares a legacy encoding as editors do: `# coding: NAME` on line 1 or 2.
pub(crate) fn decode_yaml(bytes: &[u8]) -> Result<Cow<'_, str>, DecodeError> {
    let declaration = || {
        let comments = bytes.split(|&b| b == b'\n').take(2).filter(|line| line.starts_with(b"#"));
        comments.filter_map(|line| label_after(line, b"coding")).next()
    };
    decode_with(bytes, declaration, "# coding: windows-1252")
}

/// UTF-16, known by its mark or by the zero byte beside a first ASCII character.
pub(crate) fn wide_encoding(bytes: &[u8]) -> Option<&'static Encoding> {
    match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, _, 0, ..] => Some(UTF_16LE),
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, 0, _, ..] => Some(UTF_16BE),
        _ => None,
    }
}

fn decode_with<'a>(
    bytes: &'a [u8],
    declaration: impl FnOnce() -> Option<&'a [u8]>,
    how_to_declare: &str,
) -> Result<Cow<'a, str>, DecodeError> {
    let refuse = |reason: String| Err(DecodeError { line: 1, reason });
    if let [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] | [_, 0, 0, 0, ..] | [0, 0, 0, _, ..] =
        bytes
    {
        return refuse("the text is binary or UTF-32, which is not read: save it as UTF-8".into());
    }
    if let Some(encoding) = wide_encoding(bytes) {
        return transcode(bytes, encoding);
    }
    if let Some(rest) = bytes.strip_prefix(b"\xEF\xBB\xBF") {
        return utf8(rest, how_to_declare);
    }
    let Some(label) = declaration() else { return utf8(bytes, how_to_declare) };
    let name = String::from_utf8_lossy(label).to_ascii_lowercase();
    // The web's tables read these two labels as windows-1252; XML means what they say.
    match name.replace(['-', '_'], "").as_str() {
        "iso88591" | "latin1" => return Ok(bytes.iter().map(|&b| char::from(b)).collect()),
        "usascii" | "ascii" => return utf8(bytes, how_to_declare),
        _ => {}
    }
    match Encoding::for_label_no_replacement(label) {
        // A declaration that could be read as ASCII is not in UTF-16, whatever it says.
        Some(encoding) if encoding.output_encoding() == UTF_8 => utf8(bytes, how_to_declare),
        Some(encoding) => transcode(bytes, encoding),
        None => refuse(format!("the declared encoding \"{name}\" is not known: save it as UTF-8")),
    }
}

/// The name after `key` and its `=` or `:`.
fn label_after<'a>(text: &'a [u8], key: &[u8]) -> Option<&'a [u8]> {
    let rest = text[memchr::memmem::find(text, key)? + key.len()..].trim_ascii_start();
    let [b'=' | b':', rest @ ..] = rest else { return None };
    let rest = &rest[rest.iter().position(|b| !b" \"'".contains(b))?..];
    let length =
        rest.iter().take_while(|b| b.is_ascii_alphanumeric() || b"-_.".contains(b)).count();
    Some(&rest[..length])
}

fn utf8<'a>(bytes: &'a [u8], how_to_declare: &str) -> Result<Cow<'a, str>, DecodeError> {
    std::str::from_utf8(bytes).map(Cow::Borrowed).map_err(|error| {
        let at = error.valid_up_to();
        let line = memchr::memchr_iter(b'\n', &bytes[..at]).count() + 1;
        let reason = match error.error_len() {
            None => "the text is truncated inside a UTF-8 character".to_owned(),
            Some(_) => format!(
                "byte 0x{:02X} on line {line} is not UTF-8: save the text as UTF-8, \
                 or declare its encoding on the first line, as in {how_to_declare}",
                bytes[at]
            ),
        };
        DecodeError { line, reason }
    })
}

fn transcode<'a>(bytes: &[u8], encoding: &'static Encoding) -> Result<Cow<'a, str>, DecodeError> {
    let mut decoder = encoding.new_decoder_with_bom_removal();
    let room = decoder.max_utf8_buffer_length_without_replacement(bytes.len());
    let mut text = String::with_capacity(room.unwrap_or(0));
    match decoder.decode_to_string_without_replacement(bytes, &mut text, true) {
        (DecoderResult::InputEmpty, _) => Ok(Cow::Owned(text)),
        _ => {
            let line = text.matches('\n').count() + 1;
            let reason = format!("line {line} holds bytes that are not valid {}", encoding.name());
            Err(DecodeError { line, reason })
        }
    }
}

/// Decoded text without its XML declaration, whose encoding is no longer the text's.
pub(crate) fn without_declaration(text: &str) -> &str {
    let declared = text.trim_start().strip_prefix("<?xml ").and_then(|rest| rest.split_once("?>"));
    declared.map_or(text, |(_, body)| body)
}
