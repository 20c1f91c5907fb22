//! Pictures and PDFs in a payload: an element with the attribute `media-type`, and base64 inside.
//! The base64 may stand in a child `<data>`, which gives the element a plain JSON form.

use std::ops::Range;

use super::readable::tag_length;

const PDF: &str = "application/pdf";
const ATTRIBUTE: &str = " media-type=";

/// The type of these bytes, if they start as a kind of picture or document that models take.
pub(crate) fn sniff(bytes: &[u8]) -> Option<&'static str> {
    match bytes {
        [0x89, b'P', b'N', b'G', b'\r', b'\n', 0x1a, b'\n', ..] => Some("image/png"),
        [0xff, 0xd8, 0xff, ..] => Some("image/jpeg"),
        [b'G', b'I', b'F', b'8', b'7' | b'9', b'a', ..] => Some("image/gif"),
        [b'R', b'I', b'F', b'F', _, _, _, _, b'W', b'E', b'B', b'P', ..] => Some("image/webp"),
        [b'%', b'P', b'D', b'F', b'-', ..] => Some(PDF),
        _ => None,
    }
}

/// The same for a whole file, which may be a text that only starts like a GIF or a PDF.
pub(crate) fn of_file(bytes: &[u8]) -> Option<&'static str> {
    let is_text = || !bytes.contains(&0) && std::str::from_utf8(bytes).is_ok();
    let is_whole_pdf = || bytes.trim_ascii_end().ends_with(b"%%EOF");
    sniff(bytes).filter(|media_type| !is_text() || (*media_type == PDF && is_whole_pdf()))
}

/// Whether a media type is of those whose content is never shown as text.
pub(crate) fn is_binary(media_type: &str) -> bool {
    media_type == PDF
        || ["image/", "audio/", "video/"].iter().any(|kind| media_type.starts_with(kind))
}

/// Where the base64 of each such element is in canonical XML. Only a tag can have the attribute, and
/// text holds no tag, so no text is taken for a picture.
pub(crate) fn find(canonical: &str) -> Vec<Range<usize>> {
    let (mut found, mut at) = (Vec::new(), 0);
    if !canonical.contains(ATTRIBUTE) {
        return found;
    }
    while let Some(start) = canonical[at..].find('<').map(|offset| at + offset) {
        at = start + tag_length(&canonical[start..]);
        let tag = &canonical[start..at];
        // Names and values alternate, since a value has its quotes escaped.
        let mut pairs = tag.split('"').step_by(2).zip(tag.split('"').skip(1).step_by(2));
        if tag.starts_with("<?")
            || !pairs.any(|(name, value)| name.ends_with(ATTRIBUTE) && is_binary(value))
        {
            continue;
        }
        let inner = canonical[at..].trim_ascii_start();
        if let Some(data) = inner.strip_prefix("<data>") {
            at = canonical.len() - data.len();
        }
        let is_base64 = |byte: &u8| byte.is_ascii_alphanumeric() || b"+/= \t\n".contains(byte);
        let end = at + canonical[at..].bytes().take_while(is_base64).count();
        if canonical[end..].starts_with("</") && !canonical[at..end].trim_ascii().is_empty() {
            found.push(at..end);
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_element_with_the_attribute_is_found() {
        let texts = |xml: &'static str| Vec::from_iter(find(xml).into_iter().map(|at| &xml[at]));
        assert_eq!(texts("<r>a<p a=\">\" media-type=\"image/png\">QQ==</p></r>"), ["QQ=="]);
        assert_eq!(texts("<p media-type=\"image/png\"><data>QQ==</data></p>"), ["QQ=="]);
        for other in [
            "<r>&lt;p media-type=\"image/png\"&gt;QQ==&lt;/p&gt;</r>",
            "<r a=\" media-type=\" b=\"image/png\">QQ==</r>",
            "<r><?x <p media-type=\"image/png\">QQ==</p>?></r>",
            "<r media-type=\"text/plain\">word</r>",
            "<r media-type=\"image/svg+xml\">&lt;svg/&gt;</r>",
            "<r media-type=\"image/png\"></r>",
        ] {
            assert_eq!(texts(other), [""; 0], "{other}");
        }
    }
}
