//! What a server sends besides responses.

use serde_json::{Value, json};
use tokio::sync::Notify;

use super::wire::{self, RpcError};

/// Takes a request or a notification. Returns the response to send, if it needs one.
pub(super) fn take(message: &Value, changed: &Notify) -> Option<Value> {
    let method = message["method"].as_str()?;
    // A change just before a subscription began was told to no one.
    if let "notifications/tools/list_changed" | "notifications/subscriptions/acknowledged" = method
    {
        changed.notify_one();
    }
    Some(wire::response(message.get("id")?, answer(method)))
}

/// We declare no capabilities, but some servers ask anyway.
pub(super) fn answer(method: &str) -> Result<Value, RpcError> {
    match method {
        "ping" => Ok(json!({})),
        "roots/list" => Ok(json!({"roots": []})),
        "elicitation/create" => Ok(json!({"action": "decline"})),
        _ => Err(RpcError::new(wire::METHOD_NOT_FOUND, format!("xmlpump does not serve {method}"))),
    }
}
