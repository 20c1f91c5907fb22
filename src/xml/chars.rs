//! XML 1.0's character classes, names and references.

pub(crate) fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\n' | b'\r')
}

pub(crate) fn is_blank(text: &str) -> bool {
    text.bytes().all(is_space)
}

/// `==` for names, which are short, with no call to `memcmp`. That is slowest of all on an empty
/// string, whose pointer dangles.
#[inline]
pub(crate) fn same(a: &str, b: &str) -> bool {
    same_bytes(a.as_bytes(), b.as_bytes())
}

#[inline]
pub(crate) fn same_bytes(a: &[u8], b: &[u8]) -> bool {
    fn ends_match<const N: usize>(a: &[u8], b: &[u8]) -> bool {
        a.first_chunk::<N>() == b.first_chunk::<N>() && a.last_chunk::<N>() == b.last_chunk::<N>()
    }
    a.len() == b.len()
        && match a.len() {
            0..4 => a.iter().zip(b).all(|(a, b)| a == b),
            4..8 => ends_match::<4>(a, b),
            8..16 => ends_match::<8>(a, b),
            16..32 => ends_match::<16>(a, b),
            _ => a == b,
        }
}

/// The offset of the first byte at or after `at` that is not whitespace.
pub(crate) fn skip_space(text: &str, mut at: usize) -> usize {
    while text.as_bytes().get(at).copied().is_some_and(is_space) {
        at += 1;
    }
    at
}

/// The line and column, both from 1, of a byte offset.
pub(crate) fn position(text: &str, offset: usize) -> (usize, usize) {
    let before = &text[..text.floor_char_boundary(offset)];
    let line_start = before.rfind('\n').map_or(0, |at| at + 1);
    (before.matches('\n').count() + 1, before[line_start..].chars().count() + 1)
}

/// Whether XML can hold this character at all, raw or as a reference.
pub(super) fn is_allowed(c: char) -> bool {
    matches!(c, '\t' | '\n' | '\r' | ' '..='\u{FFFD}' | '\u{10000}'..)
}

/// The first character that XML cannot hold, with its offset.
pub(crate) fn first_forbidden(text: &str) -> Option<(usize, char)> {
    // 0xEF starts U+FFFE and U+FFFF; most text has no suspect byte and is never decoded.
    let from = text.bytes().position(|b| (b < 0x20 && !is_space(b)) || b == 0xEF)?;
    text[from..].char_indices().find(|&(_, c)| !is_allowed(c)).map(|(at, c)| (from + at, c))
}

/// Where the name that starts at `at` ends; `at` itself if none starts there. Colons are included.
pub(crate) fn name_end(text: &str, at: usize) -> usize {
    let bytes = text.as_bytes();
    let mut end = at;
    while bytes.get(end).is_some_and(|byte| byte.is_ascii_alphabetic()) {
        end += 1;
    }
    while let Some(&byte) = bytes.get(end) {
        if byte.is_ascii_alphabetic()
            || byte == b'_'
            || (end > at && (byte.is_ascii_digit() || matches!(byte, b'-' | b'.' | b':')))
        {
            end += 1;
        } else if byte.is_ascii() {
            break;
        } else {
            match text[end..].chars().next() {
                Some(c) if starts_name(c) || (end > at && continues_name(c)) => end += c.len_utf8(),
                _ => break,
            }
        }
    }
    end
}

/// Whether this is a name with no prefix.
pub(crate) fn is_name(text: &str) -> bool {
    !text.is_empty() && name_end(text, 0) == text.len() && !text.contains(':')
}

/// A name without its prefix.
pub(crate) fn local_part(name: &str) -> &str {
    name.bytes().position(|b| b == b':').map_or(name, |colon| &name[colon + 1..])
}

/// What an `&` turns out to begin.
#[derive(Debug, PartialEq)]
pub(crate) enum Reference {
    /// One of the five entities or a numeric reference, and its length in bytes.
    Char(char, usize),
    /// A numeric reference to something that XML forbids, and its length.
    Forbidden(usize),
    /// Nothing that XML defines.
    Bare,
}

/// Reads the reference at the start of `text`, whose first byte is `&`.
pub(crate) fn reference(text: &str) -> Reference {
    const ENTITIES: [(&str, char); 5] =
        [("&amp;", '&'), ("&lt;", '<'), ("&gt;", '>'), ("&quot;", '"'), ("&apos;", '\'')];
    if let Some((name, c)) = ENTITIES.iter().find(|(name, _)| text.starts_with(name)) {
        return Reference::Char(*c, name.len());
    }
    let (digits, radix) = match (text.strip_prefix("&#x"), text.strip_prefix("&#")) {
        (Some(rest), _) => (rest, 16),
        (_, Some(rest)) => (rest, 10),
        _ => return Reference::Bare,
    };
    let count = digits.bytes().take_while(|&b| char::from(b).is_digit(radix)).count();
    if count == 0 || digits.as_bytes().get(count) != Some(&b';') {
        return Reference::Bare;
    }
    let length = text.len() - digits.len() + count + 1;
    match u32::from_str_radix(&digits[..count], radix).ok().and_then(char::from_u32) {
        Some(c) if is_allowed(c) => Reference::Char(c, length),
        _ => Reference::Forbidden(length),
    }
}

fn starts_name(c: char) -> bool {
    matches!(u32::from(c),
        0xC0..=0xD6 | 0xD8..=0xF6 | 0xF8..=0x2FF | 0x370..=0x37D | 0x37F..=0x1FFF
        | 0x200C..=0x200D | 0x2070..=0x218F | 0x2C00..=0x2FEF | 0x3001..=0xD7FF
        | 0xF900..=0xFDCF | 0xFDF0..=0xFFFD | 0x10000..=0xEFFFF)
}

fn continues_name(c: char) -> bool {
    matches!(u32::from(c), 0xB7 | 0x300..=0x36F | 0x203F..=0x2040)
}

#[test]
fn same_sees_a_difference_at_any_place() {
    for length in 0..40 {
        let name = "a".repeat(length);
        assert!(same(&name, &name.clone()) && !same(&name, &"a".repeat(length + 1)));
        (0..length)
            .for_each(|at| assert!(!same(&name, &format!("{}b{}", &name[..at], &name[at + 1..]))));
    }
}
