//! The `fields` shorthand, as JSON Schema.

use serde_json::{Map, Value, json};

use crate::contract::did_you_mean;
use crate::settings::Item;
use crate::xml;

const TYPES: &[(&str, &str, &str)] = &[
    ("string", "string", ""),
    ("token", "string", "token"),
    ("double", "number", ""),
    ("float", "number", ""),
    ("number", "number", ""),
    ("decimal", "number", "decimal"),
    ("integer", "integer", ""),
    ("int", "integer", "int64"),
    ("long", "integer", "int64"),
    ("boolean", "boolean", ""),
    ("bool", "boolean", ""),
    ("date", "string", "date"),
    ("time", "string", "time"),
    ("dateTime", "string", "date-time"),
    ("duration", "string", "duration"),
    ("uri", "string", "uri"),
    ("base64", "string", "byte"),
    ("json", "any", ""),
];

/// A mapping is an object, `[type]` a list, `a|b` a choice of words, and any other word a type.
/// A key that ends in `?` is optional.
pub(super) fn json_schema(item: Item<'_>) -> Value {
    if item.is_list() {
        return match item.list().as_slice() {
            [only] => json!({"type": "array", "items": json_schema(*only)}),
            _ => item
                .fault("a list names the one type of its items, as in [double]")
                .unwrap_or_default(),
        };
    }
    if !item.is_map() {
        return item.text().and_then(|name| scalar(item, name)).unwrap_or_default();
    }
    let (mut properties, mut required) = (Map::new(), Vec::new());
    for field in item.entries() {
        let name = field.key.trim_end_matches('?');
        if !xml::is_name(name) {
            field.fault::<()>("a field's name must be an XML name");
        } else if properties.insert(name.to_owned(), json_schema(field)).is_some() {
            field.fault::<()>("the field is given twice");
        }
        required.extend((name == field.key).then_some(name));
    }
    json!({"type": "object", "properties": properties, "required": required, "additionalProperties": false})
}

fn scalar(item: Item<'_>, name: &str) -> Option<Value> {
    if name.contains('|') {
        return Some(
            json!({"type": "string", "enum": name.split('|').map(str::trim).collect::<Vec<_>>()}),
        );
    }
    if name.eq_ignore_ascii_case("media") {
        let properties = json!({
            "media-type": {"type": "string", "xml": {"attribute": true}},
            "data": {"type": "string", "format": "byte"},
        });
        let mut object = json!({"type": "object", "additionalProperties": false});
        (object["properties"], object["required"]) = (properties, json!(["media-type", "data"]));
        return Some(object);
    }
    let found = TYPES.iter().find(|(known, ..)| known.eq_ignore_ascii_case(name));
    found.map(|(_, kind, format)| json!({"type": kind, "format": format})).or_else(|| {
        let names = || TYPES.iter().map(|(name, ..)| *name).chain(["media"]);
        let hint = match did_you_mean(name, names()) {
            hint if hint.is_empty() => {
                format!("; the types are {}", names().collect::<Vec<_>>().join(", "))
            }
            hint => hint,
        };
        item.fault(format!("unknown type \"{name}\"{hint}"))
    })
}
