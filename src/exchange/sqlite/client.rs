//! The exchange as scripts see it: publishing and reading messages.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use rusqlite::{Connection, OptionalExtension, Row};

use super::file::{Opener, Store, failure};
use super::notifier::{self, Notifier};
use super::retention;
use crate::exchange::{self, Done, Draft, Filter, Record, Search};
use crate::task;

/// A handle on the file. Its clones share one connection.
#[derive(Clone)]
pub(crate) struct ExchangeClient {
    store: Arc<Mutex<Store>>,
    path: PathBuf,
}

pub(super) const COLUMNS: &str = "m.seq, m.id, m.topic, m.body, m.created_at, m.parent_id, m.conversation_id, m.producer, m.metadata_json";

impl ExchangeClient {
    pub fn open(path: &Path) -> Done<Self> {
        let store = Store::open(path, Opener::Script)?;
        Ok(Self { path: store.path.clone(), store: Arc::new(Mutex::new(store)) })
    }

    /// A notifier for a topic, a conversation or [`exchange::JOBS`].
    pub fn notifier(&self, subject: &str) -> Notifier {
        Notifier::new(&self.path, subject)
    }

    /// A draft whose id is taken already is not published again; the first is given instead.
    pub async fn publish(&self, draft: Draft) -> Done<Record> {
        self.with(move |store| {
            let published = store.write(|transaction| {
                let parent =
                    draft.parent_id.as_deref().map(|id| find(transaction, id)).transpose()?;
                if let Some(None) = parent {
                    return Ok(Err(format!(
                        "there is no message {}",
                        draft.parent_id.unwrap_or_default()
                    )));
                }
                if !retention::has_room(transaction)? {
                    return Ok(Err(
                        "it is full of jobs that no one has claimed (retention.max_bytes)".into(),
                    ));
                }
                let conversation_id =
                    draft.conversation_id.or(parent.flatten().map(|parent| parent.conversation_id));
                insert(transaction, Draft { conversation_id, ..draft }, false).map(Ok)
            })?;
            let record = published.map_err(|why| failure(&store.path, why))?;
            announce(&store.path, &record);
            Ok(record)
        })
        .await
    }

    /// The next messages that match, oldest first. It gives a page at a time; none means no more.
    pub async fn read(&self, Filter { topic, conversation, after }: Filter) -> Done<Vec<Record>> {
        const PAGE_BYTES: usize = 1 << 20;
        // The conversation's index is the narrower, so `+` keeps the topic's out of the plan.
        let condition = match (&topic, &conversation) {
            (_, Some(_)) => "conversation_id = ?2 AND (?1 IS NULL OR +topic = ?1)",
            (Some(_), None) => "topic = ?1 AND ?2 IS NULL",
            (None, None) => "?1 IS NULL AND ?2 IS NULL",
        };
        let query =
            format!("SELECT {COLUMNS} FROM messages m WHERE {condition} AND seq > ?3 ORDER BY seq");
        self.with(move |store| {
            store.read(|connection| {
                let (mut statement, mut bytes) = (connection.prepare_cached(&query)?, 0);
                let rows = statement.query_map((topic, conversation, after), record)?;
                rows.take_while(|row| {
                    let before = bytes;
                    bytes += row.as_ref().map_or(0, |record| record.body.len() + 256);
                    before < PAGE_BYTES
                })
                .collect()
            })
        })
        .await
    }

    pub async fn search(&self, search: &Search) -> Done<(Vec<Record>, Option<i64>)> {
        const WINDOW: i64 = 50_000;
        const MOST: usize = 200;
        let query = format!(
            "SELECT {COLUMNS} FROM messages m WHERE seq >= ?1 AND seq < ?2 AND iif(?3 = '%%', parent_id IS NULL, body LIKE ?3 ESCAPE '\\' \
             OR (?4 != ?3 AND body LIKE ?4 ESCAPE '\\') OR topic LIKE ?3 ESCAPE '\\' OR conversation_id LIKE ?3 ESCAPE '\\' OR producer LIKE ?3 ESCAPE '\\') ORDER BY seq DESC LIMIT {MOST}"
        );
        let [plain, escaped] = [&search.text, &search.escaped].map(|text| {
            format!("%{}%", text.replace('\\', "\\\\").replace('%', "\\%").replace('_', "\\_"))
        });
        let search = search.clone();
        let look = move |connection: &Connection| {
            let ends = "SELECT ifnull((SELECT min(seq) FROM messages), 0), ifnull((SELECT max(seq) FROM messages), 0)";
            let (first, last): (i64, i64) = connection.query_row(ends, [], |row| row.try_into())?;
            let end = search.before.unwrap_or(i64::MAX).min(last + 1);
            let (mut start, mut hits) = (end.saturating_sub(WINDOW), Vec::new());
            for (row, count) in connection
                .prepare_cached(&query)?
                .query_map((start, end, plain, escaped), record)?
                .zip(1..)
            {
                let found = row?;
                start = if count == MOST { found.seq } else { start };
                hits.extend(search.hit(found));
            }
            Ok((hits, (start > first).then_some(start)))
        };
        self.with(move |store| store.read(look)).await
    }

    pub async fn find(&self, id: &str) -> Done<Option<Record>> {
        let id = id.to_owned();
        self.with(move |store| store.read(|connection| find(connection, &id))).await
    }

    /// Runs blocking work on the connection, off the async threads.
    pub(super) async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Store) -> Done<T> + Send + 'static,
    ) -> Done<T> {
        let store = self.store.clone();
        task::blocking(move || work(&mut store.lock().unwrap_or_else(PoisonError::into_inner)))
            .await
    }

    pub(super) fn store(&self) -> &Arc<Mutex<Store>> {
        &self.store
    }
}

/// Stores a message as a job, which anyone may then claim.
pub(super) fn insert(
    connection: &Connection,
    draft: Draft,
    is_reply: bool,
) -> rusqlite::Result<Record> {
    if let Some(existing) =
        draft.id.as_deref().map(|id| find(connection, id)).transpose()?.flatten()
    {
        return Ok(existing);
    }
    let mut record = draft.into_record();
    record.seq = append(connection, &record, &record.body)?;
    offer(connection, record.seq, &record.topic, is_reply)?;
    retention::prune_now_and_then(connection, record.seq)?;
    Ok(record)
}

/// Makes a stored message a job. A reply on a `*.request` topic is a request like any other.
pub(super) fn offer(
    connection: &Connection,
    seq: i64,
    topic: &str,
    is_reply: bool,
) -> rusqlite::Result<()> {
    let is_request = topic.ends_with(".request");
    connection
        .prepare_cached("INSERT INTO jobs (seq, topic, is_follow_up) VALUES (?, ?, ?)")?
        .execute((seq, topic, is_reply && !is_request))?;
    if is_request {
        connection.prepare_cached("INSERT INTO tracked VALUES (?)")?.execute([seq])?;
    }
    Ok(())
}

/// Adds `record` to the log with this body, and gives its `seq`.
pub(super) fn append(
    connection: &Connection,
    record: &Record,
    body: &str,
) -> rusqlite::Result<i64> {
    let Record { id, topic, created_at, parent_id, conversation_id, producer, metadata, .. } =
        record;
    let metadata = (!metadata.is_null()).then(|| metadata.to_string());
    let mut statement =
        connection.prepare_cached("INSERT INTO messages VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)")?;
    statement.insert((id, topic, body, created_at, parent_id, conversation_id, producer, metadata))
}

pub(super) fn announce(path: &Path, record: &Record) {
    notifier::notify(path, [&record.topic, &record.conversation_id, exchange::JOBS]);
}

pub(super) fn find(connection: &Connection, id: &str) -> rusqlite::Result<Option<Record>> {
    connection
        .prepare_cached(&format!("SELECT {COLUMNS} FROM messages m WHERE id = ?"))?
        .query_row([id], record)
        .optional()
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
