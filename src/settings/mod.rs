//! Reading settings out of YAML.
//!
//! A section is declared once, with [`settings!`]. That one declaration reads it, names its keys in
//! errors, and describes it in the JSON Schema of `organism.yaml`.

mod dotenv;
mod guard;
mod item;
mod keys;
mod project;
pub(crate) mod reader;
mod yaml;

pub(crate) use guard::{Closed, Guard, GuardedCall};
#[cfg(feature = "sandbox")]
pub(crate) use item::parse_bytes;
pub(crate) use item::{At, Faults, Item, Section, unused_warning};
pub(crate) use keys::{Keys, ObjectSchema, json_schema, section, settings};
pub(crate) use project::Project;
pub(crate) use reader::Reader;
pub(crate) use yaml::{Entry, Node, Value as Yaml, parse};
