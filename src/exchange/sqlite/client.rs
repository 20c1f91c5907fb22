//! The exchange as scripts see it: publishing and reading messages.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use rusqlite::Connection;

use super::file::{Opener, Store, failure};
use super::messages::{self, find};
use super::notifier::{self, Notifier};
use super::{log, retention};
use crate::exchange::{self, Done, Draft, Filter, Record, Search};
use crate::task;

/// A handle on the file. Its clones share one connection.
#[derive(Clone)]
pub(crate) struct ExchangeClient {
    store: Arc<Mutex<Store>>,
    path: PathBuf,
    /// Whether its work may block the task that asks for it.
    may_block: bool,
}

impl ExchangeClient {
    pub fn open(path: &Path) -> Done<Self> {
        Ok(Self { may_block: false, ..Self::open_blocking(path)? })
    }

    /// For a command that does one thing at a time, and so needs no other thread.
    pub fn open_blocking(path: &Path) -> Done<Self> {
        let store = Store::open(path, Opener::Script)?;
        Ok(Self { path: store.path.clone(), store: Arc::new(Mutex::new(store)), may_block: true })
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
    pub async fn read(&self, filter: Filter) -> Done<Vec<Record>> {
        self.with(move |store| store.read(|connection| messages::read(connection, &filter, 0)))
            .await
    }

    pub async fn search(&self, search: &Search) -> Done<(Vec<Record>, Option<i64>)> {
        let search = search.clone();
        self.with(move |store| store.read(|connection| messages::search(connection, &search))).await
    }

    pub async fn find(&self, id: &str) -> Done<Option<Record>> {
        let id = id.to_owned();
        self.with(move |store| store.read(|connection| find(connection, &id))).await
    }

    /// Runs blocking work on the connection.
    pub(super) async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Store) -> Done<T> + Send + 'static,
    ) -> Done<T> {
        let store = self.store.clone();
        let work = move || work(&mut store.lock().unwrap_or_else(PoisonError::into_inner));
        if self.may_block { work() } else { task::blocking(work).await }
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
    record.seq = log::last_seq(connection)? + 1;
    messages::insert(connection, record.seq, &record, &record.body)?;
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

pub(super) fn announce(path: &Path, record: &Record) {
    notifier::notify(path, &[&record.topic, &record.conversation_id, exchange::JOBS]);
}
