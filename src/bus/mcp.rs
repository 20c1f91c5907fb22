//! `POST /mcp`: the Model Context Protocol over streamable HTTP. It keeps no session, so any node
//! of a cluster can answer any request.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::Value;

use super::Shared;
use super::request::{self, Admitted, Answer};
use crate::contract::Spliced;
use crate::kinds::mcp::wire::{self, RpcError};
use crate::mcp::{self, INVALID_PARAMS, INVALID_REQUEST, Requester};
use crate::message::{Name, ThreadId};
use crate::pump::{Pump, new_label};
use crate::task;

pub(super) async fn serve(State(shared): State<Arc<Shared>>, request: Request) -> Answer {
    let (mut request, pump) = (Admitted::new(shared.clone(), request)?, &shared.pump);
    let message = match request::parse_any(&request.read().await?) {
        Ok(message) => Spliced::split(message, wire::ARGUMENTS),
        Err(huh) => return Ok(refuse(&Value::Null, RpcError::new(PARSE_ERROR, huh.to_string()))),
    };
    let (id, headers) = (&message["id"], &request.headers);
    let session = header(headers, SESSION).and_then(ThreadId::parse);
    // The conversation is named after the request, so that a cancellation finds it on any node.
    let label_of = |id: &Value| -> Option<Name> {
        Some(format!("mcp {} {id}", session?)).filter(|label| label.len() <= 256).map(Name::from)
    };
    let is_response = message.get("result").or(message.get("error")).is_some();
    match (message["method"].as_str(), id) {
        (Some(_), Value::String(_) | Value::Number(_)) => {}
        (Some(method), Value::Null) => {
            let label = label_of(&message["params"]["requestId"]);
            if let Some(label) = label.filter(|_| method == wire::CANCELLED) {
                pump.cancel(pump.conversation_of(&request.caller, &label)).await;
            }
            return Ok(StatusCode::ACCEPTED.into_response());
        }
        (None, _) if is_response => return Ok(StatusCode::ACCEPTED.into_response()),
        _ => return Ok(refuse(id, RpcError::new(INVALID_REQUEST, "it is not one request"))),
    }
    let is_stateless = match check_headers(headers, &message) {
        Ok(is_stateless) => is_stateless,
        Err(error) => return Ok(refuse(id, error)),
    };
    let label = label_of(id).unwrap_or_else(new_label);
    let conversation = pump.conversation_of(&request.caller, &label);
    let requester =
        Requester { caller: request.caller.clone(), label, cancelled: None, attaches_media: true };
    // Its room must not stay taken while a call waits.
    drop(request);
    let is_cancellable = is_stateless && message["method"] == "tools/call";
    let mut unanswered = CancelOnDrop(is_cancellable.then(|| (pump.clone(), conversation)));
    let outcome = mcp::answer(pump, &message, requester).await;
    unanswered.0 = None;
    let is_unknown = outcome.as_ref().is_err_and(|error| error.code == wire::METHOD_NOT_FOUND);
    let status = if is_stateless && is_unknown { StatusCode::NOT_FOUND } else { StatusCode::OK };
    let mut response = request::json(status, &wire::response(id, outcome));
    if message["method"] == "initialize"
        && let Ok(session) = HeaderValue::try_from(new_label().as_str())
    {
        response.headers_mut().insert(SESSION, session);
    }
    Ok(response)
}

/// In the version that has no handshake, a client cancels by closing its connection.
struct CancelOnDrop(Option<(Pump, ThreadId)>);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        if let Some((pump, conversation)) = self.0.take() {
            task::spawn(async move { pump.cancel(conversation).await });
        }
    }
}

/// Returns whether the request is in the version that has no handshake. Its headers must then
/// repeat its body, since a proxy may have routed or allowed it by them.
fn check_headers(headers: &HeaderMap, message: &Value) -> Result<bool, RpcError> {
    let (params, version) = (&message["params"], header(headers, VERSION));
    let meta = &params["_meta"];
    if meta[wire::VERSION_KEY].is_null() {
        return match version.filter(|_| message["method"] != "initialize") {
            Some(wire::STATELESS) => {
                Err(RpcError::new(INVALID_PARAMS, format!("_meta lacks {}", wire::VERSION_KEY)))
            }
            Some(version) if !wire::HANDSHAKES.contains(&version) => {
                let known = mcp::versions().join(", ");
                Err(RpcError::new(INVALID_REQUEST, format!("{VERSION} must be one of {known}")))
            }
            _ => Ok(false),
        };
    }
    let name = if message["method"] == "tools/call" { &params["name"] } else { &Value::Null };
    let repeated = [
        (VERSION, &meta[wire::VERSION_KEY]),
        ("mcp-method", &message["method"]),
        ("mcp-name", name),
    ];
    for (name, value) in repeated {
        if !value.is_null() && header(headers, name).map(decoded).as_deref() != value.as_str() {
            let why = format!("the header {name} does not match the body");
            return Err(RpcError::new(HEADER_MISMATCH, why));
        }
    }
    mcp::is_stateless(meta)
}

/// A header that is given twice counts as missing, since readers differ on which they take.
fn header<'h>(headers: &'h HeaderMap, name: &str) -> Option<&'h str> {
    let mut values = headers.get_all(name).iter();
    values.next().filter(|_| values.next().is_none())?.to_str().ok()
}

fn decoded(value: &str) -> String {
    let encoded = value.strip_prefix("=?base64?").and_then(|rest| rest.strip_suffix("?="));
    let bytes = encoded.and_then(|encoded| BASE64_STANDARD.decode(encoded).ok());
    bytes.and_then(|bytes| String::from_utf8(bytes).ok()).unwrap_or_else(|| value.into())
}

fn refuse(id: &Value, error: RpcError) -> Response {
    request::json(StatusCode::BAD_REQUEST, &wire::response(id, Err(error)))
}

const SESSION: &str = "mcp-session-id";
const VERSION: &str = "mcp-protocol-version";
const PARSE_ERROR: i64 = -32700;
const HEADER_MISMATCH: i64 = -32020;
