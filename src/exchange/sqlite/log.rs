//! The pump's latest commits, one row each. Now and then the log is sealed: its entries become
//! segments, and its changes go to the table `state`. Most work has ended by then, and so never
//! gets there.

use foldhash::HashMap;
use rusqlite::Connection;

use super::entry::{self, read_text, write_text};
use super::file::{set, setting, used_bytes};
use super::segments;

/// `None` forgets a key. In a row, each is two texts, and an empty value stands for `None`.
type Changes = HashMap<String, Option<String>>;

/// How much the log holds.
pub(super) struct Log {
    bytes: usize,
    rows: usize,
    max_bytes: usize,
}

pub(super) struct Commit<'a> {
    pub last_seq: i64,
    pub serial: u64,
    pub entries: &'a [u8],
    pub state: &'a Changes,
}

impl Log {
    /// For an empty log in a file of at most `file_bytes`.
    pub fn new(file_bytes: usize) -> Self {
        Self { bytes: 0, rows: 0, max_bytes: (file_bytes / 16).min(MAX_BYTES) }
    }

    /// Says whether it has sealed the log.
    pub fn append(&mut self, connection: &Connection, commit: &Commit) -> rusqlite::Result<bool> {
        let sizes = commit
            .state
            .iter()
            .map(|(key, value)| 8 + key.len() + value.as_ref().map_or(0, String::len));
        let state_bytes = sizes.sum();
        self.bytes += commit.entries.len() + state_bytes;
        self.rows += 1;
        if self.bytes > self.max_bytes || self.rows > MAX_ROWS {
            return self.seal_with(connection, commit).map(|()| true);
        }
        let mut state = Vec::with_capacity(state_bytes);
        for (key, value) in commit.state {
            write_text(&mut state, key.as_bytes());
            write_text(&mut state, value.as_deref().unwrap_or_default().as_bytes());
        }
        let row = (commit.last_seq, commit.serial.cast_signed(), commit.entries, state);
        connection.prepare_cached("INSERT INTO log VALUES (?, ?, ?, ?)")?.execute(row)?;
        Ok(false)
    }

    pub fn seal(&mut self, connection: &Connection) -> rusqlite::Result<()> {
        let last = "SELECT max(last_seq), serial FROM log";
        let last: (Option<i64>, Option<i64>) =
            connection.query_row(last, [], |row| row.try_into())?;
        let (Some(last_seq), Some(serial)) = last else { return Ok(()) };
        let (serial, state) = (serial.cast_unsigned(), &Changes::default());
        self.seal_with(connection, &Commit { last_seq, serial, entries: &[], state })
    }

    fn seal_with(&mut self, connection: &Connection, last: &Commit) -> rusqlite::Result<()> {
        let room = || Vec::with_capacity(self.bytes.min(2 * MAX_BYTES));
        let (mut entries, mut state) = (room(), room());
        let mut select =
            connection.prepare_cached("SELECT entries, state FROM log ORDER BY last_seq")?;
        let mut rows = select.query([])?;
        while let Some(row) = rows.next()? {
            entries.extend_from_slice(row.get_ref(0)?.as_blob()?);
            state.extend_from_slice(row.get_ref(1)?.as_blob()?);
        }
        connection.execute("DELETE FROM log", [])?;
        const ADVANCE: &str =
            "UPDATE sqlite_sequence SET seq = max(seq, ?) WHERE name = 'messages'";
        connection.prepare_cached(ADVANCE)?.execute([last.last_seq])?;
        set(connection, "serial", last.serial.cast_signed())?;
        entries.extend_from_slice(last.entries);
        segments::append(connection, entries)?;

        let (mut changes, mut rest) = (HashMap::default(), &state[..]);
        while !rest.is_empty() {
            let mut text = || str::from_utf8(read_text(&mut rest)?).map_err(|_| entry::damaged());
            changes.insert(text()?, text()?);
        }
        for (key, value) in last.state {
            changes.insert(key, value.as_deref().unwrap_or_default());
        }
        apply(connection, changes)?;
        (self.bytes, self.rows) = (0, 0);
        Ok(())
    }
}

/// The highest seq that has been used.
pub(super) fn last_seq(connection: &Connection) -> rusqlite::Result<i64> {
    const LAST: &str = "SELECT max(seq, ifnull((SELECT max(last_seq) FROM log), 0)) \
        FROM sqlite_sequence WHERE name = 'messages'";
    connection.prepare_cached(LAST)?.query_row([], |row| row.get(0))
}

fn apply(connection: &Connection, mut changes: HashMap<&str, &str>) -> rusqlite::Result<()> {
    let mut forgotten: Vec<_> = Vec::new();
    let mut delete = connection.prepare_cached("DELETE FROM state WHERE key = ?")?;
    // Most forgotten keys were never in the table. While it is small, reading it is the cheaper check.
    let most = changes.values().filter(|value| value.is_empty()).count() * 2;
    let mut keys = connection.prepare_cached("SELECT key FROM state LIMIT ?")?;
    let stored = keys.query_map([most as i64], |row| row.get::<_, String>(0))?;
    let stored = stored.collect::<Result<Vec<_>, _>>()?;
    if stored.len() < most {
        forgotten
            .extend(stored.iter().map(String::as_str).filter(|key| changes.get(key) == Some(&"")));
    } else {
        forgotten.extend(changes.iter().filter(|(_, value)| value.is_empty()).map(|(key, _)| *key));
    }
    changes.retain(|_, value| !value.is_empty());
    let before = used_bytes(connection)?;
    forgotten.into_iter().try_for_each(|key| delete.execute([key]).map(drop))?;
    let mut insert = connection.prepare_cached("INSERT OR REPLACE INTO state VALUES (?, ?)")?;
    // In order, a thread's records find their page of the index at hand.
    let mut changes = Vec::from_iter(changes);
    changes.sort_unstable();
    changes.into_iter().try_for_each(|change| insert.execute(change).map(drop))?;
    let state_bytes: i64 = setting(connection, STATE_BYTES)?.unwrap_or(0);
    set(connection, STATE_BYTES, state_bytes + used_bytes(connection)? - before)
}

/// The setting that says how much of the file the tables `state` and `handler_values` take.
pub(super) const STATE_BYTES: &str = "state_bytes";

/// A reader may have to go through all of the log.
const MAX_BYTES: usize = 1 << 20;
const MAX_ROWS: usize = 1024;
