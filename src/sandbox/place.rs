//! All that a guest can do with a path. cap-std resolves each one, and never out of its folder.

use std::io;
use std::path::{Component, Path};
use std::sync::{Arc, PoisonError, RwLock};

use cap_std::fs::{Dir, Metadata, OpenOptions, OpenOptionsExt};
use rustix::fs::{AtFlags, OFlags, Timestamps};

use super::descriptor::{APPEND, Access, Open, SYNCS, Stream};
use super::errno::{Called, ISDIR, LOOP, NOENT, NOTDIR, NOTSUP, PERM, ROFS, XDEV};
use super::folder::Folder;
use super::namespace::normalize;
use super::tmp::ENTRY_BYTES;
use super::tree::Tree;

/// A path under a folder. There need be nothing there.
pub(super) struct Place<'a> {
    tree: &'a Tree,
    pub folder: Arc<Folder>,
    path: String,
    /// Whether it is `/dev/null`, which is on no disk.
    is_null: bool,
}

#[derive(Default)]
pub(super) struct OpenMode {
    pub refuses_link: bool,
    pub creates: bool,
    pub needs_folder: bool,
    pub is_exclusive: bool,
    pub truncates: bool,
    pub reads: bool,
    pub writes: bool,
    /// WASI's `fdflags`.
    pub flags: u32,
}

impl<'a> Place<'a> {
    pub fn absolute(tree: &'a Tree, path: &str) -> Called<Self> {
        let is_null = normalize(path) == "/dev/null";
        let (folder, path) = tree.namespace.locate(path).ok_or(NOENT)?;
        Ok(Self { tree, folder, path, is_null })
    }

    /// libc takes the first `/` off a path that is under no mount, and then treats it as it does a
    /// relative one. So a name that only the root has is taken to be the root's.
    pub fn under(tree: &'a Tree, folder: &Arc<Folder>, path: &str) -> Called<Self> {
        let Some(cwd) = folder.cwd.as_ref().filter(|_| !path.is_empty()) else {
            return Ok(Self { tree, folder: folder.clone(), path: path.into(), is_null: false });
        };
        let first = path.split('/').next().unwrap_or_default();
        let is_absolute = path == "dev/null"
            || first.is_empty()
            || (first != ".."
                && folder.dir.symlink_metadata(first).is_err()
                && Self::absolute(tree, first).is_ok_and(|top| top.metadata(false).is_ok()));
        Self::absolute(tree, &if is_absolute { path.into() } else { format!("{cwd}/{path}") })
    }

    /// WASI has no working directory, so it is given as the preopened folder `.`.
    pub fn working_folder(tree: &'a Tree, path: &str) -> Called<Arc<Folder>> {
        let dir = Self::absolute(tree, path)?.open_folder()?.dir.try_clone()?;
        let folder = Folder::new(dir, false, Some(".".into()));
        Ok(Arc::new(Folder { cwd: Some(normalize(path)), ..folder }))
    }

    pub fn open_folder(&self) -> Called<Arc<Folder>> {
        match self.open(&OpenMode { needs_folder: true, ..OpenMode::default() })? {
            Open::Folder(folder) => Ok(folder),
            _ => Err(NOTDIR),
        }
    }

    pub fn open(&self, mode: &OpenMode) -> Called<Open> {
        let (Self { folder, path, .. }, dir) = (self, &self.folder.dir);
        if self.is_null && !mode.needs_folder {
            return Ok(Open::Stream(Arc::new(Stream::Null)));
        }
        let _unchanged = NAMES.read().unwrap_or_else(PoisonError::into_inner);
        self.check()?;
        let found = self.metadata(!mode.refuses_link);
        if !mode.is_exclusive && found.as_ref().is_ok_and(Metadata::is_symlink) {
            return Err(LOOP);
        }
        let is_folder = found.as_ref().is_ok_and(Metadata::is_dir);
        let changes = mode.writes || mode.creates || mode.truncates;
        if is_folder && mode.needs_folder && mode.writes {
            return Err(ISDIR);
        }
        if mode.needs_folder || (is_folder && !changes) {
            let inner = Folder::new(dir.open_dir(path)?, self.check_change().is_ok(), None);
            let inner = Folder { is_tmp: folder.is_tmp, ..inner };
            return Ok(Open::Folder(Arc::new(inner)));
        }
        if changes {
            self.check_change()?;
        }
        // A FIFO or a device would be a way out, and could block where nothing can kill it.
        if found.as_ref().is_ok_and(|found| !found.is_file() && !is_folder && !found.is_symlink()) {
            return Err(NOTSUP);
        }
        let cost = if found.is_err() && mode.creates { ENTRY_BYTES } else { 0 };
        let mut usage = self.tree.spend_on_disk(folder.is_tmp, cost)?;
        let access = Access {
            reads: mode.reads || !mode.writes,
            writes: mode.writes,
            flags: mode.flags,
            is_in_writable_folder: folder.is_writable,
            is_tmp: folder.is_tmp,
        };
        let mut flags = OFlags::NONBLOCK | OFlags::NOCTTY;
        flags.set(OFlags::APPEND, mode.flags & APPEND != 0);
        flags.set(OFlags::SYNC, mode.flags & SYNCS != 0);
        let mut options = OpenOptions::new();
        options.read(access.reads).write(changes).truncate(mode.truncates);
        options.create(mode.creates).create_new(mode.creates && mode.is_exclusive);
        options.custom_flags(flags.bits().cast_signed());
        let file = Arc::new(dir.open_with(path, &options)?.into_std());
        if !file.metadata()?.is_file() {
            return Err(NOTSUP);
        }
        if let Some(usage) = &mut usage {
            usage.opened(&file);
        }
        Ok(Open::File(file, access))
    }

    pub fn metadata(&self, follows: bool) -> io::Result<Metadata> {
        let dir = &self.folder.dir;
        if follows { dir.metadata(&self.path) } else { dir.symlink_metadata(&self.path) }
    }

    pub fn read_link(&self) -> Called<std::path::PathBuf> {
        Ok(self.folder.dir.read_link(&self.path)?)
    }

    pub fn set_times(&self, follows: bool, times: &Timestamps) -> Called<()> {
        self.change(0, &|dir, path| {
            let link = Path::new(".").join(path);
            if let Some((parent, name)) = link.parent().zip(link.file_name())
                && self.metadata(follows)?.is_symlink()
            {
                let parent = dir.open_dir(parent)?;
                return Ok(rustix::fs::utimensat(parent, name, times, AtFlags::SYMLINK_NOFOLLOW)?);
            }
            let mut options = OpenOptions::new();
            options.read(true).custom_flags(OFlags::NONBLOCK.bits().cast_signed());
            Ok(rustix::fs::futimens(dir.open_with(path, &options)?, times)?)
        })
    }

    /// No guest makes a program setuid, or a folder that we could not clean up.
    pub fn set_mode(&self, mode: u32) -> Called<()> {
        self.change(0, &|dir, path| {
            let kept = if self.folder.is_tmp && dir.is_dir(path) { 0o700 } else { 0 };
            let mode = std::os::unix::fs::PermissionsExt::from_mode(mode & 0o777 | kept);
            dir.set_permissions(path, cap_std::fs::Permissions::from_std(mode))
        })
    }

    pub fn create_folder(&self) -> Called<()> {
        self.change(ENTRY_BYTES, &|dir, path| dir.create_dir(path))
    }

    pub fn remove_folder(&self) -> Called<()> {
        self.change(0, &|dir, path| dir.remove_dir(path))
    }

    pub fn remove_file(&self) -> Called<()> {
        self.change(0, &|dir, path| dir.remove_file(path))
    }

    /// The host's own programs may follow a link later, so a guest's can lead only downward.
    pub fn symlink(&self, target: &str) -> Called<()> {
        // An absolute target is one that only guests could follow.
        let mount = self.folder.preopened.as_deref().filter(|mount| *mount != "/");
        let parent = mount.map(|mount| normalize(&format!("{mount}/{}/..", self.path)) + "/");
        let target = parent.and_then(|parent| target.strip_prefix(&parent)).unwrap_or(target);
        let is_downward = |part| matches!(part, Component::Normal(_) | Component::CurDir);
        if !Path::new(target).components().all(is_downward) {
            return Err(PERM);
        }
        self.change(ENTRY_BYTES, &|dir, path| dir.symlink(target, path))
    }

    /// Renames it, or with `keeps` links it. A link to a read-only file would be a way to write it,
    /// so both sides must be writable.
    pub fn carry(&self, to: &Self, keeps: bool) -> Called<()> {
        let (source, old) = (&self.folder.dir, &self.path);
        if !self.folder.is_writable || !to.folder.is_writable {
            return Err(ROFS);
        }
        // Each side has a limit of its own, so the bytes must be copied.
        if self.folder.is_tmp != to.folder.is_tmp {
            return Err(XDEV);
        }
        to.change(if keeps { ENTRY_BYTES } else { 0 }, &|dir, new| {
            if !self.folder.is_tmp {
                self.tree.services.filter.check_move(source, Path::new(old))?;
            }
            self.check_change()?;
            if keeps { source.hard_link(old, dir, new) } else { source.rename(old, dir, new) }
        })
    }

    fn change(&self, cost: usize, change: &dyn Fn(&Dir, &str) -> io::Result<()>) -> Called<()> {
        let _changing = NAMES.write().unwrap_or_else(PoisonError::into_inner);
        self.check_change()?;
        self.check()?;
        // `mkdir -p` of what is there already takes no room.
        let cost = if self.metadata(false).is_ok() { 0 } else { cost };
        let _usage = self.tree.spend_on_disk(self.folder.is_tmp, cost)?;
        Ok(change(&self.folder.dir, &self.path)?)
    }

    /// All that is in `/tmp` is the guests' own.
    fn check(&self) -> io::Result<()> {
        match self.folder.is_tmp {
            true => Ok(()),
            false => self.tree.services.filter.check(&self.folder.dir, Path::new(&self.path)),
        }
    }

    fn check_change(&self) -> io::Result<()> {
        if !self.folder.is_writable {
            return Err(rustix::io::Errno::ROFS.into());
        }
        match self.tree.has_shell && !self.folder.is_tmp {
            true => self.tree.services.filter.check_change(&self.folder.dir, Path::new(&self.path)),
            false => Ok(()),
        }
    }
}

/// Keeps one guest from swapping a link between another's check of a path and its use.
static NAMES: RwLock<()> = RwLock::new(());
