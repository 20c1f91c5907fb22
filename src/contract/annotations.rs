//! Reads the `xp:` attributes, with which a generated schema says what its JSON is.

use super::json_types::JsonTypes;
use super::shape::{Field, JsonForm, List, Nulls, OtherKeys, Role};
use super::union::Union;
use super::xsd_node::XsdNode;

/// A field with only its name and what is annotated on its declaration.
pub(super) fn field(declaration: XsdNode<'_>, namespace: &str) -> Field {
    let (name, get) = (declaration.name().1, |attribute| declaration.annotated(attribute));
    Field {
        key: get("key").unwrap_or(name).to_owned(),
        list: match get("list") {
            Some("always") => List::Always,
            Some(_) => List::IfPresent,
            None => List::No,
        },
        role: match (get("role"), get("other-keys")) {
            (Some("entry"), _) => Role::Entry,
            (Some("json"), Some("invited")) => Role::Json(OtherKeys::Invited),
            (Some("json"), Some("unstated")) => Role::Json(OtherKeys::Unstated),
            (Some("json"), _) => Role::Json(OtherKeys::Refused),
            _ => Role::Property,
        },
        nulls: Nulls {
            element: get("null").is_some(),
            list: get("null-list").is_some(),
            if_absent: get("absent") == Some("null"),
        },
        min_items: get("min-items").and_then(|count| count.parse().ok()).unwrap_or(0),
        ..Field::untyped(name, namespace)
    }
}

pub(super) fn json_form(definition: XsdNode<'_>) -> JsonForm {
    match definition.annotated("json") {
        Some("array") => JsonForm::Array,
        Some("map") => JsonForm::Map,
        Some("any") => JsonForm::Any,
        _ => JsonForm::Plain,
    }
}

pub(super) fn union(definition: XsdNode<'_>) -> Option<Union> {
    Some(Union {
        types: definition.annotated("types")?.split(' ').map(JsonTypes::named).collect(),
        schema: definition
            .annotated("schema")
            .and_then(|json| json.parse().ok())
            .unwrap_or_default(),
    })
}
