//! Bringing back what an earlier pump saved.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::saved::Saved;
use super::{Conversation, Core, Gate, Thread, Turn, Work};
use crate::exchange::{Done, Exchange, ExchangeError, STATE_KINDS};
use crate::message::{Kind, Message, ThreadId};
use crate::pump::hash::HashMap;
use crate::pump::outbox::ReturnAddress;
use crate::pump::{Account, Gather, Meter, Usage};

/// Where ids go on from. The store may be a backup, which does not know of the ids that were given
/// out after it was made. The clock does: no durable pump uses as many as one id a microsecond.
pub(super) fn first_serial(stored: u64, now: SystemTime) -> u64 {
    let clock = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64;
    match stored {
        0 => 0,
        _ if stored < clock => clock,
        // The clock has been set back, so two starts from one backup can differ only by chance.
        _ => stored + fastrand::u64(1 << 32..1 << 40),
    }
}

/// Each thread's history, with the `order` of each message.
type Histories = HashMap<ThreadId, Vec<(u64, Message)>>;

impl Core {
    /// Takes up what an earlier pump left open, and returns how many deliveries that is. It reads
    /// a record at a time, so that a backlog takes no more memory than it did in that pump.
    pub(in crate::pump) fn restore(
        &mut self,
        mut page: Vec<String>,
        exchange: &mut dyn Exchange,
    ) -> Done<usize> {
        let damaged = |why: &dyn std::fmt::Display| {
            ExchangeError(format!("the exchange's saved state is damaged: {why}"))
        };
        let (mut histories, was_stopped) = (Histories::default(), exchange.was_stopped());
        page.sort_by_cached_key(|json| STATE_KINDS.iter().position(|own| json.starts_with(own.1)));
        loop {
            for json in page {
                let record = serde_json::from_str(&json).map_err(|error| damaged(&error))?;
                self.restore_one(record, &mut histories, was_stopped)
                    .ok_or_else(|| damaged(&"its records do not fit together"))?;
            }
            page = exchange.recover_more()?;
            if page.is_empty() {
                break;
            }
        }
        self.conversations.values_mut().for_each(|own| own.turns.sort_unstable());
        let mut threads = Vec::with_capacity(self.threads.len());
        for (&id, thread) in self.threads.iter_mut() {
            thread.history = histories.remove(&id).map(|mut history| {
                history.sort_by_key(|(order, _)| *order);
                Arc::new(history.into_iter().map(|(_, message)| message).collect())
            });
            let wants_first = thread.gather == Some(Gather::First);
            let order =
                |work: &Work| (wants_first && work.message.kind == Kind::Huh, work.message.id);
            // A hand-off or a forwarded call was put before the caller's own, which are less deep.
            let depth = |work: &Work| thread.handoffs.map(|_| Reverse(work.cause.hops));
            thread.calls.make_contiguous().sort_by_key(|work| (depth(work), work.message.id));
            thread.replies.make_contiguous().sort_by_key(order);
            // A timer that has begun had one of its listener's slots, and gets it back first.
            let next =
                thread.next_work().map(|own| (own.due.is_none(), own.attempts, own.message.id));
            threads.push((next, id));
        }
        for (_, id) in &threads {
            let parent = self.threads.get(id).and_then(|thread| thread.parent);
            parent
                .and_then(|parent| self.threads.get_mut(&parent))
                .map(|own| own.children.insert(*id));
        }
        self.adopt_protocols(&self.table.clone());
        self.hold_queued();
        threads.sort_unstable_by_key(|(next, _)| *next);
        threads.into_iter().for_each(|(_, id)| self.wake(id));
        self.counts.posted += self.backlog as u64;
        Ok(self.backlog)
    }

    fn restore_one(
        &mut self,
        record: Saved,
        histories: &mut Histories,
        was_stopped: bool,
    ) -> Option<()> {
        match record {
            Saved::Conversation { id, archive: Some(archive), .. } => self.expired.add(id, archive),
            Saved::Conversation {
                id,
                client,
                label,
                idle_since,
                spent,
                limited_since,
                is_one_shot,
                ..
            } => {
                let account = spent.map(|(input, output)| {
                    let account = Account {
                        conversation: id,
                        client: client.as_str().into(),
                        meter: Meter::default(),
                    };
                    account.meter.add(Usage { input, output });
                    Arc::new(account)
                });
                let idle = idle_since.map(|since| {
                    let age = self.wall.duration_since(since).unwrap_or(Duration::ZERO);
                    (self.now + self.table.limits.idle_timeout.saturating_sub(age), self.next_id())
                });
                self.idle.extend(idle.map(|key| (key, id)));
                let new = Conversation::new(client, label);
                self.conversations
                    .insert(id, Conversation { idle, account, limited_since, is_one_shot, ..new });
            }
            Saved::Turn {
                id,
                conversation,
                access,
                form,
                origin,
                deliveries,
                warned,
                has_lost_history,
            } => {
                let found = self.conversations.get_mut(&conversation)?;
                found.turns.push(id);
                let reply_to = ReturnAddress::disconnected(
                    found.client.clone(),
                    access,
                    found.label.clone(),
                    form,
                    origin.map(Arc::new),
                );
                self.turns.insert(
                    id,
                    Box::new(Turn {
                        conversation,
                        reply_to,
                        followers: Vec::new(),
                        open: 0,
                        deliveries,
                        warned,
                        has_lost_history,
                    }),
                );
            }
            Saved::Thread {
                id,
                conversation,
                parent,
                listener,
                gather,
                caller_retries,
                calls_taken,
                owing,
                keyed,
                call,
                after,
                handoffs,
                step,
                protocol,
            } => {
                self.conversations
                    .get_mut(&conversation)?
                    .threads
                    .extend(parent.is_none().then_some(id));
                self.successors.extend(after.map(|previous| (previous, id)));
                let thread = Thread {
                    call: call.unwrap_or(0),
                    after,
                    handoffs,
                    step,
                    protocol,
                    gather,
                    caller_retries,
                    calls_taken,
                    owing,
                    keyed: keyed.map(Box::new),
                    ..Thread::new(conversation, parent, listener)
                };
                self.threads.insert(id, Box::new(thread));
            }
            Saved::Memory { thread, order, message } => {
                self.threads.get(&thread)?;
                histories
                    .entry(thread)
                    .or_default()
                    .push((order, message.unpack(&self.table, true)?));
            }
            Saved::Work { thread, cause, held, released, due, attempts, message } => {
                self.held.extend(held.then_some((message.id, thread)));
                self.question_deadlines.extend(due.filter(|_| held).map(|due| (due, message.id)));
                let gate = match held {
                    true => Gate::Held,
                    false if released || attempts > 0 => Gate::Released,
                    false => Gate::Unasked,
                };
                // A run that was cut short on purpose says nothing against its message.
                let attempts = attempts.saturating_sub(was_stopped.into());
                let message = message.unpack(&self.table, false)?;
                let work = Work { gate, due, attempts, ..Work::new(message, cause) };
                self.turns.get_mut(&cause.turn)?.open += 1;
                self.put_in_mailbox(thread, work)?;
            }
        }
        Some(())
    }
}
