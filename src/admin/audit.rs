//! The audit log: one JSON line for every command and every refusal.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};
use std::time::SystemTime;

use serde::Serialize;

pub(super) struct Audit {
    file: Mutex<PathBuf>,
}

#[derive(Serialize, Default, Clone)]
pub(super) struct Entry<'a> {
    pub peer: &'a str,
    /// The fingerprint of the key that signed, if one of ours did.
    pub key: Option<&'a str>,
    pub id: Option<u64>,
    pub command: Option<&'a str>,
    /// The listener or thread that the command names.
    pub target: Option<&'a str>,
    /// `accepted`, `done`, `failed` or `refused`.
    pub outcome: &'a str,
    pub code: Option<&'a str>,
    pub detail: Option<&'a str>,
}

impl Audit {
    pub fn open(file: PathBuf) -> io::Result<Self> {
        file.parent().map_or(Ok(()), std::fs::create_dir_all)?;
        append(&file)?;
        Ok(Self { file: Mutex::new(file) })
    }

    pub fn record(&self, entry: &Entry<'_>) -> io::Result<()> {
        #[derive(Serialize)]
        struct Line<'a> {
            time: String,
            #[serde(flatten)]
            entry: &'a Entry<'a>,
        }
        let time = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
        let line = serde_json::to_string(&Line { time, entry })? + "\n";
        let path = self.file.lock().unwrap_or_else(PoisonError::into_inner);
        // Anyone who can connect can cause refusals, so they must not be able to fill the disk.
        if std::fs::metadata(&*path).is_ok_and(|file| file.len() > MAX_BYTES) {
            let old = |age: usize| PathBuf::from(format!("{}.{age}", path.display()));
            (1..KEPT).rev().for_each(|age| drop(std::fs::rename(old(age), old(age + 1))));
            std::fs::rename(&*path, old(1))?;
        }
        let written = append(&path).and_then(|mut file| file.write_all(line.as_bytes()));
        written.inspect_err(|error| tracing::error!("the audit log cannot be written: {error}"))
    }
}

fn append(file: &PathBuf) -> io::Result<File> {
    File::options().create(true).append(true).mode(0o600).open(file)
}

const MAX_BYTES: u64 = 64 << 20;
const KEPT: usize = 8;
