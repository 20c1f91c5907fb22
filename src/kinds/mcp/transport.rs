//! The HTTP client under rmcp's transport, which tells when a restarted server has lost our session.
//!
//! The protocol's answer for an unknown session is 404, but many servers give a 400, often with an
//! error that has no id. rmcp would then wait for ever for an answer that has one.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use reqwest::StatusCode;
use reqwest::header::{ACCEPT, CONTENT_TYPE, HeaderName, HeaderValue};
use rmcp::model::{ClientJsonRpcMessage, ErrorData, JsonRpcMessage, ServerJsonRpcMessage};
use rmcp::transport::common::client_side_sse::BoxedSseResponse;
use rmcp::transport::streamable_http_client::{
    StreamableHttpClient, StreamableHttpError, StreamableHttpPostResponse,
};
use tokio::sync::Notify;

pub(super) type HttpError = StreamableHttpError<reqwest::Error>;
type Headers = HashMap<HeaderName, HeaderValue>;

/// [`HttpError::SessionExpired`] from a POST means that the server did not act on it.
#[derive(Clone)]
pub(super) struct HttpClient {
    client: reqwest::Client,
    /// Told when the session is found lost between calls, since the new server's tools may differ.
    changed: Arc<Notify>,
    has_streamed: Arc<AtomicBool>,
}

impl HttpClient {
    pub fn new(client: reqwest::Client, changed: Arc<Notify>) -> Self {
        Self { client, changed, has_streamed: Arc::default() }
    }

    /// Whether the server refuses even a ping in this session. With `error`, it must be in those
    /// same words: that shows the error to be about the session, and not from a call that ran.
    async fn refuses_ping(
        &self,
        uri: &str,
        session: &str,
        headers: Headers,
        error: Option<&ErrorData>,
    ) -> bool {
        let ping = self
            .client
            .post(uri)
            .headers(headers.into_iter().collect())
            .header("mcp-session-id", session)
            .header(ACCEPT, "application/json, text/event-stream")
            .header(CONTENT_TYPE, "application/json")
            .body(r#"{"jsonrpc":"2.0","id":"session-check","method":"ping"}"#)
            .timeout(PING_TIMEOUT);
        let Ok(mut response) = ping.send().await else { return false };
        if !matches!(response.status(), StatusCode::BAD_REQUEST | StatusCode::NOT_FOUND) {
            return false;
        }
        let Some(error) = error else { return true };
        let mut body = Vec::new();
        while body.len() < MAX_ERROR_BYTES
            && let Ok(Some(chunk)) = response.chunk().await
        {
            body.extend_from_slice(&chunk);
        }
        let answer = serde_json::from_slice::<ServerJsonRpcMessage>(&body);
        matches!(answer, Ok(JsonRpcMessage::Error(own)) if own.error.code == error.code && own.error.message == error.message)
    }
}

impl StreamableHttpClient for HttpClient {
    type Error = reqwest::Error;

    async fn post_message(
        &self,
        uri: Arc<str>,
        message: ClientJsonRpcMessage,
        session: Option<Arc<str>>,
        token: Option<String>,
        headers: Headers,
    ) -> Result<StreamableHttpPostResponse, HttpError> {
        let id = match &message {
            JsonRpcMessage::Request(request) => Some(request.id.clone()),
            _ => None,
        };
        let mut response = self
            .client
            .post_message(uri.clone(), message, session.clone(), token, headers.clone())
            .await;
        let error = match &mut response {
            _ if id.is_none() => return response,
            Ok(StreamableHttpPostResponse::Json(JsonRpcMessage::Error(answer), _)) => {
                // Whatever id it has, it is the body of the response to this request.
                answer.id = id;
                Some(answer.error.clone())
            }
            Err(HttpError::UnexpectedServerResponse(text)) if text.starts_with("HTTP 400") => None,
            _ => return response,
        };
        match session {
            Some(session) if self.refuses_ping(&uri, &session, headers, error.as_ref()).await => {
                Err(HttpError::SessionExpired)
            }
            _ => response,
        }
    }

    async fn delete_session(
        &self,
        uri: Arc<str>,
        session: Arc<str>,
        token: Option<String>,
        headers: Headers,
    ) -> Result<(), HttpError> {
        // A session that is lost cannot be deleted, and nothing more is wanted of it.
        if let Err(error) = self.client.delete_session(uri, session, token, headers).await {
            tracing::debug!("an MCP session was not deleted: {error}");
        }
        Ok(())
    }

    async fn get_stream(
        &self,
        uri: Arc<str>,
        session: Option<Arc<str>>,
        last_event: Option<String>,
        token: Option<String>,
        headers: Headers,
    ) -> Result<BoxedSseResponse, HttpError> {
        let stream = self
            .client
            .get_stream(uri.clone(), session.clone(), last_event, token, headers.clone())
            .await;
        // A server that has never given a stream may only lack the route for it.
        let has_streamed = self.has_streamed.fetch_or(stream.is_ok(), Ordering::Relaxed);
        match (stream, session) {
            (Err(_), Some(session))
                if has_streamed && self.refuses_ping(&uri, &session, headers, None).await =>
            {
                self.changed.notify_one();
                Err(HttpError::SessionExpired)
            }
            (stream, _) => stream,
        }
    }
}

const PING_TIMEOUT: Duration = Duration::from_secs(10);
/// A refusal of a session is a line or two, so a longer body is something else.
const MAX_ERROR_BYTES: usize = 64 << 10;
