//! Checks JSON against a shape, for the values that the XSD sees only as text.
//! Patterns and formats are left to the tool, whose dialect of them XSD only comes near to.

use serde_json::Value;

use crate::contract::describe;
use crate::contract::fault::{Fault, did_you_mean};
use crate::contract::json_text;
use crate::contract::json_types::JsonTypes;
use crate::contract::shape::{Content, Field, JsonForm, List, OtherKeys, Shape, Type};
use crate::contract::simple_type::{Bound, Family, Simple};
use crate::contract::to_json;
use crate::xml;

/// Checks one key of an object of the type `object`. A fault's path starts at that key.
pub(crate) fn check_key(
    shape: &Shape,
    object: &Type,
    key: &str,
    value: &Value,
) -> Result<(), Fault> {
    let attribute = object.attributes.iter().find(|attribute| attribute.key == key);
    let checked = match (object.properties().find(|field| field.key == key), attribute) {
        (Some(field), _) => check_field(shape, field, value),
        (_, Some(attribute)) if is_valid(&attribute.simple, value) => Ok(()),
        (_, Some(attribute)) => Err(mismatch(value, describe::simple(&attribute.simple))),
        _ if object.other_keys() == OtherKeys::Refused => {
            let keys: Vec<_> = object.properties().map(|field| field.key.as_str()).collect();
            let hint = did_you_mean(key, keys.iter().copied());
            let known = describe::listed(keys.iter().map(|key| format!("\"{key}\"")));
            let expected =
                if keys.is_empty() { "no keys".into() } else { format!("one of {known}") };
            Err(Fault::new(format!("there is no key \"{key}\"{hint}")).expecting(expected))
        }
        _ => shape.entry_value(object).map_or(Ok(()), |field| check_element(shape, field, value)),
    };
    checked.map_err(|fault| under(key, fault))
}

/// Checks the value of a whole field, which for a list is all its items.
pub(super) fn check_field(shape: &Shape, field: &Field, value: &Value) -> Result<(), Fault> {
    match value {
        _ if field.list == List::No => check_element(shape, field, value),
        Value::Null if field.nulls.list => Ok(()),
        _ => check_items(shape, field, value),
    }
}

fn check_items(shape: &Shape, item: &Field, value: &Value) -> Result<(), Fault> {
    let (least, most) = (item.min.max(item.min_items) as usize, item.max as usize);
    match value.as_array() {
        None => Err(mismatch(value, "a JSON array".into())),
        Some(items) if items.len() < least => {
            Err(mismatch(value, format!("at least {least} items")))
        }
        Some(items) if items.len() > most => Err(mismatch(value, format!("at most {most} items"))),
        Some(items) => items.iter().enumerate().try_for_each(|(at, value)| {
            check_element(shape, item, value).map_err(|fault| under(at, fault))
        }),
    }
}

fn check_element(shape: &Shape, field: &Field, value: &Value) -> Result<(), Fault> {
    let ty = shape.get(field.ty);
    match (&ty.union, &ty.content, value) {
        (Some(union), ..) if union.types.admits(value) => Ok(()),
        (Some(union), ..) => Err(mismatch(value, union.types.in_words())),
        (.., Value::Null) if field.nulls.element => Ok(()),
        (_, Content::Any, _) => Ok(()),
        (_, Content::Text(simple), _) if is_valid(simple, value) => Ok(()),
        (_, Content::Text(simple), _) => Err(mismatch(value, describe::simple(simple))),
        _ if ty.json == JsonForm::Array => {
            ty.fields().iter().try_for_each(|item| check_items(shape, item, value))
        }
        (.., Value::Object(object)) => {
            object.iter().try_for_each(|(key, value)| check_key(shape, ty, key, value))?;
            let mut required = ty.properties().filter(|field| field.is_required_key());
            match required.find(|field| !object.contains_key(&field.key)) {
                Some(field) => Err(Fault::new(format!("the key \"{}\" is missing", field.key))),
                None => Ok(()),
            }
        }
        _ => Err(mismatch(value, "a JSON object".into())),
    }
}

fn is_valid(simple: &Simple, value: &Value) -> bool {
    let types = match simple.family() {
        Family::Boolean => JsonTypes::BOOLEAN,
        Family::Integer => JsonTypes::INTEGER,
        Family::Decimal | Family::Float => JsonTypes::NUMBER,
        Family::String | Family::Other => JsonTypes::STRING,
    };
    let is_listed = |text: &String| match value.as_f64() {
        Some(number) => text.parse() == Ok(number),
        None => to_json::scalar::<Value>(simple, text) == *value,
    };
    let holds = |bound: &Option<Bound>, is_inside: fn(&f64, &f64) -> bool| {
        bound.as_ref().zip(value.as_f64()).is_none_or(|(bound, number)| {
            let limit = bound.value.parse().unwrap_or(f64::NAN);
            is_inside(&number, &limit) || (bound.inclusive && number == limit)
        })
    };
    let lengths = simple.min_length.unwrap_or(0)..=simple.max_length.unwrap_or(usize::MAX);
    types.admits(value)
        && (simple.enumeration.is_empty() || simple.enumeration.iter().any(is_listed))
        && holds(&simple.min, f64::gt)
        && holds(&simple.max, f64::lt)
        && value.as_str().is_none_or(|text| lengths.contains(&text.chars().count()))
}

fn mismatch(value: &Value, expected: String) -> Fault {
    Fault::new(format!("{} is not allowed", xml::clip(&json_text::write(value), 80)))
        .expecting(expected)
}

fn under(step: impl std::fmt::Display, fault: Fault) -> Fault {
    let path = format!("/{step}{}", fault.path.as_deref().unwrap_or_default());
    fault.at(path)
}
