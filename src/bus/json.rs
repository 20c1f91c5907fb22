//! The routes that take typed JSON: calling a listener, deciding a call, and cancelling.

use std::sync::Arc;

use axum::extract::{Path, Request, State};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use serde_json::json;

use super::commands::{self, Decision};
use super::feed::is_notice;
use super::request::{self, Admitted, Answer, Refusal, encoded, interrupted, malformed};
use super::{Shared, sse};
use crate::contract::{Build, JsonBuf, JsonText, Spliced};
use crate::message::Code;
use crate::pipeline::Header;
use crate::pump::{Event, Events, Reply};

/// `POST /listeners/NAME`
pub(super) async fn call(
    State(shared): State<Arc<Shared>>,
    Path(name): Path<String>,
    request: Request,
) -> Answer {
    let mut request = Admitted::new(shared.clone(), request)?;
    let (body, is_stream) = (request.read().await?, sse::is_wanted(&request.headers));
    if is_stream && let Some((label, after)) = sse::reconnection(&request.headers)? {
        return Ok(sse::resume(request, &label, after).await);
    }
    let pipeline = commands::listener(&shared.pump, &request.caller, &name)?;
    let header = Header { id: sse::idempotency_key(&request.headers)?, ..Header::default() };
    let label = commands::label(request.options.thread.as_deref(), header.id.as_deref())?;
    let size = body.len();
    let read: commands::Read =
        Box::new(move |to, limits| commands::check(to, commands::value(&body)?.view(), limits));
    let outcomes = vec![commands::call(&shared.pump, pipeline, size, read).await?];
    if is_stream {
        return sse::send(request, outcomes, label, &header).await;
    }
    let (client, events) = shared.pump.connect(request.caller.clone(), 1);
    client.send_checked(outcomes, label.clone(), &header).await;
    drop((client, request));
    let mut response = replies(events).await.map_or_else(Refusal::into_response, respond);
    if let Ok(label) = HeaderValue::try_from(encoded(&label)) {
        response.headers_mut().insert("xmlpump-thread", label);
    }
    Ok(response)
}

async fn replies(mut events: Events) -> Result<Vec<Reply>, Refusal> {
    let (mut replies, mut is_stored) = (Vec::new(), false);
    loop {
        match events.next().await.ok_or_else(|| Refusal::unavailable(interrupted()))? {
            Event::Stored { .. } => is_stored = true,
            Event::Reply(reply) => match reply.payload().huh() {
                Some(huh) if !is_stored => return Err(Refusal::unavailable(huh.clone())),
                _ => replies.push(reply),
            },
            Event::Done { .. } => return Ok(replies),
        }
    }
}

/// The status tells one reply that is a list from a list of replies.
fn respond(all: Vec<Reply>) -> Response {
    let (notices, replies): (Vec<_>, Vec<_>) = all.into_iter().partition(is_notice);
    let values = || {
        JsonText::array(replies.iter().map(|reply| reply.payload().with_json(|json| json.into())))
    };
    let failure = replies.iter().find_map(|reply| Some((reply, reply.payload().huh()?)));
    let mut response = match (failure, replies.as_slice()) {
        (Some((reply, huh)), all) => {
            let body = reply.payload().value().clone();
            let body = match all.len() {
                1 => body.into(),
                _ => Spliced::new(body, &["replies"], JsonBuf::Text(values())),
            };
            let status = match huh.code() {
                // The body has fitted the contract, so a fault with a path is in the handler's output.
                Code::InvalidPayload if body["path"].is_null() => StatusCode::UNPROCESSABLE_ENTITY,
                Code::Denied => StatusCode::FORBIDDEN,
                Code::Timeout => StatusCode::GATEWAY_TIMEOUT,
                Code::Cancelled if huh.retry() => StatusCode::SERVICE_UNAVAILABLE,
                Code::Cancelled => StatusCode::CONFLICT,
                _ => StatusCode::BAD_GATEWAY,
            };
            request::json(status, &body)
        }
        (None, []) => StatusCode::NO_CONTENT.into_response(),
        (None, [only]) => only.payload().with_json(|json| request::json(StatusCode::OK, &json)),
        (None, _) => request::json(StatusCode::MULTI_STATUS, &values().view()),
    };
    response.headers_mut().insert("xmlpump-replies", replies.len().into());
    for root in notices.iter().filter_map(|own| HeaderValue::try_from(own.payload().root()).ok()) {
        response.headers_mut().append("xmlpump-notice", root);
    }
    response
}

/// `POST /threads/LABEL/calls/CALL`
pub(super) async fn decide(
    State(shared): State<Arc<Shared>>,
    Path((label, call)): Path<(String, String)>,
    request: Request,
) -> Answer {
    let mut request = Admitted::new(shared.clone(), request)?;
    let decision = Decision::read(&request::parse(&request.read().await?)?)?;
    let call = call.parse().map_err(|_| malformed("a call is named by its number"))?;
    commands::decide(&shared.pump, &request.caller, (&label, call), decision).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}

/// `POST /threads/LABEL/cancel`
pub(super) async fn cancel(
    State(shared): State<Arc<Shared>>,
    Path(label): Path<String>,
    request: Request,
) -> Answer {
    let mut request = Admitted::new(shared.clone(), request)?;
    request.read().await?;
    let cancelled = shared.pump.cancel(shared.pump.conversation_of(&request.caller, &label)).await;
    Ok(request::json(StatusCode::OK, &json!({"cancelled": cancelled})))
}
