//! A node's side of the work queue: it takes as many deliveries as each listener has room for, runs
//! them, and stores what came of them.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use async_nats::jetstream::consumer::PullConsumer;
use async_nats::jetstream::{AckKind, Message};
use futures_util::StreamExt;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout, timeout_at};

use super::Node;
use super::runs::{ABORT, RemoteDelivery, RunResult, result_key};
use crate::exchange::Done;
use crate::exchange::nats::{Encoded, encode, token};
use crate::message::Huh;
use crate::pipeline::Outcome;
use crate::pump::dispatch::dispatch;
use crate::pump::{Account, ActivityLog, Delivery, Listener, Meter, Table};
use crate::task;

struct Host {
    node: Arc<Node>,
    /// The node's table, with the telemetry that goes to the coordinator.
    table: arc_swap::ArcSwap<Table>,
    /// The deliveries that are running here, each with the way to stop it.
    running: Mutex<foldhash::HashMap<u64, Arc<Notify>>>,
    /// Those that have been started more than once run one at a time, so that the one that kills
    /// its nodes is found.
    isolation: tokio::sync::Mutex<()>,
}

/// Ends when the node has stopped hosting, and what it was running has ended.
pub(super) async fn run(node: Arc<Node>) {
    node.has_seen(0).await;
    let Ok(mut aborts) = node.nats.listen(ABORT).await else { return };
    let (mut tables, mut is_hosting) = (node.table.subscribe(), node.is_hosting.subscribe());
    let host = Arc::new(Host {
        node: node.clone(),
        table: Default::default(),
        running: Mutex::default(),
        isolation: Default::default(),
    });
    let (mut consumers, mut served) = (JoinSet::new(), foldhash::HashSet::default());
    tables.mark_changed();
    while *is_hosting.borrow_and_update() || !consumers.is_empty() {
        tokio::select! {
            _ = tables.changed() => host.table.store(Arc::new(node.table().altered(node.telemetry.clone(), Listener::clone))),
            _ = is_hosting.changed() => {}
            Some(Ok(name)) = consumers.join_next() => drop(served.remove::<String>(&name)),
            Some(abort) = aborts.next() => {
                let serial = std::str::from_utf8(&abort.payload).ok().and_then(|text| text.parse().ok());
                host.running().get(&serial.unwrap_or(0)).inspect(|stop| stop.notify_one());
                continue;
            }
        }
        for (name, _) in node.hosted().into_iter().filter(|(name, _)| served.insert(name.clone())) {
            consumers.spawn(host.clone().serve(name));
        }
    }
}

impl Host {
    /// Takes one listener's deliveries for as long as it is hosted here.
    async fn serve(self: Arc<Self>, name: String) -> String {
        const MOST_AT_A_TIME: usize = 256;
        let (node, mut runs, mut consumer) = (&self.node, JoinSet::new(), None);
        let mut is_hosting = node.is_hosting.subscribe();
        while let Some(most) = node
            .table()
            .get(&name)
            .map(|own| own.max_concurrent.min(node.table().limits.max_concurrent))
        {
            while runs.try_join_next().is_some() {}
            let free = most.saturating_sub(runs.len()).min(MOST_AT_A_TIME);
            let taking = async {
                if free == 0 {
                    return drop(runs.join_next().await);
                }
                let start = |remote| {
                    drop(task::spawn_in(&mut runs, self.clone().work(name.clone(), remote)))
                };
                if let Err(error) = self.take(&name, &mut consumer, free, start).await {
                    tracing::debug!("{name} could not take work: {error}");
                    consumer = None;
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            };
            tokio::select! {
                biased;
                _ = is_hosting.wait_for(|is_hosting| !is_hosting) => break,
                () = taking => {}
            }
        }
        while runs.join_next().await.is_some() {}
        name
    }

    async fn take(
        &self,
        name: &str,
        consumer: &mut Option<PullConsumer>,
        most: usize,
        mut start: impl FnMut(Message),
    ) -> Result<(), async_nats::Error> {
        let (token, lease) = (token(name), self.node.lease());
        let consumer = match consumer {
            Some(consumer) => consumer,
            None => consumer.insert(
                self.node.nats.work.consumer(&token, &format!("order.{token}.*"), lease).await?,
            ),
        };
        // The server forgets a request when it restarts, and does not say so.
        let deadline = Instant::now() + lease;
        let mut queued =
            timeout_at(deadline, consumer.batch().max_messages(most).expires(lease / 2).messages())
                .await??;
        while let Some(remote) = timeout_at(deadline, queued.next()).await? {
            start(remote?);
        }
        Ok(())
    }

    async fn work(self: Arc<Self>, name: String, message: Message) {
        let (nats, stop) = (&self.node.nats, Arc::new(Notify::new()));
        let serial =
            message.subject.rsplit('.').next().and_then(|serial| serial.parse().ok()).unwrap_or(0);
        // After an outage, a delivery may come again to the very node that has it.
        match self.running().entry(serial) {
            std::collections::hash_map::Entry::Vacant(vacant) => vacant.insert(stop.clone()),
            std::collections::hash_map::Entry::Occupied(_) => return,
        };
        let keeping = async {
            loop {
                tokio::time::sleep(self.node.lease() / 4).await;
                message.ack_with(AckKind::Progress).await.ok();
                // It was cancelled and we did not hear, or another node has finished it.
                if let Ok(Some(_)) = nats.results.last(&result_key(serial)).await {
                    stop.notify_one();
                }
            }
        };
        tokio::select! {
            () = keeping => {}
            settled = self.settle(&name, serial, &message, &stop) => settled.unwrap_or_else(|error| tracing::error!("{name}: {error}")),
        }
        self.running().remove(&serial);
    }

    async fn settle(&self, name: &str, serial: u64, message: &Message, stop: &Notify) -> Done<()> {
        let (nats, key) = (&self.node.nats, result_key(serial));
        let entry = nats.work.received(message);
        if nats.results.last(&key).await?.is_none()
            && let Some(remote) = nats.work.read(&entry).await?
        {
            let (is_again, activities) =
                (message.info().is_ok_and(|info| info.delivered > 1), ActivityLog::default());
            let result = tokio::select! {
                result = self.run(name, remote, is_again, &activities) => Some(result?),
                () = stop.notified() => None,
            };
            let (key, activities) = (
                if result.is_some() { key } else { format!("spent.{serial}") },
                std::mem::take(&mut *activities.lock()),
            );
            let mut result = RunResult { activities, ..result.unwrap_or_default() };
            let value = encode(&result);
            result.outcomes = Vec::new();
            if let Err(error) = nats.results.put(&key, 0, "", value).await {
                let why = format!("{name} has run, but its output is lost, because of {error}");
                let failure = RunResult::of(&name.into(), Err(Huh::failed(why)));
                let failure = RunResult { activities: result.activities, ..failure };
                nats.results.put(&key, 0, "", encode(&failure)).await?;
            }
        }
        // If this is lost, the order comes again and finds its result.
        message.ack().await.ok();
        nats.work.drop_pieces(&entry).await
    }

    async fn run(
        &self,
        name: &str,
        remote: RemoteDelivery,
        is_again: bool,
        activities: &ActivityLog,
    ) -> Done<RunResult> {
        let (table, results) = (self.table.load_full(), &self.node.nats.results);
        let Some(listener) = table.get(name).cloned() else {
            return Ok(RunResult::of(&name.into(), Err(Listener::removed(name))));
        };
        // JetStream also counts the times that it only waited here, so starts are counted apart.
        let mut _turn = None;
        if is_again && !listener.only_waits {
            let key = format!("starts.{}", remote.message.id);
            let (seq, starts) = results
                .last(&key)
                .await?
                .map_or((0, 1), |last| (last.seq, last.note.parse().unwrap_or(1)));
            if starts >= table.limits.max_attempts {
                let why = format!(
                    "{starts} nodes were lost while {name} handled this, so it is a dead letter (max_attempts)"
                );
                tracing::warn!("{why}");
                return Ok(RunResult {
                    is_dead_letter: true,
                    ..RunResult::of(listener.name(), Err(Huh::failed(why)))
                });
            }
            if starts > 1 {
                _turn = Some(self.isolation.lock().await);
            }
            results.put(&key, seq, &(starts + 1).to_string(), Encoded::default()).await?;
        }
        let result = self.deliver(remote, table, &listener, activities).await;
        if result.is_err() {
            task::halt_if_shutting_down().await;
        }
        Ok(RunResult::of(listener.name(), result))
    }

    async fn deliver(
        &self,
        RemoteDelivery { message, thread, history, open_calls, access, calls, account, .. }: RemoteDelivery,
        table: Arc<Table>,
        listener: &Arc<Listener>,
        activities: &ActivityLog,
    ) -> Result<Vec<Outcome>, Huh> {
        let history: Option<Vec<_>> =
            history.into_iter().map(|past| past.unpack(&table, true)).collect();
        let (message, history) = message
            .unpack(&table, false)
            .zip(history)
            .ok_or_else(|| Huh::failed("its order cannot be read"))?;
        let account = account.map(|(conversation, client, spent)| {
            let meter = Meter::default();
            meter.add(spent);
            Arc::new(Account { conversation, client, meter })
        });
        let delivery = Box::new(Delivery {
            message,
            thread,
            history: Some(Arc::new(history)),
            identity: self.node.nats.identity,
            open_calls,
            access,
            calls,
            account,
            activities: Some(activities.clone()),
            handler: None,
            deadline: Instant::now() + listener.timeout,
            table,
        });
        timeout(listener.timeout, dispatch(listener.clone(), delivery))
            .await
            .unwrap_or_else(|_| Err(listener.too_slow()))
    }

    fn running(&self) -> MutexGuard<'_, foldhash::HashMap<u64, Arc<Notify>>> {
        self.running.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
