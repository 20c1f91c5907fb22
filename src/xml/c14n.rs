//! Exclusive XML Canonicalization 1.0, without comments.

use super::chars::same;
use super::escape::{push_attribute, push_text};
use super::tree::{ElementRef, NO_NAMESPACE, Node, Scope};

/// The canonical form of an element and all in it.
pub(crate) fn canonicalize(root: ElementRef<'_>, capacity: usize) -> String {
    canonicalize_within(root, capacity, usize::MAX).unwrap_or_default()
}

/// The same, unless it has more than `max_bytes`.
pub(crate) fn canonicalize_within(
    root: ElementRef<'_>,
    capacity: usize,
    max_bytes: usize,
) -> Option<String> {
    let mut writer =
        Writer { out: String::with_capacity(capacity), declared: Vec::new(), max_bytes };
    writer.element(root, NO_NAMESPACE);
    Some(writer.out).filter(|out| out.len() <= max_bytes)
}

struct Writer<'d> {
    out: String,
    /// The declarations written on the open elements, outermost first.
    declared: Vec<(&'d str, &'d str)>,
    max_bytes: usize,
}

impl<'d> Writer<'d> {
    // The recursion is as deep as the document, which the parser has bounded.
    fn element(&mut self, element: ElementRef<'d>, parent: Scope) {
        let (outer, name, binding) = (self.declared.len(), element.name(), element.tag().binding);
        self.out.push('<');
        self.out.push_str(name);
        // Most elements use no prefix but their parent's.
        if parent != binding
            || element.attributes().any(|(namespace, _)| !namespace.is_empty())
            || !element.document.kept.is_empty()
        {
            self.declarations(element, outer);
        }
        for (_, attribute) in element.attributes() {
            push_attribute(&mut self.out, attribute.name, attribute.value);
        }
        self.out.push('>');
        for content in element.content() {
            match content {
                Node::Element(child) => self.element(child, binding),
                Node::Text(text) => push_text(&mut self.out, text),
                Node::Instruction(text) => self.out.push_str(text),
            }
        }
        self.out.push_str("</");
        self.out.push_str(name);
        self.out.push('>');
        self.declared.truncate(outer);
    }

    /// Declares the prefixes that this element uses and that no written ancestor has declared alike.
    fn declarations(&mut self, element: ElementRef<'d>, outer: usize) {
        // Only a declaration is written more often than it was read, so only here must writing stop.
        if self.out.len() > self.max_bytes {
            return;
        }
        let document = element.document;
        let prefixed = element.attributes().filter(|(namespace, _)| !namespace.is_empty());
        let kept = &document.kept[document.kept.partition_point(|(at, _)| *at < element.index)..];
        let used = std::iter::once(element.tag().binding)
            .chain(prefixed.map(|(_, attribute)| attribute.binding))
            .chain(kept.iter().take_while(|(at, _)| *at == element.index).map(|(_, kept)| *kept));
        for (prefix, uri) in used.map(|binding| document.namespace(binding)) {
            let current = self.declared.iter().rev().find(|(declared, _)| same(declared, prefix));
            if prefix != "xml" && !same(current.map_or("", |(_, uri)| uri), uri) {
                self.declared.push((prefix, uri));
            }
        }
        self.declared[outer..].sort_unstable();
        for (prefix, uri) in &self.declared[outer..] {
            match *prefix {
                "" => push_attribute(&mut self.out, "xmlns", uri),
                _ => push_attribute(&mut self.out, &format!("xmlns:{prefix}"), uri),
            }
        }
    }
}
