//! `sandbox`: one WASI pipeline for each message, which is only ever its stdin.

use super::Handled;
use super::io::Io;
use crate::message::Huh;
use crate::pump::{Delivery, Handler, Output};
use crate::sandbox::{Capture, Ended, Sandbox, Stream};
use crate::xml;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Sandboxed {
    pub sandbox: Sandbox,
    pub io: Io,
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
        let (stdout, stderr) = (Capture::all(limits.max_message_bytes), Capture::tail(1024));
        let stdin = Stream::given(self.io.input(delivery.payload())?);
        let Ended { statuses, failure } = sandbox
            .run(stdin, Stream::Captured(stdout.clone()), Stream::Captured(stderr.clone()))
            .await?;
        let complaint = String::from_utf8_lossy(stderr.take().trim_ascii()).into_owned();
        // As in a shell, the last stage decides: `grep` finding nothing ahead of `sort` is no failure.
        if let (None, Some(status @ 1..)) = (&failure, statuses.last()) {
            let colon = if complaint.is_empty() { "" } else { ": " };
            return Err(Huh::failed(format!(
                "{} ended with exit status: {status}{colon}{complaint}",
                sandbox.last_name()
            )));
        }
        if !complaint.is_empty() {
            tracing::info!(listener = delivery.message().to(), "{}", xml::printable(&complaint));
        }
        failure.map_or_else(|| self.io.output(&stdout.take(), limits), Err)
    }
}

const USUAL_OUTPUT: usize = 64 << 20;
