//! Starting an organism as one node of a cluster.

use std::sync::Arc;

use super::relay::Relay;

use super::{Control, Organism, Running, intake};
use crate::exchange::Board;
use crate::exchange::nats::{Nats, token};
use crate::pump::{Attendance, Observer, cluster};

impl Organism {
    pub(super) async fn join(
        self,
        nats: Nats,
        attendance: Attendance,
        observers: Vec<Arc<dyn Observer>>,
    ) -> std::io::Result<Running> {
        let keys = self.settings.admin.as_ref().map(|admin| admin.read_keys()).transpose();
        let keys = keys.map_err(std::io::Error::other)?.unwrap_or_default();
        let (table, membership) = (self.assembly.table.clone(), self.membership.clone());
        let joined = cluster::join(nats.clone(), table, membership, attendance, observers).await;
        let cluster::Joined { pump, task, node, is_first } =
            joined.map_err(std::io::Error::other)?;
        let lives = self.place.state(&format!("lives-{}", token(self.name())));
        let (board, relay) = (Board::Nats(nats), Arc::new(Relay::new(node.clone(), keys, &lives)));
        // Each node's console is its own, so it waits for no `<boot/>` from the cluster.
        self.assembly.console.iter().for_each(|(_, console)| console.open());
        let mut control = Control::new(self, pump.clone(), Some(board.clone()));
        control.relay = Some(relay.clone());
        let mut running = Running::new(control.clone(), task);
        relay.join(&control).await.map_err(std::io::Error::other)?;
        running.parts.spawn(relay.follow(control));
        let mut office = node.is_coordinator.subscribe();
        running.parts.spawn(async move {
            while office.wait_for(|holds| *holds).await.is_ok() {
                tokio::select! {
                    () = intake::run(board.clone(), pump.clone()) => {}
                    () = async { drop(office.wait_for(|holds| !*holds).await) } => {}
                }
            }
        });
        if is_first {
            running.boot(false).await;
        }
        Ok(running)
    }
}
