//! Ollama's own protocol. Its Chat Completions route has no way to set the size of the context.

use serde_json::{Value, json};

use super::chat::{message, tool, with_system};
use super::event::EventJson;
use super::progress::Progress;
use super::prompt::{Beginning, Content, Items, ModelTurn, Turn, with};
use super::{Backend, Ending, Options};

/// It holds an agent's default `max_history_bytes`, or nearly. Ollama's own default may be 4,096.
const DEFAULT_CONTEXT: usize = 32_768;

pub(super) fn begin(backend: &Backend, prompt: Beginning, options: &Options) -> Value {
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
    with_system(body, prompt.system)
}

pub(super) fn push_turn(messages: &mut Items, turn: Turn) {
    let (results, own) = match turn {
        Turn::Model(turn) => return messages.push(&model_message(turn)),
        Turn::User(results, own) => (results, own),
    };
    for result in results {
        messages.push(&with(shown("tool", result.content), "tool_name", result.name.into()));
    }
    if !own.text.is_empty() {
        messages.push(&shown("user", own));
    }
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
pub(super) fn read(line: &EventJson<'_>, progress: &mut Progress) {
    let (message, thinking) = (&line["message"], line["message"]["thinking"].text());
    progress.text.push_str(message["content"].text());
    if !thinking.is_empty() {
        progress.thinking.push_str(thinking);
        if progress.echo.is_empty() {
            progress.keep(json!({}));
        }
        progress.keep_more("thinking", thinking);
    }
    for call in message["tool_calls"].items() {
        progress.add_call(&call["id"], &call["function"]["name"], &call["function"]["arguments"]);
    }
    if line["done"].is_true() {
        progress.usage.input = line["prompt_eval_count"].count().unwrap_or(0);
        progress.usage.output = line["eval_count"].count().unwrap_or(0);
        let is_whole = matches!(line["done_reason"].text(), "stop" | "");
        progress.ending = Some(if is_whole { Ending::Whole } else { Ending::Cut });
        progress.finished = true;
    }
}
