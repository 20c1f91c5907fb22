//! The entries that have left the log, and finding entries in them and in the log.
//!
//! Conversations' ids are random, so an index of them would cost a page write for each message.
//! A segment lists its keys instead, and a reader looks at every segment's list.

use std::ops::ControlFlow;

use rusqlite::{Connection, OptionalExtension};

use super::entry::{Content, Entry};

/// Which entries a reader wants. It may be shown others too.
#[derive(Default)]
pub(super) struct Scan<'a> {
    /// It is shown none up to this seq.
    pub after: i64,
    /// The lowest serial.
    pub serial: u64,
    pub key: Option<Key<'a>>,
}

#[derive(Clone, Copy)]
pub(super) enum Key<'a> {
    Topic(&'a [u8]),
    Conversation([u8; 16]),
    /// The ending of the message with this serial.
    Ending(u64),
}

/// The oldest segment.
pub(super) struct Oldest {
    pub first_seq: i64,
    pub last_seq: i64,
    pub created_at: i64,
}

impl Scan<'_> {
    /// Shows `visit` the entries in order, until it breaks.
    pub fn run(
        &self,
        connection: &Connection,
        visit: &mut dyn FnMut(Entry<'_>) -> ControlFlow<()>,
    ) -> rusqlite::Result<()> {
        const HOME: &str =
            "SELECT last_seq FROM segments WHERE last_serial >= ? ORDER BY last_serial, last_seq";
        let serial = self.serial.min(i64::MAX as u64).cast_signed();
        let home = connection.prepare_cached(HOME)?.query_row([serial], |row| row.get(0));
        let home: i64 = home.optional()?.unwrap_or(i64::MAX);
        let mut show = |mut entries: &[u8]| {
            while let Some(entry) = Entry::read(&mut entries)? {
                if entry.seq > self.after && visit(entry).is_break() {
                    return Ok(true);
                }
            }
            Ok::<_, rusqlite::Error>(false)
        };
        let hash = self.key.map(Key::hash);
        let mut segments = connection
            .prepare_cached("SELECT last_seq, keys FROM segments WHERE last_seq >= ? ORDER BY 1")?;
        let mut rows = segments.query([home.max(self.after.saturating_add(1))])?;
        while let Some(row) = rows.next()? {
            let (last_seq, keys) = (row.get(0)?, row.get_ref(1)?.as_blob()?.as_chunks().0);
            let is_wanted = hash.is_none_or(|hash| keys.binary_search(&hash).is_ok())
                || (last_seq == home && matches!(self.key, Some(Key::Ending(_))));
            if is_wanted && show(&entries(connection, last_seq)?)? {
                return Ok(());
            }
        }
        let mut log = connection.prepare_cached(
            "SELECT entries FROM log WHERE last_seq > ? AND serial >= ? ORDER BY last_seq",
        )?;
        let mut rows = log.query([self.after, serial])?;
        while let Some(row) = rows.next()? {
            if show(row.get_ref(0)?.as_blob()?)? {
                break;
            }
        }
        Ok(())
    }
}

impl Key<'_> {
    /// FNV-1a, which is part of the stored format.
    fn hash(self) -> [u8; 4] {
        let hash = |bytes: &[u8]| {
            let step = |hash: u32, byte: &u8| (hash ^ u32::from(*byte)).wrapping_mul(0x0100_0193);
            bytes.iter().fold(0x811c_9dc5, step).to_be_bytes()
        };
        match self {
            Self::Topic(topic) => hash(topic),
            Self::Conversation(id) => hash(&id),
            Self::Ending(serial) => hash(&serial.to_le_bytes()),
        }
    }
}

/// Stores entries that follow all those stored so far.
pub(super) fn append(connection: &Connection, mut new: Vec<u8>) -> rusqlite::Result<()> {
    const LAST: &str = "SELECT last_seq, last_serial, length(entries) \
        FROM segments JOIN segment_entries USING (last_seq) ORDER BY last_seq DESC LIMIT 1";
    if new.is_empty() {
        return Ok(());
    }
    let last = || {
        let mut statement = connection.prepare_cached(LAST)?;
        statement.query_row([], |row| <(i64, i64, i64)>::try_from(row)).optional()
    };
    // A quiet pump would otherwise make many small segments.
    if let Some((last_seq, ..)) = last()?.filter(|(.., bytes)| *bytes < SEGMENT_BYTES as i64 / 2) {
        new = [entries(connection, last_seq)?, new].concat();
        delete(connection, last_seq)?;
    }
    let mut last_serial = last()?.map_or(0, |(_, serial, _)| serial.cast_unsigned());
    let mut rest = &new[..];
    while !rest.is_empty() {
        last_serial = store_one(connection, &mut rest, last_serial)?;
    }
    Ok(())
}

/// Takes one segment's entries off `rest`. Like `earlier`, its result is a `last_serial`.
fn store_one(connection: &Connection, rest: &mut &[u8], earlier: u64) -> rusqlite::Result<u64> {
    let (start, mut keys) = (*rest, Vec::new());
    let (mut first, mut last_seq, mut last_serial) = (None, 0, earlier);
    while start.len() - rest.len() < SEGMENT_BYTES
        && let Some(Entry { seq, serial, at, content }) = Entry::read(rest)?
    {
        first.get_or_insert((seq, at));
        (last_seq, last_serial) = (seq, last_serial.max(serial));
        match content {
            Content::Message(fields) => keys.extend(
                [Key::Topic(fields.topic), Key::Conversation(fields.conversation)].map(Key::hash),
            ),
            Content::Ending(_) if serial <= earlier => keys.push(Key::Ending(serial).hash()),
            Content::Ending(_) => {}
        }
    }
    keys.sort_unstable_by_key(|key| u32::from_be_bytes(*key));
    keys.dedup();
    let (first_seq, created_at) = first.unwrap_or_default();
    let heading = (last_seq, first_seq, last_serial.cast_signed(), created_at, keys.as_flattened());
    connection.prepare_cached("INSERT INTO segments VALUES (?, ?, ?, ?, ?)")?.execute(heading)?;
    let entries = (last_seq, &start[..start.len() - rest.len()]);
    connection.prepare_cached("INSERT INTO segment_entries VALUES (?, ?)")?.execute(entries)?;
    Ok(last_serial)
}

pub(super) fn oldest(connection: &Connection) -> rusqlite::Result<Option<Oldest>> {
    let mut statement = connection
        .prepare_cached("SELECT first_seq, last_seq, created_at FROM segments ORDER BY last_seq")?;
    let oldest = statement.query_row([], |row| {
        Ok(Oldest { first_seq: row.get(0)?, last_seq: row.get(1)?, created_at: row.get(2)? })
    });
    oldest.optional()
}

impl Oldest {
    /// Deletes its first entries, up to seq `through` and time `before`. Gives their highest serial.
    pub fn trim(
        &self,
        connection: &Connection,
        through: i64,
        before: i64,
    ) -> rusqlite::Result<u64> {
        let (all, mut highest) = (entries(connection, self.last_seq)?, 0);
        let mut rest = &all[..];
        loop {
            let kept = rest;
            match Entry::read(&mut rest)? {
                Some(entry) if entry.seq <= through && entry.at < before => {
                    highest = highest.max(entry.serial)
                }
                Some(Entry { seq, at, .. }) => {
                    const HEADING: &str =
                        "UPDATE segments SET first_seq = ?, created_at = ? WHERE last_seq = ?";
                    const BODY: &str = "UPDATE segment_entries SET entries = ? WHERE last_seq = ?";
                    connection.prepare_cached(HEADING)?.execute((seq, at, self.last_seq))?;
                    connection.prepare_cached(BODY)?.execute((kept, self.last_seq))?;
                    return Ok(highest);
                }
                None => return delete(connection, self.last_seq).map(|()| highest),
            }
        }
    }
}

fn entries(connection: &Connection, last_seq: i64) -> rusqlite::Result<Vec<u8>> {
    connection
        .prepare_cached("SELECT entries FROM segment_entries WHERE last_seq = ?")?
        .query_row([last_seq], |row| row.get(0))
}

fn delete(connection: &Connection, last_seq: i64) -> rusqlite::Result<()> {
    ["DELETE FROM segments WHERE last_seq = ?", "DELETE FROM segment_entries WHERE last_seq = ?"]
        .into_iter()
        .try_for_each(|delete| connection.prepare_cached(delete)?.execute([last_seq]).map(drop))
}

/// Finding one message reads this much.
const SEGMENT_BYTES: usize = 64 << 10;
