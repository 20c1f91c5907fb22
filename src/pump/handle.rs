//! The handle through which everyone else reaches the pump's task, or in a cluster the gateway to it.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use arc_swap::ArcSwap;
use serde::de::DeserializeOwned;
use tokio::sync::{Semaphore, broadcast, mpsc, oneshot, watch};

use super::core::derive;
use super::input::{BATCH, Input, Query, Request};
use super::{
    Answer, Approval, Approver, HeldCall, ListenerStatus, NodeStatus, Status, Table, ThreadStatus,
};
use crate::exchange::{ExchangeError, Identity, Record};
use crate::message::{Huh, Name, ThreadId};

#[derive(Clone)]
pub(crate) struct Pump(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub inputs: mpsc::Sender<Input>,
    pub table: ArcSwap<Table>,
    pub identity: Identity,
    pub posted: broadcast::Sender<Arc<Record>>,
    /// Places for messages from outside that are in progress.
    pub conversations: Arc<Semaphore>,
    /// Replies that were on their way to a client when it left. A durable exchange has none, since
    /// the client can come back for them.
    pub unread: Option<Arc<AtomicU64>>,
    /// What a gateway knows to be wrong with its cluster.
    pub trouble: watch::Sender<Option<&'static str>>,
    pub failure: watch::Sender<Option<ExchangeError>>,
}

impl Pump {
    pub(crate) fn new(
        table: Arc<Table>,
        identity: Identity,
        is_durable: bool,
    ) -> (Self, mpsc::Receiver<Input>) {
        let (inputs, receiver) = mpsc::channel(BATCH * 4);
        let shared = Shared {
            inputs,
            identity,
            posted: broadcast::Sender::new(BATCH * 4),
            conversations: Arc::new(Semaphore::new(table.limits.max_conversations)),
            unread: (!is_durable).then(Arc::default),
            trouble: watch::Sender::default(),
            failure: watch::Sender::default(),
            table: ArcSwap::new(table),
        };
        (Self(Arc::new(shared)), receiver)
    }

    pub(super) fn is_durable(&self) -> bool {
        self.0.unread.is_none()
    }

    pub fn table(&self) -> Arc<Table> {
        self.0.table.load_full()
    }

    /// Why the pump has stopped, if its exchange has failed.
    pub fn failure(&self) -> Option<ExchangeError> {
        self.0.failure.borrow().clone()
    }

    /// Why messages are not being handled, if they are not.
    pub async fn trouble(&self) -> Option<&'static str> {
        const PATIENCE: Duration = Duration::from_secs(5);
        let known = || match self.failure() {
            Some(_) => Some("the exchange has failed"),
            None => *self.0.trouble.borrow(),
        };
        if let Some(trouble) = known() {
            return Some(trouble);
        }
        // A question is answered only after a commit, so one that is stuck shows.
        let asking = self.call(|asker| Request::Ask(Query::Nodes, asker));
        let answer = tokio::time::timeout(PATIENCE, asking).await;
        known().or(match answer {
            Ok(Some(_)) => None,
            Ok(None) => Some("the organism has stopped"),
            Err(_) => Some("the exchange does not answer"),
        })
    }

    pub async fn failed(&self) {
        self.0.failure.subscribe().wait_for(Option::is_some).await.ok();
    }

    pub async fn status(&self) -> Status {
        self.put(Query::Status).await
    }

    /// Cancels a conversation or a thread, and says whether there was one.
    pub async fn cancel(&self, id: ThreadId) -> bool {
        self.put(Query::Cancel(id)).await
    }

    /// Swaps the routing table, for senders and for the pump at the same moment.
    pub async fn reload(&self, table: Arc<Table>) {
        self.call(|done| Request::Reload(table, done)).await;
    }

    pub async fn listeners(&self) -> Vec<(Name, ListenerStatus)> {
        self.put(Query::Listeners).await
    }

    pub async fn conversations(&self, most: usize) -> Vec<ThreadStatus> {
        self.put(Query::Conversations(most)).await
    }

    /// The live tree of the conversation that `id` is or is in, with that conversation first.
    pub async fn tree(&self, id: ThreadId) -> Vec<ThreadStatus> {
        self.put(Query::Tree(id)).await
    }

    /// The messages of an exchange that is in memory.
    pub async fn kept(&self) -> Vec<Record> {
        let visit = |sender: oneshot::Sender<_>| {
            Request::Visit(Box::new(|_, exchange| drop(sender.send(exchange.kept()))))
        };
        self.call(visit).await.unwrap_or_default()
    }

    /// None, unless it is a cluster.
    pub async fn nodes(&self) -> Vec<NodeStatus> {
        self.put(Query::Nodes).await
    }

    pub async fn approvals(&self) -> Vec<Approval> {
        self.put(Query::Approvals).await
    }

    /// The calls and questions that wait for a person, in one conversation or in all. An id is never
    /// given out twice, so one that is found here cannot later be another conversation's.
    pub async fn held(&self, conversation: Option<ThreadId>) -> Vec<HeldCall> {
        self.put(Query::Held(conversation)).await
    }

    /// Returns whether the question still waited. After an error, it goes on waiting.
    pub async fn answer(&self, question: &Approval, answer: Answer) -> Result<bool, Huh> {
        let checked = answer.check(&question.to, &self.table())?;
        Ok(self.put(Query::Answer(question.id, Box::new(checked))).await)
    }

    /// Lets a held call run, or with a `denial` refuses it. Returns whether one had that id.
    /// A question can only be refused this way.
    pub async fn decide(&self, call: u64, denial: Option<String>) -> bool {
        self.put(Query::Decide(call, denial)).await
    }

    pub async fn set_approver(&self, approver: Approver) {
        self.request(Request::SetApprover(approver)).await;
    }

    /// Every message from now on. A receiver that falls behind misses some, and is told how many.
    pub fn subscribe(&self) -> broadcast::Receiver<Arc<Record>> {
        self.0.posted.subscribe()
    }

    /// Refuses new messages. The pump ends when those that it has are finished.
    pub async fn drain(&self) {
        self.request(Request::Drain).await;
    }

    pub(crate) fn derive(&self, parts: &[&[u8]]) -> ThreadId {
        derive(self.0.identity, parts)
    }

    /// Once the pump has ended, every answer is the default.
    async fn put<T: DeserializeOwned + Default>(&self, query: Query) -> T {
        let answer = self.call(|asker| Request::Ask(query, asker)).await;
        answer.and_then(|value| serde_json::from_value(value).ok()).unwrap_or_default()
    }

    pub(crate) async fn call<T>(
        &self,
        request: impl FnOnce(oneshot::Sender<T>) -> Request,
    ) -> Option<T> {
        let (asker, answer) = oneshot::channel();
        self.request(request(asker)).await;
        answer.await.ok()
    }

    pub(crate) async fn request(&self, request: Request) {
        self.0.inputs.send(Input::Request(Box::new(request))).await.ok();
    }
}
