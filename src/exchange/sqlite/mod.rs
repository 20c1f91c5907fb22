//! The exchange in one SQLite file, which the pump and any number of scripts and workers share.

mod claims;
mod client;
mod entry;
mod file;
mod journal;
mod log;
mod messages;
mod notifier;
mod plugboard;
mod receipts;
mod retention;
mod segments;
mod values;
mod writer;

pub(crate) use client::ExchangeClient;
pub(crate) use journal::Sqlite;
pub(crate) use notifier::Notifier;
pub(crate) use plugboard::open_for_plugboard;

use super::record::now;
