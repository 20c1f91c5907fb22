//! Conversations between their client's messages. One that has been idle too long leaves memory:
//! a durable exchange stores its histories as one record, which its next message brings back.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Cause, Changed, Conversation, Core, Thread};
use crate::exchange::{StoredActivity, millis};
use crate::message::{Code, Kind, Name, Payload, ThreadId};
use crate::pump::Gather;
use crate::pump::hash::HashMap;
use crate::pump::packed::Packed;
use crate::pump::submission::{Intent, Submission};

/// How many expired conversations are told apart from new ones, unless more may be idle.
const MAX_EXPIRED: usize = 100_000;
/// After a long stop all conversations are due at once, and must not make one huge commit.
const MAX_ARCHIVED_BYTES: usize = 8 << 20;

/// The conversations that had a history when they expired. Only for them is the exchange asked, so
/// that a new conversation costs no read.
#[derive(Default)]
pub(super) struct Expired {
    /// Each with the id of its archive, which the exchange need not have.
    archives: HashMap<ThreadId, u64>,
    oldest_first: BTreeMap<u64, ThreadId>,
}

/// A conversation that has expired, and in which its client has written again.
pub(in crate::pump) struct Returning {
    pub conversation: ThreadId,
    client: Name,
    label: Name,
}

/// One thread in an archive. It is part of the stored format: a field may be added with a default.
#[derive(Serialize, Deserialize)]
struct ArchivedThread {
    id: ThreadId,
    listener: Name,
    handoffs: Option<u8>,
    history: Vec<Packed>,
}

impl Expired {
    pub fn add(&mut self, conversation: ThreadId, archive: u64) {
        self.archives.insert(conversation, archive);
        self.oldest_first.insert(archive, conversation);
    }

    #[inline]
    pub fn archive(&self, conversation: ThreadId) -> Option<u64> {
        self.archives.get(&conversation).copied()
    }
}

impl Core {
    /// Takes out of memory the conversations that have been idle too long, or that are too many.
    pub(super) fn expire(&mut self) {
        let mut archived_bytes = 0;
        while let Some((&key, &id)) = self.idle.first_key_value()
            && (key.0 <= self.now || self.idle.len() > self.table.limits.max_idle_conversations)
            && archived_bytes < MAX_ARCHIVED_BYTES
        {
            self.idle.remove(&key);
            self.changed(Changed::Conversation(id));
            let continued = self.continued_threads(id);
            let may_return = self.conversations.get(&id).is_some_and(|own| !own.is_one_shot);
            if may_return && !continued.is_empty() {
                archived_bytes += self.archive(id, &continued, key.1).unwrap_or(0);
            }
            for thread in self.conversations.remove(&id).into_iter().flat_map(|own| own.threads) {
                self.detach(thread);
            }
        }
        while self.expired.archives.len()
            > MAX_EXPIRED.max(self.table.limits.max_idle_conversations)
            && let Some((_, oldest)) = self.expired.oldest_first.pop_first()
        {
            self.forget_expired(oldest);
        }
    }

    /// Returns whether the conversation had expired.
    #[inline]
    pub(super) fn forget_expired(&mut self, id: ThreadId) -> bool {
        let archives = &mut self.expired.archives;
        let Some(archive) = (!archives.is_empty()).then(|| archives.remove(&id)).flatten() else {
            return false;
        };
        self.expired.oldest_first.remove(&archive);
        self.changed(Changed::Conversation(id));
        true
    }

    /// `None` unless the submission needs its conversation's archive.
    #[inline]
    pub(in crate::pump) fn returning(&self, submission: &Submission) -> Option<Returning> {
        let Submission { conversation, reply_to, intent: Intent::Send { .. }, .. } = submission
        else {
            return None;
        };
        self.expired.archive(*conversation).map(|_| Returning {
            conversation: *conversation,
            client: reply_to.client.clone(),
            label: reply_to.label.clone(),
        })
    }

    /// The id in the exchange of an expired conversation's archive.
    pub(in crate::pump) fn archive_id(&self, conversation: ThreadId) -> Option<String> {
        self.expired.archive(conversation).map(|serial| self.identity.message_id(serial))
    }

    /// Makes an expired conversation idle again. If its archive cannot be read, it stays expired.
    pub(in crate::pump) fn revive(&mut self, returning: Returning, archive: &str) -> Option<()> {
        let Returning { conversation, client, label } = returning;
        let mut threads = Vec::new();
        for archived in serde_json::from_str::<Vec<ArchivedThread>>(archive).ok()? {
            let ArchivedThread { id, listener, handoffs, history } = archived;
            let history = history.into_iter().map(|packed| packed.unpack(&self.table, true));
            threads.push((id, listener, handoffs, history.collect::<Option<Vec<_>>>()?));
        }
        self.forget_expired(conversation);
        let expiry = (self.now + self.table.limits.idle_timeout, self.next_id());
        self.idle.insert(expiry, conversation);
        let idle = Conversation { idle: Some(expiry), ..Conversation::new(client, label) };
        self.conversations.insert(conversation, idle);
        for (id, listener, handoffs, history) in threads {
            history.iter().for_each(|message| self.save_memory(id, message));
            let history = (!history.is_empty()).then(|| Arc::new(history));
            // A history that lasts for one call would be dropped before the next had begun.
            let gather = self.table.get(&listener).and_then(|own| own.gather);
            let gather = gather.filter(|gather| *gather != Gather::Scoped);
            let new = Thread::new(conversation, None, listener);
            self.add_first_thread(id, Thread { history, handoffs, gather, ..new });
        }
        Some(())
    }

    /// It follows the turn's other replies, so that a client which takes the first gets its answer.
    pub(super) fn tell_of_lost_history(&mut self, turn: u64) {
        const NOTICE: &str = "<history-lost>This conversation was idle for too long, and its \
            earlier messages are no longer kept. It has begun anew with this one.</history-lost>";
        if let Some(payload) = Payload::restore(NOTICE.into(), None) {
            let notice = self.system_message(Kind::Reply, payload);
            self.answer(None, Cause { message: 0, turn, hops: 0, retries: 0 }, notice);
        }
    }

    /// How a run of a metered listener has ended.
    pub(super) fn note_limit(&mut self, id: ThreadId, failure: Option<Code>) {
        let Some(conversation) = self.conversations.get_mut(&id) else { return };
        match failure {
            Some(Code::Budget | Code::Limit) => {
                conversation.limited_since.get_or_insert(self.wall);
            }
            Some(_) => {}
            None => conversation.limited_since = None,
        }
    }

    /// What counts over a whole conversation starts again when that expires. A client that keeps
    /// trying would put that off for ever, so `idle_timeout` at a limit has the same effect.
    pub(super) fn renew_limits(&mut self, id: ThreadId) {
        let Some(conversation) = self.conversations.get_mut(&id) else { return };
        let (wall, wait) = (self.wall, self.table.limits.idle_timeout);
        if conversation.limited_since.take_if(|since| *since + wait <= wall).is_some() {
            conversation.account = None;
            for first in conversation.threads.clone() {
                self.threads.entry(first).and_modify(|thread| thread.calls_taken = 0);
                self.changed(Changed::Thread(first));
            }
        }
    }

    /// The threads that the client's next messages would continue.
    pub(super) fn continued_threads(&self, id: ThreadId) -> Vec<ThreadId> {
        let firsts = self.conversations.get(&id).into_iter().flat_map(|own| &own.threads);
        let is_continued = |first: &ThreadId| {
            self.threads.get(first).is_some_and(|own| own.keyed.is_none() && own.has_past())
        };
        firsts.copied().filter(is_continued).collect()
    }

    pub(super) fn add_first_thread(&mut self, id: ThreadId, thread: Thread) {
        self.conversations.entry(thread.conversation).and_modify(|own| own.threads.push(id));
        self.threads.insert(id, Box::new(thread));
        self.changed(Changed::Thread(id));
    }

    /// Notes that the conversation has expired, and stores these threads if it can. It gives the
    /// bytes stored. `turn` stands as the record's parent, since no message has caused it.
    fn archive(&mut self, conversation: ThreadId, firsts: &[ThreadId], turn: u64) -> Option<usize> {
        let serial = self.next_id();
        self.expired.add(conversation, serial);
        self.unsaved.as_ref()?;
        let mut threads = Vec::new();
        for &id in firsts {
            self.trim_history(id);
            let thread = self.threads.get(&id)?;
            let history = thread.history.iter().flat_map(|history| history.iter());
            let (listener, history) = (thread.listener.clone(), history.map(Packed::new).collect());
            threads.push(ArchivedThread { id, listener, handoffs: thread.handoffs, history });
        }
        let body = serde_json::to_string(&threads).ok()?;
        let ArchivedThread { id: thread, listener, .. } = threads.into_iter().next()?;
        // An exchange is sized for records no larger than a message.
        let most = self.table.limits.text.max_message_bytes.max(MAX_ARCHIVED_BYTES);
        let bytes = Some(body.len()).filter(|bytes| *bytes <= most)?;
        let metadata = json!({"pump": {"serial": serial, "kind": "history", "thread": thread}});
        self.steps.activities.push(StoredActivity {
            serial,
            parent: turn,
            listener,
            kind: "history".into(),
            conversation,
            origin: None,
            created_at: millis(self.wall),
            body,
            metadata: metadata.to_string().into(),
        });
        Some(bytes)
    }
}
