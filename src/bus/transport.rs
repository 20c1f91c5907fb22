//! Connections: accepting them, TLS, and dropping one that has stopped reading.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Sleep;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::{CryptoProvider, aws_lc_rs};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::{Shared, routes};
use crate::config::BusSettings;
use crate::task;

pub(super) fn acceptor(settings: &BusSettings) -> Result<Option<TlsAcceptor>, String> {
    let Some((cert, key)) = &settings.tls else { return Ok(None) };
    let chain = CertificateDer::pem_file_iter(cert).and_then(Iterator::collect);
    let chain =
        chain.map_err(|error| format!("bus.tls: cannot read {}: {error}", cert.display()))?;
    let key = PrivateKeyDer::from_pem_file(key)
        .map_err(|error| format!("bus.tls: cannot read {}: {error}", key.display()))?;
    let config = ServerConfig::builder_with_provider(crypto())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
    Ok(Some(Arc::new(config.map_err(|error| format!("bus.tls: {error}"))?).into()))
}

pub(super) fn crypto() -> Arc<CryptoProvider> {
    Arc::new(aws_lc_rs::default_provider())
}

pub(super) fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    /// Room for a crowd of clients that all connect in the same instant.
    const BACKLOG: u32 = 4096;
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

pub(super) async fn accept(socket: TcpListener, tls: Option<TlsAcceptor>, shared: Arc<Shared>) {
    let router = routes::router(shared.clone());
    loop {
        let stream = tokio::select! {
            accepted = socket.accept() => match accepted {
                Ok((stream, _)) => stream,
                // Usually the process is out of files, which time may mend.
                Err(error) => {
                    tracing::warn!("the bus cannot accept: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    continue;
                }
            },
            () = shared.stopped() => return,
        };
        let Ok(project) = shared.connections.clone().try_acquire_owned() else {
            if tls.is_none() {
                reject(stream);
            }
            continue;
        };
        stream.set_nodelay(true).ok();
        let connection = Connection {
            stream,
            patience: shared.settings.timeout,
            stalled: None,
            _place: project,
        };
        let (tls, shared, router) = (tls.clone(), shared.clone(), router.clone());
        task::spawn(async move {
            match tls {
                None => serve(connection, router, &shared).await,
                Some(tls) => {
                    if let Ok(Ok(secured)) =
                        tokio::time::timeout(shared.settings.timeout, tls.accept(connection)).await
                    {
                        serve(secured, router, &shared).await;
                    }
                }
            }
        });
    }
}

/// Says why, if that can be done without waiting.
fn reject(stream: TcpStream) {
    use std::io::{Read, Write};
    const FULL: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\nretry-after: 1\r\ncontent-length: 0\r\n\r\n";
    // Closing with the request unread would reset the connection and lose the answer.
    stream
        .into_std()
        .and_then(|mut stream| stream.write(FULL).and_then(|_| stream.read(&mut [0; 4096])))
        .ok();
}

async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    router: axum::Router,
    shared: &Shared,
) {
    let mut http = hyper::server::conn::http1::Builder::new();
    http.timer(TokioTimer::new())
        .header_read_timeout(shared.settings.timeout)
        .max_buf_size(64 << 10);
    let mut serving = std::pin::pin!(
        http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router))
            .with_upgrades()
    );
    // What goes wrong on one connection is that client's own affair.
    tokio::select! {
        _ = &mut serving => return,
        () = shared.stopped() => serving.as_mut().graceful_shutdown(),
    }
    serving.await.ok();
}

/// A socket that holds its place among `max_connections`, and fails when a write stalls too long.
struct Connection {
    stream: TcpStream,
    patience: Duration,
    stalled: Option<Pin<Box<Sleep>>>,
    _place: OwnedSemaphorePermit,
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if let Poll::Ready(written) = Pin::new(&mut self.stream).poll_write(context, bytes) {
            self.stalled = None;
            return Poll::Ready(written);
        }
        let patience = self.patience;
        ready!(
            self.stalled
                .get_or_insert_with(|| Box::pin(tokio::time::sleep(patience)))
                .as_mut()
                .poll(context)
        );
        tracing::warn!("a client has stopped reading, and is disconnected");
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
