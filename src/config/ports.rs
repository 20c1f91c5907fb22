//! The `bus` and `admin` sections.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use ed25519_dalek::VerifyingKey;

use super::Place;
use super::listener::{self, Tools};
use super::reader::{At, Item};
use crate::keys;

#[derive(Debug, Clone)]
pub(crate) struct BusSettings {
    pub listen: SocketAddr,
    pub clients: Vec<ClientSettings>,
    /// The files of the certificate chain and of its key.
    pub tls: Option<(PathBuf, PathBuf)>,
    pub origins: Vec<String>,
    pub max_connections: usize,
    /// `None` for the organism's `max_message_bytes`.
    pub max_frame_bytes: Option<usize>,
    /// Messages a second, for each client.
    pub max_rate: u32,
    /// For each connection.
    pub max_in_flight: usize,
    /// How long a client may take to send a request, or leave its replies unread.
    pub timeout: Duration,
}

#[derive(Debug, Clone)]
pub(crate) struct ClientSettings {
    pub name: At<String>,
    pub token_env: String,
    pub tools: Tools,
}

#[derive(Debug, Clone)]
pub(crate) struct AdminSettings {
    pub listen: Address,
    pub keys: Vec<PathBuf>,
    pub audit_log: PathBuf,
    /// How long a connection may go without proving that it has a key.
    pub timeout: Duration,
}

impl AdminSettings {
    pub fn read_keys(&self) -> Result<Vec<VerifyingKey>, String> {
        let read = |file: &PathBuf| {
            keys::read_public(file).map_err(|error| format!("admin.keys: {error}"))
        };
        self.keys.iter().map(read).collect()
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl BusSettings {
    /// Each setting that is fixed once the port is open, by name.
    pub fn fixed(&self) -> Vec<(&'static str, String)> {
        let clients: Vec<_> =
            self.clients.iter().map(|client| (&client.name.value, &client.token_env)).collect();
        vec![
            ("bus.listen", self.listen.to_string()),
            ("bus.clients", format!("{clients:?}")),
            ("bus.tls", format!("{:?}", self.tls)),
            ("bus.origins", format!("{:?}", self.origins)),
            ("bus.max_connections", self.max_connections.to_string()),
            ("bus.max_frame_bytes", format!("{:?}", self.max_frame_bytes)),
            ("bus.max_rate", self.max_rate.to_string()),
            ("bus.max_in_flight", self.max_in_flight.to_string()),
            ("bus.timeout", format!("{:?}", self.timeout)),
        ]
    }
}

impl AdminSettings {
    /// Each setting that is fixed once the port is open, by name.
    pub fn fixed(&self) -> Vec<(&'static str, String)> {
        vec![
            ("admin.listen", format!("{:?}", self.listen)),
            ("admin.keys", format!("{:?}", self.keys)),
            ("admin.audit_log", format!("{:?}", self.audit_log)),
            ("admin.timeout", format!("{:?}", self.timeout)),
        ]
    }
}

pub(super) fn bus(item: Item<'_>, place: &Place) -> Option<BusSettings> {
    let mut section = item.section()?;
    let path = |item: Option<Item<'_>>| Some(place.folder.join(item?.text()?));
    let listen = section.get("listen");
    let clients = section.get("clients").map(Item::list).unwrap_or_default();
    let settings = BusSettings {
        listen: listen.and_then(socket).unwrap_or(([127, 0, 0, 1], 8765).into()),
        clients: clients.iter().copied().filter_map(client).collect(),
        tls: section
            .get("tls")
            .and_then(Item::section)
            .and_then(|mut tls| path(tls.require("cert")).zip(path(tls.require("key")))),
        origins: section
            .get("origins")
            .map(Item::list)
            .unwrap_or_default()
            .into_iter()
            .filter_map(Item::string)
            .collect(),
        max_connections: section
            .get("max_connections")
            .and_then(|item| item.number(1..=1_000_000))
            .unwrap_or(4096),
        max_frame_bytes: section.get("max_frame_bytes").and_then(|item| item.bytes(1 << 30)),
        max_rate: section.get("max_rate").and_then(Item::count).unwrap_or(500_000) as u32,
        max_in_flight: section.get("max_in_flight").and_then(Item::count).unwrap_or(1024),
        timeout: section.get("timeout").and_then(Item::duration).unwrap_or(Duration::from_secs(30)),
    };
    if !settings.listen.ip().is_loopback() && clients.is_empty() {
        listen?.fault::<()>("an address other than loopback needs clients, each with its token");
    }
    Some(settings)
}

pub(super) fn admin(item: Item<'_>, place: &Place) -> Option<AdminSettings> {
    let mut section = item.section()?;
    let listen = section.get("listen").and_then(|item| match item.text()?.strip_prefix("unix:") {
        Some(path) => Some(Address::Unix(place.folder.join(path))),
        None => socket(item).map(Address::Tcp),
    });
    let keys = section.require("keys").and_then(|keys| {
        let files = keys.names().into_iter().map(|file| place.folder.join(file.value));
        Some(files.collect::<Vec<_>>())
            .filter(|files| !files.is_empty())
            .or_else(|| keys.fault("name at least one public key"))
    });
    Some(AdminSettings {
        listen: listen.unwrap_or(Address::Tcp(([127, 0, 0, 1], 8766).into())),
        audit_log: section
            .get("audit_log")
            .and_then(Item::text)
            .map_or(place.state("audit.log"), |file| place.folder.join(file)),
        timeout: section.get("timeout").and_then(Item::duration).unwrap_or(Duration::from_secs(10)),
        keys: keys?,
    })
}

fn client(item: Item<'_>) -> Option<ClientSettings> {
    let mut section = Item { key: "a client", ..item }.section()?;
    let (name, token_env) = (
        section.require("name").and_then(listener::name),
        section.require("token_env").and_then(Item::string),
    );
    let tools = section.get("tools").map(listener::tools).unwrap_or_default();
    Some(ClientSettings { name: name?, token_env: token_env?, tools })
}

/// No name is looked up, so what is checked here is what is bound.
pub(super) fn socket(item: Item<'_>) -> Option<SocketAddr> {
    let text = item.text()?;
    let address = match text.strip_prefix("localhost:").unwrap_or(text) {
        port if port.bytes().all(|byte| byte.is_ascii_digit()) => format!("127.0.0.1:{port}"),
        _ => text.to_owned(),
    };
    address.parse().ok().or_else(|| {
        item.fault(format!("\"{text}\" is not an address and a port, such as 127.0.0.1:8765"))
    })
}
