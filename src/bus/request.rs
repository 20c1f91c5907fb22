//! What the routes that speak JSON share: who asks, the limits on a request, and refusals.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{Query, Request};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde_json::Value;
use tokio::sync::OwnedSemaphorePermit;

use super::Shared;
use super::access::Principal;
use super::body::{self, Budget};
use super::frames::Format;
use crate::contract::JsonBuf;
use crate::message::{Code, Huh, Payload};
use crate::pump::Caller;

#[derive(Deserialize)]
pub(super) struct Options {
    #[serde(default)]
    pub format: Format,
    pub in_flight: Option<usize>,
    pub session: Option<String>,
    #[serde(default)]
    pub receipts: bool,
    #[serde(default)]
    pub events: bool,
    pub thread: Option<String>,
    pub after: Option<u64>,
}

/// A request that has been let in, and counted against its client's rate.
pub(super) struct Admitted {
    pub shared: Arc<Shared>,
    pub caller: Caller,
    pub options: Options,
    pub headers: HeaderMap,
    body: Body,
    /// What its body takes of the budget.
    room: Option<OwnedSemaphorePermit>,
}

pub(super) struct Refusal {
    pub status: StatusCode,
    pub huh: Huh,
    retry_after: Option<Duration>,
}

pub(super) type Answer = Result<Response, Refusal>;

impl Admitted {
    pub fn new(shared: Arc<Shared>, request: Request) -> Result<Self, Refusal> {
        let (mut parts, body) = request.into_parts();
        let principal = parts.extensions.remove::<Arc<Principal>>();
        let principal = principal.ok_or_else(|| Huh::new(Code::Denied, "the caller is unknown"))?;
        check_rate(&principal)?;
        let Query(options) = Query::<Options>::try_from_uri(&parts.uri)
            .map_err(|rejection| malformed(rejection.body_text()))?;
        let caller = principal.caller(false, options.session.as_deref(), true, &parts.headers);
        Ok(Self { shared, caller, options, headers: parts.headers, body, room: None })
    }

    /// The body keeps its room until this is dropped.
    pub async fn read(&mut self) -> Result<Vec<u8>, Refusal> {
        let body = std::mem::take(&mut self.body);
        let (bytes, room) = read(&self.shared, &self.shared.bodies, body).await?;
        self.room = room;
        Ok(bytes)
    }
}

pub(super) fn check_rate(principal: &Principal) -> Result<(), Refusal> {
    principal.check_rate().map_err(|wait| Refusal {
        status: StatusCode::TOO_MANY_REQUESTS,
        huh: Huh::new(Code::Limit, "too many messages a second (bus.max_rate)").retryable(true),
        retry_after: Some(wait),
    })
}

pub(super) async fn read(
    shared: &Shared,
    budget: &Budget,
    body: Body,
) -> Result<(Vec<u8>, Option<OwnedSemaphorePermit>), Refusal> {
    let read = budget.read(body, shared.max_frame_bytes(), shared.settings.timeout).await;
    read.map_err(|refusal| match refusal {
        body::Refusal::TooLarge => too_large(shared).into(),
        body::Refusal::Incomplete => {
            let huh = Huh::new(Code::Timeout, "the body took too long to arrive");
            Refusal::new(StatusCode::REQUEST_TIMEOUT, huh)
        }
    })
}

pub(super) fn too_large(shared: &Shared) -> Huh {
    let most = shared.max_frame_bytes();
    Huh::new(Code::Limit, format!("the message is larger than {most} bytes (bus.max_frame_bytes)"))
}

pub(super) fn malformed(why: impl Into<String>) -> Huh {
    Huh::new(Code::Malformed, why)
}

/// For work whose client is sent away before it has ended.
pub(super) fn interrupted() -> Huh {
    let why = "the organism is stopping; a durable exchange keeps this message for its next start";
    Huh::new(Code::Cancelled, why).retryable(true)
}

pub(super) fn parse(bytes: &[u8]) -> Result<Value, Huh> {
    parse_with(bytes, |bytes| serde_json::from_slice(bytes))
}

/// As [`parse`], but large JSON stays text.
pub(super) fn parse_any(bytes: &[u8]) -> Result<JsonBuf, Huh> {
    parse_with(bytes, JsonBuf::read)
}

fn parse_with<T>(bytes: &[u8], read: fn(&[u8]) -> serde_json::Result<T>) -> Result<T, Huh> {
    // Windows editors and shells put a byte order mark first.
    let bytes = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes);
    read(bytes).map_err(|error| malformed(format!("it is not JSON: {error}")))
}

pub(super) fn json(status: StatusCode, value: &dyn Display) -> Response {
    (status, [(header::CONTENT_TYPE, "application/json")], format!("{value}\n")).into_response()
}

/// Text as it may stand in a path or a header.
pub(super) fn encoded(text: &str) -> String {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
    utf8_percent_encode(text, RESERVED).to_string()
}

impl Refusal {
    pub fn new(status: StatusCode, huh: Huh) -> Self {
        Self { status, huh, retry_after: None }
    }

    pub fn unavailable(huh: Huh) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, huh)
    }

    pub fn into_xml(self) -> Response {
        let body = format!("{}\n", Payload::from_huh(self.huh.clone()).xml());
        self.with_headers((self.status, [(header::CONTENT_TYPE, XML)], body).into_response())
    }

    fn with_headers(&self, mut response: Response) -> Response {
        let seconds = self.retry_after.map(|wait| HeaderValue::from(wait.as_secs() + 1));
        response.headers_mut().extend(seconds.map(|seconds| (header::RETRY_AFTER, seconds)));
        response
    }
}

/// For a huh about the request itself.
impl From<Huh> for Refusal {
    fn from(huh: Huh) -> Self {
        let status = match huh.code() {
            Code::InvalidPayload => StatusCode::UNPROCESSABLE_ENTITY,
            Code::NoRoute => StatusCode::NOT_FOUND,
            Code::Denied => StatusCode::FORBIDDEN,
            Code::Limit => StatusCode::PAYLOAD_TOO_LARGE,
            _ => StatusCode::BAD_REQUEST,
        };
        Self::new(status, huh)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        self.with_headers(json(self.status, Payload::from_huh(self.huh.clone()).value()))
    }
}

pub(super) const XML: &str = "application/xml; charset=utf-8";
