//! A record that shares a large body with the pump, for as long as its commit takes.

use serde::ser::SerializeMap;
use serde::{Deserialize, Serialize, Serializer};

use crate::exchange::{Identity, Posted, Record};
use crate::message::Payload;

/// It is written as a [`Record`], and read back as one that has its own body.
#[derive(Deserialize)]
#[serde(from = "Record")]
pub(super) struct SharedRecord {
    /// Its body is empty if `large` holds it.
    pub record: Record,
    large: Option<Payload>,
}

impl SharedRecord {
    pub fn new(posted: &Posted, identity: Identity) -> Self {
        const LARGE_BYTES: usize = 256 << 10;
        let payload = &posted.message.payload;
        // A job is made of a whole record.
        if payload.xml().len() < LARGE_BYTES || posted.is_offered() {
            return posted.record(identity).into();
        }
        Self { record: posted.heading(identity), large: Some(payload.clone()) }
    }

    pub fn body(&self) -> &str {
        self.large.as_ref().map_or(&self.record.body, Payload::xml)
    }
}

impl From<Record> for SharedRecord {
    fn from(record: Record) -> Self {
        Self { record, large: None }
    }
}

impl Serialize for SharedRecord {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Some(payload) = &self.large else { return self.record.serialize(serializer) };
        let (heading, mut map) = (serde_json::json!(self.record), serializer.serialize_map(None)?);
        for (key, value) in heading.as_object().into_iter().flatten() {
            match key.as_str() {
                "body" => map.serialize_entry(key, payload.xml())?,
                _ => map.serialize_entry(key, value)?,
            }
        }
        map.end()
    }
}
