//! Starting tasks. Tokio compiles its task machinery again for every type of future that is spawned,
//! so all but the pump's per-message tasks are given to it as one type.

use futures_util::future::BoxFuture;
use tokio::sync::oneshot;
use tokio::task::{AbortHandle, JoinHandle, JoinSet};

pub(crate) fn spawn(work: impl Future + Send + 'static) -> JoinHandle<()> {
    tokio::spawn(boxed(work))
}

pub(crate) fn spawn_in(set: &mut JoinSet<()>, work: impl Future + Send + 'static) -> AbortHandle {
    set.spawn(boxed(work))
}

/// Runs `work` off the async threads. If it panics, so does the caller.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let (sender, result) = oneshot::channel();
    run_blocking(Box::new(move || drop(sender.send(work())))).await;
    result.await.expect("it has run to its end")
}

pub(crate) fn spawn_blocking(work: Box<dyn FnOnce() + Send>) -> JoinHandle<()> {
    tokio::task::spawn_blocking(work)
}

async fn run_blocking(work: Box<dyn FnOnce() + Send>) {
    match spawn_blocking(work).await.map_err(tokio::task::JoinError::try_into_panic) {
        Ok(()) => {}
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and will drop this task too.
        Err(Err(_)) => std::future::pending().await,
    }
}

pub(crate) fn boxed(work: impl Future + Send + 'static) -> BoxFuture<'static, ()> {
    Box::pin(async { drop(work.await) })
}
