//! OpenAI's Chat Completions protocol, which many other servers also speak.

use serde_json::{Value, json};

use super::backend::{Provider, is_openais_own};
use super::progress::{Progress, append, arguments_text, count, items, only, text};
use super::prompt::{Attachment, MediaKind, ModelTurn, Prompt, Tool, Turn, with};
use super::{Backend, Ending, Options};
use crate::pump::Usage;

// No stop sequence is ever sent: several models reject them, and one would hide a truncation.
pub(super) fn request(backend: &Backend, prompt: Prompt, options: &Options) -> Value {
    let mut body =
        json!({"model": backend.model, "stream": true, "stream_options": {"include_usage": true}});
    // OpenAI's reasoning models reject the old name, and Ollama knows no other.
    let is_openais = backend.provider == Provider::Azure || is_openais_own(&backend.model);
    body[if is_openais { "max_completion_tokens" } else { "max_tokens" }] =
        options.max_tokens.into();
    if let Some(temperature) = options.temperature {
        body["temperature"] = temperature.into();
    }
    match (backend.provider, options.thinking_budget, &options.effort) {
        (Provider::OpenRouter, Some(budget), _) => {
            body["reasoning"] = json!({"max_tokens": budget})
        }
        (_, _, Some(effort)) => body["reasoning_effort"] = effort.as_str().into(),
        _ => {}
    }
    // Other models cache unasked.
    if backend.provider == Provider::OpenRouter && backend.model.starts_with("anthropic/") {
        body["cache_control"] = json!({"type": "ephemeral"});
    }
    match (backend.provider, prompt.grammar) {
        (_, None) => {}
        (Provider::Vllm, Some(grammar)) => body["structured_outputs"]["grammar"] = grammar.into(),
        (Provider::SgLang, Some(grammar)) => body["ebnf"] = grammar.into(),
        (_, Some(grammar)) => body["grammar"] = grammar.into(),
    }
    if !prompt.tools.is_empty() {
        body["tools"] = prompt.tools.into_iter().map(tool).collect();
        // Unless it is told so, it allows one call in an output.
        if backend.provider == Provider::LlamaCpp {
            body["parallel_tool_calls"] = true.into();
        }
    }
    let mut messages = Vec::new();
    messages.extend((!prompt.system.is_empty()).then(|| message("system", prompt.system.into())));
    prompt.turns.into_iter().for_each(|turn| push_turn(&mut messages, turn));
    with(body, "messages", messages.into())
}

pub(super) fn tool(tool: Tool) -> Value {
    with(json!({"type": "function"}), "function", tool.into_json("parameters"))
}

pub(super) fn message(role: &str, content: Value) -> Value {
    with(json!({"role": role}), "content", content)
}

fn push_turn(messages: &mut Vec<Value>, turn: Turn) {
    let (results, mut own) = match turn {
        Turn::Model(turn) => return messages.push(model_message(turn)),
        Turn::User(results, own) => (results, own),
    };
    // A tool's message holds only text, so its attachments go in the user's.
    let mut attachments = Vec::new();
    for result in results {
        let text = message("tool", result.content.text.into());
        messages.push(with(text, "tool_call_id", result.id.into()));
        attachments.extend(result.content.attachments);
    }
    own.attachments.splice(..0, attachments);
    if !own.text.is_empty() || !own.attachments.is_empty() {
        messages.push(message("user", own.into_value(text_part, attachment)));
    }
}

/// Each item of the echo is more keys for the message, for one of its calls, or a reasoning detail.
fn model_message(ModelTurn { text, calls, echo }: ModelTurn) -> Value {
    let mut own = message("assistant", if text.is_empty() { Value::Null } else { text.into() });
    if !calls.is_empty() {
        let calls = calls.into_iter().map(|call| {
            let mut json =
                json!({"id": call.id, "type": "function", "function": {"name": call.name}});
            json["function"]["arguments"] = call.into_arguments_text().into();
            json
        });
        own["tool_calls"] = calls.collect();
    }
    let mut details = Vec::new();
    for mut item in echo {
        if let Some(at) = item["call"].as_u64() {
            let call = own.get_mut("tool_calls").and_then(|calls| calls.get_mut(at as usize));
            call.into_iter().for_each(|call| call["extra_content"] = item["extra_content"].take());
        } else if item["type"].is_string() {
            details.push(item);
        } else if let Value::Object(keys) = item {
            keys.iter().for_each(|(key, piece)| append(&mut own, key, self::text(piece)));
        }
    }
    if !details.is_empty() {
        own["reasoning_details"] = details.into();
    }
    own
}

fn text_part(text: String) -> Value {
    with(json!({"type": "text"}), "text", text.into())
}

fn attachment(attachment: Attachment) -> Value {
    let (kind, inner, key) = match attachment.kind() {
        MediaKind::Image => ("image_url", json!({}), "url"),
        MediaKind::Pdf => ("file", json!({"filename": attachment.file_name()}), "file_data"),
    };
    with(json!({"type": kind}), kind, with(inner, key, attachment.data_url()))
}

/// Reads one chunk of a stream, or a whole completion from a server that does not stream.
pub(super) fn read(chunk: &Value, progress: &mut Progress) {
    let choice = &chunk["choices"][0];
    let part = choice.get("delta").filter(|delta| !delta.is_null()).unwrap_or(&choice["message"]);
    let text = |key: &str| part[key].as_str().unwrap_or_default();
    read_content(&part["content"], progress);
    progress.text.push_str(text("refusal"));
    read_reasoning(part, progress);
    read_calls(part, progress);
    read_usage(&chunk["usage"], &mut progress.usage);
    let reason = choice["finish_reason"].as_str().map(str::to_ascii_lowercase);
    progress.expects_calls |= matches!(reason.as_deref(), Some("tool_calls" | "function_call"));
    progress.ending = match reason.as_deref() {
        _ if !text("refusal").is_empty() || progress.ending == Some(Ending::Refused) => {
            Some(Ending::Refused)
        }
        Some("content_filter") => Some(Ending::Refused),
        Some(reason) if reason.contains("malformed_function_call") => Some(Ending::Invalid),
        None | Some("") => progress.ending,
        Some(reason) if WHOLE.contains(&reason) => Some(Ending::Whole),
        Some(_) => Some(Ending::Cut),
    };
}

/// It is a string, or an array of parts of which some may be thinking.
fn read_content(content: &Value, progress: &mut Progress) {
    for part in content.as_array().map_or(std::slice::from_ref(content), Vec::as_slice) {
        match part["type"].as_str() {
            Some("thinking") => push_text(&part["thinking"], &mut progress.thinking),
            Some("reasoning") => push_text(part, &mut progress.thinking),
            Some("refusal") => {
                push_text(&part["refusal"], &mut progress.text);
                progress.ending = Some(Ending::Refused);
            }
            _ => push_text(part, &mut progress.text),
        }
    }
}

fn push_text(value: &Value, out: &mut String) {
    match value {
        Value::Array(parts) => parts.iter().for_each(|part| push_text(part, out)),
        _ => out.push_str(value.as_str().or(value["text"].as_str()).unwrap_or_default()),
    }
}

/// It goes back in the field that it came in. OpenRouter's details have the signatures too.
fn read_reasoning(part: &Value, progress: &mut Progress) {
    let details = items(&part["reasoning_details"]);
    let key = if part["reasoning_content"].is_string() { "reasoning_content" } else { "reasoning" };
    let piece = text(&part[key]);
    progress.thinking.push_str(piece);
    if details.is_empty() && !piece.is_empty() {
        if progress.echo.last().is_none_or(|last| last[key].is_null()) {
            progress.keep(json!({}));
        }
        progress.keep_more(key, piece);
    }
    for detail in details.iter().filter(|detail| detail["type"].is_string()) {
        let continues = |last: &Value| {
            (&last["type"], &last["index"]) == (&detail["type"], &detail["index"])
                && detail["data"].is_null()
                && text(&last["signature"]).is_empty()
        };
        if progress.echo.last().is_some_and(continues) {
            for key in ["text", "summary", "signature"] {
                detail[key].as_str().inspect(|piece| progress.keep_more(key, piece));
            }
        } else {
            progress.keep(detail.clone());
        }
    }
}

fn read_calls(part: &Value, progress: &mut Progress) {
    let old = only(part, &["function_call"]);
    for (call, at) in items(&part["tool_calls"]).iter().zip(0..).chain([(&old, 0)]) {
        let function = call.get("function").unwrap_or(&call["function_call"]);
        if !function.is_object() {
            continue;
        }
        let key = (call["index"].as_u64().unwrap_or(at), text(&call["id"]));
        let arguments = arguments_text(&function["arguments"]);
        let place = progress.add_to_call(key, text(&function["name"]), &arguments);
        // Gemini's thought signature.
        if call["extra_content"].is_object() {
            progress.keep(with(only(call, &["extra_content"]), "call", place.into()));
        }
    }
}

fn read_usage(given: &Value, usage: &mut Usage) {
    let count = |key: &str| count(&given[key]);
    usage.input = count("prompt_tokens").unwrap_or(usage.input);
    usage.output = count("completion_tokens").unwrap_or(usage.output);
    // xAI and Gemini count reasoning only in the total.
    usage.output = usage.output.max(count("total_tokens").unwrap_or(0).saturating_sub(usage.input));
}

/// The reasons which say that the model itself ended its output. Any other may have cut it short.
const WHOLE: [&str; 8] = [
    "stop",
    "tool_calls",
    "function_call",
    "eos",
    "eos_token",
    "end_turn",
    "stop_sequence",
    "complete",
];
