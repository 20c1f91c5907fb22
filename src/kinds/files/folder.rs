//! The folder, as one call sees it. Every path is opened relative to a handle on that folder, so
//! neither `..` nor a symbolic link leads out, even if it is swapped in meanwhile.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use cap_std::fs::{Dir, DirEntry};

use crate::message::{Code, Huh};
use crate::settings::{Closed, Guard, GuardedCall};
use crate::xml;

pub(super) struct Folder {
    pub dir: Dir,
    pub guard: GuardedCall,
    path: PathBuf,
}

impl Folder {
    pub fn open(path: &Path, guard: &Guard) -> io::Result<Self> {
        let dir = Dir::open_ambient_dir(path, cap_std::ambient_authority())?;
        Ok(Self { dir, guard: guard.for_call(vec![path.into()]), path: path.into() })
    }

    /// A path as a caller wrote it. White space around it is layout, unless a file really has that
    /// name. It may begin with the folder's own path, as the paths in a compiler's errors do.
    pub fn relative(&self, path: &str) -> String {
        let is_exact = path.trim_ascii() == path || self.dir.exists(path);
        let path = if is_exact { path } else { path.trim_ascii() };
        let inside = |root: &Path| Path::new(path).strip_prefix(root).ok()?.to_str();
        let inside = || inside(&self.path).or_else(|| inside(&self.path.canonicalize().ok()?));
        path.starts_with('/').then(inside).flatten().unwrap_or(path).into()
    }

    /// `None` if the file has more than `max` bytes.
    pub fn contents(&self, path: &Path, max: usize) -> io::Result<Option<Vec<u8>>> {
        let file = self.guard.open(&self.dir, path)?;
        if file.metadata()?.len() > max as u64 {
            return Ok(None);
        }
        let mut bytes = Vec::new();
        file.take(max as u64 + 1).read_to_end(&mut bytes)?;
        Ok((bytes.len() <= max).then_some(bytes))
    }

    pub fn entries(&self, path: &Path, truncated: &mut bool) -> io::Result<Vec<DirEntry>> {
        self.guard.check(&self.dir, path)?;
        let mut all = self.dir.read_dir(path)?;
        let mut entries = all.by_ref().take(MAX_ENTRIES).collect::<io::Result<Vec<_>>>()?;
        *truncated |= all.next().is_some();
        entries.sort_by_cached_key(DirEntry::file_name);
        Ok(entries)
    }
}

/// `verb` is `read` or `write`.
pub(super) fn refused(verb: &str, path: &str, error: &io::Error) -> Huh {
    match error.kind() {
        _ if error.get_ref().is_some_and(|cause| cause.is::<Closed>()) => {
            Huh::new(Code::Denied, format!("cannot {verb} {path}: {error}"))
        }
        io::ErrorKind::PermissionDenied => {
            let done = if verb == "read" { verb } else { "written" };
            Huh::new(Code::Denied, format!("{path} is outside the folder, or may not be {done}"))
        }
        _ => Huh::failed(format!("cannot {verb} {path}: {error}")),
    }
}

pub(super) fn shown(path: &Path) -> String {
    xml::printable(&path.to_string_lossy()).into_owned()
}

const MAX_ENTRIES: usize = 10_000;
