//! Where the servers are, and how to be let in.

use std::path::PathBuf;
use std::time::Duration;

use async_nats::{Client, ConnectOptions, ServerAddr};

use crate::exchange::{Done, ExchangeError, Retention};

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct NatsSettings {
    /// Its name keeps it apart from others on the same servers.
    pub organism: String,
    /// With no secrets in them.
    pub servers: Vec<String>,
    /// How long a node may be silent before others take its work.
    pub lease: Duration,
    pub replicas: usize,
    pub retention: Retention,
    pub user: Option<String>,
    /// The user's password, or with no user a token.
    pub secret: Option<Secret>,
    /// A `.creds` file, or an NKey seed.
    pub credentials: Option<PathBuf>,
    pub requires_tls: bool,
    pub authority: Option<PathBuf>,
    /// The files of our own certificate and of its key.
    pub certificate: Option<(PathBuf, PathBuf)>,
}

/// The value, or why there is none.
#[derive(Clone, PartialEq)]
pub(crate) struct Secret(pub Result<String, String>);

impl std::fmt::Debug for Secret {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("[secret]")
    }
}

impl NatsSettings {
    pub fn max_results_bytes(&self) -> usize {
        self.retention.max_bytes.max(256 << 20)
    }

    pub(super) async fn dial(&self) -> Done<Client> {
        let refused = |why: &dyn std::fmt::Display| {
            ExchangeError(format!("cannot connect to NATS at {}: {why}", self.servers.join(", ")))
        };
        let servers: Result<Vec<ServerAddr>, _> =
            self.servers.iter().map(|url| url.parse()).collect();
        let mut options = ConnectOptions::new()
            .name(format!("xmlpump {}", self.organism))
            .require_tls(self.requires_tls)
            .ping_interval(self.lease)
            .reconnect_delay_callback(|tries| {
                Duration::from_millis(50 * tries.clamp(1, 11) as u64 - 50)
            });
        let secret =
            self.secret.clone().map(|secret| secret.0).transpose().map_err(|why| refused(&why))?;
        options = match (self.user.clone(), secret) {
            (Some(user), password) => options.user_and_password(user, password.unwrap_or_default()),
            (None, Some(token)) => options.token(token),
            (None, None) => options,
        };
        if let Some(file) = &self.credentials {
            let unreadable =
                |why: &dyn std::fmt::Display| refused(&format!("{}: {why}", file.display()));
            let bytes = std::fs::read(file).map_err(|error| unreadable(&error))?;
            let text = crate::xml::decode(&bytes).map_err(|error| unreadable(&error))?;
            options = match text.trim() {
                seed if seed.starts_with("SU") => options.nkey(seed.into()),
                _ => options.credentials(&text).map_err(|error| unreadable(&error))?,
            };
        }
        if let Some(file) = self.authority.clone() {
            options = options.add_root_certificates(file);
        }
        if let Some((cert, key)) = self.certificate.clone() {
            options = options.add_client_certificate(cert, key);
        }
        let servers = servers.map_err(|error| refused(&error))?;
        let client = options.connect(servers).await.map_err(|error| refused(&error))?;
        let version = client.server_info().version;
        match numbers(&version) {
            Some(found) if found < [2, 10, 0] => {
                let version = crate::xml::printable(&version);
                return Err(refused(&format!(
                    "it is version {version}, and 2.10 or later is needed"
                )));
            }
            Some([2, 10, patch @ ..23]) => tracing::warn!(
                "NATS 2.10.{patch} can lose a whole stream in a crash: use 2.10.23 or later"
            ),
            _ => {}
        }
        Ok(client)
    }
}

/// `[2, 11, 0]` for `2.11.0-RC.1`.
fn numbers(version: &str) -> Option<[u32; 3]> {
    let mut parts = version.trim_start_matches('v').split(['.', '-', '+']);
    let mut next = || parts.next()?.parse().ok();
    Some([next()?, next()?, next().unwrap_or(0)])
}
