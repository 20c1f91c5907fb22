//! Which JSON values come back unchanged, and unrefused, from being written as elements.
//! A "no" is always safe: the value then goes in a `<json>`.

use serde_json::Value;

use crate::contract::json::{Json, JsonKind};
use crate::contract::shape::{Content, Field, List, Shape};
use crate::contract::simple_type::Family;
use crate::xml;

/// For the whole of a field, which for a list is all its items.
pub(crate) fn survives(shape: &Shape, field: &Field, value: Json<'_>) -> bool {
    match value.kind() {
        JsonKind::Null if field.nulls.if_absent => true,
        JsonKind::Null => {
            field.list == List::No && field.min > 0 && element_survives(shape, field, value)
        }
        _ if field.list == List::No => element_survives(shape, field, value),
        JsonKind::Array => match (value.items().next(), value.items().nth(1)) {
            (None, _) => field.list == List::Always,
            (Some(only), None) if resembles_a_list(field, only) => false,
            _ => value.items().all(|item| element_survives(shape, field, item)),
        },
        _ => false,
    }
}

pub(crate) fn element_survives(shape: &Shape, field: &Field, value: Json<'_>) -> bool {
    let ty = shape.get(field.ty);
    if let Some(union) = &ty.union {
        return union.json_readings(&union.write(&value.parsed())).is_empty();
    }
    match value.kind() {
        JsonKind::Null => false,
        JsonKind::Scalar => match (&ty.content, &*value.parsed()) {
            (Content::Text(simple), Value::String(text)) => {
                xml::first_forbidden(text).is_none()
                    && !(field.nulls.element && text.trim_ascii() == "null")
                    && (simple.family() == Family::String || text.trim_ascii() == text)
            }
            // From there on, its shortest decimal spelling is another integer.
            (_, Value::Number(number)) => {
                !number.is_f64() || number.as_f64().is_some_and(|n| n.abs() < 1e15)
            }
            _ => true,
        },
        JsonKind::Array => ty
            .fields()
            .first()
            .is_some_and(|item| value.items().all(|value| element_survives(shape, item, value))),
        // An object has a `<json>` of its own for its values, but its keys go in attributes.
        JsonKind::Object => value.members().all(|(key, _)| xml::first_forbidden(&key).is_none()),
    }
}

/// Whether the element for a list's only item could be empty, or read as `null` or as an array.
fn resembles_a_list(field: &Field, item: Json<'_>) -> bool {
    let is_empty = |value: Json<'_>| {
        value.is_null() || (value.kind() == JsonKind::Array && value.items().next().is_none())
    };
    match item.kind() {
        JsonKind::Null | JsonKind::Array => true,
        JsonKind::Scalar => item.as_str().is_some_and(|text| match text.trim_ascii() {
            "null" => field.nulls.list,
            text => text.is_empty() || (text.starts_with('[') && text.parse::<Value>().is_ok()),
        }),
        JsonKind::Object => item.members().all(|(_, value)| is_empty(value)),
    }
}
