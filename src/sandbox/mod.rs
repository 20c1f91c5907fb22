//! A small process kernel for WASI command modules: pipes, file tables, and limits on the whole tree.
//!
//! Each process has a thread of its own, so that no guest, and no slow disk, holds up the pump.
//! Its host calls are async, so that it can be killed wherever it waits.

mod codepod;
mod descriptor;
mod errno;
mod folder;
mod libc;
mod modules;
mod namespace;
mod pipe;
mod place;
mod process;
mod redirections;
mod services;
mod shell;
mod spelling;
mod stage;
mod tmp;
mod tree;
mod wasi;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub(crate) use descriptor::{Capture, Stream};
pub(crate) use folder::PathFilter;
pub(crate) use services::{HttpRequest, HttpResponse, Network, Services, ToolCall, Tools};
pub(crate) use stage::Stage;
use tokio::sync::OnceCell;

use self::place::Place;
use self::process::{Command, Handle, Programs};
use self::tree::Tree;
use crate::message::{Code, Huh};
use crate::task;

/// A pipeline, and all that it may use.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Sandbox {
    pub stages: Vec<Stage>,
    pub mounts: Vec<Mount>,
    /// The working directory, as guests see it.
    pub cwd: Option<String>,
    /// The modules that a guest may spawn, and folders of them.
    pub programs: Vec<PathBuf>,
    pub env: Vec<(String, String)>,
    pub limits: Limits,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Mount {
    /// Where the guest sees it.
    path: String,
    folder: PathBuf,
    is_writable: bool,
}

/// Each is for the whole tree of processes.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Limits {
    pub memory: usize,
    pub time: Option<Duration>,
    /// Bytes that leave the sandbox: to stdout, stderr and files.
    pub output: Option<usize>,
    pub processes: usize,
    pub fds: usize,
    /// Bytes in `/tmp` at one time.
    pub tmp: usize,
}

pub(crate) struct Ended {
    pub statuses: Vec<u32>,
    /// The limit or the trap that ended it.
    pub failure: Option<Huh>,
}

impl Default for Limits {
    fn default() -> Self {
        Self { memory: 256 << 20, time: None, output: None, processes: 32, fds: 256, tmp: 64 << 20 }
    }
}

impl Sandbox {
    /// But for those in folders.
    pub fn modules(&self) -> impl Iterator<Item = &Path> {
        let programs = self.programs.iter().filter(|path| !path.is_dir()).map(|path| &**path);
        self.stages.iter().map(|stage| &*stage.module).chain(programs)
    }

    pub fn has_shell(&self) -> bool {
        self.stages.iter().any(|stage| stage.line.is_some())
    }

    pub fn folders(&self) -> Vec<PathBuf> {
        self.mounts.iter().map(|mount| mount.folder.clone()).collect()
    }

    /// What would make every run fail, or go wrong.
    pub fn check(&self) -> Result<(), String> {
        if let Some(cwd) = &self.cwd {
            let cwd = PathBuf::from(namespace::normalize(cwd));
            let meets = |mount: &Mount| {
                cwd.starts_with(&mount.path) || Path::new(&mount.path).starts_with(&cwd)
            };
            if !self.mounts.iter().any(meets) && !matches!(cwd.to_str(), Some("/" | "/tmp")) {
                return Err(format!("cwd is {}, which is in no mount", cwd.display()));
            }
        }
        let mut names = std::collections::HashSet::new();
        match self.mounts.iter().find(|mount| !names.insert(&mount.path)) {
            Some(twice) => Err(format!("{} is mounted twice", twice.path)),
            None if self.stages.len() > self.limits.processes => Err(format!(
                "it has {} stages, and processes is {}",
                self.stages.len(),
                self.limits.processes
            )),
            None => Ok(()),
        }
    }

    pub fn last_name(&self) -> String {
        self.stages.last().map(|stage| program_name(&stage.module)).unwrap_or_default()
    }

    /// Compiles the modules ahead of the first run, which will report whatever goes wrong.
    pub fn warm(&self) {
        for path in self.modules().map(Path::to_owned) {
            process::runtime().spawn(task::boxed(async move { modules::load(&path).await }));
        }
    }

    /// Dropping the future kills every process. An error means that none was started.
    pub async fn run(
        &self,
        [stdin, stdout, stderr]: [Stream; 3],
        services: Services,
    ) -> Result<Ended, Huh> {
        let tree = Tree::new(self, services)?;
        let commands = self.commands(&tree).await?;
        let (mut input, stdout, stderr) = (Arc::new(stdin), Arc::new(stdout), Arc::new(stderr));
        let (mut handles, count) = (Vec::<Handle>::new(), commands.len());
        for (command, number) in commands.into_iter().zip(1..) {
            let (reader, writer) = pipe::new();
            let output =
                if number == count { stdout.clone() } else { Arc::new(Stream::PipeOut(writer)) };
            let input = std::mem::replace(&mut input, Arc::new(Stream::PipeIn(reader)));
            let streams = [input, output, stderr.clone()].map(descriptor::Open::Stream);
            handles.push(process::spawn(&tree, command, streams)?);
        }
        let time = async {
            let Some(limit) = self.limits.time else { return std::future::pending().await };
            tree.has_run_for(limit).await;
            let limit = humantime::format_duration(limit);
            Huh::new(Code::Timeout, format!("the sandbox did not finish within {limit} (timeout)"))
        };
        let failure = tokio::select! {
            () = async { for handle in &handles { handle.wait().await; } } => tree.failure(),
            huh = tree.failed() => Some(huh),
            huh = time => Some(huh),
        };
        let statuses =
            handles.into_iter().map(|handle| handle.status().unwrap_or(process::KILLED)).collect();
        // A process is stuck only while it writes to a real stream that no one reads.
        tokio::time::timeout(Duration::from_secs(1), tree.emptied()).await.ok();
        Ok(Ended { statuses, failure })
    }

    async fn commands(&self, tree: &Tree) -> Result<Vec<Command>, Huh> {
        let (programs, mut commands) = (Arc::new(self.programs().await?), Vec::new());
        let (mut env, mut folder) = (self.env.clone(), None);
        if let Some(cwd) = &self.cwd {
            let missing = |_| Huh::failed(format!("there is no folder {cwd} to start in (cwd)"));
            folder = Some(Place::working_folder(tree, cwd).map_err(missing)?);
            // Go's runtime takes its working directory from this.
            if env.iter().all(|(name, _)| name != "PWD") {
                env.push(("PWD".into(), namespace::normalize(cwd)));
            }
        }
        for Stage { module, arguments, line } in &self.stages {
            let (program, name) = (modules::load(module).await?, program_name(module));
            let mut lines = Vec::new();
            if let Some(line) = line {
                let start = self.cwd.as_deref().unwrap_or(tree.namespace.home());
                let given =
                    shell::lines(program.linked.module(), line, &namespace::normalize(start), &env);
                lines = given.map_err(|why| Huh::failed(format!("cannot load {name}: {why}")))?;
            }
            commands.push(Command {
                program,
                programs: programs.clone(),
                name,
                arguments: arguments.clone(),
                env: env.clone(),
                folder: folder.clone(),
                lines,
                held: 0,
            });
        }
        Ok(commands)
    }

    /// Of two with one name, the later counts. Those in folders are compiled only if they are used.
    async fn programs(&self) -> Result<Programs, Huh> {
        let mut by_name = HashMap::new();
        for path in &self.programs {
            let Ok(entries) = path.read_dir() else {
                let program = OnceCell::from(Ok(modules::load(path).await?));
                by_name.insert(program_name(path), (path.clone(), program));
                continue;
            };
            let files = entries.flatten().map(|entry| entry.path());
            for file in files.filter(|file| file.extension().is_some_and(|end| end == "wasm")) {
                by_name.insert(program_name(&file), (file, OnceCell::new()));
            }
        }
        Ok(Programs { by_name, load: |path| Box::pin(async move { modules::load(&path).await }) })
    }
}

impl Mount {
    pub fn new(name: &str, folder: &Path, is_writable: bool) -> Result<Self, String> {
        let name = name.trim_matches('/');
        if name.split('/').any(|part| matches!(part, "." | "..")) || name.contains('\0') {
            return Err(format!("\"{name}\" cannot be a mount's name; / is the guest's root"));
        }
        let found = folder.canonicalize().ok().filter(|found| found.is_dir());
        let folder = found.ok_or_else(|| format!("there is no folder {}", folder.display()))?;
        // What is in that cache is run as native code.
        if let Some(cache) = modules::cache_folder()
            && is_writable
            && (cache.starts_with(&folder) || folder.starts_with(&cache))
        {
            return Err(format!(
                "a guest may not write to the compiled modules in {}",
                cache.display()
            ));
        }
        Ok(Self { path: format!("/{name}"), folder, is_writable })
    }
}

fn program_name(module: &Path) -> String {
    let file = module.file_name().unwrap_or_default().to_string_lossy();
    file.strip_suffix(".wasm").unwrap_or(&file).to_owned()
}
