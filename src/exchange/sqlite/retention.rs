//! Keeps the file within bounds by deleting the oldest messages that are finished with.

use rusqlite::Connection;

use super::file::{set, setting, used_bytes};
use super::log::STATE_BYTES;
use super::{messages, now, segments};
use crate::exchange::Retention;

/// The setting for the highest serial of the pump's that has been deleted.
pub(super) const DELETED_SERIAL: &str = "deleted_serial";
/// The setting for the highest seq that has been deleted for its age.
pub(super) const EXPIRED_SEQ: &str = "expired_seq";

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
        if delete_oldest(connection, i64::MAX)?.is_none() {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Deletes by age, once in a while.
pub(super) fn prune_now_and_then(connection: &Connection, seq: i64) -> rusqlite::Result<()> {
    if seq % (BATCH / 4) == 0 { prune(connection).map(drop) } else { Ok(()) }
}

/// Deletes a few messages for their age, so that no commit takes long. Says whether there were any.
pub(super) fn prune(connection: &Connection) -> rusqlite::Result<bool> {
    let Some(seq) = delete_oldest(connection, expiry(connection)?)? else { return Ok(false) };
    raise(connection, EXPIRED_SEQ, seq)?;
    Ok(true)
}

/// The time before which a message is too old.
pub(super) fn expiry(connection: &Connection) -> rusqlite::Result<i64> {
    let default = Retention::default().max_age.as_millis() as i64;
    Ok(now() - setting(connection, "max_age")?.unwrap_or(default))
}

/// The pump's state does not count. It cannot be deleted, so it would push out the newest messages.
pub(super) fn is_over(connection: &Connection) -> rusqlite::Result<bool> {
    let max = setting(connection, "max_bytes")?.unwrap_or(Retention::default().max_bytes as i64);
    Ok(used_bytes(connection)? - setting(connection, STATE_BYTES)?.unwrap_or(0) > max)
}

/// Deletes some of the oldest messages from before a time. Gives the seq that it has reached.
fn delete_oldest(connection: &Connection, before: i64) -> rusqlite::Result<Option<i64>> {
    let segment = segments::oldest(connection)?;
    let end = segment.as_ref().map_or(i64::MAX, |segment| segment.last_seq);
    let last_row = delete_rows(connection, before, end)?;
    let through = last_row.unwrap_or(end);
    let Some(segment) = segment.filter(|own| own.first_seq <= through && own.created_at < before)
    else {
        return Ok(last_row);
    };
    let serial = segment.trim(connection, through, before)?;
    raise(connection, DELETED_SERIAL, serial.cast_signed())?;
    // Only a dead letter among entries has a row in `claims`.
    const CLAIMS: &str = "DELETE FROM claims WHERE message_id BETWEEN ? AND ? \
        AND worker_group = 'pump' AND NOT EXISTS (SELECT 1 FROM messages WHERE id = message_id)";
    let identity = messages::identity(connection)?;
    connection.prepare_cached(CLAIMS)?.execute([0, serial].map(|own| identity.message_id(own)))?;
    let kept = segments::oldest(connection)?.map_or(i64::MAX, |next| next.first_seq);
    Ok(Some(through.min(kept - 1)))
}

/// A job that someone published stays until it is done. A reply is a job too, but most are
/// never claimed, so one stays only while it is. The pump keeps its own copy of what is open.
fn delete_rows(connection: &Connection, before: i64, end: i64) -> rusqlite::Result<Option<i64>> {
    const OLDEST: &str = "SELECT m.seq, m.id, m.created_at, octet_length(m.body) \
        FROM messages m LEFT JOIN jobs j USING (seq) WHERE m.seq < ?1 \
        AND (j.seq IS NULL OR (j.is_follow_up AND j.free_at <= ?2)) ORDER BY m.seq LIMIT ?3";
    let mut statement = connection.prepare_cached(OLDEST)?;
    let rows =
        statement.query_map((end, now(), BATCH), |row| <(i64, String, i64, i64)>::try_from(row))?;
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
    let identity = messages::identity(connection)?;
    if let Some(serial) = doomed.iter().filter_map(|(_, id, ..)| identity.serial_of(id)).max() {
        raise(connection, DELETED_SERIAL, serial.cast_signed())?;
    }
    Ok(doomed.last().map(|(seq, ..)| *seq))
}

fn raise(connection: &Connection, name: &str, value: i64) -> rusqlite::Result<()> {
    set(connection, name, value.max(setting(connection, name)?.unwrap_or(0)))
}

const BATCH: i64 = 64;
const BATCH_BYTES: i64 = 64 << 10;
