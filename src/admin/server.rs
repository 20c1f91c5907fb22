//! The privileged port, and the life of one connection to it.

use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use ed25519_dalek::VerifyingKey;
use futures_util::{SinkExt, StreamExt};
use tokio::net::{TcpListener, UnixListener, UnixSocket};
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::{Semaphore, broadcast};
use tokio::time::{Instant, timeout, timeout_at};
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{Error, Message};

use super::audit::{Audit, Entry};
use super::client::{Socket, Stream};
use super::commands::Commands;
use super::protocol::{self, Claims, Refusal, Verifier};
use super::views;
use crate::config::{Address, AdminSettings};
use crate::exchange::Record;
use crate::organism::Control;
use crate::pump::TelemetryEvent;
use crate::settings::Project;
use crate::task;
use crate::xml::{self, Bounds};

/// Where a running organism notes its channel's address, so that `xmlpump admin` finds it.
pub(crate) const URL_FILE: &str = "admin.url";

/// A privileged port that is open, and which serves once it has an organism.
pub(crate) struct Admin {
    port: Port,
    keys: Arc<[VerifyingKey]>,
    audit: Audit,
    patience: Duration,
    url: String,
    runtime_files: RuntimeFiles,
}

enum Port {
    Tcp(TcpListener),
    Unix(UnixListener),
}

/// The files that are removed when the organism ends.
pub(crate) struct RuntimeFiles(Vec<PathBuf>);

struct Shared {
    keys: Arc<[VerifyingKey]>,
    audit: Audit,
    patience: Duration,
    commands: Commands,
    shut_down: Box<dyn Fn() + Send + Sync>,
}

impl Admin {
    pub async fn open(settings: &AdminSettings, project: &Project) -> io::Result<Self> {
        let keys = settings.read_keys().map_err(io::Error::other)?.into();
        let failed =
            |what: String| move |error| io::Error::other(format!("admin: cannot {what}: {error}"));
        let audit = Audit::open(settings.audit_log.clone())
            .map_err(failed(format!("write {}", settings.audit_log.display())))?;
        let mut runtime_files = RuntimeFiles(Vec::new());
        let (port, url) = match &settings.listen {
            Address::Tcp(address) => {
                let socket = TcpListener::bind(address)
                    .await
                    .map_err(failed(format!("listen on {address}")))?;
                if !address.ip().is_loopback() {
                    tracing::warn!(
                        "the admin channel is not encrypted: commands cannot be forged, but can be read"
                    );
                }
                let url = format!("ws://{}", socket.local_addr()?);
                (Port::Tcp(socket), url)
            }
            Address::Unix(path) => {
                let socket = listen_privately(path)
                    .map_err(failed(format!("listen on {}", path.display())))?;
                runtime_files.0.push(path.clone());
                (Port::Unix(socket), format!("unix:{}", path.display()))
            }
        };
        // It is only a convenience: without it, the address comes from the organism's file.
        if std::fs::create_dir_all(project.state(""))
            .and_then(|()| std::fs::write(project.state(URL_FILE), &url))
            .is_ok()
        {
            runtime_files.0.push(project.state(URL_FILE));
        }
        Ok(Self { port, keys, audit, patience: settings.timeout, url, runtime_files })
    }

    /// Serves for as long as the runtime does, and so also while the organism drains.
    pub fn serve(
        self,
        control: Control,
        shut_down: impl Fn() + Send + Sync + 'static,
    ) -> RuntimeFiles {
        let Self { port, keys, audit, patience, url, runtime_files } = self;
        let commands = Commands { control, started: std::time::Instant::now() };
        let shared =
            Arc::new(Shared { keys, audit, patience, commands, shut_down: Box::new(shut_down) });
        tracing::info!("admin listening on {url}");
        task::spawn(async move {
            let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
            while let Ok(project) = places.clone().acquire_owned().await {
                match port.accept().await {
                    Ok((stream, peer)) => {
                        let shared = shared.clone();
                        task::spawn(async move {
                            (serve_connection(stream, &peer, &shared).await, project)
                        });
                    }
                    Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
                }
            }
        });
        runtime_files
    }
}

impl Port {
    async fn accept(&self) -> io::Result<(Box<dyn Stream>, String)> {
        match self {
            Self::Tcp(socket) => {
                let (stream, peer) = socket.accept().await?;
                stream.set_nodelay(true)?;
                Ok((Box::new(stream), peer.to_string()))
            }
            Self::Unix(socket) => {
                let (stream, _) = socket.accept().await?;
                let peer = format!("uid {}", stream.peer_cred()?.uid());
                Ok((Box::new(stream), peer))
            }
        }
    }
}

impl Drop for RuntimeFiles {
    fn drop(&mut self) {
        self.0.iter().for_each(|file| drop(std::fs::remove_file(file)));
    }
}

/// The mode is set before the socket listens, so no one else can ever have connected.
fn listen_privately(path: &Path) -> io::Result<UnixListener> {
    path.parent().map_or(Ok(()), std::fs::create_dir_all)?;
    let path = crate::exchange::short_path(path);
    if path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket()) {
        if std::os::unix::net::UnixStream::connect(path).is_ok() {
            return Err(io::Error::other("another organism is running there"));
        }
        std::fs::remove_file(path)?;
    }
    let socket = UnixSocket::new_stream()?;
    socket.bind(path)?;
    std::fs::set_permissions(path, std::fs::Permissions::from_mode(0o600))?;
    socket.listen(MAX_CONNECTIONS as u32)
}

async fn serve_connection(stream: Box<dyn Stream>, peer: &str, shared: &Shared) {
    let deadline = Instant::now() + shared.patience;
    let config = WebSocketConfig::default()
        .max_frame_size(Some(MAX_FRAME_BYTES))
        .max_message_size(Some(MAX_FRAME_BYTES));
    let opened =
        timeout_at(deadline, tokio_tungstenite::accept_async_with_config(stream, Some(config)))
            .await;
    let (Ok(Ok(socket)), Ok(verifier)) =
        (opened, Verifier::new(shared.keys.clone(), shared.commands.control.nonce_prefix()))
    else {
        let detail = Some("no WebSocket handshake");
        shared
            .audit
            .record(&Entry {
                peer,
                outcome: "refused",
                code: Some("malformed"),
                detail,
                ..Entry::default()
            })
            .ok();
        return;
    };
    let mut session = Session { socket, verifier, peer, shared, refusals: 0, subscription: None };
    session.serve(deadline).await.ok();
    timeout(Duration::from_secs(1), session.socket.close(None)).await.ok();
}

struct Session<'a> {
    socket: Socket,
    verifier: Verifier,
    peer: &'a str,
    shared: &'a Shared,
    refusals: usize,
    subscription: Option<Subscription>,
}

struct Subscription {
    request: u64,
    messages: broadcast::Receiver<Arc<Record>>,
    notes: broadcast::Receiver<TelemetryEvent>,
}

/// The connection is of no more use.
struct Ended;

impl Session<'_> {
    async fn serve(&mut self, first_deadline: Instant) -> Result<(), Ended> {
        self.send(self.verifier.challenge()).await?;
        while self.refusals < MAX_REFUSALS {
            let deadline =
                if self.verifier.has_verified() { Instant::now() + IDLE } else { first_deadline };
            let (claims, subscribed) = (Claims::default(), self.subscription.is_some());
            tokio::select! {
                frame = self.socket.next() => match frame.ok_or(Ended)? {
                    Ok(Message::Text(text)) => self.request(&text).await?,
                    Ok(Message::Binary(_)) => self.refuse(&claims, Refusal::new("malformed", "a request is a text frame")).await?,
                    Ok(_) => {}
                    Err(Error::Capacity(_)) => {
                        return self.refuse(&claims, Refusal::new("limit", format!("a frame may hold {MAX_FRAME_BYTES} bytes"))).await;
                    }
                    Err(_) => return Err(Ended),
                },
                event = next_event(&mut self.subscription) => self.send(event.ok_or(Ended)?).await?,
                () = tokio::time::sleep_until(deadline), if !subscribed => {
                    return self.refuse(&claims, Refusal::new("timeout", "no signed request came in time")).await;
                }
            }
        }
        Ok(())
    }

    async fn request(&mut self, text: &str) -> Result<(), Ended> {
        let mut claims = Claims::default();
        let request = match xml::parse_document(text, Bounds::default()) {
            Ok(request) => request,
            Err(error) => return self.refuse(&claims, Refusal::new("malformed", error)).await,
        };
        let command = match self.verifier.verify(&request, &mut claims) {
            Ok(command) => command,
            Err(refusal) => return self.refuse(&claims, refusal).await,
        };
        let (id, shared) = (claims.id.unwrap_or_default(), self.shared);
        let target = command.attribute("", "name").or(command.attribute("", "id"));
        let entry = Entry { target, ..entry(self.peer, &claims, "accepted") };
        // What cannot be recorded is not done.
        if let Err(error) = shared.audit.record(&entry) {
            return self
                .send(protocol::write_refusal(
                    id,
                    &Refusal::new("failed", format!("the audit log cannot be written: {error}")),
                ))
                .await;
        }
        if command.local() == "subscribe" {
            let pump = &shared.commands.control.pump;
            self.subscription = Some(Subscription {
                request: id,
                messages: pump.subscribe(),
                notes: pump.table().telemetry.subscribe(),
            });
            // By the time this is answered, a coordinator on another node knows that we listen.
            pump.status().await;
        }
        let response = match shared.commands.run(text, &request, command).await {
            Ok((name, body)) => {
                if body.get("added").is_some() {
                    shared
                        .audit
                        .record(&Entry {
                            outcome: "done",
                            detail: Some(&body.to_string()),
                            ..entry
                        })
                        .ok();
                }
                protocol::write_response(id, name, body)
            }
            Err(refusal) => {
                shared
                    .audit
                    .record(&Entry {
                        outcome: "failed",
                        code: Some(&refusal.code),
                        detail: Some(&refusal.reason),
                        ..entry
                    })
                    .ok();
                protocol::write_refusal(id, &refusal)
            }
        };
        let sent = self.send(response).await;
        if command.local() == "shutdown" {
            (shared.shut_down)();
        }
        sent
    }

    async fn refuse(&mut self, claims: &Claims, refusal: Refusal) -> Result<(), Ended> {
        self.refusals += 1;
        let detail = xml::clip(&refusal.reason, 256);
        self.shared
            .audit
            .record(&Entry {
                code: Some(&refusal.code),
                detail: Some(&detail),
                ..entry(self.peer, claims, "refused")
            })
            .ok();
        self.send(protocol::write_refusal(claims.id.unwrap_or_default(), &refusal)).await
    }

    async fn send(&mut self, text: String) -> Result<(), Ended> {
        timeout(self.shared.patience, self.socket.send(text.into()))
            .await
            .ok()
            .and_then(Result::ok)
            .ok_or(Ended)
    }
}

fn entry<'a>(peer: &'a str, claims: &'a Claims, outcome: &'a str) -> Entry<'a> {
    Entry {
        peer,
        key: claims.key.as_deref(),
        id: claims.id,
        command: claims.command.as_deref(),
        outcome,
        ..Entry::default()
    }
}

/// The next frame for a subscriber. It never comes if there is no subscription.
async fn next_event(subscription: &mut Option<Subscription>) -> Option<String> {
    let Some(Subscription { request, messages, notes }) = subscription else {
        return std::future::pending().await;
    };
    let next = tokio::select! {
        posted = messages.recv() => posted.map(|posted| ("event", views::record(&posted))),
        note = notes.recv() => note.map(|note| ("telemetry", views::note(&note))),
    };
    match next {
        Ok((name, body)) => Some(protocol::write_response(*request, name, body)),
        Err(RecvError::Lagged(missed)) => {
            Some(protocol::write_response(*request, "missed", missed.into()))
        }
        Err(RecvError::Closed) => None,
    }
}

/// Further connections wait to be accepted.
const MAX_CONNECTIONS: usize = 64;
/// A frame is read whole before anyone knows who sent it.
const MAX_FRAME_BYTES: usize = 1 << 20;
const MAX_REFUSALS: usize = 32;
const IDLE: Duration = Duration::from_secs(3600);
