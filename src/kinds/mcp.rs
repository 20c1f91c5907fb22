//! `mcp`: each tool of a Model Context Protocol server is a listener.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::future::BoxFuture;
use rmcp::model::{CallToolRequestParams, CallToolResult, ContentBlock};
use rmcp::service::{RoleClient, RunningService, ServiceExt};
use rmcp::transport::StreamableHttpClientTransport;
use rmcp::transport::streamable_http_client::StreamableHttpClientTransportConfig;
use serde_json::Value;
use tokio::sync::Mutex;

use super::child::{self, Environment, Pipes, Program, Tail};
use super::http::{self, Http};
use super::io::text_result;
use super::{Built, Context, Group, Kind, Made, Member, register};
use crate::message::Huh;
use crate::pump::{Delivery, Handled, Handler, Output};
use crate::settings::{Reader, settings};
use crate::xml;

register!(Settings, key "mcp");

settings! {
    #[derive(PartialEq)]
    struct Settings {
        /// An MCP server: its command, or its URL.
        mcp: Address = address(),
        /// The variables to pass on, or to set.
        env: Environment = child::environment(),
    }
}

/// A list is a program to start, and anything else the address of a server.
fn address() -> Reader<Address> {
    let url = http::request().map(|http| Address::Http(Box::new(http)));
    url.or_when(|item| item.is_list(), child::program().map(Address::Stdio))
}

impl Kind for Settings {
    fn build(&self, _: &mut Context<'_>) -> Result<Made, String> {
        let address = match &self.mcp {
            Address::Stdio(program) => Address::Stdio(program.with_env(&self.env)),
            other => other.clone(),
        };
        let server = Arc::new(Server { address, session: Mutex::default() });
        Ok(Made::Group(Arc::new(Tools { server, members: OnceLock::new() })))
    }
}

#[derive(Debug, Clone, PartialEq)]
enum Address {
    Stdio(Program),
    /// Only its URL and headers are used.
    Http(Box<Http>),
}

struct Tools {
    server: Arc<Server>,
    /// Known once the server has been reached.
    members: OnceLock<Vec<Member>>,
}

struct Server {
    address: Address,
    session: Mutex<Option<Arc<Session>>>,
}

struct Session {
    service: RunningService<RoleClient, ()>,
    _child: Option<child::Group>,
}

impl Group for Tools {
    fn members(&self) -> Vec<Member> {
        self.members.get().cloned().unwrap_or_default()
    }

    fn discover(&self) -> BoxFuture<'_, Result<bool, Huh>> {
        Box::pin(async {
            if self.members.get().is_some() {
                return Ok(false);
            }
            let members = self.server.list_tools().await?.into_iter().map(|tool| {
                let handler =
                    ToolHandler { server: self.server.clone(), tool: tool.name.to_string() };
                Member {
                    json_schema: tool.schema_as_json_value(),
                    description: tool.description.map(Into::into),
                    name: tool.name.into(),
                    built: Built { reads_json: true, ..Built::new(handler) },
                }
            });
            Ok(self.members.set(members.collect()).is_ok())
        })
    }
}

impl Server {
    async fn list_tools(&self) -> Result<Vec<rmcp::model::Tool>, Huh> {
        let listing = async { Ok::<_, Huh>(self.session().await?.service.list_all_tools().await?) };
        let listed = tokio::time::timeout(TIMEOUT, listing)
            .await
            .map_err(|_| Huh::failed("the MCP server did not answer"))?;
        listed.map_err(|huh| self.redacted(huh))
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
const TIMEOUT: Duration = Duration::from_secs(60);
