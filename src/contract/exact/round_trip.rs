//! Which JSON values come back unchanged, and unrefused, from being written as elements.
//! A "no" is always safe: the value then goes in a `<json>`.

use serde_json::Value;

use crate::contract::shape::{Content, Family, Field, List, Shape};
use crate::xml;

/// For the whole of a field, which for a list is all its items.
pub(crate) fn survives(shape: &Shape, field: &Field, value: &Value) -> bool {
    match value {
        Value::Null if field.nulls.if_absent => true,
        Value::Null => {
            field.list == List::No && field.min > 0 && element_survives(shape, field, value)
        }
        _ if field.list == List::No => element_survives(shape, field, value),
        Value::Array(items) => match items.as_slice() {
            [] => field.list == List::Always,
            [only] if resembles_a_list(field, only) => false,
            _ => items.iter().all(|item| element_survives(shape, field, item)),
        },
        _ => false,
    }
}

pub(crate) fn element_survives(shape: &Shape, field: &Field, value: &Value) -> bool {
    let ty = shape.get(field.ty);
    match (&ty.content, value) {
        _ if let Some(union) = &ty.union => union.json_readings(&union.write(value)).is_empty(),
        (_, Value::Null) => false,
        (Content::Text(simple), Value::String(text)) => {
            xml::first_forbidden(text).is_none()
                && !(field.nulls.element && text.trim_ascii() == "null")
                && (simple.family() == Family::String || text.trim_ascii() == text)
        }
        // From there on, its shortest decimal spelling is another integer.
        (_, Value::Number(number)) => {
            !number.is_f64() || number.as_f64().is_some_and(|n| n.abs() < 1e15)
        }
        (_, Value::Array(items)) => ty
            .fields()
            .first()
            .is_some_and(|item| items.iter().all(|value| element_survives(shape, item, value))),
        // An object has a `<json>` of its own for its values, but its keys go in attributes.
        (_, Value::Object(object)) => object.keys().all(|key| xml::first_forbidden(key).is_none()),
        _ => true,
    }
}

/// Whether the element for a list's only item could be empty, or read as `null` or as an array.
fn resembles_a_list(field: &Field, item: &Value) -> bool {
    let is_empty = |value: &Value| value.is_null() || value.as_array().is_some_and(Vec::is_empty);
    match item {
        Value::Null | Value::Array(_) => true,
        Value::String(text) => match text.trim_ascii() {
            "null" => field.nulls.list,
            text => text.is_empty() || (text.starts_with('[') && text.parse::<Value>().is_ok()),
        },
        Value::Object(object) => object.values().all(is_empty),
        _ => false,
    }
}
