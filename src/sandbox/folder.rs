//! A folder that a guest has open.

use std::io;
use std::path::Path;
use std::sync::Weak;

use cap_std::fs::{Dir, ReadDir};

/// Keeps some of the files in the mounts from every guest.
pub(crate) trait PathFilter: Send + Sync {
    /// Refuses a path that may not be opened, made or removed.
    fn check(&self, dir: &Dir, path: &Path) -> io::Result<()>;

    /// Refuses a path that may not be given another name.
    fn check_move(&self, dir: &Dir, path: &Path) -> io::Result<()>;
}

pub(super) struct Folder {
    pub dir: Dir,
    pub is_writable: bool,
    /// Its name to the guest, if the guest is given it at the start.
    pub preopened: Option<String>,
}

/// Where the last `fd_readdir` stopped, so that a large folder is not read again for each page.
pub(super) struct Listing {
    pub folder: Weak<Folder>,
    pub cookie: u64,
    pub entries: std::iter::Peekable<ReadDir>,
}

impl Folder {
    pub fn new(dir: Dir, is_writable: bool, preopened: Option<String>) -> Self {
        Self { dir, is_writable, preopened }
    }
}
