//! A JSON Schema of a string, a number or a boolean, as an XSD simple type.

use serde_json::Value;

use super::xsd_element::XsdElement;
use crate::contract::pattern;

/// The built-in type and the facets of a scalar.
pub(super) fn simple_type(schema: &Value) -> Option<(&'static str, Vec<XsdElement>)> {
    let values = schema["enum"].as_array().map_or(&[][..], Vec::as_slice);
    let implied = values.first().is_some_and(Value::is_string).then_some("string");
    let kind = schema["type"].as_str().or(implied)?;
    let base = match (kind, schema["format"].as_str().unwrap_or_default()) {
        ("string", "date-time") => "xs:dateTime",
        ("string", "date") => "xs:date",
        ("string", "time") => "xs:time",
        ("string", "duration") => "xs:duration",
        ("string", "uri") => "xs:anyURI",
        ("string", "byte") => "xs:base64Binary",
        ("string", _) => "xs:string",
        ("integer", "int32") => "xs:int",
        ("integer", "uint32") => "xs:unsignedInt",
        ("integer", "int64" | "int") => "xs:long",
        ("integer", "uint64" | "uint") => "xs:unsignedLong",
        ("integer", _) => "xs:integer",
        ("number", "decimal") => "xs:decimal",
        ("number", _) => "xs:double",
        ("boolean", _) => return Some(("xs:boolean", Vec::new())),
        _ => return None,
    };
    let facet = |name, value: &Value| {
        XsdElement::new(name)
            .with("value", value.as_str().map_or_else(|| value.to_string(), str::to_owned))
    };
    let mut facets: Vec<_> =
        values.iter().filter(|v| !v.is_null()).map(|v| facet("enumeration", v)).collect();
    for (keyword, name, applies) in [
        ("minimum", "minInclusive", kind != "string" && schema["exclusiveMinimum"].is_null()),
        ("maximum", "maxInclusive", kind != "string" && schema["exclusiveMaximum"].is_null()),
        ("exclusiveMinimum", "minExclusive", kind != "string"),
        ("exclusiveMaximum", "maxExclusive", kind != "string"),
        ("minLength", "minLength", base == "xs:string"),
        ("maxLength", "maxLength", base == "xs:string"),
    ] {
        let Some(number) = schema[keyword].as_f64().filter(|_| applies) else { continue };
        match schema[keyword].is_f64() {
            _ if keyword == "minimum" && number == 0.0 && base.starts_with("xs:unsigned") => {}
            true if kind == "integer" && number.fract() != 0.0 => {}
            true => facets.push(facet(name, &number.to_string().into())),
            false => facets.push(facet(name, &schema[keyword])),
        }
    }
    let pattern = schema["pattern"].as_str().and_then(pattern::from_ecma);
    facets.extend(pattern.map(|pattern| facet("pattern", &pattern.into())));
    Some((base, facets))
}

pub(super) fn restriction(base: &str, facets: Vec<XsdElement>) -> XsdElement {
    XsdElement::new("simpleType")
        .holding([XsdElement::new("restriction").with("base", base).holding(facets)])
}
