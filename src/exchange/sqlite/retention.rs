//! Keeps the file within bounds by deleting the oldest messages that are finished with.

use rusqlite::Connection;

use super::file::{set, setting};
use super::now;
use crate::exchange::Retention;

impl Retention {
    /// It is kept in the file, so that scripts and workers hold to the organism's.
    pub(super) fn store(self, connection: &Connection) -> rusqlite::Result<()> {
        set(connection, "max_age", self.max_age.as_millis() as i64)?;
        set(connection, "max_bytes", self.max_bytes as i64)
    }
}

/// Whether the file is within its size, once what can be deleted has been.
pub(super) fn has_room(connection: &Connection) -> rusqlite::Result<bool> {
    while is_over(connection)? {
        if delete_oldest(connection, i64::MAX)? == 0 {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Deletes by age, once in a while. A few at a time, so that no commit takes long.
pub(super) fn prune_now_and_then(connection: &Connection, seq: i64) -> rusqlite::Result<()> {
    if seq % (BATCH / 4) == 0 { prune(connection).map(drop) } else { Ok(()) }
}

/// Returns whether there may be more that is too old.
pub(super) fn prune(connection: &Connection) -> rusqlite::Result<bool> {
    let max_age =
        setting(connection, "max_age")?.unwrap_or(Retention::default().max_age.as_millis() as i64);
    Ok(delete_oldest(connection, now() - max_age)? > 0)
}

fn is_over(connection: &Connection) -> rusqlite::Result<bool> {
    let number =
        |pragma| connection.prepare_cached(pragma)?.query_row([], |row| row.get::<_, i64>(0));
    let used = (number("PRAGMA page_count")? - number("PRAGMA freelist_count")?)
        * number("PRAGMA page_size")?;
    Ok(used > setting(connection, "max_bytes")?.unwrap_or(Retention::default().max_bytes as i64))
}

/// A job that someone published stays until it is done. A reply is a job too, but most are
/// never claimed, so one stays only while it is. The pump keeps its own copy of what is open.
fn delete_oldest(connection: &Connection, before: i64) -> rusqlite::Result<usize> {
    const OLDEST: &str = "SELECT m.seq, m.id, m.created_at, octet_length(m.body) FROM messages m LEFT JOIN jobs j USING (seq) \
        WHERE j.seq IS NULL OR (j.is_follow_up AND j.free_at <= ?1) ORDER BY m.seq LIMIT ?2";
    let mut statement = connection.prepare_cached(OLDEST)?;
    let rows = statement.query_map((now(), BATCH), |row| {
        Ok((
            row.get::<_, i64>(0)?,
            row.get::<_, String>(1)?,
            row.get::<_, i64>(2)?,
            row.get::<_, i64>(3)?,
        ))
    })?;
    let mut bytes = 0;
    let doomed = rows
        .take_while(|row| {
            row.as_ref().map_or(true, |(.., at, size)| {
                bytes += size;
                *at < before && bytes - size < BATCH_BYTES
            })
        })
        .collect::<Result<Vec<_>, _>>()?;
    for (seq, id, ..) in &doomed {
        connection.prepare_cached("DELETE FROM claims WHERE message_id = ?")?.execute([id])?;
        for statement in [
            "DELETE FROM messages WHERE seq = ?",
            "DELETE FROM jobs WHERE seq = ?",
            "DELETE FROM tracked WHERE seq = ?",
        ] {
            connection.prepare_cached(statement)?.execute([seq])?;
        }
    }
    if let Some((seq, ..)) = doomed.last() {
        // The receipt of a turn that is still open is kept as long as the next message will be.
        const KEEP: &str = "UPDATE receipts SET seq = (SELECT seq + 1 FROM sqlite_sequence WHERE name = 'messages') \
            WHERE seq <= ? AND EXISTS (SELECT 1 FROM state WHERE key = 'u' || turn)";
        connection.prepare_cached(KEEP)?.execute([seq])?;
        connection.prepare_cached("DELETE FROM receipts WHERE seq <= ?")?.execute([seq])?;
    }
    Ok(doomed.len())
}

const BATCH: i64 = 64;
const BATCH_BYTES: i64 = 64 << 10;
