//! A run's own folder on the host. It holds the guests' `/tmp`, and is removed when the run ends.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, Once, PoisonError, Weak};
use std::time::Duration;

use crate::message::{Code, Huh};

pub(super) struct Tmp {
    outer: PathBuf,
    most: usize,
    usage: Mutex<Usage>,
    /// Tells other processes that the folder is in use.
    _lock: File,
}

#[derive(Default)]
pub(super) struct Usage {
    /// Never less than the truth. What is removed or overwritten is noticed only at the limit.
    bytes: usize,
    /// A file that has lost its name takes room for as long as it is open.
    open: Vec<Weak<File>>,
}

impl Tmp {
    pub fn new(most: usize) -> io::Result<Self> {
        static SWEPT: Once = Once::new();
        SWEPT.call_once(remove_abandoned);
        let private = fs::Permissions::from_mode(0o700);
        let outer = tempfile::Builder::new().prefix(PREFIX).permissions(private).tempdir()?;
        let lock = File::open(outer.path())?;
        lock.lock()?;
        let tmp = Self { outer: outer.keep(), most, usage: Mutex::default(), _lock: lock };
        fs::create_dir_all(tmp.root().join("tmp")).map(|()| tmp)
    }

    /// The folder that holds `tmp`. Its name closes it to whoever is given the host's `/tmp`.
    pub fn root(&self) -> PathBuf {
        self.outer.join(".xmlpump")
    }

    /// Makes sure of room for a change, which must be made before the result is dropped.
    pub fn spend(&self, bytes: usize) -> Result<MutexGuard<'_, Usage>, Huh> {
        let mut usage = self.usage.lock().unwrap_or_else(PoisonError::into_inner);
        let fits = |used: usize| bytes == 0 || used.saturating_add(bytes) <= self.most;
        if !fits(usage.bytes) {
            usage.bytes = self.measure(&usage.open).unwrap_or(usize::MAX);
        }
        if !fits(usage.bytes) {
            let why = format!("the sandbox may have at most {} bytes in /tmp (tmp)", self.most);
            return Err(Huh::new(Code::Limit, why));
        }
        usage.bytes += bytes;
        Ok(usage)
    }

    fn measure(&self, open: &[Weak<File>]) -> io::Result<usize> {
        let (mut folders, mut seen, mut bytes) = (vec![self.root().join("tmp")], HashSet::new(), 0);
        let mut size = |file: fs::Metadata| match file.is_file() && seen.insert(file.ino()) {
            true => file.len() as usize,
            false => 0,
        };
        while let Some(folder) = folders.pop() {
            for entry in fs::read_dir(folder)? {
                let entry = entry?;
                let found = entry.metadata()?;
                folders.extend(found.is_dir().then(|| entry.path()));
                bytes += ENTRY_BYTES + size(found);
            }
        }
        for file in open.iter().filter_map(Weak::upgrade) {
            bytes += size(file.metadata()?);
        }
        Ok(bytes)
    }
}

impl Usage {
    pub fn opened(&mut self, file: &Arc<File>) {
        self.open.retain(|file| file.strong_count() > 0);
        self.open.push(Arc::downgrade(file));
    }
}

impl Drop for Tmp {
    fn drop(&mut self) {
        if let Err(error) = remove(&self.outer) {
            tracing::warn!("cannot remove {}: {error}", self.outer.display());
        }
    }
}

/// Removes the folders of runs whose process was killed.
fn remove_abandoned() {
    let entries = fs::read_dir(std::env::temp_dir()).into_iter().flatten().flatten();
    for entry in entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(PREFIX)) {
        let is_abandoned = |found: fs::Metadata| {
            let age = found.modified().ok().and_then(|time| time.elapsed().ok());
            // A new one may not be locked yet.
            found.is_dir()
                && found.uid() == rustix::process::geteuid().as_raw()
                && age > Some(Duration::from_secs(60))
        };
        if entry.metadata().is_ok_and(is_abandoned)
            && let Ok(folder) = File::open(entry.path())
            && folder.try_lock().is_ok()
        {
            remove(&entry.path()).ok();
        }
    }
}

/// Moves each folder to the top before it empties it. A guest can nest them more deeply than a
/// path, a stack or our descriptors would reach.
fn remove(outer: &Path) -> io::Result<()> {
    let mut folders = vec![outer.to_owned()];
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(&folder)?.collect::<io::Result<Vec<_>>>()? {
            let found = entry.metadata()?;
            if found.is_dir() {
                let top = outer.join(found.ino().to_string());
                fs::rename(entry.path(), &top)?;
                folders.push(top);
            } else {
                fs::remove_file(entry.path())?;
            }
        }
        if folder != outer {
            fs::remove_dir(folder)?;
        }
    }
    fs::remove_dir(outer)
}

const PREFIX: &str = "xmlpump-sandbox-";
/// What a new name counts for, since even an empty file takes room.
pub(super) const ENTRY_BYTES: usize = 4096;
