//! How a process that restarts at once waits until its predecessor's children are dead.
//!
//! A process with children locks one file, and its watchdog another. If the first lock is free and
//! the second is not, that watchdog is still killing.

use std::fs::{DirBuilder, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub(super) struct Locks {
    /// The path of both files, without their extensions.
    pub stem: PathBuf,
    _parent: File,
}

impl Locks {
    /// Waits for the watchdogs of dead processes. It also gives the file for our own to hold.
    pub fn take(token: &str) -> io::Result<(Self, File)> {
        let folder = private_folder()?;
        await_watchdogs(&folder)?;
        let stem = folder.join(token);
        let lock = |extension| {
            // No one may find it before it is locked.
            let file = tempfile::NamedTempFile::new_in(&folder)?;
            file.as_file().lock()?;
            file.persist(stem.with_extension(extension)).map_err(io::Error::from)
        };
        let (parent, watchdog) = (lock(PARENT)?, lock(WATCHDOG)?);
        Ok((Self { stem, _parent: parent }, watchdog))
    }
}

/// For a pump's start. A delivery that waited for this would count as running in the next crash.
pub(crate) fn await_predecessors() {
    // `Locks::take` reports a folder that cannot be used.
    private_folder().and_then(|folder| await_watchdogs(&folder)).ok();
}

fn await_watchdogs(folder: &Path) -> io::Result<()> {
    let deadline = Instant::now() + PATIENCE;
    for entry in std::fs::read_dir(folder)?.flatten() {
        let (watchdog, parent) = (entry.path(), entry.path().with_extension(PARENT));
        if watchdog.extension().is_none_or(|end| end != WATCHDOG) || is_locked(&parent) {
            continue;
        }
        while is_locked(&watchdog) {
            if Instant::now() > deadline {
                tracing::warn!("the children of a process that was killed may still be running");
                break;
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        // They are still there only if the watchdog was killed too.
        std::fs::remove_file(watchdog).and(std::fs::remove_file(parent)).ok();
    }
    Ok(())
}

fn private_folder() -> io::Result<PathBuf> {
    let user = rustix::process::geteuid().as_raw();
    let folder = std::path::absolute(std::env::temp_dir().join(format!("xmlpump-{user}")))?;
    let made = DirBuilder::new().mode(0o700).create(&folder);
    let failure = |why: &dyn std::fmt::Display| {
        io::Error::other(format!("cannot use {}: {why}", folder.display()))
    };
    match folder.symlink_metadata() {
        Ok(found) if found.is_dir() && found.uid() == user => Ok(folder),
        Ok(_) => Err(failure(&"it is not a folder of this user's")),
        Err(error) => Err(failure(&made.err().unwrap_or(error))),
    }
}

fn is_locked(file: &Path) -> bool {
    File::open(file).is_ok_and(|file| file.try_lock_shared().is_err())
}

const PARENT: &str = "parent";
const WATCHDOG: &str = "watchdog";
/// A watchdog needs some milliseconds. One that is stuck must not keep every program from starting.
const PATIENCE: Duration = Duration::from_secs(10);
