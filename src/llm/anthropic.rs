//! Anthropic's Messages protocol.

use serde_json::{Value, json};

use super::{Backend, Ending, Options, Progress, Prompt, Turn};

pub(super) fn request(
    client: &reqwest::Client,
    backend: &Backend,
    prompt: &Prompt,
    options: &Options,
) -> (reqwest::RequestBuilder, Value) {
    let stable =
        json!({"type": "text", "text": prompt.system, "cache_control": {"type": "ephemeral"}});
    let changing = prompt.runtime_context.iter().map(|text| json!({"type": "text", "text": text}));
    let mut body = json!({
        "model": backend.model,
        "max_tokens": options.max_tokens,
        "stream": true,
        "system": std::iter::once(stable).chain(changing).collect::<Vec<_>>(),
        "messages": prompt.turns.iter().map(Turn::to_json).collect::<Vec<_>>(),
    });
    let adaptive = is_adaptive_only(&backend.model);
    match (options.thinking_budget, options.temperature) {
        (Some(_), _) if adaptive => body["thinking"] = json!({"type": "adaptive"}),
        (Some(budget), _) => body["thinking"] = json!({"type": "enabled", "budget_tokens": budget}),
        (None, Some(temperature)) if !adaptive => body["temperature"] = temperature.into(),
        _ => {}
    }
    if let Some(effort) = &options.effort {
        body["output_config"] = json!({"effort": effort});
    }
    let request =
        client.post(format!("{}/messages", backend.base)).header("anthropic-version", "2023-06-01");
    (backend.key.iter().fold(request, |request, key| request.header("x-api-key", key)), body)
}

/// Reads one event of a stream, or a whole message from a server that does not stream.
pub(super) fn read(event: &Value, progress: &mut Progress) {
    let whole = event["content"].as_array().into_iter().flatten();
    let index = event["index"].as_u64().unwrap_or(0);
    for block in whole.chain([&event["content_block"], &event["delta"]]) {
        if block["type"] == "tool_use" {
            // In a stream, the input is empty here and follows in pieces.
            let input = Some(&block["input"])
                .filter(|input| input.as_object().is_some_and(|fields| !fields.is_empty()));
            let [id, name] = ["id", "name"].map(|key| block[key].as_str().unwrap_or_default());
            progress.add_to_call(
                (index, id),
                name,
                &input.map(Value::to_string).unwrap_or_default(),
            );
        } else if let Some(piece) = block["partial_json"].as_str() {
            progress.add_to_call((index, ""), "", piece);
        }
        progress.text.push_str(block["text"].as_str().unwrap_or_default());
        progress.thinking.push_str(block["thinking"].as_str().unwrap_or_default());
    }
    // Counts are cumulative, and a later event may leave some out.
    for usage in [&event["message"]["usage"], &event["usage"]] {
        let count = |key: &str| usage[key].as_u64().unwrap_or(0).min(u32::MAX.into());
        let input = count("input_tokens")
            + count("cache_creation_input_tokens")
            + count("cache_read_input_tokens");
        progress.usage.input = progress.usage.input.max(input);
        progress.usage.output = progress.usage.output.max(count("output_tokens"));
    }
    if let Some(reason) = event["delta"]["stop_reason"].as_str().or(event["stop_reason"].as_str()) {
        progress.expects_calls = reason == "tool_use";
        progress.ending = Some(match reason {
            "end_turn" | "stop_sequence" | "tool_use" => Ending::Whole,
            "refusal" => Ending::Refused,
            _ => Ending::Cut,
        });
    }
    progress.finished |= event["type"] == "message_stop";
}

/// From Opus 4.7 and from version 5 on, models reject a thinking budget and sampling settings.
fn is_adaptive_only(model: &str) -> bool {
    let mut numbers = model
        .split(['-', '.'])
        .filter_map(|part| part.parse::<u32>().ok())
        .filter(|number| *number < 100);
    let version = (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0));
    version.0 >= 5 || (model.contains("opus") && version >= (4, 7))
}
