//! `exec`: one process for each message.

use std::io::Write;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::Handled;
use super::child::{Pipes, Program, Tail};
use super::io::Io;
use crate::message::Huh;
use crate::pump::{Delivery, Handler, Output};
use crate::xml;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Exec {
    pub program: Program,
    pub io: Io,
}

impl Handler for Exec {
    fn handle(&self, delivery: Delivery) -> Handled<'_> {
        Box::pin(self.run(delivery))
    }
}

impl Exec {
    async fn run(&self, delivery: Delivery) -> Result<Output, Huh> {
        let (message, limits) = (delivery.message(), &delivery.table.limits.text);
        let input = self.io.input(delivery.payload())?;
        let mut env = vec![
            ("XMLPUMP_KIND", message.kind().as_str().into()),
            ("XMLPUMP_FROM", message.from().into()),
            ("XMLPUMP_THREAD", delivery.thread().to_string().into()),
            ("XMLPUMP_OPEN_CALLS", delivery.open_calls().to_string().into()),
        ];
        let history = history_file(&delivery)?;
        env.extend(history.as_ref().map(|file| ("XMLPUMP_HISTORY", file.path().into())));
        let (mut group, Pipes { mut stdin, stdout, mut stderr }) = self.program.spawn(&env)?;

        let (mut output, mut tail) = (Vec::new(), Tail::default());
        let status = {
            let mut stdout = stdout.take(limits.max_message_bytes as u64 + 1);
            // A program need not read its input, so a failure to write it is no fault.
            let mut feed = std::pin::pin!(async move { stdin.write_all(&input).await.ok() });
            let mut read = std::pin::pin!(stdout.read_to_end(&mut output));
            let mut complain = std::pin::pin!(tail.fill(&mut stderr, |_| {}));
            let (mut fed, mut has_read, mut complained, mut status) = (false, false, false, None);
            while !(has_read && complained && status.is_some()) {
                tokio::select! {
                    _ = &mut feed, if !fed => fed = true,
                    () = &mut complain, if !complained => complained = true,
                    length = &mut read, if !has_read => {
                        if length? > limits.max_message_bytes {
                            return Err(limits.too_large(&format!("the output of {}", self.program.name())));
                        }
                        has_read = true;
                    }
                    ended = group.child.wait(), if status.is_none() => status = Some(ended),
                    // What the program left running holds its pipes open.
                    () = tokio::time::sleep(LINGER), if status.is_some() => {
                        group.kill();
                        complained = true;
                    }
                }
            }
            status.expect("the loop ends only with a status")
        };
        if !status.as_ref().is_ok_and(std::process::ExitStatus::success) {
            return Err(Huh::failed(self.program.ending(status, &tail)));
        }
        if !tail.text().is_empty() {
            tracing::info!(listener = message.to(), "{}", xml::printable(&tail.text()));
        }
        self.io.output(&output, limits)
    }
}

/// The thread's history as JSON Lines, in a private file that is removed when the run ends.
fn history_file(delivery: &Delivery) -> std::io::Result<Option<tempfile::NamedTempFile>> {
    if delivery.history().is_empty() {
        return Ok(None);
    }
    let lines: String =
        delivery.history().iter().map(|message| format!("{}\n", message.to_json())).collect();
    let mut file = tempfile::NamedTempFile::new()?;
    file.write_all(lines.as_bytes())?;
    Ok(Some(file))
}

/// How long a program's leftovers may go on writing after it has ended.
const LINGER: Duration = Duration::from_millis(500);
