//! One process: an instance on a thread of its own, from its start to its status.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use tokio::runtime::{Builder, Runtime};
use tokio::sync::{oneshot, watch};
use wasmtime::{Engine, InstancePre, Memory, ResourceLimiter, Store, Trap};

use super::descriptor::{Open, Table};
use super::errno::Fail;
use super::folder::{Folder, Listing};
use super::tree::{Reservation, Resource, Tree};

use crate::message::Huh;
use crate::task;

/// The statuses that a shell gives after SIGKILL and SIGABRT.
pub(super) const KILLED: u32 = 137;
const TRAPPED: u32 = 134;

pub(super) type Program = InstancePre<Process>;
/// Those that a process may spawn, by name.
pub(super) type Programs = Arc<HashMap<String, Program>>;

pub(super) struct Command {
    pub program: Program,
    pub programs: Programs,
    pub name: String,
    pub arguments: Vec<String>,
    pub env: Vec<(String, String)>,
    /// Where its relative paths start.
    pub folder: Option<Folder>,
}

pub(super) struct Process {
    pub tree: Arc<Tree>,
    pub programs: Programs,
    pub fds: Table,
    pub arguments: Vec<String>,
    /// Each as `NAME=value`.
    pub env: Vec<String>,
    pub children: BTreeMap<u32, Handle>,
    pub memory: Option<Memory>,
    pub started: Instant,
    pub listing: Option<Listing>,
    allocated: Reservation,
}

/// Dropping it kills the process, and so its children.
pub(super) struct Handle {
    pub pid: u32,
    status: watch::Receiver<Option<u32>>,
    engine: Engine,
    kill_on_drop: Option<oneshot::Sender<()>>,
}

pub(super) fn spawn(
    tree: &Arc<Tree>,
    command: Command,
    standard: [Open; 3],
) -> Result<Handle, Huh> {
    let Command { program, programs, name, arguments, env, folder } = command;
    let (place, mut fds) = (tree.reserve(Resource::Processes, 1)?, Table::new(tree.clone()));
    let folders = tree.mounts.iter().cloned().chain(folder.map(Arc::new)).map(Open::Folder);
    standard.into_iter().chain(folders).try_for_each(|open| fds.add(open).map(drop))?;
    let process = Process {
        tree: tree.clone(),
        programs,
        fds,
        arguments: [name.clone()].into_iter().chain(arguments).collect(),
        env: env.iter().map(|(name, value)| format!("{name}={value}")).collect(),
        children: BTreeMap::new(),
        memory: None,
        started: Instant::now(),
        listing: None,
        allocated: tree.reserve(Resource::Memory, 0)?,
    };
    let ((pid, presence), tree, engine) =
        (tree.enter(), tree.clone(), program.module().engine().clone());
    let ((kill_on_drop, cut), (ending, status)) = (oneshot::channel::<()>(), watch::channel(None));
    let work: Box<dyn FnOnce() + Send> = Box::new(move || {
        let mut store = Store::new(program.module().engine(), process);
        store.limiter(|process| process);
        store.set_epoch_deadline(1);
        store.epoch_deadline_async_yield_and_update(1);
        let result = runtime().block_on(async {
            tokio::select! {
                biased;
                _ = cut => Ok(KILLED),
                result = run(&program, &mut store) => result,
            }
        });
        // The failure is told before the pipes close, so that no one takes their end for success.
        if let Err(huh) = &result {
            tree.fail(huh.clone().within(name), || _ = ending.send_replace(Some(TRAPPED)));
        }
        drop((store, place));
        ending.send_replace(Some(result.unwrap_or(TRAPPED)));
        drop(presence);
    });
    runtime().spawn_blocking(work);
    Ok(Handle { pid, status, engine, kill_on_drop: Some(kill_on_drop) })
}

async fn run(program: &Program, store: &mut Store<Process>) -> Result<u32, Huh> {
    let ran = async {
        let instance = program.instantiate_async(&mut *store).await?;
        instance.get_typed_func::<(), ()>(&mut *store, "_start")?.call_async(&mut *store, ()).await
    };
    let Err(error) = ran.await else { return Ok(0) };
    match (error.downcast_ref::<Fail>(), error.downcast_ref::<Trap>()) {
        (Some(Fail::Exit(status)), _) => Ok(*status),
        (Some(Fail::OverLimit(huh)), _) => Err(huh.clone()),
        (_, Some(trap)) => Err(Huh::failed(trap.to_string())),
        _ => Err(Huh::failed(format!("wasm trap: {}", error.root_cause()))),
    }
}

impl Handle {
    pub fn status(&self) -> Option<u32> {
        *self.status.borrow()
    }

    pub async fn wait(&self) -> u32 {
        self.status
            .clone()
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|status| *status)
            .unwrap_or(TRAPPED)
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.kill_on_drop = None;
        if self.status().is_some() {
            return;
        }
        // A guest in a loop looks for its kill signal only when the epoch moves.
        let (status, engine) = (self.status.clone(), self.engine.clone());
        runtime().spawn(task::boxed(async move {
            while status.has_changed().is_ok() {
                engine.increment_epoch();
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
        }));
    }
}

impl ResourceLimiter for Process {
    fn memory_growing(
        &mut self,
        current: usize,
        desired: usize,
        own_most: Option<usize>,
    ) -> wasmtime::Result<bool> {
        if own_most.is_some_and(|most| desired > most) {
            return Ok(false);
        }
        self.allocated.grow(desired.saturating_sub(current)).map_err(Fail::OverLimit)?;
        Ok(true)
    }

    fn table_growing(
        &mut self,
        current: usize,
        desired: usize,
        own_most: Option<usize>,
    ) -> wasmtime::Result<bool> {
        let bytes = |elements: usize| elements.saturating_mul(size_of::<usize>());
        self.memory_growing(bytes(current), bytes(desired), own_most.map(bytes))
    }

    /// Each reserves gigabytes of addresses, however little it holds.
    fn memories(&self) -> usize {
        4
    }
}

/// Its blocking threads are the processes. The limits on those bound them, and this must not: a
/// stage that waited for a thread would hang its pipeline.
pub(super) fn runtime() -> &'static Runtime {
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
        let mut builder = Builder::new_multi_thread();
        builder.worker_threads(1).max_blocking_threads(1 << 20).thread_name("sandbox").enable_all();
        builder.build().expect("a thread can be started")
    });
    &RUNTIME
}
