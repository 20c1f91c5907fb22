//! The task that waits on the core's behalf, and the handle through which others reach it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use arc_swap::ArcSwap;
use tokio::sync::{Semaphore, broadcast, mpsc, oneshot};
use tokio::task::{AbortHandle, JoinHandle};
use tokio::time::Instant;

use super::client::{Outgoing, Submission, log_dead_letter};
use super::core::{Action, Core, Secret};
use super::dispatch::dispatch;
use super::{Approval, Attendance, Listener, ListenerStatus, Status, Table, ThreadStatus};
use crate::exchange::{Exchange, Posted};
use crate::message::{Huh, ThreadId};
use crate::pipeline::Outcome;

/// A handle to a running pump.
#[derive(Clone)]
pub(crate) struct Pump(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub inputs: mpsc::Sender<Input>,
    pub table: ArcSwap<Table>,
    pub secret: Secret,
    posted: broadcast::Sender<Posted>,
    /// Places for messages from outside that are in progress.
    pub conversations: Arc<Semaphore>,
    /// Replies that were on their way to a client when it left.
    pub unread: Arc<AtomicU64>,
}

pub(super) enum Input {
    Submit(Submission),
    Finished { thread: ThreadId, run: u64, result: Result<Vec<Outcome>, Huh> },
    Visit(Box<dyn FnOnce(&mut Driver) + Send>),
}

impl Pump {
    /// Starts the pump's task, which ends once it has been told to drain and has.
    pub fn start(
        table: Arc<Table>,
        exchange: Box<dyn Exchange>,
        attendance: Attendance,
    ) -> (Self, JoinHandle<()>) {
        let (inputs, receiver) = mpsc::channel(BATCH * 4);
        let shared = Shared {
            inputs,
            secret: Secret::default(),
            posted: broadcast::Sender::new(BATCH * 4),
            conversations: Arc::new(Semaphore::new(table.limits.max_conversations)),
            unread: Arc::default(),
            table: ArcSwap::new(table.clone()),
        };
        let mut core = Core::new(table, shared.secret.clone(), Instant::now());
        core.attend(attendance);
        let pump = Self(Arc::new(shared));
        let driver =
            Driver { core, exchange, pump: pump.clone(), tasks: foldhash::HashMap::default() };
        (pump, tokio::spawn(driver.run(receiver)))
    }

    pub fn table(&self) -> Arc<Table> {
        self.0.table.load_full()
    }

    /// `None` once the pump has ended.
    pub async fn status(&self) -> Option<Status> {
        let unread = self.0.unread.clone();
        self.visit(move |driver| {
            let mut tally = driver.exchange.tally();
            tally.add(&driver.core.steps);
            driver.core.status(tally, unread.load(Ordering::Relaxed))
        })
        .await
    }

    /// Cancels a conversation or a thread, and says whether there was one.
    pub async fn cancel(&self, id: ThreadId) -> bool {
        self.visit(move |driver| driver.core.cancel(id)).await.unwrap_or(false)
    }

    /// Swaps the routing table, for senders and for the pump at the same moment.
    pub async fn reload(&self, table: Arc<Table>) {
        self.visit(|driver| {
            driver.pump.0.table.store(table.clone());
            driver.core.reload(table);
        })
        .await;
    }

    pub async fn listeners(&self) -> Vec<(Arc<Listener>, ListenerStatus)> {
        let table = self.table();
        let with_status = move |driver: &mut Driver| {
            table
                .listeners()
                .iter()
                .map(|listener| (listener.clone(), driver.core.listener_status(listener.name())))
                .collect()
        };
        self.visit(with_status).await.unwrap_or_default()
    }

    pub async fn conversations(&self, most: usize) -> Vec<ThreadStatus> {
        self.visit(move |driver| driver.core.conversations(most)).await.unwrap_or_default()
    }

    /// The live tree of the conversation that `id` is or is in, and the messages still kept of it.
    pub async fn conversation(&self, id: ThreadId) -> (Vec<ThreadStatus>, Vec<Posted>) {
        let look = move |driver: &mut Driver| {
            let id = driver.core.conversation_of(id);
            (driver.core.tree(id), driver.exchange.conversation(id))
        };
        self.visit(look).await.unwrap_or_default()
    }

    pub async fn approvals(&self) -> Vec<Approval> {
        self.visit(|driver| driver.core.approvals()).await.unwrap_or_default()
    }

    /// Lets a held call run, or with a `denial` refuses it. Returns whether one had that id.
    pub async fn decide(&self, call: u64, denial: Option<String>) -> bool {
        self.visit(move |driver| driver.core.decide(call, denial.as_deref())).await.unwrap_or(false)
    }

    pub async fn attend(&self, attendance: Attendance) {
        self.visit(move |driver| driver.core.attend(attendance)).await;
    }

    /// Every message from now on. A receiver that falls behind misses some, and is told how many.
    pub fn subscribe(&self) -> broadcast::Receiver<Posted> {
        self.0.posted.subscribe()
    }

    /// Refuses new messages. The pump ends when those that it has are finished.
    pub async fn drain(&self) {
        self.visit(|driver| driver.core.drain()).await;
    }

    /// Runs `work` on the pump's task, between two events.
    pub(super) async fn visit<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Driver) -> T + Send + 'static,
    ) -> Option<T> {
        let (sender, result) = oneshot::channel();
        let visit = Input::Visit(Box::new(move |driver| drop(sender.send(work(driver)))));
        self.0.inputs.send(visit).await.ok()?;
        result.await.ok()
    }
}

pub(super) struct Driver {
    pub core: Core,
    exchange: Box<dyn Exchange>,
    pump: Pump,
    tasks: foldhash::HashMap<u64, AbortHandle>,
}

impl Driver {
    async fn run(mut self, mut receiver: mpsc::Receiver<Input>) {
        let mut inputs = Vec::with_capacity(BATCH);
        let mut timer = std::pin::pin!(tokio::time::sleep_until(Instant::now()));
        let mut armed = false;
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
            self.core.set_time(Instant::now(), SystemTime::now());
            inputs.drain(..).for_each(|input| self.take(input));
            self.core.advance();
            if self.pump.0.posted.receiver_count() > 0 {
                self.core
                    .steps
                    .posted
                    .iter()
                    .for_each(|posted| drop(self.pump.0.posted.send(posted.clone())));
            }
            if let Err(error) = self.exchange.commit(&mut self.core.steps).await {
                return tracing::error!("{error}");
            }
            self.act();
            // Setting a timer is dearer than waking for nothing once in a while.
            if let Some(deadline) =
                self.core.next_deadline().filter(|&next| !armed || next < timer.deadline())
            {
                timer.as_mut().reset(deadline);
                armed = true;
            }
        }
    }

    fn take(&mut self, input: Input) {
        match input {
            Input::Submit(submission) => self.core.submit(submission),
            Input::Finished { thread, run, result } => {
                self.tasks.remove(&run);
                self.core.finish(thread, run, result);
            }
            Input::Visit(visit) => visit(self),
        }
    }

    fn act(&mut self) {
        for action in self.core.actions.drain(..) {
            match action {
                Action::Start { run, listener, delivery } => {
                    let (inputs, thread) = (self.pump.0.inputs.clone(), delivery.thread());
                    let task = tokio::spawn(async move {
                        let result = dispatch(listener, delivery).await;
                        // The pump is gone only if it has cancelled this run already.
                        inputs.send(Input::Finished { thread, run, result }).await.ok();
                    });
                    self.tasks.insert(run, task.abort_handle());
                }
                Action::Abort { run } => {
                    self.tasks.remove(&run).iter().for_each(AbortHandle::abort)
                }
                Action::Tell(outbox, outgoing) => {
                    if let Err(mpsc::error::SendError(Outgoing::Reply(reply))) =
                        outbox.send(outgoing)
                    {
                        log_dead_letter(reply.message(), "its client has gone");
                        self.pump.0.unread.fetch_add(1, Ordering::Relaxed);
                    }
                }
            }
        }
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.tasks.values().for_each(AbortHandle::abort);
    }
}

/// How many events are decided on, committed and acted on together.
const BATCH: usize = 256;
