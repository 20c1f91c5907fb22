//! JSON that is a [`Value`](serde_json::Value) while it is small, and text when it is large.
//! A `Value` of many small objects takes fifty times the room of its text.

mod build;
mod owned;
mod spliced;
mod view;

pub(super) use build::add;
pub(crate) use build::{Build, JsonText};
pub(crate) use owned::{JsonBuf, JsonCow, LARGE_JSON_BYTES};
pub(crate) use spliced::Spliced;
pub(crate) use view::{Json, JsonKind};
