//! A small process kernel for WASI command modules: pipes, file tables, and limits on the whole tree.
//!
//! Each process has a thread of its own, so that no guest, and no slow disk, holds up the pump.
//! Its host calls are async, so that it can be killed wherever it waits.

mod codepod;
mod descriptor;
mod errno;
mod folder;
mod modules;
mod pipe;
mod process;
mod tree;
mod wasi;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub(crate) use descriptor::{Capture, Stream};
pub(crate) use folder::PathFilter;

use self::process::{Command, Handle};
use self::tree::Tree;
use crate::message::{Code, Huh};
use crate::task;

/// A pipeline, and all that it may use.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Sandbox {
    pub stages: Vec<Stage>,
    pub mounts: Vec<Mount>,
    /// The modules that a guest may spawn.
    pub programs: Vec<PathBuf>,
    pub env: Vec<(String, String)>,
    pub limits: Limits,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Stage {
    module: PathBuf,
    arguments: Vec<String>,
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
}

pub(crate) struct Ended {
    pub statuses: Vec<u32>,
    /// The limit or the trap that ended it.
    pub failure: Option<Huh>,
}

impl Default for Limits {
    fn default() -> Self {
        Self { memory: 256 << 20, time: None, output: None, processes: 32, fds: 256 }
    }
}

impl Sandbox {
    pub fn modules(&self) -> impl Iterator<Item = &Path> {
        self.stages
            .iter()
            .map(|stage| &*stage.module)
            .chain(self.programs.iter().map(|path| &**path))
    }

    pub fn folders(&self) -> Vec<PathBuf> {
        self.mounts.iter().map(|mount| mount.folder.clone()).collect()
    }

    /// What would make every run fail, or go wrong.
    pub fn check(&self) -> Result<(), String> {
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
        filter: Box<dyn PathFilter>,
    ) -> Result<Ended, Huh> {
        let mut programs = std::collections::HashMap::new();
        for path in &self.programs {
            programs.insert(program_name(path), modules::load(path).await?);
        }
        let (programs, mut commands) = (Arc::new(programs), Vec::new());
        for Stage { module, arguments } in &self.stages {
            let (program, env) = (modules::load(module).await?, self.env.clone());
            commands.push(Command {
                program,
                programs: programs.clone(),
                name: program_name(module),
                arguments: arguments.clone(),
                env,
                folder: None,
            });
        }
        let tree = Tree::new(self, filter)?;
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
            tokio::time::sleep(limit).await;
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
}

impl Stage {
    /// Splits at each `|`, and into words as a shell would. Nothing is expanded or redirected.
    pub fn parse(line: &str, folder: &Path) -> Result<Vec<Self>, String> {
        let (mut quote, mut is_escaped, mut starts_word) = (None, false, true);
        let is_pipe = |c: char| {
            let is_plain = quote.is_none() && !is_escaped;
            match (quote, c) {
                _ if std::mem::take(&mut is_escaped) => {}
                (None | Some('"'), '\\') => is_escaped = true,
                (Some(close), _) => quote = quote.filter(|_| c != close),
                (None, '"' | '\'') => quote = Some(c),
                (None, '#') if starts_word => quote = Some('\n'),
                (None, _) => {}
            }
            starts_word =
                (is_plain && matches!(c, ' ' | '\t' | '|')) || (quote.is_none() && c == '\n');
            is_plain && c == '|'
        };
        let stage = |text| {
            let mut words = shlex::split(text).ok_or("a quote is not closed")?.into_iter();
            let module = folder.join(words.next().ok_or("a stage of the pipeline is empty")?);
            Ok(Self { module, arguments: words.collect() })
        };
        line.split(is_pipe).map(stage).collect()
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
