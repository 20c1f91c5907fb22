//! Requests and their responses, over either transport.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use reqwest::header::{HeaderMap, HeaderValue};
use serde_json::{Value, json};
use tokio::sync::Notify;

use super::address::Address;
use super::failure::Failure;
use super::headers;
use super::stdio::Stdio;
use super::streamable::{self, Streamable};
use super::wire::{self, RpcError};
use crate::contract::{Json, Spliced};
use crate::message::Huh;

pub(super) struct Connection {
    pub transport: Transport,
    last_id: AtomicU64,
}

pub(super) enum Transport {
    Stdio(Stdio),
    Http(Box<Streamable>),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Era {
    Stateless,
    Handshake,
}

/// What a request that calls a tool has besides its other parameters.
#[derive(Clone, Copy)]
pub(super) struct Call<'a> {
    pub schema: &'a Value,
    pub arguments: Json<'a>,
}

impl Connection {
    /// `changed` is told whenever the server's tools may have changed.
    pub fn new(address: &Address, changed: &Arc<Notify>) -> Result<Self, Huh> {
        let transport = match address {
            Address::Stdio(program) => Transport::Stdio(Stdio::start(program, changed.clone())?),
            Address::Http(http) => Transport::Http(Streamable::new(http, changed.clone())?.into()),
        };
        Ok(Self { transport, last_id: AtomicU64::new(0) })
    }

    pub fn is_open(&self) -> bool {
        !matches!(&self.transport, Transport::Stdio(stdio) if !stdio.is_open())
    }

    /// Gives the result. Dropping the future tells the server that the request is cancelled.
    pub async fn request(
        &self,
        era: Era,
        method: &str,
        mut params: Value,
        call: Option<Call<'_>>,
    ) -> Result<Spliced, Failure> {
        if era == Era::Stateless {
            params["_meta"] = json!({
                wire::VERSION_KEY: wire::STATELESS,
                wire::CAPABILITIES_KEY: {},
                "io.modelcontextprotocol/clientInfo": wire::implementation(),
            });
        }
        let id = self.last_id.fetch_add(1, Ordering::Relaxed) + 1;
        let request = wire::request(Some(id), method, params);
        let request = match call {
            Some(call) => Spliced::new(request, wire::ARGUMENTS, call.arguments.into()),
            None => request.into(),
        };
        // Before a session is open, a server may take any other message for a fault.
        let may_cancel = !matches!(method, "initialize" | "server/discover");
        let mut open = OpenRequest { connection: Some(self), era, id, may_cancel };
        let response = match &self.transport {
            Transport::Stdio(stdio) => stdio.request(id, &request).await,
            Transport::Http(http) => {
                let mut headers = HeaderMap::new();
                if era == Era::Stateless {
                    headers = headers::of(&request, call.map_or(&Value::Null, |call| call.schema));
                    headers.insert(streamable::VERSION, HeaderValue::from_static(wire::STATELESS));
                }
                http.request(&request, headers).await
            }
        };
        open.connection = None;
        let response = response?;
        match (RpcError::of(&response), response["result"].is_object()) {
            (Some(error), _) => Err(Failure::Refused(error)),
            (_, true) => Ok(response.into_inner()),
            _ => Err(Failure::unanswered("its response has neither a result nor an error")),
        }
    }

    /// Ends the handshake, in which the server has chosen this `version`.
    pub async fn confirm(&self, version: &str) -> Result<(), Failure> {
        let notification = wire::request(None, "notifications/initialized", json!({}));
        match &self.transport {
            Transport::Stdio(stdio) => stdio.notify(&notification).await,
            Transport::Http(http) => {
                HeaderValue::try_from(version).map(|version| http.version.set(version)).ok();
                http.notify(&notification).await?;
            }
        }
        Ok(())
    }
}

struct OpenRequest<'a> {
    /// `None` once the request has ended.
    connection: Option<&'a Connection>,
    era: Era,
    id: u64,
    may_cancel: bool,
}

impl Drop for OpenRequest<'_> {
    fn drop(&mut self) {
        let Some(connection) = self.connection else { return };
        let cancelled = || wire::request(None, wire::CANCELLED, json!({"requestId": self.id}));
        match (&connection.transport, self.may_cancel.then(cancelled)) {
            (Transport::Stdio(stdio), cancelled) => stdio.abandon(self.id, cancelled.as_ref()),
            // To a stateless server, closing the request's stream says the same.
            (Transport::Http(http), Some(cancelled)) if self.era == Era::Handshake => {
                http.notify_later(&cancelled)
            }
            (Transport::Http(_), _) => {}
        }
    }
}
