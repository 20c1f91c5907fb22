//! Ctrl-C and SIGTERM: the first drains, and the second stops at once.

use std::io;
use std::time::Duration;

use futures_util::future::{BoxFuture, LocalBoxFuture};
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

use super::{Done, Failure};
use crate::kinds::console;
use crate::task;

/// The wish to drain and end, which the first signal expresses.
#[derive(Clone, Default)]
pub(super) struct Stop(watch::Sender<bool>);

impl Stop {
    pub fn ask(&self) {
        self.0.send_replace(true);
    }

    pub fn is_asked(&self) -> bool {
        *self.0.borrow()
    }

    pub async fn asked(&self) {
        self.0.subscribe().wait_for(|asked| *asked).await.ok();
    }
}

/// Runs `work` on a new runtime, and drops it, with every child process, at the second signal.
pub(super) fn run<F>(work: impl FnOnce(Stop) -> F) -> Done
where
    F: Future<Output = Done> + Send + 'static,
{
    drive(Runtime::new()?, Box::new(|stop| Box::pin(work(stop))))
}

/// The same, with this many async threads.
pub(super) fn run_on<F>(threads: usize, work: impl FnOnce(Stop) -> F) -> Done
where
    F: Future<Output = Done> + Send + 'static,
{
    drive(
        Builder::new_multi_thread().worker_threads(threads).enable_all().build()?,
        Box::new(|stop| Box::pin(work(stop))),
    )
}

fn drive(runtime: Runtime, work: Box<dyn FnOnce(Stop) -> BoxFuture<'static, Done> + '_>) -> Done {
    // Signals have this thread to themselves, so they are heard even if every worker is stuck.
    let result = Builder::new_current_thread().enable_io().build()?.block_on(async {
        let (mut interrupt, mut terminate) =
            (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        // A closed terminal would otherwise end us and leave the children running.
        let mut hang_up = signal(SignalKind::hangup())?;
        let stop = Stop::default();
        let work = {
            let _workers = runtime.enter();
            work(stop.clone())
        };
        let mut work = runtime.spawn(work);
        loop {
            tokio::select! {
                result = &mut work => return result.map_err(io::Error::other)?,
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
                _ = hang_up.recv() => {}
            }
            if stop.0.send_replace(true) {
                return Err(Failure::Status(130));
            }
            // The log may be a full pipe.
            runtime.spawn(task::boxed(async {
                tracing::info!("finishing the work in progress; interrupt again to stop at once")
            }));
        }
    });
    // A handler that blocks its thread must not keep the process from ending.
    let is_forced = matches!(result, Err(Failure::Status(130)));
    runtime.shutdown_timeout(Duration::from_millis(if is_forced { 500 } else { 1000 }));
    console::restore_terminal();
    result
}

/// Runs `work` on this thread alone, for a command that only talks to a running organism or a store.
pub(super) fn run_here(work: LocalBoxFuture<'_, Done>) -> Done {
    Builder::new_current_thread().enable_all().build()?.block_on(work)
}
