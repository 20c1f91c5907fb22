//! The strict parser: XML 1.0 with namespaces, and no DTD.
//!
//! It can start anywhere in a text and stops where the element ends, which is how a payload is
//! read out of prose without being copied.

use std::borrow::Cow;
use std::num::NonZeroU32;

use super::chars::{self, is_name, name_end, same};
use super::cursor::{Cursor, Parsed, Problem, SyntaxError, append};
use super::namespaces::{XML_NAMESPACE, is_reserved_namespace};
use super::span::{MAX_TEXT_BYTES, Span};
use super::tree::{
    Document, Element, Misc, NO_NAMESPACE, Scope, StartTag, StoredAttribute, StoredNode,
};

/// The limits on a document's structure.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Bounds {
    /// Every walk over a document recurses, so this is what protects the stack.
    pub max_depth: usize,
    /// For one element, and also for the namespace declarations in scope: both are searched in turn.
    pub max_attributes: usize,
}

impl Bounds {
    /// The widest that an organism may set, for text that has passed its own bounds already.
    pub const WIDEST: Self = Self { max_depth: 512, max_attributes: usize::MAX };
}

impl Default for Bounds {
    fn default() -> Self {
        Self { max_depth: 128, max_attributes: 256 }
    }
}

/// Parses a whole document: an optional declaration, one element, and comments around it.
pub(crate) fn parse_document(text: &str, bounds: Bounds) -> Result<Document<'_>, SyntaxError> {
    let mut parser = Parser::new(text, 0, bounds);
    if text.starts_with("<?xml") && name_end(text, 2) == 5 {
        parser.cursor.until("?>", "the XML declaration")?;
    }
    parser.cursor.skip_misc()?;
    if !parser.cursor.rest().starts_with('<') {
        parser.cursor.malformed::<()>("expected a start tag".into())?;
    }
    parser.root(NO_NAMESPACE)?;
    parser.cursor.skip_misc()?;
    if !parser.cursor.rest().is_empty() {
        parser.cursor.malformed::<()>("there is more after the root element".into())?;
    }
    Ok(parser.document)
}

/// Parses the element whose `<` is at `start`, and says where it ends.
/// `inherited` are the prefixes and URIs declared around it.
pub(crate) fn parse_element<'a>(
    text: &'a str,
    start: usize,
    inherited: &'a [(String, String)],
    bounds: Bounds,
) -> Result<(Document<'a>, usize), SyntaxError> {
    let mut parser = Parser::new(text, start, bounds);
    let scope = inherited.iter().fold(NO_NAMESPACE, |outer, (prefix, uri)| {
        parser.document.bind(outer, prefix, Cow::Borrowed(uri))
    });
    parser.root(scope)?;
    Ok((parser.document, parser.cursor.at))
}

/// Doubling would copy a large document's lists over and over, and hold both copies at its peak.
/// Room that is never written to takes no memory.
#[inline]
fn make_room<T>(list: &mut Vec<T>, unread: &str) {
    /// From this length on, a list gets room for all that the text can still hold.
    const LARGE: usize = 1 << 14;
    if list.len() + 1 >= list.capacity() {
        // No text has more than a node for every two bytes.
        let most = unread.len() / 2 + 2;
        if list.len() < LARGE || list.try_reserve_exact(most).is_err() {
            list.reserve_exact((list.len() * 7).min(most / 2).max(list.len()).max(4));
        }
    }
}

struct Parser<'a> {
    cursor: Cursor<'a>,
    depth: usize,
    bounds: Bounds,
    document: Document<'a>,
}

impl<'a> Parser<'a> {
    fn new(text: &'a str, at: usize, bounds: Bounds) -> Self {
        Self { cursor: Cursor { text, at }, depth: 0, bounds, document: Document::new(text) }
    }

    #[inline]
    fn root(&mut self, scope: Scope) -> Parsed<()> {
        if self.cursor.text.len() > MAX_TEXT_BYTES {
            return self.cursor.malformed("a text of 2 GiB or more cannot be parsed".into());
        }
        self.element(scope)
    }

    fn element(&mut self, outer: Scope) -> Parsed<()> {
        self.depth += 1;
        if self.depth > self.bounds.max_depth {
            return self.cursor.fail(Problem::TooDeep(self.bounds.max_depth));
        }
        let index = self.document.nodes.len();
        make_room(&mut self.document.nodes, self.cursor.rest());
        let (name, scope, empty) = self.start_tag(outer)?;
        if !empty {
            self.content(index, name, scope)?;
        }
        let end = NonZeroU32::new(self.document.nodes.len() as u32);
        if let (StoredNode::Element(element), Some(end)) = (&mut self.document.nodes[index], end) {
            element.end = end;
        }
        self.depth -= 1;
        Ok(())
    }

    fn content(&mut self, parent: usize, name: &str, scope: Scope) -> Parsed<()> {
        loop {
            let mut run = self.cursor.run(name)?;
            while self.cursor.bytes().starts_with(b"<!") {
                let at = self.cursor.at;
                self.cursor.comment()?;
                self.note_misc(parent, at, None);
                append(&mut run, self.cursor.run(name)?);
            }
            if !run.is_empty() {
                self.add_leaf(run, false);
            }
            match self.cursor.bytes() {
                [_, b'/', ..] => return self.cursor.close_tag(name),
                [_, b'?', ..] => {
                    let at = self.cursor.at;
                    let instruction = self.cursor.instruction()?;
                    self.note_misc(parent, at, NonZeroU32::new(self.document.nodes.len() as u32));
                    make_room(&mut self.document.nodes, self.cursor.rest());
                    self.add_leaf(instruction.into(), true);
                }
                _ => self.element(scope)?,
            }
        }
    }

    #[inline]
    fn add_leaf(&mut self, text: Cow<'a, str>, is_instruction: bool) {
        let text = self.document.strings.add(text);
        self.document.nodes.push(StoredNode::Leaf { text, is_instruction });
    }

    fn note_misc(&mut self, parent: usize, at: usize, node: Option<NonZeroU32>) {
        let written = Span::new(at, self.cursor.at - at);
        make_room(&mut self.document.misc, self.cursor.rest());
        self.document.misc.push(Misc { parent: parent as u32, written, node });
    }

    /// Adds the element. Gives its name, its scope, and whether its tag closes itself.
    #[inline]
    fn start_tag(&mut self, mut scope: Scope) -> Parsed<(&'a str, Scope, bool)> {
        self.cursor.at += 1;
        let (start, name) = (self.cursor.at, self.cursor.name()?);
        let first = self.document.attributes.len();
        let own_bindings = self.document.bindings.len();
        let empty = loop {
            let spaced = self.cursor.space();
            if self.cursor.eat(">") {
                break false;
            } else if self.cursor.eat("/>") {
                break true;
            } else if !spaced || self.cursor.rest().starts_with('/') {
                return self.cursor.unexpected(&format!("the start tag of <{name}>"));
            }
            let (attribute, value) = self.cursor.attribute()?;
            let declared = (attribute == "xmlns").then_some("");
            if let Some(prefix) = declared.or_else(|| attribute.strip_prefix("xmlns:")) {
                self.check_declaration(attribute, prefix, &value, own_bindings)?;
                scope = self.document.bind(scope, prefix, value);
            } else {
                let strings = &mut self.document.strings;
                let (name, value) = (strings.add(attribute.into()), strings.add(value));
                make_room(&mut self.document.attributes, self.cursor.rest());
                self.document.attributes.push(StoredAttribute {
                    name,
                    value,
                    binding: NO_NAMESPACE,
                });
            }
            let declarations = self.document.binding(scope).map_or(0, |binding| binding.count);
            if declarations.max(self.document.attributes.len() - first) > self.bounds.max_attributes
            {
                return self.cursor.fail(Problem::TooManyAttributes(self.bounds.max_attributes));
            }
        };
        let (binding, local) = self.resolve(scope, name)?;
        self.resolve_attributes(scope, first)?;
        let last = self.document.attributes.len();
        let attributes = if first == last { [0, 0] } else { [first as u32, last as u32] };
        let is_prefixed = local.len() < name.len();
        let tag = self.document.add_tag(StartTag { is_prefixed, binding, scope, attributes });
        let element = Element { name: Span::new(start, name.len()), tag, end: NonZeroU32::MAX };
        self.document.nodes.push(StoredNode::Element(element));
        Ok((name, scope, empty))
    }

    fn check_declaration(&self, name: &str, prefix: &str, uri: &str, own: usize) -> Parsed<()> {
        if self.document.bindings[own..].iter().any(|binding| binding.prefix == prefix) {
            return self.cursor.malformed(format!("the attribute {name} is given twice"));
        }
        let is_xml = prefix == "xml" && uri == XML_NAMESPACE;
        if (!is_xml && (matches!(prefix, "xml" | "xmlns") || is_reserved_namespace(uri)))
            || (name != "xmlns" && (uri.is_empty() || !is_name(prefix)))
        {
            return self.cursor.malformed(format!("{name} is not a valid namespace declaration"));
        }
        Ok(())
    }

    /// Gives the attributes from `first` on their namespaces and their canonical order.
    fn resolve_attributes(&mut self, scope: Scope, first: usize) -> Parsed<()> {
        if first == self.document.attributes.len() {
            return Ok(());
        }
        let mut all = std::mem::take(&mut self.document.attributes);
        for attribute in &mut all[first..] {
            let name = self.document.strings.written(attribute.name);
            if name.contains(':') {
                attribute.binding = self.resolve(scope, name)?.0;
            }
        }
        let order = |a: &StoredAttribute, b: &StoredAttribute| {
            let ((a_uri, a), (b_uri, b)) = (self.document.attribute(a), self.document.attribute(b));
            match same(a_uri, b_uri) {
                true => a.local.bytes().cmp(b.local.bytes()),
                false => a_uri.cmp(b_uri),
            }
        };
        all[first..].sort_unstable_by(order);
        if let Some(pair) = all[first..].windows(2).find(|pair| order(&pair[0], &pair[1]).is_eq()) {
            let name = self.document.strings.written(pair[1].name);
            return self.cursor.malformed(format!("the attribute {name} is given twice"));
        }
        self.document.attributes = all;
        Ok(())
    }

    #[inline]
    fn resolve(&self, scope: Scope, name: &'a str) -> Parsed<(Scope, &'a str)> {
        let local = chars::local_part(name);
        let prefix = &name[..(name.len() - local.len()).saturating_sub(1)];
        if !prefix.is_empty() && !is_name(local) {
            return self.cursor.malformed(format!("{name} is not a valid name"));
        }
        match self.document.resolve(scope, prefix) {
            Some(binding) => Ok((binding, local)),
            None => self.cursor.malformed(format!("the prefix of {name} is not declared")),
        }
    }
}

#[test]
fn a_large_list_is_not_moved_again() {
    let text = "x<i/>".repeat(100_000);
    let (mut list, mut last_growth) = (Vec::new(), 0);
    for at in (0..text.len()).step_by(5) {
        let capacity = list.capacity();
        make_room(&mut list, &text[at..]);
        list.extend([(); 2].map(|()| at));
        last_growth = if list.capacity() == capacity { last_growth } else { list.len() };
    }
    assert!(last_growth < list.len() / 4, "{last_growth}");
}
