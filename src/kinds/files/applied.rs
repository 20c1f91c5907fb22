//! The replies to the latest deliveries that changed a file, kept in the exchange.
//!
//! The file alone cannot say whether an edit was made: its `new` may hold its `old`, and a later edit
//! may have changed the same lines.

use sha2::{Digest, Sha256};

use crate::exchange::{Done, Values, Versioned};

pub(super) struct Applied(pub Values);

impl Applied {
    pub async fn reply(&self, delivery: &str) -> Done<Option<String>> {
        if !self.0.is_durable() {
            return Ok(None);
        }
        let stored = self.0.get(&key(delivery)).await?;
        let reply = stored.text.lines().find_map(|line| line.strip_prefix(delivery));
        Ok(reply.map(|reply| reply.trim_start().to_owned()))
    }

    /// `reply` is one line. `None` takes the record back.
    pub async fn record(&self, delivery: &str, reply: Option<&str>) -> Done<()> {
        let key = key(delivery);
        while self.0.is_durable() {
            let Versioned { version, text: old } = self.0.get(&key).await?;
            let mut text = reply.map_or(String::new(), |reply| format!("{delivery} {reply}\n"));
            let others = old.split_inclusive('\n').filter(|line| !line.starts_with(delivery));
            text.extend(others.take(PER_KEY - 1));
            if self.0.set(&key, Versioned { version, text }).await? {
                break;
            }
        }
        Ok(())
    }
}

/// There are 256 keys, so that each is short and two calls seldom write the same.
fn key(delivery: &str) -> String {
    format!("files-{:02x}", Sha256::digest(delivery)[0])
}

/// That makes about 8,000 in all: far more than are made between a crash and the run that follows it.
const PER_KEY: usize = 32;
