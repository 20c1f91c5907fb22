//! The JSON Schema of a shape's typed JSON, for callers that know no XSD. It guides them; the XSD
//! still decides.

use serde_json::{Map, Value, json};

use super::shape::{Content, Field, JsonForm, List, OtherKeys, Shape, TypeId, UNBOUNDED};
use super::simple_type::{Family, Simple};
use super::to_json::{TEXT_KEY, XML_KEY};

/// `open` holds the types being described. One that holds itself is left open where it does.
pub(super) fn of(shape: &Shape, field: &Field, open: &mut Vec<TypeId>) -> Value {
    const MAX_DEPTH: usize = 8;
    if open.contains(&field.ty) || open.len() >= MAX_DEPTH {
        return json!({});
    }
    open.push(field.ty);
    let ty = shape.get(field.ty);
    let (mut properties, mut required) = (Map::new(), Vec::new());
    for attribute in &ty.attributes {
        properties.insert(
            attribute.key.clone(),
            described(scalar(&attribute.simple), &attribute.documentation),
        );
        required.extend(attribute.required.then_some(attribute.key.as_str()));
    }
    let first = ty.fields().first();
    let whole = match (&ty.content, ty.json) {
        (Content::Any, _) | (_, JsonForm::Any) => {
            let own = ty.union.as_ref().map(|union| &union.schema).filter(|own| own.is_object());
            Some(own.cloned().unwrap_or_else(|| json!({})))
        }
        (_, JsonForm::Array) => {
            first.map(|item| json!({"type": "array", "items": of(shape, item, open)}))
        }
        (_, JsonForm::Map) => {
            let value = shape.declared(first).fields().first();
            value.map(
                |value| json!({"type": "object", "additionalProperties": of(shape, value, open)}),
            )
        }
        (Content::Text(simple), _) if properties.is_empty() => Some(scalar(simple)),
        (Content::Text(simple), _) => properties.insert(TEXT_KEY.into(), scalar(simple)).and(None),
        (Content::Elements(elements), _) if elements.mixed => {
            properties.insert(XML_KEY.into(), json!({"type": "string"})).and(None)
        }
        (Content::Elements(_), _) => {
            for child in ty.properties() {
                let mut schema = of(shape, child, open);
                if child.list != List::No {
                    schema = json!({"type": "array", "items": schema, "minItems": child.min.max(child.min_items)});
                    set(&mut schema, "maxItems", (child.max != UNBOUNDED).then_some(child.max));
                }
                properties.insert(child.key.clone(), or_null(schema, child.nulls.list));
                let is_required =
                    if shape.is_exact { child.is_required_key() } else { child.min > 0 };
                required.extend(is_required.then_some(child.key.as_str()));
            }
            None
        }
    };
    let mut schema = whole.unwrap_or_else(
        || json!({"type": "object", "properties": properties, "required": required}),
    );
    if ty.other_keys() == OtherKeys::Invited {
        schema["additionalProperties"] =
            shape.entry_value(ty).map_or(true.into(), |value| of(shape, value, open));
    }
    open.pop();
    described(or_null(schema, field.nulls.element), &field.documentation)
}

fn or_null(schema: Value, admits_null: bool) -> Value {
    if admits_null { json!({"anyOf": [schema, {"type": "null"}]}) } else { schema }
}

fn scalar(simple: &Simple) -> Value {
    let kind = match (&simple.item, simple.family()) {
        (Some(item), _) => return json!({"type": "array", "items": scalar(item)}),
        _ if !simple.members.is_empty() => {
            return json!({"anyOf": simple.members.iter().map(scalar).collect::<Vec<_>>()});
        }
        (_, Family::Boolean) => "boolean",
        (_, Family::Integer) => "integer",
        (_, Family::Decimal | Family::Float) => "number",
        (_, Family::String | Family::Other) => "string",
    };
    let mut schema = json!({"type": kind});
    let values =
        simple.enumeration.iter().map(|value| super::to_json::scalar::<Value>(simple, value));
    set(&mut schema, "enum", Some(values.collect::<Vec<_>>()).filter(|values| !values.is_empty()));
    for (bound, names) in [
        (&simple.min, ["exclusiveMinimum", "minimum"]),
        (&simple.max, ["exclusiveMaximum", "maximum"]),
    ] {
        let Some(bound) = bound else { continue };
        let number =
            Some(super::to_json::scalar::<Value>(simple, &bound.value)).filter(Value::is_number);
        set(&mut schema, names[usize::from(bound.inclusive)], number);
    }
    // JSON Schema has no word for most of XSD's types and patterns, so they are told in words.
    let needs_words = simple.family() == Family::Other || !simple.patterns.is_empty();
    set(&mut schema, "description", needs_words.then(|| super::describe::simple(simple)));
    schema
}

fn described(mut schema: Value, documentation: &Option<String>) -> Value {
    set(&mut schema, "description", documentation.clone());
    schema
}

fn set(schema: &mut Value, keyword: &str, value: Option<impl Into<Value>>) {
    if let Some(value) = value {
        schema[keyword] = value.into();
    }
}
