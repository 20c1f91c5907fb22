//! What is recorded of a run beside its messages: its activities, and marks for observers.

use serde_json::json;
use tokio::time::Instant;

use super::{Core, Work};
use crate::exchange::{Posted, millis};
use crate::message::{Code, Kind, Message, Payload, ThreadId};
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

    /// It is stored like a message from the listener, on a topic of its own, but goes to no one.
    fn record(
        &mut self,
        thread: ThreadId,
        asked: &Message,
        turn: u64,
        activity: &Activity,
    ) -> Option<()> {
        let Activity { kind, usage, began, took, text, details } = activity;
        let message = Message::new(
            self.next_id(),
            Kind::Reply,
            asked.to.clone(),
            asked.to.clone(),
            Payload::done(),
        );
        let (turn, serial) = (self.turns.get(&turn)?, message.id);
        let (conversation, origin) = (turn.conversation, turn.reply_to.origin.clone());
        let posted = Posted {
            message,
            parent: asked.id,
            conversation,
            thread,
            answers: None,
            origin,
            at: self.wall,
        };
        let mut record = posted.record(self.identity);
        (record.topic, record.body, record.created_at) =
            (format!("{}.{kind}", asked.to), text.clone(), millis(*began));
        record.metadata["pump"] = json!({
        "serial": serial,
        "kind": kind,
        "thread": thread.to_string(),

        "input_tokens": usage.input,
        "output_tokens": usage.output,
        "seconds": took.as_secs_f64(),
        });
        record.metadata["pump"].as_object_mut()?.extend(details.clone());
        self.steps.activities.push(record);
        Some(())
    }
}
