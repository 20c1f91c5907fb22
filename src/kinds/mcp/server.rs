//! Requests to one server, over whichever session is alive.

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Map, Value, json};
use tokio::sync::{Mutex, Notify};

use super::address::Address;
use super::connection::Call;
use super::failure::Failure;
use super::incoming;
use super::session::Session;
use crate::contract::{Json, Spliced};
use crate::message::Huh;

pub(super) struct Server {
    address: Address,
    session: Mutex<Option<Arc<Session>>>,
    /// Told whenever the last [`Listing`] may be out of date.
    pub changed: Arc<Notify>,
}

#[derive(Default, PartialEq)]
pub(super) struct Listing {
    pub tools: Vec<Arc<Tool>>,
    pub instructions: Option<Arc<str>>,
}

#[derive(PartialEq)]
pub(super) struct Tool {
    pub name: String,
    pub description: Option<String>,
    pub schema: Value,
}

impl Server {
    pub fn new(address: Address) -> Self {
        Self { address, session: Mutex::default(), changed: Arc::default() }
    }

    pub async fn list(&self) -> Result<Listing, Huh> {
        tokio::time::timeout(TIMEOUT, self.list_pages())
            .await
            .map_err(|_| Huh::failed("the MCP server did not answer"))?
    }

    /// Gives the result. Dropping the future tells the server that the call is cancelled.
    pub async fn call(&self, tool: &Tool, arguments: Json<'_>) -> Result<Spliced, Huh> {
        // The key only keeps the arguments' place.
        let mut params = json!({"name": tool.name, "arguments": {}});
        let call = Some(Call { schema: &tool.schema, arguments });
        for round in 0..MAX_ROUNDS {
            let (mut result, _) = self.request("tools/call", &params, call).await?;
            match result["resultType"].as_str() {
                None | Some("complete") => return Ok(result),
                Some("input_required") => {}
                Some(other) => {
                    return Err(Huh::failed(format!(
                        "the MCP server gave a result of type {other}"
                    )));
                }
            }
            // The server wants the same call again, with its own state and our answers.
            let mut answers = Map::new();
            for (key, asked) in result["inputRequests"].as_object().into_iter().flatten() {
                let answer = incoming::answer(asked["method"].as_str().unwrap_or_default());
                answers.insert(key.clone(), answer.map_err(|error| Huh::failed(error.message))?);
            }
            if answers.is_empty() {
                tokio::time::sleep(Duration::from_millis(50) * round).await;
            }
            let answers = if answers.is_empty() { Value::Null } else { answers.into() };
            params["inputResponses"] = answers;
            params["requestState"] = result["requestState"].take();
            params.as_object_mut().into_iter().for_each(|all| all.retain(|_, own| !own.is_null()));
        }
        Err(Huh::failed(format!("the MCP server asked for more input {MAX_ROUNDS} times")))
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

    async fn list_pages(&self) -> Result<Listing, Huh> {
        let (mut tools, mut params) = (Vec::new(), json!({}));
        while tools.len() <= MAX_TOOLS {
            let (mut page, session) = self.request("tools/list", &params, None).await?;
            let listed = page["tools"].as_array();
            let listed = listed.ok_or_else(|| Huh::failed("the MCP server's list has no tools"))?;
            tools.extend(listed.iter().filter_map(|tool| {
                Some(
                    Tool {
                        name: tool["name"].as_str()?.into(),
                        description: tool["description"].as_str().map(Into::into),
                        schema: tool["inputSchema"].clone(),
                    }
                    .into(),
                )
            }));
            match page["nextCursor"].take() {
                Value::String(next) if params["cursor"] != next => params["cursor"] = next.into(),
                _ => return Ok(Listing { tools, instructions: session.instructions.clone() }),
            }
        }
        Err(Huh::failed(format!("the MCP server lists more than {MAX_TOOLS} tools")))
    }

    /// A request is sent a second time only if the server has surely not acted on the first.
    async fn request(
        &self,
        method: &str,
        params: &Value,
        call: Option<Call<'_>>,
    ) -> Result<(Spliced, Arc<Session>), Huh> {
        let mut is_first = true;
        loop {
            let session = self.session().await?;
            match session.request(method, params.clone(), call).await {
                Err(Failure::SessionLost) if is_first => is_first = false,
                result => return result.map(|result| (result, session)).map_err(Failure::into_huh),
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

/// A list whose pages never end must not fill the memory.
const MAX_TOOLS: usize = 100_000;
/// How often one call may come back asking for more input.
const MAX_ROUNDS: u32 = 10;
