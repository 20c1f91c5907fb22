//! Serves an organism's listeners as tools to a Model Context Protocol client.

use std::io;

use rmcp::model::{
    CallToolRequestParams, CallToolResponse, CallToolResult, ContentBlock, Implementation,
    ListToolsResult, PaginatedRequestParams, ServerCapabilities, ServerConfig, Tool,
};
use rmcp::service::{RequestContext, RoleServer, ServiceExt};
use rmcp::{ErrorData, ServerHandler};
use serde_json::{Value, json};

use crate::contract::Contract;
use crate::pipeline::{Outcome, Replies, Visibility};
use crate::pump::{Access, Caller, Event, Pump};

/// A tool's arguments are always an object, so a payload that is not one goes under this key.
const INPUT: &str = "input";

/// Serves on stdin and stdout until the client leaves.
pub(crate) async fn serve(pump: Pump) -> io::Result<()> {
    let serving = Tools(pump).serve(rmcp::transport::stdio()).await.map_err(io::Error::other)?;
    serving.waiting().await.map(drop).map_err(io::Error::other)
}

struct Tools(Pump);

impl ServerHandler for Tools {
    fn get_info(&self) -> ServerConfig {
        ServerConfig::new(ServerCapabilities::builder().enable_tools().build())
            .with_server_info(Implementation::new("xmlpump", env!("CARGO_PKG_VERSION")))
    }

    async fn list_tools(
        &self,
        _: Option<PaginatedRequestParams>,
        _: RequestContext<RoleServer>,
    ) -> Result<ListToolsResult, ErrorData> {
        let table = self.0.table();
        let tools = table.callable().map(|listener| {
            let contract = &listener.pipeline.contract;
            let schema = match contract.json_schema() {
                schema if is_wrapped(contract) => {
                    json!({"type": "object", "properties": {INPUT: schema}, "required": [INPUT]})
                }
                schema => schema,
            };
            let description = listener
                .description
                .clone()
                .unwrap_or_else(|| format!("Takes <{}>.", contract.root()));
            Tool::new(
                listener.name().to_string(),
                description,
                schema.as_object().cloned().unwrap_or_default(),
            )
        });
        Ok(ListToolsResult::with_all_items(tools.collect()))
    }

    async fn call_tool(
        &self,
        request: CallToolRequestParams,
        context: RequestContext<RoleServer>,
    ) -> Result<CallToolResponse, ErrorData> {
        let table = self.0.table();
        let named = table.sender(&Visibility::All, Replies::None).named(&request.name);
        let pipeline = named.map_err(|huh| ErrorData::invalid_params(huh.to_string(), None))?;
        let arguments = Value::Object(request.arguments.unwrap_or_default());
        let value =
            arguments.get(INPUT).filter(|_| is_wrapped(&pipeline.contract)).unwrap_or(&arguments);
        let checked = pipeline.check_json(value, &table.limits.text);
        let (client, mut events) =
            self.0.connect(Caller { access: Access::Anonymous, ..Caller::operator("mcp") }, 1);
        client
            .send_outcome(
                checked.map_or_else(Outcome::Refused, |payload| Outcome::Call {
                    to: pipeline.name.clone(),
                    payload,
                }),
                None,
            )
            .await;
        let (mut content, mut failed, mut cancelled) = (Vec::new(), false, false);
        loop {
            let event = tokio::select! {
                event = events.next() => event,
                () = context.ct.cancelled(), if !cancelled => {
                    client.cancel_all().await;
                    cancelled = true;
                    continue;
                }
            };
            let Some(Event::Reply(reply)) = event else { break };
            failed |= reply.payload().huh().is_some();
            content.push(ContentBlock::text(
                match (reply.payload().huh(), reply.payload().value()) {
                    (Some(huh), _) => huh.to_string(),
                    (_, Value::String(text)) => text.clone(),
                    (_, value) => value.to_string(),
                },
            ));
        }
        Ok(if failed { CallToolResult::error(content) } else { CallToolResult::success(content) }
            .into())
    }
}

fn is_wrapped(contract: &Contract) -> bool {
    contract.json_schema()["type"] != "object"
}
