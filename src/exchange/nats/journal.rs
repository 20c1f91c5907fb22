//! The exchange as the pump sees it. A commit goes into the chain, and its messages and receipts are
//! then copied to where they can be looked up. A successor copies the last commit's again, in case
//! that was cut short.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};

use super::chain::{JournalWriter, Saved, Step};
use super::losses::{Copied, report_loss};
use super::shared_record::SharedRecord;
use super::{KeyedStream, Nats, encode};
use crate::exchange::{Done, Ending, Exchange, Receipt, Record, RecoveredState, Steps};
use crate::message::{Code, Huh, Kind, Message, Payload, SYSTEM, ThreadId};

pub(crate) struct Journal {
    writer: Arc<JournalWriter>,
    recovered: RecoveredState,
    /// Until this term has used an id: whether other streams have ids that the journal has lost.
    has_lost_ids: Option<bool>,
    /// The number of the last entry that it has put in the stream of messages.
    copied_to: u64,
}

impl Journal {
    /// Reads the chain. The writer's lease must be renewed meanwhile.
    pub async fn open(writer: Arc<JournalWriter>) -> Done<Self> {
        // It is asked first, since reading ends by making sure that no successor has used ids.
        let elsewhere = writer.nats.highest_id_elsewhere().await?;
        let last = writer.read().await?;
        let (mut serial, identity) = (writer.serial(), writer.nats.identity);
        let has_lost_ids = Some(elsewhere > serial);
        if elsewhere > serial {
            report_loss("the last commits of the journal, so what they recorded is undone");
            // Those are the last ids in their streams, which need not be the highest.
            serial = elsewhere + fastrand::u64(1 << 24..1 << 25);
        }
        // From 0 the core would count up, and repeat its ids if an empty backup was restored.
        let serial = serial.max(1);
        let recovered = RecoveredState { is_durable: true, identity, serial, ..Default::default() };
        let mut journal = Self { writer, recovered, has_lost_ids, copied_to: 0 };
        journal.writer.check_copies().await?;
        journal.copy(last).await?;
        let chain = journal.writer.chain.lock().await;
        journal.recovered.state = chain.saved.state.values().flatten().cloned().collect();
        drop(chain);
        Ok(journal)
    }

    /// The highest id that an earlier coordinator may have used.
    pub fn serial(&self) -> u64 {
        self.recovered.serial
    }

    async fn copy(&mut self, step: Step) -> Done<()> {
        const AT_ONCE: usize = 128;
        let Step { records, offered, receipts, senders, failed } = step;
        let (writer, nats) = (&self.writer, &self.writer.nats);
        for record in offered.iter().filter_map(|&at| records.get(at)) {
            nats.offer(&record.record, true).await?;
        }
        let mut writes: Vec<BoxFuture<'_, Done<Option<u64>>>> = Vec::new();
        for receipt in &receipts {
            writes.push(store_receipt(&nats.messages, receipt, "").boxed());
        }
        for record in &records {
            writes.push(nats.store_shared(record).boxed());
        }
        // A few large messages can push everything else out of their stream.
        for receipt in &receipts {
            if let Some(sender) = senders.get(&receipt.key) {
                let storing = store_receipt(&nats.results, receipt, sender);
                writes.push(storing.map(|stored| stored.map(|_| None)).boxed());
            }
        }
        for (id, is_dead) in failed {
            writes
                .push(Box::pin(async move { nats.note_failure(id, is_dead).await.map(|()| None) }));
        }
        let written: Vec<_> = stream::iter(writes).buffered(AT_ONCE).try_collect().await?;
        let records: Vec<_> = records.iter().map(|shared| &shared.record).collect();
        nats.announce(&records).await;
        if let Some(&end) = written.iter().flatten().max() {
            // Entries that follow straight on from our last show that none is lost.
            let expected = self.copied_to + written.iter().flatten().count() as u64;
            if end != expected {
                writer.check_copies().await?;
            }
            self.copied_to = end;
        }
        let stored = written[receipts.len()..].iter().zip(&records);
        if let Some((Some(seq), record)) = stored.max_by_key(|(seq, _)| **seq) {
            let serial = writer.serial();
            writer.progress().copied = Some(Copied { seq: *seq, id: record.id.clone(), serial });
        }
        Ok(())
    }

    /// With the term's first ids, notes the gap that lies before them.
    fn note_gap(&mut self, steps: &Steps) {
        let mut progress = self.writer.progress();
        if let Some(is_in_use) = self.has_lost_ids.take_if(|_| steps.serial > progress.serial) {
            let posted = steps.posted.iter().map(|posted| posted.message.id);
            let ids = posted.chain(steps.receipts.iter().map(|receipt| receipt.turn));
            let (last, first) = (progress.serial, ids.fold(steps.serial, u64::min));
            progress.losses.add_gap(last, first, is_in_use);
            progress.has_unsaved_losses = true;
        }
    }
}

impl Exchange for Journal {
    fn recover(&mut self) -> RecoveredState {
        // A whole commit before now would have been one more copy of the state in memory.
        self.writer.progress().is_settled = true;
        std::mem::take(&mut self.recovered)
    }

    fn commit<'a>(&'a mut self, steps: &'a mut Steps) -> BoxFuture<'a, Done<()>> {
        self.note_gap(steps);
        let Steps { ended, posted, receipts, state, serial, activities } = std::mem::take(steps);
        let identity = self.writer.nats.identity;
        let records = activities.iter().map(|own| own.record(identity).into());
        let records =
            records.chain(posted.iter().map(|own| SharedRecord::new(own, identity))).collect();
        let offered =
            posted.iter().zip(activities.len()..).filter(|(posted, _)| posted.is_offered());
        let failed = ended.into_iter().filter(|(_, ending)| *ending != Ending::Delivered);
        let open = receipts.iter().map(|receipt| (receipt.key, *receipt)).collect();
        let mut saved = Saved { serial, state, receipts: open, ..Saved::default() };
        let senders = {
            let senders = &mut self.writer.progress().senders;
            receipts.iter().filter_map(|receipt| senders.remove_entry(&receipt.key)).collect()
        };
        let step = Step {
            records,
            senders,
            offered: offered.map(|(_, at)| at).collect(),
            receipts,
            failed: failed.map(|(id, how)| (id, how == Ending::DeadLetter)).collect(),
        };
        Box::pin(async move {
            let mut chain = self.writer.chain.lock().await;
            // Work is saved again when it starts, with its whole payload and nothing new.
            saved.state.retain(|key, value| chain.saved.state.get(key) != Some(&*value));
            self.writer.append(&mut chain, saved, Some(&step)).await?;
            drop(chain);
            let copied = self.copy(step).await;
            self.writer.progress().is_settled = copied.is_ok();
            self.writer.lose_on(copied)
        })
    }

    fn receipts(&self, keys: Vec<ThreadId>) -> BoxFuture<'static, Done<Vec<Receipt>>> {
        let writer = self.writer.clone();
        Box::pin(async move {
            let finding = keys.into_iter().map(|key| writer.receipt(key));
            let found = futures_util::future::try_join_all(finding).await;
            let found: Vec<_> = found?.into_iter().flatten().collect();
            let senders = &mut writer.progress().senders;
            found.iter().for_each(|receipt| drop(senders.remove(&receipt.key)));
            Ok(found)
        })
    }

    fn replies(
        &self,
        conversation: ThreadId,
        after: u64,
        turn: Option<u64>,
        with_inner: bool,
    ) -> BoxFuture<'static, Done<Vec<Message>>> {
        let writer = self.writer.clone();
        Box::pin(async move {
            // A coordinator that was paused must learn of its successor before it says "that is all".
            writer.renew(writer.nats.settings.lease / 2).await?;
            let mut replies =
                writer.lose_on(writer.replies(conversation, turn, with_inner).await)?;
            replies.retain(|reply| reply.id > after);
            replies.sort_by_key(|reply| reply.id);
            Ok(replies)
        })
    }

    fn find(&self, id: String) -> BoxFuture<'static, Done<Option<Record>>> {
        let writer = self.writer.clone();
        Box::pin(async move { writer.lose_on(writer.nats.find(&id).await) })
    }

    fn last_deleted(&self) -> BoxFuture<'static, Done<u64>> {
        let writer = self.writer.clone();
        Box::pin(async move {
            let last = writer.lose_on(writer.nats.last_deleted().await)?;
            Ok(last.unwrap_or(writer.serial() + 1))
        })
    }
}

impl JournalWriter {
    /// Says who has sent a message that is on its way to the pump. If it is the first with this
    /// receipt, [`Nats::sender`] will give that.
    pub fn note_sender(&self, receipt: ThreadId, sender: String) {
        self.progress().senders.entry(receipt).or_insert(sender);
    }

    /// `None` also if its turn began in a commit that is lost, and so never did.
    pub async fn receipt(&self, key: ThreadId) -> Done<Option<Receipt>> {
        let open = self.chain.lock().await.saved.receipts.get(&key).copied();
        if open.is_some() {
            return Ok(open);
        }
        let (key, nats) = (format!("receipt.{key}"), &self.nats);
        let both = futures_util::future::try_join(
            nats.messages.value::<Receipt>(&key),
            nats.results.value::<Receipt>(&key),
        );
        let found = <[_; 2]>::from(self.lose_on(both.await)?).into_iter().flatten();
        Ok(found.filter(|receipt| !self.has_lost(receipt.turn)).max_by_key(|receipt| receipt.turn))
    }

    /// The stored replies that the journal vouches for, and a huh if there may have been others.
    async fn replies(
        &self,
        conversation: ThreadId,
        turn: Option<u64>,
        with_inner: bool,
    ) -> Done<Vec<Message>> {
        let mut replies = self.nats.replies(conversation, turn, with_inner).await?;
        replies.retain(|reply| !self.has_lost(reply.id));
        self.check_copies().await?;
        let incomplete = self.progress().losses.incomplete;
        if incomplete == 0 {
            return Ok(replies);
        }
        let began = match turn {
            Some(turn) => Some(turn),
            None => {
                let first =
                    self.nats.messages.next(&format!("message.{conversation}.*.*.*"), 0).await?;
                first.and_then(|entry| self.nats.id_in(&entry.key))
            }
        };
        if began.is_none_or(|began| began <= incomplete) {
            let why = "NATS has lost stored messages, so replies may be missing here";
            let huh = Payload::from_huh(Huh::new(Code::Cancelled, why).retryable(false));
            replies.push(Message::new(incomplete, Kind::Huh, SYSTEM.into(), SYSTEM.into(), huh));
        }
        Ok(replies)
    }

    /// Finds out whether the stream of messages still has all that was copied to it.
    async fn check_copies(&self) -> Done<()> {
        let (copied, incomplete) = {
            let progress = self.progress();
            (progress.copied.clone(), progress.losses.incomplete)
        };
        if let Some(copied) = copied.filter(|copied| copied.serial > incomplete)
            && self.nats.has_lost(&copied).await?
        {
            report_loss("stored messages, so some replies and receipts are gone");
            let mut progress = self.progress();
            (progress.losses.incomplete, progress.has_unsaved_losses) = (copied.serial, true);
        }
        Ok(())
    }
}

impl Nats {
    /// Who first sent the message with this receipt, if that is still known.
    pub async fn sender(&self, receipt: ThreadId) -> Done<Option<String>> {
        Ok(self.results.last(&format!("receipt.{receipt}")).await?.map(|entry| entry.note))
    }
}

async fn store_receipt(stream: &KeyedStream, receipt: &Receipt, note: &str) -> Done<Option<u64>> {
    let key = format!("receipt.{}", receipt.key);
    if let Some(seq) = stream.put(&key, 0, note, encode(receipt)).await? {
        return Ok(Some(seq));
    }
    // It is the same one, copied before, or else one from a commit that is lost.
    let Some(old) = stream.last(&key).await? else { return Ok(None) };
    match stream.read::<Receipt>(&old).await? {
        Some(stored) if stored.turn >= receipt.turn => Ok(None),
        _ => stream.replace(&old, note, encode(receipt)).await,
    }
}
