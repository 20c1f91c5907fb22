//! A parsed element: flat lists that point into the text, shared by every later stage.
//! A text may have two nodes in every five bytes, so their size decides a large message's memory.

use std::borrow::Cow;
use std::num::NonZeroU32;

use smallvec::SmallVec;

use super::chars::{is_blank, local_part, same};
use super::cursor::line_ends;
use super::namespaces::XML_NAMESPACE;
use super::span::{Span, Strings};

/// One element and all in it. Nodes are in document order, and the root is node 0.
#[derive(Debug, Clone)]
pub(crate) struct Document<'a> {
    pub(super) strings: Strings<'a>,
    pub(super) nodes: Vec<StoredNode>,
    tags: SmallVec<[StartTag; 4]>,
    pub(super) attributes: Vec<StoredAttribute>,
    pub(super) bindings: Vec<Binding<'a>>,
    /// Elements, in order, whose values use a prefix that canonical form must keep declared.
    pub(super) kept: Vec<(usize, Scope)>,
    pub(super) misc: Vec<Misc>,
}

/// A comment or a processing instruction inside an element. "Misc" is XML's word for the two.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Misc {
    pub(super) parent: u32,
    pub(super) written: Span,
    /// The index of an instruction. A comment is not a node.
    pub(super) node: Option<NonZeroU32>,
}

impl Misc {
    /// The index of the element that it is directly inside.
    pub fn parent(self) -> usize {
        self.parent as usize
    }

    /// Where it starts in the text.
    pub fn start(self) -> usize {
        self.written.start()
    }

    pub fn is_comment(self) -> bool {
        self.node.is_none()
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Node<'d> {
    Element(ElementRef<'d>),
    Text(&'d str),
    /// A processing instruction, in canonical form.
    Instruction(&'d str),
}

#[derive(Debug, Clone, Copy)]
pub(super) enum StoredNode {
    Element(Element),
    Leaf { text: Span, is_instruction: bool },
}

const _: () = assert!(size_of::<StoredNode>() == 16);

#[derive(Debug, Clone, Copy)]
pub(super) struct Element {
    pub name: Span,
    /// The index of its [`StartTag`].
    pub tag: u32,
    /// The first node that is not inside this element. Its zero has room for the node's variant.
    pub end: NonZeroU32,
}

/// What a start tag says beside its name. Elements in a row share one if they can.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct StartTag {
    pub is_prefixed: bool,
    pub binding: Scope,
    pub scope: Scope,
    /// Where its attributes start and end among the document's.
    pub attributes: [u32; 2],
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Attribute<'d> {
    pub name: &'d str,
    pub local: &'d str,
    pub value: &'d str,
    pub(super) binding: Scope,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct StoredAttribute {
    pub name: Span,
    pub value: Span,
    /// It has one only if its name has a prefix.
    pub binding: Scope,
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
    pub(super) fn new(text: &'a str) -> Self {
        Self {
            strings: Strings::new(text),
            nodes: Vec::with_capacity(16),
            tags: SmallVec::new(),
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

    #[inline]
    pub fn element(&self, index: usize) -> Option<ElementRef<'_>> {
        match self.nodes.get(index)? {
            StoredNode::Element(element) => Some(ElementRef { document: self, element, index }),
            StoredNode::Leaf { .. } => None,
        }
    }

    /// The comments and processing instructions, in order.
    pub fn misc(&self) -> &[Misc] {
        &self.misc
    }

    /// Replaces a processing instruction with the characters that it was written in.
    pub fn keep_as_text(&mut self, instruction: Misc) {
        if let Some(index) = instruction.node {
            let text = self.strings.add(line_ends(self.strings.written(instruction.written)));
            self.nodes[index.get() as usize] = StoredNode::Leaf { text, is_instruction: false };
        }
    }

    /// Whether any prefix is declared.
    pub fn has_prefixes(&self) -> bool {
        self.bindings.iter().any(|binding| !binding.prefix.is_empty())
    }

    pub fn has_blank_text(&self) -> bool {
        (0..self.len()).any(|index| self.text(index).is_some_and(is_blank))
    }

    /// Puts an element that has no prefix into `namespace`.
    pub fn adopt(&mut self, index: usize, namespace: &'a str) {
        let last = self.bindings.last();
        let binding = if last.is_some_and(|last| last.prefix.is_empty() && last.uri == namespace) {
            self.bindings.len() as Scope + XML_PREFIX
        } else {
            self.bind(NO_NAMESPACE, "", Cow::Borrowed(namespace))
        };
        if let StoredNode::Element(element) = self.nodes[index] {
            let tag = self.add_tag(StartTag { binding, ..self.tags[element.tag as usize] });
            self.nodes[index] = StoredNode::Element(Element { tag, ..element });
        }
    }

    /// Removes the text directly inside an element.
    pub fn drop_text(&mut self, index: usize) {
        let end = self.element(index).map_or(0, |element| element.end());
        let mut at = index + 1;
        while at < end {
            if let StoredNode::Leaf { text, is_instruction: false } = &mut self.nodes[at] {
                *text = Span::EMPTY;
            }
            at = self.after(at);
        }
    }

    /// Has canonical form declare `prefix` at this element, though no name there uses it.
    /// Elements must be given in document order.
    pub fn keep_prefix(&mut self, index: usize, prefix: &str) {
        let found = self.element(index).and_then(|at| self.resolve(at.tag().scope, prefix));
        self.kept.extend(found.map(|binding| (index, binding)));
    }

    #[inline]
    pub(super) fn add_tag(&mut self, tag: StartTag) -> u32 {
        if self.tags.last() != Some(&tag) {
            self.tags.push(tag);
        }
        self.tags.len() as u32 - 1
    }

    /// An attribute with its namespace.
    #[inline]
    pub(super) fn attribute(&self, stored: &StoredAttribute) -> (&str, Attribute<'_>) {
        let (name, binding) = (self.strings.written(stored.name), stored.binding);
        let local = if binding == NO_NAMESPACE { name } else { local_part(name) };
        let value = self.strings.get(stored.value);
        (self.namespace(binding).1, Attribute { name, local, value, binding })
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

    #[inline]
    fn text(&self, index: usize) -> Option<&str> {
        match self.nodes[index] {
            StoredNode::Leaf { text, is_instruction: false } => Some(self.strings.get(text)),
            _ => None,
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
    element: &'d Element,
    pub index: usize,
}

impl<'d> ElementRef<'d> {
    /// The name as written, with its prefix.
    #[inline]
    pub fn name(self) -> &'d str {
        self.document.strings.written(self.element.name)
    }

    pub fn local(self) -> &'d str {
        if self.tag().is_prefixed { local_part(self.name()) } else { self.name() }
    }

    /// The namespace; empty if there is none.
    pub fn namespace(self) -> &'d str {
        self.document.namespace(self.tag().binding).1
    }

    /// The index of the first node after this element.
    pub fn end(self) -> usize {
        self.element.end.get() as usize
    }

    /// The attributes with their namespaces, in canonical order. Declarations are not among them.
    pub fn attributes(self) -> impl Iterator<Item = (&'d str, Attribute<'d>)> {
        let [start, end] = self.tag().attributes;
        let attributes = self.document.attributes[start as usize..end as usize].iter();
        attributes.map(move |attribute| self.document.attribute(attribute))
    }

    pub fn attribute(self, namespace: &str, local: &str) -> Option<&'d str> {
        let mut attributes = self.attributes();
        let found =
            attributes.find(|(uri, found)| same(found.local, local) && same(uri, namespace));
        found.map(|(_, attribute)| attribute.value)
    }

    /// The prefixes and URIs declared here and above, innermost first.
    pub fn declarations(self) -> impl Iterator<Item = (&'d str, &'d str)> {
        let innermost = self.document.binding(self.tag().scope);
        std::iter::successors(innermost, move |binding| self.document.binding(binding.outer))
            .map(|binding| (binding.prefix, &*binding.uri))
    }

    /// The nodes directly inside.
    pub fn content(self) -> impl Iterator<Item = Node<'d>> {
        let document = self.document;
        self.inside().map(move |index| match &document.nodes[index] {
            StoredNode::Element(element) => Node::Element(ElementRef { document, element, index }),
            &StoredNode::Leaf { text, is_instruction } => match is_instruction {
                true => Node::Instruction(document.strings.get(text)),
                false => Node::Text(document.strings.get(text)),
            },
        })
    }

    pub fn children(self) -> impl Iterator<Item = ElementRef<'d>> {
        self.inside().filter_map(move |index| self.document.element(index))
    }

    /// The runs of text directly inside.
    pub fn texts(self) -> impl Iterator<Item = &'d str> {
        self.inside().filter_map(move |index| self.document.text(index))
    }

    /// What is inside, if that is no more than one run of text.
    pub fn only_text(self) -> Option<&'d str> {
        match self.end() - self.index {
            1 => Some(""),
            2 => self.document.text(self.index + 1),
            _ => None,
        }
    }

    /// All the text inside, at any depth.
    pub fn text(self) -> Cow<'d, str> {
        let mut all = Cow::Borrowed("");
        for text in (self.index + 1..self.end()).filter_map(|index| self.document.text(index)) {
            if all.is_empty() { all = Cow::Borrowed(text) } else { all.to_mut().push_str(text) }
        }
        all
    }

    #[inline]
    pub(super) fn tag(self) -> &'d StartTag {
        &self.document.tags[self.element.tag as usize]
    }

    /// The indices of the nodes directly inside.
    fn inside(self) -> impl Iterator<Item = usize> {
        let inside = move |index: usize| (index < self.end()).then_some(index);
        std::iter::successors(inside(self.index + 1), move |&at| inside(self.document.after(at)))
    }
}
