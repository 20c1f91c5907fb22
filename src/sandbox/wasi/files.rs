//! The calls on a file or a folder that is open.

use std::fs::File;
use std::io::{Seek, SeekFrom};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use cap_std::fs::{FileType, Metadata, MetadataExt};
use rustix::fs::{DirEntryExt, Timespec, Timestamps, UTIME_NOW, UTIME_OMIT};

use super::Guest;
use super::memory::record;
use crate::sandbox::descriptor::{Access, Open};
use crate::sandbox::errno::{BADF, Called, INVAL, ISDIR, NOTDIR, ROFS, SPIPE};
use crate::sandbox::folder::Listing;
use crate::sandbox::place::Place;

pub(super) const DIRECTORY: u64 = 3;
pub(super) const REGULAR: u64 = 4;
const SYMLINK: u64 = 7;
/// The first entries of every folder.
const DOTS: [&[u8]; 2] = [b".", b".."];

impl Guest<'_> {
    pub(super) fn fd_seek(&mut self, fd: u32, offset: i64, whence: u32, out: u32) -> Called<()> {
        let target = match whence {
            0 => SeekFrom::Start(offset.try_into().map_err(|_| INVAL)?),
            1 => SeekFrom::Current(offset),
            2 => SeekFrom::End(offset),
            _ => return Err(INVAL),
        };
        let position = (&*self.file(fd, false)?.0).seek(target)?;
        self.memory.put(out, &position.to_le_bytes())
    }

    pub(super) fn fd_tell(&mut self, fd: u32, out: u32) -> Called<()> {
        self.fd_seek(fd, 0, 1, out)
    }

    pub(super) fn fd_pread(
        &mut self,
        fd: u32,
        vectors: u32,
        count: u32,
        offset: u64,
        out: u32,
    ) -> Called<()> {
        let ((file, _), mut total) = (self.file(fd, false)?, 0);
        for (at, length) in self.memory.vectors(vectors, count, out)? {
            let read = file
                .read_at(self.memory.get_mut(at, length)?, offset.saturating_add(total as u64))?;
            total += read;
            if read < length as usize {
                break;
            }
        }
        self.memory.put_size(out, total)
    }

    pub(super) fn fd_pwrite(
        &mut self,
        fd: u32,
        vectors: u32,
        count: u32,
        offset: u64,
        out: u32,
    ) -> Called<()> {
        let ((file, access), mut total) = (self.file(fd, true)?, 0);
        for (at, length) in self.memory.vectors(vectors, count, out)? {
            let offset = offset.saturating_add(total as u64);
            let _usage = access.spend(&self.process.tree, &file, offset, length as usize)?;
            file.write_all_at(self.memory.get(at, length)?, offset)?;
            total += length as usize;
        }
        self.memory.put_size(out, total)
    }

    pub(super) fn fd_allocate(&mut self, fd: u32, offset: u64, length: u64) -> Called<()> {
        let size = self.file(fd, true)?.0.metadata()?.len();
        self.fd_filestat_set_size(fd, size.max(offset.saturating_add(length)))
    }

    pub(super) fn fd_filestat_set_size(&mut self, fd: u32, size: u64) -> Called<()> {
        let (file, access) = self.file(fd, true)?;
        let _usage = access.spend(&self.process.tree, &file, size, 0)?;
        Ok(file.set_len(size)?)
    }

    pub(super) fn fd_filestat_set_times(
        &mut self,
        fd: u32,
        accessed: u64,
        modified: u64,
        flags: u32,
    ) -> Called<()> {
        let times = times(accessed, modified, flags)?;
        match self.process.fds.get(fd)? {
            Open::File(file, access) if access.is_in_writable_folder => {
                Ok(rustix::fs::futimens(&**file, &times)?)
            }
            Open::Folder(folder) => {
                Place::under(&self.process.tree, folder, ".")?.set_times(true, &times)
            }
            _ => Err(ROFS),
        }
    }

    pub(super) fn fd_sync(&mut self, fd: u32) -> Called<()> {
        match self.process.fds.get(fd)? {
            Open::File(file, _) => Ok(file.sync_all()?),
            Open::Folder(folder) => Ok(folder.dir.open(".")?.sync_all()?),
            Open::Stream(_) => Err(INVAL),
        }
    }

    pub(super) fn fd_datasync(&mut self, fd: u32) -> Called<()> {
        self.fd_sync(fd)
    }

    pub(super) fn fd_filestat_get(&mut self, fd: u32, out: u32) -> Called<()> {
        let status = match self.process.fds.get(fd)? {
            Open::File(file, _) => status(&Metadata::from_file(file)?),
            Open::Folder(folder) => status(&folder.dir.dir_metadata()?),
            Open::Stream(_) => record(&[0; 8]),
        };
        self.memory.put(out, &status)
    }

    /// The last entry is cut short where the buffer ends, which tells the guest that there is more.
    pub(super) fn fd_readdir(
        &mut self,
        fd: u32,
        at: u32,
        length: u32,
        cookie: u64,
        out: u32,
    ) -> Called<()> {
        let Open::Folder(folder) = self.process.fds.get(fd)? else { return Err(NOTDIR) };
        let folder = folder.clone();
        let is_next = |last: &Listing| {
            last.cookie == cookie && cookie > 0 && last.folder.ptr_eq(&Arc::downgrade(&folder))
        };
        let mut listing = match self.process.listing.take().filter(is_next) {
            Some(listing) => listing,
            None => {
                let mut entries = folder.dir.entries()?.peekable();
                cookie
                    .checked_sub(DOTS.len() as u64 + 1)
                    .map(|before| entries.nth(before as usize));
                Listing { folder: Arc::downgrade(&folder), cookie, entries }
            }
        };
        let (page, mut used) = (self.memory.get_mut(at, length)?, 0);
        loop {
            let dots = DOTS.get(listing.cookie as usize);
            let (name, inode, kind) = match (dots, listing.entries.peek()) {
                // The parent may be outside the mount, so it is given this folder's inode.
                (Some(dots), _) => (dots.to_vec(), folder.dir.dir_metadata()?.ino(), DIRECTORY),
                (_, Some(Ok(entry))) => {
                    (entry.file_name().into_vec(), entry.ino(), entry.file_type().map_or(0, kind))
                }
                (_, Some(Err(_))) => return Err(BADF),
                (_, None) => break,
            };
            let mut bytes = record(&[listing.cookie + 1, inode, name.len() as u64 | kind << 32]);
            bytes.extend(name);
            let fitting = bytes.len().min(page.len() - used);
            page[used..used + fitting].copy_from_slice(&bytes[..fitting]);
            used += fitting;
            if fitting < bytes.len() {
                self.process.listing = Some(listing);
                break;
            }
            if dots.is_none() {
                listing.entries.next();
            }
            listing.cookie += 1;
        }
        self.memory.put_size(out, used)
    }

    fn file(&self, fd: u32, to_write: bool) -> Called<(Arc<File>, Access)> {
        match self.process.fds.get(fd)? {
            Open::File(file, access) if access.writes || !to_write => Ok((file.clone(), *access)),
            Open::File(..) => Err(BADF),
            Open::Folder(_) => Err(ISDIR),
            Open::Stream(_) => Err(SPIPE),
        }
    }
}

pub(super) fn status(file: &Metadata) -> Vec<u8> {
    let time = |seconds: i64, nanos: i64| {
        seconds.saturating_mul(1_000_000_000).saturating_add(nanos).max(0) as u64
    };
    let [accessed, modified, changed] = [
        time(file.atime(), file.atime_nsec()),
        time(file.mtime(), file.mtime_nsec()),
        time(file.ctime(), file.ctime_nsec()),
    ];
    record(&[
        file.dev(),
        file.ino(),
        kind(file.file_type()),
        file.nlink(),
        file.len(),
        accessed,
        modified,
        changed,
    ])
}

/// Each time has two flags: that it is given, and that it is now.
pub(super) fn times(accessed: u64, modified: u64, flags: u32) -> Called<Timestamps> {
    const SECOND: u64 = 1_000_000_000;
    let time = |nanos: u64, flags: u32| match flags & 3 {
        0 => Ok(Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT }),
        1 => Ok(Timespec { tv_sec: (nanos / SECOND) as _, tv_nsec: (nanos % SECOND) as _ }),
        2 => Ok(Timespec { tv_sec: 0, tv_nsec: UTIME_NOW }),
        _ => Err(INVAL),
    };
    let (last_access, last_modification) = (time(accessed, flags)?, time(modified, flags >> 2)?);
    Ok(Timestamps { last_access, last_modification })
}

fn kind(ty: FileType) -> u64 {
    let kinds = [(ty.is_dir(), DIRECTORY), (ty.is_file(), REGULAR), (ty.is_symlink(), SYMLINK)];
    kinds.into_iter().find(|(is, _)| *is).map_or(0, |(_, kind)| kind)
}
