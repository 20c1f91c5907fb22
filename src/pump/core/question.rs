//! Questions: held calls that a person answers in the place of their listener's handler.

use tokio::time::Instant;

use super::{Core, State, Thread, Work};
use crate::message::{Code, Huh, Kind, Message, Role};
use crate::pipeline::Outcome;
use crate::pump::packed::Packed;
use crate::pump::{Question, said};
use crate::xml;

/// How much of a conversation is shown beside a question. The inspector has all of it.
const MAX_LINES: usize = 20;
const MAX_LINE_BYTES: usize = 2000;

impl Core {
    pub(super) fn is_question(&self, held: &Work) -> bool {
        self.table.get(&held.message.to).is_some_and(|listener| listener.asks_person)
    }

    /// What the person needs beside the held call itself, if it is a question.
    pub(super) fn question(&self, thread: &Thread, held: &Work) -> Option<Question> {
        let listener = self.table.get(&held.message.to).filter(|own| own.asks_person)?;
        let line = |message: &Message| {
            let text = said(message.payload.xml());
            (message.from.clone(), xml::clip(&text, MAX_LINE_BYTES).into_owned())
        };
        // Tools' calls and results, and the notes of earlier hand-offs, were not said to the caller.
        let is_dialogue = |message: &&Message| match message.kind {
            Kind::Call => message.role == Role::Received && message.in_reply_to == 0,
            _ => message.role == Role::Sent,
        };
        let history = thread.history.iter().flat_map(|history| history.iter().rev());
        let mut earlier: Vec<_> = history.filter(is_dialogue).take(MAX_LINES).map(line).collect();
        earlier.reverse();
        let later = thread.calls.iter().filter(|work| !work.is_held()).take(MAX_LINES);
        Some(Question {
            is_handed_over: thread.handoffs.is_some(),
            handoffs: listener.handoffs.clone(),
            earlier,
            later: later.map(|work| line(&work.message)).collect(),
        })
    }

    /// Ends a question as a run of its handler would. `None` if it no longer waits.
    pub(in crate::pump) fn answer_question(&mut self, call: u64, answer: Packed) -> Option<()> {
        let (id, _, held) = self.find_held(call)?;
        let listener = self.table.get(&held.message.to).filter(|own| own.asks_person)?.clone();
        // After a reload, the listener's old handler may still be at work on the thread.
        self.threads.get(&id).filter(|thread| matches!(thread.state, State::Waiting))?;
        let Message { kind, to, payload, .. } = answer.unpack(&self.table, false)?;
        let outcome = match kind {
            Kind::Call => listener.hands_to(&to).then_some(Outcome::Call { to, payload })?,
            _ => Outcome::Reply(payload),
        };
        let work = self.take_unrun(id, call, None)?;
        self.queues.get_or_default(listener.name()).handled += 1;
        self.begin_call(id, &listener, &work);
        // What a person hands back is no loop.
        self.threads.entry(id).and_modify(|own| own.handoffs = own.handoffs.and(Some(0)));
        self.conclude(id, vec![work], Ok(vec![outcome]));
        Some(())
    }

    pub(super) fn time_out_questions(&mut self) {
        while let Some(&(due, call)) = self.question_deadlines.first()
            && due <= self.wall
        {
            self.question_deadlines.pop_first();
            let Some((id, _, work)) = self.find_held(call) else { continue };
            let error = format!("no one answered {} within its timeout", work.message.to);
            self.refuse_queued(id, call, Huh::new(Code::Timeout, error));
        }
    }

    pub(super) fn next_question_deadline(&self) -> Option<Instant> {
        let (due, _) = self.question_deadlines.first()?;
        Some(self.now + due.duration_since(self.wall).unwrap_or_default())
    }
}
