//! The exchange as the pump sees it: one chain of commits, each written on condition that it follows
//! the last. The chain is also the lease. Whoever adds to it coordinates, and whoever did before can
//! add no more.
//!
//! A commit's messages and receipts are then copied to where they can be looked up. A successor
//! copies the last commit's again, in case that was cut short.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, watch};

use super::{Nats, decode, encode, failure};
use crate::exchange::{Done, Ending, Exchange, Receipt, Record, RecoveredState, Steps};
use crate::message::{Message, ThreadId};

const KEY: &str = "commit";

/// Who wrote a commit.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Head {
    /// The id of one node's spell as coordinator.
    pub term: String,
    /// The id of the span in which some node has been running without a break.
    pub life: String,
    pub has_resigned: bool,
}

/// Part of the stored format, like the records of `pump/core/saved.rs` that it holds.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Commit {
    /// Whether `saved` is all of it, so that no earlier commit is needed.
    is_whole: bool,
    saved: Saved,
    step: Option<Step>,
}

#[derive(Default, Clone, Serialize, Deserialize)]
#[serde(default)]
struct Saved {
    serial: u64,
    state: foldhash::HashMap<String, Option<String>>,
    /// Those of the turns that are open, which retention must not take.
    receipts: HashMap<ThreadId, Receipt>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Step {
    records: Vec<Record>,
    /// The places among `records` of the replies to published messages, which are jobs too.
    offered: Vec<usize>,
    receipts: Vec<Receipt>,
    /// The messages that were not delivered, and whether each is a dead letter.
    failed: Vec<(u64, bool)>,
}

/// The right to add to the chain.
pub(crate) struct JournalWriter {
    nats: Nats,
    chain: Mutex<Chain>,
    is_lost: watch::Sender<bool>,
}

struct Chain {
    head: Head,
    seq: u64,
    written: Instant,
    saved: Saved,
    /// Which receipt is each open turn's, by the turn's key in the state.
    turns: HashMap<String, ThreadId>,
    /// What reading the chain would cost: the last whole commit, and all since.
    cost: (usize, usize),
    /// Whether `saved` is complete and every step has been copied, so that the past may be dropped.
    is_settled: bool,
}

pub(crate) struct Journal {
    writer: Arc<JournalWriter>,
    recovered: RecoveredState,
}

impl Nats {
    /// The last commit's number and writer.
    pub async fn head(&self) -> Done<Option<(u64, Head)>> {
        let last = self.journal.last(KEY).await?;
        last.map(|entry| Ok((entry.seq, decode(entry.note.as_bytes())?))).transpose()
    }
}

impl JournalWriter {
    /// `None` if commit `after` is no longer the last.
    pub async fn take(nats: &Nats, head: Head, after: u64) -> Done<Option<Arc<Self>>> {
        let chain = Chain {
            head,
            seq: after,
            written: Instant::now(),
            saved: Saved::default(),
            turns: HashMap::new(),
            cost: (0, 0),
            is_settled: false,
        };
        let writer =
            Self { nats: nats.clone(), chain: chain.into(), is_lost: watch::Sender::default() };
        Ok(writer.renew(Duration::ZERO).await.is_ok().then(|| Arc::new(writer)))
    }

    /// Adds an empty commit, unless there has been one within `span`.
    pub async fn renew(&self, span: Duration) -> Done<()> {
        let mut chain = self.chain.lock().await;
        if chain.written.elapsed() < span {
            return Ok(());
        }
        self.append(&mut chain, &mut Commit::default()).await
    }

    /// Lets another node take over at once.
    pub async fn resign(&self) {
        let mut chain = self.chain.lock().await;
        chain.head.has_resigned = true;
        self.append(&mut chain, &mut Commit::default()).await.ok();
        self.is_lost.send_replace(true);
    }

    pub fn is_lost(&self) -> bool {
        *self.is_lost.borrow()
    }

    pub async fn lost(&self) {
        self.is_lost.subscribe().wait_for(|is_lost| *is_lost).await.ok();
    }

    async fn append(&self, chain: &mut Chain, commit: &mut Commit) -> Done<()> {
        const COST_OF_A_READ: usize = 1024;
        chain.apply(commit.saved.clone());
        if chain.is_settled && chain.cost.1 > chain.cost.0.max(1 << 20) {
            (commit.is_whole, commit.saved) = (true, chain.saved.clone());
        }
        let (bytes, note) =
            (encode(commit), String::from_utf8(encode(&chain.head)).map_err(failure)?);
        let written = match self.is_lost() {
            true => None,
            false => self.nats.journal.put(KEY, chain.seq, &note, &bytes).await?,
        };
        let Some(seq) = written else {
            return self.lose_on(Err(failure("another node coordinates")));
        };
        let before = std::mem::replace(&mut chain.seq, seq);
        (chain.written, chain.cost.1) =
            (Instant::now(), chain.cost.1 + bytes.len() + COST_OF_A_READ);
        if commit.is_whole {
            chain.cost = (bytes.len(), 0);
            self.nats.journal.remove(KEY, Some(before)).await?;
        }
        Ok(())
    }

    fn lose_on<T>(&self, result: Done<T>) -> Done<T> {
        result.inspect_err(|_| _ = self.is_lost.send_replace(true))
    }

    async fn copy(&self, Step { records, offered, receipts, failed }: &Step) -> Done<()> {
        const AT_ONCE: usize = 128;
        let nats = &self.nats;
        for record in offered.iter().filter_map(|&at| records.get(at)) {
            nats.offer(record, true).await?;
        }
        let mut writes: Vec<BoxFuture<'_, Done<()>>> = Vec::new();
        for record in records {
            writes.push(Box::pin(async { nats.store(record).await.map(drop) }));
        }
        for receipt in receipts {
            let (key, bytes) = (format!("receipt.{}", receipt.key), encode(receipt));
            writes.push(Box::pin(
                async move { nats.messages.put(&key, 0, "", &bytes).await.map(drop) },
            ));
        }
        for (id, is_dead) in failed {
            writes.push(Box::pin(nats.note_failure(*id, *is_dead)));
        }
        stream::iter(writes).buffered(AT_ONCE).try_collect::<()>().await?;
        nats.announce(records).await;
        self.chain.lock().await.is_settled = true;
        Ok(())
    }
}

impl Chain {
    fn apply(&mut self, Saved { serial, state, receipts }: Saved) {
        self.saved.serial = self.saved.serial.max(serial);
        self.turns
            .extend(receipts.values().map(|receipt| (format!("u{}", receipt.turn), receipt.key)));
        self.saved.receipts.extend(receipts);
        for (key, value) in state {
            if value.is_some() {
                self.saved.state.insert(key, value);
            } else {
                self.saved.state.remove(&key);
                self.turns.remove(&key).map(|receipt| self.saved.receipts.remove(&receipt));
            }
        }
    }
}

impl Journal {
    /// Reads the chain. The writer's lease must be renewed meanwhile.
    pub async fn open(writer: Arc<JournalWriter>) -> Done<Self> {
        let (keyed_stream, end) = (&writer.nats.journal, writer.chain.lock().await.seq);
        let (mut after, mut last) = (0, Step::default());
        while let Some(entry) = keyed_stream.next(KEY, after).await?.filter(|entry| entry.seq < end)
        {
            after = entry.seq;
            // Its pieces go only when a later commit is whole.
            let Commit { is_whole, saved, step } =
                keyed_stream.read(&entry).await?.unwrap_or_default();
            let mut chain = writer.chain.lock().await;
            if is_whole {
                (chain.saved, chain.turns) = Default::default();
            }
            chain.apply(saved);
            last = step.unwrap_or(last);
        }
        let recovered = {
            let mut chain = writer.chain.lock().await;
            // Our first commit is whole, or short terms could make the chain grow without end.
            chain.cost = (0, usize::MAX / 2);
            let state = chain.saved.state.values().flatten().cloned().collect();
            RecoveredState {
                is_durable: true,
                identity: writer.nats.identity,
                serial: chain.saved.serial,
                state,
            }
        };
        writer.copy(&last).await?;
        Ok(Self { writer, recovered })
    }

    /// The highest id that an earlier coordinator used.
    pub fn serial(&self) -> u64 {
        self.recovered.serial
    }
}

impl Exchange for Journal {
    fn recover(&mut self) -> RecoveredState {
        std::mem::take(&mut self.recovered)
    }

    fn commit<'a>(&'a mut self, steps: &'a mut Steps) -> BoxFuture<'a, Done<()>> {
        let (writer, identity) = (&self.writer, self.writer.nats.identity);
        let records = steps.records(identity).collect();
        let Steps { ended, posted, receipts, state, serial, activities } = std::mem::take(steps);
        let offered =
            posted.iter().zip(activities.len()..).filter(|(posted, _)| posted.is_offered());
        let failed = ended.into_iter().filter(|(_, ending)| *ending != Ending::Delivered);
        let mut commit = Commit {
            is_whole: false,
            saved: Saved {
                serial,
                state,
                receipts: receipts.iter().map(|r| (r.key, *r)).collect(),
            },
            step: Some(Step {
                records,
                offered: offered.map(|(_, at)| at).collect(),
                receipts,
                failed: failed.map(|(id, how)| (id, how == Ending::DeadLetter)).collect(),
            }),
        };
        Box::pin(async move {
            let mut chain = writer.chain.lock().await;
            writer.lose_on(writer.append(&mut chain, &mut commit).await)?;
            chain.is_settled = false;
            drop(chain);
            writer.lose_on(writer.copy(&commit.step.unwrap_or_default()).await)
        })
    }

    fn receipts(&self, keys: Vec<ThreadId>) -> BoxFuture<'static, Done<Vec<Receipt>>> {
        let writer = self.writer.clone();
        Box::pin(async move {
            let find = |key| {
                let writer = &writer;
                async move {
                    let open = writer.chain.lock().await.saved.receipts.get(&key).copied();
                    if open.is_some() {
                        Ok(open)
                    } else {
                        writer.nats.messages.value(&format!("receipt.{key}")).await
                    }
                }
            };
            let found = futures_util::future::try_join_all(keys.into_iter().map(find)).await;
            Ok(writer.lose_on(found)?.into_iter().flatten().collect())
        })
    }

    fn replies(
        &self,
        conversation: ThreadId,
        after: u64,
        turn: Option<u64>,
    ) -> BoxFuture<'static, Done<Vec<Message>>> {
        let writer = self.writer.clone();
        Box::pin(async move {
            // A coordinator that was paused must learn of its successor before it says "that is all".
            writer.renew(writer.nats.settings.lease / 2).await?;
            let mut replies = writer.lose_on(writer.nats.replies(conversation, turn).await)?;
            replies.retain(|reply| reply.id > after);
            replies.sort_by_key(|reply| reply.id);
            Ok(replies)
        })
    }
}
