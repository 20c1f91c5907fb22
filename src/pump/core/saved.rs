//! The pump's state as a durable exchange keeps it.
//!
//! These records are part of the stored format: a field may be added with a default, but none
//! may be renamed or change its meaning without a migration.

use std::fmt::Write;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::thread::Step;
use super::{Cause, Conversation, Core, Gate, Keyed, Thread, Turn, Work};
use crate::exchange::Origin;
use crate::json;
use crate::message::{Form, Message, Name, ThreadId};
use crate::pump::hash::HashMap;
use crate::pump::packed::Packed;
use crate::pump::protocol::Progress;
use crate::pump::{Access, Gather};

/// Something that has changed, and is saved as it stands at the next commit.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Changed {
    Conversation(ThreadId),
    Turn(u64),
    Thread(ThreadId),
    Work(u64),
}

/// What the next commit must save. Whatever begins and ends between two commits costs nothing.
#[derive(Default)]
pub(super) struct Unsaved {
    /// Each with whether an earlier commit has stored it.
    changed: HashMap<Changed, bool>,
    /// The changed work that is still open, by its message's id.
    work: HashMap<u64, (ThreadId, Work)>,
}

impl Unsaved {
    /// Under load, one commit is much like the last.
    fn with_as_much_room(&self) -> Self {
        const MOST: usize = 1024;
        let mut next = Self::default();
        next.changed.reserve(self.changed.len().min(MOST));
        next.work.reserve(self.work.len().min(MOST));
        next
    }
}

// See also `STATE_KINDS`.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Saved {
    Conversation {
        id: ThreadId,
        client: Name,
        label: Name,
        idle_since: Option<SystemTime>,
        spent: Option<(u64, u64)>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        limited_since: Option<SystemTime>,
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        is_one_shot: bool,
        /// Set once it has expired: the id of the stored record that has its histories.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        archive: Option<u64>,
    },
    Turn {
        id: u64,
        conversation: ThreadId,
        access: Access,
        form: Form,
        origin: Option<Origin>,
        deliveries: usize,
        warned: bool,
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        has_lost_history: bool,
    },
    Thread {
        id: ThreadId,
        conversation: ThreadId,
        parent: Option<ThreadId>,
        listener: Name,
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
        #[serde(default, skip_serializing_if = "Option::is_none")]
        handoffs: Option<u8>,
        #[serde(default, rename = "protocol_step", skip_serializing_if = "Option::is_none")]
        step: Option<Step>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        protocol: Option<Box<Progress>>,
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
        /// Work that has an attempt is released too.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        released: bool,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        due: Option<SystemTime>,
        attempts: u32,
        message: Packed,
    },
}

impl Core {
    #[inline]
    pub(super) fn changed(&mut self, changed: Changed) {
        self.unsaved
            .iter_mut()
            .for_each(|unsaved| _ = unsaved.changed.entry(changed).or_insert(true));
    }

    /// It must come before any [`Core::changed`] of the new thing.
    #[inline]
    pub(super) fn created(&mut self, changed: Changed) {
        self.unsaved
            .iter_mut()
            .for_each(|unsaved| _ = unsaved.changed.entry(changed).or_insert(false));
    }

    #[inline]
    pub(super) fn save_new_work(&mut self, thread: ThreadId, work: &Work) {
        self.created(Changed::Work(work.message.id));
        self.save_work(thread, work);
    }

    #[inline]
    pub(super) fn save_work(&mut self, thread: ThreadId, work: &Work) {
        self.changed(Changed::Work(work.message.id));
        if let Some(unsaved) = &mut self.unsaved {
            let copy = Work { message: work.message.clone(), queue_permit: None, ..*work };
            unsaved.work.insert(work.message.id, (thread, copy));
        }
    }

    #[inline]
    pub(super) fn forget_work(&mut self, work: &Work) {
        self.changed(Changed::Work(work.message.id));
        self.unsaved.iter_mut().for_each(|unsaved| drop(unsaved.work.remove(&work.message.id)));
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
        self.deadlines.commit();
        let Some(unsaved) = &mut self.unsaved else { return };
        let Unsaved { changed, work } = std::mem::replace(unsaved, unsaved.with_as_much_room());
        self.steps.state.reserve(changed.len());
        for (changed, is_stored) in changed {
            let record = match changed {
                Changed::Conversation(id) => match self.conversations.get(&id) {
                    Some(found) => Some(self.conversation_record(id, found)),
                    None => self.expired.archive(id).map(|archive| expired_record(id, archive)),
                },
                Changed::Turn(id) => self.turns.get(&id).map(|turn| turn_record(id, turn)),
                Changed::Thread(id) => self.threads.get(&id).map(|own| thread_record(id, own)),
                Changed::Work(id) => work.get(&id).map(|(thread, work)| work_record(*thread, work)),
            };
            if is_stored || record.is_some() {
                self.save(|| (changed.key(), record));
            }
        }
    }

    fn conversation_record(&self, id: ThreadId, conversation: &Conversation) -> Saved {
        let spent = conversation
            .account
            .as_ref()
            .map(|account| account.meter.usage())
            .map(|usage| (usage.input, usage.output));
        let (client, label) = (conversation.client.clone(), conversation.label.clone());
        Saved::Conversation {
            id,
            client,
            label,
            idle_since: conversation.idle.map(|_| self.wall),
            spent,
            limited_since: conversation.limited_since,
            is_one_shot: conversation.is_one_shot,
            archive: None,
        }
    }

    fn save(&mut self, entry: impl FnOnce() -> (String, Option<Saved>)) {
        if self.unsaved.is_some() {
            let (key, record) = entry();
            self.steps.state.insert(key, record.as_ref().map(json::to_string));
        }
    }
}

/// A release that knows no archives takes it for a conversation that is due to be forgotten.
fn expired_record(id: ThreadId, archive: u64) -> Saved {
    Saved::Conversation {
        id,
        client: Name::default(),
        label: Name::default(),
        idle_since: Some(SystemTime::UNIX_EPOCH),
        spent: None,
        limited_since: None,
        is_one_shot: false,
        archive: Some(archive),
    }
}

fn turn_record(id: u64, turn: &Turn) -> Saved {
    let Turn { conversation, reply_to, deliveries, warned, has_lost_history, .. } = turn;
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
        has_lost_history: *has_lost_history,
    }
}

fn thread_record(id: ThreadId, thread: &Thread) -> Saved {
    let Thread { conversation, parent, gather, caller_retries, calls_taken, owing, .. } = *thread;
    Saved::Thread {
        id,
        conversation,
        parent,
        listener: thread.listener.clone(),
        keyed: thread.keyed.as_deref().copied(),
        call: Some(thread.call).filter(|call| *call != 0),
        after: thread.after,
        handoffs: thread.handoffs,
        step: thread.step,
        protocol: thread.protocol.clone(),
        gather,
        caller_retries,
        calls_taken,
        owing,
    }
}

fn work_record(thread: ThreadId, work: &Work) -> Saved {
    let Work { cause, gate, due, attempts, .. } = *work;
    let (held, released) = (gate == Gate::Held, gate == Gate::Released && attempts == 0);
    Saved::Work {
        thread,
        cause,
        held,
        released,
        due,
        attempts,
        message: Packed::new(&work.message),
    }
}

impl Changed {
    fn key(self) -> String {
        match self {
            Self::Conversation(id) => key('c', Some(id), None),
            Self::Turn(id) => key('u', None, Some(id)),
            Self::Thread(id) => key('t', Some(id), None),
            Self::Work(id) => key('w', None, Some(id)),
        }
    }
}

fn memory_key(thread: ThreadId, message: &Message) -> String {
    key('m', Some(thread), Some(message.id))
}

fn key(kind: char, thread: Option<ThreadId>, number: Option<u64>) -> String {
    let mut key = String::with_capacity(64);
    key.push(kind);
    thread.inspect(|thread| key.push_str(thread.encode(&mut [0; _])));
    number.inspect(|number| _ = write!(key, "{number}"));
    key
}
