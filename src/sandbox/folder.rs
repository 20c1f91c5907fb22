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

    /// Refuses a path that a shell may read, but not change.
    fn check_change(&self, dir: &Dir, path: &Path) -> io::Result<()>;
}

pub(super) struct Folder {
    pub dir: Dir,
    pub is_writable: bool,
    /// Its name to the guest, if the guest is given it at the start.
    pub preopened: Option<String>,
    /// Whether it is in the run's own folder, which holds `/tmp`.
    pub is_tmp: bool,
    /// Its absolute path, if it is a working directory. Paths from it may lead into any mount.
    pub cwd: Option<String>,
}

/// Where the last `fd_readdir` stopped, so that a large folder is not read again for each page.
pub(super) struct Listing {
    pub folder: Weak<Folder>,
    pub cookie: u64,
    pub entries: std::iter::Peekable<ReadDir>,
}

impl Folder {
    pub fn new(dir: Dir, is_writable: bool, preopened: Option<String>) -> Self {
        Self { dir, is_writable, preopened, is_tmp: false, cwd: None }
    }
}
