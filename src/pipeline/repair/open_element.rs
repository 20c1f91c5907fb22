//! An element whose close tag is still to come, and what its schema allows next.

use crate::contract::{Content, Elements, Shape, Type};
use crate::pipeline::tag::{Kind, State, Tag, edits};
use crate::xml;

pub(super) struct Open<'r, 'a> {
    pub tag: Tag<'a>,
    pub ty: &'r Type,
    /// `None` for a leaf and for content that has no schema.
    pub elements: Option<&'r Elements>,
    pub counts: Vec<u32>,
    pub last: Option<usize>,
}

impl Open<'_, '_> {
    pub fn has_field(&self, name: &str) -> bool {
        self.elements.is_some_and(|elements| elements.position(name).is_some())
    }

    pub fn has_room_for(&self, name: &str) -> bool {
        self.elements.is_some_and(|elements| {
            elements.position(name).is_some_and(|at| self.counts[at] < elements.fields[at].max)
        })
    }

    /// Whether none of its children could hold a tag as text.
    pub fn holds_only_data(&self, shape: &Shape) -> bool {
        let is_data = |field| matches!(&shape.declared(Some(field)).content, Content::Text(simple) if !simple.may_hold_markup());
        self.elements.is_some_and(|elements| {
            !elements.open && !elements.mixed && elements.fields.iter().all(is_data)
        })
    }

    /// The names of the children that may still come.
    pub fn next_names(&self) -> Vec<&str> {
        let Some(elements) = self.elements else { return Vec::new() };
        let next = elements.may_follow(self.last, &self.counts).into_iter();
        next.map(|field| elements.fields[field].name.as_str()).collect()
    }

    pub fn is_complete(&self) -> bool {
        self.elements.is_some_and(|elements| !elements.open) && self.next_names().is_empty()
    }

    /// Whether `tag` is this element's close tag, though perhaps misspelt or cut.
    pub fn is_closed_by(&self, tag: Tag<'_>) -> bool {
        let (own, found) = (self.tag.name.to_lowercase(), xml::clip(tag.name, 256).to_lowercase());
        match (tag.kind, tag.state) {
            (Kind::Close, State::Cut) => own.starts_with(&found),
            (Kind::Close, _) if own == found => true,
            (Kind::Close, _) if self.has_field(tag.local()) => false,
            (Kind::Close, _) => {
                let stem = found.len() >= 3 && own.starts_with(&found);
                stem || edits(&own, &found) <= 1 + usize::from(own.len() > 4)
            }
            _ => false,
        }
    }
}
