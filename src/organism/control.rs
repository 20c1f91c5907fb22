//! What the privileged channel and the command line hold of a running organism.

use super::Organism;
use super::reload::{Change, ChangeError, Changes, Reloader};
use crate::exchange::ExchangeClient;
use crate::pump::Pump;

#[derive(Clone)]
pub(crate) struct Control {
    pub pump: Pump,
    /// `None` if the exchange is in memory.
    pub exchange: Option<ExchangeClient>,
    pub(super) reloader: Reloader,
    #[cfg(feature = "nats")]
    pub(super) replicator: Option<std::sync::Arc<super::replicate::Replicator>>,
}

impl Control {
    pub(super) fn new(organism: Organism, pump: Pump, exchange: Option<ExchangeClient>) -> Self {
        Self {
            reloader: Reloader::new(organism, pump.clone()),
            pump,
            exchange,
            #[cfg(feature = "nats")]
            replicator: None,
        }
    }

    /// Looks at the organism as it is now.
    pub async fn look<T>(&self, look: impl FnOnce(&Organism) -> T) -> T {
        self.reloader.look(look).await
    }

    /// Makes a change, in a cluster on every node. `signed` is the request for it.
    pub async fn change(&self, change: &Change, signed: &str) -> Result<Changes, ChangeError> {
        #[cfg(feature = "nats")]
        if let Some(replicator) = &self.replicator {
            return replicator.make(&self.reloader, change, signed).await;
        }
        _ = signed;
        self.reloader.make(change, false).await
    }

    /// What the privileged channel's challenges must start with.
    pub fn nonce_prefix(&self) -> String {
        #[cfg(feature = "nats")]
        if let Some(replicator) = &self.replicator {
            return replicator.nonce_prefix();
        }
        String::new()
    }

    /// Whether the pump's core runs in this process now.
    pub fn coordinates(&self) -> bool {
        #[cfg(feature = "nats")]
        if let Some(replicator) = &self.replicator {
            return *replicator.node.is_coordinator.borrow();
        }
        true
    }
}
