//! The task that waits on the core's behalf: take a batch of events, decide, commit, act.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::Poll;
use std::time::SystemTime;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use serde_json::{Value, json};
use tokio::sync::mpsc;
use tokio::task::{AbortHandle, JoinHandle};
use tokio::time::Instant;

use super::core::{Action, Core};
use super::dispatch::dispatch;
use super::input::{BATCH, Input, Query, Request};
use super::outbox::{Outgoing, log_dead_letter};
use super::resume::resume;
use super::submission::{Intent, Submission};
use super::{Approver, Delivery, Listener, Mark, Observer, Pump, Table};
use crate::exchange::{Done, Exchange};
use crate::message::{Code, Huh, ThreadId};
use crate::pipeline::Outcome;
use crate::task;

/// Runs deliveries somewhere else.
pub(crate) trait Runner: Send + Sync {
    fn start(
        self: Arc<Self>,
        listener: Arc<Listener>,
        delivery: Box<Delivery>,
    ) -> BoxFuture<'static, Result<Vec<Outcome>, Huh>>;

    /// Dropping the future is no such sign, since a successor may want the run to go on.
    fn abort(self: Arc<Self>, message: u64);
}

pub(crate) struct Driver {
    pub core: Core,
    pub exchange: Box<dyn Exchange>,
    pub pump: Pump,
    pub runner: Option<Arc<dyn Runner>>,
    observers: Vec<Arc<dyn Observer>>,
    tasks: foldhash::HashMap<u64, AbortHandle>,
    /// Whether the runtime has one thread. A task would then run beside nothing, so a handler gets
    /// one only if it has to wait.
    has_one_thread: bool,
    /// The handlers that did not, for the next step.
    finished: Vec<Input>,
}

impl Pump {
    /// Starts the pump's task, which ends once it has been told to drain and has.
    pub fn start(
        table: Arc<Table>,
        exchange: Box<dyn Exchange>,
        approver: Approver,
        observers: Vec<Arc<dyn Observer>>,
    ) -> Done<(Self, JoinHandle<()>)> {
        let (driver, receiver) = Driver::new(table, exchange, approver, observers)?;
        Ok((driver.pump.clone(), task::spawn(driver.run(receiver))))
    }
}

impl Driver {
    /// Takes up what an earlier pump left. It ends once it has been told to drain and has.
    pub fn new(
        table: Arc<Table>,
        mut exchange: Box<dyn Exchange>,
        approver: Approver,
        observers: Vec<Arc<dyn Observer>>,
    ) -> Done<(Self, mpsc::Receiver<Input>)> {
        let mut recovered = exchange.recover();
        let mut core = Core::new(table.clone(), &recovered, Instant::now(), SystemTime::now());
        core.set_approver(approver);
        core.marks = (!observers.is_empty()).then(|| vec![Mark::Start]);
        match core.restore(std::mem::take(&mut recovered.state), &mut *exchange)? {
            0 => {}
            open => tracing::info!("taking up {open} unfinished deliveries"),
        }
        let has_one_thread = tokio::runtime::Handle::current().metrics().num_workers() == 1;
        let (pump, receiver) = Pump::new(table, recovered.identity, recovered.is_durable);
        Ok((
            Self {
                core,
                exchange,
                pump,
                runner: None,
                observers,
                tasks: foldhash::HashMap::default(),
                has_one_thread,
                finished: Vec::new(),
            },
            receiver,
        ))
    }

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
            let has_finished = !self.finished.is_empty();
            if !has_finished {
                tokio::select! {
                    biased;
                    taken = receiver.recv_many(&mut inputs, BATCH) => if taken == 0 { return },
                    () = &mut timer, if armed => armed = false,
                }
            }
            if has_finished || inputs.len() < self.tasks.len().min(BATCH) {
                let_others_run().await;
                let room = BATCH - inputs.len();
                inputs.append(&mut self.finished);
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
        let keys: Vec<_> = submissions(inputs).filter_map(Submission::receipt).collect();
        let known = if keys.is_empty() { Vec::new() } else { self.exchange.receipts(keys).await? };
        self.core.set_time(Instant::now(), SystemTime::now());
        let returning: Vec<_> =
            submissions(inputs).filter_map(|own| self.core.returning(own)).collect();
        for returning in returning {
            // Of several messages in one conversation, the first has brought its history back.
            if let Some(id) = self.core.archive_id(returning.conversation)
                && let Some(archive) = self.exchange.find(id).await?
            {
                self.core.revive(returning, &archive.body);
            }
        }
        let (mut resuming, mut answers) = (Vec::new(), Vec::new());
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
                Input::Request(request) => match *request {
                    Request::Ask(query, asker) => answers.push((asker, self.answer(query))),
                    Request::Awaited(outbox, only, asker) => {
                        drop(asker.send(self.core.awaited(&outbox, only)))
                    }
                    Request::Reload(table, done) => {
                        self.pump.0.table.store(table.clone());
                        self.core.reload(table);
                        done.send(()).ok();
                    }
                    Request::SetApprover(approver) => self.core.set_approver(approver),
                    Request::Drain => self.core.drain(),
                    Request::Visit(visit) => visit(&mut self.core, &*self.exchange),
                },
            }
        }
        inputs.append(&mut resuming);
        self.core.advance();
        self.run_instant_handlers();
        self.commit().await?;
        answers.into_iter().for_each(|(asker, answer)| drop(asker.send(answer)));
        // Only now has every reply so far been stored, so that none is missed or sent twice.
        for input in inputs.drain(..) {
            if let Input::Submit(submission) = input {
                resume(&mut self.core, &mut *self.exchange, &self.pump, *submission).await?;
                self.act();
            }
        }
        Ok(())
    }

    /// Nothing outside the pump sees these runs, so they need not wait for the commit.
    fn run_instant_handlers(&mut self) {
        /// Each round is one hop. More would let one conversation hold up the commit.
        const ROUNDS: usize = 8;
        /// A larger payload may need to be checked again, which is too slow for this task.
        const MAX_BYTES: usize = 2 << 10;
        let is_instant = |action: &mut Action| {
            matches!(action, Action::Start { listener, delivery, .. }
                if listener.handler.is_instant() && delivery.payload().xml().len() < MAX_BYTES)
        };
        if self.runner.is_some() {
            return;
        }
        let mut seen = 0;
        for _ in 0..ROUNDS {
            let starts: Vec<_> = self.core.actions.extract_if(seen.., is_instant).collect();
            if starts.is_empty() {
                return;
            }
            seen = self.core.actions.len();
            for start in starts {
                let Action::Start { run, listener, delivery } = start else { continue };
                let thread = delivery.thread();
                let result = dispatch(listener, delivery).now_or_never();
                let result =
                    result.unwrap_or_else(|| Err(Huh::failed("an instant handler waited")));
                self.core.finish(thread, run, result);
            }
            self.core.advance();
        }
    }

    fn answer(&mut self, query: Query) -> Value {
        let core = &mut self.core;
        match query {
            Query::Status => {
                let unread = self.pump.0.unread.as_ref();
                json!(core.status(unread.map_or(0, |count| count.load(Ordering::Relaxed))))
            }
            Query::Listeners => json!(core.listeners()),
            Query::Conversations(most) => json!(core.conversations(most)),
            Query::Tree(id) => json!(core.tree(id)),
            Query::Approvals => json!(core.approvals()),
            Query::Cancel(id) => core.cancel(id).into(),
            Query::Decide(call, denial) => core.decide(call, denial.as_deref()).into(),
            Query::Nodes => json!([]),
            Query::Held(conversation) => json!(core.held_calls(conversation)),
            Query::Answer(call, answer) => core.answer_question(call, *answer).is_some().into(),
        }
    }

    async fn commit(&mut self) -> Done<()> {
        self.core.seal();
        if let Some(marks) = &mut self.core.marks {
            let at = SystemTime::now();
            self.observers
                .iter()
                .for_each(|observer| observer.observe(at, marks, &self.core.steps.posted));
            marks.clear();
        }
        if !self.core.steps.is_empty() {
            let records =
                || self.core.steps.records(self.pump.0.identity).map(Arc::new).collect::<Vec<_>>();
            let watched = (self.pump.0.posted.receiver_count() > 0).then(records);
            self.exchange.commit(&mut self.core.steps).await?;
            watched.into_iter().flatten().for_each(|posted| drop(self.pump.0.posted.send(posted)));
        }
        self.act();
        Ok(())
    }

    fn act(&mut self) {
        for action in self.core.actions.drain(..) {
            match action {
                Action::Start { run, listener, delivery } => {
                    let (inputs, thread) = (&self.pump.0.inputs, delivery.thread());
                    let task = match self.runner.clone() {
                        Some(runner) => {
                            spawn(runner.start(listener, delivery), inputs, thread, run)
                        }
                        None if self.has_one_thread => {
                            let mut work = Box::pin(dispatch(listener, delivery));
                            if let Some(result) = work.as_mut().now_or_never() {
                                self.finished.push(Input::Finished { thread, run, result });
                                continue;
                            }
                            spawn(work as BoxFuture<_>, inputs, thread, run)
                        }
                        None => spawn(dispatch(listener, delivery), inputs, thread, run),
                    };
                    self.tasks.insert(run, task);
                }
                Action::Abort { run, message } => {
                    self.tasks.remove(&run).iter().for_each(AbortHandle::abort);
                    self.runner.iter().for_each(|runner| runner.clone().abort(message));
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
            Action::Tell(_, Outgoing::Settled { reply_to, .. }) => Some(reply_to),
            _ => None,
        });
        let waiting = inputs.into_iter().filter_map(|input| {
            if let Input::Submit(submission) = input { Some(submission.reply_to) } else { None }
        });
        let return_addresses: Vec<_> = settled.chain(waiting).collect();
        return_addresses
            .into_iter()
            .chain(self.core.take_return_addresses())
            .for_each(|reply_to| reply_to.reject(huh.clone()));
    }
}

fn submissions(inputs: &[Input]) -> impl Iterator<Item = &Submission> {
    inputs
        .iter()
        .filter_map(|input| if let Input::Submit(own) = input { Some(&**own) } else { None })
}

fn spawn(
    work: impl Future<Output = Result<Vec<Outcome>, Huh>> + Send + 'static,
    inputs: &mpsc::Sender<Input>,
    thread: ThreadId,
    run: u64,
) -> AbortHandle {
    let inputs = inputs.clone();
    let report = move |result: Result<_, _>| async move {
        if result.is_err() {
            task::halt_if_shutting_down().await;
        }
        // The pump is gone only if it has cancelled this run already.
        if let Ok(place) = inputs.reserve().await {
            place.send(Input::Finished { thread, run, result });
        }
    };
    tokio::spawn(work.then(report)).abort_handle()
}

/// Tokio runs a woken task next, so each handler that ends would be a step, and a write, of its own.
/// This goes to the back of the queue instead. `yield_now` would also poll the sockets.
pub(crate) async fn let_others_run() {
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
