//! `shell.run`: one shell for each command. It is `/bin/sh`, which nothing confines, or a sandbox's.

mod command;
#[cfg(feature = "sandbox")]
mod confined;

use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use self::command::{Shell, ShellResult};
#[cfg(feature = "sandbox")]
use self::confined::Confinement;
use super::child::{self, Environment, Program};
use super::files::existing_folder;
use super::{Built, Capability, Context, Kind, Links, Made, register};
use crate::message::Huh;
use crate::pump::{Delivery, Handled, Handler, Listener, Output};
use crate::settings::reader::size;
use crate::settings::settings;

register!(Settings, capabilities["shell.run"]);

settings! {
    #[derive(Clone, PartialEq)]
    struct Settings {
        /// For shell.run, only where a command starts.
        folder: Option<PathBuf> = existing_folder().optional(),
        /// The variables to pass on, or to set.
        env: Environment = child::environment(),
        /// How much shell.run keeps of stdout, and of stderr; 2MiB by default.
        max_bytes: usize = size(64 << 20).or(2 << 20),
        ..confinement: Confinement,
    }
}

#[cfg(not(feature = "sandbox"))]
settings! {
    #[derive(Clone, PartialEq)]
    struct Confinement {}
}

impl Kind for Settings {
    #[cfg(feature = "sandbox")]
    fn check(&self, listener: crate::settings::Item<'_>) -> Option<()> {
        self.confinement.check(listener)
    }

    fn build(&self, _: &mut Context<'_>) -> Result<Made, String> {
        let built = |handler: Arc<dyn Handler>, only_replies| {
            let shell = Capability::shared(handler).takes::<Shell>().returns::<ShellResult>();
            Ok(Built { timeout: TIMEOUT, ..Built::of(Capability { only_replies, ..shell }) }.into())
        };
        let folder = self.folder.as_deref();
        #[cfg(feature = "sandbox")]
        if let Some(handler) = self.confinement.handler(folder, &self.env, self.max_bytes)? {
            return built(handler, false);
        }
        folder.ok_or("capability: it needs a folder, in which commands start")?;
        built(Arc::new(self.clone()), true)
    }

    #[cfg(feature = "sandbox")]
    fn warning(&self) -> Option<String> {
        self.confinement.warning()
    }

    fn link(&self, listener: &mut Listener, _: &Links<'_>) -> Vec<String> {
        listener.reports_failure = |reply| !reply.xml().contains("<status>0</status>");
        #[cfg(feature = "sandbox")]
        self.confinement.link(listener);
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
        let call: Shell = delivery.payload().deserialize()?;
        let (time, room) = (call.time(&delivery), command::room(self.max_bytes, &delivery));
        let program = Program {
            words: vec!["/bin/sh".into(), "-c".into(), call.command],
            folder: self.folder.clone().unwrap_or_default(),
            env: self.env.clone(),
        };
        // Git would ask for a password on our terminal, and wait there until it is killed.
        let env = [("XMLPUMP_DELIVERY", delivery.id().into()), ("GIT_TERMINAL_PROMPT", "0".into())];
        let (status, streams) = program.capture(&env, room, Instant::now() + time).await?;
        let status =
            status.map(|status| status.code().unwrap_or(128 + status.signal().unwrap_or_default()));
        command::reply(status.ok_or_else(|| command::killed_after(time)), streams)
    }
}

/// Builds and test runs take minutes.
const TIMEOUT: Duration = Duration::from_secs(600);
