//! The state of one pass, and how it reads text. What is in canonical form already is copied in long spans, and only the rest
//! is written anew. Everywhere here, `None` means "not for this validator".

use std::borrow::Cow;

use serde_json::Value;

use super::compiled::{Attribute, CompiledSchema};
use super::value::ValueCheck;
use crate::xml::{self, Bounds, Cursor};

pub(super) struct Pass<'a> {
    pub schema: &'a CompiledSchema,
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
    pub given: Vec<ParsedAttribute<'a>>,
    /// For the open elements whose fields are counted, how often each has occurred.
    pub counts: Vec<u32>,
    /// Where each value starts that has a bare `&` or `<`.
    pub escaped: Vec<usize>,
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

pub(super) struct Namespaces<'a> {
    pub target: &'a str,
    /// The root's prefix with its colon, which is the only one that is covered.
    pub prefix: &'a str,
    /// Whether the root has no namespace, so that every element takes on its declared one.
    pub is_adopting: bool,
}

/// Whether the default namespace is the target one, in the sender's text and in canonical form.
#[derive(Clone, Copy)]
pub(super) struct Scope {
    pub sent: bool,
    pub written: bool,
    /// Whether it is the scope around the root.
    pub is_outside: bool,
    /// How many declarations it has, which `max_attributes` bounds.
    pub declared: u16,
}

impl Scope {
    pub const OUTSIDE: Self = Self { sent: false, written: false, is_outside: true, declared: 0 };
}

pub(super) struct ParsedAttribute<'a> {
    pub declared: &'a Attribute,
    pub name: &'a str,
    pub value: Cow<'a, str>,
}

impl<'a> Namespaces<'a> {
    pub fn new(target: &'a str, prefix: &'a str) -> Option<Self> {
        let is_usable = |name| xml::is_name(name) && !matches!(name, "xml" | "xmlns");
        (prefix.is_empty()
            || (!target.is_empty() && prefix.strip_suffix(':').is_some_and(is_usable)))
        .then_some(Self { target, prefix, is_adopting: false })
    }
}

impl<'a> Pass<'a> {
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
    pub fn leaf(&mut self, name: &str, check: &ValueCheck) -> Option<()> {
        if check.accepts_all() {
            return self.text(name, false).map(drop);
        }
        check.accepts(&self.text(name, true)?).then_some(())
    }

    #[inline]
    pub fn close_tag(&mut self, name: &str, is_empty: bool) -> Option<()> {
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
    pub fn text(&mut self, name: &str, is_wanted: bool) -> Option<Cow<'a, str>> {
        if let Some(text) = self.cursor.canonical_text(is_wanted) {
            return Some(text.into());
        }
        let start = self.cursor.at;
        self.flush(start);
        let text = match self.cursor.unescaped_text() {
            Some(text) => {
                self.escaped.push(start);
                text.into()
            }
            None => self.cursor.run(name).ok()?,
        };
        xml::push_text(&mut self.out, &text);
        self.copied = self.cursor.at;
        Some(text)
    }
}

/// Room for what canonical form adds to a short text, such as a namespace.
pub(super) const SLACK: usize = 64;
