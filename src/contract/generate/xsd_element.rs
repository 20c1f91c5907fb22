//! The elements of an XSD that is being written.

use crate::xml;

/// An element of the XSD namespace.
#[derive(Default)]
pub(super) struct XsdElement {
    pub name: &'static str,
    pub attributes: Vec<(&'static str, String)>,
    pub children: Vec<XsdElement>,
    pub text: String,
}

impl XsdElement {
    pub fn new(name: &'static str) -> Self {
        Self { name, ..Self::default() }
    }

    pub fn with(mut self, attribute: &'static str, value: impl ToString) -> Self {
        self.attributes.push((attribute, value.to_string()));
        self
    }

    pub fn holding(mut self, children: impl IntoIterator<Item = XsdElement>) -> Self {
        self.children.extend(children);
        self
    }

    pub fn write(&self, out: &mut String, depth: usize) {
        let indent = "  ".repeat(depth);
        out.extend([&indent, "<xs:", self.name]);
        self.attributes.iter().for_each(|(name, value)| xml::push_attribute(out, name, value));
        if self.children.is_empty() && self.text.is_empty() {
            return out.push_str("/>\n");
        }
        out.push('>');
        xml::push_text(out, &self.text);
        if !self.children.is_empty() {
            out.push('\n');
            self.children.iter().for_each(|child| child.write(out, depth + 1));
            out.push_str(&indent);
        }
        out.extend(["</xs:", self.name, ">\n"]);
    }
}
