//! An organism whose pump is running.

use tokio::task::JoinHandle;

use super::{Control, Organism, intake};
use crate::config::{ExchangeSettings, Store};
use crate::exchange::{Board, Exchange, ExchangeError, Memory, Sqlite};
use crate::pump::{Attendance, Caller, Client, Event, Events, Pump, Reply, Status};

/// A running organism. Dropping it stops everything at once; [`Running::drain`] finishes first.
pub struct Running {
    control: Control,
    task: JoinHandle<()>,
    intake: Option<JoinHandle<()>>,
}

impl Organism {
    /// Starts the pump and the warm processes, and sends `<boot/>`. It needs a tokio runtime.
    /// The exchange is in memory unless the configuration names one.
    ///
    /// The console and the ports are left to the command line, which [`main`](crate::main) gives you.
    ///
    /// # Errors
    /// If the exchange cannot be opened.
    pub async fn start(self) -> std::io::Result<Running> {
        self.start_with(Store::Memory, Attendance::Absent).await
    }

    pub(crate) fn has_rust_handlers(&self) -> bool {
        !self.builder.capabilities.is_empty()
    }

    /// `default` is the exchange to use if the configuration names none.
    pub(crate) async fn start_with(
        mut self,
        default: Store,
        attendance: Attendance,
    ) -> std::io::Result<Running> {
        let ExchangeSettings { store, file, relaxed, retention } = self.settings.exchange.clone();
        let open = move || {
            let exchange: Box<dyn Exchange> = Box::new(Sqlite::open(&file, relaxed, retention)?);
            Ok::<_, ExchangeError>((exchange, Some(Board::open(&file)?)))
        };
        let (exchange, board) = match store.unwrap_or(default) {
            Store::Memory => (Box::new(Memory::default()) as Box<dyn Exchange>, None),
            Store::Sqlite => {
                tokio::task::spawn_blocking(open).await?.map_err(std::io::Error::other)?
            }
        };
        self.assembly = self.assembly.discovered(&self.settings, &self.builder.capabilities).await;
        self.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        let table = self.assembly.table.clone();
        table.listeners().iter().for_each(|listener| listener.handler.start());
        let (pump, task) =
            Pump::start(table, exchange, attendance).map_err(std::io::Error::other)?;
        let intake = board.map(|board| tokio::spawn(intake::run(board, pump.clone())));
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
        Ok(Running { control: Control::new(self, pump), task, intake })
    }
}

impl Running {
    /// A client that sees every listener. Listeners see `name` in `<from>`, and clients of the
    /// same name share their thread labels. It may have 1,024 messages unfinished or unread.
    pub fn connect(&self, name: &str) -> (Client, Events) {
        self.pump().connect(Caller::operator(name), 1024)
    }

    /// Sends one message as the client `app`, and gives all its replies when its thread is done.
    pub async fn ask(&self, text: &str) -> Vec<Reply> {
        self.pump().ask(Caller::operator("app"), text).await
    }

    /// The pump's counts at this moment.
    pub async fn status(&self) -> Status {
        self.pump().status().await.unwrap_or_default()
    }

    /// Refuses new messages, waits for those in progress, and stops the warm processes.
    ///
    /// # Errors
    /// If the pump had stopped already, because its exchange could not be written.
    pub async fn drain(mut self) -> std::io::Result<()> {
        self.intake.iter().for_each(JoinHandle::abort);
        self.pump().drain().await;
        // The task ends only by itself, since `self` has not been dropped.
        (&mut self.task).await.ok();
        let table = self.pump().table();
        futures_util::future::join_all(
            table.listeners().iter().map(|listener| listener.handler.stop()),
        )
        .await;
        self.pump().failure().map_or(Ok(()), |error| Err(std::io::Error::other(error)))
    }

    pub(crate) fn pump(&self) -> &Pump {
        &self.control.pump
    }

    pub(crate) fn control(&self) -> &Control {
        &self.control
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.intake.iter().chain([&self.task]).for_each(JoinHandle::abort);
    }
}

impl std::fmt::Debug for Running {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Running").finish_non_exhaustive()
    }
}
