//! A tool's result as a reply.

use serde_json::{Value, json};

use crate::kinds::io::output_result;
use crate::message::Huh;
use crate::pump::Output;

/// A call has one reply, so text beside structured content becomes one more key of it.
pub(super) fn reply(mut result: Value) -> Result<Output, Huh> {
    let blocks = result["content"].as_array().into_iter().flatten();
    let mut texts: Vec<_> = blocks.map(text_of).collect();
    let structured = result.get_mut("structuredContent").map(Value::take);
    let structured = structured.filter(|value| !value.is_null() || texts.is_empty());
    if result["isError"] == true {
        let unsaid = structured.filter(|value| !texts.iter().any(|text| is_all_of(value, text)));
        texts.extend(unsaid.map(|value| value.to_string()));
        return Err(Huh::failed(texts.join("\n")));
    }
    let Some(mut value) = structured else {
        return Ok(Output::new().element(output_result(texts.join("\n").as_bytes())));
    };
    texts.retain(|text| !text.is_empty() && !is_part_of(&value, text));
    if !texts.is_empty() {
        if !value.is_object() || value.get(TEXT_KEY).is_some() {
            value = json!({"result": value});
        }
        value[TEXT_KEY] = texts.join("\n").into();
    }
    Ok(Output::new().json_reply(None, value))
}

/// A block that holds no text is given as JSON.
fn text_of(block: &Value) -> String {
    let resource = &block["resource"];
    match (block["type"].as_str(), block["text"].as_str(), resource["text"].as_str()) {
        (Some("text"), Some(text), _) => text.into(),
        (Some("resource"), _, Some(text)) => {
            format!("{}:\n{text}", resource["uri"].as_str().unwrap_or_default())
        }
        _ => block.to_string(),
    }
}

/// Servers repeat structured content as text for older clients. They wrap what is not an object in
/// one key, and give a list as one block for each item.
fn is_part_of(structured: &Value, text: &str) -> bool {
    let parsed = text.parse::<Value>().ok();
    let is_same = |value: &Value| value == text || Some(value) == parsed.as_ref();
    let wrapped = only_value(structured);
    let items = wrapped.unwrap_or(structured).as_array().into_iter().flatten();
    [structured].into_iter().chain(wrapped).chain(items).any(is_same)
}

fn is_all_of(structured: &Value, text: &str) -> bool {
    only_value(structured).is_some_and(|only| only == text)
        || text.parse::<Value>().is_ok_and(|parsed| parsed == *structured)
}

fn only_value(structured: &Value) -> Option<&Value> {
    structured.as_object().filter(|object| object.len() == 1)?.values().next()
}

/// As in typed JSON, where it is the text beside an element's attributes.
const TEXT_KEY: &str = "$text";
