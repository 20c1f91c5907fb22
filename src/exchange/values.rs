//! Texts that handlers keep under keys of their own, for as long as the exchange lasts.
//!
//! Retention does not touch them, so whoever uses them must bound their number and their size.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use futures_util::future::BoxFuture;
use tokio::sync::OnceCell;

use super::{Done, ExchangeClient, Location, Versioned};

#[derive(Clone)]
pub(crate) enum Values {
    Memory(MemoryValues),
    /// The exchange is opened when it is first needed.
    Stored(Location, Arc<OnceCell<ExchangeClient>>),
}

#[derive(Clone, Default)]
pub(crate) struct MemoryValues(Arc<Mutex<HashMap<String, Versioned>>>);

impl Values {
    /// Whether a durable exchange is there already. `send` has none, unless it is told to.
    pub fn is_durable(&self) -> bool {
        match self {
            Self::Memory(_) => false,
            Self::Stored(Location::File(file), _) => file.exists(),
            #[cfg(feature = "nats")]
            Self::Stored(Location::Nats(_), _) => true,
        }
    }

    pub fn get<'a>(&'a self, key: &'a str) -> BoxFuture<'a, Done<Versioned>> {
        Box::pin(async move {
            match self {
                Self::Memory(all) => Ok(all.lock().get(key).cloned().unwrap_or_default()),
                Self::Stored(location, client) => open(location, client).await?.value(key).await,
            }
        })
    }

    /// Writes `value.text` if the key still has `value.version`. After `false`, read the key again:
    /// someone else has written it, or this write was made and its answer lost.
    pub fn set<'a>(&'a self, key: &'a str, value: Versioned) -> BoxFuture<'a, Done<bool>> {
        Box::pin(async move {
            match self {
                Self::Memory(all) => {
                    let mut all = all.lock();
                    let stored = all.entry(key.into()).or_default();
                    let is_current = stored.version == value.version;
                    if is_current {
                        *stored = Versioned { version: value.version + 1, ..value };
                    }
                    Ok(is_current)
                }
                Self::Stored(location, client) => {
                    open(location, client).await?.set_value(key, value).await
                }
            }
        })
    }
}

impl MemoryValues {
    fn lock(&self) -> MutexGuard<'_, HashMap<String, Versioned>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn open<'a>(
    location: &'a Location,
    client: &'a OnceCell<ExchangeClient>,
) -> BoxFuture<'a, Done<&'a ExchangeClient>> {
    Box::pin(client.get_or_try_init(|| ExchangeClient::open(location)))
}
