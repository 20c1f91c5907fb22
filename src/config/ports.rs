//! The `bus` and `admin` sections.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use ed25519_dalek::VerifyingKey;
use serde_json::json;

use super::listener::{self, Tools};
use crate::keys;
use crate::settings::reader::{count, duration, list, number, path, size, text};
use crate::settings::{At, Item, Reader, Yaml, section, settings};

settings! {
    #[derive(Debug, Clone)]
    pub(crate) struct BusSettings {
        /// Where.
        pub listen: SocketAddr = socket().or(loopback(8765)),
        /// Who may connect.
        pub clients: Vec<ClientSettings> = list(section().called("a client")).or_default(),
        /// Serves TLS.
        pub tls: Option<(PathBuf, PathBuf)> = section().map(|tls: Tls| (tls.cert, tls.key)).optional(),
        /// The browser origins that may connect.
        pub origins: Vec<String> = list(text()).or_default(),
        /// At once.
        pub max_connections: usize = number(1..=1_000_000).or(4096),
        /// For one frame. By default, the organism's `max_message_bytes`.
        pub max_frame_bytes: Option<usize> = size(1 << 30).optional(),
        /// Messages a second, for each client.
        pub max_rate: u32 = count().map(|rate| rate as u32).or(500_000),
        /// For each connection.
        pub max_in_flight: usize = count().or(1024),
        /// How long a client may take to send a request, or leave its replies unread.
        pub timeout: Duration = duration().or(Duration::from_secs(30)),
    }
}

settings! {
    #[derive(Debug, Clone)]
    pub(crate) struct ClientSettings {
        /// What listeners see in `<from>`.
        pub name: At<String> = listener::name(),
        /// The variable that holds its token.
        pub token_env: String = text(),
        /// The listeners that it may call, or all.
        pub tools: Tools = listener::tools().or_default(),
    }
}

settings! {
    struct Tls {
        /// The certificate chain, in PEM.
        cert: PathBuf = path(),
        /// Its key.
        key: PathBuf = path(),
    }
}

settings! {
    #[derive(Debug, Clone)]
    pub(crate) struct AdminSettings {
        /// An address, or unix:PATH.
        pub listen: Address = admin_address().or(Address::Tcp(loopback(8766))),
        /// Ed25519 public keys.
        pub keys: Vec<PathBuf> = public_keys(),
        /// The audit log's file.
        pub audit_log: PathBuf = audit_log(),
        /// How long a connection may go without proving that it has a key.
        pub timeout: Duration = duration().or(Duration::from_secs(10)),
    }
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

pub(super) fn bus() -> Reader<BusSettings> {
    section::<BusSettings>().check(|item, bus| {
        let has_clients = item.get("clients").is_some_and(|clients| !clients.list().is_empty());
        if !bus.listen.ip().is_loopback() && !has_clients {
            item.get("listen")?
                .fault::<()>("an address other than loopback needs clients, each with its token");
        }
        Some(bus)
    })
}

fn admin_address() -> Reader<Address> {
    let is_unix = |item: Item<'_>| matches!(&item.node.value, Yaml::Scalar { text, .. } if text.starts_with("unix:"));
    let unix = text().check(|item, text| {
        Some(Address::Unix(item.project.folder.join(text.strip_prefix("unix:")?)))
    });
    socket().map(Address::Tcp).or_when(is_unix, unix)
}

fn public_keys() -> Reader<Vec<PathBuf>> {
    list(path()).check(|item, files| {
        if files.is_empty() { item.fault("name at least one public key") } else { Some(files) }
    })
}

fn audit_log() -> Reader<PathBuf> {
    path().optional().check(|item, file| file.or_else(|| Some(item.project.state("audit.log"))))
}

/// No name is looked up, so what is checked here is what is bound.
pub(super) fn socket() -> Reader<SocketAddr> {
    let schema = || json!({"type": ["string", "integer"], "examples": ["127.0.0.1:8765"]});
    text().with_schema(schema).defined_as("address").check(|item, text| {
        let address = match text.strip_prefix("localhost:").unwrap_or(&text) {
            port if port.bytes().all(|byte| byte.is_ascii_digit()) => format!("127.0.0.1:{port}"),
            _ => text.clone(),
        };
        address.parse().ok().or_else(|| {
            item.fault(format!("\"{text}\" is not an address and a port, such as 127.0.0.1:8765"))
        })
    })
}

pub(super) fn loopback(port: u16) -> SocketAddr {
    ([127, 0, 0, 1], port).into()
}
