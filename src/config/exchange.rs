//! `exchange`, `durability`, `retention` and `nats`.

use std::time::Duration;

use serde_json::json;

use super::nats::NatsKeys;
use crate::exchange::{Location, Retention};
use crate::settings::reader::{choice, duration, size, text};
use crate::settings::{Item, Project, Reader, section, settings};

#[derive(Debug, Clone)]
pub(crate) struct ExchangeSettings {
    /// `None` leaves it to the command.
    pub store: Option<Store>,
    /// The one that is named, or else the usual file.
    pub location: Location,
    pub relaxed: bool,
    pub retention: Retention,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Store {
    Memory,
    Durable,
}

impl ExchangeSettings {
    pub fn usual(project: &Project) -> Self {
        Self { location: Location::File(project.state("exchange.db")), ..Self::default() }
    }

    pub fn is_cluster(&self) -> bool {
        !matches!(self.location, Location::File(_))
    }
}

impl Default for ExchangeSettings {
    fn default() -> Self {
        let location = Location::File(Default::default());
        Self { store: None, location, relaxed: false, retention: Retention::default() }
    }
}

settings! {
    pub(super) struct ExchangeKeys {
        /// Where messages are kept.
        exchange: Option<String> = url().optional(),
        /// Whether SQLite syncs every commit.
        relaxed as "durability": bool = choice(&[("full", false), ("relaxed", true)]).or(false),
        /// When finished messages are deleted.
        retention: Retention = retention().or_default(),
        /// For an exchange on NATS.
        nats: Option<NatsKeys> = section().optional(),
    }
}

settings! {
    struct RetentionKeys {
        /// Their age.
        max_age: Duration = duration().or(Retention::default().max_age),
        /// The store's size.
        max_bytes: usize = store_size().or(Retention::default().max_bytes),
    }
}

impl ExchangeKeys {
    /// `top` is the mapping that they were read from, and `name` the organism's.
    pub fn resolve(self, top: Item<'_>, name: &str, max_message_bytes: usize) -> ExchangeSettings {
        let Self { exchange, relaxed, retention, mut nats } = self;
        let mut settings =
            ExchangeSettings { relaxed, retention, ..ExchangeSettings::usual(top.project) };
        settings.store = exchange.zip(top.get("exchange")).and_then(|(url, item)| {
            settings.location = match url.split_once("://") {
                None if url == "memory" => return Some(Store::Memory),
                None if url == "sqlite" => return Some(Store::Durable),
                Some(("sqlite", path)) if !path.is_empty() => {
                    Location::File(top.project.folder.join(path))
                }
                Some(("nats" | "tls", _)) => {
                    super::nats::location(item, nats.take(), (name, retention, max_message_bytes))?
                }
                // It is not quoted, since a URL may hold a password.
                _ => {
                    return item
                        .fault("it is neither memory nor sqlite://FILE nor nats://HOST:PORT");
                }
            };
            Some(Store::Durable)
        });
        nats.and(top.get("nats"))
            .map(|item| item.fault::<()>("it needs exchange: nats://HOST:PORT"));
        settings
    }
}

fn url() -> Reader<String> {
    text().with_schema(|| {
        json!({
            "pattern": "^(memory|sqlite|(sqlite|nats|tls)://.+)$",
            "examples": ["memory", "sqlite", "nats://127.0.0.1:4222"],
        })
    })
}

fn retention() -> Reader<Retention> {
    section().map(|RetentionKeys { max_age, max_bytes }| Retention { max_age, max_bytes })
}

/// The file's own tables and indexes take some room before there is any message.
fn store_size() -> Reader<usize> {
    size(1 << 40).check(|item, bytes| {
        if bytes < 1 << 20 { item.fault("it must be at least 1MiB") } else { Some(bytes) }
    })
}
