//! `shell.run` with the key `sandbox`: the shell and its programs are WASI modules.

use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

use super::command::{self, Shell};
use crate::kinds::child::{Environment, Excerpt};
use crate::kinds::sandbox::{Job, SandboxSettings, Sandboxed};
use crate::message::{Code, Huh, Payload};
use crate::pump::{Delivery, Handler, Listener};
use crate::sandbox::{Ended, Mount, Sandbox, Services, Stage, Stream};
use crate::settings::{Guard, Item, settings};

settings! {
    #[derive(Clone, PartialEq)]
    pub(super) struct Confinement {
        /// For shell.run, the sandbox whose shell runs the commands.
        sandbox: Option<SandboxSettings> = SandboxSettings::reader().optional(),
        /// Whether it may open secrets and the organism's own files.
        guard as "allow_secrets": Guard = Guard::reader(),
    }
}

impl Confinement {
    pub fn check(&self, listener: Item<'_>) -> Option<()> {
        let Some(item) = listener.get("sandbox") else {
            listener.unused("allow_secrets", "without a sandbox, a command can open any file");
            return Some(());
        };
        let settings = self.sandbox.as_ref()?;
        match (&settings.shell, item.get("run")) {
            (None, _) => item.fault("for shell.run it needs a shell, such as {shell: sh.wasm}"),
            (_, Some(run)) => run.fault("for shell.run, each call brings the line to run"),
            _ => Some(()),
        }
    }

    /// `None` if there is no sandbox. Guests see `folder` as `/work`.
    pub fn handler(
        &self,
        folder: Option<&Path>,
        env: &Environment,
        max_bytes: usize,
    ) -> Result<Option<Arc<dyn Handler>>, String> {
        let Some(mut settings) = self.sandbox.clone() else { return Ok(None) };
        let shell = settings.shell.clone().ok_or("sandbox: it needs a shell")?;
        let work = folder.map(|folder| Mount::new("work", folder, true)).transpose();
        settings.sandbox.mounts.splice(..0, work.map_err(|why| format!("folder: {why}"))?);
        // This has the shell compiled ahead of the first command.
        settings.sandbox.stages = vec![Stage::shell(&shell, "")];
        settings.sandbox.check().map_err(|why| format!("sandbox: {why}"))?;
        let job = move |sandbox, services, call: &Payload, delivery: &Delivery| {
            job(&shell, max_bytes, sandbox, services, call, delivery)
        };
        Ok(Some(Arc::new(Sandboxed::new(settings, env, &self.guard, Arc::new(job)))))
    }

    pub fn warning(&self) -> Option<String> {
        self.sandbox.as_ref()?.warning()
    }

    pub fn link(&self, listener: &mut Listener) {
        if self.sandbox.is_some() {
            Sandboxed::link(listener);
        }
    }
}

fn job(
    shell: &Path,
    max_bytes: usize,
    mut sandbox: Sandbox,
    services: Services,
    call: &Payload,
    delivery: &Delivery,
) -> Result<Job, Huh> {
    let call: Shell = call.deserialize()?;
    let time = call.time(delivery).min(sandbox.limits.time.unwrap_or(std::time::Duration::MAX));
    (sandbox.stages, sandbox.limits.time) = (vec![Stage::shell(shell, &call.command)], Some(time));
    let room = command::room(max_bytes, delivery);
    let kept = [(); 2].map(|()| Arc::new(Mutex::new(Excerpt::with_room(room))));
    let [stdout, stderr] = kept.clone().map(|excerpt| {
        Stream::Sink(Box::new(move |bytes| {
            // In pieces, since an excerpt holds all of a piece for a moment.
            let mut excerpt = excerpt.lock().unwrap_or_else(PoisonError::into_inner);
            bytes.chunks(64 << 10).for_each(|piece| excerpt.push(piece));
        }))
    });
    Ok(Box::pin(async move {
        let Ended { statuses, failure } =
            sandbox.run([Stream::Null, stdout, stderr], services).await?;
        let ending = match failure {
            Some(huh) if huh.code() == Code::Timeout => Err(command::killed_after(time)),
            Some(huh) => Err((huh.code(), huh.faults()[0].error.clone())),
            None => Ok(statuses.last().map_or(0, |status| *status as i32)),
        };
        let take = |excerpt: Arc<Mutex<Excerpt>>| {
            std::mem::take(&mut *excerpt.lock().unwrap_or_else(PoisonError::into_inner))
        };
        command::reply(ending, kept.map(take))
    }))
}
