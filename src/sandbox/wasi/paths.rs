//! The calls that take a path. cap-std resolves each one, and never out of its folder.

use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};
use std::sync::{Arc, PoisonError, RwLock};

use cap_std::fs::{Dir, OpenOptions, OpenOptionsExt};
use rustix::fs::OFlags;
use wasmtime::{Caller, Linker};

use super::streams::{APPEND, RIGHT_TO_READ, RIGHT_TO_WRITE};
use super::{Guest, MODULE, files};
use crate::sandbox::descriptor::{Access, Open};
use crate::sandbox::errno::{self, Called, LOOP, NOTDIR, NOTSUP, PERM, ROFS};
use crate::sandbox::folder::Folder;
use crate::sandbox::process::Process;
use crate::sandbox::tree::Resource;

/// A folder's descriptor, and the place and the length of a path under it.
type At = (u32, u32, u32);

pub(super) fn link(linker: &mut Linker<Process>) -> wasmtime::Result<()> {
    macro_rules! calls {
        ($($name:ident($($argument:ident: $ty:ty),*) => $method:ident $given:tt;)*) => {$(
            linker.func_wrap(MODULE, stringify!($name), |mut call: Caller<'_, Process>, $($argument: $ty),*| {
                errno::of(Guest::of(&mut call).$method $given)
            })?;
        )*};
    }
    calls! {
        path_open(fd: u32, lookup: u32, at: u32, length: u32, how: u32, rights: u64, _inherited: u64, flags: u32, out: u32)
            => open((fd, at, length), lookup, how, rights, flags, out);
        path_filestat_get(fd: u32, lookup: u32, at: u32, length: u32, out: u32) => status((fd, at, length), lookup, out);
        path_filestat_set_times(fd: u32, lookup: u32, at: u32, length: u32, accessed: u64, modified: u64, flags: u32)
            => touch((fd, at, length), lookup, files::times(accessed, modified, flags));
        path_readlink(fd: u32, at: u32, length: u32, into: u32, room: u32, out: u32) => read_link((fd, at, length), into, room, out);
        path_create_directory(fd: u32, at: u32, length: u32) => change((fd, at, length), ENTRY_BYTES, |dir, path| dir.create_dir(path));
        path_remove_directory(fd: u32, at: u32, length: u32) => change((fd, at, length), 0, |dir, path| dir.remove_dir(path));
        path_unlink_file(fd: u32, at: u32, length: u32) => change((fd, at, length), 0, |dir, path| dir.remove_file(path));
        path_rename(fd: u32, at: u32, length: u32, to_fd: u32, to: u32, to_length: u32)
            => carry((fd, at, length), (to_fd, to, to_length), false);
        path_link(fd: u32, _lookup: u32, at: u32, length: u32, to_fd: u32, to: u32, to_length: u32)
            => carry((fd, at, length), (to_fd, to, to_length), true);
        path_symlink(target: u32, target_length: u32, fd: u32, at: u32, length: u32) => symlink(target, target_length, (fd, at, length));
    }
    Ok(())
}

impl Guest<'_> {
    fn open(
        &mut self,
        at: At,
        lookup: u32,
        how: u32,
        rights: u64,
        flags: u32,
        out: u32,
    ) -> Called<()> {
        let [creates, needs_folder, is_exclusive, truncates] =
            [1, 2, 4, 8].map(|flag| how & flag != 0);
        let (folder, path) = self.memory.get(out, 4).and(self.resolve(at, false))?;
        let _unchanged = NAMES.read().unwrap_or_else(PoisonError::into_inner);
        self.process.tree.filter.check(&folder.dir, Path::new(path))?;
        let found = if lookup & FOLLOW == 0 {
            folder.dir.symlink_metadata(path)
        } else {
            folder.dir.metadata(path)
        };
        if !is_exclusive && found.as_ref().is_ok_and(|found| found.is_symlink()) {
            return Err(LOOP);
        }
        let is_folder = found.as_ref().is_ok_and(|found| found.is_dir());
        let open = if needs_folder
            || (is_folder && !creates && !truncates && rights & RIGHT_TO_WRITE == 0)
        {
            Open::Folder(Arc::new(Folder::new(
                folder.dir.open_dir(path)?,
                folder.is_writable,
                None,
            )))
        } else {
            let access =
                Access { writes: rights & RIGHT_TO_WRITE != 0, appends: flags & APPEND != 0 };
            let changes = access.writes || creates || truncates;
            match found {
                _ if changes && !folder.is_writable => return Err(ROFS),

                // A FIFO or a device would be a way out, and could block where nothing can kill it.
                Ok(found) if !found.is_file() && !is_folder && !found.is_symlink() => {
                    return Err(NOTSUP);
                }
                Err(_) if creates => self.process.tree.spend(Resource::Output, ENTRY_BYTES)?,
                _ => {}
            }
            let mut options = OpenOptions::new();
            options.read(rights & RIGHT_TO_READ != 0 || !access.writes).write(changes);
            options.create(creates).create_new(creates && is_exclusive).truncate(truncates);
            let append = if access.appends { OFlags::APPEND } else { OFlags::empty() };
            options.custom_flags((append | OFlags::NONBLOCK | OFlags::NOCTTY).bits().cast_signed());
            let file = folder.dir.open_with(path, &options)?.into_std();
            if !file.metadata()?.is_file() {
                return Err(NOTSUP);
            }
            Open::File(Arc::new(file), access)
        };
        let fd = self.process.fds.add(open)?;
        self.memory.put_size(out, fd as usize)
    }

    fn status(&mut self, at: At, lookup: u32, out: u32) -> Called<()> {
        let (Folder { dir, .. }, path) = self.resolve(at, false)?;
        let found =
            if lookup & FOLLOW == 0 { dir.symlink_metadata(path) } else { dir.metadata(path) }?;
        self.memory.put(out, &files::status(&found))
    }

    fn touch(&mut self, at: At, lookup: u32, times: std::fs::FileTimes) -> Called<()> {
        let (folder, path) = self.resolve(at, true)?;
        if lookup & FOLLOW == 0 && folder.dir.symlink_metadata(path)?.is_symlink() {
            return Err(NOTSUP);
        }
        let mut options = OpenOptions::new();
        options.read(true).custom_flags(OFlags::NONBLOCK.bits().cast_signed());
        self.change(at, 0, |dir, path| dir.open_with(path, &options)?.into_std().set_times(times))
    }

    fn read_link(&mut self, at: At, into: u32, room: u32, out: u32) -> Called<()> {
        let (folder, path) = self.resolve(at, false)?;
        let target = folder.dir.read_link(path)?;
        let bytes = target.as_os_str().as_bytes();
        let fitting = &bytes[..bytes.len().min(room as usize)];
        self.memory.put(into, fitting).and(self.memory.put_size(out, fitting.len()))
    }

    /// The host's own programs may follow a link later, so a guest's can lead only downward.
    fn symlink(&mut self, target: u32, length: u32, at: At) -> Called<()> {
        let target = Path::new(self.memory.path(target, length)?).to_owned();
        if !target.components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir))
        {
            return Err(PERM);
        }
        self.change(at, ENTRY_BYTES, |dir, path| dir.symlink(&target, path))
    }

    /// A link to a read-only file would be a way to write it, so both sides must be writable.
    fn carry(&mut self, from: At, to: At, keeps: bool) -> Called<()> {
        let (source, old) = self.resolve(from, true)?;
        self.change(to, if keeps { ENTRY_BYTES } else { 0 }, |dir, new| {
            self.process.tree.filter.check_move(&source.dir, Path::new(old))?;
            if keeps {
                source.dir.hard_link(old, dir, new)
            } else {
                source.dir.rename(old, dir, new)
            }
        })
    }

    fn change(
        &self,
        at: At,
        cost: usize,
        change: impl FnOnce(&Dir, &str) -> std::io::Result<()>,
    ) -> Called<()> {
        let (folder, path) = self.resolve(at, true)?;
        let _changing = NAMES.write().unwrap_or_else(PoisonError::into_inner);
        self.process.tree.filter.check(&folder.dir, Path::new(path))?;
        change(&folder.dir, path)?;
        Ok(self.process.tree.spend(Resource::Output, cost)?)
    }

    fn resolve(&self, (fd, at, length): At, to_write: bool) -> Called<(&Folder, &str)> {
        match self.process.fds.get(fd)? {
            Open::Folder(folder) if folder.is_writable || !to_write => {
                Ok((folder, self.memory.path(at, length)?))
            }
            Open::Folder(_) => Err(ROFS),
            _ => Err(NOTDIR),
        }
    }
}

/// Keeps one guest from swapping a link between another's check of a path and its use.
static NAMES: RwLock<()> = RwLock::new(());

const FOLLOW: u32 = 1;
/// What a new name counts for as output, since even an empty file takes room.
const ENTRY_BYTES: usize = 4096;
