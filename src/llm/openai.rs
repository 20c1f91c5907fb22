//! OpenAI's Chat Completions protocol, which many other servers also speak.

use serde_json::{Value, json};

use super::backend::is_openais_own;
use super::{Backend, Ending, Options, Progress, Prompt, Turn};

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
    let part = choice.get("delta").unwrap_or(&choice["message"]);
    let text = |key: &str| part[key].as_str().unwrap_or_default();
    progress.text.extend([text("content"), text("refusal")]);
    progress.thinking.push_str(part["reasoning_content"].as_str().unwrap_or(text("reasoning")));
    for (count, key) in [
        (&mut progress.usage.input, "prompt_tokens"),
        (&mut progress.usage.output, "completion_tokens"),
    ] {
        *count = chunk["usage"][key].as_u64().map_or(*count, |given| given.min(u32::MAX.into()));
    }
    progress.ending = match choice["finish_reason"].as_str() {
        _ if !text("refusal").is_empty() || progress.ending == Some(Ending::Refused) => {
            Some(Ending::Refused)
        }
        Some("content_filter") => Some(Ending::Refused),
        Some("length" | "abort" | "error") => Some(Ending::Cut),
        None | Some("") => progress.ending,
        Some(_) => Some(Ending::Whole),
    };
}
