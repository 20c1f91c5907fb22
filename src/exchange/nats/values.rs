//! The handlers' values. They are in the journal's stream, since nothing there expires.

use super::{Nats, encode, failure, token};
use crate::exchange::{Done, Versioned};

impl Nats {
    pub async fn value(&self, key: &str) -> Done<Versioned> {
        let (key, mut tried) = (subject(key), 0);
        loop {
            let Some(entry) = self.journal.last(&key).await? else {
                return Ok(Versioned::default());
            };
            // Its pieces are gone if it has been replaced meanwhile.
            match self.journal.read(&entry).await? {
                Some(text) => return Ok(Versioned { version: entry.seq, text }),
                None if entry.seq == tried => return Err(failure("a value has lost its pieces")),
                None => tried = entry.seq,
            }
        }
    }

    pub async fn set_value(&self, key: &str, Versioned { version, text }: Versioned) -> Done<bool> {
        let key = subject(key);
        let is_written = self.journal.put(&key, version, "", encode(&text)).await?.is_some();
        if is_written && version > 0 {
            self.journal.remove(&key, Some(version)).await?;
        }
        Ok(is_written)
    }
}

fn subject(key: &str) -> String {
    format!("value.{}", token(key))
}
