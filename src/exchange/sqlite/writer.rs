//! What the pump writes to the file.

use std::ops::ControlFlow;

use rusqlite::Connection;

use super::entry::{Content, Entry, Fields, conversation_bytes};
use super::file::{set, setting};
use super::log::{self, Commit, Log};
use super::receipts::Receipts;
use super::segments::{self, Scan};
use super::{claims, client, messages, now, retention};
use crate::exchange::{
    ClaimStatus, Ending, Identity, Posted, Record, RecoveredState, Retention, Steps,
    StoredActivity, job_id,
};

pub(super) struct Writer {
    identity: Identity,
    log: Log,
    receipts: Receipts,
}

/// The setting that says that the last pump was told to stop, and so did not crash.
const WAS_STOPPED: &str = "was_stopped";

impl Writer {
    /// What it recovers lacks the state, which is all in its table afterwards.
    pub fn open(
        connection: &Connection,
        retention: Retention,
    ) -> rusqlite::Result<(Self, RecoveredState)> {
        retention.store(connection)?;
        let mut log = Log::new(retention.max_bytes);
        log.seal(connection)?;
        const STATE: &str = "SELECT sum(pgsize) FROM dbstat('main', 1) \
            WHERE name IN ('state', 'sqlite_autoindex_state_1', \
            'handler_values', 'sqlite_autoindex_handler_values_1')";
        let state_bytes: i64 = connection.query_row(STATE, [], |row| row.get(0))?;
        let fresh = Identity::default();
        let secret = setting(connection, "secret")?.unwrap_or(fresh.secret);
        let prefix = setting(connection, "prefix")?.unwrap_or(fresh.prefix.cast_signed());
        let serial: i64 = setting(connection, "serial")?.unwrap_or(0);
        let recovered = RecoveredState {
            is_durable: true,
            identity: Identity { secret, prefix: prefix.cast_unsigned() },
            serial: serial.cast_unsigned(),
            state: Vec::new(),
        };
        set(connection, log::STATE_BYTES, state_bytes)?;
        set(connection, "secret", secret)?;
        set(connection, "prefix", prefix)?;
        // A backup from this moment must not pass for a store that has given out no id.
        set(connection, "serial", serial.max(1))?;
        let receipts = Receipts::open(connection, &mut log, retention.max_bytes)?;
        Ok((Self { identity: recovered.identity, log, receipts }, recovered))
    }

    /// Whether the last pump was told to stop. It is so only once.
    pub fn take_was_stopped(connection: &Connection) -> rusqlite::Result<bool> {
        Ok(connection.execute("DELETE FROM settings WHERE name = ?", [WAS_STOPPED])? > 0)
    }

    pub fn close(&mut self, connection: &Connection) -> rusqlite::Result<()> {
        set(connection, WAS_STOPPED, true)?;
        self.log.seal(connection)
    }

    pub fn commit(&mut self, connection: &Connection, steps: &Steps) -> rusqlite::Result<()> {
        let mut batch = Batch {
            connection,
            identity: self.identity,
            seq: log::last_seq(connection)?,
            entries: Vec::with_capacity(steps.posted.len() * 320),
            metadata: Vec::new(),
            topic: String::new(),
            has_rows: false,
        };
        // Entries are found by their serials, so they must be in that order.
        let mut activities = steps.activities.iter().peekable();
        let mut posted: Vec<_> = steps.posted.iter().collect();
        posted.sort_by_key(|posted| posted.message.id);
        for posted in posted {
            while let Some(activity) = activities.next_if(|own| own.serial < posted.message.id) {
                batch.add_activity(activity)?;
            }
            batch.add_posted(posted)?;
        }
        activities.try_for_each(|activity| batch.add_activity(activity))?;
        let at = now();
        for &(serial, ending) in &steps.ended {
            match ending {
                Ending::Delivered => batch.add(serial, at, Content::Ending(ClaimStatus::Completed)),
                Ending::Answered => batch.add(serial, at, Content::Ending(ClaimStatus::Failed)),
                Ending::DeadLetter => {}
            }
        }
        // The commit's own seq, which is the key of its row even if it has no entry.
        let (last_seq, entries) = (batch.seq + i64::from(batch.entries.is_empty()), &batch.entries);
        let commit = Commit { last_seq, serial: steps.serial, entries, state: &steps.state };
        let is_sealed = self.log.append(connection, &commit)?;
        self.receipts.add(connection, &mut self.log, &steps.receipts, last_seq)?;
        for &(serial, ending) in steps.ended.iter().filter(|own| own.1 != Ending::Delivered) {
            let id = self.identity.message_id(serial);
            if ending == Ending::DeadLetter {
                claims::mark_dead(connection, &id)?;
            }
            // Its handler may not have run since a crash, and so could not take its job back itself.
            claims::withdraw(connection, &job_id(&id))?;
        }
        if (is_sealed || batch.has_rows) && retention::is_over(connection)? {
            if segments::oldest(connection)?.is_none() {
                self.log.seal(connection)?;
            }
            // The pump's own limits bound what it has open, so it carries on even with no room.
            retention::has_room(connection)?;
        }
        Ok(())
    }

    /// Deletes some of what has grown too old. Says whether there may be more.
    pub fn prune(&mut self, connection: &Connection) -> rusqlite::Result<bool> {
        const ROUNDS: usize = 16;
        let (expiry, mut has_old) = (retention::expiry(connection)?, false);
        Scan::default().run(connection, &mut |oldest| {
            has_old = oldest.at < expiry;
            ControlFlow::Break(())
        })?;
        if has_old {
            self.log.seal(connection)?;
        }
        let mut rounds = 0;
        while rounds < ROUNDS && retention::prune(connection)? {
            rounds += 1;
        }
        let expired = setting(connection, retention::EXPIRED_SEQ)?.unwrap_or(0);
        self.receipts.forget(connection, &mut self.log, expired)?;
        Ok(rounds == ROUNDS)
    }
}

/// The messages of one commit, on their way to its entries or to rows of their own.
struct Batch<'a> {
    connection: &'a Connection,
    identity: Identity,
    /// The last one used.
    seq: i64,
    entries: Vec<u8>,
    /// These two are only buffers.
    metadata: Vec<u8>,
    topic: String,
    has_rows: bool,
}

impl Batch<'_> {
    fn add_posted(&mut self, posted: &Posted) -> rusqlite::Result<()> {
        let (message, body) = (&posted.message, posted.message.payload.xml());
        let raw = message.payload.repaired().map_or(0, |repaired| repaired.raw.len());
        if posted.origin.is_some() || body.len() + raw > MAX_ENTRY_BYTES {
            let record = posted.heading(self.identity);
            self.add_row(&record, body)?;
            return match posted.is_offered() {
                true => client::offer(self.connection, self.seq, &record.topic, true),
                false => Ok(()),
            };
        }
        posted.write_topic(&mut self.topic);
        posted.write_metadata(&mut self.metadata);
        let fields = Fields {
            parent: posted.parent,
            conversation: posted.conversation.as_bytes().try_into().expect("a UUID"),
            topic: self.topic.as_bytes(),
            producer: message.from.as_bytes(),
            metadata: &self.metadata,
            body: body.as_bytes(),
        };
        self.seq += 1;
        let (at, content) = (crate::exchange::millis(posted.at), Content::Message(fields));
        Entry { seq: self.seq, serial: message.id, at, content }.write(&mut self.entries);
        Ok(())
    }

    fn add_activity(&mut self, activity: &StoredActivity) -> rusqlite::Result<()> {
        let StoredActivity { serial, parent, listener, origin, body, metadata, .. } = activity;
        let conversation = match origin {
            Some(origin) => conversation_bytes(&origin.conversation_id),
            None => activity.conversation.as_bytes().try_into().ok(),
        };
        let is_small = body.len() + metadata.len() <= MAX_ENTRY_BYTES;
        let Some(conversation) = conversation.filter(|_| is_small) else {
            return self.add_row(&activity.record(self.identity), body);
        };
        let topic = activity.topic();
        let fields = Fields {
            parent: *parent,
            conversation,
            topic: topic.as_bytes(),
            producer: listener.as_bytes(),
            metadata,
            body: body.as_bytes(),
        };
        self.add(*serial, activity.created_at, Content::Message(fields));
        Ok(())
    }

    fn add(&mut self, serial: u64, at: i64, content: Content<'_>) {
        self.seq += 1;
        Entry { seq: self.seq, serial, at, content }.write(&mut self.entries);
    }

    fn add_row(&mut self, record: &Record, body: &str) -> rusqlite::Result<()> {
        (self.seq, self.has_rows) = (self.seq + 1, true);
        messages::insert(self.connection, self.seq, record, body)
    }
}

/// An entry is written twice, in the log and in its segment. Past this size, a row is cheaper.
const MAX_ENTRY_BYTES: usize = 32 << 10;
