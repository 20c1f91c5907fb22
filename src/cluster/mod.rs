//! One organism on several nodes.
//!
//! One node at a time *coordinates*: it runs the pump's core on the journal in JetStream. Every node,
//! that one too, has a *gateway* that takes its clients' messages there, and *hosts* listeners, whose
//! deliveries it takes from JetStream's work queue.

mod capacity;
mod coordinator;
mod downlink;
mod election;
mod gateway;
mod health;
mod host;
mod intake;
mod link;
mod open;
mod outcome;
mod places;
mod runs;
mod watchdog;

use std::sync::Arc;
use std::time::Duration;

use futures_util::{FutureExt, StreamExt};
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

use self::election::Election;
use self::gateway::Gateway;
use crate::exchange::Done;
use crate::exchange::nats::{Nats, token};
use crate::pump::{Approver, Membership, Observer, Pump, Revision, Table, Telemetry};
use crate::task;

const BEATS_PER_LEASE: u32 = 5;

/// A node that has found, or become, the coordinator.
pub(crate) struct Joined {
    pub pump: Pump,
    /// It ends once the pump has been told to drain, and this node's part is done.
    pub task: JoinHandle<()>,
    pub node: Arc<Node>,
    /// Whether it found no other node running, and so has begun the organism's life.
    pub is_first: bool,
}

pub(crate) struct Node {
    pub nats: Nats,
    /// The span that the signed changes belong to.
    pub life: String,
    /// `None` until the node has caught up. It takes no part before that.
    pub revision: watch::Sender<Option<Revision>>,
    pub is_coordinator: watch::Sender<bool>,
    membership: Membership,
    observers: Vec<Arc<dyn Observer>>,
    /// It tells this process from an earlier one of the same name.
    instance: u64,
    table: watch::Sender<Arc<Table>>,
    /// The term of the coordinator, as last seen.
    term: watch::Sender<String>,
    /// What the handlers here tell, on its way to whichever node shows it.
    telemetry: Telemetry,
    is_hosting: watch::Sender<bool>,
}

pub(crate) async fn join(
    nats: Nats,
    table: Arc<Table>,
    membership: Membership,
    approver: Approver,
    observers: Vec<Arc<dyn Observer>>,
) -> Done<Joined> {
    let (pump, inputs) = Pump::new(table.clone(), nats.identity, true);
    let is_alone = election::is_alone(&nats).await;
    let beginning = async {
        let nats = nats.configure(is_alone).await?;
        let mut election = Election::new(&nats).await?;
        let first = election.first(is_alone).await?;
        Done::Ok((nats, election, first))
    };
    let (nats, election, (head, leadership)) = tokio::select! {
        begun = Box::pin(beginning) => begun?,
        error = nats.given_up() => return Err(error),
    };
    let is_first = is_alone && leadership.is_some();
    let node = Arc::new(Node {
        life: head.life,
        revision: watch::Sender::default(),
        is_coordinator: watch::Sender::default(),
        membership,
        observers,
        instance: fastrand::u64(..),
        table: watch::Sender::new(table),
        term: watch::Sender::new(head.term),
        telemetry: Telemetry::default(),
        is_hosting: watch::Sender::new(true),
        nats,
    });
    let (mut pings, own) = (node.nats.listen(election::PING).await?, node.clone());
    let gateway = Gateway::new(node.clone(), pump.clone(), approver).await?;
    let (leaving, left) = watch::channel(false);
    let task = task::spawn(async move {
        // They are dropped with this task, if it is aborted.
        let (mut electing, mut hosting, client) =
            (JoinSet::new(), JoinSet::new(), own.nats.client.clone());
        task::spawn_in(&mut electing, election.run(own.clone(), leadership, left));
        task::spawn_in(&mut hosting, host::run(own.clone()));
        let answering = async {
            while let Some(call) = pings.next().await {
                if let Some(caller) = call.reply {
                    client.publish(caller, Default::default()).await.ok();
                }
            }
        };
        let serving = async {
            // The gateway keeps the node known while it finishes the deliveries that it has.
            gateway.run(inputs, hosting.join_next().map(drop)).await;
            leaving.send_replace(true);
            tokio::time::timeout(own.lease(), electing.join_next()).await.ok();
            tokio::time::timeout(own.lease(), client.flush()).await.ok();
        };
        tokio::select! {
            () = answering => {}
            () = serving => {}
        }
    });
    Ok(Joined { pump, task, node, is_first })
}

impl Node {
    /// The key in the journal's stream under which this life's signed changes are.
    pub fn changes_key(&self) -> String {
        format!("change.{}", token(&self.life))
    }

    fn lease(&self) -> Duration {
        self.nats.settings.lease
    }

    /// How often a node shows that it is alive.
    fn heartbeat(&self) -> tokio::time::Interval {
        let mut heartbeat = tokio::time::interval(self.lease() / BEATS_PER_LEASE);
        heartbeat.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        heartbeat
    }

    fn table(&self) -> Arc<Table> {
        self.table.borrow().clone()
    }

    /// The listeners whose deliveries this node takes, with how many of each at once.
    fn hosted(&self) -> Vec<(String, usize)> {
        let table = self.table();
        let own = table.listeners().iter().filter(|listener| {
            *self.is_hosting.borrow() && !listener.is_pure && self.membership.hosts(listener.name())
        });
        let most = table.limits.max_concurrent;
        own.map(|listener| (listener.name().to_string(), listener.max_concurrent.min(most)))
            .collect()
    }

    async fn has_seen(&self, change: u64) {
        let is_past =
            |revision: &Option<Revision>| revision.as_ref().is_some_and(|own| own.seq >= change);
        self.revision.subscribe().wait_for(is_past).await.ok();
    }
}
