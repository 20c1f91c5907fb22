//! `run` and `mcp`: boot the organism and serve.

use std::io::IsTerminal;
use std::net::SocketAddr;
use std::sync::Arc;

use tokio::net::TcpListener;

use super::args::RunArguments;
use super::{Done, Failure, print, signals};
use crate::admin::Admin;
use crate::bus::Bus;
use crate::config::{Address, Settings, Store};
use crate::monitor::Metrics;
use crate::organism::Organism;
use crate::pump::{Approver, Membership};
use crate::task;

pub(super) fn run(organism: Organism, arguments: RunArguments) -> Done {
    if arguments.private {
        return private(organism.with_private_bus().map_err(Failure::Config)?);
    }
    let settings = with_addresses(organism.settings().clone(), &arguments)
        .map_err(|why| Failure::Usage(why.into()))?;
    let membership = Membership { name: arguments.node, only: arguments.only };
    let organism = organism.into_node(membership).map_err(Failure::Usage)?;
    organism.cache_schemas();
    raise_file_limit();
    signals::run(|stop| async move {
        let (project, console) = (organism.project().clone(), organism.console());
        // The ports are opened first, so that nothing has run if one cannot be.
        let bus = match &settings.bus {
            Some(bus) => Some(Bus::open(bus, &project).await?),
            None => None,
        };
        let admin = match &settings.admin {
            Some(admin) => Some(Admin::open(admin, &project).await?),
            None => None,
        };
        let metrics = match settings.monitor.metrics {
            Some(address) => Some(open_metrics(address).await?),
            None => None,
        };
        let observers = metrics.iter().map(|(_, metrics)| metrics.clone() as _).collect();
        let approver = |present| if present { Approver::Present } else { Approver::Absent };
        let has_admin = admin.is_some();
        let mut running = organism
            .start_with(Store::Durable, approver(has_admin || console.is_some()), observers)
            .await?;
        let (pump, ending) = (running.pump().clone(), stop.clone());
        task::spawn(async move {
            tokio::select! {
                // A held call would keep its client waiting, and so the bus from draining.
                () = ending.asked() => pump.set_approver(Approver::Later).await,
                () = pump.failed() => ending.ask(),
            }
        });
        let bus = bus.map(|bus| bus.serve(running.pump().clone())).transpose()?;
        let shut_down = stop.clone();
        let _leftovers =
            admin.map(|admin| admin.serve(running.control().clone(), move || shut_down.ask()));
        if let Some((socket, metrics)) = metrics {
            tracing::info!("metrics listening on http://{}/metrics", socket.local_addr()?);
            let control = running.control().clone();
            task::spawn(crate::port::serve(
                socket,
                metrics.router(running.pump().clone(), move || control.coordinates()),
            ));
        }
        running.start_schedules().await;
        let mut stays_up = true;
        if let Some((console, options)) = console {
            console.serve(running.pump(), options, approver(has_admin), stop.asked()).await?;
            // A service's stdin ends at once, but a person who leaves the console means to stop.
            stays_up = running.has_schedules() && !std::io::stdin().is_terminal();
        }
        if stays_up && !stop.is_asked() {
            tracing::info!("{} is running; Ctrl-C ends it", settings.name);
            stop.asked().await;
        }
        stop.ask();
        if let Some(bus) = bus {
            bus.drain().await;
        }
        Ok(running.drain().await?)
    })
}

/// Like `send`, it leaves the console, the other ports and the schedules to a real `run`.
fn private(organism: Organism) -> Done {
    raise_file_limit();
    signals::run(|stop| async move {
        let Some(settings) = &organism.settings().bus else { return Ok(()) };
        let bus = Bus::open(settings, organism.project()).await?;
        let (address, ending) = (bus.address()?, stop.clone());
        std::thread::spawn(move || {
            std::io::copy(&mut std::io::stdin(), &mut std::io::sink()).ok();
            ending.ask();
        });
        let running = organism.start_with(Store::Memory, Approver::Present, Vec::new()).await?;
        let bus = bus.serve(running.pump().clone())?;
        print(&format!("http://{address}\n"))?;
        tokio::select! {
            () = stop.asked() => running.pump().set_approver(Approver::Later).await,
            () = running.pump().failed() => {}
        }
        bus.drain().await;
        Ok(running.drain().await?)
    })
}

/// The organism with its Python functions, for a command that only looks at it.
pub(super) fn imported(organism: Organism) -> Result<Organism, Failure> {
    if !organism.has_required_groups() {
        return Ok(organism);
    }
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let organism = organism.completed(true).await.map_err(Failure::Config)?;
        for listener in organism.table().listeners() {
            listener.handler.stop().await;
        }
        Ok(organism)
    })
}

async fn open_metrics(address: SocketAddr) -> Result<(TcpListener, Arc<Metrics>), Failure> {
    let socket = TcpListener::bind(address).await;
    let socket = socket
        .map_err(|error| Failure::Usage(format!("metrics: cannot listen on {address}: {error}")))?;
    Ok((socket, Arc::new(Metrics::new().map_err(std::io::Error::other)?)))
}

/// Nodes on one machine cannot all have the file's addresses.
fn with_addresses(
    mut settings: Settings,
    arguments: &RunArguments,
) -> Result<Settings, &'static str> {
    if let Some(address) = arguments.bus {
        let bus = settings.bus.as_mut().ok_or("--bus: the organism has no bus section")?;
        if !address.ip().is_loopback() && bus.is_anonymous() {
            return Err("--bus: an address other than loopback needs clients, each with its token");
        }
        bus.listen = address;
    }
    settings.monitor.metrics = arguments.metrics.or(settings.monitor.metrics);
    if let Some(address) = arguments.admin {
        settings.admin.as_mut().ok_or("--admin: the organism has no admin section")?.listen =
            Address::Tcp(address);
    }
    Ok(settings)
}

#[cfg(feature = "mcp")]
pub(super) fn mcp(organism: Organism) -> Done {
    signals::run(|stop| async move {
        let running = organism.start().await?;
        tokio::select! {
            served = crate::mcp::serve(running.pump().clone()) => served?,
            () = stop.asked() => {}
        }
        Ok(running.drain().await?)
    })
}

/// The usual 1,024 open files are too few for a bus and its children's pipes.
fn raise_file_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    const WANTED: u64 = 65_536;
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let raised = current.map(|current| current.max(maximum.unwrap_or(WANTED).min(WANTED)));
    setrlimit(Resource::Nofile, Rlimit { current: raised, maximum }).ok();
}
