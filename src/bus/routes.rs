//! The bus's routes, the access check before them, and `POST /messages`.

use std::convert::Infallible;
use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::{Extension, Query, Request, State};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};

use super::access::Principal;
use super::frames::{self, Format};
use super::request::{self, Admitted, Answer, Options, Refusal, XML};
use super::{Shared, ag_ui, json, openapi, socket, sse, webhooks};
use crate::message::{Code, Huh};
use crate::pump::Event;
use crate::task;

pub(super) fn router(shared: Arc<Shared>) -> Router {
    let guarded = Router::new()
        .route("/", get(socket::open))
        .route("/messages", post(messages))
        .route("/listeners/{name}", post(json::call))
        .route("/threads/{label}/events", get(sse::events))
        .route("/threads/{label}/calls/{call}", post(json::decide))
        .route("/threads/{label}/cancel", post(json::cancel))
        .route("/ag-ui/{name}", post(ag_ui::run))
        .route("/openapi.json", get(openapi::describe));
    #[cfg(feature = "mcp")]
    let guarded = guarded.route("/mcp", post(super::mcp::serve));
    guarded
        .layer(middleware::from_fn_with_state(shared.clone(), guard))
        .route("/healthz", get(health))
        // A delivery has a signature in place of a token.
        .route("/webhooks/{name}", post(webhooks::deliver))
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
            let usual = HeaderValue::from_static("authorization, content-type, traceparent");
            let asked = request.headers().get(header::ACCESS_CONTROL_REQUEST_HEADERS).cloned();
            let allowed = [
                (header::ACCESS_CONTROL_ALLOW_HEADERS, asked.unwrap_or(usual)),
                (header::ACCESS_CONTROL_ALLOW_METHODS, HeaderValue::from_static("GET, POST")),
                (header::ACCESS_CONTROL_MAX_AGE, HeaderValue::from(600)),
            ];
            allowed.into_response()
        }
        Ok(principal) => {
            request.extensions_mut().insert(principal);
            next.run(request).await
        }
        Err((status, why)) => {
            let refusal = Refusal::new(status, Huh::new(Code::Denied, why));
            let speaks_xml = matches!(request.uri().path(), "/" | "/messages")
                && !sse::is_wanted(request.headers());
            let refusal = if speaks_xml { refusal.into_xml() } else { refusal.into_response() };
            ([(header::WWW_AUTHENTICATE, "Bearer")], refusal).into_response()
        }
    };
    let headers = response.headers_mut();
    headers.insert(header::VARY, HeaderValue::from_static("origin"));
    if let Some(origin) = origin {
        const EXPOSED: &str =
            "xmlpump-thread, xmlpump-replies, xmlpump-notice, mcp-session-id, retry-after";
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(EXPOSED));
    }
    response
}

async fn messages(
    State(shared): State<Arc<Shared>>,
    Extension(principal): Extension<Arc<Principal>>,
    Query(options): Query<Options>,
    request: Request,
) -> Answer {
    if sse::is_wanted(request.headers()) {
        return Box::pin(sse::messages(Admitted::new(shared, request)?)).await;
    }
    let (parts, body) = request.into_parts();
    let answer = lines(shared, &principal, options, &parts.headers, body).await;
    Ok(answer.unwrap_or_else(Refusal::into_xml))
}

/// The replies to a body, one on each line.
async fn lines(
    shared: Arc<Shared>,
    principal: &Principal,
    options: Options,
    headers: &HeaderMap,
    body: Body,
) -> Answer {
    request::check_rate(principal)?;
    let (bytes, room) = request::read(&shared, &shared.bodies, body).await?;
    let (client, mut events) = shared.pump.connect(
        principal.caller(false, options.session.as_deref(), options.receipts, headers),
        shared.settings.max_in_flight,
    );
    let is_resuming = bytes.trim_ascii_start().starts_with(b"<resume ");
    let limits = shared.pump.table().limits.text;
    // The replies must be read while it is sent, since one body may hold many messages.
    task::spawn(async move {
        let _room = room;
        frames::execute_bytes(&client, &bytes, limits).await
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
    Ok((status, [(header::CONTENT_TYPE, media)], Body::from_stream(lines)).into_response())
}

const BATCH_BYTES: usize = 64 << 10;
