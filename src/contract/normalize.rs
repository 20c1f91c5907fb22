//! What the pipeline does to a parsed payload before validating it: it gives an unqualified one
//! its listener's namespace and drops the whitespace between children.

use super::shape::{Content, Field, Shape, Type};
use crate::xml::{self, Document, ElementRef, XSI_NAMESPACE};

pub(super) fn normalize<'a>(document: &mut Document<'a>, shape: &'a Shape, root: &'a Field) {
    let adopting = document.root().namespace().is_empty() && !root.namespace.is_empty();
    // With no namespace to give and no prefix in scope, only blank text is left to look for.
    let has_prefixes = document.has_prefixes();
    if !adopting && !has_prefixes && !document.has_blank_text() {
        return;
    }
    // The open elements: where each ends, and its type.
    let mut open: Vec<(usize, &Type)> = Vec::new();
    for index in 0..document.len() {
        let Some(element) = document.element(index) else { continue };
        let is_plain_leaf = element.only_text().is_some_and(|text| !xml::is_blank(text));
        if is_plain_leaf && !adopting && !has_prefixes {
            continue;
        }
        while open.pop_if(|(end, _)| *end <= index).is_some() {}
        let field = open.last().map_or(Some(root), |(_, parent)| parent.field_of(element));
        if adopting && element.namespace().is_empty() {
            document.adopt(index, &field.unwrap_or(root).namespace);
        }
        let Some(element) = document.element(index) else { continue };
        let ty = shape.governing(field, element);
        open.push((element.end(), ty));
        let prefixes = if has_prefixes { prefixes_in_values(ty, element) } else { Vec::new() };
        let layout = has_layout(ty, element);
        if layout {
            document.drop_text(index);
        }
        prefixes.iter().for_each(|prefix| document.keep_prefix(index, prefix));
    }
}

/// Whether the element has text, all of which is only there to lay out its children.
fn has_layout(ty: &Type, element: ElementRef<'_>) -> bool {
    let holds_elements = match &ty.content {
        Content::Elements(elements) => !elements.mixed,
        Content::Any => element.children().next().is_some(),
        Content::Text(_) => false,
    };
    holds_elements && element.texts().next().is_some() && element.texts().all(xml::is_blank)
}

/// Exclusive C14N drops a declaration that only a value uses, which would change that value.
fn prefixes_in_values(ty: &Type, element: ElementRef<'_>) -> Vec<String> {
    let mut prefixes = Vec::new();
    let mut note = |value: &str| {
        let names = value.split_whitespace().filter_map(|name| name.split_once(':'));
        prefixes.extend(names.map(|(prefix, _)| prefix.to_owned()));
    };
    for (namespace, attribute) in element.attributes().filter(|(_, a)| a.value.contains(':')) {
        let declared = ty.attributes.iter().find(|declared| declared.name == attribute.local);
        if (namespace, attribute.local) == (XSI_NAMESPACE, "type")
            || declared.is_some_and(|declared| declared.simple.holds_names())
        {
            note(attribute.value);
        }
    }
    if matches!(&ty.content, Content::Text(simple) if simple.holds_names()) {
        note(&element.text());
    }
    prefixes
}
