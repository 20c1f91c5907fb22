//! A tool's result as a reply.

use serde_json::{Value, json};

use crate::contract::{Json, JsonBuf, JsonKind, Spliced};
use crate::kinds::io::output_result;
use crate::message::{Huh, media, without_ansi};
use crate::pipeline::{Outcome, Pipeline};
use crate::pump::{Delivery, Output};
use crate::xml;

/// A call has one reply, so text beside structured content becomes one more key of it.
pub(super) fn reply(mut result: Spliced, delivery: &Delivery) -> Result<Output, Huh> {
    let structured = result.take_part();
    let blocks = result["content"].as_array().map_or(&[][..], Vec::as_slice);
    let attached: Vec<_> = blocks.iter().filter_map(media_of).collect();
    let mut texts: Vec<_> =
        blocks.iter().filter(|block| media_of(block).is_none()).map(text_of).collect();
    let structured = structured.filter(|value| !value.view().is_null() || blocks.is_empty());
    if result["isError"] == true {
        let unsaid =
            structured.filter(|value| !texts.iter().any(|text| is_all_of(value.view(), text)));
        texts.extend(unsaid.map(|value| value.view().to_string()));
        let left_out =
            |(kind, _): &Media<'_>| format!("[{kind} is left out: a huh holds only text]");
        texts.extend(attached.iter().map(left_out));
        return Err(Huh::failed(texts.join("\n")));
    }
    let Some(mut value) = structured else {
        let text = texts.join("\n");
        if attached.is_empty() {
            return Ok(Output::new().element(output_result(text.as_bytes())));
        }
        let mut element = String::new();
        xml::push_element(&mut element, "result", &xml::spell_forbidden(&without_ansi(&text)));
        return Ok(Output::new().element(with_media(element, &attached)));
    };
    // Each text is looked for among all the items, which is much slower in text.
    if texts.len() > FEW_TEXTS {
        value = value.into_value().into();
    }
    texts.retain(|text| !text.is_empty() && !is_part_of(value.view(), text));
    if !texts.is_empty() {
        value = with_room_for(TEXT_KEY, value);
        value.insert(TEXT_KEY, Value::from(texts.join("\n")).into());
    }
    if attached.is_empty() {
        return Ok(Output::new().any_json_reply(None, value));
    }
    structured_with_media(value, &attached, delivery)
}

/// An object that does not have `key`.
fn with_room_for(key: &str, value: JsonBuf) -> JsonBuf {
    if value.view().kind() == JsonKind::Object && value.view().get(key).is_none() {
        return value;
    }
    let mut object = JsonBuf::from(json!({}));
    object.insert("result", value);
    object
}

/// A media type, and base64.
type Media<'a> = (&'a str, &'a str);

/// A picture, a sound or a PDF, in a block of its own or as a resource.
fn media_of(block: &Value) -> Option<Media<'_>> {
    let (holder, key) = match block["type"].as_str()? {
        "image" | "audio" => (block, "data"),
        "resource" => (&block["resource"], "blob"),
        _ => return None,
    };
    let media_type = holder["mimeType"].as_str().filter(|own| media::is_binary(own))?;
    Some((media_type, holder[key].as_str()?))
}

/// Adds an element for each to the end of a `<result>`.
fn with_media(mut result: String, attached: &[Media<'_>]) -> String {
    result.truncate(result.len() - "</result>".len());
    for (media_type, base64) in attached {
        result.push_str("<media");
        xml::push_attribute(&mut result, "media-type", &xml::printable(media_type));
        result.push('>');
        xml::push_text(&mut result, &xml::spell_forbidden(&base64.replace('\r', "")));
        result.push_str("</media>");
    }
    result + "</result>"
}

/// JSON has no attributes, so the XML is completed here, and the typed JSON is kept beside it.
fn structured_with_media(
    value: JsonBuf,
    attached: &[Media<'_>],
    delivery: &Delivery,
) -> Result<Output, Huh> {
    let (table, open) = (&delivery.table, Pipeline::open("result"));
    let (mut value, bounds) = (with_room_for(MEDIA_KEY, value), table.limits.text.bounds);
    let written = open.contract.write_json_within(value.view(), bounds, usize::MAX);
    let element = written.unwrap_or_else(|_| {
        // It has characters that XML cannot hold, which JSON text spells out.
        let mut element = String::new();
        xml::push_element(&mut element, "result", &xml::spell_forbidden(&value.view().to_string()));
        element
    });
    let element = with_media(element, attached);
    if table.get(delivery.message().to()).is_some_and(|own| !own.returns.is_empty()) {
        return Ok(Output::new().element(element));
    }
    let json = |(media_type, data): &Media<'_>| json!({"media-type": media_type, "data": data});
    value.insert(MEDIA_KEY, Value::from_iter(attached.iter().map(json)).into());
    let payload = open.check(&element, &table.limits.text)?.made_from(|| value);
    Ok(Output::new().outcome(Outcome::Reply(payload)))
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
fn is_part_of(structured: Json<'_>, text: &str) -> bool {
    let parsed = JsonBuf::read(text.as_bytes()).ok();
    let is_same = |value: Json<'_>| {
        value.as_str().is_some_and(|own| own == text)
            || parsed.as_ref().is_some_and(|parsed| value.is_same(parsed.view()))
    };
    let wrapped = only_value(structured);
    let items = wrapped.unwrap_or(structured).items();
    [structured].into_iter().chain(wrapped).chain(items).any(is_same)
}

fn is_all_of(structured: Json<'_>, text: &str) -> bool {
    only_value(structured).and_then(Json::as_str).is_some_and(|only| only == text)
        || JsonBuf::read(text.as_bytes()).is_ok_and(|parsed| structured.is_same(parsed.view()))
}

fn only_value(structured: Json<'_>) -> Option<Json<'_>> {
    let mut values = structured.members().map(|(_, value)| value);
    values.next().filter(|_| values.next().is_none())
}

/// As in typed JSON, where it is the text beside an element's attributes.
const TEXT_KEY: &str = "$text";
const MEDIA_KEY: &str = "$media";
const FEW_TEXTS: usize = 8;
