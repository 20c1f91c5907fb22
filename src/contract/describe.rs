//! A contract in words: for prompts, for help, and for the `<expected>` of a `<huh>`.

use super::json_text;
use super::json_types::JsonTypes;
use super::shape::{
    Content, Field, JsonForm, List, OtherKeys, Role, Shape, Type, TypeId, UNBOUNDED,
};
use super::simple_type::{Family, Simple};
use super::union::Union;
use crate::xml;

pub(super) fn contract(shape: &Shape, root: &Field, example: Option<&str>) -> String {
    let ty = shape.get(root.ty);
    let mut out = match &ty.content {
        Content::Any => format!("<{}> holds any content.\n", root.name),
        Content::Text(_) => format!("<{}> holds {}.\n", root.name, text(ty)),
        Content::Elements(_) => String::new(),
    };
    let mut samples = JsonSamples::default();
    members(shape, Reader::Person, &mut vec![root.ty], &mut samples, &mut out);
    let samples: Vec<_> =
        [samples.null, samples.empty_list, samples.null_item].into_iter().flatten().collect();
    if !samples.is_empty() {
        out.extend([
            "For null or an empty list, give the field as JSON in place of its element: ",
            &samples.join(" "),
            "\n",
        ]);
    }
    if let Some(example) = example {
        out.extend(["Example: ", example, "\n"]);
    }
    out
}

pub(super) fn to_model(shape: &Shape, root: &Field) -> String {
    let ty = shape.get(root.ty);
    let mut out = match &ty.content {
        Content::Elements(elements) if !elements.mixed => String::new(),
        _ => format!("It holds {}.\n", Reader::Model.holds(ty)),
    };
    let mut samples = JsonSamples::default();
    members(shape, Reader::Model, &mut vec![root.ty], &mut samples, &mut out);
    if samples.null.or(samples.empty_list).or(samples.null_item).is_some() {
        out.extend(["For null or an empty list, write ", JSON_IN_WORDS, ".\n"]);
    }
    out
}

const JSON_IN_WORDS: &str = "an element named json in place of the field, \
    with the field's name as its attribute key and the value as JSON";

/// A person is helped by tags and sample values. A small model copies them.
#[derive(Clone, Copy, PartialEq)]
enum Reader {
    Person,
    Model,
}

impl Reader {
    fn holds(self, ty: &Type) -> String {
        match &ty.content {
            _ if self == Self::Person || ty.json == JsonForm::Any => text(ty),
            Content::Text(simple) => self.value(simple),
            Content::Elements(elements) if ty.properties().next().is_some() => {
                if elements.mixed { "text and these elements" } else { "these elements" }.into()
            }
            _ => text(ty),
        }
    }

    /// A model needs a sample only to know a format, such as a date's.
    fn value(self, simple: &Simple) -> String {
        restricted(simple, self == Self::Person || simple.family() == Family::Other)
    }

    fn how_often(self, field: &Field) -> String {
        const REPEAT: &str = "repeat the element for each item";
        match (field.min, field.max) {
            (1, 1) => String::new(),
            (0, 1) if field.nulls.if_absent => " (null if left out)".into(),
            (0, 1) => " (optional)".into(),
            (0, UNBOUNDED) if self == Self::Person => " (any number of times)".into(),
            (0, UNBOUNDED) if field.is_required_key() => format!(" ({REPEAT})"),
            (0, UNBOUNDED) => format!(" (optional; {REPEAT})"),
            (min, UNBOUNDED) => format!(" ({min} or more times)"),
            (min, max) => format!(" ({min} to {max} times)"),
        }
    }
}

/// What a value must be, such as "a whole number, at least 1".
pub(super) fn simple(simple: &Simple) -> String {
    restricted(simple, true)
}

fn restricted(simple: &Simple, with_sample: bool) -> String {
    if !simple.enumeration.is_empty() {
        return format!("one of {}", listed(simple.enumeration.iter().map(|v| format!("\"{v}\""))));
    }
    let mut limits = Vec::new();
    for (bound, inclusive, exclusive) in
        [(&simple.min, "at least", "more than"), (&simple.max, "at most", "less than")]
    {
        limits.extend(bound.iter().map(|bound| {
            format!("{} {}", if bound.inclusive { inclusive } else { exclusive }, bound.value)
        }));
    }
    let unit = match simple.base.as_str() {
        _ if simple.item.is_some() => "items",
        "hexBinary" | "base64Binary" => "bytes",
        _ => "characters",
    };
    for (count, words, unit) in [
        (simple.min_length, "at least", unit),
        (simple.max_length, "at most", unit),
        (simple.total_digits, "at most", "digits"),
        (simple.fraction_digits, "at most", "digits after the point"),
    ] {
        limits.extend(count.map(|count| format!("{words} {count} {unit}")));
    }
    limits.extend(simple.patterns.iter().map(|pattern| format!("matching {pattern}")));
    let kind = match &simple.item {
        Some(item) => format!("a list with spaces between, each item {}", self::simple(item)),
        None if simple.members.is_empty() => built_in(simple, with_sample && limits.is_empty()),
        None => simple.members.iter().map(self::simple).collect::<Vec<_>>().join(", or "),
    };
    limits.insert(0, kind);
    limits.join(", ")
}

/// What a value that cannot even be read as its type is not, such as "a number".
pub(super) fn noun(simple: &Simple) -> String {
    match simple.family() {
        Family::Decimal | Family::Float => "a number".into(),
        _ if simple.base.is_empty() => "a valid value".into(),
        _ => built_in(simple, false),
    }
}

/// The first few of `items`, with commas between.
pub(super) fn listed(items: impl ExactSizeIterator<Item = String>) -> String {
    const SHOWN: usize = 40;
    let more = items.len().saturating_sub(SHOWN);
    let shown = items.take(SHOWN).collect::<Vec<_>>().join(", ");
    if more == 0 { shown } else { format!("{shown} and {more} more") }
}

/// What an element of this type holds.
pub(super) fn text(ty: &Type) -> String {
    if let Some(union) = &ty.union {
        return self::union(union);
    }
    match &ty.content {
        _ if ty.json == JsonForm::Any => "any JSON".into(),
        Content::Text(value) => simple(value),
        Content::Any => "any content".into(),
        Content::Elements(_) if ty.properties().next().is_none() => match ty.other_keys() {
            OtherKeys::Invited => "keys of your choice".into(),
            _ => "nothing".into(),
        },
        Content::Elements(elements) => {
            let names: Vec<_> = ty.properties().map(|field| format!("<{}>", field.name)).collect();
            let names = listed(names.into_iter());
            format!("{}{names}", if elements.mixed { "text and " } else { "" })
        }
    }
}

/// The `<json>` element that gives `key` the JSON `value`.
pub(super) fn json_form(json: &Field, key: &str, value: &str) -> String {
    let mut out = format!("<{}", json.name);
    xml::push_attribute(&mut out, "key", key);
    out.push('>');
    xml::push_text(&mut out, value);
    out + "</" + &json.name + ">"
}

/// Whether an exact object's other keys are best written as entries, whose values have a type.
pub(super) fn has_typed_entries(shape: &Shape, object: &Type) -> bool {
    shape.entry_value(object).is_some_and(|value| {
        shape.get(value.ty).union.as_ref().is_none_or(|union| union.types != JsonTypes::ALL)
    })
}

fn union(union: &Union) -> String {
    const MAX_SCHEMA_BYTES: usize = 800;
    let mut words = union.types.in_words();
    // Where its strings are a list of values, each element has one reading.
    if union.admits(&"any text".into()) {
        let start =
            " (write only plain text here: for any other value, or text that looks like JSON,";
        words.extend([start, " write ", JSON_IN_WORDS, ")"]);
    }
    let schema = json_text::write(&union.schema);
    let says_more = ["properties", "additionalProperties", "items", "prefixItems", "enum", "const"];
    if says_more.iter().any(|keyword| schema.contains(&format!("\"{keyword}\":"))) {
        words.extend([", with the JSON Schema ", &xml::clip(&schema, MAX_SCHEMA_BYTES)]);
    }
    words
}

fn built_in(simple: &Simple, with_sample: bool) -> String {
    let (kind, sample) = match (simple.family(), simple.base.as_str()) {
        _ if simple.is_trimmed => return "text (white space around it is ignored)".into(),
        (Family::String, _) => return "text".into(),
        (Family::Boolean, _) => return "true or false".into(),
        (Family::Decimal | Family::Float, _) => ("a decimal number", "2.5"),
        (_, "integer" | "long") => ("a whole number", "3"),
        (Family::Integer, name) => return format!("a whole number {}", integer_range(name)),
        (_, "anyURI") => ("a URI", sample("anyURI")),
        (_, "date") => ("a date", sample("date")),
        (_, name) => {
            let such = format!(" such as {}", sample(name));
            return format!("an xs:{name}{}", if with_sample { &such } else { "" });
        }
    };
    if with_sample { format!("{kind} such as {sample}") } else { kind.into() }
}

fn integer_range(name: &str) -> &'static str {
    match name {
        "positiveInteger" => "from 1 up",
        "negativeInteger" => "below 0",
        "nonPositiveInteger" => "up to 0",
        "int" => "from -2147483648 to 2147483647",
        "short" => "from -32768 to 32767",
        "byte" => "from -128 to 127",
        "unsignedInt" => "from 0 to 4294967295",
        "unsignedShort" => "from 0 to 65535",
        "unsignedByte" => "from 0 to 255",
        _ => "from 0 up",
    }
}

/// The first use that a contract has for each kind of `<json>`.
#[derive(Default)]
struct JsonSamples {
    null: Option<String>,
    empty_list: Option<String>,
    null_item: Option<String>,
}

impl JsonSamples {
    fn note(&mut self, shape: &Shape, json: &Field, field: &Field) {
        let is_list = field.list != List::No;
        let inner_null = shape.get(field.ty).json == JsonForm::Array
            && shape.get(field.ty).fields().iter().any(|item| item.nulls.element);
        for (sample, applies, value) in [
            (&mut self.null, if is_list { field.nulls.list } else { field.nulls.element }, "null"),
            (&mut self.empty_list, is_list && field.min_items == 0, "[]"),
            (
                &mut self.null_item,
                is_list && (field.nulls.element || inner_null),
                if field.nulls.element { "[null]" } else { "[[null]]" },
            ),
        ] {
            if applies {
                sample.get_or_insert_with(|| json_form(json, &field.key, value));
            }
        }
    }
}

/// One line for each attribute and child of the last type in `open`, with theirs below them.
fn members(
    shape: &Shape,
    reader: Reader,
    open: &mut Vec<TypeId>,
    samples: &mut JsonSamples,
    out: &mut String,
) {
    const MAX_BYTES: usize = 16 << 10;
    let ty = shape.get(open[open.len() - 1]);
    let indent = "  ".repeat(open.len() - 1);
    let line = |name: String, often: &str, kind: String, documentation: &Option<String>| {
        let documentation =
            documentation.as_ref().map_or(String::new(), |text| format!(". {text}"));
        format!("{indent}- {name}{often}: {kind}{documentation}\n")
    };
    for attribute in &ty.attributes {
        let often = if attribute.required { "" } else { " (optional)" };
        let name = format!("attribute {}", attribute.name);
        out.push_str(&line(name, often, reader.value(&attribute.simple), &attribute.documentation));
    }
    for field in ty.fields() {
        match (field.role, ty.json_field()) {
            (Role::Property, Some(json)) => samples.note(shape, json, field),
            (Role::Property, None) => {}
            (Role::Entry, _) if has_typed_entries(shape, ty) => {}
            (Role::Json(OtherKeys::Invited), _) if !has_typed_entries(shape, ty) => {
                let kind = "a key of your choice, with its value as JSON (so text has quotes)";
                let name = match reader {
                    Reader::Person => json_form(field, "KEY", "VALUE"),
                    Reader::Model => format!("{}, with the attribute key", field.name),
                };
                out.push_str(&line(name, &reader.how_often(field), kind.into(), &None));
                continue;
            }
            _ => continue,
        }
        let name = match reader {
            Reader::Person => format!("<{}>", field.name),
            Reader::Model => field.name.clone(),
        };
        let mut kind = reader.holds(shape.get(field.ty));
        kind.extend(field.nulls.element.then_some(", or null"));
        kind.extend(field.nulls.list.then_some("; the list may be null"));
        out.push_str(&line(name, &reader.how_often(field), kind, &field.documentation));
        if !open.contains(&field.ty) && out.len() < MAX_BYTES {
            open.push(field.ty);
            members(shape, reader, open, samples, out);
            open.pop();
        }
    }
}

/// A value of a built-in type.
pub(super) fn sample(built_in: &str) -> &'static str {
    match built_in {
        "boolean" => "true",
        "dateTime" => "2026-01-31T12:00:00Z",
        "date" => "2026-01-31",
        "time" => "12:00:00",
        "duration" => "PT5M",
        "gYearMonth" => "2026-01",
        "gYear" => "2026",
        "gMonthDay" => "--01-31",
        "gMonth" => "--01",
        "gDay" => "---31",
        "hexBinary" => "0A1B",
        "base64Binary" => "dGV4dA==",
        "anyURI" => "https://example.com/",
        "language" => "en",
        "string" | "normalizedString" | "token" | "anySimpleType" => "text",
        _ => "name",
    }
}
