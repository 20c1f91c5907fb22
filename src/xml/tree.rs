//! A parsed element: flat lists that borrow from the text, shared by every later stage.

use std::borrow::Cow;
use std::ops::Range;

use super::chars::{is_blank, local_part, same};
use super::cursor::line_ends;
use super::namespaces::XML_NAMESPACE;

/// One element and all in it. Nodes are in document order, and the root is node 0.
#[derive(Debug, Clone)]
pub(crate) struct Document<'a> {
    pub(super) nodes: Vec<Node<'a>>,
    pub(super) attributes: Vec<Attribute<'a>>,
    pub(super) bindings: Vec<Binding<'a>>,
    /// Elements, in order, whose values use a prefix that canonical form must keep declared.
    pub(super) kept: Vec<(usize, Scope)>,
    pub(super) misc: Vec<Misc<'a>>,
}

/// A comment or a processing instruction inside an element. "Misc" is XML's word for the two.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Misc<'a> {
    /// The index of the element that it is directly inside.
    pub parent: usize,
    /// Where it starts in the text.
    pub at: usize,
    pub(super) written: &'a str,
    /// The index of an instruction. A comment is not a node.
    pub(super) node: Option<usize>,
}

impl Misc<'_> {
    pub fn is_comment(self) -> bool {
        self.node.is_none()
    }
}

#[derive(Debug, Clone)]
pub(crate) enum Node<'a> {
    Element(Element<'a>),
    Text(Cow<'a, str>),
    /// A processing instruction, in canonical form.
    Instruction(String),
}

#[derive(Debug, Clone)]
pub(crate) struct Element<'a> {
    pub(super) name: &'a str,
    /// As a `bool`, it also has room for the node's variant, which saves a sixth of a tree.
    pub(super) is_prefixed: bool,
    pub(super) binding: Scope,
    pub(super) scope: Scope,
    pub(super) attributes: Range<u32>,
    /// The first node that is not inside this element.
    pub(super) end: u32,
}

#[derive(Debug, Clone)]
pub(crate) struct Attribute<'a> {
    pub name: &'a str,
    pub local: &'a str,
    pub value: Cow<'a, str>,
    pub(super) binding: Scope,
}

/// One namespace declaration, chained to those that were in scope before it.
#[derive(Debug, Clone)]
pub(super) struct Binding<'a> {
    pub prefix: &'a str,
    pub uri: Cow<'a, str>,
    pub outer: Scope,
    pub count: usize,
}

/// A binding, which also stands for the chain that it heads.
pub(super) type Scope = u32;
pub(super) const NO_NAMESPACE: Scope = 0;
pub(super) const XML_PREFIX: Scope = 1;

impl<'a> Document<'a> {
    pub(super) fn new() -> Self {
        Self {
            nodes: Vec::with_capacity(8),
            attributes: Vec::new(),
            bindings: Vec::new(),
            kept: Vec::new(),
            misc: Vec::new(),
        }
    }

    pub fn root(&self) -> ElementRef<'_> {
        self.element(0).expect("a document starts with its root")
    }

    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    pub fn element(&self, index: usize) -> Option<ElementRef<'_>> {
        match self.nodes.get(index)? {
            Node::Element(element) => Some(ElementRef { document: self, element, index }),
            _ => None,
        }
    }

    /// The comments and processing instructions, in order.
    pub fn misc(&self) -> &[Misc<'a>] {
        &self.misc
    }

    /// Replaces a processing instruction with the characters that it was written in.
    pub fn keep_as_text(&mut self, instruction: Misc<'a>) {
        if let Some(index) = instruction.node {
            self.nodes[index] = Node::Text(line_ends(instruction.written));
        }
    }

    /// Whether any prefix is declared.
    pub fn has_prefixes(&self) -> bool {
        self.bindings.iter().any(|binding| !binding.prefix.is_empty())
    }

    pub fn has_blank_text(&self) -> bool {
        self.nodes.iter().any(|node| matches!(node, Node::Text(text) if is_blank(text)))
    }

    /// Puts an element that has no prefix into `namespace`.
    pub fn adopt(&mut self, index: usize, namespace: &'a str) {
        let last = self.bindings.last();
        let binding = if last.is_some_and(|last| last.prefix.is_empty() && last.uri == namespace) {
            self.bindings.len() as Scope + XML_PREFIX
        } else {
            self.bind(NO_NAMESPACE, "", Cow::Borrowed(namespace))
        };
        if let Node::Element(element) = &mut self.nodes[index] {
            element.binding = binding;
        }
    }

    /// Removes the text directly inside an element.
    pub fn drop_text(&mut self, index: usize) {
        let end = self.element(index).map_or(0, |element| element.end());
        let mut at = index + 1;
        while at < end {
            if let Node::Text(text) = &mut self.nodes[at] {
                *text = Cow::Borrowed("");
            }
            at = self.after(at);
        }
    }

    /// Has canonical form declare `prefix` at this element, though no name there uses it.
    /// Elements must be given in document order.
    pub fn keep_prefix(&mut self, index: usize, prefix: &str) {
        let found = self.element(index).and_then(|at| self.resolve(at.element.scope, prefix));
        self.kept.extend(found.map(|binding| (index, binding)));
    }

    pub(super) fn bind(&mut self, outer: Scope, prefix: &'a str, uri: Cow<'a, str>) -> Scope {
        let count = self.binding(outer).map_or(0, |binding| binding.count) + 1;
        self.bindings.push(Binding { prefix, uri, outer, count });
        self.bindings.len() as Scope + XML_PREFIX
    }

    pub(super) fn binding(&self, scope: Scope) -> Option<&Binding<'a>> {
        self.bindings.get(scope.checked_sub(XML_PREFIX + 1)? as usize)
    }

    pub(super) fn resolve(&self, mut scope: Scope, prefix: &str) -> Option<Scope> {
        while let Some(binding) = self.binding(scope) {
            if same(binding.prefix, prefix) {
                return Some(scope);
            }
            scope = binding.outer;
        }
        match prefix {
            _ if prefix.is_empty() => Some(NO_NAMESPACE),
            "xml" => Some(XML_PREFIX),
            _ => None,
        }
    }

    /// The prefix and the URI of a binding.
    pub(super) fn namespace(&self, scope: Scope) -> (&str, &str) {
        match self.binding(scope) {
            Some(binding) => (binding.prefix, &binding.uri),
            None if scope == XML_PREFIX => ("xml", XML_NAMESPACE),
            None => ("", ""),
        }
    }

    fn after(&self, index: usize) -> usize {
        self.element(index).map_or(index + 1, |element| element.end())
    }
}

/// An element together with its document.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ElementRef<'d> {
    pub(super) document: &'d Document<'d>,
    pub(super) element: &'d Element<'d>,
    pub index: usize,
}

impl<'d> ElementRef<'d> {
    /// The name as written, with its prefix.
    pub fn name(self) -> &'d str {
        self.element.name
    }

    pub fn local(self) -> &'d str {
        if self.element.is_prefixed { local_part(self.name()) } else { self.name() }
    }

    /// The namespace; empty if there is none.
    pub fn namespace(self) -> &'d str {
        self.document.namespace(self.element.binding).1
    }

    /// The index of the first node after this element.
    pub fn end(self) -> usize {
        self.element.end as usize
    }

    /// The attributes with their namespaces, in canonical order. Declarations are not among them.
    pub fn attributes(self) -> impl Iterator<Item = (&'d str, &'d Attribute<'d>)> {
        let Range { start, end } = self.element.attributes;
        let attributes = self.document.attributes[start as usize..end as usize].iter();
        attributes.map(move |attribute| (self.document.namespace(attribute.binding).1, attribute))
    }

    pub fn attribute(self, namespace: &str, local: &str) -> Option<&'d str> {
        let mut attributes = self.attributes();
        let found =
            attributes.find(|(uri, found)| same(found.local, local) && same(uri, namespace));
        found.map(|(_, attribute)| &*attribute.value)
    }

    /// The prefixes and URIs declared here and above, innermost first.
    pub fn declarations(self) -> impl Iterator<Item = (&'d str, &'d str)> {
        let innermost = self.document.binding(self.element.scope);
        std::iter::successors(innermost, move |binding| self.document.binding(binding.outer))
            .map(|binding| (binding.prefix, &*binding.uri))
    }

    /// The nodes directly inside, each with the element that it is, if it is one.
    pub fn content(self) -> impl Iterator<Item = (&'d Node<'d>, Option<ElementRef<'d>>)> {
        let document = self.document;
        let inside = move |index: usize| (index < self.end()).then_some(index);
        std::iter::successors(inside(self.index + 1), move |&at| inside(document.after(at)))
            .map(move |at| (&document.nodes[at], document.element(at)))
    }

    pub fn children(self) -> impl Iterator<Item = ElementRef<'d>> {
        self.content().filter_map(|(_, element)| element)
    }

    /// The runs of text directly inside.
    pub fn texts(self) -> impl Iterator<Item = &'d str> {
        self.content().filter_map(|(node, _)| match node {
            Node::Text(text) => Some(&**text),
            _ => None,
        })
    }

    /// What is inside, if that is no more than one run of text.
    pub fn only_text(self) -> Option<&'d str> {
        match &self.document.nodes[self.index + 1..self.end()] {
            [] => Some(""),
            [Node::Text(text)] => Some(text),
            _ => None,
        }
    }

    /// All the text inside, at any depth.
    pub fn text(self) -> Cow<'d, str> {
        let mut all = Cow::Borrowed("");
        for node in &self.document.nodes[self.index + 1..self.end()] {
            match node {
                Node::Text(text) if all.is_empty() => all = Cow::Borrowed(&**text),
                Node::Text(text) => all.to_mut().push_str(text),
                _ => {}
            }
        }
        all
    }
}
