//! The imports that reach beyond the sandbox: HTTP, and the listener's tools.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};
use tokio::sync::oneshot;

use crate::message::Huh;
use crate::sandbox::errno::Called;
use crate::sandbox::services::{HttpResponse, Network, ToolCall, Tools};
use crate::sandbox::tree::Resource;
use crate::sandbox::wasi::Guest;

impl Guest<'_> {
    /// A request that fails has an answer too, which says why.
    pub(super) async fn ask(
        &mut self,
        import: &str,
        at: u32,
        length: u32,
        out: u32,
        room: u32,
    ) -> Called<usize> {
        let tree = self.process.tree.clone();
        let request = self.memory.get(out, room).and(self.memory.get(at, length))?;
        let request = (request.len() <= MAX_REQUEST).then(|| request.to_vec());
        let question = [import.as_bytes(), request.as_deref().unwrap_or_default()].concat();
        if let Some(told) = self.tell_unread(&question, out, room) {
            return told;
        }
        // These bytes leave the sandbox.
        tree.spend(Resource::Output, request.as_ref().map_or(0, Vec::len))?;
        let request = request.ok_or_else(|| format!("the request is over {MAX_REQUEST} bytes"));
        let answer = match import {
            "host_network_fetch" => {
                fetch(&*tree.services.network, request).await.unwrap_or_else(|error| {
                    json!({"ok": false, "status": 0, "headers": {}, "body": "", "error": error})
                })
            }
            _ => match invoke(tree.services.tools.as_ref(), request).await {
                Ok(text) => json!({"exit_code": 0, "stdout": text, "stderr": ""}),
                Err(error) => json!({"exit_code": 1, "stdout": "", "stderr": error + "\n"}),
            },
        };
        if answer["body_base64"].is_string() {
            self.warn_shell("the body is not UTF-8, and curl and wget replace such bytes").await?;
        }
        self.tell_once(question, answer.to_string().into_bytes(), out, room)
    }
}

async fn fetch(network: &dyn Network, request: Result<Vec<u8>, String>) -> Result<Value, String> {
    let request = serde_json::from_slice(&request?).map_err(malformed)?;
    let HttpResponse { status, headers, body } =
        network.fetch(request).await.map_err(|huh: Huh| huh.to_string())?;
    let exact = std::str::from_utf8(&body).is_err().then(|| BASE64_STANDARD.encode(&body));
    Ok(json!({
        "ok": (200..400).contains(&status),
        "status": status,
        "headers": headers,
        "body": String::from_utf8_lossy(&body),
        "body_base64": exact,
        "error": null,
    }))
}

async fn invoke(tools: Option<&Tools>, request: Result<Vec<u8>, String>) -> Result<String, String> {
    let tools = tools.ok_or("this sandbox has no tools to call")?;
    let request: Value = serde_json::from_slice(&request?).map_err(malformed)?;
    let name = request["name"].as_str().or(request["extension"].as_str());
    let name = name.ok_or("the request names no tool")?.to_owned();
    let (value, (answer, answered)) = (payload(&request), oneshot::channel());
    drop(request);
    tools.send(ToolCall { name, value, answer }).await.ok();
    answered.await.map_err(|_| "the call was given up")?
}

/// `args` is the payload, unless it is a list of words as for a command. Then those words, or else
/// `stdin`, are the payload's text or its JSON.
fn payload(request: &Value) -> Value {
    let word = |word: &Value| word.as_str().map_or_else(|| word.to_string(), str::to_owned);
    let text = match &request["args"] {
        Value::Array(words) if !words.is_empty() => {
            Vec::from_iter(words.iter().map(word)).join(" ")
        }
        Value::Array(_) | Value::Null => request["stdin"].as_str().unwrap_or("{}").to_owned(),
        value => return value.clone(),
    };
    serde_json::from_str(&text).ok().filter(Value::is_object).unwrap_or(Value::String(text))
}

fn malformed(error: serde_json::Error) -> String {
    format!("the request is not valid: {error}")
}

const MAX_REQUEST: usize = 1 << 20;
