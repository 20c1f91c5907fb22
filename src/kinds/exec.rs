//! `exec`: one process for each message.

use std::io::Write;
use std::time::Duration;

use super::child::{self, Environment, Program, Ran};
use super::io::{self, Io};
use super::{Built, Context, Kind, Made, register};
use crate::message::{Code, Huh};
use crate::pump::{Delivery, Handled, Handler, Output};
use crate::settings::settings;
use crate::xml;

register!(Settings, key "exec");

settings! {
    #[derive(PartialEq)]
    struct Settings {
        /// A program that is run for each message.
        exec: Program = child::program(),
        /// The variables to pass on, or to set.
        env: Environment = child::environment(),
        /// How the payload is given, and the output read.
        io: Io = io::mode().or_default(),
    }
}

impl Kind for Settings {
    fn build(&self, _: &mut Context<'_>) -> Result<Made, String> {
        let exec = Exec { program: self.exec.with_env(&self.env), io: self.io };
        Ok(Built { reads_json: self.io == Io::Json, ..Built::new(exec) }.into())
    }

    fn warning(&self) -> Option<String> {
        self.exec.with_env(&self.env).missing()
    }
}

struct Exec {
    program: Program,
    io: Io,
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
            ("XMLPUMP_DELIVERY", delivery.id().into()),
            ("XMLPUMP_KIND", message.kind().as_str().into()),
            ("XMLPUMP_FROM", message.from().into()),
            ("XMLPUMP_THREAD", delivery.thread().to_string().into()),
            ("XMLPUMP_OPEN_CALLS", delivery.open_calls().to_string().into()),
        ];
        let history = history_file(&delivery)?;
        env.extend(history.as_ref().map(|file| ("XMLPUMP_HISTORY", file.path().into())));
        // Just ahead of the pump's own deadline, at which what it has written would be lost.
        let deadline = delivery.deadline - Duration::from_millis(20);
        let ran = self.program.run(input, &env, limits, deadline).await?;
        if ran.is_timed_out() {
            let slow = delivery
                .table
                .get(message.to())
                .map(|listener| listener.too_slow().faults()[0].error.clone());
            return Err(Huh::new(
                Code::Timeout,
                child::failure(slow.unwrap_or_default(), &ran.stderr, &ran.output),
            ));
        }
        let Ran { status, output, stderr } = ran;
        if !status.as_ref().is_ok_and(std::process::ExitStatus::success) {
            return Err(Huh::failed(self.program.ending(status, &stderr, &output)));
        }
        if !stderr.text().is_empty() {
            tracing::info!(listener = message.to(), "{}", xml::printable(&stderr.text()));
        }
        self.io.output(&output, limits)
    }
}

/// The thread's history as JSON Lines, in a private file that is removed when the run ends.
fn history_file(delivery: &Delivery) -> std::io::Result<Option<tempfile::NamedTempFile>> {
    if delivery.history().is_empty() {
        return Ok(None);
    }
    let mut lines = Vec::new();
    for message in delivery.history() {
        serde_json::to_writer(&mut lines, &message.to_json())?;
        lines.push(b'\n');
    }
    let mut file = tempfile::NamedTempFile::new()?;
    file.write_all(&lines)?;
    Ok(Some(file))
}
