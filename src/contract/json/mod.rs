//! JSON that is a [`Value`](serde_json::Value) while it is small, and text when it is large.
//! A `Value` of many small objects takes fifty times the room of its text.

mod build;
mod owned;
mod view;

pub(crate) use build::JsonText;
pub(super) use build::{Build, add};
pub(crate) use owned::{JsonBuf, LARGE_JSON_BYTES};
pub(crate) use view::{Json, JsonKind};
