//! What is recorded of a run beside its messages: what it asked of a model, and marks for observers.

use serde_json::json;
use tokio::time::Instant;

use super::{Core, Work};
use crate::exchange::{Posted, millis};
use crate::message::{Code, Kind, Message, Payload, ThreadId};
use crate::pump::{Consultation, Mark};

impl Core {
    pub(super) fn mark(&mut self, mark: impl FnOnce() -> Mark) {
        if let Some(marks) = &mut self.marks {
            marks.push(mark());
        }
    }

    /// The run on thread `id` is over, however it ended.
    pub(super) fn witness(
        &mut self,
        id: ThreadId,
        work: &[Work],
        since: Instant,
        failure: Option<Code>,
    ) {
        let Some(Work { message, cause, .. }) = work.last() else { return };
        let log = if self.consulting.is_empty() { None } else { self.consulting.remove(&id) };
        let consulted = log.map(|log| std::mem::take(&mut *log.lock())).unwrap_or_default();
        consulted
            .iter()
            .for_each(|consultation| _ = self.record(id, message, cause.turn, consultation));
        let now = self.now;
        self.mark(|| Mark::Ran {
            turn: cause.turn,
            thread: id,
            message: message.clone(),
            took: now - since,
            failure,
            consulted,
        });
    }

    /// It is stored like a message from the agent, on a topic of its own, but goes to no one.
    fn record(
        &mut self,
        thread: ThreadId,
        asked: &Message,
        turn: u64,
        consultation: &Consultation,
    ) -> Option<()> {
        let Consultation { model, provider, usage, began, took, text, ending } = consultation;
        let message = Message::new(
            self.next_id(),
            Kind::Reply,
            asked.to.clone(),
            asked.to.clone(),
            Payload::done(),
        );
        let (turn, serial) = (self.turns.get(&turn)?, message.id);
        let (conversation, origin) = (turn.conversation, turn.ticket.origin.clone());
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
            (format!("{}.model", asked.to), text.clone(), millis(*began));
        record.metadata["pump"] = json!({
            "serial": serial,
            "kind": "model",
            "thread": thread.to_string(),
            "model": model,
            "provider": provider,
            "input_tokens": usage.input,
            "output_tokens": usage.output,
            "seconds": took.as_secs_f64(),
            "ending": ending,
        });
        self.steps.consulted.push(record);
        Some(())
    }
}
