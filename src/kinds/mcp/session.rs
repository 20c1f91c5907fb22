//! One connection to a server, in either era of the protocol.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rmcp::ClientHandler;
use rmcp::model::{ClientConfig, Implementation, ProtocolVersion, SubscriptionFilter};
use rmcp::service::{
    ClientCacheConfig, ClientLifecycleMode, ClientServiceExt, NotificationContext, Peer,
    RoleClient, RunningService, ServiceError,
};
use rmcp::transport::StreamableHttpClientTransport;
use rmcp::transport::streamable_http_client::StreamableHttpClientTransportConfig;
use serde_json::Value;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::address::Address;
use super::failure::opening_failure;
use super::transport::{HttpClient, HttpError};
use crate::kinds::child::{Excerpt, Group, Pipes};
use crate::message::Huh;
use crate::{task, xml};

pub(super) struct Session {
    pub service: RunningService<RoleClient, Notifications>,
    is_stale: AtomicBool,
    subscription: JoinSet<()>,
    child: Option<Group>,
}

impl Session {
    /// `changed` is told whenever the server's tools may have changed.
    pub async fn open(address: &Address, changed: &Arc<Notify>) -> Result<Self, Huh> {
        let preferred_versions = vec![ProtocolVersion::V_2026_07_28];
        let both = ClientLifecycleMode::Auto {
            preferred_versions: preferred_versions.clone(),
            legacy_version: None,
        };
        let started = Instant::now();
        let mut session = match Self::connect(address, changed, both).await {
            Ok(session) => session,
            // A server that is slow to start misses the probe, and may know nothing else.
            Err(_) if started.elapsed() >= PROBE_TIMEOUT => {
                Self::connect(
                    address,
                    changed,
                    ClientLifecycleMode::Discover { preferred_versions },
                )
                .await?
            }
            // Some older servers exit, or answer out of turn, on a request before `initialize`.
            Err(_) => Self::connect(address, changed, ClientLifecycleMode::Initialize).await?,
        };
        // A list is asked for only when the last one is in doubt.
        session.service.set_response_cache_config(ClientCacheConfig::disabled()).await;
        let tools = session.service.peer_info().and_then(|info| info.capabilities.tools.clone());
        if !session.has_handshake() && tools.is_some_and(|tools| tools.list_changed == Some(true)) {
            task::spawn_in(
                &mut session.subscription,
                subscribe(session.service.peer().clone(), changed.clone()),
            );
        }
        Ok(session)
    }

    pub fn is_usable(&self) -> bool {
        !self.is_stale.load(Ordering::Relaxed) && !self.service.is_transport_closed()
    }

    /// Takes note of a failed request. Says whether the server surely did not act on it, and might
    /// in a new session.
    pub fn may_repeat_after(&self, error: &ServiceError) -> bool {
        let is_expired = matches!(error, ServiceError::TransportSend(sending)
            if matches!(sending.error.downcast_ref(), Some(HttpError::SessionExpired)));
        // With no handshake there is no state to lose, and the server may now speak another version.
        if is_expired || (self.child.is_none() && !self.has_handshake()) {
            self.is_stale.store(true, Ordering::Relaxed);
        }
        is_expired
    }

    fn has_handshake(&self) -> bool {
        self.service.peer_info().is_none_or(|info| info.protocol_version.has_initialize())
    }

    async fn connect(
        address: &Address,
        changed: &Arc<Notify>,
        mode: ClientLifecycleMode,
    ) -> Result<Self, Huh> {
        let client = Notifications(changed.clone());
        let (service, child) = match address {
            Address::Stdio(program) => {
                let (child, Pipes { stdin, stdout, mut stderr }) = program.spawn(&[])?;
                let name = program.name().to_owned();
                let log = move |piece: &[u8]| {
                    tracing::info!(
                        program = name,
                        "{}",
                        xml::printable(&String::from_utf8_lossy(piece.trim_ascii()))
                    )
                };
                task::spawn(async move { Excerpt::default().fill(&mut stderr, log).await });
                (
                    client
                        .serve_with_lifecycle((stdout, stdin), mode)
                        .await
                        .map_err(opening_failure)?,
                    Some(child),
                )
            }
            Address::Http(http) => {
                // rmcp's own recovery would keep the old server's tools, version and instructions.
                let config = StreamableHttpClientTransportConfig::with_uri(
                    http.address(&Value::Null)?.as_str(),
                )
                .custom_headers(http.filled_headers(&Value::Null)?.into_iter().collect())
                .reinit_on_expired_session(false);
                let http = HttpClient::new(crate::llm::http_client()?.clone(), changed.clone());
                let transport = StreamableHttpClientTransport::with_client(http, config);
                (client.serve_with_lifecycle(transport, mode).await.map_err(opening_failure)?, None)
            }
        };
        Ok(Self { service, is_stale: AtomicBool::new(false), subscription: JoinSet::new(), child })
    }
}

/// After the older handshake, a server sends `list_changed` unasked.
pub(super) struct Notifications(Arc<Notify>);

impl ClientHandler for Notifications {
    fn get_info(&self) -> ClientConfig {
        let mut info = ClientConfig::default();
        info.protocol_version = ProtocolVersion::LATEST_WITH_INITIALIZE;
        info.client_info = Implementation::new("xmlpump", env!("CARGO_PKG_VERSION"));
        info
    }

    async fn on_tool_list_changed(&self, _: NotificationContext<RoleClient>) {
        self.0.notify_one();
    }
}

/// From 2026-07-28 on, it comes only on a subscription, which ends if the server restarts.
async fn subscribe(server: Peer<RoleClient>, changed: Arc<Notify>) {
    let mut pause = MIN_PAUSE;
    while !server.is_transport_closed() {
        let started = Instant::now();
        if let Ok(mut subscription) =
            server.listen(SubscriptionFilter::builder().tools_list_changed().build()).await
        {
            // A change just before now was told to no one.
            changed.notify_one();
            while let Ok(Some(_)) = subscription.next().await {
                changed.notify_one();
            }
        }
        if started.elapsed() > pause {
            pause = MIN_PAUSE;
        }
        tokio::time::sleep(pause).await;
        pause = MAX_PAUSE.min(pause * 2);
    }
}

/// How long rmcp waits for an answer to `server/discover` before it tries `initialize`.
const PROBE_TIMEOUT: Duration = Duration::from_secs(10);
/// Between attempts to reach a server that is down.
pub(super) const MIN_PAUSE: Duration = Duration::from_millis(250);
pub(super) const MAX_PAUSE: Duration = Duration::from_secs(30);
