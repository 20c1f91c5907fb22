//! What all the processes of one run share: their mounts and their limits.

use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, MutexGuard};
use std::time::{Duration, Instant};

use cap_std::fs::Dir;
use tokio::sync::watch;

use super::Sandbox;
use super::folder::Folder;
use super::namespace::Namespace;
use super::services::Services;
use super::tmp::Usage;
use crate::message::{Code, Huh};

pub(super) struct Tree {
    pub namespace: Namespace,
    pub services: Services,
    pub has_shell: bool,
    limits: [usize; 4],
    used: [AtomicUsize; 4],
    last_pid: AtomicU32,
    failure: watch::Sender<Option<Huh>>,
    /// Every process holds a receiver.
    alive: watch::Sender<()>,
    compiling: watch::Sender<Compiling>,
}

/// The time that does not count as running time.
#[derive(Default)]
struct Compiling {
    modules: usize,
    since: Option<Instant>,
    total: Duration,
}

/// The clock of the time limit stands still until this is dropped.
pub(super) struct Pause<'a>(&'a Tree);

#[derive(Clone, Copy)]
pub(super) enum Resource {
    Memory,
    Output,
    Processes,
    Fds,
}

/// A part of the allowance, which is given back when this is dropped.
pub(super) struct Reservation {
    tree: Arc<Tree>,
    resource: Resource,
    amount: usize,
}

impl Tree {
    pub fn new(sandbox: &Sandbox, services: Services) -> Result<Arc<Self>, Huh> {
        let Sandbox { mounts, limits, .. } = sandbox;
        let mounts = mounts.iter().map(|mount| {
            let dir = Dir::open_ambient_dir(&mount.folder, cap_std::ambient_authority());
            let dir =
                dir.map_err(|error| Huh::failed(format!("cannot mount {}: {error}", mount.path)))?;
            Ok(Arc::new(Folder::new(dir, mount.is_writable, Some(mount.path.clone()))))
        });
        Ok(Arc::new(Self {
            namespace: Namespace::new(mounts.collect::<Result<_, Huh>>()?, limits.tmp),
            services,
            has_shell: sandbox.has_shell(),
            limits: [
                limits.memory,
                limits.output.unwrap_or(usize::MAX),
                limits.processes,
                limits.fds,
            ],
            used: Default::default(),
            last_pid: AtomicU32::new(0),
            failure: watch::Sender::default(),
            alive: watch::Sender::default(),
            compiling: watch::Sender::default(),
        }))
    }

    pub fn limit(&self, resource: Resource) -> usize {
        self.limits[resource as usize]
    }

    pub fn spend(&self, resource: Resource, amount: usize) -> Result<(), Huh> {
        let most = self.limit(resource);
        let add = |used: usize| Some(used.saturating_add(amount)).filter(|sum| *sum <= most);
        self.used[resource as usize].fetch_update(Relaxed, Relaxed, add).map(drop).map_err(|_| {
            let what = match resource {
                Resource::Memory => "bytes of memory (memory)",
                Resource::Output => "bytes of output (output)",
                Resource::Processes => "processes (processes)",
                Resource::Fds => "open file descriptors (fds)",
            };
            Huh::new(Code::Limit, format!("the sandbox may have at most {most} {what}"))
        })
    }

    /// For a change to the disk, which must be made before the result is dropped.
    pub fn spend_on_disk(
        &self,
        is_tmp: bool,
        bytes: usize,
    ) -> Result<Option<MutexGuard<'_, Usage>>, Huh> {
        match is_tmp.then(|| self.namespace.tmp()).flatten() {
            Some(tmp) => tmp.spend(bytes).map(Some),
            None => self.spend(Resource::Output, bytes).map(|()| None),
        }
    }

    pub fn reserve(
        self: &Arc<Self>,
        resource: Resource,
        amount: usize,
    ) -> Result<Reservation, Huh> {
        self.spend(resource, amount).map(|()| Reservation { tree: self.clone(), resource, amount })
    }

    pub fn pause(&self) -> Pause<'_> {
        self.compiling.send_modify(|compiling| {
            compiling.modules += 1;
            compiling.since.get_or_insert_with(Instant::now);
        });
        Pause(self)
    }

    /// Waits until the processes have run for `limit` more.
    pub async fn has_run_for(&self, limit: Duration) {
        let (start, mut compiling) = (Instant::now(), self.compiling.subscribe());
        loop {
            let idle = compiling.wait_for(|compiling| compiling.modules == 0);
            let paused = idle.await.map(|compiling| compiling.total).unwrap_or_default();
            match limit.saturating_add(paused).checked_sub(start.elapsed()) {
                Some(left) => tokio::time::sleep(left).await,
                None => return,
            }
        }
    }

    /// A new pid, and what its process must hold for as long as it lives.
    pub fn enter(&self) -> (u32, watch::Receiver<()>) {
        (self.last_pid.fetch_add(1, Relaxed) % i32::MAX as u32 + 1, self.alive.subscribe())
    }

    pub async fn emptied(&self) {
        self.alive.closed().await;
        debug_assert!(
            [Resource::Memory, Resource::Processes, Resource::Fds]
                .iter()
                .all(|&held| self.used[held as usize].load(Relaxed) == 0)
        );
    }

    /// Ends the run. The first failure is the one that counts. Whoever sees the failure, or what
    /// `meanwhile` does, sees both.
    pub fn fail(&self, huh: Huh, meanwhile: impl FnOnce()) {
        self.failure.send_modify(|first| {
            first.get_or_insert(huh);
            meanwhile();
        });
    }

    pub fn failure(&self) -> Option<Huh> {
        self.failure.borrow().clone()
    }

    pub async fn failed(&self) -> Huh {
        let first = self
            .failure
            .subscribe()
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|huh| huh.clone());
        first.expect("the sender is ours, and so outlives the wait")
    }
}

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        self.0.compiling.send_modify(|compiling| {
            compiling.modules -= 1;
            if compiling.modules == 0 {
                compiling.total += compiling.since.take().map_or(Duration::ZERO, |at| at.elapsed());
            }
        });
    }
}

impl Reservation {
    pub fn grow_to(&mut self, amount: usize) -> Result<(), Huh> {
        self.grow(amount.saturating_sub(self.amount))
    }

    pub fn grow(&mut self, amount: usize) -> Result<(), Huh> {
        self.tree.spend(self.resource, amount).map(|()| self.amount += amount)
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.tree.used[self.resource as usize].fetch_sub(self.amount, Relaxed);
    }
}
