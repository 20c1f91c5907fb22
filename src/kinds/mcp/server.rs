//! Requests to one server, over whichever session is alive.

use std::sync::Arc;
use std::time::Duration;

use rmcp::model::{CallToolRequestParams, CallToolResult, Tool};
use rmcp::service::ServiceError;
use tokio::sync::{Mutex, Notify};

use super::address::Address;
use super::failure::request_failure;
use super::session::Session;
use crate::message::Huh;

pub(super) struct Server {
    address: Address,
    session: Mutex<Option<Arc<Session>>>,
    /// Told whenever the last [`Listing`] may be out of date.
    pub changed: Arc<Notify>,
}

#[derive(Default, PartialEq)]
pub(super) struct Listing {
    pub tools: Vec<Tool>,
    pub instructions: Option<Arc<str>>,
}

impl Server {
    pub fn new(address: Address) -> Self {
        Self { address, session: Mutex::default(), changed: Arc::default() }
    }

    pub async fn list(&self) -> Result<Listing, Huh> {
        let listing = self.request(|session| async move {
            let instructions =
                session.service.peer_info().and_then(|info| info.instructions.clone());
            Ok(Listing {
                tools: session.service.list_all_tools().await?,
                instructions: instructions.filter(|text| !text.trim().is_empty()).map(Into::into),
            })
        });
        tokio::time::timeout(TIMEOUT, listing)
            .await
            .map_err(|_| Huh::failed("the MCP server did not answer"))?
    }

    /// Dropping the future tells the server that the call is cancelled.
    pub async fn call(&self, call: &CallToolRequestParams) -> Result<CallToolResult, Huh> {
        self.request(|session| async move { session.service.call_tool(call.clone()).await }).await
    }

    /// Whether someone else runs it, so that trying it again starts no process.
    pub fn is_remote(&self) -> bool {
        matches!(self.address, Address::Http(_))
    }

    pub fn redacted(&self, huh: Huh) -> Huh {
        match &self.address {
            Address::Http(http) => huh.redacted(&http.secrets()),
            Address::Stdio(_) => huh,
        }
    }

    /// A request is sent a second time only if the server has surely not acted on the first.
    async fn request<T, F>(&self, send: impl Fn(Arc<Session>) -> F) -> Result<T, Huh>
    where
        F: Future<Output = Result<T, ServiceError>>,
    {
        let mut is_first = true;
        loop {
            let session = self.session().await?;
            match send(session.clone()).await {
                Err(error) if session.may_repeat_after(&error) && is_first => is_first = false,
                result => return result.map_err(request_failure),
            }
        }
    }

    /// The live session, opened again if the last has ended.
    async fn session(&self) -> Result<Arc<Session>, Huh> {
        let mut current = self.session.lock().await;
        if let Some(session) = current.as_ref().filter(|session| session.is_usable()) {
            return Ok(session.clone());
        }
        let session = Arc::new(Session::open(&self.address, &self.changed).await?);
        // A server that has been started again may be another version.
        if current.replace(session.clone()).is_some() {
            self.changed.notify_one();
        }
        Ok(session)
    }
}

/// Some servers are fetched and built the first time that they start.
const TIMEOUT: Duration = Duration::from_secs(60);
