//! The calls that take a path.

use std::os::unix::ffi::OsStrExt;

use wasmtime::{Caller, Linker};

use super::streams::{RIGHT_TO_READ, RIGHT_TO_WRITE};
use super::{Guest, MODULE, files};
use crate::sandbox::descriptor::{APPEND, NONBLOCK, Open, SYNCS};
use crate::sandbox::errno::{self, Called, INVAL, NOTDIR};
use crate::sandbox::place::{OpenMode, Place};
use crate::sandbox::process::Process;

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
            => touch((fd, at, length), lookup, accessed, modified, flags);
        path_readlink(fd: u32, at: u32, length: u32, into: u32, room: u32, out: u32) => read_link((fd, at, length), into, room, out);
        path_create_directory(fd: u32, at: u32, length: u32) => change((fd, at, length), |place| place.create_folder());
        path_remove_directory(fd: u32, at: u32, length: u32) => change((fd, at, length), |place| place.remove_folder());
        path_unlink_file(fd: u32, at: u32, length: u32) => change((fd, at, length), |place| place.remove_file());
        path_rename(fd: u32, at: u32, length: u32, to_fd: u32, to: u32, to_length: u32)
            => rename((fd, at, length), (to_fd, to, to_length));
        path_link(fd: u32, lookup: u32, at: u32, length: u32, to_fd: u32, to: u32, to_length: u32)
            => hard_link((fd, at, length), lookup, (to_fd, to, to_length));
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
        let mode = OpenMode {
            refuses_link: lookup & FOLLOW == 0,
            creates,
            needs_folder,
            is_exclusive,
            truncates,
            reads: rights & RIGHT_TO_READ != 0,
            writes: rights & RIGHT_TO_WRITE != 0,
            flags: flags & (APPEND | NONBLOCK | SYNCS),
        };
        let open = self.memory.get(out, 4).and(self.place(at))?.open(&mode)?;
        let fd = self.process.fds.add(open)?;
        self.memory.put_size(out, fd as usize)
    }

    fn status(&mut self, at: At, lookup: u32, out: u32) -> Called<()> {
        let found = self.place(at)?.metadata(lookup & FOLLOW != 0)?;
        self.memory.put(out, &files::status(&found))
    }

    fn touch(&self, at: At, lookup: u32, accessed: u64, modified: u64, flags: u32) -> Called<()> {
        self.place(at)?.set_times(lookup & FOLLOW != 0, &files::times(accessed, modified, flags)?)
    }

    fn read_link(&mut self, at: At, into: u32, room: u32, out: u32) -> Called<()> {
        let target = self.place(at)?.read_link()?;
        let bytes = target.as_os_str().as_bytes();
        let fitting = &bytes[..bytes.len().min(room as usize)];
        self.memory.put(into, fitting).and(self.memory.put_size(out, fitting.len()))
    }

    fn symlink(&self, target: u32, length: u32, at: At) -> Called<()> {
        self.place(at)?.symlink(self.memory.path(target, length)?)
    }

    fn rename(&self, from: At, to: At) -> Called<()> {
        self.place(from)?.carry(&self.place(to)?, false)
    }

    fn hard_link(&self, from: At, lookup: u32, to: At) -> Called<()> {
        let source = self.place(from)?;
        if lookup & FOLLOW != 0 && source.metadata(false)?.is_symlink() {
            return Err(INVAL);
        }
        source.carry(&self.place(to)?, true)
    }

    fn change(&self, at: At, change: fn(&Place<'_>) -> Called<()>) -> Called<()> {
        change(&self.place(at)?)
    }

    fn place(&self, (fd, at, length): At) -> Called<Place<'_>> {
        let Open::Folder(folder) = self.process.fds.get(fd)? else { return Err(NOTDIR) };
        self.process.spelling.place(&self.process.tree, folder, self.memory.path(at, length)?)
    }
}

const FOLLOW: u32 = 1;
