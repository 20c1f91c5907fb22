//! The transport to a server on streamable HTTP. A response is a JSON body, or an event in a stream.

use std::fmt::Display;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use reqwest::header::{ACCEPT, CONTENT_TYPE, HeaderMap, HeaderValue};
use reqwest::{Method, RequestBuilder, Response, StatusCode, Url};
use serde_json::{Value, json};
use tokio::sync::Notify;

use super::failure::Failure;
use super::incoming;
use super::wire::{self, RpcError};
use crate::contract::{Json, Spliced};
use crate::kinds::http::{Http, read_past};
use crate::message::Huh;
use crate::{sse, task, xml};

pub(super) struct Streamable {
    client: &'static reqwest::Client,
    url: Url,
    headers: HeaderMap,
    changed: Arc<Notify>,
    /// What the handshake has settled, if there was one.
    pub version: OnceLock<HeaderValue>,
    session: OnceLock<HeaderValue>,
    has_streamed: AtomicBool,
}

impl Streamable {
    pub fn new(http: &Http, changed: Arc<Notify>) -> Result<Self, Huh> {
        Ok(Self {
            client: crate::llm::http_client()?,
            url: http.address(Json::NULL)?,
            headers: http.filled_headers(Json::NULL)?.into_iter().collect(),
            changed,
            version: OnceLock::new(),
            session: OnceLock::new(),
            has_streamed: AtomicBool::new(false),
        })
    }

    pub async fn request(&self, request: &Spliced, headers: HeaderMap) -> Result<Spliced, Failure> {
        let response = send(self.post(request).headers(headers)).await?;
        let status = response.status();
        if let Some(session) = response.headers().get(SESSION)
            && request["method"] == "initialize"
        {
            self.session.get_or_init(|| session.clone());
        }
        if status.is_success() && is_stream(&response) {
            return self.await_response(response, &request["id"]).await;
        }
        let body = body(response).await?;
        if self.has_lost_session(status, &body).await {
            return Err(Failure::SessionLost);
        }
        // Whatever id it has, it is the body of the response to this request.
        match wire::read(&body) {
            Ok(response) if status.is_success() || response["error"]["code"].is_i64() => {
                Ok(response)
            }
            _ => Err(refusal(status, &body)),
        }
    }

    /// Sends a notification, or a response to the server's request.
    pub async fn notify(&self, message: &Value) -> Result<(), Failure> {
        let response = send(self.post(message).timeout(SHORT_TIMEOUT)).await?;
        match response.status() {
            status if status.is_success() => Ok(()),
            status => Err(refusal(status, &body(response).await?)),
        }
    }

    pub fn notify_later(&self, notification: &Value) {
        send_later(self.post(notification));
    }

    /// Reads what the server sends unasked after a handshake, until that stream ends.
    /// `Refused` means that the server has no such stream.
    pub async fn listen(&self) -> Result<(), Failure> {
        let response = send(self.build(Method::GET)).await?;
        let status = response.status();
        if status.is_success() && is_stream(&response) {
            self.has_streamed.store(true, Ordering::Relaxed);
            self.read_events(response, &mut sse::Decoder::default(), &Value::Null).await?;
            return Ok(());
        }
        Err(match status {
            // A server that has never given a stream may only lack the route for it.
            StatusCode::BAD_REQUEST | StatusCode::NOT_FOUND
                if self.has_streamed.load(Ordering::Relaxed) && self.ping().await.is_some() =>
            {
                Failure::SessionLost
            }
            _ if status.is_server_error() || status == StatusCode::CONFLICT => refusal(status, b""),
            _ => Failure::Refused(RpcError::new(wire::METHOD_NOT_FOUND, status.as_str())),
        })
    }

    /// A server that numbers its events may close the stream, and give the rest on a new one.
    async fn await_response(&self, mut stream: Response, id: &Value) -> Result<Spliced, Failure> {
        let (mut decoder, mut idle) = (sse::Decoder::default(), 0);
        loop {
            let before = decoder.last_id.clone();
            let ended = match self.read_events(stream, &mut decoder, id).await {
                Ok(Some(response)) => return Ok(response),
                Ok(None) => Failure::unanswered("the stream ended before the response"),
                Err(failure) => failure,
            };
            idle = if decoder.last_id == before { idle + 1 } else { 0 };
            let last = decoder.last_id.as_deref().and_then(|id| HeaderValue::from_bytes(id).ok());
            let Some(last) = last.filter(|_| self.version.get().is_some() && idle < MAX_IDLE)
            else {
                return Err(ended);
            };
            tokio::time::sleep(decoder.retry.unwrap_or(Duration::from_secs(1))).await;
            decoder.restart();
            stream = match send(self.build(Method::GET).header("last-event-id", last)).await {
                Ok(next) if next.status().is_success() && is_stream(&next) => next,
                _ => return Err(ended),
            };
        }
    }

    /// Gives the response to request `id`, or `None` if the stream ends without it.
    async fn read_events(
        &self,
        mut stream: Response,
        decoder: &mut sse::Decoder,
        id: &Value,
    ) -> Result<Option<Spliced>, Failure> {
        while let Some(chunk) = stream.chunk().await.map_err(failure)? {
            for data in decoder.push(&chunk) {
                let Ok(message) = wire::read(&data) else { continue };
                if let Some(response) = incoming::take(&message, &self.changed) {
                    self.notify(&response).await.ok();
                } else if message.get("method").is_none()
                    && !id.is_null()
                    && (message["id"] == *id || message["error"].is_object())
                {
                    return Ok(Some(message));
                }
            }
            if decoder.pending() > wire::MAX_BYTES {
                return Err(too_large());
            }
        }
        Ok(None)
    }

    /// The protocol's answer for an unknown session is 404, but many servers give a 400. If a ping
    /// is refused in the same words, that 400 was about the session, and not from a call that ran.
    async fn has_lost_session(&self, status: StatusCode, body: &[u8]) -> bool {
        let reason = |body: &[u8]| {
            let error = serde_json::from_slice(body).ok().as_ref().and_then(RpcError::of);
            error.map_or_else(|| body.to_vec(), |error| error.message.into_bytes())
        };
        match status {
            _ if self.session.get().is_none() => false,
            StatusCode::NOT_FOUND => true,
            StatusCode::BAD_REQUEST => {
                self.ping().await.is_some_and(|own| reason(&own) == reason(body))
            }
            _ => false,
        }
    }

    /// The body with which the server refuses a ping in our session, if it does.
    async fn ping(&self) -> Option<Vec<u8>> {
        self.session.get()?;
        let ping = json!({"jsonrpc": "2.0", "id": "session-check", "method": "ping"});
        let response = send(self.post(&ping).timeout(SHORT_TIMEOUT)).await.ok()?;
        match response.status() {
            StatusCode::BAD_REQUEST | StatusCode::NOT_FOUND => body(response).await.ok(),
            _ => None,
        }
    }

    fn post(&self, message: &(dyn Display + Sync)) -> RequestBuilder {
        self.build(Method::POST).header(CONTENT_TYPE, "application/json").body(message.to_string())
    }

    fn build(&self, method: Method) -> RequestBuilder {
        let mut headers = self.headers.clone();
        headers.insert(ACCEPT, HeaderValue::from_static("application/json, text/event-stream"));
        for (name, value) in [(VERSION, &self.version), (SESSION, &self.session)] {
            value.get().map(|value| headers.insert(name, value.clone()));
        }
        self.client.request(method, self.url.clone()).headers(headers)
    }
}

impl Drop for Streamable {
    fn drop(&mut self) {
        if self.session.get().is_some() {
            send_later(self.build(Method::DELETE));
        }
    }
}

async fn send(request: RequestBuilder) -> Result<Response, Failure> {
    request.send().await.map_err(failure)
}

/// For a courtesy to the server, whose answer changes nothing.
fn send_later(request: RequestBuilder) {
    if tokio::runtime::Handle::try_current().is_ok() {
        task::spawn(request.timeout(SHORT_TIMEOUT).send());
    }
}

async fn body(mut response: Response) -> Result<Vec<u8>, Failure> {
    let bytes = read_past(&mut response, wire::MAX_BYTES).await.map_err(failure)?;
    if bytes.len() > wire::MAX_BYTES { Err(too_large()) } else { Ok(bytes) }
}

fn is_stream(response: &Response) -> bool {
    let media = response.headers().get(CONTENT_TYPE).map(|media| media.as_bytes());
    media.is_some_and(|media| media.to_ascii_lowercase().starts_with(b"text/event-stream"))
}

/// A URL may hold a key, so it is left out.
fn failure(error: reqwest::Error) -> Failure {
    let kind = if error.is_connect() { Failure::Unreachable } else { Failure::Unanswered };
    kind(error.without_url().into())
}

fn refusal(status: StatusCode, body: &[u8]) -> Failure {
    let text = String::from_utf8_lossy(body);
    Failure::unanswered(format!("HTTP {status}: {}", xml::clip(text.trim(), 1024)))
}

fn too_large() -> Failure {
    Failure::unanswered(format!("its response is larger than {} bytes", wire::MAX_BYTES))
}

pub(super) const VERSION: &str = "mcp-protocol-version";
const SESSION: &str = "mcp-session-id";
const SHORT_TIMEOUT: Duration = Duration::from_secs(10);
/// How many resumed streams in a row may bring no new event.
const MAX_IDLE: usize = 8;
