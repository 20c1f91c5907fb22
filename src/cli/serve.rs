//! `run` and `mcp`: boot the organism and serve.

use super::Done;
use super::signals;
use crate::admin::Admin;
use crate::bus::Bus;
use crate::config::Store;
use crate::organism::Organism;
use crate::pump::Attendance;

pub(super) fn run(organism: Organism) -> Done {
    organism.cache_schemas();
    raise_file_limit();
    signals::run(|stop| async move {
        let (settings, place, console) =
            (organism.settings().clone(), organism.place().clone(), organism.console());
        // The ports are opened first, so that nothing has run if one cannot be.
        let bus = match &settings.bus {
            Some(bus) => Some(Bus::open(bus, &place).await?),
            None => None,
        };
        let admin = match &settings.admin {
            Some(admin) => Some(Admin::open(admin, &place).await?),
            None => None,
        };
        let attendance = |present| if present { Attendance::Present } else { Attendance::Absent };
        let has_admin = admin.is_some();
        let running =
            organism.start_with(Store::Sqlite, attendance(has_admin || console.is_some())).await?;
        let (pump, ending) = (running.pump().clone(), stop.clone());
        tokio::spawn(async move {
            tokio::select! {
                // A held call would keep its client waiting, and so the bus from draining.
                () = ending.asked() => pump.attend(Attendance::Later).await,
                () = pump.failed() => ending.ask(),
            }
        });
        let bus = bus.map(|bus| bus.serve(running.pump().clone())).transpose()?;
        let shut_down = stop.clone();
        let _leftovers =
            admin.map(|admin| admin.serve(running.control().clone(), move || shut_down.ask()));
        match console {
            Some((console, seat)) => {
                console.serve(running.pump(), seat, attendance(has_admin), stop.asked()).await?
            }
            None => {
                tracing::info!("{} is running; Ctrl-C ends it", settings.name);
                stop.asked().await;
            }
        }
        stop.ask();
        if let Some(bus) = bus {
            bus.drain().await;
        }
        Ok(running.drain().await?)
    })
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
