//! The HTTP headers that repeat parts of a stateless request, so that a proxy can route it.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use reqwest::header::{HeaderMap, HeaderName, HeaderValue};
use serde_json::Value;

use crate::contract::{Json, JsonKind, Spliced};

/// `schema` is that of the tool which the request calls, or null.
pub(super) fn of(request: &Spliced, schema: &Value) -> HeaderMap {
    let mut headers = HeaderMap::new();
    add(&mut headers, "mcp-method", (&request["method"]).into());
    add(&mut headers, "mcp-name", (&request["params"]["name"]).into());
    add_arguments(&mut headers, schema, request.part());
    headers
}

fn add_arguments(headers: &mut HeaderMap, schema: &Value, arguments: Json<'_>) {
    for (key, property) in schema["properties"].as_object().into_iter().flatten() {
        let Some(argument) = arguments.get(key) else { continue };
        if let Some(name) = property["x-mcp-header"].as_str() {
            add(headers, &format!("mcp-param-{name}"), argument);
        }
        add_arguments(headers, property, argument);
    }
}

fn add(headers: &mut HeaderMap, name: &str, value: Json<'_>) {
    if value.kind() != JsonKind::Scalar {
        return;
    }
    let mut text = value.to_text().into_owned();
    let is_plain = text.trim_ascii() == text
        && text.bytes().all(|byte| (b' '..=b'~').contains(&byte))
        && !(text.starts_with("=?base64?") && text.ends_with("?="));
    if !is_plain {
        text = format!("=?base64?{}?=", BASE64_STANDARD.encode(text));
    }
    if let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::try_from(text)) {
        headers.insert(name, value);
    }
}

#[test]
fn an_argument_that_a_header_cannot_hold_is_encoded() {
    use serde_json::json;
    let marked = |name| json!({"x-mcp-header": name});
    let schema = json!({"properties": {
        "n": marked("N"), "absent": marked("Absent"), "at": {"properties": {"city": marked("City")}}
    }});
    let params = json!({"name": "find", "arguments": {"n": 7, "at": {"city": "a\r\nb: c"}}});
    let request = json!({"method": "tools/call", "params": params});
    let headers = of(&Spliced::split(request.into(), super::wire::ARGUMENTS), &schema);
    let found: Vec<_> = headers
        .iter()
        .map(|(name, value)| format!("{name}: {}", value.to_str().unwrap()))
        .collect();
    assert_eq!(
        found,
        [
            "mcp-method: tools/call",
            "mcp-name: find",
            "mcp-param-n: 7",
            "mcp-param-city: =?base64?YQ0KYjogYw==?="
        ]
    );
}
