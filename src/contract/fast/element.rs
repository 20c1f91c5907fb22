//! Reads an element and all in it. Children are matched greedily, with no backtracking, so a match
//! that is found is a true one.

use serde_json::{Map, Value};

use super::compiled::{Body, Child, CompiledSchema, Span, Step, Term};
use super::pass::{Element, Namespaces, Pass, SLACK, Scope};
use crate::contract::json;
use crate::contract::shape::{Field, List};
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
    /// Where each value starts whose bare `&` or `<` was taken as text.
    pub escaped: Vec<usize>,
}

/// The element whose children are being read.
struct Parent {
    scope: Scope,
    /// Where its fields' counts start among the pass's, if they are counted.
    counts: Option<usize>,
    object: Option<Map<String, Value>>,
}

impl CompiledSchema {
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
        self.read_escaping(root, text, start, bounds, typed).filter(|read| read.escaped.is_empty())
    }

    /// The same, but a value with no reference in it may have a bare `&` or `<`.
    pub(super) fn read_escaping(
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
            schema: self,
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
            escaped: Vec::new(),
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
        // In a payload that needs repair, comments and CDATA markers may be text.
        if !pass.escaped.is_empty() && text[start..end].contains("<!") {
            return None;
        }
        xml.push_str(&text[pass.copied..end]);
        if xml.capacity() > xml.len() + xml.len() / 8 + 2 * SLACK {
            xml.shrink_to_fit();
        }
        Some(Accepted { xml, value: typed.then_some(pass.value), end, escaped: pass.escaped })
    }
}

impl Pass<'_> {
    /// Reads from the end of an element's name to the end of the element.
    fn element(&mut self, element: Element<'_>, outer: Scope) -> Option<()> {
        let ty = &self.schema.types[element.ty];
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

    /// Reads up to the close tag. `object` holds the attributes, if JSON is wanted.
    fn children(
        &mut self,
        steps: Span,
        counted: usize,
        scope: Scope,
        object: Option<Map<String, Value>>,
    ) -> Option<()> {
        let (schema, first) = (self.schema, self.counts.len());
        self.counts.resize(first + counted, 0);
        let mut parent = Parent { scope, counts: (counted > 0).then_some(first), object };
        self.particle(steps.range().start, &mut parent)?.then_some(())?;
        let fields = schema.steps[steps.range()].iter().filter_map(|step| match &step.term {
            Term::Child(child) => Some(child),
            _ => None,
        });
        if counted > 0 {
            let holds = |&Child { field, counts: [least, most], .. }: &Child| {
                (least..=most).contains(&self.counts[first + field as usize])
            };
            fields.clone().all(holds).then(|| self.counts.truncate(first))?;
        }
        if let Some(mut object) = parent.object {
            for child in fields.filter(|child| child.list == List::Always) {
                object.entry(schema.text(child.key)).or_insert_with(|| Value::Array(Vec::new()));
            }
            self.value = Value::Object(object);
        }
        Some(())
    }

    /// `Some(false)`: it does not start here, and no child was taken. `None`: it failed part way.
    fn particle(&mut self, index: usize, parent: &mut Parent) -> Option<bool> {
        let (step, mut count) = (&self.schema.steps[index], 0);
        while count < step.max {
            let before = self.cursor.at;
            let is_whole = match &step.term {
                Term::Child(child) => self.child(child, parent)?,
                _ => self.group(index, step, parent)?,
            };
            if !is_whole {
                return if count >= step.min { Some(true) } else { (count == 0).then_some(false) };
            }
            // What matches nothing can do so as often as it must.
            if self.cursor.at == before {
                break;
            }
            count += 1;
        }
        Some(true)
    }

    fn group(&mut self, index: usize, group: &Step, parent: &mut Parent) -> Option<bool> {
        let (steps, before) = (&self.schema.steps, self.cursor.at);
        self.nesting = self.nesting.checked_sub(1)?;
        let inside = |index: usize| (index < group.end as usize).then_some(index);
        let parts =
            std::iter::successors(inside(index + 1), |&part| inside(steps[part].end as usize));
        let is_whole = match group.term {
            Term::Sequence => {
                let mut is_whole = true;
                for part in parts {
                    is_whole = is_whole && self.particle(part, parent)?;
                }
                is_whole
            }
            Term::Choice => {
                let mut may_be_empty = false;
                for part in parts {
                    may_be_empty |= self.particle(part, parent)?;
                    if self.cursor.at > before {
                        break;
                    }
                }
                may_be_empty
            }
            Term::All => {
                let (mut seen, mut round) = (0_u128, usize::MAX);
                while std::mem::replace(&mut round, self.cursor.at) != self.cursor.at {
                    for (number, part) in parts.clone().enumerate() {
                        let at = self.cursor.at;
                        if seen & 1 << number == 0 {
                            self.particle(part, parent)?;
                            seen |= u128::from(self.cursor.at > at) << number;
                        }
                    }
                }
                parts
                    .enumerate()
                    .all(|(number, part)| steps[part].min == 0 || seen & 1 << number != 0)
            }
            Term::Child(_) | Term::Uncovered => return None,
        };
        self.nesting += 1;
        (is_whole || self.cursor.at == before).then_some(is_whole)
    }

    #[inline]
    fn child(&mut self, child: &Child, parent: &mut Parent) -> Option<bool> {
        let (name, prefix) = (self.schema.bytes(child.name), self.namespaces.prefix.as_bytes());
        let [b'<', rest @ ..] = self.cursor.bytes() else { return Some(false) };
        let is_prefixed = child.is_qualified && !prefix.is_empty() && rest.starts_with(prefix);
        let local = if is_prefixed { prefix.len() } else { 0 };
        let length = local + name.len();
        let ends_there = rest
            .get(length)
            .is_some_and(|&byte| byte == b'>' || byte == b'/' || xml::is_space(byte));
        if !ends_there || !xml::same_bytes(&rest[local..length], name) {
            return Some(false);
        }
        let start = self.cursor.at + 1;
        self.cursor.at = start + length;
        let element = Element {
            name: &self.cursor.text[start..start + length],
            ty: child.ty as usize,
            is_prefixed,
            is_qualified: child.is_qualified,
            has_default: child.has_default,
        };
        self.element(element, parent.scope)?;
        if let Some(first) = parent.counts {
            self.counts[first + child.field as usize] += 1;
        }
        if let Some(object) = &mut parent.object {
            json::add(
                object,
                self.schema.text(child.key),
                self.value.take(),
                child.list != List::No,
            );
        }
        self.layout().map(|()| true)
    }
}

/// The pass recurses for each group of a type as well, so `max_depth` alone would not protect the stack.
const MAX_NESTING: usize = 128;
