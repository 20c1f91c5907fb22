//! OpenAI's Responses protocol. The provider is asked to store nothing, so each request has the
//! whole history, with the model's reasoning in encrypted form.

use serde_json::{Value, json};

use super::chat::message;
use super::event::EventJson;
use super::progress::{Progress, text};
use super::prompt::{Attachment, Beginning, Items, MediaKind, ModelTurn, NativeCall, Turn, with};
use super::{Backend, Ending, Options};

pub(super) fn begin(backend: &Backend, prompt: Beginning, options: &Options) -> Value {
    let mut body = json!({
        "model": backend.model,
        "stream": true,
        "store": false,
        "max_output_tokens": options.max_tokens,
    });
    // A model that does not reason rejects this.
    if !["gpt-3", "gpt-4", "chatgpt"].iter().any(|old| backend.model.starts_with(old)) {
        body["include"] = json!(["reasoning.encrypted_content"]);
    }
    if let Some(temperature) = options.temperature {
        body["temperature"] = temperature.into();
    }
    if let Some(effort) = &options.effort {
        body["reasoning"] = json!({"effort": effort});
    }
    if !prompt.system.is_empty() {
        body["instructions"] = prompt.system.into();
    }
    if !prompt.tools.is_empty() {
        // A strict schema would have to require every property.
        let tools = prompt.tools.into_iter().map(|tool| {
            let function = with(tool.into_json("parameters"), "type", "function".into());
            with(function, "strict", false.into())
        });
        body["tools"] = tools.collect();
    }
    with(body, "input", json!([]))
}

pub(super) fn push_turn(input: &mut Items, turn: Turn) {
    let (results, own) = match turn {
        Turn::Model(turn) => return model_items(turn).iter().for_each(|item| input.push(item)),
        Turn::User(results, own) => (results, own),
    };
    for result in results {
        let item = json!({"type": "function_call_output", "call_id": result.id});
        input.push(&with(item, "output", result.content.into_value(text_part, attachment)));
    }
    if !own.text.is_empty() {
        input.push(&message("user", own.into_value(text_part, attachment)));
    }
}

fn model_items(ModelTurn { text, calls, mut echo }: ModelTurn) -> Vec<Value> {
    let mut input = Vec::new();
    let is_reasoning = |item: &Value| item["type"] == "reasoning";
    // Reasoning is refused with nothing after it, and an item's id without the reasoning before it.
    while echo.last().is_some_and(is_reasoning) {
        echo.pop();
    }
    if echo.iter().any(|item| is_reasoning(item) && !item["encrypted_content"].is_string()) {
        echo.clear();
    }
    if !text.is_empty() && echo.iter().all(|item| item["type"] != "message") {
        input.push(message("assistant", text.into()));
    }
    let function_call = |mut item: Value, call: NativeCall| {
        (item["call_id"], item["name"]) = (call.id.as_str().into(), call.name.as_str().into());
        with(item, "arguments", call.into_arguments_text().into())
    };
    let mut calls = calls.into_iter();
    for item in echo {
        if item["type"] == "function_call" {
            input.extend(calls.next().map(|call| function_call(item, call)));
        } else {
            input.push(item);
        }
    }
    input.extend(calls.map(|call| function_call(json!({"type": "function_call"}), call)));
    input
}

fn text_part(text: String) -> Value {
    with(json!({"type": "input_text"}), "text", text.into())
}

fn attachment(attachment: Attachment) -> Value {
    let (part, key) = match attachment.kind() {
        MediaKind::Image => (json!({"type": "input_image", "detail": "auto"}), "image_url"),
        MediaKind::Pdf => {
            (json!({"type": "input_file", "filename": attachment.file_name()}), "file_data")
        }
    };
    with(part, key, attachment.data_url())
}

/// Reads one event of a stream, or a whole response from a server that does not stream.
pub(super) fn read(event: &EventJson<'_>, progress: &mut Progress) {
    match event["type"].text() {
        "response.output_text.delta" | "response.refusal.delta" => {
            progress.text.push_str(event["delta"].text());
        }
        "response.reasoning_summary_text.delta" | "response.reasoning_text.delta" => {
            progress.thinking.push_str(event["delta"].text());
        }
        "response.output_item.done" => read_item(&event["item"], progress),
        "response.completed" | "response.incomplete" => read_end(&event["response"], progress),
        "" if event["status"].as_str().is_some() => read_end(event, progress),
        _ => {}
    }
}

fn read_item(item: &EventJson<'_>, progress: &mut Progress) {
    let keys: &[&str] = match item["type"].text() {
        "function_call" => {
            progress.add_call(&item["call_id"], &item["name"], &item["arguments"]);
            &["type", "id"]
        }
        "message" => {
            if item["content"].items().iter().any(|part| part["type"].text() == "refusal") {
                progress.ending = Some(Ending::Refused);
            }
            &["type", "id", "role", "status", "phase", "content"]
        }
        "reasoning" => &["type", "id", "summary", "encrypted_content"],
        _ => return,
    };
    progress.keep(item.only(keys));
}

fn read_end(response: &EventJson<'_>, progress: &mut Progress) {
    if progress.echo.is_empty() {
        response["output"].items().iter().for_each(|item| read_item(item, progress));
    }
    if progress.text.is_empty() {
        let parts = progress.echo.iter().filter_map(|item| item["content"].as_array()).flatten();
        progress.text.extend(parts.flat_map(|part| [text(&part["text"]), text(&part["refusal"])]));
    }
    let count = |key: &str| response["usage"][key].count().unwrap_or(0);
    progress.usage.input = count("input_tokens");
    progress.usage.output =
        count("output_tokens").max(count("total_tokens").saturating_sub(count("input_tokens")));
    progress.ending = progress.ending.or(Some(match response["status"].text() {
        "completed" => Ending::Whole,
        _ if response["incomplete_details"]["reason"].text() == "content_filter" => Ending::Refused,
        _ => Ending::Cut,
    }));
    progress.finished = true;
}
