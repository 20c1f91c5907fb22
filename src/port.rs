//! A small HTTP server, for the metrics and the inspector.

use std::sync::Arc;
use std::time::Duration;

use crate::task;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

/// Further connections wait to be accepted.
const MAX_CONNECTIONS: usize = 32;

pub(crate) async fn serve(socket: TcpListener, router: axum::Router) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(place) = places.clone().acquire_owned().await {
        let Ok((stream, _)) = socket.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        stream.set_nodelay(true).ok();
        let mut http = hyper::server::conn::http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(Duration::from_secs(10));
        let serving =
            http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router.clone()));
        task::spawn(async move { (serving.await, place) });
    }
}
