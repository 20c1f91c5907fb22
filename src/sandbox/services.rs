//! What a run may use outside the sandbox. Whoever starts the run provides it.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use serde::Deserialize;
use serde_json::Value;
use tokio::sync::{mpsc, oneshot};

use super::folder::PathFilter;
use crate::message::Huh;

pub(crate) struct Services {
    pub filter: Box<dyn PathFilter>,
    pub network: Arc<dyn Network>,
    pub tools: Option<Tools>,
}

/// Makes the HTTP requests of guests, to the hosts that it allows.
pub(crate) trait Network: Send + Sync {
    fn fetch(&self, request: HttpRequest) -> BoxFuture<'_, Result<HttpResponse, Huh>>;
}

#[derive(Deserialize)]
pub(crate) struct HttpRequest {
    pub url: String,
    pub method: Option<String>,
    pub headers: Option<BTreeMap<String, String>>,
    pub body: Option<String>,
}

pub(crate) struct HttpResponse {
    pub status: u16,
    pub headers: BTreeMap<String, String>,
    pub body: Vec<u8>,
}

pub(crate) type Tools = mpsc::Sender<ToolCall>;

pub(crate) struct ToolCall {
    pub name: String,
    /// The payload, as typed JSON.
    pub value: Value,
    /// For the text of the replies, or of the huh.
    pub answer: oneshot::Sender<Result<String, String>>,
}
