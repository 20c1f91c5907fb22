//! OpenAI's Chat Completions protocol, which many other servers also speak.

use serde::Serialize;
use serde_json::{Value, json};

use super::backend::{Provider, is_openais_own};
use super::event::EventJson;
use super::progress::{Progress, append, arguments_text, text};
use super::prompt::{Attachment, Beginning, Items, MediaKind, ModelTurn, Tool, Turn, with};
use super::{Backend, Ending, Options};
use crate::pump::Usage;

// No stop sequence is ever sent: several models reject them, and one would hide a truncation.
pub(super) fn begin(backend: &Backend, prompt: Beginning, options: &Options) -> Value {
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
    with_system(body, prompt.system)
}

/// Adds the list of messages, which begins with the system prompt.
pub(super) fn with_system(body: Value, system: String) -> Value {
    let first = (!system.is_empty()).then(|| message("system", system.into()));
    with(body, "messages", first.into_iter().collect())
}

pub(super) fn tool(tool: Tool) -> Value {
    with(json!({"type": "function"}), "function", tool.into_json("parameters"))
}

pub(super) fn message(role: &str, content: Value) -> Value {
    with(json!({"role": role}), "content", content)
}

#[derive(Default, Serialize)]
struct Message {
    role: &'static str,
    content: Value,
    #[serde(skip_serializing_if = "Option::is_none")]
    tool_call_id: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    tool_calls: Vec<ToolCall>,
}

#[derive(Serialize)]
struct ToolCall {
    id: String,
    r#type: &'static str,
    function: Function,
}

#[derive(Serialize)]
struct Function {
    name: String,
    arguments: String,
}

pub(super) fn push_turn(messages: &mut Items, turn: Turn) {
    let (results, mut own) = match turn {
        Turn::Model(turn) => return push_model_turn(messages, turn),
        Turn::User(results, own) => (results, own),
    };
    // A tool's message holds only text, so its attachments go in the user's.
    let mut attachments = Vec::new();
    for result in results {
        let (content, tool_call_id) = (result.content.text.into(), Some(result.id));
        messages.push(&Message { role: "tool", content, tool_call_id, ..Message::default() });
        attachments.extend(result.content.attachments);
    }
    own.attachments.splice(..0, attachments);
    if !own.text.is_empty() || !own.attachments.is_empty() {
        let content = own.into_value(text_part, attachment);
        messages.push(&Message { role: "user", content, ..Message::default() });
    }
}

/// Each item of the echo is more keys for the message, for one of its calls, or a reasoning detail.
fn push_model_turn(messages: &mut Items, ModelTurn { text, calls, echo }: ModelTurn) {
    let calls = calls.into_iter().map(|mut call| {
        let (id, name) = (std::mem::take(&mut call.id), std::mem::take(&mut call.name));
        let function = Function { name, arguments: call.into_arguments_text() };
        ToolCall { id, r#type: "function", function }
    });
    let content = if text.is_empty() { Value::Null } else { text.into() };
    let own =
        Message { role: "assistant", content, tool_call_id: None, tool_calls: calls.collect() };
    if echo.is_empty() {
        return messages.push(&own);
    }
    let (mut own, mut details) = (json!(own), Vec::new());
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
    messages.push(&own);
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
pub(super) fn read(chunk: &EventJson<'_>, progress: &mut Progress) {
    let choice = &chunk["choices"][0];
    let part = &choice[if choice["delta"].is_null() { "message" } else { "delta" }];
    let refusal = part["refusal"].text();
    read_content(&part["content"], progress);
    progress.text.push_str(refusal);
    read_reasoning(part, progress);
    read_calls(part, progress);
    read_usage(&chunk["usage"], &mut progress.usage);
    let reason = choice["finish_reason"].as_str().map(str::to_ascii_lowercase);
    progress.expects_calls |= matches!(reason.as_deref(), Some("tool_calls" | "function_call"));
    progress.ending = match reason.as_deref() {
        _ if !refusal.is_empty() || progress.ending == Some(Ending::Refused) => {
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
fn read_content(content: &EventJson<'_>, progress: &mut Progress) {
    let parts =
        if let EventJson::Array(parts) = content { parts } else { std::slice::from_ref(content) };
    for part in parts {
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

fn push_text(value: &EventJson<'_>, out: &mut String) {
    match value {
        EventJson::Array(parts) => parts.iter().for_each(|part| push_text(part, out)),
        _ => out.push_str(value.as_str().or(value["text"].as_str()).unwrap_or_default()),
    }
}

/// It goes back in the field that it came in. OpenRouter's details have the signatures too.
fn read_reasoning(part: &EventJson<'_>, progress: &mut Progress) {
    let details = part["reasoning_details"].items();
    let key = if part["reasoning_content"].as_str().is_some() {
        "reasoning_content"
    } else {
        "reasoning"
    };
    let piece = part[key].text();
    progress.thinking.push_str(piece);
    if details.is_empty() && !piece.is_empty() {
        if progress.echo.last().is_none_or(|last| last[key].is_null()) {
            progress.keep(json!({}));
        }
        progress.keep_more(key, piece);
    }
    for detail in details.iter().filter(|detail| detail["type"].as_str().is_some()) {
        let continues = |last: &Value| {
            ["type", "index"].into_iter().all(|key| last[key] == detail[key].to_value())
                && detail["data"].is_null()
                && text(&last["signature"]).is_empty()
        };
        if progress.echo.last().is_some_and(continues) {
            for key in ["text", "summary", "signature"] {
                detail[key].as_str().inspect(|piece| progress.keep_more(key, piece));
            }
        } else {
            progress.keep(detail.to_value());
        }
    }
}

fn read_calls(part: &EventJson<'_>, progress: &mut Progress) {
    let old =
        part["function_call"].is_object().then_some((&EventJson::Null, &part["function_call"], 0));
    let calls = part["tool_calls"].items().iter().zip(0..).map(|(call, at)| {
        (call, &call[if call["function"].is_null() { "function_call" } else { "function" }], at)
    });
    for (call, function, at) in calls.chain(old) {
        if !function.is_object() {
            continue;
        }
        let key = (call["index"].as_u64().unwrap_or(at), call["id"].text());
        let arguments = arguments_text(&function["arguments"]);
        let place = progress.add_to_call(key, function["name"].text(), &arguments);
        // Gemini's thought signature.
        if call["extra_content"].is_object() {
            progress.keep(with(call.only(&["extra_content"]), "call", place.into()));
        }
    }
}

fn read_usage(given: &EventJson<'_>, usage: &mut Usage) {
    let count = |key: &str| given[key].count();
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
