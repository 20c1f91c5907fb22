//! A schema's shape, compiled to a few flat lists. With many contracts in use, the cost of a small
//! message is mostly the memory that is read for it, and a shape is spread over a great deal.

use super::pattern::Patterns;
use super::subset;
use super::value::ValueCheck;
use crate::contract::shape::{self, ANY_TYPE, Content, Elements, JsonForm, List, Particle, Shape};
use crate::contract::simple_type::Simple;
use crate::contract::source::Source;
use crate::xml;

#[derive(Debug, Default)]
pub(crate) struct CompiledSchema {
    /// In the order of the shape's.
    pub(super) types: Vec<Type>,
    pub(super) steps: Vec<Step>,
    pub(super) attributes: Vec<Attribute>,
    names: String,
}

#[derive(Debug)]
pub(super) struct Type {
    pub attributes: Span,
    pub required: u32,
    pub body: Body,
    /// Whether the pass can give its JSON.
    pub is_plain: bool,
}

#[derive(Debug)]
pub(super) enum Body {
    Uncovered,
    Text(ValueCheck),
    /// It does not allow even whitespace.
    Empty,
    Children {
        /// The first step is the whole model.
        steps: Span,
        /// How many fields have counts that the steps do not enforce: all, or none.
        counted: u32,
    },
}

/// A particle. Those in a group follow it, up to its `end`.
#[derive(Debug)]
pub(super) struct Step {
    pub term: Term,
    pub min: u32,
    pub max: u32,
    pub end: u32,
}

#[derive(Debug)]
pub(super) enum Term {
    Child(Child),
    Sequence,
    Choice,
    All,
    Uncovered,
}

#[derive(Debug)]
pub(super) struct Child {
    pub name: Span,
    pub key: Span,
    pub ty: u32,
    /// Its place among its parent's fields, and how often that field may occur.
    pub field: u32,
    pub counts: [u32; 2],
    pub list: List,
    /// With no import, a name is in the target namespace or in none.
    pub is_qualified: bool,
    pub has_default: bool,
}

#[derive(Debug)]
pub(super) struct Attribute {
    pub name: Span,
    pub key: Span,
    /// Its place in canonical order.
    pub rank: u32,
    pub is_required: bool,
    pub default: Option<Span>,
    pub check: Option<ValueCheck>,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Span(u32, u32);

impl Span {
    pub fn range(self) -> std::ops::Range<usize> {
        self.0 as usize..self.1 as usize
    }

    pub fn is_empty(self) -> bool {
        self.0 == self.1
    }
}

impl CompiledSchema {
    /// `None` if the schema says anything that its shape does not.
    pub fn new(source: &Source, shape: &Shape) -> Option<Self> {
        let target = &shape.globals.first()?.namespace;
        let mut fields = shape.types.iter().flat_map(shape::Type::fields).chain(&shape.globals);
        if shape.is_exact
            || !subset::holds(source, shape)
            || xml::is_reserved_namespace(target)
            || !fields.all(|field| field.namespace.is_empty() || field.namespace == *target)
        {
            return None;
        }
        let (mut schema, patterns) = (Self::default(), &mut Patterns::default());
        schema.types =
            shape.types.iter().enumerate().map(|(id, ty)| schema.ty(id, ty, patterns)).collect();
        Some(schema)
    }

    pub(super) fn text(&self, span: Span) -> &str {
        &self.names[span.range()]
    }

    /// The same, with no check for a character's boundary.
    pub(super) fn bytes(&self, span: Span) -> &[u8] {
        &self.names.as_bytes()[span.range()]
    }

    fn ty(&mut self, id: usize, ty: &shape::Type, patterns: &mut Patterns) -> Type {
        let first = self.attributes.len() as u32;
        for declared in &ty.attributes {
            let attribute = Attribute {
                name: self.keep(&declared.name),
                key: self.keep(&declared.key),
                rank: ty.attributes.iter().filter(|other| other.name < declared.name).count()
                    as u32,
                is_required: declared.required,
                default: declared.default.as_deref().map(|value| self.keep(value)),
                check: ValueCheck::new(&declared.simple, patterns)
                    .filter(|check| declared.namespace.is_empty() && !check.is_list()),
            };
            self.attributes.push(attribute);
        }
        let mut text =
            |simple: &Simple| ValueCheck::new(simple, patterns).map_or(Body::Uncovered, Body::Text);
        let body = match &ty.content {
            Content::Any if id == ANY_TYPE => text(&Simple::built_in("string")),
            Content::Any | Content::Elements(Elements { mixed: true, .. }) => Body::Uncovered,
            Content::Text(simple) => text(simple),
            // Which of two namespaces such a child takes on is for normalization to say.
            Content::Elements(elements) if has_duplicate_names(elements) => Body::Uncovered,
            Content::Elements(elements) if elements.fields.is_empty() => {
                if elements.model.may_be_empty() { Body::Empty } else { Body::Uncovered }
            }
            Content::Elements(elements) => {
                let first = self.steps.len() as u32;
                self.step(&elements.model, elements);
                let counted = if elements.counted { elements.fields.len() as u32 } else { 0 };
                Body::Children { steps: Span(first, self.steps.len() as u32), counted }
            }
        };
        Type {
            attributes: Span(first, self.attributes.len() as u32),
            required: ty.attributes.iter().filter(|declared| declared.required).count() as u32,
            is_plain: ty.json == JsonForm::Plain
                && !matches!(&body, Body::Text(check) if check.is_list()),
            body,
        }
    }

    fn step(&mut self, particle: &Particle, elements: &Elements) {
        let is_plain_sequence = |particle: &Particle| {
            matches!(particle.term, shape::Term::Sequence(_))
                && (particle.min, particle.max) == (1, 1)
        };
        let mut parts: Vec<_> = particle.parts().iter().collect();
        // Every model is a sequence of what it inherits, which is mostly nothing, and its own.
        if is_plain_sequence(particle) {
            parts.retain(|part| !is_plain_sequence(part) || !part.parts().is_empty());
            if let [only] = parts[..] {
                return self.step(only, elements);
            }
        }
        let term = match particle.term {
            shape::Term::Field(number) => {
                let field = &elements.fields[number];
                Term::Child(Child {
                    name: self.keep(&field.name),
                    key: self.keep(&field.key),
                    ty: field.ty as u32,
                    field: number as u32,
                    counts: [field.min, field.max],
                    list: field.list,
                    is_qualified: !field.namespace.is_empty(),
                    has_default: field.default.is_some(),
                })
            }
            shape::Term::Sequence(_) => Term::Sequence,
            shape::Term::Choice(_) => Term::Choice,
            shape::Term::All(_) if parts.len() <= u128::BITS as usize => Term::All,
            shape::Term::All(_) | shape::Term::Wildcard(_) => Term::Uncovered,
        };
        let own = self.steps.len();
        self.steps.push(Step { term, min: particle.min, max: particle.max, end: 0 });
        parts.into_iter().for_each(|part| self.step(part, elements));
        self.steps[own].end = self.steps.len() as u32;
    }

    /// A key mostly repeats the name before it.
    fn keep(&mut self, text: &str) -> Span {
        if !self.names.ends_with(text) {
            self.names.push_str(text);
        }
        Span((self.names.len() - text.len()) as u32, self.names.len() as u32)
    }
}

fn has_duplicate_names(elements: &Elements) -> bool {
    let mut names = foldhash::HashSet::default();
    !elements.fields.iter().all(|field| names.insert(&field.name))
}
