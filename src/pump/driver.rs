//! The task that waits on the core's behalf: take a batch of events, decide, commit, act.

use std::sync::atomic::Ordering;
use std::task::Poll;
use std::time::SystemTime;

use futures_util::FutureExt;
use tokio::sync::mpsc;
use tokio::task::AbortHandle;
use tokio::time::Instant;

use super::client::{Intent, Submission};
use super::core::{Action, Core};
use super::dispatch::dispatch;
use super::events::{Outgoing, log_dead_letter};
use super::{Pump, Reply};
use crate::exchange::{Done, Exchange, Which};
use crate::message::{Code, Huh, ThreadId};
use crate::pipeline::Outcome;

/// How many events are decided on, committed and acted on together.
pub(super) const BATCH: usize = 256;

/// Large values are boxed here and in `Action`, since each is moved many times.
pub(super) enum Input {
    Submit(Box<Submission>),
    Finished { thread: ThreadId, run: u64, result: Result<Vec<Outcome>, Huh> },
    Visit(Box<dyn FnOnce(&mut Driver) + Send>),
}

pub(super) struct Driver {
    pub core: Core,
    pub exchange: Box<dyn Exchange>,
    pub pump: Pump,
    pub tasks: foldhash::HashMap<u64, AbortHandle>,
}

impl Driver {
    pub async fn run(mut self, mut receiver: mpsc::Receiver<Input>) {
        let mut inputs = Vec::with_capacity(BATCH);
        let mut timer = std::pin::pin!(tokio::time::sleep_until(Instant::now()));
        // It fires at once, for whatever was left by an earlier pump.
        let mut armed = true;
        loop {
            // Once drained, the pump takes what is already on its way in, so that all get an answer.
            if self.core.is_drained() {
                receiver.close();
            }
            tokio::select! {
                biased;
                taken = receiver.recv_many(&mut inputs, BATCH) => if taken == 0 { return },
                () = &mut timer, if armed => armed = false,
            }
            if inputs.len() < self.tasks.len().min(BATCH) {
                let_others_run().await;
                let room = BATCH - inputs.len();
                inputs.extend(std::iter::from_fn(|| receiver.try_recv().ok()).take(room));
            }
            if let Err(error) = self.step(&mut inputs).await {
                receiver.close();
                while receiver.recv_many(&mut inputs, BATCH).await > 0 {}
                self.abandon(
                    inputs,
                    &Huh::new(
                        Code::Cancelled,
                        format!("the organism has stopped, because of {error}"),
                    )
                    .retryable(true),
                );
                self.pump.0.failure.send_replace(Some(error));
                return;
            }
            // Setting a timer is dearer than waking for nothing once in a while.
            if let Some(deadline) =
                self.core.next_deadline().filter(|&next| !armed || next < timer.deadline())
            {
                timer.as_mut().reset(deadline);
                armed = true;
            }
        }
    }

    /// On an error, `inputs` still holds whatever has not been taken.
    async fn step(&mut self, inputs: &mut Vec<Input>) -> Done<()> {
        let keys: Vec<_> = inputs
            .iter()
            .filter_map(|input| {
                if let Input::Submit(submission) = input { submission.receipt() } else { None }
            })
            .collect();
        let known = if keys.is_empty() { Vec::new() } else { self.exchange.receipts(keys).await? };
        self.core.set_time(Instant::now(), SystemTime::now());
        let mut resuming = Vec::new();
        for input in inputs.drain(..) {
            match input {
                Input::Submit(mut submission) => {
                    let key = submission.receipt();
                    if let Some(first) = key.and_then(|key| {
                        known
                            .iter()
                            .chain(&self.core.steps.receipts)
                            .find(|receipt| receipt.key == key)
                    }) {
                        submission.conversation = first.conversation;
                        submission.intent = Intent::Resume { after: 0, turn: Some(first.turn) };
                    }
                    match submission.intent {
                        Intent::Send { .. } => self.core.submit(*submission),
                        Intent::Resume { .. } => resuming.push(Input::Submit(submission)),
                    }
                }
                Input::Finished { thread, run, result } => {
                    self.tasks.remove(&run);
                    self.core.finish(thread, run, result);
                }
                Input::Visit(visit) => visit(self),
            }
        }
        inputs.append(&mut resuming);
        self.core.advance();
        self.commit().await?;
        // Only now has every reply so far been stored, so that none is missed or sent twice.
        for input in inputs.drain(..) {
            if let Input::Submit(submission) = input {
                self.resume(*submission).await?;
            }
        }
        Ok(())
    }

    async fn commit(&mut self) -> Done<()> {
        self.core.seal();
        if !self.core.steps.is_empty() {
            let watched =
                (self.pump.0.posted.receiver_count() > 0).then(|| self.core.steps.posted.clone());
            self.exchange.commit(&mut self.core.steps).await?;
            watched.into_iter().flatten().for_each(|posted| drop(self.pump.0.posted.send(posted)));
        }
        self.act();
        Ok(())
    }

    /// Gives a client the replies that it missed, and has the rest come to it.
    async fn resume(
        &mut self,
        Submission { conversation, ticket, intent, id, .. }: Submission,
    ) -> Done<()> {
        let Intent::Resume { after, turn } = intent else { return Ok(()) };
        let (outbox, thread, form) = (ticket.outbox.clone(), ticket.label.clone(), ticket.form);
        if turn.is_some() {
            outbox.send(Outgoing::Stored { thread: thread.clone(), id, duplicate: true }).ok();
        }
        for posted in self.exchange.messages(conversation, Which::Replies { after, turn }).await? {
            outbox
                .send(Outgoing::Reply(Reply {
                    thread: thread.clone(),
                    form,
                    message: posted.message,
                }))
                .ok();
        }
        let done = !self.core.redirect(conversation, turn, &ticket);
        outbox.send(ticket.settled(done)).ok();
        Ok(())
    }

    fn act(&mut self) {
        for action in self.core.actions.drain(..) {
            match action {
                Action::Start { run, listener, delivery } => {
                    let (inputs, thread) = (self.pump.0.inputs.clone(), delivery.thread());
                    let task =
                        tokio::spawn(dispatch(listener, delivery).then(move |result| async move {
                            // The pump is gone only if it has cancelled this run already.
                            if let Ok(place) = inputs.reserve().await {
                                place.send(Input::Finished { thread, run, result });
                            }
                        }));
                    self.tasks.insert(run, task.abort_handle());
                }
                Action::Abort { run } => {
                    self.tasks.remove(&run).iter().for_each(AbortHandle::abort)
                }
                Action::Tell(outbox, outgoing) => {
                    if let (Err(mpsc::error::SendError(Outgoing::Reply(reply))), Some(unread)) =
                        (outbox.send(outgoing), &self.pump.0.unread)
                    {
                        log_dead_letter(reply.message(), "its client has gone");
                        unread.fetch_add(1, Ordering::Relaxed);
                    }
                }
            }
        }
    }

    /// The exchange has failed. What was not committed is not acted on, and every client is told.
    fn abandon(&mut self, inputs: Vec<Input>, huh: &Huh) {
        let settled = self.core.actions.drain(..).filter_map(|action| match action {
            Action::Tell(_, Outgoing::Settled { ticket, .. }) => Some(ticket),
            _ => None,
        });
        let waiting = inputs.into_iter().filter_map(|input| {
            if let Input::Submit(submission) = input { Some(submission.ticket) } else { None }
        });
        let tickets: Vec<_> = settled.chain(waiting).collect();
        tickets
            .into_iter()
            .chain(self.core.take_tickets())
            .for_each(|ticket| ticket.turn_away(huh.clone()));
    }
}

/// Tokio runs a woken task next, so each handler that ends would be a step, and a write, of its own.
/// This goes to the back of the queue instead. `yield_now` would also poll the sockets.
async fn let_others_run() {
    let mut has_waited = false;
    std::future::poll_fn(|context| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.tasks.values().for_each(AbortHandle::abort);
    }
}
