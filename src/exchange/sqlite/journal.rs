//! The exchange as the pump sees it. One thread does its writing; while that thread syncs, events
//! gather in the pump, and become the next commit together.

use std::path::Path;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use rusqlite::Connection;
use tokio::sync::oneshot;

use super::file::{self, Opener, Store, setting};
use super::writer::Writer;
use super::{messages, notifier, receipts, retention};
use crate::exchange::record::is_replayed;
use crate::exchange::{
    Done, Exchange, ExchangeError, Posted, Receipt, Record, RecoveredState, Retention, STATE_KINDS,
    Steps,
};
use crate::message::{Message, ThreadId};

type Task = Box<dyn FnOnce(&mut Store, &mut Writer) + Send>;

pub(crate) struct Sqlite {
    tasks: Option<SyncSender<Task>>,
    thread: Option<std::thread::JoinHandle<()>>,
    recovered: RecoveredState,
    was_stopped: bool,
    /// How far the state has been read: the place in [`STATE_KINDS`], and the last key.
    cursor: (usize, String),
}

impl Sqlite {
    pub fn open(path: &Path, relaxed: bool, retention: Retention) -> Done<Self> {
        let lock = file::lock_for_pump(path)?;
        let mut store = Store::open(path, Opener::Pump { relaxed })?;
        let ((mut writer, recovered), was_stopped) = store.write(|transaction| {
            Ok((Writer::open(transaction, retention)?, Writer::take_was_stopped(transaction)?))
        })?;
        let (tasks, queue) = sync_channel::<Task>(64);
        let thread = std::thread::spawn(move || {
            serve(&mut store, &mut writer, &queue, retention.max_age);
            store.close();
            drop(lock);
        });
        let (tasks, thread) = (Some(tasks), Some(thread));
        Ok(Self { tasks, thread, recovered, was_stopped, cursor: Default::default() })
    }

    fn ask<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> BoxFuture<'static, Done<T>> {
        let (sender, result) = oneshot::channel();
        self.send(Box::new(move |store, _| drop(sender.send(store.read(work)))));
        Box::pin(async { result.await.unwrap_or_else(|_| Err(stopped())) })
    }

    /// It never waits: the pump has one commit under way, and each operator one question.
    fn send(&self, task: Task) {
        self.tasks.as_ref().map(|tasks| tasks.send(task));
    }
}

/// Runs the tasks as they come, and between them deletes what has grown too old.
fn serve(store: &mut Store, writer: &mut Writer, tasks: &Receiver<Task>, max_age: Duration) {
    const SOON: Duration = Duration::from_millis(10);
    let mut next_pruning = Instant::now() + SOON;
    loop {
        match tasks.recv_timeout(next_pruning.saturating_duration_since(Instant::now())) {
            Ok(task) => task(store, writer),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
        if Instant::now() >= next_pruning {
            let has_more = store.write(|transaction| writer.prune(transaction)).unwrap_or(false);
            let pause = if has_more { SOON } else { max_age.clamp(SOON, Duration::from_secs(60)) };
            next_pruning = Instant::now() + pause;
        }
    }
}

impl Drop for Sqlite {
    /// The file is closed and free for another pump by the time this returns.
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.send(Box::new(|store, writer| {
                if !store.has_failed() {
                    store.write(|transaction| writer.close(transaction)).ok();
                }
            }));
        }
        self.tasks = None;
        self.thread.take().map(std::thread::JoinHandle::join);
    }
}

impl Exchange for Sqlite {
    fn recover(&mut self) -> RecoveredState {
        std::mem::take(&mut self.recovered)
    }

    fn recover_more(&mut self) -> Done<Vec<String>> {
        while let Some(&(kind, _)) = STATE_KINDS.get(self.cursor.0) {
            let (after, (sender, page)) = (self.cursor.1.clone(), sync_channel(1));
            self.send(Box::new(move |store, _| {
                sender.send(store.read(|connection| state_page(connection, kind, &after))).ok();
            }));
            let (records, last) = page.recv().map_err(|_| stopped())??;
            self.cursor = (self.cursor.0 + usize::from(records.is_empty()), last);
            if !records.is_empty() {
                return Ok(records);
            }
        }
        Ok(Vec::new())
    }

    fn was_stopped(&self) -> bool {
        self.was_stopped
    }

    fn commit<'a>(&'a mut self, steps: &'a mut Steps) -> BoxFuture<'a, Done<()>> {
        let (steps, (sender, result)) = (std::mem::take(steps), oneshot::channel());
        self.send(Box::new(move |store, writer| {
            let written = store.write(|transaction| writer.commit(transaction, &steps));
            let is_written = written.is_ok();
            sender.send(written).ok();
            if is_written {
                let has_job = steps.posted.iter().any(Posted::is_offered);
                notifier::notify_lazily(&store.path, has_job, &|| steps.subjects());
            }
        }));
        Box::pin(async { result.await.unwrap_or_else(|_| Err(stopped())) })
    }

    fn receipts(&self, keys: Vec<ThreadId>) -> BoxFuture<'static, Done<Vec<Receipt>>> {
        self.ask(|connection| {
            keys.into_iter().filter_map(|key| receipts::find(connection, key).transpose()).collect()
        })
    }

    fn replies(
        &self,
        conversation: ThreadId,
        after: u64,
        turn: Option<u64>,
        with_inner: bool,
    ) -> BoxFuture<'static, Done<Vec<Message>>> {
        self.ask(move |connection| {
            let (mut replies, first) = (Vec::new(), after.max(turn.unwrap_or(0)));
            messages::each_of(connection, &conversation.to_string(), first, &mut |record| {
                let answers = record.metadata["pump"]["answers"].as_u64();
                let id = record.metadata["pump"]["serial"].as_u64().unwrap_or(0);
                if is_replayed(id, answers, turn, with_inner) {
                    replies.extend(record.into_message().filter(|reply| reply.id > after));
                }
            })?;
            Ok(replies)
        })
    }

    fn find(&self, id: String) -> BoxFuture<'static, Done<Option<Record>>> {
        self.ask(move |connection| messages::find(connection, &id))
    }

    fn last_deleted(&self) -> BoxFuture<'static, Done<u64>> {
        self.ask(|connection| {
            Ok(setting(connection, retention::DELETED_SERIAL)?.map_or(0, i64::cast_unsigned))
        })
    }
}

/// The next records whose keys begin with `kind`, and the last of those keys.
fn state_page(
    connection: &Connection,
    kind: char,
    after: &str,
) -> rusqlite::Result<(Vec<String>, String)> {
    const PAGE_BYTES: usize = 256 << 10;
    const NEXT: &str = "SELECT key, value FROM state \
        WHERE key > max(?1, ?2) AND key < char(unicode(?1) + 1) ORDER BY key";
    let mut statement = connection.prepare_cached(NEXT)?;
    let mut rows = statement.query((kind.to_string(), after))?;
    let (mut records, mut last, mut bytes) = (Vec::new(), String::new(), 0);
    while bytes < PAGE_BYTES
        && let Some(row) = rows.next()?
    {
        let (key, record) = <(String, String)>::try_from(row)?;
        (last, bytes) = (key, bytes + record.len());
        records.push(record);
    }
    Ok((records, last))
}

fn stopped() -> ExchangeError {
    ExchangeError("the exchange's writer has stopped".into())
}
