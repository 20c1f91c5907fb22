//! Ctrl-C and SIGTERM: the first drains, and the second stops at once.

use std::io;
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

use super::{Done, Failure};
use crate::handlers::console;

/// Completes at the first signal.
#[derive(Clone)]
pub(super) struct Stop(watch::Receiver<bool>);

impl Stop {
    pub async fn asked(mut self) {
        self.0.wait_for(|asked| *asked).await.ok();
    }
}

/// Runs `work` on a new runtime, and drops it, with every child process, at the second signal.
pub(super) fn run<F>(work: impl FnOnce(Stop) -> F) -> Done
where
    F: Future<Output = Done> + Send + 'static,
{
    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(async {
        let (mut interrupt, mut terminate) =
            (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        // A closed terminal would otherwise end us and leave the children running.
        let mut hang_up = signal(SignalKind::hangup())?;
        let (asked, stop) = watch::channel(false);
        // On a task of its own, so that signals are heard even while it is stuck on a full pipe.
        let mut work = tokio::spawn(work(Stop(stop)));
        loop {
            tokio::select! {
                result = &mut work => return result.map_err(io::Error::other)?,
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
                _ = hang_up.recv() => {}
            }
            if asked.send_replace(true) {
                return Err(Failure::Interrupted);
            }
            tracing::info!("finishing the work in progress; interrupt again to stop at once");
        }
    });
    // A handler that blocks its thread must not keep the process from ending.
    runtime.shutdown_timeout(Duration::from_secs(1));
    console::restore_terminal();
    result
}
