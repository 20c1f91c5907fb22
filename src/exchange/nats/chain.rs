//! One chain of commits, each written on condition that it follows the last. The chain is also the
//! lease. Whoever adds to it coordinates, and whoever did before can add no more.

use std::collections::HashMap;
use std::sync::{Arc, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, watch};

use super::losses::{Copied, Losses, report_loss};
use super::shared_record::SharedRecord;
use super::{Entry, Nats, decode, encode, failure};
use crate::exchange::{Done, Receipt};
use crate::message::ThreadId;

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

/// Part of the stored format, like the records of `pump/core/saved.rs` that it holds. It is written
/// from references, so that the state is not copied first.
#[derive(Serialize, Deserialize)]
struct Commit<S, T> {
    /// Whether `saved` is all of it, so that no earlier commit is needed.
    #[serde(default)]
    is_whole: bool,
    saved: S,
    step: Option<T>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Saved {
    pub serial: u64,
    pub state: foldhash::HashMap<String, Option<String>>,
    /// Those of the turns that are open, which retention must not take.
    pub receipts: HashMap<ThreadId, Receipt>,
    /// Only if they have changed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub losses: Option<Losses>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub copied: Option<Copied>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Step {
    pub records: Vec<SharedRecord>,
    /// The places among `records` of the replies to published messages, which are jobs too.
    pub offered: Vec<usize>,
    pub receipts: Vec<Receipt>,
    /// Who sent each message that may come again, by its receipt.
    #[serde(skip_serializing_if = "HashMap::is_empty")]
    pub senders: HashMap<ThreadId, String>,
    /// The messages that were not delivered, and whether each is a dead letter.
    pub failed: Vec<(u64, bool)>,
}

/// The right to add to the chain.
pub(crate) struct JournalWriter {
    pub(super) nats: Nats,
    pub(super) chain: Mutex<Chain>,
    progress: std::sync::Mutex<Progress>,
    is_lost: watch::Sender<bool>,
}

pub(super) struct Chain {
    head: Head,
    seq: u64,
    /// `None` until the term's first commit.
    written: Option<Instant>,
    pub saved: Saved,
    /// Which receipt is each open turn's, by the turn's key in the state.
    turns: HashMap<String, ThreadId>,
    /// What reading the chain would cost: the last whole commit, and all since.
    cost: (usize, usize),
}

/// What can be known without waiting for a commit that is under way.
#[derive(Default)]
pub(super) struct Progress {
    seq: u64,
    /// The highest id that has been committed.
    pub serial: u64,
    /// Whether the state is complete and every step has been copied, so that the past may be dropped.
    pub is_settled: bool,
    pub losses: Losses,
    pub has_unsaved_losses: bool,
    /// Those for the next steps.
    pub senders: HashMap<ThreadId, String>,
    pub copied: Option<Copied>,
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
        let (saved, turns) = Default::default();
        let chain = Chain { head, seq: after, written: None, saved, turns, cost: (0, 0) };
        let (progress, is_lost) = Default::default();
        let writer = Self { nats: nats.clone(), chain: chain.into(), progress, is_lost };
        Ok(writer.renew(Duration::ZERO).await.is_ok().then(|| Arc::new(writer)))
    }

    /// Adds an empty commit, unless there has been one within `span`.
    pub async fn renew(&self, span: Duration) -> Done<()> {
        let mut chain = self.chain.lock().await;
        if chain.written.is_some_and(|written| written.elapsed() < span) {
            return Ok(());
        }
        self.append(&mut chain, Saved::default(), None).await
    }

    /// Lets another node take over at once.
    pub async fn resign(&self) {
        let mut chain = self.chain.lock().await;
        chain.head.has_resigned = true;
        self.append(&mut chain, Saved::default(), None).await.ok();
        self.is_lost.send_replace(true);
    }

    pub fn is_lost(&self) -> bool {
        *self.is_lost.borrow()
    }

    pub async fn lost(&self) {
        self.is_lost.subscribe().wait_for(|is_lost| *is_lost).await.ok();
    }

    /// The number in the stream of this writer's last commit.
    pub fn seq(&self) -> u64 {
        self.progress().seq
    }

    /// The highest id that has been committed.
    pub fn serial(&self) -> u64 {
        self.progress().serial
    }

    /// Whether an id comes from a commit that the journal no longer has.
    pub fn has_lost(&self, id: u64) -> bool {
        let progress = self.progress();
        id > progress.serial || progress.losses.is_in_gap(id)
    }

    /// Reads the chain up to this term's first commit, and gives the last step in it.
    pub(super) async fn read(&self) -> Done<Step> {
        let (journal, own) = (&self.nats.journal, self.chain.lock().await.head.term.clone());
        let (mut after, mut last, mut term, mut has_base) = (0, Step::default(), None, false);
        loop {
            let entry = journal.next(KEY, after).await?;
            let entry =
                entry.ok_or_else(|| failure("the journal has changed while it was read"))?;
            let author = term_of(&entry)?;
            let previous = std::mem::replace(&mut after, entry.seq);
            if author == own {
                break;
            }
            // Its pieces go only when a later commit is whole.
            let commit = journal.read::<Commit<Saved, Step>>(&entry).await?;
            let Some(Commit { is_whole, saved, step }) = commit else { continue };
            // A term begins with an empty commit, unless that has just been dropped with all before
            // it. Any other is one that its writer was too late with, and did not act on.
            if term.as_ref().is_some_and(|term| *term != author)
                && (is_whole || step.is_some())
                && journal.at(previous).await?.is_some()
            {
                continue;
            }
            let mut chain = self.chain.lock().await;
            if is_whole {
                (chain.saved, chain.turns, has_base) = (Saved::default(), HashMap::new(), true);
            }
            chain.apply(saved);
            (last, term) = (step.unwrap_or(last), Some(author));
        }
        // A successor may have dropped the commits that seemed to be missing.
        self.renew(Duration::ZERO).await?;
        let mut chain = self.chain.lock().await;
        // Our first commit is whole, or short terms could make the chain grow without end.
        chain.cost = (0, usize::MAX / 2);
        let (saved, mut progress) = (&mut chain.saved, self.progress());
        (progress.serial, progress.copied) = (saved.serial, saved.copied.clone());
        progress.losses = saved.losses.clone().unwrap_or_default();
        if !has_base && saved.serial > 0 {
            report_loss("the start of the journal, and with it all unfinished work");
            (saved.state, saved.receipts) = Default::default();
            (progress.losses.incomplete, progress.has_unsaved_losses) = (saved.serial, true);
        }
        Ok(last)
    }

    pub(super) async fn append(
        &self,
        chain: &mut Chain,
        saved: Saved,
        step: Option<&Step>,
    ) -> Done<()> {
        self.lose_on(self.write(chain, saved, step).await)
    }

    async fn write(&self, chain: &mut Chain, mut saved: Saved, step: Option<&Step>) -> Done<()> {
        const COST_OF_A_READ: usize = 1024;
        let (journal, superseded) = (&self.nats.journal, || failure("another node coordinates"));
        if self.is_lost() {
            return Err(superseded());
        }
        let is_whole = {
            let mut progress = self.progress();
            let has_changed = std::mem::take(&mut progress.has_unsaved_losses);
            saved.losses = has_changed.then(|| progress.losses.clone());
            saved.copied.clone_from(&progress.copied);
            progress.is_settled && chain.cost.1 > chain.cost.0.max(1 << 20)
        };
        let change = (!is_whole).then(|| encode(&Commit { is_whole, saved: &saved, step }));
        chain.apply(saved);
        let value =
            change.unwrap_or_else(|| encode(&Commit { is_whole, saved: &chain.saved, step }));
        let (size, note) = (value.size(), serde_json::to_string(&chain.head).map_err(failure)?);
        let seq = journal.put(KEY, chain.seq, &note, value).await?.ok_or_else(superseded)?;
        let before = std::mem::replace(&mut chain.seq, seq);
        // Meanwhile the stream may have lost its tail, and given our last number to a successor.
        if chain.written.is_some_and(|written| written.elapsed() > self.nats.settings.lease / 2) {
            let previous = journal.at(before).await?.ok_or_else(superseded)?;
            if term_of(&previous)? != chain.head.term {
                return Err(superseded());
            }
        }
        (chain.written, chain.cost.1) =
            (Some(Instant::now()), chain.cost.1 + size + COST_OF_A_READ);
        {
            let mut progress = self.progress();
            (progress.seq, progress.serial) = (seq, chain.saved.serial);
            progress.is_settled &= step.is_none();
        }
        if is_whole {
            chain.cost = (size, 0);
            journal.remove(KEY, Some(before)).await?;
        }
        Ok(())
    }

    pub(super) fn lose_on<T>(&self, result: Done<T>) -> Done<T> {
        result.inspect_err(|_| _ = self.is_lost.send_replace(true))
    }

    pub(super) fn progress(&self) -> MutexGuard<'_, Progress> {
        self.progress.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn term_of(commit: &Entry) -> Done<String> {
    decode::<Head>(commit.note.as_bytes()).map(|head| head.term)
}

impl Chain {
    fn apply(&mut self, Saved { serial, state, receipts, losses, copied }: Saved) {
        self.saved.losses = losses.or(self.saved.losses.take());
        self.saved.copied = copied.or(self.saved.copied.take());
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
