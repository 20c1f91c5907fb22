//! The pass itself. What is in canonical form already is copied in long spans, and only the rest
//! is written anew. Everywhere here, `None` means "not for this validator".

use std::borrow::Cow;

use serde_json::{Map, Value};

use super::program::{Body, Program};
use super::start_tag::{Given, Namespaces, Scope};
use super::value::Check;
use crate::contract::shape::Field;
use crate::contract::to_json::{self, TEXT_KEY};
use crate::xml::{self, Bounds, Cursor};

/// A valid payload.
pub(crate) struct Accepted {
    /// Its canonical form.
    pub xml: String,
    /// Its typed JSON, if that was asked for.
    pub value: Option<Value>,
    /// Where it ends in the sender's text.
    pub end: usize,
}

pub(super) struct Pass<'a> {
    pub program: &'a Program,
    pub cursor: Cursor<'a>,
    pub namespaces: Namespaces<'a>,
    /// `max_depth` counts down.
    pub bounds: Bounds,
    /// How many more elements and groups may open inside each other.
    pub nesting: usize,
    pub typed: bool,
    /// The canonical form of the text before `copied`.
    pub out: String,
    pub copied: usize,
    /// The JSON of the element that was read last.
    pub value: Value,
    /// The attributes of the start tag that was read last.
    pub given: Vec<Given<'a>>,
    /// For the open elements whose fields are counted, how often each has occurred.
    pub counts: Vec<u32>,
}

/// An element whose name has been read.
#[derive(Clone, Copy)]
pub(super) struct Element<'a> {
    /// As written, with any prefix.
    pub name: &'a str,
    pub ty: usize,
    pub is_prefixed: bool,
    pub is_qualified: bool,
    pub has_default: bool,
}

impl Program {
    /// Reads the element whose `<` is at `start`, which must be a `root`. If it has no namespace,
    /// it takes on the schema's.
    pub fn read(
        &self,
        root: &Field,
        text: &str,
        start: usize,
        bounds: Bounds,
        typed: bool,
    ) -> Option<Accepted> {
        let mut cursor = Cursor { text, at: start };
        let name = cursor.eat("<").then(|| cursor.name().ok())??;
        let prefix = name.strip_suffix(root.name.as_str())?;
        let mut pass = Pass {
            program: self,
            cursor,
            namespaces: Namespaces::new(&root.namespace, prefix)?,
            bounds,
            nesting: MAX_NESTING,
            typed,
            out: String::new(),
            copied: start,
            value: Value::Null,
            given: Vec::new(),
            counts: Vec::new(),
        };
        let element = Element {
            name,
            ty: root.ty,
            is_prefixed: !prefix.is_empty(),
            is_qualified: !root.namespace.is_empty(),
            has_default: root.default.is_some(),
        };
        pass.element(element, Scope::OUTSIDE)?;
        let (mut xml, end) = (pass.out, pass.cursor.at);
        xml.push_str(&text[pass.copied..end]);
        if xml.capacity() > xml.len() + xml.len() / 8 + 2 * SLACK {
            xml.shrink_to_fit();
        }
        Some(Accepted { xml, value: typed.then_some(pass.value), end })
    }
}

impl<'a> Pass<'a> {
    /// Reads from the end of an element's name to the end of the element.
    pub fn element(&mut self, element: Element<'_>, outer: Scope) -> Option<()> {
        let ty = &self.program.types[element.ty];
        if self.bounds.max_depth == 0 || (self.typed && !ty.is_plain) {
            return None;
        }
        // After `<name/>` the cursor is at the slash, where no content can be read.
        let (scope, is_empty) = self.start_tag(element, ty, outer)?;
        match &ty.body {
            Body::Uncovered => return None,
            Body::Text(check) if self.typed => {
                let text = if is_empty { "".into() } else { self.text(element.name, true)? };
                if !check.accepts(&text) || (text.is_empty() && element.has_default) {
                    return None;
                }
                self.value = to_json::atom(check.family, &text);
                if !ty.attributes.is_empty() {
                    let mut object = self.attributes_as_json(ty)?;
                    object.insert(TEXT_KEY.into(), self.value.take());
                    self.value = Value::Object(object);
                }
            }
            Body::Text(check) if is_empty => check.accepts("").then_some(())?,
            Body::Text(check) => self.leaf(element.name, check)?,
            Body::Empty if self.typed => self.value = Value::Object(self.attributes_as_json(ty)?),
            Body::Empty => {}
            &Body::Children { steps, counted } => {
                let object: Option<Map<_, _>> =
                    if self.typed { Some(self.attributes_as_json(ty)?) } else { None };
                self.bounds.max_depth -= 1;
                self.nesting = self.nesting.checked_sub(1)?;
                if !is_empty {
                    self.layout()?;
                }
                self.children(steps, counted as usize, scope, object)?;
                self.bounds.max_depth += 1;
                self.nesting += 1;
            }
        }
        self.close_tag(element.name, is_empty)
    }

    /// Passes over the whitespace and the comments before the next tag, which canonical form drops.
    #[inline]
    pub fn layout(&mut self) -> Option<()> {
        if matches!(self.cursor.bytes(), [b'<', next, ..] if *next != b'!') {
            return Some(());
        }
        self.flush(self.cursor.at);
        self.cursor.space();
        while self.cursor.bytes().starts_with(b"<!") {
            self.cursor.comment().ok()?;
            self.cursor.space();
        }
        self.copied = self.cursor.at;
        self.cursor.bytes().starts_with(b"<").then_some(())
    }

    /// Copies the text up to `end`, from where something else is to be written.
    #[inline]
    pub fn flush(&mut self, end: usize) {
        if self.out.capacity() == 0 {
            self.out.reserve_exact(self.cursor.text.len() - self.copied + SLACK);
        }
        self.out.push_str(&self.cursor.text[self.copied..end]);
    }

    #[inline]
    fn leaf(&mut self, name: &str, check: &Check) -> Option<()> {
        if check.accepts_all() {
            return self.text(name, false).map(drop);
        }
        check.accepts(&self.text(name, true)?).then_some(())
    }

    #[inline]
    fn close_tag(&mut self, name: &str, is_empty: bool) -> Option<()> {
        let start = self.cursor.at;
        if is_empty {
            self.cursor.at += "/>".len();
        } else {
            self.cursor.bytes().starts_with(b"</").then(|| self.cursor.close_tag(name).ok())??;
            if self.cursor.at - start == "</>".len() + name.len() {
                return Some(());
            }
            self.flush(start);
        }
        self.out.extend(["</", name, ">"]);
        self.copied = self.cursor.at;
        Some(())
    }

    /// The text of a leaf. Unless `is_wanted`, its references may be left as they are.
    #[inline]
    fn text(&mut self, name: &str, is_wanted: bool) -> Option<Cow<'a, str>> {
        if let Some(text) = self.cursor.canonical_text(is_wanted) {
            return Some(text.into());
        }
        self.flush(self.cursor.at);
        let text = self.cursor.run(name).ok()?;
        xml::push_text(&mut self.out, &text);
        self.copied = self.cursor.at;
        Some(text)
    }
}

/// Room for what canonical form adds to a short text, such as a namespace.
const SLACK: usize = 64;

/// The pass recurses for each group of a type as well, so `max_depth` alone would not protect the stack.
const MAX_NESTING: usize = 128;
