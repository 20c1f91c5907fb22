//! Starting an organism as one node of a cluster.

use std::sync::Arc;

use super::replicate::Replicator;
use super::{Control, Organism, Running, intake};
use crate::cluster;
use crate::exchange::ExchangeClient;
use crate::exchange::nats::{Nats, token};
use crate::kinds::console::Console;
use crate::pump::{Approver, Observer};
use crate::task;

impl Organism {
    pub(super) async fn join(
        self,
        nats: Nats,
        approver: Approver,
        observers: Vec<Arc<dyn Observer>>,
    ) -> std::io::Result<Running> {
        let keys = self.settings.admin.as_ref().map(|admin| admin.read_keys()).transpose();
        let keys = keys.map_err(std::io::Error::other)?.unwrap_or_default();
        let (table, membership) = (self.assembly.table.clone(), self.membership.clone());
        let joined = cluster::join(nats, table, membership, approver, observers).await;
        let cluster::Joined { pump, task, node, is_first } =
            joined.map_err(std::io::Error::other)?;
        let lives = self.project.state(&format!("lives-{}", token(self.name())));
        let (exchange, replicator) = (
            ExchangeClient::Nats(node.nats.clone()),
            Arc::new(Replicator::new(node.clone(), keys, &lives)),
        );
        // Each node's console is its own, so it waits for no `<boot/>` from the cluster.
        Console::find(self.table()).inspect(|(_, console)| console.open());
        let mut control = Control::new(self, pump.clone(), Some(exchange.clone()));
        control.replicator = Some(replicator.clone());
        let mut running = Running::new(control.clone(), task);
        replicator.join(&control.reloader).await.map_err(std::io::Error::other)?;
        task::spawn_in(&mut running.parts, replicator.follow(control.reloader));
        let mut is_coordinator = node.is_coordinator.subscribe();
        task::spawn_in(&mut running.parts, async move {
            while is_coordinator.wait_for(|holds| *holds).await.is_ok() {
                tokio::select! {
                    () = intake::run(exchange.clone(), pump.clone()) => {}
                    () = async { drop(is_coordinator.wait_for(|holds| !*holds).await) } => {}
                }
            }
        });
        if is_first {
            running.boot(false).await;
        }
        Ok(running)
    }
}
