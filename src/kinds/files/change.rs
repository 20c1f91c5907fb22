//! `files.write` and `files.edit`.
//!
//! A change has three steps: stage a temporary file, record the delivery, rename. So a delivery that
//! runs again has been applied exactly if it is recorded and its temporary file is gone.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::applied::Applied;
use super::folder::{Folder, refused};
use super::near_misses;
use super::replace::Target;
use super::text::Text;
use crate::exchange::Values;
use crate::kinds::Capability;
use crate::message::{Huh, Payload};
use crate::pipeline::Limits;
use crate::pump::{Delivery, Output};
use crate::settings::Guard;
use crate::{task, xml};

/// Makes a file, or replaces all of it.
#[derive(Deserialize, JsonSchema)]
struct WriteFile {
    /// The file, relative to the folder.
    path: String,
    /// Its whole text.
    content: String,
}

/// Replaces one piece of a file's text.
#[derive(Deserialize, JsonSchema)]
struct EditFile {
    /// The file, relative to the folder.
    path: String,
    /// The text to replace, exactly as the file has it. It must occur only once.
    old: String,
    /// The text to put in its place.
    new: String,
}

struct Change {
    path: String,
    /// `None` to replace the whole file.
    old: Option<String>,
    new: String,
}

pub(super) struct Changer {
    folder: PathBuf,
    guard: Guard,
    applied: Applied,
}

impl Changer {
    pub fn new(folder: &Path, guard: &Guard, values: Values) -> Self {
        Self { folder: folder.into(), guard: guard.clone(), applied: Applied(values) }
    }

    pub fn writing(self) -> Capability {
        let read = |payload: &Payload| {
            let WriteFile { path, content } = payload.deserialize()?;
            Ok(Change { path, old: None, new: content })
        };
        self.capability(read).takes::<WriteFile>()
    }

    pub fn editing(self) -> Capability {
        let read = |payload: &Payload| {
            let EditFile { path, old, new } = payload.deserialize()?;
            Ok(Change { path, old: Some(old), new })
        };
        self.capability(read).takes::<EditFile>()
    }

    fn capability(self, read: fn(&Payload) -> Result<Change, Huh>) -> Capability {
        let changer = Arc::new(self);
        Capability::new(move |delivery: Delivery| {
            let (changer, (sender, reply)) = (changer.clone(), oneshot::channel());
            async move {
                let change = read(delivery.payload())?;
                // In a task of its own, a cancellation cannot stop it between two of its steps.
                task::spawn(async move { sender.send(changer.apply(change, delivery).await) });
                Ok(Output::new().reply(reply.await??))
            }
        })
    }

    async fn apply(self: Arc<Self>, change: Change, delivery: Delivery) -> Result<String, Huh> {
        let (id, deadline, limits) = (delivery.id(), delivery.deadline, delivery.table.limits.text);
        let (changer, own_id) = (self.clone(), id.clone());
        let opened = task::blocking(move || changer.open(change, &own_id, deadline)).await;
        if let Some(reply) = self.applied.reply(&id).await? {
            if !opened.as_ref().is_ok_and(|(_, target, _)| target.is_staged()) {
                return Ok(reply);
            }
            self.applied.record(&id, None).await?;
        }
        let (folder, target, change) = opened?;
        let (target, path) = (Arc::new(target), change.path.clone());
        let staging = target.clone();
        let staged = task::blocking(move || change.stage(&folder, &staging, &limits)).await;
        let steps = async {
            let reply = staged?;
            self.applied.record(&id, Some(&reply)).await?;
            let committing = target.clone();
            let committed = match Instant::now() < deadline {
                true => task::blocking(move || committing.commit()).await,
                // Its caller has been told that it failed.
                false => Err(std::io::ErrorKind::TimedOut.into()),
            };
            if let Err(error) = committed {
                self.applied.record(&id, None).await?;
                return Err(refused("write", &path, &error));
            }
            Ok(reply)
        };
        steps.await.inspect_err(|_| target.discard())
    }

    fn open(
        &self,
        change: Change,
        delivery: &str,
        deadline: Instant,
    ) -> Result<(Folder, Target, Change), Huh> {
        let folder = Folder::open(&self.folder, &self.guard)?;
        let path = folder.relative(&change.path);
        if path.is_empty() || change.path.trim_ascii_end().ends_with('/') {
            return Err(Huh::invalid("path must name a file"));
        }
        let target = Target::open(&folder, path.as_ref(), change.old.is_none(), delivery, deadline)
            .map_err(|error| refused("write", &path, &error))?;
        Ok((folder, target, Change { path, ..change }))
    }
}

impl Change {
    /// Gives the reply.
    fn stage(self, folder: &Folder, target: &Target, limits: &Limits) -> Result<String, Huh> {
        let Self { path, old, new } = self;
        let name = xml::printable(&xml::clip(&path, 200)).replace('\n', "\\n");
        let (reply, bytes) = match old {
            None => (format!("Wrote {} bytes to {name}.", new.len()), new.into_bytes()),
            Some(old) => {
                let file = folder.contents(&target.path, limits.max_message_bytes);
                let file = file.map_err(|error| refused("read", &path, &error))?;
                let file = file.ok_or_else(|| limits.too_large(&path))?;
                let (line, bytes) = edit(&file, &old, &new).map_err(|why| {
                    Huh::failed(format!("{name} is unchanged: {why}")).retryable(true)
                })?;
                (format!("Edited {name} at line {line}."), bytes)
            }
        };
        target.stage(&bytes).map_err(|error| refused("write", &path, &error))?;
        Ok(reply)
    }
}

/// The line at which `old` begins, and the file's new bytes.
fn edit(file: &[u8], old: &str, new: &str) -> Result<(usize, Vec<u8>), String> {
    let text = Text::decode(file)?;
    let (old, new) = (text.normalize(old), text.normalize(new));
    if old.is_empty() && !text.view.is_empty() {
        return Err("old is empty. To add text, give the line before it in both old and new".into());
    }
    match text.find(&old, near_misses::MAX_MATCHES + 1)[..] {
        [] => Err(near_misses::none(&text.view, &old, &new)),
        [_] if old == new => Err("old and new are the same".into()),
        [at] => {
            let bytes = text.replace(at..at + old.len(), &new)?;
            Ok((near_misses::line_number(&text.view, at), bytes))
        }
        ref all => Err(near_misses::several(&text.view, all)),
    }
}
