//! The capabilities that every organism has.

mod calculator;
mod files;
pub(crate) mod google;
mod timer;

use std::path::Path;

use super::Capability;

pub(crate) const NAMES: &[&str] = &[
    "calculator.add",
    "calculator.subtract",
    "calculator.multiply",
    "calculator.divide",
    "timer.sleep",
    "files.read",
    "files.list",
    "files.search",
    google::NAME,
];

/// The built-in of this name. `folder` is the one that a `files` capability is confined to.
pub(crate) fn find(name: &str, folder: &Path) -> Option<Capability> {
    match name.split_once('.')? {
        ("calculator", operation) => calculator::find(operation),
        ("timer", "sleep") => Some(timer::sleep()),
        ("files", operation) => files::find(operation, folder),
        _ => None,
    }
}
