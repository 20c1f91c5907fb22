//! Matches an element's children greedily, and never goes back. A match that it finds is a true one.

use serde_json::{Map, Value};

use super::pass::{Element, Pass};
use super::program::{Child, Span, Step, Term};
use super::start_tag::Scope;
use crate::contract::shape::List;
use crate::contract::to_json;
use crate::xml;

/// The element whose children are being read.
struct Parent {
    scope: Scope,
    /// Where its fields' counts start among the pass's, if they are counted.
    counts: Option<usize>,
    object: Option<Map<String, Value>>,
}

impl Pass<'_> {
    /// Reads up to the close tag. `object` holds the attributes, if JSON is wanted.
    pub fn children(
        &mut self,
        steps: Span,
        counted: usize,
        scope: Scope,
        object: Option<Map<String, Value>>,
    ) -> Option<()> {
        let (program, first) = (self.program, self.counts.len());
        self.counts.resize(first + counted, 0);
        let mut parent = Parent { scope, counts: (counted > 0).then_some(first), object };
        self.particle(steps.range().start, &mut parent)?.then_some(())?;
        let fields = program.steps[steps.range()].iter().filter_map(|step| match &step.term {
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
                object.entry(program.text(child.key)).or_insert_with(|| Value::Array(Vec::new()));
            }
            self.value = Value::Object(object);
        }
        Some(())
    }

    /// `Some(false)`: it does not start here, and no child was taken. `None`: it failed part way.
    fn particle(&mut self, index: usize, parent: &mut Parent) -> Option<bool> {
        let (step, mut count) = (&self.program.steps[index], 0);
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
        let (steps, before) = (&self.program.steps, self.cursor.at);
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
        let (name, prefix) = (self.program.bytes(child.name), self.namespaces.prefix.as_bytes());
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
            to_json::add(
                object,
                self.program.text(child.key),
                self.value.take(),
                child.list != List::No,
            );
        }
        self.layout().map(|()| true)
    }
}
