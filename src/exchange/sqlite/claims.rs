//! The exchange as workers see it: leases on jobs, and what becomes of those that keep failing.

use std::sync::PoisonError;
use std::time::Duration;

use rusqlite::{Connection, OptionalExtension};

use super::client::{self, ExchangeClient};
use super::messages::{self, COLUMNS};
use super::{notifier, now};
use crate::exchange::{Claim, ClaimStatus, Done, Draft, Job, Record, date};
use crate::task;

impl ExchangeClient {
    /// Claims the oldest free jobs of each topic, up to `most` in all.
    pub async fn claim(
        &self,
        topics: Vec<String>,
        worker: [String; 2],
        lease: Duration,
        most: usize,
    ) -> Done<Vec<Job>> {
        self.with(move |store| {
            // Looking first keeps idle workers from taking the write lock.
            if store.read(|connection| free(connection, &topics, 1))?.is_empty() {
                return Ok(Vec::new());
            }
            let (mut jobs, mut notices) = (Vec::new(), Vec::new());
            store.write(|transaction| {
                for (message, attempts) in free(transaction, &topics, most)? {
                    transaction.prepare_cached("UPDATE claims SET status = 'expired' WHERE message_id = ? AND status = 'active'")?.execute([&message.id])?;
                    let (now, [group, instance]) = (now(), &worker);
                    let until = now + lease.as_millis() as i64;
                    let mut insert = transaction.prepare_cached("INSERT INTO claims VALUES (NULL, ?, ?, ?, ?, ?, 'active', NULL, NULL)")?;
                    let job = Job { claim: insert.insert((&message.id, group, instance, now, until))?, message };
                    transaction.prepare_cached("UPDATE jobs SET free_at = ?, attempts = attempts + 1 WHERE seq = ?")?.execute((until, job.message.seq))?;
                    match job.dead_letter_notice(attempts, group) {
                        Some(notice) => notices.extend(end(transaction, &job, "dead", Some(notice))?.flatten()),
                        None => jobs.push(job),
                    }
                }
                Ok(())
            })?;
            notices.iter().for_each(|notice| client::announce(&store.path, notice));
            Ok(jobs)
        })
        .await
    }

    /// Extends a lease, and says whether it was still the holder's.
    pub async fn renew(&self, job: &Job, lease: Duration) -> Done<bool> {
        let (claim, seq) = (job.claim, job.message.seq);
        let renew = move |connection: &rusqlite::Transaction<'_>| {
            let (now, lease) = (now(), lease.as_millis() as i64);
            let mut update = connection.prepare_cached("UPDATE claims SET lease_until = ? WHERE id = ? AND status = 'active' AND lease_until > ?")?;
            let is_held = update.execute((now + lease, claim, now))? > 0;
            connection
                .prepare_cached("UPDATE jobs SET free_at = ? WHERE seq = ? AND ?")?
                .execute((now + lease, seq, is_held))?;
            Ok(is_held)
        };
        self.with(move |store| store.write(renew)).await
    }

    /// Ends claims and publishes their follow-ups in one commit. Returns how many were still held.
    pub async fn complete(&self, endings: Vec<(Job, ClaimStatus, Option<Draft>)>) -> Done<usize> {
        self.with(move |store| {
            let ended = store.write(|transaction| {
                let each = endings.into_iter().map(|(job, status, follow_up)| {
                    end(transaction, &job, status.as_str(), follow_up)
                });
                each.filter_map(Result::transpose).collect::<Result<Vec<_>, _>>()
            })?;
            ended.iter().flatten().for_each(|follow_up| client::announce(&store.path, follow_up));
            Ok(ended.len())
        })
        .await
    }

    /// Frees the jobs of a group whose only worker is known to be gone.
    pub async fn release(&self, group: &'static str) -> Done<()> {
        const FREE: &str = "UPDATE jobs SET free_at = 0, attempts = 0 WHERE free_at > 0 AND EXISTS (SELECT 1 FROM messages m JOIN claims c \
            ON c.message_id = m.id WHERE m.seq = jobs.seq AND c.status = 'active' AND c.worker_group = ?)";
        self.with(move |store| {
            store.write(|transaction| transaction.execute(FREE, [group]).map(drop))
        })
        .await
    }

    /// Makes a message a job on this topic, unless a worker has finished it.
    pub async fn reopen(&self, message: &Record) -> Done<()> {
        const REOPEN: &str = "INSERT INTO jobs (seq, topic) SELECT ?1, ?2 WHERE NOT EXISTS (SELECT 1 FROM claims WHERE message_id = ?3 AND result_id IS NOT NULL) \
            ON CONFLICT DO UPDATE SET topic = ?2 WHERE topic != ?2";
        let message = message.clone();
        self.with(move |store| {
            if store.write(|transaction| {
                transaction.execute(REOPEN, (message.seq, &message.topic, &message.id))
            })? > 0
            {
                notifier::notify(&store.path, &[&message.topic]);
            }
            Ok(())
        })
        .await
    }

    /// Takes back a job that is no longer wanted. Its worker, if it has one, loses the lease.
    pub fn withdraw(&self, id: String) {
        let store = self.store().clone();
        task::spawn_blocking(Box::new(move || {
            let mut store = store.lock().unwrap_or_else(PoisonError::into_inner);
            store.write(|transaction| withdraw(transaction, &id)).ok();
        }));
    }

    /// A message's claims, oldest first. One whose lease has run out shows as expired.
    pub async fn claims(&self, message_id: &str) -> Done<Vec<Claim>> {
        let message_id = message_id.to_owned();
        self.with(move |store| store.read(|connection| claims(connection, &message_id))).await
    }

    /// The dead letters after claim number `after`, a page at a time, each with its claim's number.
    pub async fn dead_letters(&self, after: i64) -> Done<Vec<(i64, Record)>> {
        const DEAD: &str =
            "SELECT id, message_id FROM claims WHERE status = 'dead' AND id > ? ORDER BY id";
        let list = move |connection: &Connection| {
            let mut statement = connection.prepare(DEAD)?;
            let dead = statement.query_map([after], |row| {
                let message = messages::find(connection, row.get_ref(1)?.as_str()?)?;
                Ok(Some(row.get(0)?).zip(message))
            })?;
            dead.filter_map(Result::transpose).take(16).collect()
        };
        self.with(move |store| store.read(list)).await
    }

    /// Publishes a dead letter again, once. `None` if it is not one, or cannot be.
    pub async fn resend(&self, id: &str) -> Done<Option<Record>> {
        let id = id.to_owned();
        self.with(move |store| {
            let copy = store.write(|transaction| {
                let Some(draft) = retry_draft(transaction, &id)? else { return Ok(None) };
                let revive =
                    "UPDATE claims SET status = 'resent' WHERE message_id = ? AND status = 'dead'";
                let is_dead = transaction.execute(revive, [&id])? > 0;
                is_dead.then(|| client::insert(transaction, draft, false)).transpose()
            })?;
            copy.iter().for_each(|copy| client::announce(&store.path, copy));
            Ok(copy)
        })
        .await
    }

    /// One tracked request that has ended, with the reply that ended it. No one is given it again.
    pub async fn take_notice(&self) -> Done<Option<(Record, Record)>> {
        self.with(|store| {
            while let Some((request, reply)) = store.read(ended_request)? {
                if store.write(|transaction| {
                    transaction.execute("DELETE FROM tracked WHERE seq = ?", [request.seq])
                })? > 0
                {
                    return Ok(Some((request, reply)));
                }
            }
            Ok(None)
        })
        .await
    }
}

pub(super) fn withdraw(connection: &Connection, id: &str) -> rusqlite::Result<()> {
    [
        "UPDATE claims SET status = 'expired' WHERE message_id = ? AND status = 'active'",
        "DELETE FROM jobs WHERE seq = (SELECT seq FROM messages WHERE id = ?)",
    ]
    .into_iter()
    .try_for_each(|statement| connection.prepare_cached(statement)?.execute([id]).map(drop))
}

/// Makes one of the pump's messages a dead letter, unless retention has taken it already.
pub(super) fn mark_dead(connection: &Connection, id: &str) -> rusqlite::Result<()> {
    const DEAD: &str = "INSERT INTO claims VALUES (NULL, ?1, 'pump', '', ?2, ?3, 'dead', ?3, NULL)";
    let Some(message) = messages::find(connection, id)? else { return Ok(()) };
    connection.prepare_cached(DEAD)?.execute((id, message.created_at, now())).map(drop)
}

fn retry_draft(connection: &Connection, id: &str) -> rusqlite::Result<Option<Draft>> {
    let Some(dead) = messages::find(connection, id)? else { return Ok(None) };
    let (pump, mut call) = (&dead.metadata["pump"], None);
    messages::each_of(connection, &dead.conversation_id, 0, &mut |record| {
        let own = &record.metadata["pump"];
        let is_same = own["thread"] == pump["thread"] && own["to"] == pump["to"];
        if record.seq <= dead.seq && own["kind"] == "call" && is_same {
            call = Some(record);
        }
    })?;
    Ok(dead.retry_draft(call))
}

fn free(
    connection: &Connection,
    topics: &[String],
    most: usize,
) -> rusqlite::Result<Vec<(Record, i64)>> {
    // SQLite compiles a statement again whenever its LIMIT is bound. The index gives the order.
    let query = format!(
        "SELECT {COLUMNS}, j.attempts FROM jobs j JOIN messages m USING (seq) WHERE j.topic = ? AND j.free_at <= ? ORDER BY j.seq"
    );
    let (mut statement, mut found, now) = (connection.prepare_cached(&query)?, Vec::new(), now());
    for topic in topics {
        let rows =
            statement.query_map((topic, now), |row| Ok((messages::record(row)?, row.get(9)?)))?;
        found.extend(rows.take(most - found.len()).collect::<Result<Vec<_>, _>>()?);
    }
    Ok(found)
}

/// `None` if the claim is no longer live, in which case nothing is published.
fn end(
    connection: &Connection,
    job: &Job,
    status: &str,
    follow_up: Option<Draft>,
) -> rusqlite::Result<Option<Option<Record>>> {
    let mut update = connection.prepare_cached("UPDATE claims SET status = ?1, completed_at = ?2 WHERE id = ?3 AND status = 'active' AND lease_until > ?2")?;
    if update.execute((status, now(), job.claim))? == 0 {
        return Ok(None);
    }
    connection.prepare_cached("DELETE FROM jobs WHERE seq = ?")?.execute([job.message.seq])?;
    let Some(draft) = follow_up else { return Ok(Some(None)) };
    let result = client::insert(connection, job.follow_up(draft), true)?;
    connection
        .prepare_cached("UPDATE claims SET result_id = ? WHERE id = ?")?
        .execute((&result.id, job.claim))?;
    Ok(Some(Some(result)))
}

fn claims(connection: &Connection, message_id: &str) -> rusqlite::Result<Vec<Claim>> {
    let mut statement =
        connection.prepare_cached("SELECT * FROM claims WHERE message_id = ? ORDER BY id")?;
    let rows = statement.query_map([message_id], |row| {
        let completed_at = row.get::<_, Option<i64>>("completed_at")?;
        Ok(Claim {
            id: row.get("id")?,
            worker_group: row.get("worker_group")?,
            worker_instance_id: row.get("worker_instance_id")?,
            claimed_at: row.get("claimed_at")?,
            lease_until: row.get("lease_until")?,
            status: row.get("status")?,
            completed_at: completed_at.map(date),
            result_id: row.get("result_id")?,
        }
        .up_to_date())
    });
    messages::ending(connection, message_id)?.map(Ok).into_iter().chain(rows?).collect()
}

/// A request has ended when its worker has published, or when anyone has on its reply topics.
fn ended_request(connection: &Connection) -> rusqlite::Result<Option<(Record, Record)>> {
    let mut tracked = connection.prepare_cached(&format!(
        "SELECT {COLUMNS} FROM tracked JOIN messages m USING (seq) ORDER BY seq"
    ))?;
    let mut replies = connection.prepare_cached(&format!(
        "SELECT {COLUMNS} FROM messages m WHERE conversation_id = ?1 AND seq > ?2 AND (+topic IN (?3, ?4, ?5) \
         OR +id IN (SELECT result_id FROM claims WHERE message_id = ?6)) ORDER BY seq LIMIT 1"
    ))?;
    for request in tracked.query_map([], messages::record)? {
        let request = request?;
        let ([success, failure], late) =
            (request.reply_topics(), format!("{}.timed_out", request.topic));
        let reply = replies.query_row(
            (&request.conversation_id, request.seq, success, failure, late, &request.id),
            messages::record,
        );
        if let Some(reply) = reply.optional()? {
            return Ok(Some((request, reply)));
        }
    }
    Ok(None)
}
