//! `files.*`: reading inside one folder. Every path is opened relative to a handle on that folder,
//! so neither `..` nor a symbolic link leads out, even if it is swapped in while we read.

use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use cap_std::fs::{Dir, DirEntry};
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::io::text_result;
use super::{Built, Capability, Context, Kind, Made, register};
use crate::message::{Code, Huh, media};
use crate::pump::{Delivery, Output};
use crate::settings::reader::path;
use crate::settings::{Closed, Guard, GuardedCall, Item, Reader, settings};
use crate::task;
use crate::xml;

register!(Settings, capabilities ["files.read", "files.list", "files.search", "files."]);

settings! {
    #[derive(Clone, PartialEq)]
    struct Settings {
        /// What a files capability is confined to.
        folder: PathBuf = folder().or_default(),
        /// Whether it may open secrets and the organism's own files.
        guard as "allow_secrets": Guard = Guard::reader(),
    }
}

fn folder() -> Reader<PathBuf> {
    path().check(|item, folder| match folder.is_dir() {
        true => Some(folder),
        false => item.fault(format!("there is no folder {}", item.text()?)),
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
        let capability = match context.capability {
            "files.read" => in_folder(self, read),
            "files.list" => in_folder(self, list).returns::<Listing>(),
            _ => in_folder(self, search).returns::<Matches>(),
        };
        Ok(Built::of(capability).into())
    }
}

/// Reads one file.
#[derive(Deserialize, JsonSchema)]
struct ReadFile {
    /// The file, relative to the folder.
    path: String,
}

/// Lists what a folder holds.
#[derive(Deserialize, JsonSchema)]
struct ListFiles {
    /// A subfolder; by default, the folder itself.
    path: Option<String>,
}

/// Finds the lines that hold some text, in any case.
#[derive(Deserialize, JsonSchema)]
struct Search {
    /// The text to look for.
    #[schemars(length(min = 1), extend("xml" = {"attribute": true}))]
    query: String,
    /// The most lines to give; 10 by default.
    #[schemars(range(min = 1, max = 1000), extend("xml" = {"attribute": true}))]
    limit: Option<u32>,
}

#[derive(Serialize, JsonSchema, Default)]
struct Listing {
    folder: Vec<String>,
    file: Vec<String>,
    /// Whether there is more than is shown.
    truncated: bool,
}

#[derive(Serialize, JsonSchema, Default)]
struct Matches {
    hit: Vec<Hit>,
    /// Whether there may be more than is shown.
    truncated: bool,
}

#[derive(Serialize, JsonSchema)]
struct Hit {
    path: String,
    line: usize,
    text: String,
}

/// The folder, as one call sees it.
struct Folder {
    dir: Dir,
    guard: GuardedCall,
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
            let dir = Dir::open_ambient_dir(&settings.folder, cap_std::ambient_authority())?;
            let guard = settings.guard.for_call(vec![settings.folder.clone()]);
            work(&Folder { dir, guard }, delivery.payload().deserialize()?, &delivery)
        };
        task::blocking(blocking)
    };
    Capability { only_replies: true, ..Capability::new(handle).takes::<I>() }
}

fn read(folder: &Folder, ReadFile { path }: ReadFile, delivery: &Delivery) -> Result<Output, Huh> {
    let (limits, path) = (&delivery.table.limits.text, without_layout(&folder.dir, path));
    let bytes = contents(folder, Path::new(&path), limits.max_message_bytes)
        .map_err(|e| refused(&path, &e))?;
    let bytes = bytes.ok_or_else(|| limits.too_large(&path))?;
    if let Some(media_type) = media::of_file(&bytes) {
        let base64 = BASE64_STANDARD.encode(&bytes);
        return Ok(Output::new().element(format!(
            "<result encoding=\"base64\" media-type=\"{media_type}\">{base64}</result>"
        )));
    }
    Ok(Output::new()
        .element(text_result(xml::decode(&bytes).as_ref().map_or(&bytes, |text| text.as_bytes()))))
}

fn list(folder: &Folder, ListFiles { path }: ListFiles, _: &Delivery) -> Result<Output, Huh> {
    let dir = &folder.dir;
    let path = path
        .map(|path| without_layout(dir, path))
        .filter(|path| !path.is_empty())
        .unwrap_or_else(|| ".".into());
    let mut listing = Listing::default();
    for entry in
        entries(folder, Path::new(&path), &mut listing.truncated).map_err(|e| refused(&path, &e))?
    {
        let name = xml::printable(&entry.file_name().to_string_lossy()).into_owned();
        match dir.metadata(Path::new(&path).join(entry.file_name())) {
            Ok(target) if target.is_dir() => listing.folder.push(name),
            Ok(_) => listing.file.push(name),
            // A link that leads nowhere, or out of the folder.
            Err(_) => {}
        }
    }
    Ok(Output::new().reply(listing))
}

fn search(
    root: &Folder,
    Search { query, limit }: Search,
    delivery: &Delivery,
) -> Result<Output, Huh> {
    let (query, limit) = (query.to_lowercase(), limit.unwrap_or(10) as usize);
    let mut matches = Matches::default();
    let mut folders = vec![PathBuf::new()];
    'search: while let Some(folder) = folders.pop() {
        let Ok(found) = entries(root, &Path::new(".").join(&folder), &mut matches.truncated) else {
            continue;
        };
        let first_inside = folders.len();
        for entry in
            found.iter().filter(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."))
        {
            let path = folder.join(entry.file_name());
            // A blocking task cannot be stopped from outside, so it minds the deadline itself.
            if matches.hit.len() > limit || tokio::time::Instant::now() > delivery.deadline {
                break 'search;
            }
            // Links to folders are not followed, so the walk has no cycles.
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                folders.push(path);
                continue;
            }
            let Ok(Some(bytes)) = contents(root, &path, MAX_SEARCHED_BYTES) else { continue };
            let Ok(text) = xml::decode(&bytes) else { continue };
            let lines =
                text.lines().zip(1..).filter(|(text, _)| text.to_lowercase().contains(&query));
            matches.hit.extend(lines.take(limit + 1).map(|(text, line)| Hit {
                path: xml::printable(&path.to_string_lossy()).into_owned(),
                line,
                text: xml::printable(&xml::clip(text.trim(), 200)).into_owned(),
            }));
        }
        folders[first_inside..].reverse();
    }
    matches.truncated |= matches.hit.len() > limit;
    matches.hit.truncate(limit);
    Ok(Output::new().reply(matches))
}

/// White space around a path is layout, unless a file really has that name.
fn without_layout(dir: &Dir, path: String) -> String {
    if path.trim_ascii() == path || dir.exists(&path) { path } else { path.trim_ascii().into() }
}

/// `None` if the file has more than `max` bytes.
fn contents(folder: &Folder, path: &Path, max: usize) -> io::Result<Option<Vec<u8>>> {
    let file = folder.guard.open(&folder.dir, path)?;
    let mut bytes = Vec::new();
    file.take(max as u64 + 1).read_to_end(&mut bytes)?;
    Ok((bytes.len() <= max).then_some(bytes))
}

fn entries(folder: &Folder, path: &Path, truncated: &mut bool) -> io::Result<Vec<DirEntry>> {
    folder.guard.check(&folder.dir, path)?;
    let mut all = folder.dir.read_dir(path)?;
    let mut entries = all.by_ref().take(MAX_ENTRIES).collect::<io::Result<Vec<_>>>()?;
    *truncated |= all.next().is_some();
    entries.sort_by_cached_key(DirEntry::file_name);
    Ok(entries)
}

fn refused(path: &str, error: &io::Error) -> Huh {
    match error.kind() {
        _ if error.get_ref().is_some_and(|cause| cause.is::<Closed>()) => {
            Huh::new(Code::Denied, format!("cannot read {path}: {error}"))
        }
        io::ErrorKind::PermissionDenied => {
            Huh::new(Code::Denied, format!("{path} is outside the folder, or may not be read"))
        }
        _ => Huh::failed(format!("cannot read {path}: {error}")),
    }
}

const MAX_ENTRIES: usize = 10_000;
/// A larger file is data, not text that someone would search.
const MAX_SEARCHED_BYTES: usize = 4 << 20;
