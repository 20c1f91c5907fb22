//! Notices a server whose chat template leaves `tools` out of the prompt, and reports no error.

use std::time::Duration;

use reqwest::header::CONTENT_TYPE;
use serde_json::{Value, json};

use super::prompt::Beginning;
use super::{Backend, http_client};

pub(super) const DROPS_TOOLS: &str = "the server's chat template drops `tools`, so the model sees \
    none. Start the server with a template that has tools, or set calls: grammar or calls: xml";

/// Asks llama.cpp for the prompt that it would make. `None` if it does not say.
pub(super) async fn shows_tools(backend: &Backend, timeout: Duration) -> Option<bool> {
    const NAME: &str = "template_probe";
    const MAX_BYTES: usize = 1 << 20;
    let parameters = json!({"type": "object", "properties": {}});
    let function = json!({"name": NAME, "description": "None.", "parameters": parameters});
    let body = json!({
        "model": backend.model,
        "messages": [{"role": "user", "content": "Hello."}],
        "tools": [{"type": "function", "function": function}],
    });
    let request = backend.post(http_client().ok()?, backend.url_at_root("/apply-template"));
    let request = request.header(CONTENT_TYPE, "application/json").body(body.to_string());
    let (mut response, mut bytes) = (request.timeout(timeout).send().await.ok()?, Vec::new());
    while bytes.len() < MAX_BYTES
        && let Some(chunk) = response.chunk().await.ok()?
    {
        bytes.extend_from_slice(&chunk);
    }
    Some(serde_json::from_slice::<Value>(&bytes).ok()?["prompt"].as_str()?.contains(NAME))
}

/// A server that counts fewer tokens than this has left something out: a word takes at least one.
/// A template may write a schema more briefly than JSON does, so only half of its words count.
pub(super) fn fewest_tokens(beginning: &Beginning) -> u64 {
    let tools = beginning.tools.iter().map(|tool| {
        words(&tool.name) + words(&tool.description) + words(&tool.parameters.to_string()) / 2
    });
    words(&beginning.system) + tools.sum::<u64>()
}

pub(super) fn words(text: &str) -> u64 {
    text.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).count() as u64
}
