//! Google's Gemini protocol.

use serde_json::{Value, json};

use super::event::EventJson;
use super::progress::Progress;
use super::prompt::{Attachment, Beginning, ModelTurn, NativeCall, Turn, with};
use super::{Ending, Options};

pub(super) fn begin(prompt: Beginning, options: &Options) -> Value {
    let mut config = json!({"maxOutputTokens": options.max_tokens});
    if let Some(temperature) = options.temperature {
        config["temperature"] = temperature.into();
    }
    let thinking = match (&options.effort, options.thinking_budget) {
        (Some(effort), _) => Some(json!({"thinkingLevel": effort.to_ascii_uppercase()})),
        (None, budget) => budget.map(|budget| json!({"thinkingBudget": budget})),
    };
    if let Some(thinking) = thinking {
        config["thinkingConfig"] = with(thinking, "includeThoughts", true.into());
    }
    let mut body = json!({"generationConfig": config});
    if !prompt.system.is_empty() {
        body["systemInstruction"]["parts"] = vec![text_part(prompt.system)].into();
    }
    if !prompt.tools.is_empty() {
        let all = prompt.tools.into_iter().map(|tool| tool.into_json("parametersJsonSchema"));
        body["tools"] = vec![with(json!({}), "functionDeclarations", all.collect())].into();
    }
    with(body, "contents", json!([]))
}

pub(super) fn content(turn: Turn) -> Value {
    let (results, mut own) = match turn {
        Turn::Model(turn) => return with(json!({"role": "model"}), "parts", model_parts(turn)),
        Turn::User(results, own) => (results, own),
    };
    // Only newer models take attachments inside a response, so they follow the responses.
    let (mut parts, mut attachments) = (Vec::new(), Vec::new());
    for result in results {
        let mut part = json!({"functionResponse": {"id": result.id, "name": result.name}});
        let key = if result.has_failed { "error" } else { "output" };
        part["functionResponse"]["response"][key] = result.content.text.into();
        parts.push(part);
        attachments.extend(result.content.attachments);
    }
    own.attachments.splice(..0, attachments);
    parts.extend(own.into_parts(text_part, attachment));
    with(json!({"role": "user"}), "parts", parts.into())
}

fn model_parts(ModelTurn { text, calls, echo }: ModelTurn) -> Value {
    let function_call = |part: Value, call: NativeCall| {
        let named = json!({"id": call.id, "name": call.name});
        with(part, "functionCall", with(named, "args", call.arguments_object()))
    };
    let (mut calls, mut parts) = (calls.into_iter(), Vec::new());
    if echo.is_empty() {
        parts.extend((!text.is_empty()).then(|| text_part(text)));
        // The first call needs a signature. This is Google's for one that Gemini did not make:
        // `skip_thought_signature_validator`, in base64.
        let unsigned = json!({"thoughtSignature": "c2tpcF90aG91Z2h0X3NpZ25hdHVyZV92YWxpZGF0b3I="});
        parts.extend(calls.next().map(|call| function_call(unsigned, call)));
    }
    for part in echo {
        if part["functionCall"].is_object() {
            parts.extend(calls.next().map(|call| function_call(part, call)));
        } else {
            parts.push(part);
        }
    }
    parts.into_iter().chain(calls.map(|call| function_call(json!({}), call))).collect()
}

fn text_part(text: String) -> Value {
    with(json!({}), "text", text.into())
}

fn attachment(attachment: Attachment) -> Value {
    let blob = with(json!({"mimeType": attachment.media_type}), "data", attachment.base64.into());
    with(json!({}), "inlineData", blob)
}

/// Reads one event of a stream. A server that does not stream gives one of them, or an array.
pub(super) fn read(event: &EventJson<'_>, progress: &mut Progress) {
    event.items().iter().for_each(|event| read(event, progress));
    let candidate = &event["candidates"][0];
    candidate["content"]["parts"].items().iter().for_each(|part| read_part(part, progress));
    let (usage, spent) = (&event["usageMetadata"], &mut progress.usage);
    let count = |key: &str| usage[key].count().unwrap_or(0);
    spent.input = spent.input.max(count("promptTokenCount"));
    spent.output = spent.output.max(count("candidatesTokenCount") + count("thoughtsTokenCount"));
    spent.output = spent.output.max(count("totalTokenCount").saturating_sub(spent.input));
    progress.ending = match candidate["finishReason"].text() {
        _ if event["promptFeedback"]["blockReason"].as_str().is_some() => Some(Ending::Refused),
        "" | "FINISH_REASON_UNSPECIFIED" => progress.ending,
        "STOP" => Some(Ending::Whole),
        "SAFETY" | "RECITATION" | "BLOCKLIST" | "PROHIBITED_CONTENT" | "SPII" | "MODEL_ARMOR" => {
            Some(Ending::Refused)
        }
        "MALFORMED_FUNCTION_CALL" | "UNEXPECTED_TOOL_CALL" | "MALFORMED_RESPONSE" => {
            Some(Ending::Invalid)
        }
        _ => Some(Ending::Cut),
    };
}

/// A signature must go back on the part that it came on, so such a part is joined to no other.
fn read_part(part: &EventJson<'_>, progress: &mut Progress) {
    let (call, piece) = (&part["functionCall"], part["text"].text());
    if call.is_object() {
        progress.add_call(&call["id"], &call["name"], &call["args"]);
        return progress.keep(with(part.only(&["thoughtSignature"]), "functionCall", json!({})));
    }
    let is_thought = part["thought"].is_true();
    (if is_thought { &mut progress.thinking } else { &mut progress.text }).push_str(piece);
    let is_plain = |last: &Value| last["thoughtSignature"].is_null() && last["text"].is_string();
    if part["thoughtSignature"].as_str().is_some() {
        progress.keep(with(part.only(&["thought", "thoughtSignature"]), "text", piece.into()));
    } else if !is_thought && !piece.is_empty() {
        if !progress.echo.last().is_some_and(is_plain) {
            progress.keep(json!({}));
        }
        progress.keep_more("text", piece);
    }
}
