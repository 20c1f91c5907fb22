//! The pump's messages and endings as bytes, so that one row can hold all those of a commit.
//!
//! This is part of the stored format. Numbers are little-endian, and a text is its length in four
//! bytes and then its UTF-8.
//!
//! | field | bytes | |
//! | --- | --- | --- |
//! | tag | 1 | 0 for a message; 1 if a delivery was completed, and 2 if it failed |
//! | seq, serial, time | 8 each | An ending has the serial of its message. |
//! | parent's serial | 8 | Only a message has this and the rest. It is 0 if there is no parent. |
//! | conversation | 16 | |
//! | topic, producer, metadata, body | texts | |

use crate::exchange::{ClaimStatus, Identity, Record};

#[derive(Clone, Copy)]
pub(super) struct Entry<'a> {
    pub seq: i64,
    pub serial: u64,
    pub at: i64,
    pub content: Content<'a>,
}

#[derive(Clone, Copy)]
pub(super) enum Content<'a> {
    Message(Fields<'a>),
    Ending(ClaimStatus),
}

#[derive(Clone, Copy)]
pub(super) struct Fields<'a> {
    pub parent: u64,
    pub conversation: [u8; 16],
    pub topic: &'a [u8],
    pub producer: &'a [u8],
    /// JSON.
    pub metadata: &'a [u8],
    pub body: &'a [u8],
}

impl<'a> Entry<'a> {
    pub fn write(&self, out: &mut Vec<u8>) {
        out.push(match self.content {
            Content::Message(_) => 0,
            Content::Ending(ClaimStatus::Completed) => 1,
            Content::Ending(_) => 2,
        });
        for number in [self.seq, self.serial.cast_signed(), self.at] {
            out.extend_from_slice(&number.to_le_bytes());
        }
        if let Content::Message(fields) = &self.content {
            out.extend_from_slice(&fields.parent.to_le_bytes());
            out.extend_from_slice(&fields.conversation);
            for text in [fields.topic, fields.producer, fields.metadata, fields.body] {
                write_text(out, text);
            }
        }
    }

    /// Takes the first entry off `bytes`. `None` at their end.
    pub fn read(bytes: &mut &'a [u8]) -> rusqlite::Result<Option<Self>> {
        let Some(&tag) = bytes.split_off_first() else { return Ok(None) };
        let mut number = || take(bytes).map(i64::from_le_bytes);
        let (seq, serial, at) = (number()?, number()?.cast_unsigned(), number()?);
        let content = match tag {
            0 => Content::Message(Fields {
                parent: u64::from_le_bytes(take(bytes)?),
                conversation: take(bytes)?,
                topic: read_text(bytes)?,
                producer: read_text(bytes)?,
                metadata: read_text(bytes)?,
                body: read_text(bytes)?,
            }),
            1 => Content::Ending(ClaimStatus::Completed),
            2 => Content::Ending(ClaimStatus::Failed),
            _ => return Err(damaged()),
        };
        Ok(Some(Self { seq, serial, at, content }))
    }

    pub fn fields(&self) -> Option<&Fields<'a>> {
        if let Content::Message(fields) = &self.content { Some(fields) } else { None }
    }

    /// `None` for an ending.
    pub fn record(&self, identity: Identity) -> Option<Record> {
        let (fields, text) = (self.fields()?, |bytes| String::from_utf8_lossy(bytes).into_owned());
        Some(Record {
            seq: self.seq,
            id: identity.message_id(self.serial),
            topic: text(fields.topic),
            body: text(fields.body),
            created_at: self.at,
            parent_id: (fields.parent > 0).then(|| identity.message_id(fields.parent)),
            conversation_id: uuid::Uuid::from_bytes(fields.conversation).to_string(),
            producer: Some(text(fields.producer)),
            metadata: text(fields.metadata).parse().unwrap_or_default(),
        })
    }
}

/// A conversation's id as an entry holds it. `None` if no entry can have that id.
pub(super) fn conversation_bytes(id: &str) -> Option<[u8; 16]> {
    uuid::Uuid::try_parse(id).ok().filter(|uuid| uuid.to_string() == id).map(uuid::Uuid::into_bytes)
}

pub(super) fn write_text(out: &mut Vec<u8>, text: &[u8]) {
    out.extend_from_slice(&(text.len() as u32).to_le_bytes());
    out.extend_from_slice(text);
}

pub(super) fn read_text<'a>(bytes: &mut &'a [u8]) -> rusqlite::Result<&'a [u8]> {
    let length = u32::from_le_bytes(take(bytes)?);
    bytes.split_off(..length as usize).ok_or_else(damaged)
}

fn take<const N: usize>(bytes: &mut &[u8]) -> rusqlite::Result<[u8; N]> {
    bytes.split_off(..N).and_then(|taken| taken.try_into().ok()).ok_or_else(damaged)
}

pub(super) fn damaged() -> rusqlite::Error {
    let code = rusqlite::ffi::Error::new(rusqlite::ffi::SQLITE_CORRUPT);
    rusqlite::Error::SqliteFailure(code, Some("an entry cannot be read".into()))
}
