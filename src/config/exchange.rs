//! `exchange`, `durability` and `retention`.

use std::path::PathBuf;

use super::Place;
use super::reader::{Item, Section};
use crate::exchange::Retention;

#[derive(Debug, Clone, Default)]
pub(crate) struct ExchangeSettings {
    /// `None` leaves it to the command.
    pub store: Option<Store>,
    /// The SQLite file that is named, or else the usual one.
    pub file: PathBuf,
    pub relaxed: bool,
    pub retention: Retention,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Store {
    Memory,
    Sqlite,
}

impl ExchangeSettings {
    pub fn usual_file(place: &Place) -> PathBuf {
        place.state("exchange.db")
    }
}

pub(super) fn read(top: &mut Section<'_>, place: &Place) -> ExchangeSettings {
    let mut file = ExchangeSettings::usual_file(place);
    let store = top.get("exchange").and_then(|item| {
        match (item.text()?, item.text()?.strip_prefix("sqlite://")) {
            ("memory", _) => Some(Store::Memory),
            ("sqlite", _) => Some(Store::Sqlite),
            (_, Some(path)) if !path.is_empty() => {
                file = place.folder.join(path);
                Some(Store::Sqlite)
            }
            (other, _) => item.fault(format!("\"{other}\" is neither memory nor sqlite://FILE")),
        }
    });
    let relaxed =
        top.get("durability").and_then(|item| item.choice(&[("full", false), ("relaxed", true)]));
    ExchangeSettings {
        store,
        file,
        relaxed: relaxed.unwrap_or(false),
        retention: top.get("retention").and_then(retention).unwrap_or_default(),
    }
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
