//! The settings that NATS keeps for an organism, and who may change them.
//!
//! Any file may be out of date, and lowering a limit deletes data. So whoever connects only creates
//! what is missing, and takes the stored lease in place of its own.

use std::sync::Arc;
use std::time::Duration;

use async_nats::jetstream::stream::{Config, RetentionPolicy};
use serde_json::{Value, json};

use super::connect::NatsSettings;
use super::keyed_stream::{KeyedStream, Session};
use super::{Connection, ConnectionRole, Nats, token};
use crate::exchange::{Done, ExchangeError};

/// Its key in the metadata of the journal's stream.
const LEASE: &str = "xmlpump_lease_ms";

/// Opens one stream. Also gives the settings that it has, which need not be those of the file.
pub(super) async fn open(
    session: &Arc<Session>,
    settings: &NatsSettings,
    kind: &str,
    replicas: usize,
) -> Done<(KeyedStream, Config)> {
    let organism = token(&settings.organism);
    let (name, prefix) =
        (format!("xmlpump_{organism}_{kind}"), format!("xmlpump.{organism}.{kind}."));
    let subjects = vec![format!("{prefix}>")];
    let config =
        Config { name: name.clone(), subjects, num_replicas: replicas, ..limits(settings, kind) };
    // Others may be creating it at this very moment, or the servers may be electing a leader.
    let mut waits = [100, 400, 1500, 3000].into_iter();
    loop {
        match (session.context.get_or_create_stream(config.clone()).await, waits.next()) {
            (Ok(stream), _) => {
                let opened = KeyedStream::new(session.clone(), name, prefix).await?;
                return Ok((opened, stream.cached_info().config.clone()));
            }
            (Err(_), Some(wait)) => tokio::time::sleep(Duration::from_millis(wait)).await,
            (Err(error), None) => {
                let why = format!("cannot open the stream {name}; is JetStream enabled? {error}");
                return Err(ExchangeError(why));
            }
        }
    }
}

pub(super) fn stored_lease(journal: &Config) -> Option<Duration> {
    let millis = journal.metadata.get(LEASE)?.parse().ok()?;
    (1000..=3_600_000).contains(&millis).then(|| Duration::from_millis(millis))
}

fn limits(settings: &NatsSettings, kind: &str) -> Config {
    let keyed = Config { max_messages_per_subject: 1, ..Config::default() };
    match kind {
        "journal" => Config {
            metadata: [(LEASE.to_owned(), settings.lease.as_millis().to_string())].into(),
            ..Config::default()
        },
        "messages" => Config {
            max_age: settings.retention.max_age,
            max_bytes: settings.retention.max_bytes as i64,
            ..keyed
        },
        "results" => Config {
            max_age: Duration::from_secs(3600),
            max_bytes: settings.max_results_bytes() as i64,
            max_messages: 200_000,
            ..keyed
        },
        "work" => Config { retention: RetentionPolicy::WorkQueue, ..Config::default() },
        _ => keyed,
    }
}

impl Nats {
    /// Applies the file's settings as far as this node may, and warns of the rest. `is_alone`: no
    /// other node is running. Whatever else an operator has set on a stream stays as it is.
    pub async fn configure(&self, is_alone: bool) -> Done<Self> {
        let NatsSettings { replicas, retention, .. } = self.settings;
        let may_raise = self.session.role == ConnectionRole::Node;
        let may_lower = may_raise && is_alone;
        let max_age = u64::try_from(retention.max_age.as_nanos()).unwrap_or(u64::MAX);
        let results_bytes = self.settings.max_results_bytes() as u64;
        let mut ignored = std::collections::BTreeSet::new();
        for (stream, limits) in [
            (&self.journal, &[][..]),
            (
                &self.messages,
                &[("max_age", max_age), ("max_bytes", retention.max_bytes as u64)][..],
            ),
            (&self.work, &[][..]),
            (&self.results, &[("max_bytes", results_bytes)][..]),
            (&self.jobs, &[][..]),
        ] {
            let stored = stream.info().await?["config"].take();
            let mut config = stored.clone();
            for &(key, wanted) in limits.iter().chain(&[("num_replicas", replicas as u64)]) {
                // NATS writes 0 or -1 for no limit.
                let now = stored[key].as_u64().filter(|now| *now > 0).unwrap_or(u64::MAX);
                let is_replicas = key == "num_replicas";
                if (wanted > now && may_raise) || (wanted < now && may_lower && !is_replicas) {
                    config[key] = wanted.into();
                } else if wanted != now {
                    ignored.insert(if is_replicas { "nats.replicas" } else { "retention" });
                }
            }
            if config["max_age"] != stored["max_age"] {
                let window = stored["duplicate_window"].as_u64().unwrap_or(0);
                config["duplicate_window"] = window.min(max_age).into();
            }
            if may_lower && std::ptr::eq(stream, &self.journal) {
                config["metadata"][LEASE] = json!(self.own_lease.as_millis().to_string());
            }
            if config != stored {
                update(stream, &config).await?;
            }
        }
        let mut settings = self.settings.clone();
        if may_lower {
            settings.lease = self.own_lease;
        }
        ignored.extend((settings.lease != self.own_lease).then_some("nats.lease"));
        for key in ignored {
            let rule = match key {
                "nats.replicas" => "xmlpump run raises the number, and nothing lowers it",
                _ => "to change it, stop every node and then start xmlpump run",
            };
            tracing::warn!("{key} in this file is ignored, as the cluster has its own: {rule}");
        }
        if may_lower {
            // Only the system account can read that setting.
            tracing::info!(
                "unless its servers set sync_interval: always, NATS can lose messages in a power cut"
            );
        }
        Ok(Self(Arc::new(Connection { settings, ..Connection::clone(self) })))
    }
}

async fn update(stream: &KeyedStream, config: &Value) -> Done<()> {
    stream.request("UPDATE", config).await.map(drop).map_err(|why| {
        ExchangeError(format!("cannot change the settings of the stream {}: {why}", config["name"]))
    })
}
