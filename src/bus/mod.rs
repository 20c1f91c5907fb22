//! The main bus: the port on which programs call the organism.

mod access;
mod ag_ui;
mod body;
mod client;
mod commands;
mod feed;
mod frames;
mod json;
#[cfg(feature = "mcp")]
mod mcp;
mod openapi;
mod prose;
mod request;
mod routes;
mod signature;
mod socket;
mod sse;
mod transport;
mod webhooks;

use std::io;
use std::sync::Arc;

use tokio::net::TcpListener;
use tokio::sync::{Semaphore, watch};

pub(crate) use client::Remote;

use self::access::AccessControl;
use crate::config::BusSettings;
use crate::pump::Pump;
use crate::settings::Project;
use crate::task;

/// A bus whose port is open, and which serves once it has a pump.
pub(crate) struct Bus {
    socket: TcpListener,
    access_control: AccessControl,
    tls: Option<tokio_rustls::TlsAcceptor>,
    settings: BusSettings,
}

/// A bus that is serving.
pub(crate) struct Serving {
    shared: Arc<Shared>,
    stop: watch::Sender<bool>,
}

struct Shared {
    pump: Pump,
    access_control: AccessControl,
    settings: BusSettings,
    connections: Arc<Semaphore>,
    bodies: body::Budget,
    /// A delivery is read before its sender is known, so it takes none of the clients' room.
    deliveries: body::Budget,
    stopping: watch::Receiver<bool>,
}

impl Bus {
    /// Finds what would stop [`Bus::open`], other than the port.
    pub fn check(settings: &BusSettings, project: &Project) -> Result<(), String> {
        AccessControl::new(settings, project).and(transport::acceptor(settings)).map(drop)
    }

    pub async fn open(settings: &BusSettings, project: &Project) -> io::Result<Self> {
        let access_control = AccessControl::new(settings, project).map_err(io::Error::other)?;
        let tls = transport::acceptor(settings).map_err(io::Error::other)?;
        let socket = transport::listen(settings.listen).map_err(|error| {
            io::Error::other(format!("bus: cannot listen on {}: {error}", settings.listen))
        })?;
        Ok(Self { socket, access_control, tls, settings: settings.clone() })
    }

    pub fn address(&self) -> io::Result<std::net::SocketAddr> {
        self.socket.local_addr()
    }

    pub fn serve(self, pump: Pump) -> io::Result<Serving> {
        let Self { socket, access_control, tls, settings } = self;
        let address = socket.local_addr()?;
        if tls.is_none() && !address.ip().is_loopback() {
            tracing::warn!("the bus has no tls, so its tokens cross the network in the clear");
        }
        tracing::info!("bus listening on {}://{address}", if tls.is_some() { "wss" } else { "ws" });
        let (stop, stopping) = watch::channel(false);
        let connections = Arc::new(Semaphore::new(settings.max_connections));
        let (bodies, deliveries) = (body::Budget::new(), body::Budget::new());
        let shared = Arc::new(Shared {
            pump,
            access_control,
            settings,
            connections,
            bodies,
            deliveries,
            stopping,
        });
        task::spawn(transport::accept(socket, tls, shared.clone()));
        Ok(Serving { shared, stop })
    }
}

impl Serving {
    /// Takes no more connections or messages, and waits until each client has had its replies.
    pub async fn drain(self) {
        self.stop.send_replace(true);
        let all = self.shared.settings.max_connections as u32;
        let _every_place = self.shared.connections.acquire_many(all).await;
    }
}

impl Shared {
    async fn stopped(&self) {
        self.stopping.clone().wait_for(|stopping| *stopping).await.ok();
    }

    fn max_frame_bytes(&self) -> usize {
        self.settings.max_frame_bytes.unwrap_or(self.pump.table().limits.text.max_message_bytes)
    }
}
