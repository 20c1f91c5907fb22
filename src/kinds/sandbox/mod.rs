//! `sandbox`: one WASI pipeline for each message, which is only ever its stdin.

mod handler;
mod keys;

use std::sync::Arc;

pub(super) use self::handler::{Job, Sandboxed};
pub(super) use self::keys::SandboxSettings;
use super::child::{self, Environment, Excerpt};
use super::io::{self, Io};
pub(crate) use super::web::{AddressRules, Allowed, GuestClient, host};
use super::{Built, Context, Kind, Links, Made, TIMEOUT, register};
use crate::message::{Huh, Payload};
use crate::pump::{Delivery, Listener};
use crate::sandbox::{Capture, Ended, Sandbox, Services, Stream};
use crate::settings::{Guard, Item, settings};
use crate::xml;

register!(Settings, key "sandbox");

settings! {
    #[derive(PartialEq)]
    struct Settings {
        /// A WASI pipeline.
        sandbox: SandboxSettings = SandboxSettings::reader(),
        /// The variables to pass on, or to set.
        env: Environment = child::environment(),
        /// How the payload is given, and the output read.
        io: Io = io::mode().or_default(),
        /// Whether it may open secrets and the organism's own files.
        guard as "allow_secrets": Guard = Guard::reader(),
    }
}

impl Kind for Settings {
    fn check(&self, listener: Item<'_>) -> Option<()> {
        let (sandbox, item) = (&self.sandbox.sandbox, listener.get("sandbox")?);
        if item.is_map() && item.get("run").is_none() {
            return item.missing(&["run"], "run");
        }
        if sandbox.mounts.is_empty() {
            listener.unused("allow_secrets", "the sandbox has no mounts");
        }
        let outer = listener.get("timeout").and_then(Item::duration);
        if outer.is_some() && outer < sandbox.limits.time {
            item.unused("timeout", "the listener's timeout is shorter");
        }
        item.check(sandbox.check())
    }

    fn build(&self, _: &mut Context<'_>) -> Result<Made, String> {
        let io = self.io;
        let job = move |sandbox, services, call: &Payload, delivery: &Delivery| {
            job(io, sandbox, services, call, delivery)
        };
        // The sandbox's own limit leaves out compiling, and names itself, so it should come first.
        let timeout = self.sandbox.sandbox.limits.time.unwrap_or_default() + TIMEOUT;
        let handler = Sandboxed::new(self.sandbox.clone(), &self.env, &self.guard, Arc::new(job));
        Ok(Built { reads_json: io == Io::Json, timeout, ..Built::new(handler) }.into())
    }

    fn warning(&self) -> Option<String> {
        self.sandbox.warning()
    }

    fn link(&self, listener: &mut Listener, _: &Links<'_>) -> Vec<String> {
        // With `io: xml`, its output makes the calls.
        if self.io != Io::Xml {
            Sandboxed::link(listener);
        }
        Vec::new()
    }

    fn is_played_back(&self, _: &[&str]) -> bool {
        !self.sandbox.hosts.is_empty()
    }
}

fn job(
    io: Io,
    sandbox: Sandbox,
    services: Services,
    call: &Payload,
    delivery: &Delivery,
) -> Result<Job, Huh> {
    let (limits, listener) = (delivery.table.limits.text, delivery.message().to().to_owned());
    let (stdout, stderr) = (Capture::all(limits.max_message_bytes), Capture::tail(MAX_STDERR));
    let stdin = Stream::given(io.input(call)?);
    let streams = [stdin, Stream::Captured(stdout.clone()), Stream::Captured(stderr.clone())];
    Ok(Box::pin(async move {
        let Ended { statuses, failure } = sandbox.run(streams, services).await?;
        let stderr = Excerpt::of(&stderr.take());
        // As in a shell, the last stage decides: `grep` finding nothing ahead of `sort` is no failure.
        if let (None, Some(status @ 1..)) = (&failure, statuses.last()) {
            let ending = format!("{} ended with exit status: {status}", sandbox.last_name());
            return Err(Huh::failed(child::failure(ending, &stderr, &stdout.take())));
        }
        let complaint = stderr.text();
        if !complaint.is_empty() {
            tracing::info!(listener, "{}", xml::printable(&complaint));
        }
        failure.map_or_else(|| io.output(&stdout.take(), &limits), Err)
    }))
}

const MAX_STDERR: usize = 1 << 20;
