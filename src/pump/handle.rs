//! The handle through which everyone else reaches the pump's task.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use arc_swap::ArcSwap;
use tokio::sync::{Semaphore, broadcast, mpsc, oneshot, watch};
use tokio::task::JoinHandle;
use tokio::time::Instant;

use super::core::{Core, derive};
use super::driver::{BATCH, Driver, Input};
use super::{Approval, Attendance, Listener, ListenerStatus, Status, Table, ThreadStatus};
use crate::exchange::{Done, Exchange, ExchangeError, Identity, Posted, Which};
use crate::message::ThreadId;

#[derive(Clone)]
pub(crate) struct Pump(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub inputs: mpsc::Sender<Input>,
    pub table: ArcSwap<Table>,
    identity: Identity,
    pub posted: broadcast::Sender<Posted>,
    /// Places for messages from outside that are in progress.
    pub conversations: Arc<Semaphore>,
    /// Replies that were on their way to a client when it left. A durable exchange has none, since
    /// the client can come back for them.
    pub unread: Option<Arc<AtomicU64>>,
    pub failure: watch::Sender<Option<ExchangeError>>,
}

impl Pump {
    /// Starts the pump's task, which ends once it has been told to drain and has.
    pub fn start(
        table: Arc<Table>,
        mut exchange: Box<dyn Exchange>,
        attendance: Attendance,
    ) -> Done<(Self, JoinHandle<()>)> {
        let inheritance = exchange.take_over();
        let mut core = Core::new(table.clone(), &inheritance, Instant::now(), SystemTime::now());
        core.attend(attendance);
        match core.restore(&inheritance.state) {
            Ok(0) => {}
            Ok(open) => tracing::info!("taking up {open} unfinished deliveries"),
            Err(why) => {
                return Err(ExchangeError(format!("the exchange's saved state is damaged: {why}")));
            }
        }
        let (inputs, receiver) = mpsc::channel(BATCH * 4);
        let pump = Self(Arc::new(Shared {
            inputs,
            identity: inheritance.identity,
            posted: broadcast::Sender::new(BATCH * 4),
            conversations: Arc::new(Semaphore::new(table.limits.max_conversations)),
            unread: (!inheritance.is_durable).then(Arc::default),
            failure: watch::Sender::default(),
            table: ArcSwap::new(table),
        }));
        let driver =
            Driver { core, exchange, pump: pump.clone(), tasks: foldhash::HashMap::default() };
        Ok((pump, tokio::spawn(driver.run(receiver))))
    }

    pub fn table(&self) -> Arc<Table> {
        self.0.table.load_full()
    }

    /// Why the pump has stopped, if its exchange has failed.
    pub fn failure(&self) -> Option<ExchangeError> {
        self.0.failure.borrow().clone()
    }

    pub async fn failed(&self) {
        self.0.failure.subscribe().wait_for(Option::is_some).await.ok();
    }

    /// `None` once the pump has ended.
    pub async fn status(&self) -> Option<Status> {
        let unread = self.0.unread.clone();
        self.visit(move |driver| {
            driver.core.status(unread.map_or(0, |unread| unread.load(Ordering::Relaxed)))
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
            (driver.core.tree(id), driver.exchange.messages(id, Which::Latest))
        };
        match self.visit(look).await {
            Some((tree, messages)) => (tree, messages.await.unwrap_or_default()),
            None => Default::default(),
        }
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

    pub(super) fn derive(&self, parts: &[&[u8]]) -> ThreadId {
        derive(self.0.identity, parts)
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
