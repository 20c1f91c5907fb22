//! OpenAI's Chat Completions protocol, which many other servers also speak.

use serde_json::{Value, json};

use super::backend::is_openais_own;
use super::{Backend, Ending, Options, Progress, Prompt, Turn};
use crate::pump::Usage;

// No stop sequence is ever sent: several models reject them, and one would hide a truncation.
pub(super) fn request(
    client: &reqwest::Client,
    backend: &Backend,
    prompt: &Prompt,
    options: &Options,
) -> (reqwest::RequestBuilder, Value) {
    let system = prompt
        .runtime_context
        .iter()
        .fold(prompt.system.clone(), |system, more| format!("{system}\n\n{more}"));
    let messages = [json!({"role": "system", "content": system})]
        .into_iter()
        .chain(prompt.turns.iter().map(Turn::to_json));
    let mut body = json!({
        "model": backend.model,
        "stream": true,
        "stream_options": {"include_usage": true},
        "messages": messages.collect::<Vec<_>>(),
    });
    // OpenAI's reasoning models reject the old name, and Ollama knows no other.
    body[if is_openais_own(&backend.model) { "max_completion_tokens" } else { "max_tokens" }] =
        options.max_tokens.into();
    if let Some(temperature) = options.temperature {
        body["temperature"] = temperature.into();
    }
    if let Some(effort) = &options.effort {
        body["reasoning_effort"] = effort.as_str().into();
    }
    let request = client.post(format!("{}/chat/completions", backend.base));
    (backend.key.iter().fold(request, |request, key| request.bearer_auth(key)), body)
}

/// Reads one chunk of a stream, or a whole completion from a server that does not stream.
pub(super) fn read(chunk: &Value, progress: &mut Progress) {
    let choice = &chunk["choices"][0];
    let part = choice.get("delta").filter(|delta| !delta.is_null()).unwrap_or(&choice["message"]);
    let text = |key: &str| part[key].as_str().unwrap_or_default();
    read_content(&part["content"], progress);
    progress.text.push_str(text("refusal"));
    progress.thinking.push_str(part["reasoning_content"].as_str().unwrap_or(text("reasoning")));
    read_calls(part, progress);
    read_usage(&chunk["usage"], &mut progress.usage);
    let reason = choice["finish_reason"].as_str().map(str::to_ascii_lowercase);
    progress.expects_calls |= matches!(reason.as_deref(), Some("tool_calls" | "function_call"));
    progress.ending = match reason.as_deref() {
        _ if !text("refusal").is_empty() || progress.ending == Some(Ending::Refused) => {
            Some(Ending::Refused)
        }
        Some("content_filter") => Some(Ending::Refused),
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

fn read_calls(part: &Value, progress: &mut Progress) {
    let calls = part["tool_calls"].as_array().into_iter().flatten().zip(0..);
    let calls = calls.map(|(call, at)| {
        (
            (call["index"].as_u64().unwrap_or(at), call["id"].as_str().unwrap_or_default()),
            &call["function"],
        )
    });
    for (key, function) in calls
        .chain([((0, ""), &part["function_call"])])
        .filter(|(_, function)| function.is_object())
    {
        let arguments = match &function["arguments"] {
            Value::String(text) => text.clone(),
            Value::Null => String::new(),
            parsed => parsed.to_string(),
        };
        progress.add_to_call(key, function["name"].as_str().unwrap_or_default(), &arguments);
    }
}

fn read_usage(given: &Value, usage: &mut Usage) {
    let count = |key: &str| given[key].as_u64().map(|count| count.min(u32::MAX.into()));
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
