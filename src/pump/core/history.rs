//! What a thread remembers, and how that is kept within its limits.

use std::sync::Arc;

use super::{Core, Work};
use crate::message::{Kind, Message, Name, Payload, Role, ThreadId};
use crate::pump::{Limits, Listener};

/// The root tag of a note that stands for older messages. The latest is never trimmed. The
/// messages whose ids are in its attribute `replaces` are dropped at once.
const SUMMARY: &str = "summary";
/// The note that the pump leaves where a model's history has lost messages.
const FORGOTTEN: &str = "<forgotten></forgotten>";

impl Core {
    pub(super) fn remember(&mut self, id: ThreadId, message: &Message, role: Role) {
        if let Some(thread) = self.threads.get_mut(&id).filter(|thread| thread.keeps_history()) {
            let message = Message { role, ..message.clone() };
            Arc::make_mut(thread.history.get_or_insert_default()).push(message.clone());
            self.save_memory(id, &message);
        }
    }

    pub(super) fn keep_note(&mut self, id: ThreadId, from: &Name, payload: Payload) {
        if let Some(ids) = replaced_by(&payload)
            && let Some(history) = self.threads.get_mut(&id).and_then(|own| own.history.as_mut())
        {
            let replaced: Vec<_> =
                Arc::make_mut(history).extract_if(.., |old| ids.contains(&old.id)).collect();
            self.forget_memories(id, &replaced);
        }
        let note = self.message(Kind::Reply, from.clone(), from.clone(), payload);
        self.remember(id, &note, Role::Note);
    }

    /// Readies thread `id` for a call. Doing it twice for one call changes nothing more.
    pub(super) fn begin_call(&mut self, id: ThreadId, listener: &Listener, call: &Work) {
        let Some(thread) = self.threads.get_mut(&id) else { return };
        thread.gather = listener.gather;
        // The exchange that led to a hand-off is what the new listener must see.
        if call.is_handoff() {
            return;
        }
        if thread.handoffs.is_some() || !listener.handoffs.is_empty() {
            thread.handoffs = Some(0);
        }
        if thread.history.is_some() {
            self.trim_history(id);
        } else if thread.parent.is_none()
            && self.turns.get(&call.cause.turn).is_some_and(|turn| turn.has_lost_history)
            && thread.is_chat(&self.table)
        {
            self.note_gap(id);
        }
    }

    pub(super) fn trim_history(&mut self, id: ThreadId) {
        let Some(thread) = self.threads.get_mut(&id) else { return };
        let (limits, listener) = (&self.table.limits, self.table.get(&thread.listener));
        let (most, max_bytes) = (limits.max_history, limits.text.max_message_bytes);
        let (most, max_bytes) = match listener {
            _ if !thread.keeps_history() => (0, 0),
            Some(own) if own.handler.bounds_history() => {
                (most.max(1 << 16), max_bytes.saturating_mul(8))
            }
            _ => (most, max_bytes),
        };
        let is_chat = most > 0 && thread.is_chat(&self.table);
        let Some(history) = &mut thread.history else { return };
        let end = excess(history, most, max_bytes);
        if end == 0 {
            return;
        }
        let kept = if is_chat { essentials(history, end, limits) } else { Vec::new() };
        let is_dropped = |message: &mut Message| !kept.contains(&message.id);
        let dropped: Vec<_> = Arc::make_mut(history).extract_if(..end, is_dropped).collect();
        thread.history.take_if(|history| history.is_empty());
        self.forget_memories(id, &dropped);
        if is_chat && !dropped.is_empty() {
            self.note_gap(id);
        }
    }

    fn note_gap(&mut self, id: ThreadId) {
        if let Some(payload) = Payload::restore(FORGOTTEN.into(), None) {
            let note = self.system_message(Kind::Reply, payload);
            self.remember(id, &note, Role::Note);
        }
    }
}

fn replaced_by(note: &Payload) -> Option<foldhash::HashSet<u64>> {
    let (start_tag, _) = note.xml().split_once('>').filter(|_| note.root() == SUMMARY)?;
    let (ids, _) = start_tag.split_once(" replaces=\"")?.1.split_once('"')?;
    Some(ids.split(' ').filter_map(|id| id.parse().ok()).collect())
}

/// How many of the oldest messages must go. They go by exchanges, each a call with all that followed
/// it. Of a long history a quarter goes, so that a prompt's beginning seldom changes.
fn excess(history: &[Message], most: usize, max_bytes: usize) -> usize {
    let oldest_within = |most: usize| {
        let (mut count, mut bytes) = (0, 0);
        let fitting = history.iter().rev().take_while(|message| {
            count += usize::from(message.role != Role::Note);
            bytes += message.payload.xml().len();
            count <= most && bytes <= max_bytes
        });
        let oldest = history.len() - fitting.count();
        (oldest, history[oldest..].iter().position(Message::begins_exchange).map(|at| oldest + at))
    };
    match oldest_within(most) {
        (0, _) => 0,
        (_, Some(needed)) => {
            oldest_within(most - if most < 32 { 0 } else { most / 4 }).1.unwrap_or(needed)
        }
        (_, None) => history.len(),
    }
}

/// The ids of the messages that stay although they stand before `end`: the latest summary, and if
/// even the last exchange is too long, its call and its reply.
fn essentials(history: &[Message], end: usize, limits: &Limits) -> Vec<u64> {
    let is_summary = |own: &&Message| own.role == Role::Note && own.payload.root() == SUMMARY;
    let mut kept = Vec::from_iter(history.iter().rfind(is_summary));
    if end == history.len()
        && limits.max_history >= 2
        && let Some(start) = history.iter().rposition(Message::begins_exchange)
    {
        kept.push(&history[start]);
        kept.extend(history[start..].iter().rfind(|own| own.is_sent() && own.kind == Kind::Reply));
    }
    kept.retain(|message| message.payload.xml().len() <= limits.text.max_message_bytes / 4);
    kept.into_iter().map(|message| message.id).collect()
}
