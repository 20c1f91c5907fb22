//! Bytes in, bytes out: decoding, scanning, escaping and Exclusive C14N.

mod c14n;
mod chars;
mod cursor;
mod decode;
mod escape;
mod parse;
mod tree;

pub(crate) use c14n::canonicalize;
pub(crate) use chars::{
    Reference, first_forbidden, is_blank, is_name, is_space, local_part, name_end, reference, same,
    same_bytes, skip_space,
};
pub(crate) use cursor::{Cursor, Problem, SyntaxError, line_ends};
pub(crate) use decode::{decode, decode_yaml, wide_encoding, without_declaration};
pub(crate) use escape::{clip, printable, push_attribute, push_element, push_text};
pub(crate) use parse::{Bounds, parse_document, parse_element};
pub(crate) use tree::{Document, ElementRef, Node};

/// The namespace of `xsi:type` and `xsi:nil`.
pub(crate) const XSI_NAMESPACE: &str = "http://www.w3.org/2001/XMLSchema-instance";
/// The namespace that the prefix `xml` always has.
pub(crate) const XML_NAMESPACE: &str = "http://www.w3.org/XML/1998/namespace";

/// Whether no sender may choose a prefix for this namespace, or make it the default.
pub(crate) fn is_reserved_namespace(uri: &str) -> bool {
    matches!(uri, XML_NAMESPACE | "http://www.w3.org/2000/xmlns/")
}

/// The line and column, both from 1, of a byte offset.
pub(crate) fn position(text: &str, offset: usize) -> (usize, usize) {
    let before = &text[..text.floor_char_boundary(offset)];
    let line_start = before.rfind('\n').map_or(0, |at| at + 1);
    (before.matches('\n').count() + 1, before[line_start..].chars().count() + 1)
}
