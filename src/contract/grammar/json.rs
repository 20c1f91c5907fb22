//! The JSON that an exact contract takes as text: in a union, and in a `<json>` element.

use serde_json::Value;

use super::expr::{Expr, NEVER, choice, literal, sequence, symbol};
use super::value::{Place, exactly};
use crate::contract::json_text;
use crate::contract::json_types::JsonTypes;
use crate::contract::shape::{Content, Field, List, Shape, Type};
use crate::contract::simple_type::Family;
use crate::contract::union::Union;

pub(super) const FIXED: &str = r#"
json ::= json-string | number | boolean | "null" | json-array | json-object
json-array ::= "[" space (json space ("," space json space)*)? "]"
json-object ::= "{" space (json-member ("," space json-member)*)? "}"
json-member ::= json-string space ":" space json space
json-string ::= "\"" json-text (("\\" json-escape | raw-json-tag) json-text)* "\""
json-text ::= [^"\\<\x00-\x1F]*
raw-json-tag ::= "<"
json-escape ::= ["\\/bfnrt] | "u" ([0-9A-CEFa-cef] hex | [Dd] [0-7] | json-surrogate) hex hex
json-surrogate ::= [Dd] [89ABab] hex hex "\\u" [Dd] [C-Fc-f]
hex ::= [0-9A-Fa-f]
"#;

/// What a union's element holds. It is `NEVER` for a union that takes any text.
pub(super) fn union(union: &Union) -> Expr {
    if union.types.includes(JsonTypes::STRING) && listed(union).is_none() {
        return NEVER;
    }
    values(union, |value| union.write(value))
}

fn listed(union: &Union) -> Option<&[Value]> {
    let all = union.schema["enum"].as_array().map(Vec::as_slice);
    all.or(union.schema.get("const").map(std::slice::from_ref))
}

fn values(union: &Union, write: impl Fn(&Value) -> String) -> Expr {
    if let Some(values) = listed(union) {
        let values = values.iter().filter(|value| union.types.admits(value));
        return choice(values.map(|value| exactly(&write(value), Place::Element)).collect());
    }
    let number = if union.types.includes(JsonTypes::NUMBER) { "number" } else { "integer" };
    let forms = [
        (JsonTypes::STRING, symbol("json-string")),
        (JsonTypes::INTEGER, symbol(number)),
        (JsonTypes::BOOLEAN, symbol("boolean")),
        (JsonTypes::ARRAY, symbol("json-array")),
        (JsonTypes::OBJECT, symbol("json-object")),
        (JsonTypes::NULL, literal("null")),
    ];
    let admitted = forms.into_iter().filter(|(types, _)| union.types.includes(*types));
    choice(admitted.map(|(_, form)| form).collect())
}

/// The values of a property that its elements cannot say: `null`, `[]`, and those with
/// two readings. `item` is what one of its elements holds.
pub(super) fn beyond_elements(shape: &Shape, field: &Field, item: &Expr) -> Expr {
    let only_if = |applies: bool, text: &str| if applies { literal(text) } else { NEVER };
    let ty = shape.get(field.ty);
    let json = match &ty.union {
        Some(union) => values(union, json_text::write),
        None if is_plain_string(ty) => symbol("json-string"),
        None => NEVER,
    };
    if field.list == List::No {
        return choice(vec![only_if(field.nulls.element, "null"), json]);
    }
    let min = field.min.max(field.min_items);
    let is_bare = matches!(&ty.content, Content::Text(simple)
        if !matches!(simple.family(), Family::String | Family::Other));
    let bare = if is_bare && field.nulls.element { item.clone() } else { NEVER };
    let item = choice(vec![only_if(field.nulls.element, "null"), json, bare]);
    let more = sequence(vec![literal(","), symbol("space"), item.clone()]);
    let more = more.repeat(min.saturating_sub(1), field.max.saturating_sub(1));
    let items = if field.max == 0 { NEVER } else { sequence(vec![item, more]) };
    choice(vec![
        only_if(field.nulls.list, "null"),
        sequence(vec![literal("["), items.repeat(min.min(1), 1), literal("]")]),
    ])
}

fn is_plain_string(ty: &Type) -> bool {
    matches!(&ty.content, Content::Text(simple)
            if simple.is_raw_string() && simple.patterns.is_empty() && simple.min_length.is_none())
}
