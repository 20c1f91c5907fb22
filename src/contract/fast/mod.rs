//! The fast validator. It can only accept: what it does not cover, or does not find valid, goes to
//! the full one, which is the authority. So every rule here may be too strict, and none too lax.

mod pattern;
#[cfg(test)]
mod properties;
mod subset;
mod value;

use self::value::Check;
use super::shape::{ANY_TYPE, Content, Elements, Field, Particle, Shape, Term};
use super::source::Source;
use crate::xml::{self, ElementRef};

/// The checks on values, for each of a shape's types in turn.
#[derive(Debug)]
pub(super) struct Fast(Vec<Checks>);

/// `None` stands for a simple type that is not covered.
#[derive(Debug)]
struct Checks {
    text: Option<Check>,
    attributes: Vec<Option<Check>>,
    required: usize,
}

impl Fast {
    /// `None` if the schema says anything that its shape does not.
    pub fn new(source: &Source, shape: &Shape) -> Option<Self> {
        let checks = shape.types.iter().map(|ty| Checks {
            text: if let Content::Text(simple) = &ty.content { Check::new(simple) } else { None },
            attributes: ty.attributes.iter().map(|declared| Check::new(&declared.simple)).collect(),
            required: ty.attributes.iter().filter(|declared| declared.required).count(),
        });
        subset::holds(source).then(|| Self(checks.collect()))
    }

    pub fn accepts(&self, shape: &Shape, field: &Field, element: ElementRef<'_>) -> bool {
        let (ty, checks) = (shape.get(field.ty), &self.0[field.ty]);
        let mut required = 0;
        for (namespace, attribute) in element.attributes() {
            let mut declared = ty.attributes.iter().zip(&checks.attributes);
            match declared.find(|(d, _)| {
                xml::same(&d.name, attribute.local) && xml::same(&d.namespace, namespace)
            }) {
                Some((declared, Some(check))) if check.accepts(&attribute.value) => {
                    required += usize::from(declared.required);
                }
                _ => return false,
            }
        }
        required == checks.required
            && match &ty.content {
                Content::Any => field.ty == ANY_TYPE && element.only_text().is_some(),
                Content::Text(_) => (checks.text.as_ref().zip(element.only_text()))
                    .is_some_and(|(check, text)| check.accepts(text)),
                // An empty type does not allow even whitespace.
                Content::Elements(elements)
                    if elements.fields.is_empty()
                        && !element.only_text().is_some_and(str::is_empty) =>
                {
                    false
                }
                Content::Elements(elements) => {
                    let mut children = element.children();
                    let next = children.next();
                    let mut walk = Walk { fast: self, shape, elements, children, next, taken: 0 };
                    element.texts().all(xml::is_blank)
                        && walk.particle(&elements.model) == Some(true)
                        && walk.next.is_none()
                }
            }
    }
}

/// Matches an element's children greedily, and never goes back. A match that it finds is a true one.
struct Walk<'w, I> {
    fast: &'w Fast,
    shape: &'w Shape,
    elements: &'w Elements,
    children: I,
    next: Option<ElementRef<'w>>,
    taken: usize,
}

impl<'w, I: Iterator<Item = ElementRef<'w>>> Walk<'w, I> {
    /// `Some(false)`: it does not start here, and no child was taken. `None`: it failed part way.
    fn particle(&mut self, particle: &Particle) -> Option<bool> {
        let mut count = 0;
        while count < particle.max {
            let before = self.taken;
            if !self.term(&particle.term)? {
                return if count >= particle.min {
                    Some(true)
                } else {
                    (count == 0).then_some(false)
                };
            }
            // What matches nothing can do so as often as it must.
            if self.taken == before {
                break;
            }
            count += 1;
        }
        Some(true)
    }

    fn term(&mut self, term: &Term) -> Option<bool> {
        let before = self.taken;
        let is_whole = match term {
            Term::Field(field) => return self.field(&self.elements.fields[*field]),
            Term::Wildcard(_) => return None,
            Term::Sequence(parts) => {
                let mut is_whole = true;
                for part in parts {
                    is_whole = is_whole && self.particle(part)?;
                }
                is_whole
            }
            Term::Choice(parts) => {
                let mut may_be_empty = false;
                for part in parts {
                    may_be_empty |= self.particle(part)?;
                    if self.taken > before {
                        break;
                    }
                }
                may_be_empty
            }
            Term::All(parts) => self.in_any_order(parts)?,
        };
        (is_whole || self.taken == before).then_some(is_whole)
    }

    fn field(&mut self, field: &Field) -> Option<bool> {
        let is_named = |child: &ElementRef<'_>| {
            xml::same(child.local(), &field.name) && xml::same(child.namespace(), &field.namespace)
        };
        let Some(child) = self.next.filter(is_named) else { return Some(false) };
        (self.next, self.taken) = (self.children.next(), self.taken + 1);
        self.fast.accepts(self.shape, field, child).then_some(true)
    }

    fn in_any_order(&mut self, parts: &[Particle]) -> Option<bool> {
        let (mut seen, mut before) = (0_u128, usize::MAX);
        if parts.len() > u128::BITS as usize {
            return None;
        }
        while std::mem::replace(&mut before, self.taken) != self.taken {
            for (number, part) in parts.iter().enumerate() {
                let taken = self.taken;
                if seen & 1 << number == 0 {
                    self.particle(part)?;
                    seen |= u128::from(self.taken > taken) << number;
                }
            }
        }
        Some(
            parts.iter().enumerate().all(|(number, part)| part.min == 0 || seen & 1 << number != 0),
        )
    }
}
