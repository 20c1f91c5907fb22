//! `exchange`, `durability`, `retention` and `nats`.

use super::Place;
use super::reader::{Item, Section};
use crate::exchange::{Location, Retention};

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
    pub fn usual(place: &Place) -> Self {
        Self { location: Location::File(place.state("exchange.db")), ..Self::default() }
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

pub(super) fn read(
    top: &mut Section<'_>,
    name: &str,
    max_message_bytes: usize,
    place: &Place,
) -> ExchangeSettings {
    let relaxed =
        top.get("durability").and_then(|item| item.choice(&[("full", false), ("relaxed", true)]));
    let retention = top.get("retention").and_then(retention).unwrap_or_default();
    let mut settings = ExchangeSettings {
        relaxed: relaxed.unwrap_or(false),
        retention,
        ..ExchangeSettings::usual(place)
    };
    let mut options = top.get("nats");
    settings.store = top.get("exchange").and_then(|item| {
        let text = item.text()?;
        settings.location = match text.split_once("://") {
            None if text == "memory" => return Some(Store::Memory),
            None if text == "sqlite" => return Some(Store::Durable),
            Some(("sqlite", path)) if !path.is_empty() => Location::File(place.folder.join(path)),
            Some(("nats" | "tls", _)) => super::nats::read(
                item,
                options.take(),
                (name, retention, max_message_bytes),
                place,
            )?,
            // It is not quoted, since a URL may hold a password.
            _ => return item.fault("it is neither memory nor sqlite://FILE nor nats://HOST:PORT"),
        };
        Some(Store::Durable)
    });
    options.map(|item| item.fault::<()>("it needs exchange: nats://HOST:PORT"));
    settings
}

fn retention(item: Item<'_>) -> Option<Retention> {
    let (mut section, usual) = (item.section()?, Retention::default());
    // The file's own tables and indexes take some room before there is any message.
    let max_bytes = section.get("max_bytes").and_then(|item| {
        item.bytes(1 << 40).filter(|bytes| {
            *bytes >= 1 << 20 || item.fault("it must be at least 1MiB").unwrap_or(false)
        })
    });
    Some(Retention {
        max_age: section.get("max_age").and_then(Item::duration).unwrap_or(usual.max_age),
        max_bytes: max_bytes.unwrap_or(usual.max_bytes),
    })
}
