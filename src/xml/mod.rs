//! Bytes in, bytes out: decoding, scanning, escaping and Exclusive C14N.

mod c14n;
mod chars;
mod cursor;
mod declaration;
mod decode;
mod escape;
mod namespaces;
mod parse;
mod span;
mod text;
mod tree;

pub(crate) use c14n::{canonicalize, canonicalize_within};
pub(crate) use chars::{
    Reference, first_forbidden, is_blank, is_name, is_space, local_part, name_end, position,
    reference, same, same_bytes, skip_space,
};
pub(crate) use cursor::{Cursor, Problem, SyntaxError, line_ends};
pub(crate) use declaration::check_declaration;
pub(crate) use decode::{decode, decode_yaml, wide_encoding, without_declaration};
pub(crate) use escape::{
    clip, printable, push_attribute, push_element, push_text, spell_forbidden,
};
pub(crate) use namespaces::{XML_NAMESPACE, XSI_NAMESPACE, is_reserved_namespace};
pub(crate) use parse::{Bounds, parse_document, parse_element};
pub(crate) use text::text_inside;
pub(crate) use tree::{Document, ElementRef, Node};
