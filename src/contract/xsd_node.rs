//! One element of an XSD document, with its names resolved.

use super::shape::resolve_name;
use super::source::{ANNOTATION_NAMESPACE, XSD_NAMESPACE};
use crate::xml::ElementRef;

/// An element of a schema document.
#[derive(Clone, Copy)]
pub(super) struct XsdNode<'d> {
    pub element: ElementRef<'d>,
    pub root: ElementRef<'d>,
    pub number: usize,
    pub inherited: &'d str,
}

pub(super) type Name<'d> = (&'d str, &'d str);

impl<'d> XsdNode<'d> {
    pub fn parts(self) -> impl Iterator<Item = Self> {
        let children = self.element.children().filter(|child| child.namespace() == XSD_NAMESPACE);
        children.map(move |element| Self { element, ..self })
    }

    pub fn part(self, kinds: &[&str]) -> Option<Self> {
        self.parts().find(|part| kinds.contains(&part.element.local()))
    }

    pub fn is(self, kind: &str) -> bool {
        self.element.local() == kind
    }

    pub fn get(self, attribute: &str) -> Option<&'d str> {
        self.element.attribute("", attribute)
    }

    pub fn has(self, attribute: &str) -> bool {
        self.get(attribute).is_some()
    }

    pub fn flag(self, attribute: &str) -> bool {
        matches!(self.get(attribute).map(str::trim), Some("true" | "1"))
    }

    pub fn annotated(self, attribute: &str) -> Option<&'d str> {
        self.element.attribute(ANNOTATION_NAMESPACE, attribute)
    }

    pub fn target(self) -> &'d str {
        self.root.attribute("", "targetNamespace").unwrap_or(self.inherited)
    }

    pub fn name(self) -> Name<'d> {
        (self.target(), self.get("name").unwrap_or_default().trim())
    }

    /// The namespace of a local declaration.
    pub fn local_namespace(self, default_form: &str) -> &'d str {
        match self.get("form").or(self.root.attribute("", default_form)).map(str::trim) {
            Some("qualified") => self.target(),
            _ => "",
        }
    }

    pub fn resolve(self, name: &'d str) -> Name<'d> {
        match resolve_name(self.element, name) {
            ("", local) if self.root.attribute("", "targetNamespace").is_none() => {
                (self.inherited, local)
            }
            resolved => resolved,
        }
    }

    pub fn contains(self, other: Self) -> bool {
        self.number == other.number
            && (self.element.index..self.element.end()).contains(&other.element.index)
    }

    pub fn documentation(self) -> Option<String> {
        let text = self.part(&["annotation"])?.part(&["documentation"])?.element.text();
        Some(text.split_whitespace().collect::<Vec<_>>().join(" ")).filter(|text| !text.is_empty())
    }
}
