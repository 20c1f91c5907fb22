//! `files.*`: reading and changing the files of one folder.

mod applied;
mod change;
mod find;
mod folder;
mod near_misses;
mod read;
mod replace;
mod text;
mod walk;

use std::path::PathBuf;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::de::DeserializeOwned;

use self::change::Changer;
use self::folder::Folder;
use super::{Built, Capability, Context, Kind, Made, register};
use crate::message::Huh;
use crate::pump::{Delivery, Output};
use crate::settings::reader::path;
use crate::settings::{Guard, Item, Reader, settings};
use crate::task;

pub(super) use self::read::media_result;

register!(Settings, capabilities [
    "files.read", "files.list", "files.search", "files.glob", "files.write", "files.edit", "files."
]);

settings! {
    #[derive(Clone, PartialEq)]
    struct Settings {
        /// What a files capability is confined to.
        folder: PathBuf = existing_folder().or_default(),
        /// Whether it may open secrets and the organism's own files.
        guard as "allow_secrets": Guard = Guard::reader(),
    }
}

pub(super) fn existing_folder() -> Reader<PathBuf> {
    path().check(|item, folder| match item.text()? {
        _ if folder.is_dir() => Some(folder),
        given if given.starts_with('~') => {
            item.fault(format!("there is no folder {given}; ~ is not expanded, so write it out"))
        }
        given => item.fault(format!("there is no folder {given}")),
    })
}

impl Kind for Settings {
    fn check(&self, listener: Item<'_>) -> Option<()> {
        match listener.get("folder") {
            Some(_) => Some(()),
            None => listener.get("capability")?.fault("it needs a folder, to which it is confined"),
        }
    }

    fn build(&self, context: &mut Context<'_>) -> Result<Made, String> {
        let changer = || Changer::new(&self.folder, &self.guard, context.values());
        let capability = match context.capability {
            "files.read" => in_folder(self, read::read),
            "files.list" => in_folder(self, read::list).returns::<read::Listing>(),
            "files.glob" => in_folder(self, find::glob).returns::<find::Paths>(),
            "files.write" => changer().writing(),
            "files.edit" => changer().editing(),
            _ => in_folder(self, find::search).returns::<find::Matches>(),
        };
        Ok(Built::of(Capability { only_replies: true, ..capability }).into())
    }

    /// Once the organism has changed its files, even reading them gives something else.
    fn is_played_back(&self, capabilities: &[&str]) -> bool {
        ["files.write", "files.edit", "shell.run"].iter().any(|name| capabilities.contains(name))
    }
}

type Work<I> = fn(&Folder, I, &Delivery) -> Result<Output, Huh>;

fn in_folder<I>(settings: &Settings, work: Work<I>) -> Capability
where
    I: DeserializeOwned + JsonSchema + 'static,
{
    let settings = Arc::new(settings.clone());
    let handle = move |delivery: Delivery| {
        let settings = settings.clone();
        let blocking = move || {
            let folder = Folder::open(&settings.folder, &settings.guard)?;
            work(&folder, delivery.payload().deserialize()?, &delivery)
        };
        task::blocking(blocking)
    };
    Capability::new(handle).takes::<I>()
}
