//! Replaces a file in one step: a temporary file beside it is written, synced, and renamed over it.

use std::ffi::OsString;
use std::fs::{File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use std::time::Duration;

use cap_std::fs::{Dir, MetadataExt, OpenOptions, OpenOptionsExt};
use tokio::time::Instant;

use super::folder::Folder;

/// A file that is to be replaced. Until it is dropped, no other call changes a file beside it.
pub(super) struct Target {
    /// Relative to the tool's folder, with no link in it.
    pub path: PathBuf,
    parent: Dir,
    /// The same folder, opened so that it can be locked and synced.
    lock: File,
    name: OsString,
    /// It is named after the delivery, so that a second run finds what the first has left.
    temporary: String,
}

impl Target {
    pub fn open(
        folder: &Folder,
        path: &Path,
        makes_parents: bool,
        delivery: &str,
        deadline: Instant,
    ) -> io::Result<Self> {
        let path = folder.guard.destination(&folder.dir, path)?;
        let (parent, name) =
            path.parent().zip(path.file_name()).ok_or(io::ErrorKind::IsADirectory)?;
        let (parent, name) = (Path::new(".").join(parent), name.to_owned());
        if makes_parents && !folder.dir.is_dir(&parent) {
            folder.dir.create_dir_all(&parent)?;
        }
        let parent = folder.dir.open_dir(parent)?;
        let lock = parent.open(".")?.into_std();
        // Any other error means that this disk has no locks, which is no reason to change nothing.
        while let Err(TryLockError::WouldBlock) = lock.try_lock() {
            if Instant::now() > deadline {
                return Err(io::Error::other("another program keeps its folder locked"));
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(Self { path, parent, lock, name, temporary: format!(".xmlpump-{delivery}.tmp") })
    }

    pub fn is_staged(&self) -> bool {
        self.parent.symlink_metadata(&self.temporary).is_ok()
    }

    /// Writes the temporary file, with the mode and the owner of the file that it will replace.
    pub fn stage(&self, bytes: &[u8]) -> io::Result<()> {
        let old = match self.parent.symlink_metadata(&self.name) {
            Ok(old) if !old.is_file() => return Err(io::Error::other("not a regular file")),
            // A rename would not mind, but whoever set the mode does.
            Ok(old) if old.permissions().readonly() => {
                return Err(io::Error::other("it is read-only"));
            }
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            found => found.ok(),
        };
        self.discard();
        let mut options = OpenOptions::new();
        options.write(true).create_new(true).mode(if old.is_some() { 0o600 } else { 0o666 });
        let mut file = self.parent.open_with(&self.temporary, &options)?.into_std();
        file.write_all(bytes)?;
        if let Some(old) = old {
            // Only root can give a file away, but anyone can give it to a group of their own.
            let group = Some(old.gid());
            fchown(&file, Some(old.uid()), group).or_else(|_| fchown(&file, None, group)).ok();
            file.set_permissions(std::fs::Permissions::from_mode(old.mode() & 0o7777))?;
        }
        file.sync_all()?;
        self.sync();
        Ok(())
    }

    pub fn commit(&self) -> io::Result<()> {
        self.parent.rename(&self.temporary, &self.parent, &self.name)?;
        self.sync();
        Ok(())
    }

    pub fn discard(&self) {
        self.parent.remove_file(&self.temporary).ok();
    }

    /// Some file systems cannot sync a folder.
    fn sync(&self) {
        self.lock.sync_all().ok();
    }
}
