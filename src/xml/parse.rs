//! The strict parser: XML 1.0 with namespaces, and no DTD.
//!
//! It can start anywhere in a text and stops where the element ends, which is how a payload is
//! read out of prose without being copied.

use std::borrow::Cow;

use super::XML_NAMESPACE;
use super::chars::{self, Reference, is_name, name_end, same, skip_space};
use super::tree::{Attribute, Document, Element, NO_NAMESPACE, Node, Scope};

/// The limits on a document's structure.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Bounds {
    /// Every walk over a document recurses, so this is what protects the stack.
    pub max_depth: usize,
    /// For one element, and also for the namespace declarations in scope: both are searched in turn.
    pub max_attributes: usize,
}

impl Default for Bounds {
    fn default() -> Self {
        Self { max_depth: 128, max_attributes: 256 }
    }
}

/// What is wrong with a text, and at which byte.
#[derive(Debug, thiserror::Error)]
#[error("{problem}")]
pub(crate) struct SyntaxError {
    pub problem: Problem,
    pub at: usize,
}

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub(crate) enum Problem {
    #[error("the text is truncated: it ends inside {0}")]
    Truncated(String),
    #[error("elements are nested deeper than the limit of {0} (max_depth)")]
    TooDeep(usize),
    #[error("an element has more than {0} attributes or namespace declarations (max_attributes)")]
    TooManyAttributes(usize),
    #[error("the text holds {0}, a character that XML does not allow in any form")]
    Forbidden(String),
    #[error("a DOCTYPE is not allowed: no DTD or entity is ever loaded")]
    Doctype,
    #[error("{0}")]
    Malformed(String),
}

impl Problem {
    pub fn forbidden(c: char) -> Self {
        Self::Forbidden(format!("U+{:04X}", u32::from(c)))
    }

    pub fn is_limit(&self) -> bool {
        matches!(self, Self::TooDeep(_) | Self::TooManyAttributes(_))
    }
}

/// Parses a whole document: an optional declaration, one element, and comments around it.
pub(crate) fn parse_document(text: &str, bounds: Bounds) -> Result<Document<'_>, SyntaxError> {
    let mut parser = Parser::new(text, 0, bounds);
    if text.starts_with("<?xml") && name_end(text, 2) == 5 {
        parser.until("?>", "the XML declaration")?;
    }
    parser.skip_misc()?;
    if !parser.rest().starts_with('<') {
        parser.malformed::<()>("expected a start tag".into())?;
    }
    parser.element(NO_NAMESPACE)?;
    parser.skip_misc()?;
    if !parser.rest().is_empty() {
        parser.malformed::<()>("there is more after the root element".into())?;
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
    parser.element(scope)?;
    Ok((parser.document, parser.at))
}

/// The box keeps a result small enough for registers.
type Parsed<T> = Result<T, Box<SyntaxError>>;

impl From<Box<SyntaxError>> for SyntaxError {
    fn from(error: Box<SyntaxError>) -> Self {
        *error
    }
}

struct Parser<'a> {
    text: &'a str,
    at: usize,
    depth: usize,
    bounds: Bounds,
    document: Document<'a>,
}

impl<'a> Parser<'a> {
    fn new(text: &'a str, at: usize, bounds: Bounds) -> Self {
        Self { text, at, depth: 0, bounds, document: Document::new() }
    }

    fn element(&mut self, outer: Scope) -> Parsed<()> {
        self.depth += 1;
        if self.depth > self.bounds.max_depth {
            return self.fail(Problem::TooDeep(self.bounds.max_depth));
        }
        let index = self.document.nodes.len();
        if index + 1 >= self.document.nodes.capacity() {
            // Doubling would copy a large document's nodes over and over.
            self.document.nodes.reserve_exact((index * 7).min(self.rest().len() / 8).max(index));
        }
        let (name, scope, empty) = self.start_tag(outer)?;
        if !empty {
            self.content(name, scope)?;
        }
        let end = self.document.nodes.len() as u32;
        if let Node::Element(element) = &mut self.document.nodes[index] {
            element.end = end;
        }
        self.depth -= 1;
        Ok(())
    }

    fn content(&mut self, name: &str, scope: Scope) -> Parsed<()> {
        // Most elements hold only plain text.
        let (start, end) = (self.at, self.plain_end());
        if end > start && self.text.as_bytes()[end..].starts_with(b"</") {
            self.document.nodes.push(Node::Text(Cow::Borrowed(&self.text[start..end])));
            self.at = end;
            return self.close_tag(name);
        }
        // Text on both sides of a comment or a CDATA marker is one run.
        let mut run = Cow::Borrowed("");
        loop {
            if self.text.as_bytes().get(self.at) != Some(&b'<') {
                self.characters(&mut run, b'<')?;
            }
            match self.rest().as_bytes() {
                [] | [_] => return self.truncated(format!("<{name}>")),
                [_, b'!', ..] => {
                    if self.eat("<![CDATA[") {
                        let text = self.until("]]>", "a CDATA section")?;
                        append(&mut run, line_ends(text));
                    } else {
                        self.comment()?;
                    }
                    continue;
                }
                _ if run.is_empty() => {}
                _ => self.document.nodes.push(Node::Text(std::mem::take(&mut run))),
            }
            match self.text.as_bytes()[self.at + 1] {
                b'/' => return self.close_tag(name),
                b'?' => {
                    let instruction = self.instruction()?;
                    self.document.nodes.push(Node::Instruction(instruction));
                }
                _ => self.element(scope)?,
            }
        }
    }

    /// Adds the element. Gives its name, its scope, and whether its tag closes itself.
    #[inline]
    fn start_tag(&mut self, mut scope: Scope) -> Parsed<(&'a str, Scope, bool)> {
        self.at += 1;
        let name = self.name()?;
        let first = self.document.attributes.len();
        let own_bindings = self.document.bindings.len();
        let empty = loop {
            let spaced = self.space();
            if self.eat(">") {
                break false;
            } else if self.eat("/>") {
                break true;
            } else if !spaced || self.rest().starts_with('/') {
                return self.unexpected(&format!("the start tag of <{name}>"));
            }
            let (attribute, value) = self.attribute()?;
            let declared = (attribute == "xmlns").then_some("");
            if let Some(prefix) = declared.or_else(|| attribute.strip_prefix("xmlns:")) {
                self.check_declaration(attribute, prefix, &value, own_bindings)?;
                scope = self.document.bind(scope, prefix, value);
            } else {
                let (name, binding) = (attribute, NO_NAMESPACE);
                self.document.attributes.push(Attribute { name, local: name, value, binding });
            }
            let declarations = self.document.binding(scope).map_or(0, |binding| binding.count);
            if declarations.max(self.document.attributes.len() - first) > self.bounds.max_attributes
            {
                return self.fail(Problem::TooManyAttributes(self.bounds.max_attributes));
            }
        };
        let (binding, local) = self.resolve(scope, name)?;
        self.settle_attributes(scope, first)?;
        let attributes = first as u32..self.document.attributes.len() as u32;
        let prefix = (name.len() - local.len()) as u32;
        self.document.nodes.push(Node::Element(Element {
            name,
            prefix,
            binding,
            scope,
            attributes,
            end: 0,
        }));
        Ok((name, scope, empty))
    }

    fn attribute(&mut self) -> Parsed<(&'a str, Cow<'a, str>)> {
        let name = self.name()?;
        self.space();
        let equals = self.eat("=");
        self.space();
        let (true, Some(&quote @ (b'"' | b'\''))) = (equals, self.rest().as_bytes().first()) else {
            return self.unexpected(&format!("the attribute {name}"));
        };
        self.at += 1;
        let mut value = Cow::Borrowed("");
        self.characters(&mut value, quote)?;
        if self.rest().is_empty() {
            return self.truncated(format!("the attribute {name}"));
        }
        self.at += 1;
        Ok((name, value))
    }

    fn check_declaration(&self, name: &str, prefix: &str, uri: &str, own: usize) -> Parsed<()> {
        if self.document.bindings[own..].iter().any(|binding| binding.prefix == prefix) {
            return self.malformed(format!("the attribute {name} is given twice"));
        }
        let reserved = prefix == "xmlns" || uri == "http://www.w3.org/2000/xmlns/";
        if reserved
            || (prefix == "xml") != (uri == XML_NAMESPACE)
            || (name != "xmlns" && (uri.is_empty() || !is_name(prefix)))
        {
            return self.malformed(format!("{name} is not a valid namespace declaration"));
        }
        Ok(())
    }

    /// Gives the attributes from `first` on their namespaces and their canonical order.
    fn settle_attributes(&mut self, scope: Scope, first: usize) -> Parsed<()> {
        if first == self.document.attributes.len() {
            return Ok(());
        }
        let mut all = std::mem::take(&mut self.document.attributes);
        for attribute in all[first..].iter_mut().filter(|attribute| attribute.name.contains(':')) {
            (attribute.binding, attribute.local) = self.resolve(scope, attribute.name)?;
        }
        let uri = |a: &Attribute<'a>| self.document.namespace(a.binding).1;
        let order = |a: &Attribute<'a>, b: &Attribute<'a>| match same(uri(a), uri(b)) {
            true => a.local.bytes().cmp(b.local.bytes()),
            false => uri(a).cmp(uri(b)),
        };
        all[first..].sort_unstable_by(order);
        if let Some(pair) = all[first..].windows(2).find(|pair| order(&pair[0], &pair[1]).is_eq()) {
            return self.malformed(format!("the attribute {} is given twice", pair[1].name));
        }
        self.document.attributes = all;
        Ok(())
    }

    #[inline]
    fn resolve(&self, scope: Scope, name: &'a str) -> Parsed<(Scope, &'a str)> {
        let local = chars::local_part(name);
        let prefix = &name[..(name.len() - local.len()).saturating_sub(1)];
        if !prefix.is_empty() && !is_name(local) {
            return self.malformed(format!("{name} is not a valid name"));
        }
        match self.document.resolve(scope, prefix) {
            Some(binding) => Ok((binding, local)),
            None => self.malformed(format!("the prefix of {name} is not declared")),
        }
    }

    fn close_tag(&mut self, name: &str) -> Parsed<()> {
        self.at += 2;
        let end = self.at + name.len();
        if self.text.as_bytes().get(end) == Some(&b'>') && same(&self.text[self.at..end], name) {
            self.at = end + 1;
            return Ok(());
        }
        let found = self.name()?;
        self.space();
        if !self.eat(">") {
            return self.unexpected(&format!("the close tag of <{name}>"));
        }
        if found != name {
            return self.malformed(format!("<{name}> is closed by </{found}>"));
        }
        Ok(())
    }

    /// Reads text up to `stop`, which is `<` in content and the quote in an attribute.
    fn characters(&mut self, run: &mut Cow<'a, str>, stop: u8) -> Parsed<()> {
        let in_attribute = stop != b'<';
        let bytes = self.text.as_bytes();
        let mut start = self.at;
        loop {
            self.at = self.plain_end();
            let (replacement, length) = match bytes.get(self.at) {
                None => break,
                Some(&byte) if byte == stop => break,
                Some(b'&') => self.reference()?,
                Some(b'\r') => {
                    let length = if self.rest().starts_with("\r\n") { 2 } else { 1 };
                    (if in_attribute { ' ' } else { '\n' }, length)
                }
                Some(b'\t' | b'\n') if in_attribute => (' ', 1),
                Some(b'<') => return self.malformed("write < in an attribute as &lt;".into()),
                Some(b']') if !in_attribute && self.rest().starts_with("]]>") => {
                    return self.malformed("write ]]> in text as ]]&gt;".into());
                }
                Some(_) => {
                    let c = self.rest().chars().next().unwrap_or_default();
                    if !chars::is_allowed(c) {
                        return self.fail(Problem::forbidden(c));
                    }
                    self.at += c.len_utf8();
                    continue;
                }
            };
            if run.is_empty() {
                *run = Cow::Owned(String::with_capacity(self.at - start + 32));
            }
            let owned = run.to_mut();
            owned.push_str(&self.text[start..self.at]);
            owned.push(replacement);
            self.at += length;
            start = self.at;
        }
        append(run, Cow::Borrowed(&self.text[start..self.at]));
        Ok(())
    }

    /// Where the text from here on first needs a closer look.
    fn plain_end(&self) -> usize {
        let bytes = self.text.as_bytes();
        let plain = bytes[self.at..].iter().position(|&byte| SPECIAL[usize::from(byte)]);
        plain.map_or(bytes.len(), |length| self.at + length)
    }

    fn reference(&self) -> Parsed<(char, usize)> {
        match chars::reference(self.rest()) {
            Reference::Char(c, length) => Ok((c, length)),
            Reference::Forbidden(length) => {
                self.fail(Problem::Forbidden(self.rest()[..length].to_owned()))
            }
            Reference::Bare => self.malformed("write & as &amp;".into()),
        }
    }

    fn comment(&mut self) -> Parsed<()> {
        if self.rest().starts_with("<!DOCTYPE") {
            return self.fail(Problem::Doctype);
        }
        if !self.eat("<!--") {
            return self.malformed("write < as &lt;".into());
        }
        self.until("--", "a comment")?;
        if self.eat(">") { Ok(()) } else { self.unexpected("a comment, after --") }
    }

    fn instruction(&mut self) -> Parsed<String> {
        self.at += 2;
        let target = self.name()?;
        if target.eq_ignore_ascii_case("xml") {
            return self.malformed("an XML declaration may only come first".into());
        }
        if target.contains(':') || !(self.space() || self.rest().starts_with("?>")) {
            return self.unexpected("a processing instruction");
        }
        Ok(match self.until("?>", "a processing instruction")? {
            "" => format!("<?{target}?>"),
            data => format!("<?{target} {}?>", line_ends(data)),
        })
    }

    fn skip_misc(&mut self) -> Parsed<()> {
        loop {
            self.space();
            if self.rest().starts_with("<!") {
                self.comment()?;
            } else if self.rest().starts_with("<?") {
                self.instruction()?;
            } else {
                return Ok(());
            }
        }
    }

    fn until(&mut self, closer: &str, what: &str) -> Parsed<&'a str> {
        let rest = self.rest();
        let Some(length) = memchr::memmem::find(rest.as_bytes(), closer.as_bytes()) else {
            self.at = self.text.len();
            return self.truncated(what.into());
        };
        self.at += length + closer.len();
        match chars::first_forbidden(&rest[..length]) {
            Some((_, c)) => self.fail(Problem::forbidden(c)),
            None => Ok(&rest[..length]),
        }
    }

    fn name(&mut self) -> Parsed<&'a str> {
        let (start, end) = (self.at, name_end(self.text, self.at));
        self.at = end;
        if start == end { self.unexpected("a tag") } else { Ok(&self.text[start..end]) }
    }

    fn space(&mut self) -> bool {
        let before = self.at;
        self.at = skip_space(self.text, before);
        self.at > before
    }

    fn eat(&mut self, expected: &str) -> bool {
        let found = self.text.as_bytes()[self.at..].starts_with(expected.as_bytes());
        self.at += if found { expected.len() } else { 0 };
        found
    }

    fn rest(&self) -> &'a str {
        &self.text[self.at..]
    }

    #[cold]
    fn unexpected<T>(&self, place: &str) -> Parsed<T> {
        match self.rest().chars().next() {
            Some(c) if self.rest() != "/" => self.malformed(format!("unexpected {c:?} in {place}")),
            _ => self.truncated(place.into()),
        }
    }

    fn truncated<T>(&self, place: String) -> Parsed<T> {
        self.fail(Problem::Truncated(place))
    }

    fn malformed<T>(&self, reason: String) -> Parsed<T> {
        self.fail(Problem::Malformed(reason))
    }

    #[cold]
    fn fail<T>(&self, problem: Problem) -> Parsed<T> {
        Err(Box::new(SyntaxError { problem, at: self.at }))
    }
}

#[inline]
fn append<'a>(run: &mut Cow<'a, str>, more: Cow<'a, str>) {
    if run.is_empty() {
        *run = more;
    } else if !more.is_empty() {
        run.to_mut().push_str(&more);
    }
}

/// XML's line-end rule: a literal CRLF or CR is LF.
pub(crate) fn line_ends(text: &str) -> Cow<'_, str> {
    if text.contains('\r') {
        Cow::Owned(text.replace("\r\n", "\n").replace('\r', "\n"))
    } else {
        Cow::Borrowed(text)
    }
}

/// The bytes at which a run of text needs a closer look.
const SPECIAL: [bool; 256] = {
    let mut table = [false; 256];
    let mut byte = 0;
    while byte < 256 {
        table[byte] = matches!(byte as u8, 0..0x20 | b'<' | b'&' | b']' | b'"' | b'\'' | 0xEF);
        byte += 1;
    }
    table
};
