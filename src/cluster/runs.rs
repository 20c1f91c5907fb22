//! The coordinator's side of a delivery that some node is to run.
//!
//! It is queued as `order.LISTENER.SERIAL` in the work queue, and what came of it is `result.SERIAL`. Both are
//! written at most once, so a successor that starts the same delivery takes over the run that is
//! under way. A run that is stopped has no result, and tells what it cost under `spent.SERIAL`.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use async_nats::Subscriber;
use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};

use super::Node;
use super::outcome::PackedOutcome;
use super::watchdog::Watchdog;
use crate::exchange::Done;
use crate::exchange::nats::{Entry, encode, token};
use crate::message::{Code, Huh, Name, ThreadId, ThreadKey};
use crate::pipeline::Outcome;
use crate::pump::dispatch::dispatch;
use crate::pump::driver::Runner;
use crate::pump::packed::Packed;
use crate::pump::{Access, Account, Activity, Delivery, Listener, Meter, Usage};
use crate::task;

pub(super) const ABORT: &str = "abort";
const CANCELLED: &str = "cancelled";

/// A [`Delivery`], on its way to a node.
#[derive(Serialize, Deserialize)]
pub(super) struct RemoteDelivery {
    pub message: Packed,
    pub thread: ThreadId,
    pub history: Vec<Packed>,
    pub open_calls: usize,
    pub access: Access,
    pub calls: usize,
    /// That of the thread's call. Only nodes of the first release read it.
    #[serde(rename = "lane")]
    pub thread_key: ThreadKey,
    /// The conversation, its client, and what it has spent.
    pub account: Option<(ThreadId, Name, Usage)>,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct RunResult {
    pub outcomes: Vec<PackedOutcome>,
    /// Whether the only outcome is the handler's own failure.
    pub has_failed: bool,
    pub is_dead_letter: bool,
    #[serde(rename = "consulted")]
    pub activities: Vec<Activity>,
}

pub(super) struct Runs {
    node: Arc<Node>,
    /// The deliveries up to this one may have been run under an earlier coordinator.
    inherited: u64,
    watchdog: Arc<Watchdog>,
    waiting: Mutex<foldhash::HashMap<u64, Waiter>>,
}

struct Waiter {
    key: String,
    results: mpsc::Sender<Entry>,
    meters: Meters,
    is_aborted: bool,
}

/// Those that count what a run spends: its conversation's, and its listener's.
#[derive(Clone)]
struct Meters(Option<(Arc<Account>, Arc<Meter>)>);

pub(super) fn result_key(serial: u64) -> String {
    format!("result.{serial}")
}

impl Runs {
    pub fn new(node: Arc<Node>, inherited: u64, watchdog: Arc<Watchdog>) -> Self {
        Self { node, inherited, watchdog, waiting: Mutex::default() }
    }

    /// Hears results as they are written, which saves asking for them.
    pub async fn listen(&self, mut results: Subscriber) {
        while let Some(message) = results.next().await {
            let entry = self.node.nats.results.received(&message);
            let serial = entry.key.rsplit('.').next().and_then(|serial| serial.parse().ok());
            let is_for = |waiter: &&Waiter| match entry.key.split('.').next() {
                Some("result") => entry.note != CANCELLED,
                kind => kind == Some("spent") && waiter.is_aborted,
            };
            if let Some(waiter) = self.waiting().get(&serial.unwrap_or(0)).filter(is_for) {
                waiter.results.try_send(entry).ok();
            }
        }
    }

    async fn run(
        &self,
        listener: &Name,
        key: &str,
        delivery: &Delivery,
        mut heard: mpsc::Receiver<Entry>,
    ) -> Done<RunResult> {
        const LONGEST_WAIT: Duration = Duration::from_secs(30);
        let (nats, serial, mut wait) =
            (&self.node.nats, delivery.message.id, self.node.lease() / 2);
        let (mut is_new, mut gives_up_at) = (serial > self.inherited, None);
        loop {
            // What was not heard is looked for. If it has expired meanwhile, the delivery runs again.
            if !is_new && let Some(result) = nats.results.value(&result_key(serial)).await? {
                return Ok(result);
            }
            if std::mem::take(&mut is_new) || nats.work.last(key).await?.is_none() {
                let messages = delivery.history().iter().chain([&delivery.message]);
                let size = messages.map(|message| message.payload.xml().len()).sum();
                let _turn = nats.transfer(size).await;
                let order = encode(&RemoteDelivery::of(delivery));
                nats.work.put(key, 0, "", order).await?;
            }
            if let Ok(Some(entry)) = timeout(wait, heard.recv()).await
                && let Some(result) = nats.results.read(&entry).await?
            {
                return Ok(result);
            }
            wait = (wait * 2).min(LONGEST_WAIT);
            // No node will take a delivery for a listener that has been removed.
            gives_up_at = match self.node.table().get(listener) {
                Some(listener) => Some(Instant::now() + listener.timeout + LONGEST_WAIT),
                None if gives_up_at.is_some_and(|time| time > Instant::now()) => gives_up_at,
                None => return Ok(RunResult::of(listener, Err(Listener::removed(listener)))),
            };
        }
    }

    /// Ends a delivery that has waited too long for a host, unless a result comes first.
    async fn expire(&self, listener: &Name, serial: u64) -> Done<RunResult> {
        let mut expired = self.watchdog.expired.subscribe();
        expired.wait_for(|all| all.contains(listener)).await.ok();
        let why = format!("no node that hosts {listener} has been up within its timeout");
        let failure = RunResult::of(listener, Err(Huh::new(Code::Timeout, why).retryable(true)));
        // A node that wakes finds this, and stops its run.
        let (results, key) = (&self.node.nats.results, result_key(serial));
        if results.put(&key, 0, "", encode(&failure)).await?.is_some() {
            return Ok(failure);
        }
        Ok(results.value(&key).await?.unwrap_or(failure))
    }

    fn waiting(&self) -> MutexGuard<'_, foldhash::HashMap<u64, Waiter>> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Runner for Runs {
    fn start(
        self: Arc<Self>,
        listener: Arc<Listener>,
        delivery: Box<Delivery>,
    ) -> BoxFuture<'static, Result<Vec<Outcome>, Huh>> {
        if listener.is_pure {
            return Box::pin(dispatch(listener, delivery));
        }
        let (serial, (results, heard)) = (delivery.message.id, mpsc::channel(2));
        let key = format!("order.{}.{serial}", token(listener.name()));
        let meters = Meters(delivery.account.clone().zip(listener.meter.clone()));
        self.waiting().insert(
            serial,
            Waiter { key: key.clone(), results, meters: meters.clone(), is_aborted: false },
        );
        Box::pin(async move {
            let result = tokio::select! {
                biased;
                result = self.expire(listener.name(), serial) => result,
                result = self.run(listener.name(), &key, &delivery, heard) => result,
            };
            self.waiting().remove(&serial);
            let RunResult { outcomes, has_failed, is_dead_letter, activities } = result?;
            meters.add(&activities);
            delivery.activities.iter().for_each(|log| log.lock().extend_from_slice(&activities));
            let outcomes: Vec<_> =
                outcomes.into_iter().map(|outcome| outcome.unpack(&delivery.table)).collect();
            match outcomes.first() {
                Some(Outcome::Refused(huh)) if has_failed => {
                    Err(huh.clone().ending_as_dead_letter(is_dead_letter))
                }
                _ => Ok(outcomes),
            }
        })
    }

    fn abort(self: Arc<Self>, serial: u64) {
        let (results, mut heard) = mpsc::channel(2);
        let Some((key, meters)) = self.waiting().get_mut(&serial).map(|waiter| {
            (waiter.results, waiter.is_aborted) = (results, true);
            (waiter.key.clone(), waiter.meters.clone())
        }) else {
            return;
        };
        task::spawn(async move {
            let nats = &self.node.nats;
            let aborting = async {
                nats.results
                    .put(&result_key(serial), 0, CANCELLED, encode(&RunResult::default()))
                    .await?;
                nats.signal(ABORT, serial.to_string().into_bytes()).await;
                nats.work.remove(&key, None).await?;
                // Cancelling is no way round a budget, so the node still says what it had spent.
                if meters.0.is_some()
                    && let Ok(Some(entry)) = timeout(self.node.lease(), heard.recv()).await
                {
                    meters.add(
                        &nats
                            .results
                            .read::<RunResult>(&entry)
                            .await?
                            .unwrap_or_default()
                            .activities,
                    );
                }
                Done::Ok(())
            };
            aborting.await.ok();
            self.waiting().remove(&serial);
        });
    }
}

impl RemoteDelivery {
    fn of(delivery: &Delivery) -> Self {
        Self {
            message: Packed::new(&delivery.message),
            thread: delivery.thread,
            history: delivery.history().iter().map(Packed::new).collect(),
            open_calls: delivery.open_calls,
            access: delivery.access,
            calls: delivery.calls,
            thread_key: delivery.opening_call().map(|call| call.thread_key).unwrap_or_default(),
            account: delivery
                .account
                .as_ref()
                .map(|own| (own.conversation, own.client.clone(), own.meter.usage())),
        }
    }
}

impl RunResult {
    pub fn of(listener: &Name, result: Result<Vec<Outcome>, Huh>) -> Self {
        let has_failed = result.is_err();
        let outcomes = result.unwrap_or_else(|huh| vec![Outcome::Refused(huh)]).into_iter();
        Self {
            outcomes: outcomes.map(|outcome| PackedOutcome::new(listener, outcome)).collect(),
            has_failed,
            ..Self::default()
        }
    }
}

impl Meters {
    fn add(&self, activities: &[Activity]) {
        for ((account, meter), activity) in
            self.0.iter().flat_map(|both| activities.iter().map(move |one| (both, one)))
        {
            account.meter.add(activity.usage);
            meter.add(activity.usage);
        }
    }
}
