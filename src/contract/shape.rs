//! The shape of a schema: enough of it to direct repair, type JSON, explain faults and write
//! examples. Whether a payload is valid is for the validator to say.

use std::collections::HashMap;
use std::sync::LazyLock;

use super::simple_type::Simple;
use super::union::Union;
use crate::xml::{self, ElementRef, XSI_NAMESPACE};

/// An index into a shape's types, which may refer to each other in cycles.
pub(super) type TypeId = usize;
/// Every shape's first type is `xs:anyType`.
pub(super) const ANY_TYPE: TypeId = 0;
pub(super) const UNBOUNDED: u32 = u32::MAX;

#[derive(Debug)]
pub(crate) struct Shape {
    pub(super) types: Vec<Type>,
    pub(super) globals: Vec<Field>,
    /// By namespace and name, for `xsi:type`.
    pub(super) named: HashMap<(String, String), TypeId>,
    /// Whether some type has counts that XSD 1.0 cannot state: see [`Elements::counted`].
    pub(super) counted: bool,
    /// Whether some type is [`Simple::is_trimmed`].
    pub(super) has_tokens: bool,
    /// Whether it is that of an [exact](super::exact) contract.
    pub is_exact: bool,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Type {
    pub(super) attributes: Vec<Attribute>,
    pub content: Content,
    pub(super) json: JsonForm,
    /// In an exact contract, which JSON its text may be.
    pub(super) union: Option<Union>,
    /// A type to name in `xsi:type`, if this one is abstract.
    pub(super) concrete_type: Option<(String, String)>,
}

#[derive(Debug, Clone, Default)]
pub(crate) enum Content {
    #[default]
    Any,
    Text(Box<Simple>),
    /// Also an empty element, which has no fields.
    Elements(Elements),
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Elements {
    /// Each child's name once, in the schema's order.
    pub fields: Vec<Field>,
    pub(super) model: Particle,
    pub mixed: bool,
    /// Whether a wildcard or a substitution group admits more than the model names.
    pub open: bool,
    /// XSD 1.0 cannot say "in any order" of children that repeat, so a generated schema writes a
    /// repeating choice and annotates the counts. The fields then hold those counts.
    pub(super) counted: bool,
}

/// An element declaration, with how often its name occurs in its parent.
#[derive(Debug, Clone, Default)]
pub(crate) struct Field {
    pub name: String,
    pub(super) namespace: String,
    pub(super) ty: TypeId,
    pub min: u32,
    pub max: u32,
    /// Its key in JSON.
    pub(super) key: String,
    pub(super) list: List,
    pub(super) fixed: Option<String>,
    pub(super) default: Option<String>,
    pub(super) nillable: bool,
    pub(super) documentation: Option<String>,
    pub(super) role: Role,
    pub(super) nulls: Nulls,
    /// The fewest items of a list that is given at all.
    pub(super) min_items: u32,
}

/// Where a child gets its JSON key. Only an exact contract has the last two.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) enum Role {
    #[default]
    Property,
    /// `<entry key="k"><value>…</value></entry>` gives a key that is not a property.
    Entry,
    /// `<json key="k">…</json>` gives a property, or another key, as JSON text.
    Json(OtherKeys),
}

/// What an object's JSON Schema says of keys that are not among its properties.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum OtherKeys {
    Refused,
    /// They are valid, but seldom meant, so no sender is told of them.
    Unstated,
    Invited,
}

/// Where an exact contract admits `null`.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Nulls {
    /// In place of one element.
    pub element: bool,
    /// In place of the whole list.
    pub list: bool,
    /// The key is required, so leaving the field out can only mean `null`.
    pub if_absent: bool,
}

/// Whether a field is an array in JSON.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) enum List {
    #[default]
    No,
    /// With no elements it is an empty array.
    Always,
    /// With no elements it is left out.
    IfPresent,
}

/// The JSON that an element stands for, where the XSD alone would say "object" or "string".
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) enum JsonForm {
    #[default]
    Plain,
    /// Its `<item>` children are an array.
    Array,
    /// Its `<entry key="..."><value>` children are an object.
    Map,
    /// Its text is any JSON.
    Any,
}

#[derive(Debug, Clone)]
pub(super) struct Attribute {
    pub name: String,
    pub namespace: String,
    pub key: String,
    pub simple: Simple,
    pub required: bool,
    pub fixed: Option<String>,
    pub default: Option<String>,
    pub documentation: Option<String>,
}

#[derive(Debug, Clone)]
pub(super) struct Particle {
    pub term: Term,
    pub min: u32,
    pub max: u32,
}

#[derive(Debug, Clone)]
pub(super) enum Term {
    Field(usize),
    /// With a namespace that the wildcard admits.
    Wildcard(String),
    Sequence(Vec<Particle>),
    Choice(Vec<Particle>),
    All(Vec<Particle>),
}

impl Shape {
    /// The shape of a contract that has no schema.
    pub(super) fn untyped() -> &'static Self {
        static UNTYPED: LazyLock<Shape> = LazyLock::new(|| Shape {
            types: vec![Type::default()],
            globals: Vec::new(),
            named: HashMap::new(),
            counted: false,
            has_tokens: false,
            is_exact: false,
        });
        &UNTYPED
    }

    pub(super) fn get(&self, id: TypeId) -> &Type {
        &self.types[id]
    }

    /// The declared type of a field; `xs:anyType` if there is no field.
    pub fn declared(&self, field: Option<&Field>) -> &Type {
        self.get(field.map_or(ANY_TYPE, |field| field.ty))
    }

    /// The type that governs an element: the one its `xsi:type` names, or the declared one.
    pub(super) fn governing(&self, field: Option<&Field>, element: ElementRef<'_>) -> &Type {
        let named = element.attribute(XSI_NAMESPACE, "type").and_then(|name| {
            let (namespace, local) = resolve_name(element, name);
            self.named.get(&(namespace.to_owned(), local.to_owned()))
        });
        named.map_or(self.declared(field), |&id| self.get(id))
    }

    /// The `<value>` in the `<entry>` children of an exact object.
    pub(super) fn entry_value(&self, object: &Type) -> Option<&Field> {
        let entry = object.fields().iter().find(|field| field.role == Role::Entry)?;
        self.get(entry.ty).fields().first()
    }

    pub(super) fn global(&self, namespace: &str, name: &str) -> Option<&Field> {
        self.globals
            .iter()
            .find(|field| xml::same(&field.name, name) && xml::same(&field.namespace, namespace))
    }
}

impl Type {
    /// Whether its text is read as JSON of any type.
    pub fn holds_any_json(&self) -> bool {
        self.json == JsonForm::Any
    }

    /// The child that `element` is. The namespace only decides between fields of one name.
    pub(super) fn field_of(&self, element: ElementRef<'_>) -> Option<&Field> {
        let mut named =
            self.fields().iter().filter(|field| xml::same(&field.name, element.local()));
        let first = named.next()?;
        Some(named.find(|field| xml::same(&field.namespace, element.namespace())).unwrap_or(first))
    }

    pub(super) fn properties(&self) -> impl Iterator<Item = &Field> {
        self.fields().iter().filter(|field| field.role == Role::Property)
    }

    /// The `<json>` child of an exact object.
    pub(super) fn json_field(&self) -> Option<&Field> {
        self.fields().last().filter(|field| matches!(field.role, Role::Json(_)))
    }

    pub(super) fn other_keys(&self) -> OtherKeys {
        match self.json_field().map(|field| field.role) {
            Some(Role::Json(other_keys)) => other_keys,
            _ => OtherKeys::Refused,
        }
    }

    /// Whether `element`, which has this type, gives `field` in a `<json>` child.
    pub(super) fn gives_as_json(&self, element: ElementRef<'_>, field: &Field) -> bool {
        self.json_field().is_some_and(|json| {
            element.children().any(|child| {
                child.local() == json.name && child.attribute("", "key") == Some(&field.key)
            })
        })
    }

    pub(super) fn is_token(&self) -> bool {
        matches!(&self.content, Content::Text(simple) if simple.is_trimmed)
    }

    pub(super) fn fields(&self) -> &[Field] {
        match &self.content {
            Content::Elements(elements) => &elements.fields,
            _ => &[],
        }
    }
}

impl Elements {
    pub fn position(&self, name: &str) -> Option<usize> {
        self.fields.iter().position(|field| field.name == name)
    }

    /// The fields that may still come after field `last`, given how many of each there have been.
    pub fn may_follow(&self, last: Option<usize>, counts: &[u32]) -> Vec<usize> {
        let mut found = Vec::new();
        match last {
            Some(last) => drop(self.model.after(last, &mut found)),
            None => self.model.fields(&mut found),
        }
        found.retain(|&field| counts[field] < self.fields[field].max);
        // A `<json>` stands in for another field, so a payload that has all of those is complete.
        found.retain(|&field| {
            !matches!(self.fields[field].role, Role::Json(OtherKeys::Refused | OtherKeys::Unstated))
        });
        found
    }
}

impl Field {
    /// Whether its JSON form always has it, though it may have no element.
    pub(super) fn is_required_key(&self) -> bool {
        self.min > 0 || self.list == List::Always || self.nulls.if_absent
    }

    pub(super) fn untyped(name: &str, namespace: &str) -> Self {
        let (name, namespace) = (name.to_owned(), namespace.to_owned());
        Self { key: name.clone(), name, namespace, min: 1, max: 1, ..Self::default() }
    }
}

impl Default for Particle {
    fn default() -> Self {
        Self { term: Term::Sequence(Vec::new()), min: 1, max: 1 }
    }
}

impl Particle {
    pub fn parts(&self) -> &[Particle] {
        match &self.term {
            Term::Sequence(parts) | Term::Choice(parts) | Term::All(parts) => parts,
            Term::Field(_) | Term::Wildcard(_) => &[],
        }
    }

    /// The least and the most times that a field occurs in this particle.
    pub fn occurrences(&self, field: usize) -> (u32, u32) {
        let parts = self.parts().iter().map(|part| part.occurrences(field));
        let (min, max) = match self.term {
            Term::Field(own) if own == field => (1, 1),
            Term::Choice(_) => parts.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))).unwrap_or((0, 0)),
            _ => parts.fold((0, 0), |a: (u32, u32), b| {
                (a.0.saturating_add(b.0), a.1.saturating_add(b.1))
            }),
        };
        (min.saturating_mul(self.min), max.saturating_mul(self.max))
    }

    pub fn may_be_empty(&self) -> bool {
        self.min == 0
            || match &self.term {
                Term::Field(_) | Term::Wildcard(_) => false,
                Term::Choice(parts) => parts.iter().any(Self::may_be_empty),
                Term::Sequence(parts) | Term::All(parts) => parts.iter().all(Self::may_be_empty),
            }
    }

    fn fields(&self, found: &mut Vec<usize>) {
        if let Term::Field(field) = self.term {
            found.push(field);
        }
        self.parts().iter().for_each(|part| part.fields(found));
    }

    /// Collects the fields that may come after `last` here, and says whether `last` is here.
    fn after(&self, last: usize, found: &mut Vec<usize>) -> bool {
        let mut holds = matches!(self.term, Term::Field(field) if field == last);
        for part in self.parts() {
            if holds && matches!(self.term, Term::Sequence(_)) {
                part.fields(found);
            } else {
                holds |= part.after(last, found);
            }
        }
        if holds && (self.max > 1 || matches!(self.term, Term::All(_))) {
            self.fields(found);
        }
        holds
    }
}

/// The namespace and local part of a prefixed name that is written as a value inside `element`.
pub(super) fn resolve_name<'d>(element: ElementRef<'d>, name: &'d str) -> (&'d str, &'d str) {
    let (prefix, local) = name.trim().split_once(':').unwrap_or(("", name.trim()));
    let namespace = match prefix {
        "xml" => Some(xml::XML_NAMESPACE),
        // An unprefixed element may have taken on its listener's namespace with no declaration.
        "" if element.name() == element.local() => Some(element.namespace()),
        _ => element.declarations().find(|(declared, _)| *declared == prefix).map(|(_, uri)| uri),
    };
    (namespace.unwrap_or_default(), local)
}
