//! Anthropic's Messages protocol.

use serde_json::{Value, json};

use super::event::EventJson;
use super::progress::{Progress, text};
use super::prompt::{Attachment, Beginning, MediaKind, ModelTurn, NativeCall, Turn, with};
use super::{Backend, Ending, Options};

pub(super) fn begin(backend: &Backend, prompt: Beginning, options: &Options) -> Value {
    // The mark at the top caches the history. The one on the system prompt serves other threads.
    let mut body = json!({
        "model": backend.model,
        "max_tokens": options.max_tokens,
        "stream": true,
        "cache_control": {"type": "ephemeral"},
    });
    if !prompt.system.is_empty() {
        let system = with(text_block(prompt.system), "cache_control", json!({"type": "ephemeral"}));
        body["system"] = vec![system].into();
    }
    if !prompt.tools.is_empty() {
        body["tools"] =
            prompt.tools.into_iter().map(|tool| tool.into_json("input_schema")).collect();
    }
    let adaptive = is_adaptive_only(&backend.model);
    match (options.thinking_budget, options.temperature) {
        (Some(_), _) if adaptive => {
            body["thinking"] = json!({"type": "adaptive", "display": "summarized"});
        }
        (Some(budget), _) => body["thinking"] = json!({"type": "enabled", "budget_tokens": budget}),
        (None, Some(temperature)) if !adaptive => body["temperature"] = temperature.into(),
        _ => {}
    }
    if let Some(effort) = &options.effort {
        body["output_config"] = json!({"effort": effort});
    }
    with(body, "messages", json!([]))
}

pub(super) fn message(turn: Turn) -> Value {
    let (role, content) = match turn {
        Turn::Model(turn) => ("assistant", model_content(turn)),
        Turn::User(results, own) if results.is_empty() => {
            ("user", own.into_value(text_block, attachment))
        }
        Turn::User(results, own) => {
            let results = results.into_iter().map(|result| {
                let mut block = json!({"type": "tool_result", "tool_use_id": result.id});
                if result.has_failed {
                    block["is_error"] = true.into();
                }
                with(block, "content", result.content.into_value(text_block, attachment))
            });
            ("user", results.chain(own.into_parts(text_block, attachment)).collect())
        }
    };
    with(json!({"role": role}), "content", content)
}

fn model_content(ModelTurn { text: prose, calls, echo }: ModelTurn) -> Value {
    if calls.is_empty() && echo.is_empty() {
        return prose.into();
    }
    let tool_use = |call: NativeCall| {
        let block = json!({"type": "tool_use", "id": call.id, "name": call.name});
        with(block, "input", call.arguments_object())
    };
    let (mut calls, mut blocks) = (calls.into_iter(), Vec::new());
    let has_text = echo.iter().any(|block| block["type"] == "text");
    for block in echo.into_iter().chain((!has_text).then(|| text_block(prose))) {
        match text(&block["type"]) {
            "tool_use" => blocks.extend(calls.next().map(tool_use)),
            // A response may hold these, but a request may not.
            "text" if text(&block["text"]).trim().is_empty() => {}
            "thinking" if text(&block["signature"]).is_empty() => {}
            _ => blocks.push(block),
        }
    }
    blocks.into_iter().chain(calls.map(tool_use)).collect()
}

fn text_block(text: String) -> Value {
    with(json!({"type": "text"}), "text", text.into())
}

fn attachment(attachment: Attachment) -> Value {
    let kind = if attachment.kind() == MediaKind::Image { "image" } else { "document" };
    let source = json!({"type": "base64", "media_type": attachment.media_type});
    with(json!({"type": kind}), "source", with(source, "data", attachment.base64.into()))
}

/// Reads one event of a stream, or a whole message from a server that does not stream.
pub(super) fn read(event: &EventJson<'_>, progress: &mut Progress) {
    let (index, delta) = (event["index"].as_u64().unwrap_or(0), &event["delta"]);
    for block in event["content"].items().iter().chain([&event["content_block"]]) {
        read_block(block, index, progress);
    }
    if let Some(piece) = delta["partial_json"].as_str() {
        progress.add_to_call((index, ""), "", piece);
    }
    for (kind, key) in [("text", "text"), ("thinking", "thinking"), ("thinking", "signature")] {
        let Some(piece) = delta[key].as_str() else { continue };
        if progress.echo.last().is_none_or(|block| block["type"] != kind) {
            progress.keep(json!({"type": kind, kind: ""}));
        }
        progress.keep_more(key, piece);
    }
    progress.text.push_str(delta["text"].text());
    progress.thinking.push_str(delta["thinking"].text());
    // Counts are cumulative, and a later event may leave some out.
    for usage in [&event["message"]["usage"], &event["usage"]] {
        let count = |key: &str| usage[key].count().unwrap_or(0);
        let input = count("input_tokens")
            + count("cache_creation_input_tokens")
            + count("cache_read_input_tokens");
        progress.usage.input = progress.usage.input.max(input);
        progress.usage.output = progress.usage.output.max(count("output_tokens"));
    }
    if let Some(reason) = delta["stop_reason"].as_str().or(event["stop_reason"].as_str()) {
        progress.expects_calls = reason == "tool_use";
        progress.is_context_full = reason == "model_context_window_exceeded";
        progress.ending = Some(match reason {
            "end_turn" | "stop_sequence" | "tool_use" => Ending::Whole,
            "refusal" => Ending::Refused,
            "schema_enforcement_failed" => Ending::Invalid,
            _ => Ending::Cut,
        });
        if reason == "refusal" {
            let details = if delta.is_object() { delta } else { event };
            progress.text.push_str(details["stop_details"]["explanation"].text());
        }
    }
    progress.finished |= event["type"].text() == "message_stop";
}

fn read_block(block: &EventJson<'_>, index: u64, progress: &mut Progress) {
    match block["type"].text() {
        "tool_use" => {
            // In a stream, the input is empty here and follows in pieces.
            let input = match &block["input"] {
                input @ EventJson::Object(fields) if !fields.is_empty() => {
                    input.to_value().to_string()
                }
                _ => String::new(),
            };
            progress.add_to_call((index, block["id"].text()), block["name"].text(), &input);
            progress.keep(block.only(&["type"]));
        }
        "text" | "thinking" | "redacted_thinking" => {
            progress.text.push_str(block["text"].text());
            progress.thinking.push_str(block["thinking"].text());
            progress.keep(block.only(&["type", "text", "thinking", "signature", "data"]));
        }
        _ => {}
    }
}

/// From Opus 4.7 and from version 5 on, models reject a thinking budget and sampling settings.
pub(super) fn is_adaptive_only(model: &str) -> bool {
    let version = super::backend::version(model);
    version.0 >= 5 || (model.contains("opus") && version >= (4, 7))
}
