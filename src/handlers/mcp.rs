//! `mcp`: each tool of a Model Context Protocol server is a listener.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use rmcp::model::{CallToolRequestParams, CallToolResult, ContentBlock};
use rmcp::service::{RoleClient, RunningService, ServiceExt};
use rmcp::transport::StreamableHttpClientTransport;
use rmcp::transport::streamable_http_client::StreamableHttpClientTransportConfig;
use serde_json::Value;
use tokio::sync::Mutex;

use super::Handled;
use super::child::{Group, Pipes, Program, Tail};
use super::http::Http;
use super::io::text_result;
use crate::message::Huh;
use crate::pump::{Delivery, Handler, Output};
use crate::xml;

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Address {
    Stdio(Program),
    /// Only its URL and headers are used.
    Http(Box<Http>),
}

pub(crate) struct Server {
    address: Address,
    session: Mutex<Option<Arc<Session>>>,
    /// Known once [`Server::discover`] has succeeded.
    pub tools: OnceLock<Vec<Tool>>,
}

pub(crate) struct Tool {
    pub name: String,
    pub description: Option<String>,
    pub json_schema: Value,
}

struct Session {
    service: RunningService<RoleClient, ()>,
    _child: Option<Group>,
}

impl Server {
    pub fn new(address: Address) -> Arc<Self> {
        Arc::new(Self { address, session: Mutex::default(), tools: OnceLock::new() })
    }

    /// Connects, and learns which tools there are.
    pub async fn discover(&self) -> Result<(), Huh> {
        let listing = async { Ok::<_, Huh>(self.session().await?.service.list_all_tools().await?) };
        let listed = tokio::time::timeout(PATIENCE, listing)
            .await
            .map_err(|_| Huh::failed("the MCP server did not answer"))?;
        let tools = listed.map_err(|huh| self.redacted(huh))?.into_iter().map(|tool| Tool {
            json_schema: tool.schema_as_json_value(),
            description: tool.description.map(Into::into),
            name: tool.name.into(),
        });
        self.tools.get_or_init(|| tools.collect());
        Ok(())
    }

    pub fn handler(self: &Arc<Self>, tool: &str) -> Arc<dyn Handler> {
        Arc::new(ToolHandler { server: self.clone(), tool: tool.to_owned() })
    }

    /// The live session, opened again if the last has ended.
    async fn session(&self) -> Result<Arc<Session>, Huh> {
        let mut current = self.session.lock().await;
        if let Some(session) =
            current.as_ref().filter(|session| !session.service.is_transport_closed())
        {
            return Ok(session.clone());
        }
        let session = match &self.address {
            Address::Stdio(program) => {
                let (child, Pipes { stdin, stdout, mut stderr }) = program.spawn(&[])?;
                let name = program.name().to_owned();
                let log = move |piece: &[u8]| {
                    tracing::info!(
                        program = name,
                        "{}",
                        xml::printable(&String::from_utf8_lossy(piece.trim_ascii()))
                    )
                };
                tokio::spawn(async move { Tail::default().fill(&mut stderr, log).await });
                Session { service: ().serve((stdout, stdin)).await?, _child: Some(child) }
            }
            Address::Http(http) => {
                let config = StreamableHttpClientTransportConfig::with_uri(
                    http.address(&Value::Null)?.as_str(),
                );
                let config =
                    config.custom_headers(http.filled_headers(&Value::Null)?.into_iter().collect());
                let transport = StreamableHttpClientTransport::with_client(
                    crate::llm::http_client()?.clone(),
                    config,
                );
                Session { service: ().serve(transport).await?, _child: None }
            }
        };
        Ok(current.insert(Arc::new(session)).clone())
    }

    fn redacted(&self, huh: Huh) -> Huh {
        match &self.address {
            Address::Http(http) => huh.redacted(&http.secrets()),
            Address::Stdio(_) => huh,
        }
    }
}

struct ToolHandler {
    server: Arc<Server>,
    tool: String,
}

impl Handler for ToolHandler {
    fn handle(&self, delivery: Delivery) -> Handled<'_> {
        let call = async move {
            let arguments = delivery.payload().value().as_object().cloned().unwrap_or_default();
            let request = CallToolRequestParams::new(self.tool.clone()).with_arguments(arguments);
            // Dropping this call tells the server that it is cancelled.
            read(self.server.session().await?.service.call_tool(request).await?)
        };
        Box::pin(async { call.await.map_err(|huh| self.server.redacted(huh)) })
    }
}

fn read(result: CallToolResult) -> Result<Output, Huh> {
    let texts = result.content.iter().map(|block| match block {
        ContentBlock::Text(text) => Ok(text.text.clone()),
        other => serde_json::to_string(other),
    });
    let text = texts.collect::<Result<Vec<_>, _>>()?.join("\n");
    match result.structured_content {
        _ if result.is_error == Some(true) => Err(Huh::failed(text)),
        Some(value) => Ok(Output::new().json_reply(None, value)),
        None => Ok(Output::new().element(text_result(text.as_bytes()))),
    }
}

/// Some servers are fetched and built the first time that they start.
const PATIENCE: Duration = Duration::from_secs(60);
