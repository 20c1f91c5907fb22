//! A model's output with native calls and signed thinking, as each provider streams it.

use serde_json::{Value, json};

use super::{Protocol, Seen};

#[derive(Clone, Default)]
pub struct ModelOutput {
    pub text: String,
    /// Names, and arguments as the model wrote them.
    pub calls: Vec<(String, String)>,
    pub is_cut: bool,
}

/// That of the output which answers a request of so many turns. It is valid base64.
pub fn signature(turns: usize) -> String {
    format!("SIGNED{turns:02}")
}

impl ModelOutput {
    /// It costs 100 tokens in and 20 out.
    pub fn events(&self, seen: &Seen) -> Vec<Value> {
        let (signature, turn) = (signature(seen.turns.len()), seen.turns.len());
        let calls = self.calls.iter().zip(0..);
        let calls = calls.map(|((name, text), at)| (at, format!("id_{turn}_{at}"), name, text));
        let parsed = |arguments: &str| arguments.parse::<Value>().unwrap_or(json!({}));
        let reason = |[cut, calls, whole]: [&'static str; 3]| match self.calls.len() {
            _ if self.is_cut => cut,
            0 => whole,
            _ => calls,
        };
        let (text, mut events) = (&self.text, Vec::new());
        match seen.protocol {
            Protocol::Anthropic => {
                let start = |at: u32, block: Value| json!({"type": "content_block_start", "index": at, "content_block": block});
                let delta = |at: u32, delta: Value| json!({"type": "content_block_delta", "index": at, "delta": delta});
                events.extend([
                    json!({"type": "message_start", "message": {"content": [], "usage": {"input_tokens": 100}}}),
                    start(0, json!({"type": "thinking", "thinking": "", "signature": ""})),
                    delta(0, json!({"type": "thinking_delta", "thinking": "Let me "})),
                    delta(0, json!({"type": "thinking_delta", "thinking": "see."})),
                    delta(0, json!({"type": "signature_delta", "signature": signature})),
                    start(1, json!({"type": "redacted_thinking", "data": "hidden"})),
                    start(2, json!({"type": "text", "text": "", "citations": null})),
                    delta(2, json!({"type": "text_delta", "text": text})),
                ]);
                for (at, id, name, arguments) in calls {
                    events.push(start(
                        at + 3,
                        json!({"type": "tool_use", "id": id, "name": name, "input": {}}),
                    ));
                    let piece = |json| {
                        delta(at + 3, json!({"type": "input_json_delta", "partial_json": json}))
                    };
                    events.extend(pieces(arguments).into_iter().map(piece));
                }
                let reason = reason(["max_tokens", "tool_use", "end_turn"]);
                events.push(json!({"type": "message_delta", "delta": {"stop_reason": reason}, "usage": {"output_tokens": 20}}));
                events.push(json!({"type": "message_stop"}));
            }
            Protocol::Chat => {
                let delta = |delta: Value| json!({"choices": [{"delta": delta}]});
                if seen.path.starts_with("/api/v1") {
                    let detail = |key: &str, piece: &str| json!([{"type": "reasoning.text", "index": 0, key: piece}]);
                    events.extend(["Let me ", "see."].map(|piece| {
                        delta(
                            json!({"reasoning": piece, "reasoning_details": detail("text", piece)}),
                        )
                    }));
                    events
                        .push(delta(json!({"reasoning_details": detail("signature", &signature)})));
                } else if seen.body["max_tokens"].is_u64() {
                    let piece = |piece| delta(json!({"reasoning_content": piece}));
                    events.extend(pieces(&signature).into_iter().map(piece));
                }
                events.push(delta(json!({"content": text})));
                for (at, id, name, arguments) in calls {
                    events.push(delta(json!({"tool_calls": [{"index": at, "id": id, "function": {"name": name}}]})));
                    let piece = |json| {
                        delta(
                            json!({"tool_calls": [{"index": at, "function": {"arguments": json}}]}),
                        )
                    };
                    events.extend(pieces(arguments).into_iter().map(piece));
                }
                let reason = reason(["length", "tool_calls", "stop"]);
                events.push(json!({"choices": [{"delta": {}, "finish_reason": reason}]}));
                events.push(json!({"choices": [], "usage": {"prompt_tokens": 100, "completion_tokens": 20}}));
            }
            Protocol::Responses => {
                let done = |item: Value| json!({"type": "response.output_item.done", "item": item});
                events.push(done(json!({"type": "reasoning", "id": format!("rs_{turn}"), "summary": [], "encrypted_content": signature})));
                if !text.is_empty() {
                    let content = json!([{"type": "output_text", "text": text, "annotations": []}]);
                    let phase = reason(["commentary", "commentary", "final_answer"]);
                    events.push(json!({"type": "response.output_text.delta", "delta": text}));
                    events.push(done(json!({"type": "message", "id": format!("msg_{turn}"), "role": "assistant", "status": "completed", "phase": phase, "content": content})));
                }
                events.extend(calls.map(|(_, id, name, arguments)| {
                    done(json!({"type": "function_call", "id": format!("fc_{id}"), "call_id": id, "name": name, "arguments": arguments}))
                }));
                let status = reason(["incomplete", "completed", "completed"]);
                let usage = json!({"input_tokens": 100, "output_tokens": 20});
                events.push(json!({"type": format!("response.{status}"), "response": {"status": status, "error": null, "usage": usage}}));
            }
            Protocol::Gemini => {
                let mut parts = vec![json!({"text": "Let me see.", "thought": true})];
                parts.extend(pieces(text).into_iter().map(|piece| json!({"text": piece})));
                let first = parts.len();
                parts.extend(calls.map(|(_, _, name, arguments)| json!({"functionCall": {"name": name, "args": parsed(arguments)}})));
                parts.extend(self.calls.is_empty().then(|| json!({"text": ""})));
                parts[first]["thoughtSignature"] = signature.into();
                events.extend(parts.iter().map(
                    |part| json!({"candidates": [{"content": {"role": "model", "parts": [part]}}]}),
                ));
                let usage = json!({"promptTokenCount": 100, "candidatesTokenCount": 5, "thoughtsTokenCount": 15});
                let reason = reason(["MAX_TOKENS", "STOP", "STOP"]);
                events.push(
                    json!({"candidates": [{"finishReason": reason}], "usageMetadata": usage}),
                );
            }
            Protocol::Ollama => {
                let line = |message: Value| json!({"message": message, "done": false});
                events
                    .extend([line(json!({"thinking": signature})), line(json!({"content": text}))]);
                events.extend(calls.map(|(_, _, name, arguments)| {
                    line(json!({"tool_calls": [{"function": {"name": name, "arguments": parsed(arguments)}}]}))
                }));
                let reason = reason(["length", "stop", "stop"]);
                events.push(json!({"done": true, "done_reason": reason, "prompt_eval_count": 100, "eval_count": 20}));
            }
        }
        events
    }
}

pub fn pieces(text: &str) -> Vec<String> {
    text.chars().collect::<Vec<_>>().chunks(5).map(String::from_iter).collect()
}
