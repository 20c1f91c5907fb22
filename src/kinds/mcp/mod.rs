//! `mcp`: each tool of a Model Context Protocol server is a listener.

mod address;
mod connection;
mod failure;
mod headers;
mod incoming;
mod result;
mod server;
mod session;
mod stdio;
mod streamable;
mod tools;
pub(crate) mod wire;

use std::sync::Arc;

use self::address::Address;
use self::server::Server;
use self::tools::Tools;
use super::child::{self, Environment};
use super::{Context, Kind, Made, register};
use crate::settings::{Item, settings};

register!(Settings, key "mcp");

settings! {
    #[derive(PartialEq)]
    struct Settings {
        /// An MCP server: its command, or its URL.
        mcp: Address = address::reader(),
        /// The variables to pass on, or to set.
        env: Environment = child::environment(),
    }
}

impl Kind for Settings {
    fn check(&self, listener: Item<'_>) -> Option<()> {
        if let (Address::Http(_), Some(server)) = (&self.mcp, listener.get("mcp")) {
            listener.unused("env", "no program is started for a server that has a URL");
            for key in ["method", "body"] {
                server.unused(key, "the protocol decides this for an MCP server");
            }
        }
        Some(())
    }

    fn build(&self, context: &mut Context<'_>) -> Result<Made, String> {
        let address = match &self.mcp {
            Address::Stdio(program) => Address::Stdio(program.with_env(&self.env)),
            other => other.clone(),
        };
        let members_changed = context.shared.members_changed.clone();
        Ok(Made::Group(Arc::new(Tools::new(
            context.listener,
            Server::new(address),
            members_changed,
        ))))
    }
}
