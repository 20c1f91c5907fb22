//! The exchange in one SQLite file, which the pump and any number of scripts and workers share.

mod bell;
mod board;
mod claims;
mod file;
mod journal;
mod retention;

pub(crate) use bell::Bell;
pub(crate) use board::Board;
pub(crate) use journal::Sqlite;
pub(crate) use retention::Retention;

use super::record::now;
