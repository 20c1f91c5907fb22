//! A folder that a guest has open.

use std::sync::Weak;

use cap_std::fs::{Dir, ReadDir};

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
