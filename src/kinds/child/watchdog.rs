//! The process that kills our children if we are killed. It starts with the first child.
//!
//! It is a shell script, since a program that embeds the library cannot be started again in another
//! role. It has a process group of its own, and learns of our death from the end of a pipe.

use std::collections::BTreeMap;
use std::io::{self, PipeReader, PipeWriter, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

use super::succession::Locks;

/// One run of a program, which the watchdog knows of until it is ended.
pub(super) struct Watch {
    run: u64,
    /// See [`Watch::hold`].
    holder: Option<tokio::process::Child>,
}

impl Watch {
    /// It comes before the program's start, so that there is no moment when the program is unknown.
    pub fn begin() -> io::Result<Self> {
        let mut state = state();
        state.last_run += 1;
        let run = state.last_run;
        state.tell(&format!("start {run}\n"))?;
        state.runs.insert(run, String::new());
        Ok(Self { run, holder: None })
    }

    /// The variable by which the run's descendants are known in any process group.
    pub fn mark(&self) -> (&'static str, String) {
        ("XMLPUMP_RUN", format!("{}.{}.", *TOKEN, self.run))
    }

    pub fn set_group(&self, leader: u32) {
        let mut state = state();
        state.runs.insert(self.run, leader.to_string());
        state.report(&format!("start {} {leader}\n", self.run));
    }

    /// Keeps the program's input open in another process, which outlasts the watchdog. If we die in
    /// the middle of a message, the program then never sees an end of input after the part.
    pub fn hold(&mut self, input: &PipeWriter) -> io::Result<()> {
        let lifeline = state().watchdog.as_ref().map(|watchdog| watchdog.lifeline.try_clone());
        let Some(lifeline) = lifeline.transpose()? else { return Ok(()) };
        let mut command = shell("trap '' HUP INT TERM; read -r _", "hold-input");
        command.stdin(lifeline).stdout(input.try_clone()?).stderr(Stdio::null());
        self.holder = Some(tokio::process::Command::from(command).spawn()?);
        Ok(())
    }

    /// Lets the input end when we close it.
    pub fn release(&mut self) {
        // The only failure is that it has ended already.
        self.holder.take().map(|mut holder| holder.start_kill());
    }

    /// For a program that has exited, or was never started.
    pub fn end(mut self) {
        self.release();
        self.close(&format!("end {}\n", self.run));
    }

    /// For a program whose group we have killed. Its descendants in other groups follow it.
    pub fn kill(self) {
        let holder = self.holder.as_ref().and_then(tokio::process::Child::id);
        let holder = holder.map(|pid| pid.to_string()).unwrap_or_default();
        self.close(&format!("kill {} {holder}\n", self.run));
    }

    fn close(&self, line: &str) {
        let mut state = state();
        state.runs.remove(&self.run);
        state.report(line);
    }
}

struct State {
    watchdog: Option<Watchdog>,
    has_no_shell: bool,
    last_run: u64,
    /// Each with its process group, once it has one. A new watchdog is told them all.
    runs: BTreeMap<u64, String>,
}

struct Watchdog {
    process: Child,
    commands: PipeWriter,
    /// It ends when the watchdog has done its work.
    lifeline: PipeReader,
    _locks: Option<Locks>,
}

impl State {
    /// Starts a watchdog if there is none, or if someone has killed it.
    fn tell(&mut self, line: &str) -> io::Result<()> {
        let send = |watchdog: &mut Watchdog| watchdog.commands.write_all(line.as_bytes()).is_ok();
        if self.has_no_shell || self.watchdog.as_mut().is_some_and(send) {
            return Ok(());
        }
        self.watchdog.take().map(|mut dead| dead.process.wait());
        let watchdog = match Watchdog::start() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                tracing::warn!("there is no {SHELL}, so child processes would outlive a SIGKILL");
                self.has_no_shell = true;
                return Ok(());
            }
            started => self.watchdog.insert(started?),
        };
        let known = self.runs.iter().map(|(run, group)| format!("start {run} {group}\n"));
        watchdog.commands.write_all((known.collect::<String>() + line).as_bytes())
    }

    fn report(&mut self, line: &str) {
        if let Err(error) = self.tell(line) {
            tracing::warn!("cannot start the watchdog of child processes: {error}");
        }
    }
}

impl Watchdog {
    fn start() -> io::Result<Self> {
        let (locks, inherited) = Locks::take(&TOKEN)
            .inspect_err(|error| {
                tracing::warn!("a restart will not wait for this process's children: {error}");
            })
            .ok()
            .unzip();
        let ((input, commands), (lifeline, output)) = (io::pipe()?, io::pipe()?);
        let mut path = std::env::var_os("PATH").map_or_else(Default::default, |mut path| {
            path.push(":");
            path
        });
        path.push("/usr/bin:/bin");
        // Its command line does not name us, so a kill by name spares it.
        let mut command = shell("eval \"$SCRIPT\"", "watchdog");
        command.env("SCRIPT", include_str!("watchdog.sh")).env("TOKEN", &*TOKEN).env("PATH", path);
        command.envs(locks.as_ref().map(|locks| ("LOCKS", &locks.stem)));
        command.stdin(input).stdout(output).stderr(inherited.map_or_else(Stdio::null, Stdio::from));
        Ok(Self { process: command.spawn()?, commands, lifeline, _locks: locks })
    }
}

fn shell(script: &str, name: &str) -> Command {
    let mut command = Command::new(SHELL);
    command.args(["-c", script, name]).env_clear().current_dir("/").process_group(0);
    command
}

fn state() -> MutexGuard<'static, State> {
    static STATE: Mutex<State> = Mutex::new(State {
        watchdog: None,
        has_no_shell: false,
        last_run: 0,
        runs: BTreeMap::new(),
    });
    STATE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Tells this process's runs from those of any other.
static TOKEN: LazyLock<String> = LazyLock::new(|| uuid::Uuid::new_v4().simple().to_string());
const SHELL: &str = "/bin/sh";
