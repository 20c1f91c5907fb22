//! Decodes a page as a browser would, since a page with a wrong byte should still be read.

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};

/// By the byte-order mark, or the content type, or the page's own declaration, or its bytes.
/// `None` if it is no text.
pub(super) fn decode(bytes: &[u8], content_type: &str) -> Option<String> {
    let marked = Encoding::for_bom(bytes).map(|(encoding, _)| encoding);
    let named = marked.or_else(|| label_after(content_type, "charset")).or_else(|| declared(bytes));
    // The body may have been cut inside a character.
    let is_utf8 =
        || std::str::from_utf8(bytes).err().is_none_or(|error| error.error_len().is_none());
    let encoding = named.unwrap_or_else(|| if is_utf8() { UTF_8 } else { WINDOWS_1252 });
    let text = encoding.decode(bytes).0;
    let is_binary = text.bytes().take(MAX_SNIFFED).any(|byte| byte == 0);
    (!is_binary).then(|| text.into_owned())
}

fn declared(bytes: &[u8]) -> Option<&'static Encoding> {
    let head = String::from_utf8_lossy(&bytes[..bytes.len().min(MAX_SNIFFED)]).to_ascii_lowercase();
    let found = head.split('<').find_map(|tag| match tag.split('>').next()? {
        tag if tag.starts_with("?xml") => label_after(tag, "encoding"),
        tag if tag.starts_with("meta") => label_after(tag, "charset"),
        _ => None,
    });
    // A declaration that could be read as ASCII is not in UTF-16, whatever it says.
    found.map(Encoding::output_encoding)
}

fn label_after(text: &str, key: &str) -> Option<&'static Encoding> {
    let value = text.split_once(key)?.1.trim_start().strip_prefix('=')?;
    let label = value.split([' ', '"', '\'', ';', '/', '?']).find(|word| !word.is_empty())?;
    Encoding::for_label_no_replacement(label.as_bytes())
}

const MAX_SNIFFED: usize = 4096;
