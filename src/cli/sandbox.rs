//! `sandbox`: a WASI pipeline on our own stdin and stdout.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::{DEFAULT_FILE, Done, Failure, complain};
use crate::message::Payload;
use crate::sandbox::{Ended, Limits, Mount, Sandbox, Stage, Stream};
use crate::settings::{Faults, Guard, Project, parse_bytes};
use crate::{config, organism};

#[derive(clap::Args)]
pub(super) struct SandboxArguments {
    /// Modules and their arguments, such as 'yes.wasm | head.wasm -n 5'
    pipeline: String,
    /// Show a folder as /NAME; it is read-only without :rw
    #[arg(long, value_name = "NAME=FOLDER[:rw]", value_parser = mount)]
    mount: Vec<Mount>,
    /// Let guests open secrets and an organism's own files in the mounts
    #[arg(long, requires = "mount")]
    allow_secrets: bool,
    /// A module that guests may spawn
    #[arg(long, value_name = "FILE")]
    program: Vec<PathBuf>,
    /// Set a variable
    #[arg(long, value_name = "NAME=VALUE", value_parser = variable)]
    env: Vec<(String, String)>,
    /// Print the stages' exit codes as the last line of stderr
    #[arg(long)]
    status: bool,
    /// The limit on memory, for all processes together [default: 256MiB]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    memory: Option<usize>,
    /// The limit on running time, such as 30s
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
    /// The limit on all that is written to stdout, stderr and files
    #[arg(long, value_name = "SIZE", value_parser = size)]
    output: Option<usize>,
    /// The limit on processes
    #[arg(long, value_name = "N", default_value_t = Limits::default().processes)]
    processes: usize,
    /// The limit on open file descriptors
    #[arg(long, value_name = "N", default_value_t = Limits::default().fds)]
    fds: usize,
}

pub(super) fn run(arguments: SandboxArguments) -> Done {
    let SandboxArguments {
        pipeline,
        mount,
        allow_secrets,
        program,
        env,
        status,
        memory,
        timeout,
        output,
        processes,
        fds,
    } = arguments;
    let stages = Stage::parse(&pipeline, Path::new("")).map_err(Failure::Usage)?;
    let limits = Limits {
        memory: memory.unwrap_or(Limits::default().memory),
        time: timeout,
        output,
        processes,
        fds,
    };
    let is_mid_line = Arc::default();
    let (sandbox, streams) = (
        Sandbox { stages, mounts: mount, programs: program, env, limits },
        Stream::host(&is_mid_line),
    );
    sandbox.check().map_err(Failure::Usage)?;
    // The organism in this folder, if there is one, names some of the files that are closed.
    let project = Project::new(".".into());
    if let Ok(yaml) = organism::read_file(Path::new(DEFAULT_FILE)) {
        config::read(&yaml, &project, &Faults::default());
    }
    let guard = Guard::new(&project, allow_secrets).for_call(sandbox.folders());
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
    let Ended { statuses, failure } = runtime
        .block_on(sandbox.run(streams, Box::new(guard)))
        .map_err(|huh| Failure::Usage(huh.faults()[0].error.clone()))?;
    if (status || failure.is_some()) && is_mid_line.load(Ordering::Relaxed) {
        complain("");
    }
    failure.iter().for_each(|huh| complain(Payload::from_huh(huh.clone()).xml()));
    if status {
        complain(&statuses.iter().map(u32::to_string).collect::<Vec<_>>().join(" "));
    }
    match (failure, statuses.last()) {
        (Some(_), _) => Err(Failure::Refused),
        (_, Some(&last @ 1..)) => Err(Failure::Status(last.min(255) as u8)),
        _ => Ok(()),
    }
}

fn mount(text: &str) -> Result<Mount, String> {
    let (name, folder) = text.split_once('=').ok_or("expected NAME=FOLDER, or NAME=FOLDER:rw")?;
    let writable = folder.strip_suffix(":rw");
    Mount::new(
        name,
        Path::new(writable.or(folder.strip_suffix(":ro")).unwrap_or(folder)),
        writable.is_some(),
    )
}

fn variable(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(name, value)| (name.into(), value.into()))
        .ok_or("expected NAME=VALUE")
}

fn size(text: &str) -> Result<usize, &'static str> {
    parse_bytes(text).ok_or("expected a size such as 64KiB or 16MiB")
}
