//! One process: an instance on a thread of its own, from its start to its status.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::{OnceCell, oneshot, watch};
use wasmtime::{Engine, InstancePre, Memory, ResourceLimiter, Store, Trap};

use super::descriptor::{Open, Table};
use super::errno::Fail;
use super::folder::{Folder, Listing};
use super::libc::CwdPointer;
use super::place::Place;
use super::redirections::Redirections;
use super::spelling::Spelling;
use super::tree::{Reservation, Resource, Tree};
use super::{pipe, shell};
use crate::message::{Code, Huh};
use crate::task;

/// The statuses that a shell gives after SIGKILL and SIGABRT.
pub(super) const KILLED: u32 = 137;
const TRAPPED: u32 = 134;

#[derive(Clone)]
pub(super) struct Program {
    pub linked: InstancePre<Process>,
    pub cwd: Option<CwdPointer>,
}

pub(super) type Loaded = Result<Program, Huh>;

/// Those that a process may spawn. Each is compiled when it is first needed.
pub(super) struct Programs {
    pub by_name: HashMap<String, (PathBuf, OnceCell<Loaded>)>,
    pub load: fn(PathBuf) -> BoxFuture<'static, Loaded>,
}

pub(super) struct Command {
    pub program: Program,
    pub programs: Arc<Programs>,
    pub name: String,
    pub arguments: Vec<String>,
    pub env: Vec<(String, String)>,
    /// Its working directory, if one has been chosen.
    pub folder: Option<Arc<Folder>>,
    /// If there are any, the program is a shell, and is given these in turn.
    pub lines: Vec<String>,
    /// The bytes that the host holds for it, which count as memory.
    pub held: usize,
}

pub(super) struct Process {
    pub tree: Arc<Tree>,
    pub programs: Arc<Programs>,
    pub fds: Table,
    pub arguments: Vec<String>,
    /// Each as `NAME=value`.
    pub env: Vec<String>,
    pub folder: Option<Arc<Folder>>,
    pub children: BTreeMap<u32, Handle>,
    pub memory: Option<Memory>,
    pub started: Instant,
    pub listing: Option<Listing>,
    pub is_shell: bool,
    pub spelling: Spelling,
    pub redirections: Redirections,
    /// The text that a shell will run next, for `eval` or `sh -c`.
    pub script: Option<(String, Reservation)>,
    pub unread: Option<Unread>,
    allocated: Reservation,
}

/// An answer that did not fit the guest's buffer. The guest will ask again, and the call must not
/// be made twice.
pub(super) struct Unread {
    pub question: Vec<u8>,
    pub answer: Vec<u8>,
    pub _memory: Reservation,
}

/// Dropping it kills the process, and so its children.
pub(super) struct Handle {
    pub pid: u32,
    pub name: String,
    status: watch::Receiver<Option<u32>>,
    kill_on_drop: Option<(oneshot::Sender<()>, Engine)>,
}

pub(super) fn spawn(
    tree: &Arc<Tree>,
    command: Command,
    standard: [Open; 3],
) -> Result<Handle, Huh> {
    let Command { program, programs, name, arguments, env, folder, lines, held } = command;
    let (place, mut fds) = (tree.reserve(Resource::Processes, 1)?, Table::new(tree.clone()));
    let mounts = tree.namespace.mounts.iter().cloned().map(Open::Folder);
    standard.into_iter().chain(mounts).try_for_each(|open| fds.add(open).map(drop))?;
    let cwd = folder.as_ref().and_then(|own| own.cwd.as_deref()).unwrap_or(tree.namespace.home());
    let pointer =
        program.cwd.filter(|_| CwdPointer::can_hold(cwd)).map(|own| (own, cwd.to_owned()));
    // If libc makes each path absolute, all that is under no mount must be looked for in the root.
    let is_absolute = pointer.as_ref().is_some_and(|(own, _)| own.makes_paths_absolute);
    let base = if is_absolute { Place::working_folder(tree, "/").ok() } else { folder.clone() };
    let preopens = other_preopens(tree, &program, base);
    let base = preopens.first().filter(|_| !is_absolute).map(|own| &**own);
    let spelling = Spelling::new(tree, base, &arguments, pointer.is_some());
    for folder in preopens {
        fds.add_counted_as(Open::Folder(folder), 0)?;
    }
    let process = Process {
        tree: tree.clone(),
        programs,
        fds,
        arguments: [name.clone()].into_iter().chain(arguments).collect(),
        env: env.iter().map(|(name, value)| format!("{name}={value}")).collect(),
        folder,
        children: BTreeMap::new(),
        memory: None,
        started: Instant::now(),
        listing: None,
        is_shell: !lines.is_empty(),
        spelling,
        redirections: Redirections::default(),
        script: None,
        unread: None,
        allocated: tree.reserve(Resource::Memory, held)?,
    };
    let ((pid, presence), tree, engine) =
        (tree.enter(), tree.clone(), program.linked.module().engine().clone());
    let ((kill_on_drop, cut), (ending, status)) = (oneshot::channel::<()>(), watch::channel(None));
    let handle =
        Handle { pid, name: name.clone(), status, kill_on_drop: Some((kill_on_drop, engine)) };
    let work: Box<dyn FnOnce() + Send> = Box::new(move || {
        let mut store = Store::new(program.linked.module().engine(), process);
        store.limiter(|process| process);
        store.set_epoch_deadline(1);
        store.epoch_deadline_async_yield_and_update(1);
        let result = runtime().block_on(async {
            tokio::select! {
                biased;
                _ = cut => Ok(KILLED),
                result = run(&program, &mut store, &name, &lines, pointer) => result,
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
    Ok(handle)
}

/// The working directory and `/tmp`. A module that never asks what is preopened could not find
/// them, and may count on the numbers of its descriptors.
fn other_preopens(tree: &Tree, program: &Program, cwd: Option<Arc<Folder>>) -> Vec<Arc<Folder>> {
    let namespace = &tree.namespace;
    let asks = program.linked.module().imports().any(|import| import.name() == "fd_prestat_get");
    let cwd = cwd.or_else(|| asks.then(|| Place::working_folder(tree, namespace.home()).ok())?);
    let is_mount =
        |cwd: &Folder| cwd.cwd.as_deref() == Some("/") && namespace.mounted_at("/").is_some();
    let tmp = asks.then(|| namespace.tmp_folder().cloned()).flatten();
    cwd.filter(|cwd| !is_mount(cwd)).into_iter().chain(tmp).collect()
}

async fn run(
    program: &Program,
    store: &mut Store<Process>,
    name: &str,
    lines: &[String],
    cwd: Option<(CwdPointer, String)>,
) -> Result<u32, Huh> {
    let ran = async {
        let instance = program.linked.instantiate_async(&mut *store).await?;
        if let Some(((pointer, path), memory)) = cwd.zip(instance.get_memory(&mut *store, "memory"))
        {
            pointer.set(memory.data_mut(&mut *store), &path);
        }
        let start = instance.get_typed_func::<(), ()>(&mut *store, "_start")?;
        match start.call_async(&mut *store, ()).await {
            Err(error) if !matches!(error.downcast_ref(), Some(Fail::Exit(0))) => Err(error),
            _ => {
                let room = store.data().tree.limit(Resource::Memory) / 16;
                shell::run(instance, store, lines, room.min(16 << 20) as u32).await
            }
        }
    };
    let error = match ran.await {
        Ok(status) => return Ok(status),
        Err(error) => error,
    };
    let huh = match (error.downcast_ref::<Fail>(), error.downcast_ref::<Trap>()) {
        (Some(Fail::Exit(status)), _) => return Ok(*status),
        (Some(Fail::OverLimit(huh)), _) => huh.clone(),
        (_, Some(trap)) => Huh::failed(trap.to_string()),
        _ => Huh::failed(format!("wasm trap: {}", error.root_cause())),
    };
    let Process { tree, fds, .. } = store.data_mut();
    if !tree.has_shell || huh.code() == Code::Limit {
        return Err(huh);
    }
    // A shell outlives a program that crashes, and can act on its status.
    if let Ok(stderr) = fds.get(2) {
        stderr.write(format!("{name}: {}\n", huh.faults()[0].error).as_bytes(), tree).await.ok();
    }
    Ok(TRAPPED)
}

impl Process {
    /// A shell that cannot fork collects output in a pipe, and reads it only afterwards. So while
    /// it waits or writes, a pipe of which it holds both ends must never be full.
    pub fn unbound_own_pipes(&self) -> Vec<pipe::Unbounded> {
        match self.is_shell {
            true => self.fds.own_pipes().map(pipe::Writer::unbounded).collect(),
            false => Vec::new(),
        }
    }
}

impl Programs {
    pub async fn get(&self, name: &str, tree: &Tree) -> Option<Loaded> {
        let (path, program) = self.by_name.get(name)?;
        let load = || async {
            let _pause = tree.pause();
            (self.load)(path.clone()).await
        };
        Some(program.get_or_init(load).await.clone())
    }
}

impl Handle {
    /// For a child that could not be started.
    pub fn ended(tree: &Tree, name: &str, status: u32) -> Self {
        let status = watch::channel(Some(status)).1;
        Self { pid: tree.enter().0, name: name.into(), status, kill_on_drop: None }
    }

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
        let Some((kill, engine)) = self.kill_on_drop.take() else { return };
        drop(kill);
        if self.status().is_some() {
            return;
        }
        // A guest in a loop looks for its kill signal only when the epoch moves.
        let status = self.status.clone();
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
