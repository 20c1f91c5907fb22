//! MCP's JSON-RPC messages, as both a client and a server write them.

use std::fmt::Display;

use serde_json::{Value, json};
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};

use crate::contract::{JsonBuf, Spliced};

/// The version that has no handshake and no sessions. Each request names it in its `_meta`.
pub(crate) const STATELESS: &str = "2026-07-28";
/// The versions that begin with `initialize`, the newest first.
pub(crate) const HANDSHAKES: [&str; 4] = ["2025-11-25", "2025-06-18", "2025-03-26", "2024-11-05"];

pub(crate) const VERSION_KEY: &str = "io.modelcontextprotocol/protocolVersion";
pub(crate) const CAPABILITIES_KEY: &str = "io.modelcontextprotocol/clientCapabilities";
pub(crate) const CANCELLED: &str = "notifications/cancelled";

/// Where a request and a response hold what may be large.
pub(crate) const ARGUMENTS: &[&str] = &["params", "arguments"];
const STRUCTURED: &[&str] = &["result", "structuredContent"];

pub(crate) const METHOD_NOT_FOUND: i64 = -32601;

/// It is well above any message's limit, since a result may hold its content twice.
pub(crate) const MAX_BYTES: usize = 64 << 20;

/// The `error` of a response.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct RpcError {
    pub code: i64,
    pub message: String,
    pub data: Value,
}

impl RpcError {
    pub fn new(code: i64, message: impl Into<String>) -> Self {
        Self { code, message: message.into(), data: Value::Null }
    }

    pub(super) fn of(response: &Value) -> Option<Self> {
        let error = response.get("error").filter(|error| error.is_object())?;
        Some(Self {
            code: error["code"].as_i64().unwrap_or(0),
            message: error["message"].as_str().unwrap_or_default().into(),
            data: error["data"].clone(),
        })
    }
}

/// How we name ourselves, as a client or as a server.
pub(crate) fn implementation() -> Value {
    json!({"name": "xmlpump", "version": env!("CARGO_PKG_VERSION")})
}

/// With no `id`, it is a notification.
pub(super) fn request(id: Option<u64>, method: &str, params: Value) -> Value {
    let mut message = json!({"jsonrpc": "2.0"});
    if let Some(id) = id {
        message["id"] = id.into();
    }
    (message["method"], message["params"]) = (method.into(), params);
    message
}

pub(crate) fn response(id: &Value, outcome: Result<Value, RpcError>) -> Value {
    let mut response = json!({"jsonrpc": "2.0", "id": id});
    match outcome {
        Ok(result) => response["result"] = result,
        Err(RpcError { code, message, data }) => {
            response["error"] = json!({"code": code, "message": message});
            if !data.is_null() {
                response["error"]["data"] = data;
            }
        }
    }
    response
}

/// A message from a server.
pub(super) fn read(bytes: &[u8]) -> serde_json::Result<Spliced> {
    JsonBuf::read(bytes).map(|json| Spliced::split(json, STRUCTURED))
}

/// A message as stdio carries it.
pub(crate) fn line(message: &dyn Display) -> Vec<u8> {
    format!("{message}\n").into_bytes()
}

/// The next line of stdio, or `None` at its end.
pub(crate) async fn read_line(
    input: &mut (dyn AsyncBufRead + Send + Unpin),
) -> std::io::Result<Option<Vec<u8>>> {
    let mut line = Vec::new();
    match input.take(MAX_BYTES as u64 + 1).read_until(b'\n', &mut line).await? {
        0 => Ok(None),
        1..=MAX_BYTES => Ok(Some(line)),
        _ => Err(std::io::Error::other(format!("a message is larger than {MAX_BYTES} bytes"))),
    }
}
