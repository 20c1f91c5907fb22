//! The XML declaration, as strictly as XML 1.0 defines it.
//!
//! Only the commands that judge a document check it. A message or a schema whose declaration is
//! sloppy has one clear meaning all the same, and is read.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::chars::name_end;
use super::cursor::{Cursor, Parsed, SyntaxError};
use super::decode::wide_encoding;

/// Checks the declaration of `text`, if it has one. `bytes` are what `text` was decoded from.
pub(crate) fn check_declaration(bytes: &[u8], text: &str) -> Result<(), SyntaxError> {
    let mut cursor = Cursor { text, at: 0 };
    if !(cursor.eat("<?xml") && name_end(text, 2) == cursor.at) {
        return Ok(());
    }
    let is_digits = |minor: &str| !minor.is_empty() && minor.bytes().all(|b| b.is_ascii_digit());
    if !field(&mut cursor, "version")?.and_then(|own| own.strip_prefix("1.")).is_some_and(is_digits)
    {
        cursor.malformed::<()>("the XML declaration must start with version=\"1.0\"".into())?;
    }
    if let Some(fault) = field(&mut cursor, "encoding")?.and_then(|name| mismatch(bytes, name)) {
        cursor.malformed::<()>(fault)?;
    }
    if field(&mut cursor, "standalone")?.is_some_and(|own| own != "yes" && own != "no") {
        cursor.malformed::<()>("standalone must be \"yes\" or \"no\"".into())?;
    }
    cursor.space();
    if !cursor.eat("?>") {
        let order = "version, encoding and standalone, in that order and with a space before each";
        cursor.malformed::<()>(format!("the XML declaration may hold only {order}"))?;
    }
    Ok(())
}

/// The value of `name`, if that comes next. Unlike an attribute's, it can hold no reference.
fn field<'a>(cursor: &mut Cursor<'a>, name: &str) -> Parsed<Option<&'a str>> {
    let start = cursor.at;
    if !(cursor.space() && cursor.eat(name)) {
        cursor.at = start;
        return Ok(None);
    }
    cursor.space();
    let has_equals = cursor.eat("=");
    cursor.space();
    let quote = ["\"", "'"].into_iter().find(|quote| has_equals && cursor.eat(quote));
    let rest = cursor.rest();
    let length = rest.bytes().take_while(|b| b.is_ascii_alphanumeric() || b"._-".contains(b));
    let value = &rest[..length.count()];
    cursor.at += value.len();
    if quote.is_some_and(|quote| cursor.eat(quote)) {
        return Ok(Some(value));
    }
    cursor.unexpected(&format!("the {name} of the XML declaration"))
}

/// Why `name` cannot be the encoding of `bytes`.
fn mismatch(bytes: &[u8], name: &str) -> Option<String> {
    if !name.starts_with(|c: char| c.is_ascii_alphabetic()) {
        return Some("the name of an encoding starts with a letter".into());
    }
    let declared = Encoding::for_label(name.as_bytes());
    let is_wide = declared == Some(UTF_16LE) || declared == Some(UTF_16BE);
    let lower = name.to_ascii_lowercase();
    let has_byte_order = lower.ends_with("le") || lower.ends_with("be");
    let (fits, real) = match wide_encoding(bytes) {
        Some(real) => {
            let is_ucs = lower == "iso-10646-ucs-2";
            (is_ucs || declared == Some(real) || (is_wide && !has_byte_order), real.name())
        }
        None if bytes.starts_with(b"\xEF\xBB\xBF") => {
            (declared == Some(UTF_8) || lower.ends_with("ascii"), "UTF-8, by its byte-order mark")
        }
        None => (!is_wide, "an 8-bit encoding, such as UTF-8"),
    };
    (!fits).then(|| format!("the declared encoding is {name}, but the text is in {real}"))
}
