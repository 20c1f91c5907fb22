//! The clients' own message ids. They have a share of the file to themselves, so that no number of
//! large messages can push out a fresh one.

use rusqlite::{Connection, OptionalExtension};

use super::log::{self, Log};
use crate::exchange::Receipt;
use crate::message::ThreadId;

pub(super) struct Receipts {
    count: i64,
    /// How many are kept, besides those of open turns.
    most: i64,
    /// The count at which to delete some again.
    limit: i64,
}

impl Receipts {
    pub fn open(
        connection: &Connection,
        log: &mut Log,
        file_bytes: usize,
    ) -> rusqlite::Result<Self> {
        let count = connection.query_row("SELECT count(*) FROM receipts", [], |row| row.get(0))?;
        let most = (file_bytes / 4 / RECEIPT_BYTES) as i64;
        let mut receipts = Self { count, most, limit: most };
        // The file's size may have been lowered since.
        receipts.trim(connection, log, i64::MAX)?;
        Ok(receipts)
    }

    /// `seq` is that of their commit, which must be in the log already.
    pub fn add(
        &mut self,
        connection: &Connection,
        log: &mut Log,
        new: &[Receipt],
        seq: i64,
    ) -> rusqlite::Result<()> {
        for Receipt { key, conversation, turn } in new {
            let row = (key.to_string(), conversation.to_string(), turn.cast_signed(), seq);
            let insert = "INSERT OR REPLACE INTO receipts VALUES (?, ?, ?, ?)";
            connection.prepare_cached(insert)?.execute(row)?;
        }
        self.count += new.len() as i64;
        self.trim(connection, log, 4 * STEP)
    }

    /// Deletes the oldest that are too many, but no more than `at_once`.
    fn trim(
        &mut self,
        connection: &Connection,
        log: &mut Log,
        at_once: i64,
    ) -> rusqlite::Result<()> {
        if self.count <= self.limit {
            return Ok(());
        }
        log.seal(connection)?;
        const OPEN: &str = "SELECT count(*) FROM state WHERE key > 'u' AND key < 'v'";
        let open: i64 = connection.query_row(OPEN, [], |row| row.get(0))?;
        let excess = (self.count - self.most - open).min(at_once);
        if excess > 0 {
            let edge = "SELECT seq FROM receipts ORDER BY seq LIMIT 1 OFFSET ?";
            let edge = connection.query_row(edge, [excess], |row| row.get(0)).optional()?;
            self.forget(connection, log, edge.unwrap_or(0_i64) - 1)?;
        }
        self.limit = self.count.max(self.most) + (self.most / 8).min(STEP);
        Ok(())
    }

    /// Deletes those up to `seq`. The receipt of a turn that is still open counts as new again.
    pub fn forget(
        &mut self,
        connection: &Connection,
        log: &mut Log,
        seq: i64,
    ) -> rusqlite::Result<()> {
        const KEEP: &str = "UPDATE receipts SET seq = ? \
            WHERE seq <= ? AND EXISTS (SELECT 1 FROM state WHERE key = 'u' || turn)";
        if !connection.prepare_cached("SELECT 1 FROM receipts WHERE seq <= ?")?.exists([seq])? {
            return Ok(());
        }
        log.seal(connection)?;
        connection.prepare_cached(KEEP)?.execute([log::last_seq(connection)? + 1, seq])?;
        self.count -= connection.execute("DELETE FROM receipts WHERE seq <= ?", [seq])? as i64;
        Ok(())
    }
}

pub(super) fn find(connection: &Connection, key: ThreadId) -> rusqlite::Result<Option<Receipt>> {
    let row = connection
        .prepare_cached("SELECT conversation, turn FROM receipts WHERE key = ?")?
        .query_row([key.to_string()], |row| <(String, i64)>::try_from(row));
    Ok(row.optional()?.and_then(|(conversation, turn)| {
        let (conversation, turn) = (ThreadId::parse(&conversation)?, turn.cast_unsigned());
        Some(Receipt { key, conversation, turn })
    }))
}

/// What one takes, with its place in the index.
const RECEIPT_BYTES: usize = 180;
/// Deleting one writes a page, so only a few go in one commit.
const STEP: i64 = 1024;
