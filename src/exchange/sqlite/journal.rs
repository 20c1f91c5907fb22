//! The exchange as the pump sees it. One thread does its writing; while that thread syncs, events
//! gather in the pump, and become the next commit together.

use std::path::Path;
use std::sync::mpsc::{RecvTimeoutError, SyncSender, sync_channel};
use std::time::Duration;

use futures_util::future::BoxFuture;
use rusqlite::{Connection, OptionalExtension};

use tokio::sync::oneshot;

use super::client::{self, COLUMNS};
use super::file::{self, Opener, Store, set, setting};
use super::{claims, notifier, now, retention};
use crate::exchange::{
    Done, Ending, Exchange, ExchangeError, Identity, JOBS, Receipt, Record, RecoveredState,
    Retention, Steps, job_id,
};
use crate::message::{Message, ThreadId};

type Task = Box<dyn FnOnce(&mut Store) + Send>;

pub(crate) struct Sqlite {
    tasks: Option<SyncSender<Task>>,
    writer: Option<std::thread::JoinHandle<()>>,
    identity: Identity,
    recovered: RecoveredState,
}

impl Sqlite {
    pub fn open(path: &Path, relaxed: bool, retention: Retention) -> Done<Self> {
        let lock = file::lock_for_pump(path)?;
        let mut store = Store::open(path, Opener::Pump { relaxed })?;
        let recovered = store.write(|transaction| {
            retention.store(transaction).and_then(|()| inherit(transaction))
        })?;
        let (tasks, queue) = sync_channel::<Task>(64);
        let writer = std::thread::spawn(move || {
            // When the pump is quiet, nothing else would delete what has grown too old.
            let (quiet, mut is_pruning) = (retention.max_age.min(Duration::from_secs(60)), true);
            loop {
                match queue.recv_timeout(if is_pruning { Duration::from_millis(10) } else { quiet })
                {
                    Ok(task) => task(&mut store),
                    Err(RecvTimeoutError::Timeout) => {
                        is_pruning = store
                            .write(|transaction| retention::prune(transaction))
                            .unwrap_or(false)
                    }
                    Err(RecvTimeoutError::Disconnected) => break,
                }
            }
            store.close();
            drop(lock);
        });
        Ok(Self {
            tasks: Some(tasks),
            writer: Some(writer),
            identity: recovered.identity,
            recovered,
        })
    }

    fn ask<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Store) -> Done<T> + Send + 'static,
    ) -> BoxFuture<'static, Done<T>> {
        let (sender, result) = oneshot::channel();
        // The pump has one commit under way, and each operator's connection one question.
        self.tasks
            .as_ref()
            .map(|tasks| tasks.send(Box::new(move |store| drop(sender.send(work(store))))));
        Box::pin(async {
            result
                .await
                .unwrap_or_else(|_| Err(ExchangeError("the exchange's writer has stopped".into())))
        })
    }
}

impl Drop for Sqlite {
    /// The file is closed and free for another pump by the time this returns.
    fn drop(&mut self) {
        self.tasks = None;
        self.writer.take().map(std::thread::JoinHandle::join);
    }
}

impl Exchange for Sqlite {
    fn recover(&mut self) -> RecoveredState {
        std::mem::take(&mut self.recovered)
    }

    fn commit<'a>(&'a mut self, steps: &'a mut Steps) -> BoxFuture<'a, Done<()>> {
        let (steps, identity) = (std::mem::take(steps), self.identity);
        self.ask(move |store| {
            let subjects = store.write(|transaction| write(transaction, identity, &steps))?;
            notifier::notify(&store.path, subjects);
            Ok(())
        })
    }

    fn receipts(&self, keys: Vec<ThreadId>) -> BoxFuture<'static, Done<Vec<Receipt>>> {
        let find = move |connection: &Connection| {
            let mut statement = connection
                .prepare_cached("SELECT conversation, turn FROM receipts WHERE key = ?")?;
            let found = keys.into_iter().map(|key| {
                let row = statement
                    .query_row([key.to_string()], |row| {
                        Ok((row.get::<_, String>(0)?, row.get::<_, i64>(1)?))
                    })
                    .optional()?;
                Ok(row.and_then(|(conversation, turn)| {
                    Some(Receipt {
                        key,
                        conversation: ThreadId::parse(&conversation)?,
                        turn: turn as u64,
                    })
                }))
            });
            found.filter_map(Result::transpose).collect()
        };
        self.ask(|store| store.read(find))
    }

    fn replies(
        &self,
        conversation: ThreadId,
        after: u64,
        turn: Option<u64>,
    ) -> BoxFuture<'static, Done<Vec<Message>>> {
        let query = format!(
            "SELECT {COLUMNS} FROM messages m WHERE conversation_id = ?1 AND metadata_json ->> '$.pump.serial' > ?2 \
             AND metadata_json ->> '$.pump.answers' = ifnull(?3, metadata_json ->> '$.pump.answers') ORDER BY seq"
        );
        let keys = (
            conversation.to_string(),
            after.min(i64::MAX as u64) as i64,
            turn.map(u64::cast_signed),
        );
        let find = move |connection: &Connection| {
            let mut statement = connection.prepare_cached(&query)?;
            let records = statement.query_map(keys, client::record)?;
            records.filter_map(|record| record.map(Record::into_message).transpose()).collect()
        };
        self.ask(|store| store.read(find))
    }
}

fn inherit(connection: &Connection) -> rusqlite::Result<RecoveredState> {
    let fresh = Identity::default();
    let secret = setting(connection, "secret")?.unwrap_or(fresh.secret);
    let prefix = setting(connection, "prefix")?.unwrap_or(fresh.prefix.cast_signed());
    set(connection, "secret", secret)?;
    set(connection, "prefix", prefix)?;
    Ok(RecoveredState {
        is_durable: true,
        identity: Identity { secret, prefix: prefix.cast_unsigned() },
        serial: setting(connection, "serial")?.unwrap_or(0_i64).cast_unsigned(),
        state: connection
            .prepare("SELECT value FROM state")?
            .query_map([], |row| row.get(0))?
            .collect::<Result<_, _>>()?,
    })
}

/// Returns the topics and conversations that were written to.
fn write(
    connection: &Connection,
    identity: Identity,
    steps: &Steps,
) -> rusqlite::Result<Vec<String>> {
    let (mut subjects, mut seq, now) = (Vec::new(), 0, now());
    // The pump's own limits bound what it has open, so it carries on even if no room can be made.
    retention::has_room(connection)?;
    for record in &steps.activities {
        seq = client::append(connection, record, &record.body)?;
        subjects.extend([record.topic.clone(), record.conversation_id.clone()]);
    }
    for posted in &steps.posted {
        let record = posted.heading(identity);
        seq = client::append(connection, &record, posted.message.payload.xml())?;
        if posted.is_offered() {
            client::offer(connection, seq, &record.topic, true)?;
            subjects.push(JOBS.into());
        }
        retention::prune_now_and_then(connection, seq)?;
        subjects.extend([record.topic, record.conversation_id]);
    }
    // A message that retention has taken already gets no claim.
    let mut claim = connection.prepare_cached("INSERT INTO claims SELECT NULL, id, 'pump', '', created_at, ?1, ?2, ?1, NULL FROM messages WHERE id = ?3")?;
    for (serial, ending) in &steps.ended {
        let status = match ending {
            Ending::Delivered => "completed",
            Ending::Answered => "failed",
            Ending::DeadLetter => "dead",
        };
        let id = identity.message_id(*serial);
        claim.execute((now, status, &id))?;
        // Its handler may not have run since a crash, and so could not take its job back itself.
        if *ending != Ending::Delivered {
            claims::withdraw(connection, &job_id(&id))?;
        }
    }
    for Receipt { key, conversation, turn } in &steps.receipts {
        let mut insert =
            connection.prepare_cached("INSERT OR REPLACE INTO receipts VALUES (?, ?, ?, ?)")?;
        insert.execute((key.to_string(), conversation.to_string(), turn.cast_signed(), seq))?;
    }
    for (key, value) in &steps.state {
        match value {
            Some(value) => connection
                .prepare_cached("INSERT OR REPLACE INTO state VALUES (?, ?)")?
                .execute((key, value))?,
            None => connection.prepare_cached("DELETE FROM state WHERE key = ?")?.execute([key])?,
        };
    }
    set(connection, "serial", steps.serial.cast_signed())?;
    Ok(subjects)
}
