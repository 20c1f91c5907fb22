//! An organism whose pump is running.

use std::sync::Arc;

use tokio::task::JoinHandle;

use super::Organism;
use crate::exchange::Memory;
use crate::handlers::console::{Console, Seat};
use crate::pump::{Caller, Client, Event, Events, Pump, Reply, Status};

/// A running organism. Dropping it stops everything at once; [`Running::drain`] finishes first.
pub struct Running {
    organism: Organism,
    pump: Pump,
    task: JoinHandle<()>,
}

impl Organism {
    /// Starts the pump and the warm processes, and sends `<boot/>`. It needs a tokio runtime.
    ///
    /// The console is left to the command line, which [`main`](crate::main) gives you.
    ///
    /// # Errors
    /// If the exchange cannot be opened.
    pub async fn start(self) -> std::io::Result<Running> {
        self.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        let table = self.assembly.table.clone();
        table.listeners().iter().for_each(|listener| listener.handler.start());
        let (pump, task) = Pump::start(table, Box::new(Memory::default()));
        let mut booted = pump.boot().await;
        tokio::spawn(async move {
            while let Some(event) = booted.next().await {
                let Event::Reply(reply) = event else { continue };
                match reply.payload().huh() {
                    Some(huh) => tracing::warn!("at boot: {huh}"),
                    None => tracing::info!(
                        from = reply.from(),
                        "at boot: {}",
                        crate::xml::clip(reply.payload().xml(), 1024)
                    ),
                }
            }
        });
        Ok(Running { organism: self, pump, task })
    }
}

impl Running {
    /// A client that sees every listener. Listeners see `name` in `<from>`, and clients of the
    /// same name share their thread labels. It may have 1,024 messages unfinished or unread.
    pub fn connect(&self, name: &str) -> (Client, Events) {
        self.pump.connect(Caller::named(name), 1024)
    }

    /// Sends one message as the client `app`, and gives all its replies when its thread is done.
    pub async fn ask(&self, text: &str) -> Vec<Reply> {
        let (client, mut events) = self.connect("app");
        let mut replies = Vec::new();
        let reading = async {
            while let Some(event) = events.next().await {
                replies.extend(if let Event::Reply(reply) = event { Some(reply) } else { None });
            }
        };
        tokio::join!(async move { client.send(text).await }, reading);
        replies
    }

    /// The pump's counts at this moment.
    pub async fn status(&self) -> Status {
        self.pump.status().await.unwrap_or_default()
    }

    /// Refuses new messages, waits for those in progress, and stops the warm processes.
    pub async fn drain(mut self) {
        self.pump.drain().await;
        // The task ends only by itself, since `self` has not been dropped.
        (&mut self.task).await.ok();
        let table = self.pump.table();
        futures_util::future::join_all(
            table.listeners().iter().map(|listener| listener.handler.stop()),
        )
        .await;
    }

    pub(crate) fn pump(&self) -> &Pump {
        &self.pump
    }

    pub(crate) fn console(&self) -> Option<(Arc<Console>, Seat)> {
        let Organism { assembly, file, place, settings } = &self.organism;
        let (name, console) = assembly.console.clone()?;
        let history = file.as_ref().map(|_| place.folder.join(".xmlpump/history"));
        Some((
            console,
            Seat { pump: self.pump.clone(), name, organism: settings.name.clone(), history },
        ))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl std::fmt::Debug for Running {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Running").field("organism", &self.organism).finish_non_exhaustive()
    }
}
