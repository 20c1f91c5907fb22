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

/// Never ends if the runtime is shutting down. It then drops its tasks one by one, so work that
/// depends on another task fails for no fault of its own, and must not be recorded as failed.
pub(crate) async fn halt_if_shutting_down() {
    let probe = spawn(std::future::pending::<()>());
    if probe.is_finished() {
        std::future::pending::<()>().await;
    }
    probe.abort();
}

pub(crate) fn boxed(work: impl Future + Send + 'static) -> BoxFuture<'static, ()> {
    Box::pin(async { drop(work.await) })
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn it_halts_only_once_the_runtime_drops_its_tasks() {
        struct Observer(std::sync::mpsc::Sender<bool>);
        impl Drop for Observer {
            fn drop(&mut self) {
                self.0.send(halt_if_shutting_down().now_or_never().is_none()).unwrap();
            }
        }
        let (sender, has_halted) = std::sync::mpsc::channel();
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let (early, late) = (Observer(sender.clone()), Observer(sender));
        runtime.block_on(async {
            drop(early);
            let (started, has_started) = oneshot::channel();
            spawn(async move { (late, started.send(()), std::future::pending::<()>().await) });
            has_started.await.unwrap();
        });
        drop(runtime);
        assert_eq!(Vec::from_iter(has_halted), [false, true]);
    }
}
