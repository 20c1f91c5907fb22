//! The `bus` and `admin` sections.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use ed25519_dalek::VerifyingKey;
use serde_json::json;

use super::listener::{self, Tools};
use crate::keys;
use crate::settings::reader::{choice, count, duration, list, number, path, size, switch, text};
use crate::settings::{At, Item, Reader, Yaml, section, settings};

settings! {
    #[derive(Debug, Clone)]
    pub(crate) struct BusSettings {
        /// Where.
        pub listen: SocketAddr = socket().or(loopback(8765)),
        /// Who may connect.
        pub clients: Vec<ClientSettings> = list(section().called("a client")).or_default(),
        /// The services that may deliver signed events.
        pub webhooks: Vec<WebhookSettings> = list(webhook()).or_default(),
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
        /// Whether what it sends is a model's text.
        pub from_model: bool = switch().or(false),
        /// The listeners whose calls it may approve, and whose questions it may answer, in its own
        /// conversations; or all. By default, none.
        pub approves: Tools = listener::tools().or_default(),
        /// Whether its streams show the calls that listeners make, and their results. By default
        /// they do.
        pub sees_calls: bool = switch().or(true),
    }
}

settings! {
    #[derive(Debug, Clone)]
    pub(crate) struct WebhookSettings {
        /// Its route is /webhooks/NAME.
        pub name: At<String> = listener::name(),
        /// The listener that gets each delivery.
        pub to: At<String> = text().located(),
        /// The variable that holds the secret.
        pub secret_env: String = text(),
        /// How deliveries are signed. By default, as GitHub does.
        pub scheme: Scheme = choice(SCHEMES).or(Scheme::GitHub),
        /// The header that has the signature, if it is not the scheme's own.
        pub signature_header: Option<String> = header().optional(),
        /// The header that tells deliveries apart, if it is not the scheme's own.
        pub id_header: Option<String> = header().optional(),
        /// The types of event to deliver. By default, all but GitHub's ping.
        pub events: Option<Vec<String>> = list(text()).optional(),
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Scheme {
    GitHub,
    /// That of the Standard Webhooks specification.
    Standard,
}

const SCHEMES: &[(&str, Scheme)] = &[("github", Scheme::GitHub), ("standard", Scheme::Standard)];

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
    /// Whether it lets in callers with no token. A bus with webhooks does not, since whatever
    /// forwards their deliveries could forward any other request too.
    pub fn is_anonymous(&self) -> bool {
        self.clients.is_empty() && self.webhooks.is_empty()
    }

    /// The listeners that it names other than in `tools`, each with its key.
    pub fn named_listeners(&self) -> Vec<(&'static str, &At<String>)> {
        let approved = self.clients.iter().flat_map(|client| &client.approves.names);
        let targets = self.webhooks.iter().map(|webhook| ("to", &webhook.to));
        approved.map(|name| ("approves", name)).chain(targets).collect()
    }

    /// Each setting that is fixed once the port is open, by name.
    pub fn fixed(&self) -> Vec<(&'static str, String)> {
        let clients: Vec<_> =
            self.clients.iter().map(|client| (&client.name.value, &client.token_env)).collect();
        let webhooks = self.webhooks.iter().map(|own| {
            let headers = (&own.signature_header, &own.id_header);
            (&own.name.value, &own.to.value, &own.secret_env, own.scheme, headers, &own.events)
        });
        vec![
            ("bus.webhooks", format!("{:?}", webhooks.collect::<Vec<_>>())),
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
        for (at, WebhookSettings { name, .. }) in bus.webhooks.iter().enumerate() {
            if bus.webhooks[..at].iter().any(|earlier| earlier.name.value == name.value) {
                let fault = format!("there is already a webhook named \"{}\"", name.value);
                item.faults.add(name.line, fault);
            }
        }
        let has = |key| item.get(key).is_some_and(|entries| !entries.list().is_empty());
        if !bus.listen.ip().is_loopback() && !has("clients") && !has("webhooks") {
            item.get("listen")?
                .fault::<()>("an address other than loopback needs clients, each with its token");
        }
        Some(bus)
    })
}

fn webhook() -> Reader<WebhookSettings> {
    section().called("a webhook")
}

fn header() -> Reader<String> {
    text().check(|item, name| match axum::http::HeaderName::try_from(&name) {
        Ok(_) => Some(name),
        Err(_) => item.fault(format!("\"{name}\" cannot be the name of a header")),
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
