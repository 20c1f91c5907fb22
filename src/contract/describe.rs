//! A contract in words: for prompts, for help, and for the `<expected>` of a `<huh>`.

use super::shape::{Content, Family, Field, JsonForm, Shape, Simple, Type, TypeId, UNBOUNDED};

pub(super) fn contract(shape: &Shape, root: &Field, example: Option<&str>) -> String {
    let ty = shape.get(root.ty);
    let mut out = match &ty.content {
        Content::Any => format!("<{}> holds any content.\n", root.name),
        Content::Text(_) => format!("<{}> holds {}.\n", root.name, text(ty)),
        Content::Elements(_) => String::new(),
    };
    members(shape, &mut vec![root.ty], &mut out);
    if let Some(example) = example {
        out.extend(["Example: ", example, "\n"]);
    }
    out
}

/// What a value must be, such as "a whole number, at least 1".
pub(super) fn simple(simple: &Simple) -> String {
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
        None if simple.members.is_empty() => built_in(simple, limits.is_empty()),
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
    match &ty.content {
        _ if ty.json == JsonForm::Any => "any JSON".into(),
        Content::Text(value) => simple(value),
        Content::Any => "any content".into(),
        Content::Elements(elements) if elements.fields.is_empty() => "nothing".into(),
        Content::Elements(elements) => {
            let names = listed(elements.fields.iter().map(|field| format!("<{}>", field.name)));
            format!("{}{names}", if elements.mixed { "text and " } else { "" })
        }
    }
}

fn built_in(simple: &Simple, with_sample: bool) -> String {
    let (kind, sample) = match (simple.family(), simple.base.as_str()) {
        _ if simple.is_trimmed => return "text (white space around it is ignored)".into(),
        (Family::String, _) => return "text".into(),
        (Family::Boolean, _) => return "true or false".into(),
        (Family::Decimal | Family::Float, _) => ("a decimal number", "2.5"),
        (_, "integer" | "long") => ("a whole number", "3"),
        (Family::Integer, name) => return format!("a whole number {}", integer_range(name)),
        (_, "anyURI") => ("a URI", super::example::sample("anyURI")),
        (_, "date") => ("a date", super::example::sample("date")),
        (_, name) => {
            let such = format!(" such as {}", super::example::sample(name));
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

/// One line for each attribute and child of the last type in `open`, with theirs below them.
fn members(shape: &Shape, open: &mut Vec<TypeId>, out: &mut String) {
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
        out.push_str(&line(name, often, simple(&attribute.simple), &attribute.documentation));
    }
    for field in ty.fields() {
        let (name, kind) = (format!("<{}>", field.name), text(shape.get(field.ty)));
        out.push_str(&line(name, &how_often(field), kind, &field.documentation));
        if !open.contains(&field.ty) && out.len() < MAX_BYTES {
            open.push(field.ty);
            members(shape, open, out);
            open.pop();
        }
    }
}

fn how_often(field: &Field) -> String {
    match (field.min, field.max) {
        (1, 1) => String::new(),
        (0, 1) => " (optional)".into(),
        (0, UNBOUNDED) => " (any number of times)".into(),
        (min, UNBOUNDED) => format!(" ({min} or more times)"),
        (min, max) => format!(" ({min} to {max} times)"),
    }
}
