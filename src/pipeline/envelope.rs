//! Reads the head of an envelope. It accepts what `schemas/envelope.xsd` describes, without the
//! cost of a validator on every message; a test holds the two together.

use super::index::skip_layout;
use super::tag::{Kind, Tag};
use crate::message::{ENVELOPE_NAMESPACE, Form, Name, TraceParent};
use crate::xml::{self, Bounds, Cursor, Document, ElementRef};

/// What a sender wrote around a payload. Its `<from>` is not kept, because it is never believed.
#[derive(Debug, Clone, Default)]
pub(crate) struct Header {
    pub to: Option<Name>,
    pub thread: Option<Name>,
    /// The client's own id for the message, which makes a resend harmless.
    pub id: Option<String>,
    pub trace: Option<TraceParent>,
    pub form: Form,
}

/// An envelope, read as far as its payload.
#[derive(Default)]
pub(super) struct Envelope {
    pub header: Header,
    /// The declarations that the payload inherits. The envelope's own default is not one of them.
    pub inherited: Vec<(String, String)>,
    /// Where reading has got to.
    pub at: usize,
    has_from: bool,
}

/// A label is kept for as long as its conversation, so its size is bounded.
const MAX_FIELD_CHARS: usize = 256;

impl Envelope {
    /// Reads from the envelope's start tag to its payload. Whatever was read before a fault is
    /// kept, so that the huh can go to the right thread.
    pub fn read(&mut self, text: &str, open: Tag<'_>, bounds: Bounds) -> Result<(), String> {
        self.at = open.end;
        if &text[open.start..open.end] != "<message>" {
            self.declarations(&text[open.start..open.end], open, bounds)?;
        }
        let mut fields = 0;
        loop {
            self.at = skip_layout(text, self.at);
            let name = xml::local_part(
                text.get(self.at + 1..).map_or("", |rest| &rest[..xml::name_end(rest, 0)]),
            );
            if !text[self.at..].starts_with('<')
                || !matches!(name, "from" | "to" | "thread" | "meta")
            {
                return Ok(());
            }
            fields += 1;
            if let Some((value, end)) = self.plain_field(text, name) {
                self.set(name, value)?;
                self.at = end;
                continue;
            }
            let inherited = std::mem::take(&mut self.inherited);
            let read = xml::parse_element(text, self.at, &inherited, bounds)
                .map_err(|error| format!("<{name}> cannot be read: {error}"))
                .and_then(|(document, end)| self.part(&document, fields - 1).map(|()| end));
            self.inherited = inherited;
            self.at = read?;
        }
    }

    /// The text of the usual field, which needs no tree, and where the field ends.
    fn plain_field<'t>(&self, text: &'t str, name: &str) -> Option<(&'t str, usize)> {
        let mut cursor = Cursor { text, at: self.at + 1 };
        let is_plain =
            name != "meta" && !self.header.form.meta && cursor.eat(name) && cursor.eat(">");
        let value = is_plain
            .then(|| cursor.canonical_text(true))?
            .filter(|value| value.len() <= MAX_FIELD_CHARS)?;
        cursor.close_tag(name).ok().map(|()| (value, cursor.at))
    }

    fn declarations(&mut self, written: &str, open: Tag<'_>, bounds: Bounds) -> Result<(), String> {
        let closer =
            if open.kind == Kind::Empty { String::new() } else { format!("</{}>", open.name) };
        let alone = format!("{written}{closer}");
        let document = xml::parse_document(&alone, bounds).map_err(|error| error.to_string())?;
        let root = document.root();
        self.header.form.namespaced = root.namespace() == ENVELOPE_NAMESPACE;
        if !self.header.form.namespaced && !root.namespace().is_empty() {
            return Err(format!("its namespace must be {ENVELOPE_NAMESPACE}, or none"));
        }
        let inherited =
            root.declarations().filter(|&declared| declared != ("", ENVELOPE_NAMESPACE));
        self.inherited =
            inherited.map(|(prefix, uri)| (prefix.to_owned(), uri.to_owned())).collect();
        self.header.id = root.attribute("", "id").map(|id| id.trim_ascii().to_owned());
        if self
            .header
            .id
            .as_ref()
            .is_some_and(|id| !(1..=MAX_FIELD_CHARS).contains(&id.chars().count()))
        {
            return Err(format!("its id must have 1 to {MAX_FIELD_CHARS} characters"));
        }
        self.header.trace = root.attribute("", "traceparent").and_then(TraceParent::parse);
        // A reply may be sent on as it came, with its `seq`.
        only_attributes(root, &["id", "seq", "traceparent"])
    }

    /// One field, or a `<meta>` of them. `before` is how many parts have come before.
    fn part(&mut self, document: &Document<'_>, before: usize) -> Result<(), String> {
        let part = document.root();
        if self.header.form.meta || (part.local() == "meta" && before > 0) {
            return Err("its fields must be all inside one <meta>, or all outside".into());
        }
        if part.local() != "meta" {
            return self.field(part);
        }
        self.header.form.meta = true;
        if !part.texts().all(xml::is_blank) {
            return Err("<meta> holds only <from>, <to> and <thread>".into());
        }
        only_attributes(part, &[])?;
        // Another namespace's elements extend the envelope, and mean nothing here.
        let is_own = |field: &ElementRef<'_>| {
            ["", ENVELOPE_NAMESPACE, part.namespace()].contains(&field.namespace())
                || matches!(field.local(), "from" | "to" | "thread")
        };
        part.children().filter(is_own).try_for_each(|field| self.field(field))
    }

    fn field(&mut self, field: ElementRef<'_>) -> Result<(), String> {
        let (name, text) = (field.local(), field.text());
        only_attributes(field, &[])?;
        if field.children().next().is_some() || text.trim_ascii().chars().count() > MAX_FIELD_CHARS
        {
            return Err(format!(
                "<{name}> holds only text, of at most {MAX_FIELD_CHARS} characters"
            ));
        }
        self.set(name, &text)
    }

    fn set(&mut self, name: &str, text: &str) -> Result<(), String> {
        let value = || text.trim_ascii().into();
        let repeated = match name {
            "from" => std::mem::replace(&mut self.has_from, true),
            "to" => self.header.to.replace(value()).is_some(),
            "thread" => self.header.thread.replace(value()).is_some(),
            _ => return Err(format!("<meta> holds only <from>, <to> and <thread>, not <{name}>")),
        };
        if repeated { Err(format!("<{name}> is given twice")) } else { Ok(()) }
    }
}

fn only_attributes(element: ElementRef<'_>, allowed: &[&str]) -> Result<(), String> {
    match element.attributes().find(|(namespace, found)| {
        *namespace != xml::XSI_NAMESPACE && !allowed.contains(&found.name)
    }) {
        Some((_, attribute)) => {
            Err(format!("<{}> has no attribute {}", element.local(), attribute.name))
        }
        None => Ok(()),
    }
}
