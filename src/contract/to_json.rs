//! A valid payload as JSON, typed by its shape.

use serde_json::{Number, Value};

use super::json::Build;
use super::shape::{Content, Field, JsonForm, List, Role, Shape, Type};
use super::simple_type::{Family, Simple};
use crate::xml::{self, ElementRef, Node, XSI_NAMESPACE};

/// The key of an element's text when it also has attributes.
pub(super) const TEXT_KEY: &str = "$text";
/// The key of mixed content, which is given as XML because an object has no order for it.
pub(super) const XML_KEY: &str = "$xml";

pub(super) fn typed<J: Build>(shape: &Shape, field: &Field, element: ElementRef<'_>) -> J {
    if matches!(element.attribute(XSI_NAMESPACE, "nil").map(str::trim), Some("true" | "1")) {
        return Value::Null.into();
    }
    let ty = shape.governing(Some(field), element);
    let child = |child| -> J {
        ty.field_of(child).map_or_else(|| untyped(child), |f| typed(shape, f, child))
    };
    let insert_keyed = |object: &mut J::Partial, keyed: ElementRef<'_>, value| {
        J::insert(object, keyed.attribute("", "key").unwrap_or_default(), value);
    };
    match (&ty.content, ty.json) {
        (Content::Any, _) => untyped(element),
        (_, JsonForm::Any) => {
            let text = element.text();
            let exact = ty.union.as_ref().and_then(|union| union.read(&text).ok()).map(J::from);
            // A payload that was stored under an older contract may have no exact reading.
            exact.or_else(|| J::parse(&text)).unwrap_or_else(|| Value::from(text).into())
        }
        (_, JsonForm::Array) => J::array(element.children().map(child)),
        (_, JsonForm::Map) => {
            let mut object = J::Partial::default();
            for entry in element.children() {
                insert_keyed(&mut object, entry, child(entry).into_member("value"));
            }
            J::object(object)
        }
        (Content::Text(simple), _) => {
            let text = element.text();
            let implied = field.fixed.as_deref().or(field.default.as_deref());
            let value = scalar(simple, implied.filter(|_| text.is_empty()).unwrap_or(&text));
            let mut object = attributes::<J>(ty, element);
            if ty.attributes.is_empty() && J::is_empty(&object) {
                return value;
            }
            J::insert(&mut object, TEXT_KEY, value);
            J::object(object)
        }
        (Content::Elements(elements), _) if elements.mixed => {
            mixed(attributes::<J>(ty, element), element)
        }
        (Content::Elements(elements), _) => {
            let mut object = attributes::<J>(ty, element);
            for inner in element.children() {
                match ty.field_of(inner) {
                    Some(field) if field.role == Role::Entry => {
                        insert_keyed(&mut object, inner, child(inner).into_member("value"))
                    }
                    Some(field) if field.role != Role::Property => {
                        insert_keyed(&mut object, inner, child(inner))
                    }
                    Some(field) => {
                        J::add(&mut object, &field.key, child(inner), field.list != List::No)
                    }
                    None => J::add(&mut object, inner.local(), untyped(inner), false),
                }
            }
            for field in elements.fields.iter().filter(|field| field.list == List::Always) {
                J::insert_if_absent(&mut object, &field.key, Value::Array(Vec::new()));
            }
            for field in elements.fields.iter().filter(|field| field.nulls.if_absent) {
                J::insert_if_absent(&mut object, &field.key, Value::Null);
            }
            J::object(object)
        }
    }
}

/// JSON for an element that has no schema: every leaf is a string, and a repeated name an array.
pub(crate) fn untyped<J: Build>(element: ElementRef<'_>) -> J {
    let mut object = attributes::<J>(&Type::default(), element);
    if element.children().next().is_none() {
        let text = element.text();
        if J::is_empty(&object) {
            return Value::from(text).into();
        }
        if !text.is_empty() {
            J::insert(&mut object, TEXT_KEY, Value::from(text).into());
        }
    } else if !element.texts().all(xml::is_blank) {
        return mixed(object, element);
    }
    element.children().for_each(|child| J::add(&mut object, child.local(), untyped(child), false));
    J::object(object)
}

fn mixed<J: Build>(mut object: J::Partial, element: ElementRef<'_>) -> J {
    let mut inner = String::new();
    for content in element.content() {
        match content {
            Node::Element(child) => inner.push_str(&xml::canonicalize(child, 0)),
            Node::Text(text) => xml::push_text(&mut inner, text),
            Node::Instruction(_) => {}
        }
    }
    J::insert(&mut object, XML_KEY, Value::String(inner).into());
    J::object(object)
}

/// `None` if the elements in mixed content would take more than `max_bytes` in JSON. Each declares
/// its namespaces again there, so a long one could make a small payload's JSON of any size.
pub(super) fn bound_mixed(
    shape: &Shape,
    field: &Field,
    root: ElementRef<'_>,
    canonical: &str,
    max_bytes: usize,
) -> Option<()> {
    // No element is shorter than `<a></a>`, and no declaration is longer than the whole.
    let most = (canonical.len() / 7).saturating_mul(canonical.len());
    let is_bounded = most <= max_bytes || !canonical.contains(" xmlns");
    (is_bounded || room_after_mixed(shape, Some(field), root, max_bytes).is_some()).then_some(())
}

fn room_after_mixed(
    shape: &Shape,
    field: Option<&Field>,
    element: ElementRef<'_>,
    room: usize,
) -> Option<usize> {
    let ty = field.map(|field| shape.governing(Some(field), element));
    let is_mixed = match ty.map(|ty| &ty.content) {
        Some(Content::Elements(elements)) => elements.mixed,
        _ => !element.texts().all(xml::is_blank),
    };
    element.children().try_fold(room, |room, child| match is_mixed {
        true => Some(room - xml::canonicalize_within(child, 0, room)?.len()),
        false => room_after_mixed(shape, ty.and_then(|ty| ty.field_of(child)), child, room),
    })
}

fn attributes<J: Build>(ty: &Type, element: ElementRef<'_>) -> J::Partial {
    let mut object = J::Partial::default();
    for declared in &ty.attributes {
        let implied = declared.fixed.as_deref().or(declared.default.as_deref());
        if let Some(text) = element.attribute(&declared.namespace, &declared.name).or(implied) {
            J::insert(&mut object, &declared.key, scalar(&declared.simple, text));
        }
    }
    for (namespace, attribute) in element.attributes().filter(|(uri, _)| *uri != XSI_NAMESPACE) {
        if !ty.attributes.iter().any(|a| a.name == attribute.local && a.namespace == namespace) {
            J::insert(&mut object, attribute.name, Value::from(attribute.value).into());
        }
    }
    object
}

pub(super) fn scalar<J: Build>(simple: &Simple, text: &str) -> J {
    if let Some(item) = &simple.item {
        return J::array(text.split_ascii_whitespace().map(|text| scalar(item, text)));
    }
    if !simple.members.is_empty() {
        let before_text = simple.members.iter().take_while(|member| !member.may_hold_markup());
        let mut readings = before_text.map(|member| scalar::<J>(member, text));
        let typed = readings.find(|value| !value.view().is_string());
        return typed.unwrap_or_else(|| Value::from(text).into());
    }
    atom(simple.family(), if simple.is_trimmed { text.trim_ascii() } else { text }).into()
}

/// A number that JSON cannot hold exactly stays a string, so that no digit is lost.
pub(super) fn atom(family: Family, text: &str) -> Value {
    let trimmed = text.trim_ascii();
    let typed = match family {
        Family::String => return text.into(),
        Family::Boolean => match trimmed {
            "true" | "1" => Some(true.into()),
            "false" | "0" => Some(false.into()),
            _ => None,
        },
        Family::Integer => whole(trimmed),
        Family::Decimal => whole(trimmed).or_else(|| {
            let digits = trimmed.replace(['-', '+', '.'], "");
            fraction(trimmed).filter(|_| digits.trim_matches('0').len() <= f64::DIGITS as usize)
        }),
        Family::Float => whole(trimmed).or_else(|| fraction(trimmed)),
        Family::Other => None,
    };
    typed.unwrap_or_else(|| trimmed.into())
}

fn whole(text: &str) -> Option<Value> {
    text.parse::<i64>().map(Value::from).or_else(|_| text.parse::<u64>().map(Value::from)).ok()
}

fn fraction(text: &str) -> Option<Value> {
    Number::from_f64(text.parse().ok()?).map(Value::Number)
}

/// Follows a path into typed JSON, to tell a `double` that happens to be whole from an integer.
#[derive(Clone, Copy)]
pub(crate) enum Typing<'s> {
    Element(&'s Shape, &'s Type),
    Attribute(&'s Simple),
    Unknown,
}

impl Typing<'_> {
    pub fn member(self, key: &str) -> Self {
        let Self::Element(shape, ty) = self else { return Self::Unknown };
        match ty.attributes.iter().find(|attribute| attribute.key == key) {
            Some(attribute) => Self::Attribute(&attribute.simple),
            None if key == TEXT_KEY => self,
            None if ty.json == JsonForm::Map => {
                let held = shape.declared(ty.fields().first()).fields().first();
                Self::Element(shape, shape.declared(held))
            }
            None => {
                let field = ty.properties().find(|field| field.key == key);
                Self::Element(shape, shape.declared(field.or_else(|| shape.entry_value(ty))))
            }
        }
    }

    pub fn item(self) -> Self {
        match self {
            Self::Element(shape, ty) if ty.json == JsonForm::Array => {
                Self::Element(shape, shape.declared(ty.fields().first()))
            }
            _ => self,
        }
    }

    pub fn is_fractional(self) -> bool {
        let simple = match self {
            Self::Element(_, Type { content: Content::Text(simple), .. }) => simple,
            Self::Attribute(simple) => simple,
            _ => return false,
        };
        matches!(simple.item.as_deref().unwrap_or(simple).family(), Family::Float | Family::Decimal)
    }
}
