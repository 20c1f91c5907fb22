//! A valid payload as JSON, typed by its shape.

use serde_json::{Map, Number, Value};

use super::json_text;
use super::shape::{Content, Family, Field, JsonForm, List, Role, Shape, Simple, Type};
use crate::xml::{self, ElementRef, Node, XSI_NAMESPACE};

/// The key of an element's text when it also has attributes.
pub(super) const TEXT_KEY: &str = "$text";
/// The key of mixed content, which is given as XML because an object has no order for it.
pub(super) const XML_KEY: &str = "$xml";

pub(super) fn typed(shape: &Shape, field: &Field, element: ElementRef<'_>) -> Value {
    if matches!(element.attribute(XSI_NAMESPACE, "nil").map(str::trim), Some("true" | "1")) {
        return Value::Null;
    }
    let ty = shape.governing(Some(field), element);
    let child =
        |child| ty.field_of(child).map_or_else(|| untyped(child), |f| typed(shape, f, child));
    let key_of = |keyed: ElementRef<'_>| keyed.attribute("", "key").unwrap_or_default().to_owned();
    let entry =
        |entry| (key_of(entry), child(entry).get_mut("value").map(Value::take).unwrap_or_default());
    match (&ty.content, ty.json) {
        (Content::Any, _) => untyped(element),
        (_, JsonForm::Any) => {
            let text = element.text();
            let exact = match &ty.union {
                Some(union) => union.read(&text).ok(),
                None => shape.is_exact.then(|| json_text::read(&text).ok()).flatten(),
            };
            // A payload that was stored under an older contract may have no exact reading.
            exact.or_else(|| text.parse().ok()).unwrap_or_else(|| text.into())
        }
        (_, JsonForm::Array) => element.children().map(child).collect(),
        (_, JsonForm::Map) => Value::Object(element.children().map(entry).collect()),
        (Content::Text(simple), _) => {
            let text = element.text();
            let implied = field.fixed.as_deref().or(field.default.as_deref());
            let value = scalar(simple, implied.filter(|_| text.is_empty()).unwrap_or(&text));
            let mut object = attributes(ty, element);
            if ty.attributes.is_empty() && object.is_empty() {
                return value;
            }
            object.insert(TEXT_KEY.into(), value);
            Value::Object(object)
        }
        (Content::Elements(elements), _) if elements.mixed => {
            mixed(attributes(ty, element), element)
        }
        (Content::Elements(elements), _) => {
            let mut object = attributes(ty, element);
            for inner in element.children() {
                match ty.field_of(inner) {
                    Some(field) if field.role == Role::Entry => object.extend([entry(inner)]),
                    Some(field) if field.role != Role::Property => {
                        object.extend([(key_of(inner), child(inner))])
                    }
                    Some(field) => {
                        add(&mut object, &field.key, child(inner), field.list != List::No)
                    }
                    None => add(&mut object, inner.local(), untyped(inner), false),
                }
            }
            for field in elements.fields.iter().filter(|field| field.list == List::Always) {
                object.entry(&field.key).or_insert_with(|| Value::Array(Vec::new()));
            }
            for field in elements.fields.iter().filter(|field| field.nulls.if_absent) {
                object.entry(&field.key).or_insert(Value::Null);
            }
            Value::Object(object)
        }
    }
}

/// JSON for an element that has no schema: every leaf is a string, and a repeated name an array.
pub(crate) fn untyped(element: ElementRef<'_>) -> Value {
    let mut object = attributes(&Type::default(), element);
    if element.children().next().is_none() {
        let text = Value::String(element.text().into_owned());
        if object.is_empty() {
            return text;
        }
        object.extend((text != "").then(|| (TEXT_KEY.to_owned(), text)));
    } else if !element.texts().all(xml::is_blank) {
        return mixed(object, element);
    }
    element.children().for_each(|child| add(&mut object, child.local(), untyped(child), false));
    Value::Object(object)
}

fn mixed(mut object: Map<String, Value>, element: ElementRef<'_>) -> Value {
    let mut inner = String::new();
    for content in element.content() {
        match content {
            Node::Element(child) => inner.push_str(&xml::canonicalize(child, 0)),
            Node::Text(text) => xml::push_text(&mut inner, text),
            Node::Instruction(_) => {}
        }
    }
    object.insert(XML_KEY.into(), Value::String(inner));
    Value::Object(object)
}

fn attributes(ty: &Type, element: ElementRef<'_>) -> Map<String, Value> {
    let mut object = Map::new();
    for declared in &ty.attributes {
        let implied = declared.fixed.as_deref().or(declared.default.as_deref());
        if let Some(text) = element.attribute(&declared.namespace, &declared.name).or(implied) {
            object.insert(declared.key.clone(), scalar(&declared.simple, text));
        }
    }
    for (namespace, attribute) in element.attributes().filter(|(uri, _)| *uri != XSI_NAMESPACE) {
        if !ty.attributes.iter().any(|a| a.name == attribute.local && a.namespace == namespace) {
            object.insert(attribute.name.to_owned(), Value::String(attribute.value.to_string()));
        }
    }
    object
}

/// Adds a child. One that is not a `list` still becomes an array if its name comes again.
pub(super) fn add(object: &mut Map<String, Value>, key: &str, value: Value, list: bool) {
    match object.get_mut(key) {
        Some(Value::Array(items)) => items.push(value),
        Some(first) => *first = Value::Array(vec![first.take(), value]),
        None => drop(object.insert(key.to_owned(), if list { vec![value].into() } else { value })),
    }
}

pub(super) fn scalar(simple: &Simple, text: &str) -> Value {
    if let Some(item) = &simple.item {
        return text.split_ascii_whitespace().map(|text| scalar(item, text)).collect();
    }
    if !simple.members.is_empty() {
        let before_text = simple.members.iter().take_while(|member| !member.may_hold_markup());
        let typed = before_text.map(|member| scalar(member, text)).find(|value| !value.is_string());
        return typed.unwrap_or_else(|| text.into());
    }
    atom(simple.family(), if simple.is_trimmed { text.trim_ascii() } else { text })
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
