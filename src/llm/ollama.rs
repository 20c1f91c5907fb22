//! Ollama's own protocol. Its Chat Completions route has no way to set the size of the context.

use serde_json::{Value, json};

use super::chat::{message, tool};
use super::progress::{Progress, count, items, text};
use super::prompt::{Content, ModelTurn, Prompt, Turn, with};
use super::{Backend, Ending, Options};

/// It holds an agent's default `max_history_bytes`, or nearly. Ollama's own default may be 4,096.
const DEFAULT_CONTEXT: usize = 32_768;

pub(super) fn request(backend: &Backend, prompt: Prompt, options: &Options) -> Value {
    // Without `truncate` and `shift`, it drops the oldest messages of a full context in silence.
    let mut body = json!({
        "model": backend.model,
        "stream": true,
        "truncate": false,
        "shift": false,
        "options": {
            "num_ctx": backend.num_ctx.unwrap_or(DEFAULT_CONTEXT),
            "num_predict": options.max_tokens,
        },
    });
    if let Some(temperature) = options.temperature {
        body["options"]["temperature"] = temperature.into();
    }
    match options.effort.as_deref() {
        Some("none") => body["think"] = false.into(),
        Some(effort) => body["think"] = effort.into(),
        None => {}
    }
    if !prompt.tools.is_empty() {
        body["tools"] = prompt.tools.into_iter().map(tool).collect();
    }
    let mut messages = Vec::new();
    messages.extend((!prompt.system.is_empty()).then(|| message("system", prompt.system.into())));
    for turn in prompt.turns {
        match turn {
            Turn::Model(turn) => messages.push(model_message(turn)),
            Turn::User(results, own) => {
                messages.extend(results.into_iter().map(|result| {
                    with(shown("tool", result.content), "tool_name", result.name.into())
                }));
                messages.extend((!own.text.is_empty()).then(|| shown("user", own)));
            }
        }
    }
    with(body, "messages", messages.into())
}

fn shown(role: &str, Content { text, attachments }: Content) -> Value {
    let mut own = message(role, text.into());
    if !attachments.is_empty() {
        own["images"] = attachments.into_iter().map(|picture| picture.base64).collect();
    }
    own
}

fn model_message(ModelTurn { text, calls, mut echo }: ModelTurn) -> Value {
    let mut own = message("assistant", text.into());
    if let Some(thinking) = echo.first_mut().and_then(|item| item.get_mut("thinking")) {
        own["thinking"] = thinking.take();
    }
    if !calls.is_empty() {
        let calls = calls.into_iter().map(|call| {
            let function = with(json!({"name": call.name}), "arguments", call.arguments_object());
            with(json!({}), "function", function)
        });
        own["tool_calls"] = calls.collect();
    }
    own
}

/// Reads one line of a response.
pub(super) fn read(line: &Value, progress: &mut Progress) {
    let (message, thinking) = (&line["message"], text(&line["message"]["thinking"]));
    progress.text.push_str(text(&message["content"]));
    if !thinking.is_empty() {
        progress.thinking.push_str(thinking);
        if progress.echo.is_empty() {
            progress.keep(json!({}));
        }
        progress.keep_more("thinking", thinking);
    }
    for call in items(&message["tool_calls"]) {
        progress.add_call(&call["id"], &call["function"]["name"], &call["function"]["arguments"]);
    }
    if line["done"] == true {
        progress.usage.input = count(&line["prompt_eval_count"]).unwrap_or(0);
        progress.usage.output = count(&line["eval_count"]).unwrap_or(0);
        let is_whole = matches!(text(&line["done_reason"]), "stop" | "");
        progress.ending = Some(if is_whole { Ending::Whole } else { Ending::Cut });
        progress.finished = true;
    }
}
