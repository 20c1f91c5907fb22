//! Reading and adding messages. A reader sees rows and entries as one sequence.

use std::collections::VecDeque;
use std::ops::ControlFlow::{self, Break, Continue};

use memchr::memmem;
use rusqlite::{Connection, OptionalExtension, Row};

use super::entry::{Content, Entry, Fields, conversation_bytes};
use super::file::setting;
use super::log::last_seq;
use super::segments::{Key, Scan};
use crate::exchange::{Claim, Filter, Identity, Record, Search, date};

pub(super) const COLUMNS: &str = "m.seq, m.id, m.topic, m.body, m.created_at, m.parent_id, \
    m.conversation_id, m.producer, m.metadata_json";

/// Adds `record` as a row with this body.
pub(super) fn insert(
    connection: &Connection,
    seq: i64,
    record: &Record,
    body: &str,
) -> rusqlite::Result<()> {
    let Record { id, topic, created_at, parent_id, conversation_id, producer, metadata, .. } =
        record;
    let metadata = (!metadata.is_null()).then(|| metadata.to_string());
    let row = (seq, id, topic, body, created_at, parent_id, conversation_id, producer, metadata);
    let insert = "INSERT INTO messages VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)";
    connection.prepare_cached(insert)?.execute(row).map(drop)
}

pub(super) fn find(connection: &Connection, id: &str) -> rusqlite::Result<Option<Record>> {
    let query = format!("SELECT {COLUMNS} FROM messages m WHERE id = ?");
    let mut found = connection.prepare_cached(&query)?.query_row([id], record).optional()?;
    let identity = identity(connection)?;
    if let Some(serial) = identity.serial_of(id).filter(|_| found.is_none()) {
        Scan { serial, ..Scan::default() }.run(connection, &mut |entry| {
            if entry.fields().is_none() || entry.serial < serial {
                return Continue(());
            }
            found = entry.record(identity).filter(|_| entry.serial == serial);
            Break(())
        })?;
    }
    Ok(found)
}

/// The next page of the messages that match. It may leave out the pump's before `serial`.
pub(super) fn read(
    connection: &Connection,
    Filter { topic, conversation, after }: &Filter,
    serial: u64,
) -> rusqlite::Result<Vec<Record>> {
    // The conversation's index is the narrower, so `+` keeps the topic's out of the plan.
    let condition = match (topic, conversation) {
        (_, Some(_)) => "conversation_id = ?2 AND (?1 IS NULL OR +topic = ?1)",
        (Some(_), None) => "topic = ?1 AND ?2 IS NULL",
        (None, None) => "?1 IS NULL AND ?2 IS NULL",
    };
    let query =
        format!("SELECT {COLUMNS} FROM messages m WHERE {condition} AND seq > ?3 ORDER BY seq");
    let (mut statement, mut rows) = (connection.prepare_cached(&query)?, Page::default());
    for row in statement.query_map((topic, conversation, after), record)? {
        if rows.push(row?).is_break() {
            break;
        }
    }
    let topic = topic.as_deref().map(str::as_bytes);
    let conversation = match conversation.as_deref().map(conversation_bytes) {
        Some(None) => return Ok(rows.records),
        id => id.flatten(),
    };
    let (identity, mut entries) = (identity(connection)?, Page::default());
    let is_wanted = |fields: &Fields| {
        topic.is_none_or(|topic| topic == fields.topic)
            && conversation.is_none_or(|id| id == fields.conversation)
    };
    let key = conversation.map(Key::Conversation).or(topic.map(Key::Topic));
    Scan { after: *after, serial, key }.run(connection, &mut |entry| {
        let record =
            entry.fields().filter(|own| is_wanted(own)).and_then(|_| entry.record(identity));
        record.map_or(Continue(()), |record| entries.push(record))
    })?;
    // Each part is a whole page or all that there is, so a page of both has no gap.
    let (mut both, mut page) = ([rows.records, entries.records].concat(), Page::default());
    both.sort_by_key(|record| record.seq);
    _ = both.into_iter().try_for_each(|record| page.push(record));
    Ok(page.records)
}

/// Shows `visit` a conversation's messages, oldest first. `serial` is as for [`read`].
pub(super) fn each_of(
    connection: &Connection,
    conversation: &str,
    serial: u64,
    visit: &mut dyn FnMut(Record),
) -> rusqlite::Result<()> {
    let mut filter = Filter { conversation: Some(conversation.into()), ..Filter::default() };
    loop {
        let page = read(connection, &filter, serial)?;
        let Some(last) = page.last() else { return Ok(()) };
        filter.after = last.seq;
        page.into_iter().for_each(&mut *visit);
    }
}

/// The pump's claim on one of its messages, if an entry says how that ended.
pub(super) fn ending(connection: &Connection, id: &str) -> rusqlite::Result<Option<Claim>> {
    let Some(serial) = identity(connection)?.serial_of(id) else { return Ok(None) };
    let Some(message) = find(connection, id)? else { return Ok(None) };
    let (scan, mut found) =
        (Scan { after: message.seq, serial, key: Some(Key::Ending(serial)) }, None);
    scan.run(connection, &mut |entry| match entry.content {
        Content::Ending(status) if entry.serial == serial => {
            found = Some(Claim {
                id: entry.seq,
                worker_group: "pump".into(),
                worker_instance_id: String::new(),
                claimed_at: message.created_at,
                lease_until: entry.at,
                status: status.as_str().into(),
                completed_at: Some(date(entry.at)),
                result_id: None,
            });
            Break(())
        }
        _ => Continue(()),
    })?;
    Ok(found)
}

/// What a bounded look finds, newest first, and where the next should start.
pub(super) fn search(
    connection: &Connection,
    search: &Search,
) -> rusqlite::Result<(Vec<Record>, Option<i64>)> {
    const WINDOW: i64 = 50_000;
    const MOST: usize = 200;
    let end = search.before.unwrap_or(i64::MAX).min(last_seq(connection)? + 1);
    let mut start = end.saturating_sub(WINDOW);
    let query = format!(
        "SELECT {COLUMNS} FROM messages m WHERE seq >= ?1 AND seq < ?2 AND iif(?3 = '%%', \
         parent_id IS NULL, body LIKE ?3 ESCAPE '\\' OR (?4 != ?3 AND body LIKE ?4 ESCAPE '\\') \
         OR topic LIKE ?3 ESCAPE '\\' OR conversation_id LIKE ?3 ESCAPE '\\' \
         OR producer LIKE ?3 ESCAPE '\\') ORDER BY seq DESC LIMIT {MOST}"
    );
    let [plain, escaped] = [&search.text, &search.escaped].map(|text| {
        format!("%{}%", text.replace('\\', "\\\\").replace('%', "\\%").replace('_', "\\_"))
    });
    let mut statement = connection.prepare_cached(&query)?;
    let mut found = Vec::new();
    for row in statement.query_map((start, end, plain, escaped), record)? {
        let row = row?;
        found.push((row.seq, search.hit(row)));
    }
    // Entries can only be read forward, so the latest matches are kept as bytes until the end.
    let (mut latest, mut text) = (VecDeque::<Vec<u8>>::new(), Vec::new());
    let needles = [&search.text, &search.escaped].map(memmem::Finder::new);
    Scan { after: start.saturating_sub(1), ..Scan::default() }.run(connection, &mut |entry| {
        let is_match = entry.fields().is_some_and(|fields| match search.text.as_str() {
            "" => fields.parent == 0,
            _ => {
                searchable(fields, &mut text);
                needles.iter().any(|needle| needle.find(&text).is_some())
            }
        });
        if is_match && entry.seq < end {
            let spare = (latest.len() == MOST).then(|| latest.pop_front()).flatten();
            let mut bytes = spare.unwrap_or_default();
            bytes.clear();
            entry.write(&mut bytes);
            latest.push_back(bytes);
        }
        if entry.seq < end { Continue(()) } else { Break(()) }
    })?;
    let identity = identity(connection)?;
    for bytes in latest {
        let record = Entry::read(&mut &bytes[..])?.and_then(|entry| entry.record(identity));
        found.extend(record.map(|record| (record.seq, search.hit(record))));
    }
    found.sort_by_key(|(seq, _)| -seq);
    found.truncate(MOST);
    start = found.get(MOST - 1).map_or(start, |(seq, _)| *seq);
    let hits = found.into_iter().filter_map(|(_, hit)| hit).collect();
    Ok((hits, (start > first_seq(connection)?).then_some(start)))
}

/// Puts all that a search looks at into `text`, in lower case.
fn searchable(fields: &Fields, text: &mut Vec<u8>) {
    let mut buffer = uuid::Uuid::encode_buffer();
    let id = uuid::Uuid::from_bytes(fields.conversation).hyphenated().encode_lower(&mut buffer);
    text.clear();
    for part in [fields.body, fields.topic, fields.producer, id.as_bytes()] {
        text.extend_from_slice(part);
        text.push(0);
    }
    text.make_ascii_lowercase();
}

fn first_seq(connection: &Connection) -> rusqlite::Result<i64> {
    let row = connection.query_row("SELECT min(seq) FROM messages", [], |row| row.get(0))?;
    let mut first = Option::unwrap_or(row, i64::MAX);
    Scan::default().run(connection, &mut |entry| {
        first = first.min(entry.seq);
        Break(())
    })?;
    Ok(first)
}

/// Enough of the pump's identity to make and read its messages' ids.
pub(super) fn identity(connection: &Connection) -> rusqlite::Result<Identity> {
    let prefix: i64 = setting(connection, "prefix")?.unwrap_or(0);
    Ok(Identity { secret: [0; 16], prefix: prefix.cast_unsigned() })
}

/// Reads a row that starts with [`COLUMNS`].
pub(super) fn record(row: &Row<'_>) -> rusqlite::Result<Record> {
    Ok(Record {
        seq: row.get(0)?,
        id: row.get(1)?,
        topic: row.get(2)?,
        body: row.get(3)?,
        created_at: row.get(4)?,
        parent_id: row.get(5)?,
        conversation_id: row.get(6)?,
        producer: row.get(7)?,
        metadata: row
            .get::<_, Option<String>>(8)?
            .and_then(|json| json.parse().ok())
            .unwrap_or_default(),
    })
}

#[derive(Default)]
struct Page {
    records: Vec<Record>,
    bytes: usize,
}

impl Page {
    /// It breaks once it is full.
    fn push(&mut self, record: Record) -> ControlFlow<()> {
        const PAGE_BYTES: usize = 1 << 20;
        self.bytes += record.body.len() + 256;
        self.records.push(record);
        if self.bytes < PAGE_BYTES { Continue(()) } else { Break(()) }
    }
}
