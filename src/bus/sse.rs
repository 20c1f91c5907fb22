//! A conversation as server-sent events.

use std::convert::Infallible;
use std::fmt::Write;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{Path, Request, State};
use axum::http::{HeaderMap, header};
use axum::response::{IntoResponse, Response};
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use percent_encoding::percent_decode_str;

use super::feed::Feed;
use super::request::{Admitted, Answer, Refusal, encoded, interrupted, malformed};
use super::{Shared, commands, frames};
use crate::contract::Spliced;
use crate::message::{Code, Huh, Name};
use crate::pipeline::{Found, Header, Outcome};

const MEDIA_TYPE: &str = "text/event-stream";

pub(super) fn is_wanted(headers: &HeaderMap) -> bool {
    let lists = headers.get_all(header::ACCEPT).iter().filter_map(|list| list.to_str().ok());
    let types = lists.flat_map(|list| list.split([',', ';']));
    types.map(str::trim).any(|wanted| wanted.eq_ignore_ascii_case(MEDIA_TYPE))
}

/// `GET /threads/LABEL/events`
pub(super) async fn events(
    State(shared): State<Arc<Shared>>,
    Path(label): Path<String>,
    request: Request,
) -> Answer {
    let request = Admitted::new(shared, request)?;
    let after = match last_event(&request.headers)? {
        Some((_, Some(other))) if other != label => {
            return Err(malformed("Last-Event-ID is that of another conversation").into());
        }
        Some((after, _)) => after,
        None => request.options.after.unwrap_or(0),
    };
    Ok(resume(request, &label, after).await)
}

/// `POST /messages`, for a client that wants events.
pub(super) async fn messages(mut request: Admitted) -> Answer {
    let bytes = request.read().await?;
    if let Some((label, after)) = reconnection(&request.headers)? {
        return Ok(resume(request, &label, after).await);
    }
    let text = request.shared.pump.table().limits.text.decode(&bytes)?;
    let (client, feed) = Feed::connect(&request.shared.pump, request.caller.clone(), 1);
    if frames::control(&text).is_some() {
        _ = frames::execute(&client, &text).await;
        return Ok(respond(view(None, feed)));
    }
    let (given, text) = match frames::labelled(&text) {
        Some((label, rest)) => (Some(label), rest),
        None => (request.options.thread.as_deref(), &*text),
    };
    let found = client.extract(text, None).await;
    let header = |found: &Found| found.header.as_deref().cloned().unwrap_or_default();
    let mut first = found.first().map(header).unwrap_or_default();
    // An event's id can resume only one conversation.
    if found.iter().map(header).any(|own| own.thread != first.thread || own.id != first.id) {
        return Err(malformed("a stream follows one message, but this body has several").into());
    }
    first.id = first.id.or(idempotency_key(&request.headers)?);
    let label = match first.thread.clone().filter(|label| !label.is_empty()) {
        Some(label) => label,
        None => commands::label(given, first.id.as_deref())?,
    };
    let outcomes = found.into_iter().map(|found| found.outcome).collect();
    send(request, outcomes, label, &first).await
}

/// Streams what comes of one message, once that is stored.
pub(super) async fn send(
    request: Admitted,
    outcomes: Vec<Outcome>,
    label: Name,
    header: &Header,
) -> Answer {
    let (client, mut feed) = Feed::connect(&request.shared.pump, request.caller.clone(), 1);
    client.send_checked(outcomes, label, header).await;
    drop((client, request));
    let first = stored(&mut feed).await?;
    Ok(respond(view(Some(first), feed)))
}

/// The receipt of the message just sent.
pub(super) async fn stored(feed: &mut Feed) -> Result<Spliced, Refusal> {
    let first = feed.next().await.ok_or_else(|| Refusal::unavailable(interrupted()))?;
    match first["value"]["error"].as_str() {
        Some(why) => Err(Refusal::unavailable(Huh::new(Code::Cancelled, why).retryable(true))),
        None => Ok(first),
    }
}

pub(super) async fn resume(request: Admitted, label: &str, after: u64) -> Response {
    let (client, feed) = Feed::connect(&request.shared.pump, request.caller.clone(), 1);
    client.resume(label, after).await;
    respond(view(None, feed))
}

pub(super) fn idempotency_key(headers: &HeaderMap) -> Result<Option<String>, Huh> {
    let key = headers.get("idempotency-key").map(|key| str::from_utf8(key.as_bytes()));
    match key {
        None => Ok(None),
        Some(Ok(key)) if !key.is_empty() && frames::is_label(key) => Ok(Some(key.into())),
        Some(_) => Err(malformed("Idempotency-Key must be text of 1 to 256 bytes")),
    }
}

/// The label and the number from which a POST goes on, if it is the repeat of one that was cut.
pub(super) fn reconnection(headers: &HeaderMap) -> Result<Option<(String, u64)>, Huh> {
    let Some((after, label)) = last_event(headers)? else { return Ok(None) };
    Ok(Some((label.ok_or_else(|| malformed(BAD_ID))?, after)))
}

fn last_event(headers: &HeaderMap) -> Result<Option<(u64, Option<String>)>, Huh> {
    let Some(id) = headers.get("last-event-id").filter(|id| !id.is_empty()) else {
        return Ok(None);
    };
    let id = id.to_str().unwrap_or_default();
    let (after, label) = id.split_once(':').map_or((id, None), |(seq, rest)| (seq, Some(rest)));
    let label = label.map(|label| percent_decode_str(label).decode_utf8_lossy().into_owned());
    Ok(Some((after.parse().map_err(|_| malformed(BAD_ID))?, label)))
}

const BAD_ID: &str = "Last-Event-ID must be the id of an event, which is SEQ:LABEL";

/// The events up to `done`, with all that are ready in one chunk.
fn view(first: Option<Spliced>, feed: Feed) -> BoxStream<'static, String> {
    const BATCH_BYTES: usize = 64 << 10;
    let chunks = stream::unfold(Some((first, feed)), |state| async {
        let (first, mut feed) = state?;
        let mut next = if first.is_some() { first } else { Some(feed.next().await?) };
        let mut chunk = String::new();
        while let Some(event) = next {
            let name = event["event"].as_str().unwrap_or_default();
            if let (Some(seq), Some(label)) = (event["seq"].as_u64(), event["thread"].as_str()) {
                writeln!(chunk, "id: {seq}:{}", encoded(label)).ok();
            }
            write!(chunk, "event: {name}\ndata: {event}\n\n").ok();
            if name == "done" {
                return Some((chunk, None));
            }
            next = (chunk.len() < BATCH_BYTES).then(|| feed.ready()).flatten();
        }
        Some((chunk, Some((None, feed))))
    });
    chunks.boxed()
}

/// The connection takes a chunk only when it has room, so nothing queues here.
pub(super) fn respond(chunks: BoxStream<'static, String>) -> Response {
    /// A comment now and then finds out a peer that has vanished, and keeps proxies from giving up.
    const QUIET: Duration = Duration::from_secs(15);
    let kept_alive = stream::unfold(chunks, |mut chunks| async {
        let next = tokio::time::timeout(QUIET, chunks.next()).await;
        Some((Ok::<_, Infallible>(next.unwrap_or_else(|_| Some(":\n\n".into()))?), chunks))
    });
    let headers =
        [("content-type", MEDIA_TYPE), ("cache-control", "no-store"), ("x-accel-buffering", "no")];
    (headers, Body::from_stream(kept_alive)).into_response()
}
