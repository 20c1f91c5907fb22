//! The handler that plays a listener's recorded runs back, in step with what has happened so far.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, SystemTime};

use tokio::sync::watch;
use tokio::time::Instant;

use super::recording::{Recording, Run, is_signal};
use crate::exchange::{Identity, Posted, Record};
use crate::llm::ModelRequest;
use crate::message::{Huh, Kind, Message, Name, Payload, SYSTEM};
use crate::pipeline::{Outcome, Replies};
use crate::pump::{Access, Delivery, Handled, Handler, Mark, Observer, Output};

pub(super) struct Playback {
    unused: Mutex<Vec<Run>>,
    /// See [`Recording::own_replies`].
    own_replies: HashMap<u64, Payload>,
    /// If it is there, only its model is played back.
    agent: Option<Arc<dyn Handler>>,
    transcript: Arc<Transcript>,
}

/// The messages of the replay, and how many each listener has had.
#[derive(Default)]
pub(super) struct Transcript(watch::Sender<(Vec<Posted>, HashMap<Name, usize>)>);

impl Transcript {
    pub fn records(&self) -> Vec<Record> {
        let identity = Identity::default();
        self.0.borrow().0.iter().map(|posted| posted.record(identity)).collect()
    }

    /// Lets what came first in the recording come first again. If it does not come, that is a
    /// difference, and no reason to wait much longer than the run took.
    async fn await_predecessor(
        &self,
        Run { after: (name, count), took, .. }: &Run,
        deadline: Instant,
    ) {
        const GRACE: Duration = Duration::from_millis(500);
        let (mut changes, now) = (self.0.subscribe(), Instant::now());
        let wait = (*took * 2 + GRACE).min(deadline.saturating_duration_since(now) * 9 / 10);
        let after = changes.wait_for(|(_, counts)| counts.get(name).unwrap_or(&0) >= count);
        tokio::time::timeout(wait, after).await.ok();
    }
}

impl Observer for Transcript {
    fn observe(&self, _: SystemTime, _: &[Mark], posted: &[Posted]) {
        self.0.send_modify(|(all, counts)| {
            all.extend_from_slice(posted);
            for Posted { message, .. } in posted.iter().filter(|posted| !is_signal(&posted.message))
            {
                *counts.entry(message.to.clone()).or_default() += 1;
            }
        });
    }
}

impl Playback {
    pub fn new(
        recording: &Recording,
        listener: &Name,
        agent: Option<Arc<dyn Handler>>,
        transcript: Arc<Transcript>,
    ) -> Self {
        let own = recording.runs.iter().filter(|run| run.handled.to == *listener);
        let own_replies = recording.own_replies.clone();
        Self { unused: Mutex::new(own.cloned().collect()), own_replies, agent, transcript }
    }

    /// The next run in an exchange that began as this one did, or else just the next.
    fn take(&self, delivery: &Delivery) -> Option<Run> {
        let opening = delivery.opening_call();
        let mut unused = self.unused.lock().unwrap_or_else(PoisonError::into_inner);
        let is_alike = |run: &Run| {
            run.opening.as_ref().map(Payload::xml) == opening.map(|call| call.payload.xml())
        };
        let project = unused.iter().position(is_alike).unwrap_or(0);
        (project < unused.len()).then(|| unused.remove(project))
    }

    async fn play(&self, delivery: Delivery) -> Result<Output, Huh> {
        let name = delivery.message().to.clone();
        let run = self
            .take(&delivery)
            .ok_or_else(|| Huh::failed(format!("the recording has no more outputs of {name}")))?;
        self.transcript.await_predecessor(&run, delivery.deadline).await;
        if let (Some(agent), Some(log)) = (&self.agent, &delivery.activities)
            && run
                .activities
                .last()
                .and_then(ModelRequest::from_activity)
                .is_some_and(|last| last.ending.is_some() && !last.is_summary)
        {
            *log.lock() = run.activities;
            return agent.handle(delivery).await;
        }
        let mut output = Output::new();
        for message in &run.outputs {
            output = match (message.kind, message.payload.huh()) {
                (_, Some(huh)) if message.to != name && run.outputs.len() == 1 => {
                    return Err(huh.clone());
                }
                (_, Some(huh)) => output.outcome(Outcome::Refused(huh.clone())),
                (Kind::Call, _) if message.to == SYSTEM => {
                    let (to, payload) = (message.to.clone(), message.payload.clone());
                    let reply = self.own_replies.get(&message.id).cloned();
                    let reply = Outcome::Note(reply.unwrap_or_else(Payload::done));
                    output.outcome(Outcome::Call { to, payload }).outcome(reply)
                }
                (Kind::Call, _) => output.outcome(recorded_call(&delivery, message)),
                _ => output.element(message.payload.xml().into()),
            };
        }
        Ok(output)
    }
}

/// It is checked as the canonical XML that it is, even if its sender writes a model's text.
fn recorded_call(delivery: &Delivery, call: &Message) -> Outcome {
    let table = &delivery.table;
    let sender =
        table.sender(table.visibility(delivery.message().to(), Access::Listener), Replies::None);
    let checked =
        sender.named(&call.to).and_then(|tool| tool.check(call.payload.xml(), sender.limits));
    checked.map_or_else(Outcome::Refused, |payload| Outcome::Call { to: call.to.clone(), payload })
}

impl Handler for Playback {
    fn handle(&self, delivery: Delivery) -> Handled<'_> {
        Box::pin(self.play(delivery))
    }
}
