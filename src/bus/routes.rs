//! The bus's three routes: the WebSocket, `POST /messages` and `/healthz`.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::ws::{CloseFrame, Message, WebSocket, WebSocketUpgrade, close_code};
use axum::extract::{Extension, Query, Request, State};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use futures_util::stream::{SplitSink, SplitStream};
use futures_util::{SinkExt, StreamExt};
use serde::Deserialize;
use tokio_tungstenite::tungstenite;

use super::Shared;
use super::access::Principal;
use super::body::Refusal;
use super::frames::{self, Format};
use crate::message::{Code, Huh, Payload};
use crate::pipeline::Outcome;
use crate::pump::{Client, Event, Events};
use crate::task;

#[derive(Deserialize)]
struct Options {
    #[serde(default)]
    format: Format,
    in_flight: Option<usize>,
    session: Option<String>,
    #[serde(default)]
    receipts: bool,
}

pub(super) fn router(shared: Arc<Shared>) -> Router {
    Router::new()
        .route("/", get(socket))
        .route("/messages", post(messages))
        .layer(middleware::from_fn_with_state(shared.clone(), guard))
        .route("/healthz", get(health))
        .with_state(shared)
}

async fn health(State(shared): State<Arc<Shared>>) -> (StatusCode, String) {
    match shared.pump.trouble().await {
        Some(trouble) => (StatusCode::SERVICE_UNAVAILABLE, format!("{trouble}\n")),
        None => (StatusCode::OK, "ok\n".into()),
    }
}

async fn guard(State(shared): State<Arc<Shared>>, mut request: Request, next: Next) -> Response {
    let origin = request
        .headers()
        .get(header::ORIGIN)
        .filter(|_| shared.access_control.allows_origin(request.headers()))
        .cloned();
    let mut response = match shared.access_control.admit(request.headers()) {
        // A browser asks first, with no token, whether it may send one.
        _ if origin.is_some() && request.method() == Method::OPTIONS => {
            [(header::ACCESS_CONTROL_ALLOW_HEADERS, "authorization, content-type, traceparent")]
                .into_response()
        }
        Ok(principal) => {
            request.extensions_mut().insert(principal);
            next.run(request).await
        }
        Err((status, why)) => {
            ([(header::WWW_AUTHENTICATE, "Bearer")], refusal(status, Huh::new(Code::Denied, why)))
                .into_response()
        }
    };
    response
        .headers_mut()
        .extend(origin.map(|origin| (header::ACCESS_CONTROL_ALLOW_ORIGIN, origin)));
    response
}

async fn messages(
    State(shared): State<Arc<Shared>>,
    Extension(principal): Extension<Arc<Principal>>,
    Query(options): Query<Options>,
    headers: HeaderMap,
    body: Body,
) -> Response {
    if let Err(wait) = principal.check_rate() {
        let huh =
            Huh::new(Code::Limit, "too many messages a second (bus.max_rate)").retryable(true);
        return (
            [(header::RETRY_AFTER, HeaderValue::from(wait.as_secs() + 1))],
            refusal(StatusCode::TOO_MANY_REQUESTS, huh),
        )
            .into_response();
    }
    let reading = shared.bodies.read(body, shared.max_frame_bytes(), shared.settings.timeout);
    let (bytes, room) = match reading.await {
        Ok(read) => read,
        Err(Refusal::TooLarge) => {
            return refusal(StatusCode::PAYLOAD_TOO_LARGE, too_large(&shared));
        }
        Err(Refusal::Incomplete) => {
            return refusal(
                StatusCode::REQUEST_TIMEOUT,
                Huh::new(Code::Timeout, "the body took too long to arrive"),
            );
        }
    };
    let (client, mut events) = shared.pump.connect(
        principal.caller(false, options.session.as_deref(), options.receipts, &headers),
        shared.settings.max_in_flight,
    );
    let is_resuming = bytes.trim_ascii_start().starts_with(b"<resume ");
    // The replies must be read while it is sent, since one body may hold many messages.
    task::spawn(async move {
        let _room = room;
        execute_bytes(&client, &bytes, &shared).await
    });
    let first = events.next().await;
    // An answer with no receipt before it is that of an organism that is not taking messages.
    let is_refused = matches!(&first, Some(Event::Reply(reply)) if reply.payload().huh().is_some() && !is_resuming);
    let lines =
        futures_util::stream::unfold((first, events), move |(first, mut events)| async move {
            let (mut next, mut lines) = (
                Some(if let Some(first) = first { first } else { events.next().await? }),
                String::new(),
            );
            while let Some(event) = next {
                if options.receipts || !matches!(event, Event::Stored { id: None, .. }) {
                    options.format.write(&event, true, &mut lines);
                }
                next = (lines.len() < BATCH_BYTES).then(|| events.ready()).flatten();
            }
            Some((Ok::<_, Infallible>(lines), (None, events)))
        });
    let status = if is_refused { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::OK };
    let media = if options.format == Format::Json { "application/x-ndjson" } else { XML };
    (status, [(header::CONTENT_TYPE, media)], Body::from_stream(lines)).into_response()
}

async fn socket(
    State(shared): State<Arc<Shared>>,
    Extension(principal): Extension<Arc<Principal>>,
    Query(options): Query<Options>,
    headers: HeaderMap,
    upgrade: WebSocketUpgrade,
) -> Response {
    let max = shared.max_frame_bytes();
    upgrade.max_frame_size(max).max_message_size(max).read_buffer_size(8 << 10).on_upgrade(
        move |socket| async move {
            let window = options.in_flight.unwrap_or(usize::MAX).min(shared.settings.max_in_flight);
            let (client, events) = shared.pump.connect(
                principal.caller(true, options.session.as_deref(), options.receipts, &headers),
                window,
            );
            let (mut sink, mut stream) = socket.split();
            let reading = async {
                tokio::select! {
                    ending = read(&mut stream, client, &principal, &shared) => ending,
                    () = shared.stopped() => Ok(close_code::AWAY),
                }
            };
            if let Ok((code, ())) =
                tokio::try_join!(reading, write(&mut sink, events, options.format))
            {
                sink.send(Message::Close(Some(CloseFrame { code, reason: "".into() }))).await.ok();
                // Closing with input unread would reset the connection, and the last replies with it.
                let farewell = async { while let Some(Ok(_)) = stream.next().await {} };
                tokio::time::timeout(Duration::from_secs(1), farewell).await.ok();
            }
        },
    )
}

/// The connection is lost, so nothing more can be written.
struct Disconnected;

/// Reads until the client has no more to send, and gives the code to close with.
async fn read(
    stream: &mut SplitStream<WebSocket>,
    client: Client,
    principal: &Principal,
    shared: &Shared,
) -> Result<u16, Disconnected> {
    loop {
        let frame = match stream.next().await.ok_or(Disconnected)? {
            Ok(Message::Close(_)) => continue,
            Ok(frame) => frame,
            Err(error) => {
                let Ok(tungstenite::Error::Capacity(_)) =
                    error.into_inner().downcast().map(|error| *error)
                else {
                    return Err(Disconnected);
                };
                client.send_outcome(Outcome::Refused(too_large(shared)), None).await;
                return Ok(close_code::SIZE);
            }
        };
        // A client that is too fast is slowed, and loses nothing.
        while let Err(wait) = principal.check_rate() {
            tokio::time::sleep(wait).await;
        }
        let flow = match frame {
            Message::Text(text) => frames::execute(&client, &text).await,
            Message::Binary(bytes) => execute_bytes(&client, &bytes, shared).await,
            _ => continue,
        };
        if flow.is_break() {
            return Ok(close_code::NORMAL);
        }
    }
}

async fn write(
    sink: &mut SplitSink<WebSocket, Message>,
    mut events: Events,
    format: Format,
) -> Result<(), Disconnected> {
    // A ping now and then finds out a peer that has vanished, and keeps proxies from giving up.
    const PING_INTERVAL: Duration = Duration::from_secs(30);
    let mut pings =
        tokio::time::interval_at(tokio::time::Instant::now() + PING_INTERVAL, PING_INTERVAL);
    loop {
        let mut next = tokio::select! {
            event = events.next() => match event {
                None => return Ok(()),
                event => event,
            },
            _ = pings.tick() => {
                sink.feed(Message::Ping(Default::default())).await.or(Err(Disconnected))?;
                None
            }
        };
        while let Some(event) = next {
            let mut frame = String::with_capacity(128);
            format.write(&event, false, &mut frame);
            sink.feed(frame.into()).await.or(Err(Disconnected))?;
            next = events.ready();
        }
        sink.flush().await.or(Err(Disconnected))?;
    }
}

async fn execute_bytes(
    client: &Client,
    bytes: &[u8],
    shared: &Shared,
) -> std::ops::ControlFlow<()> {
    let limits = shared.pump.table().limits.text;
    match limits.decode(bytes) {
        Ok(text) => return frames::execute(client, &text).await,
        Err(huh) => client.send_outcome(Outcome::Refused(huh), None).await,
    }
    std::ops::ControlFlow::Continue(())
}

fn too_large(shared: &Shared) -> Huh {
    Huh::new(
        Code::Limit,
        format!(
            "the message is larger than {} bytes (bus.max_frame_bytes)",
            shared.max_frame_bytes()
        ),
    )
}

fn refusal(status: StatusCode, huh: Huh) -> Response {
    (status, [(header::CONTENT_TYPE, XML)], format!("{}\n", Payload::from_huh(huh).xml()))
        .into_response()
}

const XML: &str = "application/xml; charset=utf-8";
const BATCH_BYTES: usize = 64 << 10;
