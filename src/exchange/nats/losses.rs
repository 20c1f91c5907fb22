//! What NATS has lost. In a power cut each stream can lose its own tail, and a restore from a
//! backup does the same, so one stream may know of ids that another does not.
//!
//! The journal decides what has happened. Each coordinator's ids begin well above those before, and
//! the journal keeps the gap: an id in a gap comes from commits that are lost, and is not believed.

use serde::{Deserialize, Serialize};

use super::Nats;
use crate::exchange::{Done, Receipt};

/// Part of the stored format.
#[derive(Default, Clone, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Losses {
    gaps: Vec<Gap>,
    /// Messages with ids up to this one may be missing from their stream.
    pub incomplete: u64,
}

/// The ids between two that were used.
#[derive(Clone, Serialize, Deserialize)]
struct Gap {
    after: u64,
    before: u64,
    /// Whether another stream is known to have ids from it.
    is_in_use: bool,
}

/// The last message that was copied from the journal. While its stream has it, it has all before it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Copied {
    pub seq: u64,
    pub id: String,
    /// That of its commit.
    pub serial: u64,
}

/// Every term leaves a gap, so only the latest are kept.
const MAX_GAPS: usize = 64;

impl Losses {
    pub fn add_gap(&mut self, after: u64, before: u64, is_in_use: bool) {
        if self.gaps.len() >= MAX_GAPS {
            self.gaps.remove(self.gaps.iter().position(|gap| !gap.is_in_use).unwrap_or(0));
        }
        self.gaps.push(Gap { after, before, is_in_use });
    }

    pub fn is_in_gap(&self, id: u64) -> bool {
        self.gaps.iter().any(|gap| gap.after < id && id < gap.before)
    }
}

impl Nats {
    /// The highest of the pump's ids among the last entries of the other streams.
    pub(super) async fn highest_id_elsewhere(&self) -> Done<u64> {
        let receipt: Option<Receipt> = self.messages.value("receipt.*").await?;
        let mut highest = receipt.map_or(0, |receipt| receipt.turn);
        for (stream, pattern) in [
            (&self.messages, "message.*.*.*.*"),
            (&self.results, "result.*"),
            (&self.work, "order.*.*"),
        ] {
            let id = stream.last(pattern).await?.and_then(|entry| self.id_in(&entry.key));
            highest = highest.max(id.unwrap_or(0));
        }
        // No id that the pump gave out is this high, and there would be no room above it.
        Ok(if highest < 1 << 62 { highest } else { 0 })
    }

    /// The highest id that retention may have taken. `None` if it may be any.
    pub(super) async fn last_deleted(&self) -> Done<Option<u64>> {
        if self.messages.state().await?.first_sequence <= 1 {
            return Ok(Some(0));
        }
        let mut after = 0;
        // Scripts' messages have no such id.
        for _ in 0..16 {
            let Some(entry) = self.messages.next("message.*.*.*.*", after).await? else { break };
            if let Some(oldest) = self.id_in(&entry.key) {
                return Ok(Some(oldest.saturating_sub(1)));
            }
            after = entry.seq;
        }
        Ok(None)
    }

    /// The pump's id that a key ends with: as a number in `work` and `results`, and otherwise as
    /// the world knows it.
    pub(super) fn id_in(&self, key: &str) -> Option<u64> {
        let last = key.rsplit('.').next()?;
        if !key.starts_with("message.") {
            return last.parse().ok();
        }
        let id = uuid::Uuid::try_parse(last).ok()?.as_u64_pair().1 & (u64::MAX >> 1);
        (self.identity.message_id(id) == last).then_some(id)
    }

    /// Whether the stream has lost a message, other than to retention.
    pub(super) async fn has_lost(&self, Copied { seq, id, .. }: &Copied) -> Done<bool> {
        let is_missing = || async move {
            Done::Ok(match self.messages.at(*seq).await? {
                Some(entry) => !entry.key.ends_with(id),
                None => self.messages.state().await?.first_sequence <= *seq,
            })
        };
        if !is_missing().await? {
            return Ok(false);
        }
        // While the servers elect a leader, an answer can be out of date.
        tokio::time::sleep(self.settings.lease / 4).await;
        is_missing().await
    }
}

/// `what` completes "NATS has lost".
pub(crate) fn report_loss(what: &str) {
    tracing::error!(
        "NATS has lost {what}. Unless it was restored from a backup, set sync_interval: always \
         on its servers"
    );
}
