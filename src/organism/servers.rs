//! The MCP servers of an organism, each of which stands for one listener for each of its tools.

use std::collections::HashMap;
use std::sync::Arc;

use super::kinds::Kind;
use crate::config::{At, HandlerSettings, ListenerSettings, SchemaSettings};
use crate::handlers::Capability;
use crate::handlers::mcp::{Address, Server};
use crate::{contract, message};

#[derive(Default)]
pub(super) struct Servers(HashMap<String, Known>);

#[derive(Clone)]
struct Known {
    address: Address,
    server: Arc<Server>,
    /// By tool, so that a reload sees the same handlers.
    kinds: HashMap<String, Kind>,
}

impl Servers {
    /// Whether `name` could be one of this listener's tools. Only its server knows for sure.
    pub fn may_have(listener: &ListenerSettings, name: &str) -> bool {
        address(listener).is_some()
            && name.strip_prefix(&listener.name.value).is_some_and(|tool| tool.starts_with('.'))
    }

    /// If `listener` is a server, the listeners for those of its tools that are known so far.
    pub fn expand(
        &mut self,
        listener: &ListenerSettings,
        previous: &Self,
    ) -> Option<Vec<(ListenerSettings, Kind)>> {
        let (address, At { value: name, line }) = (address(listener)?, &listener.name);
        let kept = previous.0.get(name).filter(|known| known.address == *address).cloned();
        let fresh = || Known {
            address: address.clone(),
            server: Server::new(address.clone()),
            kinds: HashMap::new(),
        };
        let Known { server, kinds, .. } =
            self.0.entry(name.clone()).or_insert(kept.unwrap_or_else(fresh));
        let tools = server.tools.get().into_iter().flatten().map(|tool| {
            let plain = contract::element_name(&tool.name);
            let root = if message::is_reserved(&plain) {
                contract::element_name(&format!("{name}.{plain}"))
            } else {
                plain.clone()
            };
            let mut settings = listener.clone();
            settings.name.value = format!("{name}.{plain}");
            settings.root_tag = Some(At { value: root, line: *line });
            settings.payload.schema =
                Some(At { value: SchemaSettings::Json(tool.json_schema.clone()), line: *line });
            settings.payload.description = tool.description.clone();
            let kind = kinds.entry(tool.name.clone()).or_insert_with(|| {
                let capability = Capability::shared(server.handler(&tool.name));
                Kind {
                    reads_json: true,
                    ..Kind::plain(&HandlerSettings::Mcp(address.clone()), "mcp", capability)
                }
            });
            (settings, kind.clone())
        });
        Some(tools.collect())
    }

    /// Asks each server whose tools are not yet known, and says whether any has answered.
    /// One that cannot be reached does not stop the rest of the organism.
    pub async fn discover(&self) -> bool {
        let unknown = self.0.iter().filter(|(_, known)| known.server.tools.get().is_none());
        let asked = unknown.map(|(name, known)| async move {
            known
                .server
                .discover()
                .await
                .inspect_err(|huh| tracing::warn!("{name} has no tools until a reload: {huh}"))
                .is_ok()
        });
        futures_util::future::join_all(asked.collect::<Vec<_>>()).await.contains(&true)
    }
}

fn address(listener: &ListenerSettings) -> Option<&Address> {
    if let HandlerSettings::Mcp(address) = &listener.handler.as_ref()?.value {
        Some(address)
    } else {
        None
    }
}
