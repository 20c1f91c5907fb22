//! One connection to a server, in whichever era of the protocol the server speaks.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde_json::{Value, json};
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::address::Address;
use super::connection::{Call, Connection, Era, Transport};
use super::failure::Failure;
use super::wire;
use crate::contract::Spliced;
use crate::message::Huh;
use crate::task;

pub(super) struct Session {
    connection: Arc<Connection>,
    era: Era,
    pub instructions: Option<Arc<str>>,
    is_stale: Arc<AtomicBool>,
    _subscription: JoinSet<()>,
}

impl Session {
    /// `changed` is told whenever the server's tools may have changed.
    pub async fn open(address: &Address, changed: &Arc<Notify>) -> Result<Self, Huh> {
        let mut connection = Connection::new(address, changed)?;
        let probe = tokio::time::timeout(PROBE_TIMEOUT, discover(&connection)).await;
        let is_slow = probe.is_err();
        let mut opened = match probe {
            Ok(Ok(opened)) => Ok(opened),
            _ => initialize(&connection).await,
        };
        // Some older servers exit, or answer out of turn, on a request before `initialize`.
        // A server that is slow to start misses the probe, and may then refuse the handshake.
        if let Err(failure) = &opened {
            let is_stateless = is_slow && matches!(failure, Failure::Refused(_));
            connection = Connection::new(address, changed)?;
            opened = if is_stateless {
                discover(&connection).await
            } else {
                initialize(&connection).await
            };
        }
        let (era, about) = opened.map_err(Failure::while_opening)?;
        let (connection, is_stale) = (Arc::new(connection), Arc::<AtomicBool>::default());
        let mut subscription = JoinSet::new();
        // After a handshake on stdio, notifications come unasked.
        let must_listen = match era {
            Era::Stateless => about["capabilities"]["tools"]["listChanged"] == true,
            Era::Handshake => matches!(connection.transport, Transport::Http(_)),
        };
        if must_listen {
            let (connection, is_stale, changed) =
                (connection.clone(), is_stale.clone(), changed.clone());
            task::spawn_in(&mut subscription, async move {
                if let Failure::SessionLost = listen(&connection, era).await {
                    is_stale.store(true, Ordering::Relaxed);
                    changed.notify_one();
                }
            });
        }
        let instructions = about["instructions"].as_str().filter(|text| !text.trim().is_empty());
        let instructions = instructions.map(Into::into);
        Ok(Self { connection, era, instructions, is_stale, _subscription: subscription })
    }

    pub fn is_usable(&self) -> bool {
        !self.is_stale.load(Ordering::Relaxed) && self.connection.is_open()
    }

    pub async fn request(
        &self,
        method: &str,
        params: Value,
        call: Option<Call<'_>>,
    ) -> Result<Spliced, Failure> {
        let result = self.connection.request(self.era, method, params, call).await;
        // With no handshake there is no state to lose, and the server may now speak another version.
        let is_cheap =
            self.era == Era::Stateless && matches!(self.connection.transport, Transport::Http(_));
        if matches!(result, Err(Failure::SessionLost)) || (is_cheap && result.is_err()) {
            self.is_stale.store(true, Ordering::Relaxed);
        }
        result
    }
}

/// Like [`initialize`], it gives what the server says about itself.
async fn discover(connection: &Connection) -> Result<(Era, Spliced), Failure> {
    let about = connection.request(Era::Stateless, "server/discover", json!({}), None);
    let about = about.await?;
    match about["supportedVersions"].as_array() {
        Some(versions) if versions.contains(&wire::STATELESS.into()) => Ok((Era::Stateless, about)),
        _ => Err(unknown_version(&about["supportedVersions"])),
    }
}

async fn initialize(connection: &Connection) -> Result<(Era, Spliced), Failure> {
    let params = json!({
        "protocolVersion": wire::HANDSHAKES[0],
        "capabilities": {},
        "clientInfo": wire::implementation(),
    });
    let about = connection.request(Era::Handshake, "initialize", params, None).await?;
    match about["protocolVersion"].as_str() {
        Some(wire::STATELESS) => Ok((Era::Stateless, about)),
        Some(version) if wire::HANDSHAKES.contains(&version) => {
            connection.confirm(version).await?;
            Ok((Era::Handshake, about))
        }
        _ => Err(unknown_version(&about["protocolVersion"])),
    }
}

fn unknown_version(theirs: &Value) -> Failure {
    Failure::unanswered(format!("it speaks only version {theirs} of the protocol"))
}

/// Keeps a stream of notifications open, for as long as there can be one.
async fn listen(connection: &Connection, era: Era) -> Failure {
    let mut pause = MIN_PAUSE;
    loop {
        let started = Instant::now();
        let ended = match (&connection.transport, era) {
            (Transport::Http(http), Era::Handshake) => http.listen().await,
            _ => {
                let params = json!({"notifications": {"toolsListChanged": true}});
                connection.request(era, "subscriptions/listen", params, None).await.map(drop)
            }
        };
        match ended {
            Err(Failure::Refused(error)) if error.code == wire::METHOD_NOT_FOUND => {
                return Failure::Refused(error);
            }
            Err(end) if matches!(end, Failure::SessionLost) || !connection.is_open() => return end,
            _ if started.elapsed() > pause => pause = MIN_PAUSE,
            _ => {}
        }
        tokio::time::sleep(pause).await;
        pause = MAX_PAUSE.min(pause * 2);
    }
}

/// An older server may ignore `server/discover`, so `initialize` is tried after this long.
const PROBE_TIMEOUT: Duration = Duration::from_secs(10);
/// Between attempts to reach a server that is down.
pub(super) const MIN_PAUSE: Duration = Duration::from_millis(250);
pub(super) const MAX_PAUSE: Duration = Duration::from_secs(30);
