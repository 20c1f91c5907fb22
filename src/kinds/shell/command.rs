//! What `shell.run` takes and gives, whichever shell runs the command.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::kinds::child::Excerpt;
use crate::message::{Code, Huh};
use crate::pump::{Delivery, Output};
use crate::xml;

/// Runs a command in a new POSIX shell, with no input.
#[derive(Deserialize, JsonSchema)]
pub(super) struct Shell {
    /// The command line.
    #[schemars(length(min = 1))]
    pub command: String,
    /// The seconds after which to kill it.
    timeout: Option<u32>,
}

#[derive(Serialize, JsonSchema)]
pub(super) struct ShellResult {
    /// The exit status; 0 means success.
    status: i32,
    stdout: String,
    stderr: String,
}

impl Shell {
    /// How long it may run.
    pub fn time(&self, delivery: &Delivery) -> Duration {
        let left = delivery.deadline.saturating_duration_since(Instant::now());
        // Ahead of the pump's own deadline, at which what it has written would be lost.
        let longest = left - (left / 10).min(Duration::from_millis(250));
        let asked = self.timeout.filter(|seconds| *seconds > 0);
        asked.map_or(longest, |asked| Duration::from_secs(asked.into()).min(longest))
    }
}

/// How much is kept of each stream. Both must fit in one message, even if every byte needs an escape.
pub(super) fn room(max_bytes: usize, delivery: &Delivery) -> usize {
    max_bytes.min(delivery.table.limits.text.max_message_bytes.saturating_sub(1024) / 12)
}

pub(super) fn killed_after(time: Duration) -> (Code, String) {
    (Code::Timeout, format!("killed after {:.1} s", time.as_secs_f64()))
}

/// `ending` is the exit status, or why there is none.
pub(super) fn reply(
    ending: Result<i32, (Code, String)>,
    streams: [Excerpt; 2],
) -> Result<Output, Huh> {
    let [stdout, stderr] = streams.map(|stream| xml::spell_forbidden(&stream.untrimmed()));
    match ending {
        Ok(status) => Ok(Output::new().reply(ShellResult { status, stdout, stderr })),
        Err((code, why)) => {
            Err(Huh::new(code, format!("{why}\nstdout:\n{stdout}\nstderr:\n{stderr}")))
        }
    }
}
