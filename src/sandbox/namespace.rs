//! The tree of folders that guests see: the mounts, `/tmp`, and a root that leads to them.

use std::io;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use cap_std::fs::Dir;

use super::folder::Folder;
use super::tmp::Tmp;

pub(super) struct Namespace {
    pub mounts: Vec<Arc<Folder>>,
    tmp_bytes: usize,
    /// Made when a guest first needs it. A host with nowhere to write has none.
    private: OnceLock<Option<Private>>,
}

struct Private {
    /// Read-only, with an empty folder for each mount.
    root: Arc<Folder>,
    folder: Arc<Folder>,
    tmp: Tmp,
}

impl Namespace {
    pub fn new(mounts: Vec<Arc<Folder>>, tmp_bytes: usize) -> Self {
        Self { mounts, tmp_bytes, private: OnceLock::new() }
    }

    /// Where guests start if they are not told.
    pub fn home(&self) -> &str {
        let first = self.mounted_at("/").or(self.mounts.first());
        first.and_then(|mount| mount.preopened.as_deref()).unwrap_or("/tmp")
    }

    pub fn mounted_at(&self, path: &str) -> Option<&Arc<Folder>> {
        self.mounts.iter().find(|mount| mount.preopened.as_deref() == Some(path))
    }

    /// The private `/tmp`, unless the mounts have one.
    pub fn tmp_folder(&self) -> Option<&Arc<Folder>> {
        let is_mounted = self.mounted_at("/tmp").is_some()
            || self.mounted_at("/").is_some_and(|root| root.dir.exists("tmp"));
        if is_mounted { None } else { Some(&self.private()?.folder) }
    }

    pub fn tmp(&self) -> Option<&Tmp> {
        self.private().map(|private| &private.tmp)
    }

    /// The folder that holds an absolute path, and the path under that folder.
    pub fn locate(&self, path: &str) -> Option<(Arc<Folder>, String)> {
        let normal = normalize(path);
        let tmp = Path::new(&normal).starts_with("/tmp").then(|| self.tmp_folder()).flatten();
        let within = self.mounts.iter().chain(tmp).filter_map(|folder| {
            Some((folder, Path::new(&normal).strip_prefix(folder.preopened.as_ref()?).ok()?))
        });
        let (folder, inside) = match within.min_by_key(|(_, inside)| inside.as_os_str().len()) {
            Some((folder, inside)) => (folder, inside.to_str()?),
            None => (&self.private()?.root, &normal[1..]),
        };
        // These endings ask for a folder, and keep `rmdir a/.` from removing it.
        let ending = match path.rsplit('/').next() {
            _ if inside.is_empty() => ".",
            Some("") => "/",
            Some("." | "..") => "/.",
            _ => "",
        };
        Some((folder.clone(), format!("{inside}{ending}")))
    }

    fn private(&self) -> Option<&Private> {
        let warn = |error: &io::Error| tracing::warn!("the sandbox has no /tmp: {error}");
        self.private.get_or_init(|| self.make_private().inspect_err(warn).ok()).as_ref()
    }

    fn make_private(&self) -> io::Result<Private> {
        let tmp = Tmp::new(self.tmp_bytes)?;
        let root = Dir::open_ambient_dir(tmp.root(), cap_std::ambient_authority())?;
        for path in self.mounts.iter().filter_map(|mount| mount.preopened.as_ref()) {
            root.create_dir_all(format!(".{path}"))?;
        }
        let folder = Folder::new(root.open_dir("tmp")?, true, Some("/tmp".into()));
        let folder = Arc::new(Folder { is_tmp: true, ..folder });
        // A file in `/tmp` can be opened from the root too, and must then count the same.
        let root = Arc::new(Folder { is_tmp: true, ..Folder::new(root, false, None) });
        Ok(Private { root, folder, tmp })
    }
}

/// With no `.`, `..` or empty part, and starting at the root.
pub(super) fn normalize(path: &str) -> String {
    let mut parts = Vec::new();
    for part in path.split('/') {
        match part {
            "" | "." => {}
            ".." => _ = parts.pop(),
            name => parts.push(name),
        }
    }
    format!("/{}", parts.join("/"))
}
