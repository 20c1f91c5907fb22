//! The pump's state as a durable exchange keeps it, and bringing it back after a crash.
//!
//! These records are part of the stored format: a field may be added with a default, but none
//! may be renamed or change its meaning without a migration.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::{Cause, Conversation, Core, Keyed, Thread, Turn, Work};
use crate::exchange::Origin;
use crate::message::{Form, Message, ThreadId};
use crate::pump::outbox::ReturnAddress;
use crate::pump::packed::Packed;
use crate::pump::{Access, Account, Gather, Meter, Usage};

/// Something that has changed, and is saved as it stands at the next commit.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Changed {
    Conversation(ThreadId),
    Turn(u64),
    Thread(ThreadId),
}

// Each kind needs the ones before it to be in place, and is restored in this order.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Saved {
    Conversation {
        id: ThreadId,
        client: String,
        label: String,
        idle_since: Option<SystemTime>,
        spent: Option<(u64, u64)>,
    },
    Turn {
        id: u64,
        conversation: ThreadId,
        access: Access,
        form: Form,
        origin: Option<Origin>,
        deliveries: usize,
        warned: bool,
    },
    Thread {
        id: ThreadId,
        conversation: ThreadId,
        parent: Option<ThreadId>,
        listener: String,
        gather: Option<Gather>,
        caller_retries: u32,
        calls_taken: usize,
        owing: Option<Cause>,
        #[serde(default, rename = "step", skip_serializing_if = "Option::is_none")]
        keyed: Option<Keyed>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        call: Option<u64>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        after: Option<ThreadId>,
    },
    Memory {
        thread: ThreadId,
        order: u64,
        message: Packed,
    },
    Work {
        thread: ThreadId,
        cause: Cause,
        held: bool,
        attempts: u32,
        message: Packed,
    },
}

impl Core {
    #[inline]
    pub(super) fn changed(&mut self, changed: Changed) {
        self.unsaved.iter_mut().for_each(|unsaved| _ = unsaved.insert(changed));
    }

    #[inline]
    pub(super) fn save_work(&mut self, thread: ThreadId, work: &Work) {
        let Work { cause, held, attempts, .. } = *work;
        self.save(|| {
            (
                work_key(work),
                Some(Saved::Work {
                    thread,
                    cause,
                    held,
                    attempts,
                    message: Packed::new(&work.message),
                }),
            )
        });
    }

    #[inline]
    pub(super) fn forget_work(&mut self, work: &Work) {
        self.save(|| (work_key(work), None));
    }

    pub(super) fn save_memory(&mut self, thread: ThreadId, message: &Message) {
        let order = self.next_id();
        self.save(|| {
            (
                memory_key(thread, message),
                Some(Saved::Memory { thread, order, message: Packed::new(message) }),
            )
        });
    }

    pub(super) fn forget_memories(&mut self, thread: ThreadId, messages: &[Message]) {
        messages.iter().for_each(|message| self.save(|| (memory_key(thread, message), None)));
    }

    /// Completes the steps that are about to be committed.
    pub(in crate::pump) fn seal(&mut self) {
        self.steps.serial = self.serial;
        for changed in self.unsaved.as_mut().map(std::mem::take).into_iter().flatten() {
            let entry = match changed {
                Changed::Conversation(id) => (
                    format!("c{id}"),
                    self.conversations.get(&id).map(|found| self.conversation_record(id, found)),
                ),
                Changed::Turn(id) => {
                    (format!("u{id}"), self.turns.get(&id).map(|turn| turn_record(id, turn)))
                }
                Changed::Thread(id) => (
                    format!("t{id}"),
                    self.threads.get(&id).map(|thread| thread_record(id, thread)),
                ),
            };
            self.save(|| entry);
        }
    }

    /// Takes up what an earlier pump left open. Returns how many deliveries that is.
    pub(in crate::pump) fn restore(&mut self, state: &[String]) -> Result<usize, String> {
        let mut records = state
            .iter()
            .map(|json| serde_json::from_str(json))
            .collect::<Result<Vec<Saved>, _>>()
            .map_err(|error| error.to_string())?;
        records.sort_by_key(|record| match record {
            Saved::Conversation { .. } => (0, 0),
            Saved::Turn { id, .. } => (1, *id),
            Saved::Thread { .. } => (2, 0),
            Saved::Memory { order, .. } => (3, *order),
            Saved::Work { message, .. } => (4, message.id),
        });
        records
            .into_iter()
            .try_for_each(|record| self.restore_one(record))
            .ok_or("its records do not fit together")?;
        let mut threads: Vec<_> = self
            .threads
            .iter()
            .map(|(id, thread)| {
                (
                    thread.next_work().map(|work| (work.attempts, work.message.id)),
                    *id,
                    thread.parent,
                )
            })
            .collect();
        for &(_, id, parent) in &threads {
            parent
                .and_then(|parent| self.threads.get_mut(&parent))
                .map(|parent| parent.children.insert(id));
        }
        threads.sort_unstable_by_key(|(next, ..)| *next);
        threads.into_iter().for_each(|(_, id, _)| self.wake(id));
        self.counts.posted += self.backlog as u64;
        Ok(self.backlog)
    }

    fn restore_one(&mut self, record: Saved) -> Option<()> {
        match record {
            Saved::Conversation { id, client, label, idle_since, spent } => {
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
                let (client, label) = (client.into(), label.into());
                self.conversations.insert(
                    id,
                    Conversation {
                        client,
                        label,
                        threads: Default::default(),
                        turns: Default::default(),
                        idle,
                        account,
                    },
                );
            }
            Saved::Turn { id, conversation, access, form, origin, deliveries, warned } => {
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
                    Turn {
                        conversation,
                        reply_to,
                        followers: Vec::new(),
                        open: 0,
                        deliveries,
                        warned,
                    },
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
            } => {
                self.conversations
                    .get_mut(&conversation)?
                    .threads
                    .extend(parent.is_none().then_some(id));
                self.successors.extend(after.map(|previous| (previous, id)));
                let thread = Thread {
                    call: call.unwrap_or(0),
                    after,
                    gather,
                    caller_retries,
                    calls_taken,
                    owing,
                    keyed: keyed.map(Box::new),

                    ..Thread::new(conversation, parent, listener.into())
                };
                self.threads.insert(id, Box::new(thread));
            }
            Saved::Memory { thread, message, .. } => {
                let message = message.unpack(&self.table, true)?;
                Arc::make_mut(self.threads.get_mut(&thread)?.history.get_or_insert_default())
                    .push(message);
            }
            Saved::Work { thread, cause, held, attempts, message } => {
                self.held.extend(held.then_some((message.id, thread)));
                let work = Work {
                    message: message.unpack(&self.table, false)?,
                    cause,
                    held,
                    attempts,
                    queue_permit: None,
                };
                self.turns.get_mut(&cause.turn)?.open += 1;
                self.put_in_mailbox(thread, work)?;
            }
        }
        Some(())
    }

    fn conversation_record(&self, id: ThreadId, conversation: &Conversation) -> Saved {
        let spent = conversation
            .account
            .as_ref()
            .map(|account| account.meter.usage())
            .map(|usage| (usage.input, usage.output));
        let (client, label) = (conversation.client.to_string(), conversation.label.to_string());
        Saved::Conversation {
            id,
            client,
            label,
            idle_since: conversation.idle.map(|_| self.wall),
            spent,
        }
    }

    fn save(&mut self, entry: impl FnOnce() -> (String, Option<Saved>)) {
        if self.unsaved.is_some() {
            let (key, record) = entry();
            self.steps.state.insert(
                key,
                record.map(|record| {
                    serde_json::to_string(&record).expect("a record has only text keys")
                }),
            );
        }
    }
}

fn turn_record(id: u64, Turn { conversation, reply_to, deliveries, warned, .. }: &Turn) -> Saved {
    let (access, form, origin) =
        (reply_to.access, reply_to.form, reply_to.origin.as_deref().cloned());
    Saved::Turn {
        id,
        conversation: *conversation,
        access,
        form,
        origin,
        deliveries: *deliveries,
        warned: *warned,
    }
}

fn thread_record(id: ThreadId, thread: &Thread) -> Saved {
    let Thread { conversation, parent, gather, caller_retries, calls_taken, owing, .. } = *thread;
    Saved::Thread {
        id,
        conversation,
        parent,
        listener: thread.listener.to_string(),
        keyed: thread.keyed.as_deref().copied(),
        call: Some(thread.call).filter(|call| *call != 0),
        after: thread.after,
        gather,
        caller_retries,
        calls_taken,
        owing,
    }
}

fn work_key(work: &Work) -> String {
    format!("w{}", work.message.id)
}

fn memory_key(thread: ThreadId, message: &Message) -> String {
    format!("m{thread}{}", message.id)
}
