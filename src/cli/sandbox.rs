//! `sandbox`: a WASI pipeline on our own stdin and stdout.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::{DEFAULT_FILE, Done, Failure, complain};
use crate::kinds::sandbox::{AddressRules, Allowed, GuestClient, host};
use crate::message::Payload;
use crate::sandbox::{Ended, Limits, Mount, Sandbox, Services, Stage, Stream};
use crate::settings::{Faults, Guard, Project, parse_bytes};
use crate::{config, organism};

#[derive(clap::Args)]
pub(super) struct SandboxArguments {
    /// Modules and their arguments, such as 'yes.wasm | head.wasm -n 5'; or a line for the shell
    pipeline: String,
    /// Run the line in this shell, a module that exports __run_command
    #[arg(long, value_name = "MODULE")]
    shell: Option<PathBuf>,
    /// The working directory, as guests see it [default: the first mount, or /tmp]
    #[arg(long, value_name = "PATH")]
    cwd: Option<String>,
    /// Show a folder as /NAME; it is read-only without :rw
    #[arg(long, value_name = "NAME=FOLDER[:rw]", value_parser = mount)]
    mount: Vec<Mount>,
    /// Let guests open secrets and an organism's own files in the mounts
    #[arg(long, requires = "mount")]
    allow_secrets: bool,
    /// A module that guests may spawn, or a folder of them
    #[arg(long, value_name = "PATH")]
    program: Vec<PathBuf>,
    /// A host to which guests may send HTTP requests
    #[arg(long, value_name = "HOST[:PORT]", value_parser = host)]
    host: Vec<Allowed>,
    /// A host or a network that may be reached though its address is private
    #[arg(long, value_name = "HOST|NETWORK", requires = "host", value_parser = str::parse::<Allowed>)]
    allow_private: Vec<Allowed>,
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
    /// The limit on what /tmp holds [default: 64MiB]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    tmp: Option<usize>,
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
        shell,
        cwd,
        mount,
        allow_secrets,
        program,
        host,
        allow_private,
        env,
        status,
        memory,
        timeout,
        output,
        tmp,
        processes,
        fds,
    } = arguments;
    let stages = match shell {
        Some(shell) => vec![Stage::shell(&shell, &pipeline)],
        None => Stage::parse(&pipeline, Path::new("")).map_err(Failure::Usage)?,
    };
    let limits = Limits {
        memory: memory.unwrap_or(Limits::default().memory),
        time: timeout,
        output,
        processes,
        fds,
        tmp: tmp.unwrap_or(Limits::default().tmp),
    };
    let is_mid_line = Arc::default();
    let (sandbox, streams) = (
        Sandbox { stages, mounts: mount, cwd, programs: program, env, limits },
        Stream::host(&is_mid_line),
    );
    sandbox.check().map_err(Failure::Usage)?;
    // The organism in this folder, if there is one, names some of the files that are closed.
    let project = Project::new(".".into());
    if let Ok(yaml) = organism::read_file(Path::new(DEFAULT_FILE)) {
        config::read(&yaml, &project, &Faults::default());
    }
    let guard = Guard::new(&project, allow_secrets).for_call(sandbox.folders());
    let private = AddressRules { allows_private: false, listed: allow_private };
    let network = Arc::new(GuestClient::new(host, private));
    let services = Services { filter: Box::new(guard), network, tools: None };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
    let Ended { statuses, failure } = runtime
        .block_on(sandbox.run(streams, services))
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
