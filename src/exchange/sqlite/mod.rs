//! The exchange in one SQLite file, which the pump and any number of scripts and workers share.

mod claims;
mod client;
mod file;
mod journal;
mod notifier;
mod retention;

pub(crate) use client::ExchangeClient;
pub(crate) use journal::Sqlite;
pub(crate) use notifier::Notifier;

use super::record::now;
