//! The exchange as scripts see it: publishing and reading messages.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use rusqlite::{Connection, OptionalExtension, Row};
use serde::Serialize;
use serde_json::Value;

use super::bell::{self, Bell};
use super::file::{Opener, Store, failure};
use super::{now, retention};
use crate::exchange::Done;

/// A handle on the file. Its clones share one connection.
#[derive(Clone)]
pub(crate) struct Board {
    store: Arc<Mutex<Store>>,
    path: PathBuf,
}

/// A stored message.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct Record {
    #[serde(skip)]
    pub seq: i64,
    pub id: String,
    pub topic: String,
    pub body: String,
    #[serde(serialize_with = "super::as_date")]
    pub created_at: i64,
    pub parent_id: Option<String>,
    pub conversation_id: String,
    pub producer: Option<String>,
    pub metadata: Value,
}

/// A message to publish. With no conversation, it joins its parent's or starts its own.
#[derive(Debug, Clone, Default)]
pub(crate) struct Draft {
    pub id: Option<String>,
    pub topic: String,
    pub body: String,
    pub parent_id: Option<String>,
    pub conversation_id: Option<String>,
    pub producer: Option<String>,
    pub metadata: Value,
}

/// Which messages to read. Those that are given must all match.
#[derive(Debug, Clone, Default)]
pub(crate) struct Filter {
    pub topic: Option<String>,
    pub conversation: Option<String>,
    /// The `seq` of the last one already read.
    pub after: i64,
}

pub(super) const COLUMNS: &str = "m.seq, m.id, m.topic, m.body, m.created_at, m.parent_id, m.conversation_id, m.producer, m.metadata_json";

impl Board {
    pub fn open(path: &Path) -> Done<Self> {
        let store = Store::open(path, Opener::Script)?;
        Ok(Self { path: store.path.clone(), store: Arc::new(Mutex::new(store)) })
    }

    /// A bell for a topic, a conversation or [`Bell::JOBS`].
    pub fn bell(&self, subject: &str) -> Bell {
        Bell::new(&self.path, subject)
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

    pub async fn find(&self, id: String) -> Done<Option<Record>> {
        self.with(move |store| store.read(|connection| find(connection, &id))).await
    }

    /// Runs blocking work on the connection, off the async threads.
    pub(super) async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Store) -> Done<T> + Send + 'static,
    ) -> Done<T> {
        let store = self.store.clone();
        let working = tokio::task::spawn_blocking(move || {
            work(&mut store.lock().unwrap_or_else(PoisonError::into_inner))
        });
        working.await.unwrap_or_else(|error| Err(failure(&self.path, error)))
    }

    pub(super) fn store(&self) -> &Arc<Mutex<Store>> {
        &self.store
    }
}

impl Record {
    /// Where its successes and failures are looked for: as `request` asked, or else by convention.
    pub fn reply_topics(&self) -> [String; 2] {
        let stem = self.topic.strip_suffix(".request").unwrap_or(&self.topic);
        [("success_topic", "done"), ("failure_topic", "failed")].map(|(key, ending)| {
            self.metadata["reply"][key]
                .as_str()
                .map_or_else(|| format!("{stem}.{ending}"), str::to_owned)
        })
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
    let Draft { id, topic, body, parent_id, conversation_id, producer, metadata } = draft;
    let id = id.unwrap_or_else(|| uuid::Uuid::new_v4().to_string());
    let conversation_id = conversation_id.unwrap_or_else(|| id.clone());
    let mut record = Record {
        seq: 0,
        id,
        topic,
        body,
        created_at: now(),
        parent_id,
        conversation_id,
        producer,
        metadata,
    };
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

/// The id of the job that a `queue` listener makes of a delivery, by which it is found after a crash.
pub(crate) fn job_id(delivery: &str) -> String {
    format!("{delivery}.job")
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
    bell::ring(path, [&record.topic, &record.conversation_id, Bell::JOBS]);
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
