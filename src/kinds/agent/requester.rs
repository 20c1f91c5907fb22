//! An agent's requests to its model, as the provider client sees them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::llm::{Backend, ModelRequest, Prompt, RequestChain, Requester};
use crate::message::{Code, Huh, ThreadId};
use crate::pump::{Account, Delivery, Meter, TelemetryEvent, Update};

/// What all the requests of one run share.
pub(super) struct Accounting {
    pub account: Arc<Account>,
    /// The agent's own.
    pub meter: Arc<Meter>,
    pub budget: Option<u64>,
    /// They are kept only if a flow has wired the agent's `telemetry`.
    pub updates: Option<Mutex<Vec<Update>>>,
    pub chain: Mutex<RequestChain>,
    /// The tokens of the latest prompt.
    pub counted: AtomicU64,
}

pub(super) struct Request<'a> {
    pub accounting: &'a Accounting,
    pub delivery: &'a Delivery,
    /// That for the first backend, if it has been built already.
    pub prepared: Mutex<Option<Prompt>>,
    pub build: &'a (dyn Fn(&Backend) -> Prompt + Sync),
    pub is_summary: bool,
}

impl Accounting {
    pub fn may_spend(&self, delivery: &Delivery) -> Result<(), Huh> {
        let spent = self.account.meter.usage().total();
        let Some(budget) = self.budget.filter(|budget| spent >= *budget) else { return Ok(()) };
        let error = format!("the conversation has spent {spent} tokens of its budget of {budget}");
        Err(Huh::new(Code::Budget, error).with_hint(&renewal(delivery)))
    }
}

/// How a conversation goes on that has reached a limit.
pub(super) fn renewal(delivery: &Delivery) -> String {
    let wait = humantime::format_duration(delivery.table.limits.idle_timeout);
    format!("It can go on within {wait} (idle_timeout), or you can start a new one")
}

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Requester for Request<'_> {
    fn conversation(&self) -> ThreadId {
        self.accounting.account.conversation
    }

    fn prompt(&self, backend: &Backend) -> Prompt {
        let prepared = lock(&self.prepared).take();
        prepared.unwrap_or_else(|| (self.build)(backend))
    }

    fn may_spend(&self) -> Result<(), Huh> {
        self.accounting.may_spend(self.delivery)
    }

    fn record(&self, request: ModelRequest, body: String) {
        let Some(log) = &self.delivery.activities else { return };
        let mut activity = ModelRequest { is_summary: self.is_summary, ..request }.into_activity();
        if !body.is_empty() {
            lock(&self.accounting.chain).store(body, !self.is_summary, &mut activity);
        }
        log.lock().push(activity);
    }

    fn report(&self, update: Update) {
        let Accounting { account, meter, updates, counted, .. } = self.accounting;
        match &update {
            Update::Usage { usage, .. } => {
                meter.add(*usage);
                account.meter.add(*usage);
                counted.store(usage.input, Relaxed);
            }
            // A client that streams the agent's text would take a summary for the answer.
            _ if self.is_summary => return,
            _ => {}
        }
        if let Some(mut updates) = updates.as_ref().map(lock) {
            match (updates.last_mut(), &update) {
                (Some(Update::Thinking(so_far)), Update::Thinking(more)) => so_far.push_str(more),
                (_, Update::Thinking(_) | Update::Usage { .. }) => updates.push(update.clone()),
                _ => {}
            }
        }
        self.delivery.table.telemetry.tell(|| TelemetryEvent {
            conversation: account.conversation,
            client: account.client.clone(),
            thread: self.delivery.thread(),
            listener: self.delivery.message().to.clone(),
            update,
        });
    }
}
