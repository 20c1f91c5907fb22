//! The conversation that lines of plain text go to. It outlives the console: a file has its label,
//! and the number of the last reply that was shown.

use std::io;
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::screen;
use crate::message::{Name, ThreadId};
use crate::pipeline::{Outcome, Replies, Visibility};
use crate::pump::{Client, Reply, Table, payload_of_text, said};

pub(super) struct Chat {
    file: Option<PathBuf>,
    /// `None` until the first line.
    position: Mutex<Option<(Name, u64)>>,
}

impl Chat {
    pub fn open(file: Option<PathBuf>) -> Self {
        let text = file.as_ref().and_then(|file| std::fs::read_to_string(file).ok());
        let position = text.and_then(|text| {
            let (label, shown) = text.trim().split_once(' ')?;
            Some((label.into(), shown.parse().ok()?))
        });
        Self { file, position: Mutex::new(position) }
    }

    /// Asks for the replies that came, or are still to come, since an earlier console ended.
    pub async fn resume(&self, client: &Client) {
        let position = self.position().clone();
        if let Some((label, shown)) = position {
            client.resume(&label, shown).await;
        }
    }

    pub fn label(&self) -> Name {
        let known = self.position().as_ref().map(|(label, _)| label.clone());
        known.unwrap_or_else(|| self.begin())
    }

    /// Gives the new chat's label.
    pub fn begin(&self) -> Name {
        let label = Name::from(format!("chat-{}", ThreadId::random()));
        self.save(&label, 0);
        label
    }

    /// A reply in the chat is shown as plain text, as it was asked for.
    pub fn show(&self, reply: &Reply) -> io::Result<()> {
        let position = self.position().clone();
        let Some((label, shown)) = position.filter(|(label, _)| label == reply.thread()) else {
            return screen::show(&screen::render(reply));
        };
        screen::show(&match reply.payload().huh() {
            Some(_) => screen::render(reply),
            None => format!("{}: {}", reply.from(), said(reply.payload().xml())),
        })?;
        self.save(&label, shown.max(reply.message().id));
        Ok(())
    }

    /// Where it cannot be saved, the chat still lasts as long as the console.
    fn save(&self, label: &Name, shown: u64) {
        *self.position() = Some((label.clone(), shown));
        if let Some(file) = &self.file {
            let new = file.with_extension("new");
            file.parent().map(std::fs::create_dir_all);
            let written = std::fs::write(&new, format!("{label} {shown}\n"));
            written.and_then(|()| std::fs::rename(&new, file)).ok();
        }
    }

    fn position(&self) -> MutexGuard<'_, Option<(Name, u64)>> {
        self.position.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(super) fn call(to: &Name, text: &str, table: &Table) -> Outcome {
    let everyone = table.sender(&Visibility::All, Replies::None);
    let payload = everyone.named(to).and_then(|own| payload_of_text(own, text, everyone.limits));
    payload.map_or_else(Outcome::Refused, |payload| Outcome::Call { to: to.clone(), payload })
}
