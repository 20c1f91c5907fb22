//! An organism whose pump is running.

use std::io;
use std::sync::Arc;

use tokio::task::{JoinHandle, JoinSet};

use super::{Control, Organism, complete, intake, scheduler};
use crate::config::{ExchangeSettings, Store};
use crate::exchange::{Exchange, ExchangeClient, Location, Memory, MemoryValues, Sqlite, Values};
use crate::pump::{Approver, Caller, Client, Event, Events, Observer, Pump, Reply, Status};
use crate::settings::Faults;
use crate::task;

/// A running organism. Dropping it stops everything at once; [`Running::drain`] finishes first.
pub struct Running {
    control: Control,
    task: JoinHandle<()>,
    /// What feeds the pump from the exchange, and follows changes.
    pub(super) parts: JoinSet<()>,
    #[cfg(feature = "otel")]
    exporter: Option<crate::monitor::Exporter>,
}

impl Organism {
    /// Starts the pump and the warm processes, and sends `<boot/>`. It needs a tokio runtime.
    /// The exchange is in memory unless the configuration names one.
    ///
    /// The console, the ports and the schedules are left to the command line, which
    /// [`main`](crate::main) gives you.
    ///
    /// # Errors
    /// If the exchange cannot be opened, or a `python` file cannot be imported.
    pub async fn start(self) -> io::Result<Running> {
        self.start_with(Store::Memory, Approver::Absent, Vec::new()).await
    }

    pub(crate) fn has_rust_handlers(&self) -> bool {
        !self.builder.capabilities.is_empty()
    }

    /// `default` is the exchange to use if the configuration names none.
    pub(crate) async fn start_with(
        self,
        default: Store,
        approver: Approver,
        observers: Vec<Arc<dyn Observer>>,
    ) -> io::Result<Running> {
        let organism = Box::pin(self.completed(false)).await.map_err(io::Error::other)?;
        #[cfg(feature = "otel")]
        if let Some(traces) = organism.settings.monitor.traces.clone() {
            let (exporter, tracer) = crate::monitor::Exporter::start(traces, organism.name());
            let mut running =
                organism.open(default, approver, [observers, vec![tracer]].concat()).await?;
            running.exporter = Some(exporter);
            return Ok(running);
        }
        organism.open(default, approver, observers).await
    }

    async fn open(
        self,
        default: Store,
        approver: Approver,
        observers: Vec<Arc<dyn Observer>>,
    ) -> io::Result<Running> {
        let ExchangeSettings { store, location, relaxed, retention } =
            self.settings.exchange.clone();
        let store = store.unwrap_or(default);
        if store != Store::Memory {
            task::blocking(crate::kinds::child::await_predecessors).await;
        }
        let (journal, exchange): (Box<dyn Exchange>, _) = match (store, location.clone()) {
            (Store::Memory, _) => (Box::new(Memory::default()), None),
            (_, Location::File(file)) => {
                let opening = task::blocking(move || Sqlite::open(&file, relaxed, retention));
                let journal = Box::new(opening.await.map_err(io::Error::other)?);
                (journal, Some(ExchangeClient::open(&location).await.map_err(io::Error::other)?))
            }
            #[cfg(feature = "nats")]
            (_, Location::Nats(settings)) => {
                use crate::exchange::nats::{ConnectionRole, Nats};
                // Only `run` has a durable exchange by default.
                let role = match default {
                    Store::Durable => ConnectionRole::Node,
                    Store::Memory => ConnectionRole::Guest,
                };
                let nats = Nats::connect(&settings, role).await.map_err(io::Error::other)?;
                return self.prepared().await.join(nats, approver, observers).await;
            }
        };
        let organism = self.prepared().await;
        let table = organism.assembly.table.clone();
        let (pump, task) =
            Pump::start(table, journal, approver, observers).map_err(io::Error::other)?;
        let mut running =
            Running::new(Control::new(organism, pump.clone(), exchange.clone()), task);
        exchange.map(|exchange| task::spawn_in(&mut running.parts, intake::run(exchange, pump)));
        running.boot(true).await;
        Ok(running)
    }

    async fn prepared(mut self) -> Self {
        self.assembly = self.assembly.discovered(&self.settings, &self.builder.capabilities).await;
        // A server's tools are known only now.
        let faults = Faults::default();
        complete::check_schedules(&self.settings, self.table(), &faults);
        let faults = faults.into_sorted().into_iter();
        self.assembly.warnings.extend(faults.map(|(line, fault)| format!("line {line}: {fault}")));
        let is_elsewhere =
            |name: &str| self.table().get(name).is_some() && !self.membership.hosts(name);
        let own =
            self.warnings().iter().filter(|text| !text.split(':').next().is_some_and(is_elsewhere));
        own.for_each(|warning| tracing::warn!("{warning}"));
        let hosted =
            self.table().listeners().iter().filter(|own| self.membership.hosts(own.name()));
        hosted.for_each(|listener| listener.handler.start());
        self
    }
}

impl Running {
    pub(super) fn new(control: Control, task: JoinHandle<()>) -> Self {
        let parts = JoinSet::from_iter([control.reloader.clone().follow_members()]);
        Self {
            control,
            task,
            parts,
            #[cfg(feature = "otel")]
            exporter: None,
        }
    }

    pub(super) async fn boot(&self, with_local: bool) {
        let mut booted = self.pump().boot(with_local).await;
        task::spawn(async move {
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
    }

    /// They fire until the organism drains.
    pub(crate) async fn start_schedules(&mut self) {
        let Control { pump, exchange, reloader, .. } = self.control.clone();
        let location = reloader.look(|organism| organism.settings.exchange.location.clone()).await;
        let values = match exchange {
            Some(client) => Values::Stored(location, Arc::new(client.into())),
            None => Values::Memory(MemoryValues::default()),
        };
        let schedules = reloader.schedules.subscribe();
        task::spawn_in(&mut self.parts, scheduler::run(pump, values, schedules));
    }

    pub(crate) fn has_schedules(&self) -> bool {
        !self.control.reloader.schedules.borrow().is_empty()
    }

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
        self.pump().status().await
    }

    /// Refuses new messages, waits for those in progress, and stops the warm processes.
    ///
    /// # Errors
    /// If the pump had stopped already, because its exchange could not be written.
    pub async fn drain(mut self) -> io::Result<()> {
        self.parts.abort_all();
        self.pump().drain().await;
        // The task ends only by itself, since `self` has not been dropped.
        (&mut self.task).await.ok();
        let table = self.pump().table();
        futures_util::future::join_all(
            table.listeners().iter().map(|listener| listener.handler.stop()),
        )
        .await;
        #[cfg(feature = "otel")]
        if let Some(exporter) = self.exporter.take() {
            exporter.finish().await;
        }
        self.pump().failure().map_or(Ok(()), |error| Err(io::Error::other(error)))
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
        self.task.abort();
    }
}

impl std::fmt::Debug for Running {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Running").finish_non_exhaustive()
    }
}
