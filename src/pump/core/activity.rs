//! What is recorded of a run beside its messages: its activities, and marks for observers.

use serde::Serialize;
use tokio::time::Instant;

use super::{Core, Work};
use crate::exchange::{StoredActivity, millis};
use crate::json;
use crate::message::{Code, Message, ThreadId};
use crate::pump::{Activity, ActivityLog, Mark};

impl Core {
    pub(super) fn mark(&mut self, mark: impl FnOnce() -> Mark) {
        if let Some(marks) = &mut self.marks {
            marks.push(mark());
        }
    }

    /// The run on thread `id` is over, however it ended.
    pub(super) fn record_run(
        &mut self,
        id: ThreadId,
        work: &[Work],
        log: Option<ActivityLog>,
        since: Instant,
        failure: Option<Code>,
    ) {
        let Some(Work { message, cause, .. }) = work.last() else { return };

        let activities = log.map(|log| std::mem::take(&mut *log.lock())).unwrap_or_default();
        activities.iter().for_each(|activity| _ = self.record(id, message, cause.turn, activity));
        let now = self.now;
        self.mark(|| Mark::Ran {
            turn: cause.turn,
            thread: id,
            message: message.clone(),
            took: now - since,
            failure,
            activities,
        });
    }

    fn record(
        &mut self,
        thread: ThreadId,
        asked: &Message,
        turn: u64,
        activity: &Activity,
    ) -> Option<()> {
        let Activity { kind, usage, began, took, text, details } = activity;
        let (serial, turn) = (self.next_id(), self.turns.get(&turn)?);
        let (input_tokens, output_tokens, seconds) =
            (usage.input, usage.output, took.as_secs_f64());
        let own = Metadata { serial, kind, thread, input_tokens, output_tokens, seconds };
        let mut metadata = Vec::with_capacity(256 + details.as_bytes().len());
        metadata.extend_from_slice(br#"{"pump":"#);
        json::append(&mut metadata, &own);
        metadata.pop();
        metadata.extend_from_slice(details.as_bytes());
        metadata.extend_from_slice(b"}}");
        self.steps.activities.push(StoredActivity {
            serial,
            parent: asked.id,
            listener: asked.to.clone(),
            kind: kind.clone(),
            conversation: turn.conversation,
            origin: turn.reply_to.origin.clone(),
            created_at: millis(*began),
            body: text.clone(),
            metadata,
        });
        Some(())
    }
}

/// What is stored of every activity, before its details.
#[derive(Serialize)]
struct Metadata<'a> {
    serial: u64,
    kind: &'a str,
    thread: ThreadId,
    input_tokens: u64,
    output_tokens: u64,
    seconds: f64,
}
