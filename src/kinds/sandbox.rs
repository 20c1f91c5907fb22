//! `sandbox`: one WASI pipeline for each message, which is only ever its stdin.

use std::path::PathBuf;
use std::time::Duration;

use super::child::{self, Environment, Excerpt};
use super::io::{self, Io};
use super::{Built, Context, Kind, Made, TIMEOUT, register};
use crate::message::Huh;
use crate::pump::{Delivery, Handled, Handler, Output};
use crate::sandbox::{Capture, Ended, Limits, Mount, Sandbox, Stage, Stream};
use crate::settings::reader::{duration, entries, list, number, path, size, switch, text};
use crate::settings::{Guard, Item, Reader, section, settings};
use crate::xml;

register!(Settings, key "sandbox");

settings! {
    #[derive(PartialEq)]
    struct Settings {
        /// A WASI pipeline.
        sandbox: Sandbox = sandbox(),
        /// The variables to pass on, or to set.
        env: Environment = child::environment(),
        /// How the payload is given, and the output read.
        io: Io = io::mode().or_default(),
        /// Whether it may open secrets and the organism's own files.
        guard as "allow_secrets": Guard = Guard::reader(),
    }
}

settings! {
    struct SandboxKeys {
        /// Modules and their arguments, with | between stages.
        run: Vec<Stage> = stages(),
        /// Folders, by the name that guests see.
        mounts: Vec<Mount> = entries(mount()).or_default(),
        /// The modules that guests may spawn.
        programs: Vec<PathBuf> = list(path()).or_default(),
        /// For all its processes.
        memory: usize = size(1 << 40).or(Limits::default().memory),
        /// Running time.
        timeout: Option<Duration> = duration().optional(),
        /// All that it may write.
        output: Option<usize> = size(1 << 40).optional(),
        /// Processes at once.
        processes: usize = number(1..=1024).or(Limits::default().processes),
        /// Open descriptors.
        fds: usize = number(3..=16_384).or(Limits::default().fds),
    }
}

settings! {
    struct MountKeys {
        /// The folder.
        folder: PathBuf = path(),
        /// Whether guests may change it.
        writable: bool = switch().or(false),
    }
}

fn sandbox() -> Reader<Sandbox> {
    let long = section::<SandboxKeys>().check(|item, keys| {
        let SandboxKeys { run, mounts, programs, memory, timeout, output, processes, fds } = keys;
        let limits = Limits { memory, time: timeout, output, processes, fds };
        let sandbox = Sandbox { stages: run, mounts, programs, env: Vec::new(), limits };
        item.check(sandbox.check()).map(|()| sandbox)
    });
    stages().map(|stages| Sandbox { stages, ..Sandbox::default() }).or_mapping(long)
}

fn stages() -> Reader<Vec<Stage>> {
    text().check(|item, line| item.check(Stage::parse(&line, &item.project.folder)))
}

fn mount() -> Reader<Mount> {
    let keys = path().map(|folder| MountKeys { folder, writable: false }).or_mapping(section());
    keys.check(|item, keys| item.check(Mount::new(item.key, &keys.folder, keys.writable)))
}

impl Kind for Settings {
    fn check(&self, listener: Item<'_>) -> Option<()> {
        if self.sandbox.mounts.is_empty() {
            listener.unused("allow_secrets", "the sandbox has no mounts");
        }
        let outer = listener.get("timeout").and_then(Item::duration);
        if outer.is_some() && outer < self.sandbox.limits.time {
            listener.get("sandbox")?.unused("timeout", "the listener's timeout is shorter");
        }
        Some(())
    }

    fn build(&self, _: &mut Context<'_>) -> Result<Made, String> {
        let env =
            self.env.iter().map(|(name, value)| (name.clone(), value.to_string_lossy().into()));
        let sandbox = Sandbox { env: env.collect(), ..self.sandbox.clone() };
        // The sandbox's own limit leaves out compiling, and names itself, so it should come first.
        let timeout = sandbox.limits.time.unwrap_or_default() + TIMEOUT;
        let built = Built::new(Sandboxed { sandbox, io: self.io, guard: self.guard.clone() });
        Ok(Built { reads_json: self.io == Io::Json, timeout, ..built }.into())
    }

    fn warning(&self) -> Option<String> {
        let missing = self.sandbox.modules().find(|module| !module.is_file())?;
        Some(format!("the module {} is not found", missing.file_name()?.display()))
    }
}

struct Sandboxed {
    sandbox: Sandbox,
    io: Io,
    guard: Guard,
}

impl Handler for Sandboxed {
    fn handle(&self, delivery: Delivery) -> Handled<'_> {
        Box::pin(self.run(delivery))
    }

    fn start(&self) {
        self.sandbox.warm();
    }
}

impl Sandboxed {
    async fn run(&self, delivery: Delivery) -> Result<Output, Huh> {
        let (limits, mut sandbox) = (&delivery.table.limits.text, self.sandbox.clone());
        sandbox.limits.output.get_or_insert(limits.max_message_bytes.max(USUAL_OUTPUT));
        let (stdout, stderr) = (Capture::all(limits.max_message_bytes), Capture::tail(MAX_STDERR));
        let stdin = Stream::given(self.io.input(delivery.payload())?);
        let streams = [stdin, Stream::Captured(stdout.clone()), Stream::Captured(stderr.clone())];
        let guard = Box::new(self.guard.for_call(sandbox.folders()));
        let Ended { statuses, failure } = sandbox.run(streams, guard).await?;
        let stderr = Excerpt::of(&stderr.take());
        // As in a shell, the last stage decides: `grep` finding nothing ahead of `sort` is no failure.
        if let (None, Some(status @ 1..)) = (&failure, statuses.last()) {
            let ending = format!("{} ended with exit status: {status}", sandbox.last_name());
            return Err(Huh::failed(child::failure(ending, &stderr, &stdout.take())));
        }
        let complaint = stderr.text();
        if !complaint.is_empty() {
            tracing::info!(listener = delivery.message().to(), "{}", xml::printable(&complaint));
        }
        failure.map_or_else(|| self.io.output(&stdout.take(), limits), Err)
    }
}

const MAX_STDERR: usize = 1 << 20;
const USUAL_OUTPUT: usize = 64 << 20;
