//! `shell.run`: one `/bin/sh` for each command. Nothing confines it.

use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::child::{self, Environment, Program};
use super::files::existing_folder;
use super::{Built, Capability, Context, Kind, Links, Made, register};
use crate::message::{Code, Huh};
use crate::pump::{Delivery, Handled, Handler, Listener, Output};
use crate::settings::reader::size;
use crate::settings::settings;
use crate::xml;

register!(Settings, capabilities["shell.run"]);

settings! {
    #[derive(Clone, PartialEq)]
    struct Settings {
        /// For shell.run, only where a command starts.
        folder: Option<PathBuf> = existing_folder().optional(),
        /// The variables to pass on, or to set.
        env: Environment = child::environment(),
        /// How much shell.run keeps of stdout, and of stderr; 256KiB by default.
        max_bytes: usize = size(64 << 20).or(256 << 10),
    }
}

/// Runs a command in a new POSIX shell, with no input.
#[derive(Deserialize, JsonSchema)]
struct Shell {
    /// The command line.
    #[schemars(length(min = 1))]
    command: String,
    /// The seconds after which to kill it.
    timeout: Option<u32>,
}

#[derive(Serialize, JsonSchema)]
struct ShellResult {
    /// The exit status; 0 means success.
    status: i32,
    stdout: String,
    stderr: String,
}

impl Kind for Settings {
    fn build(&self, _: &mut Context<'_>) -> Result<Made, String> {
        self.folder.as_ref().ok_or("capability: it needs a folder, in which commands start")?;
        let shell = Capability::shared(Arc::new(self.clone())).takes::<Shell>();
        let shell = Capability { only_replies: true, ..shell.returns::<ShellResult>() };
        Ok(Built { timeout: TIMEOUT, ..Built::of(shell) }.into())
    }

    fn link(&self, listener: &mut Listener, _: &Links<'_>) -> Vec<String> {
        listener.reports_failure = |reply| !reply.xml().contains("<status>0</status>");
        Vec::new()
    }

    fn is_played_back(&self, _: &[&str]) -> bool {
        true
    }
}

impl Handler for Settings {
    fn handle(&self, delivery: Delivery) -> Handled<'_> {
        Box::pin(self.run(delivery))
    }
}

impl Settings {
    async fn run(&self, delivery: Delivery) -> Result<Output, Huh> {
        let Shell { command, timeout } = delivery.payload().deserialize()?;
        let program = Program {
            words: vec!["/bin/sh".into(), "-c".into(), command],
            folder: self.folder.clone().unwrap_or_default(),
            env: self.env.clone(),
        };
        // Git would ask for a password on our terminal, and wait there until it is killed.
        let env = [("XMLPUMP_DELIVERY", delivery.id().into()), ("GIT_TERMINAL_PROMPT", "0".into())];
        let start = Instant::now();
        let left = delivery.deadline.saturating_duration_since(start);
        // Ahead of the pump's own deadline, at which what it has written would be lost.
        let longest = left - (left / 10).min(Duration::from_millis(250));
        let asked =
            timeout.filter(|seconds| *seconds > 0).map(|own| Duration::from_secs(own.into()));
        let allowed = asked.map_or(longest, |asked| asked.min(longest));
        // Both streams must fit in one message, even if every byte needs an escape.
        let room = self.max_bytes.min(delivery.table.limits.text.max_message_bytes / 16);
        let (status, streams) = program.capture(&env, room, start + allowed).await?;
        let [stdout, stderr] = streams.map(|stream| xml::spell_forbidden(&stream.untrimmed()));
        let Some(status) = status else {
            let seconds = allowed.as_secs_f64();
            let report =
                format!("killed after {seconds:.1} s\nstdout:\n{stdout}\nstderr:\n{stderr}");
            return Err(Huh::new(Code::Timeout, report));
        };
        let status = status.code().unwrap_or_else(|| 128 + status.signal().unwrap_or_default());
        Ok(Output::new().reply(ShellResult { status, stdout, stderr }))
    }
}

/// Builds and test runs take minutes.
const TIMEOUT: Duration = Duration::from_secs(600);
