//! The inspector's server. It holds the key and signs for the page, which may ask only for what it shows.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};

use axum::Router;
use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use base64::Engine;
use ed25519_dalek::SigningKey;
use serde_json::{Value, json};
use subtle::ConstantTimeEq;
use tokio::net::TcpListener;

use super::protocol::Refusal;
use super::{Connection, Request};

pub(crate) struct Inspector {
    socket: TcpListener,
    shared: Arc<Shared>,
}

struct Shared {
    token: String,
    channel: String,
    key: SigningKey,
    idle: Mutex<Vec<Connection>>,
}

#[derive(serde::Deserialize)]
struct CommandRequest {
    command: String,
    #[serde(default)]
    attributes: BTreeMap<String, String>,
    #[serde(default)]
    text: String,
}

const READ_COMMANDS: [&str; 8] = [
    "get-status",
    "list-listeners",
    "list-threads",
    "get-thread",
    "get-model-request",
    "search-messages",
    "list-approvals",
    "list-dead-letters",
];
const WRITE_COMMANDS: [&str; 6] = [
    "inject-message",
    "approve-call",
    "deny-call",
    "answer-call",
    "cancel-thread",
    "resend-message",
];
const ATTRIBUTES: [&str; 8] =
    ["around", "before", "conversation", "id", "most", "text", "to", "wait"];

macro_rules! files {
    ($($name:literal),*) => { [$(($name, include_str!($name))),*] };
}

const FILES: [(&str, &str); 11] = files![
    "index.html",
    "style.css",
    "app.js",
    "dom.js",
    "channel.js",
    "topology.js",
    "conversations.js",
    "timeline.js",
    "message.js",
    "media.js",
    "actions.js"
];

/// Nothing is loaded from elsewhere, and no string can become markup or script.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

impl Inspector {
    /// `first` is a connection to `channel` that has been seen to work.
    pub async fn open(
        port: u16,
        channel: String,
        key: SigningKey,
        first: Connection,
    ) -> std::io::Result<Self> {
        let mut token = [0; 24];
        getrandom::fill(&mut token).map_err(|error| std::io::Error::other(error.to_string()))?;
        let token = base64::prelude::BASE64_URL_SAFE_NO_PAD.encode(token);
        let socket = TcpListener::bind(SocketAddr::from(([127, 0, 0, 1], port))).await;
        let socket = socket.map_err(|error| {
            std::io::Error::other(format!("cannot listen on port {port}: {error}"))
        })?;
        Ok(Self {
            socket,
            shared: Arc::new(Shared { token, channel, key, idle: vec![first].into() }),
        })
    }

    pub fn url(&self) -> std::io::Result<String> {
        Ok(format!("http://{}/{}/", self.socket.local_addr()?, self.shared.token))
    }

    pub async fn serve(self) {
        let index = async |state, Path(token): Path<String>| {
            file(state, Path((token, "index.html".into()))).await
        };
        let router = Router::new()
            .route("/{token}/", get(index))
            .route("/{token}/{file}", get(file).post(ask));
        let router = router.fallback(async || (StatusCode::NOT_FOUND, UNKNOWN));
        crate::port::serve(self.socket, router.with_state(self.shared)).await;
    }
}

const UNKNOWN: &str = "Open the whole URL that `xmlpump admin ui` printed.\n";

async fn file(
    State(shared): State<Arc<Shared>>,
    Path((token, name)): Path<(String, String)>,
) -> Response {
    let found = FILES.iter().find(|(known, _)| *known == name).filter(|_| shared.admits(&token));
    let Some((_, text)) = found else { return (StatusCode::NOT_FOUND, UNKNOWN).into_response() };
    let media = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        _ => "text/javascript; charset=utf-8",
    };
    answer(media, (*text).into())
}

async fn ask(
    State(shared): State<Arc<Shared>>,
    Path((token, _)): Path<(String, String)>,
    headers: HeaderMap,
    body: Bytes,
) -> Response {
    // Another site's page cannot send this type without asking first, and is not answered if it asks.
    if !shared.admits(&token)
        || headers.get(header::CONTENT_TYPE).is_none_or(|media| media != "application/json")
    {
        return (StatusCode::NOT_FOUND, UNKNOWN).into_response();
    }
    let value = match serde_json::from_slice(&body).ok().and_then(request) {
        Some(request) => shared.ask(&request).await,
        None => Err(Refusal::new("invalid", "the inspector does not sign this")),
    };
    let value = value.map_or_else(
        |refusal| json!({"error": {"code": refusal.code, "message": refusal.reason}}),
        |body| json!({"body": body}),
    );
    answer("application/json", value.to_string())
}

fn request(CommandRequest { command, attributes, text }: CommandRequest) -> Option<Request> {
    let known =
        |names: &[&'static str], given: &str| names.iter().copied().find(|name| *name == given);
    let attributes =
        attributes.into_iter().map(|(name, value)| Some((known(&ATTRIBUTES, &name)?, value)));
    Some(Request {
        command: known(&READ_COMMANDS, &command).or(known(&WRITE_COMMANDS, &command))?,
        attributes: attributes.collect::<Option<_>>()?,
        text,
    })
}

fn answer(media: &'static str, body: String) -> Response {
    let headers = [
        (header::CONTENT_TYPE, media),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    (headers, body).into_response()
}

impl Shared {
    fn admits(&self, token: &str) -> bool {
        token.as_bytes().ct_eq(self.token.as_bytes()).into()
    }

    /// A connection that was idle may be dead, so only what is safe to ask twice is asked on one.
    async fn ask(&self, request: &Request) -> Result<Value, Refusal> {
        const MAX_IDLE: usize = 4;
        let idle = || self.idle.lock().unwrap_or_else(PoisonError::into_inner);
        loop {
            let old = READ_COMMANDS.contains(&request.command).then(|| idle().pop()).flatten();
            let is_fresh = old.is_none();
            let mut connection = match old {
                Some(connection) => connection,
                None => Connection::open(&self.channel, self.key.clone())
                    .await
                    .map_err(|why| Refusal::new("unreachable", why))?,
            };
            match connection.ask(request).await {
                Ok((_, body)) => {
                    let mut idle = idle();
                    let room = MAX_IDLE.saturating_sub(idle.len());
                    idle.extend(Some(connection).into_iter().take(room));
                    return Ok(body);
                }
                Err(refusal) if is_fresh || refusal.code == "not-found" => return Err(refusal),
                Err(_) => {}
            }
        }
    }
}
