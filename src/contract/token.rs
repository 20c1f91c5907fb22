//! Takes the white space around each `token` out of a canonical payload, so that a handler which
//! reads XML or text gets the same value as one which reads JSON.

use std::ops::Range;

use super::shape::{Field, Shape};
use crate::xml::{self, Bounds, ElementRef};

pub(super) fn trim_all(canonical: String, shape: &Shape, root: &Field) -> String {
    let mut tokens = Vec::new();
    if shape.has_tokens
        && let Ok(document) = xml::parse_document(&canonical, Bounds::WIDEST)
    {
        find(&canonical, shape, Some(root), document.root(), &mut tokens);
    }
    if tokens.is_empty() {
        return canonical;
    }
    let (mut out, mut copied) = (String::with_capacity(canonical.len()), 0);
    for (span, value) in tokens {
        out.push_str(&canonical[copied..span.start]);
        xml::push_text(&mut out, &value);
        copied = span.end;
    }
    out + &canonical[copied..]
}

/// Collects each token that has white space around it: where it is, and its trimmed value.
fn find(
    canonical: &str,
    shape: &Shape,
    field: Option<&Field>,
    element: ElementRef<'_>,
    tokens: &mut Vec<(Range<usize>, String)>,
) {
    let ty = shape.governing(field, element);
    if ty.is_token()
        && let Some(text) = element.only_text().filter(|text| text.trim_ascii() != *text)
    {
        tokens.extend(text_span(canonical, element).map(|span| (span, text.trim_ascii().into())));
    }
    for child in element.children() {
        find(canonical, shape, ty.field_of(child), child, tokens);
    }
}

/// An element's name is a slice of the text that it was parsed from. Canonical form escapes `<` in
/// attributes and `>` in text, so those two mark the ends of a leaf's text.
fn text_span(canonical: &str, leaf: ElementRef<'_>) -> Option<Range<usize>> {
    let name = leaf.name().as_ptr().addr().checked_sub(canonical.as_ptr().addr())?;
    let end = name + canonical.get(name..)?.find('<')?;
    Some(canonical[..end].rfind('>')? + 1..end)
}
