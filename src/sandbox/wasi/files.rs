//! The calls on a file or a folder that is open.

use std::fs::{File, FileTimes};
use std::io::{Seek, SeekFrom};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use cap_std::fs::{FileType, Metadata, MetadataExt};
use rustix::fs::DirEntryExt;

use super::Guest;
use super::memory::record;
use crate::sandbox::descriptor::Open;
use crate::sandbox::errno::{BADF, Called, INVAL, ISDIR, NOTDIR, ROFS, SPIPE};
use crate::sandbox::folder::Listing;
use crate::sandbox::tree::Resource;

pub(super) const DIRECTORY: u64 = 3;
pub(super) const REGULAR: u64 = 4;
const SYMLINK: u64 = 7;

impl Guest<'_> {
    pub(super) fn fd_seek(&mut self, fd: u32, offset: i64, whence: u32, out: u32) -> Called<()> {
        let target = match whence {
            0 => SeekFrom::Start(offset.try_into().map_err(|_| INVAL)?),
            1 => SeekFrom::Current(offset),
            2 => SeekFrom::End(offset),
            _ => return Err(INVAL),
        };
        let position = (&*self.file(fd, false)?).seek(target)?;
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
        let (file, mut total) = (self.file(fd, false)?, 0);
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
        let (file, mut total) = (self.file(fd, true)?, 0);
        for (at, length) in self.memory.vectors(vectors, count, out)? {
            let offset = offset.saturating_add(total as u64);
            self.process.tree.spend(Resource::Output, cost(&file, offset, length as usize)?)?;
            file.write_all_at(self.memory.get(at, length)?, offset)?;
            total += length as usize;
        }
        self.memory.put_size(out, total)
    }

    pub(super) fn fd_allocate(&mut self, fd: u32, offset: u64, length: u64) -> Called<()> {
        let size = self.file(fd, true)?.metadata()?.len();
        self.fd_filestat_set_size(fd, size.max(offset.saturating_add(length)))
    }

    pub(super) fn fd_filestat_set_size(&mut self, fd: u32, size: u64) -> Called<()> {
        let file = self.file(fd, true)?;
        self.process
            .tree
            .spend(Resource::Output, size.saturating_sub(file.metadata()?.len()) as usize)?;
        Ok(file.set_len(size)?)
    }

    pub(super) fn fd_filestat_set_times(
        &mut self,
        fd: u32,
        accessed: u64,
        modified: u64,
        flags: u32,
    ) -> Called<()> {
        let file = self.file(fd, true).map_err(|_| ROFS)?;
        Ok(file.set_times(times(accessed, modified, flags))?)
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
                cookie.checked_sub(1).map(|before| entries.nth(before as usize));
                Listing { folder: Arc::downgrade(&folder), cookie, entries }
            }
        };
        let (page, mut used) = (self.memory.get_mut(at, length)?, 0);
        while let Some(entry) = listing.entries.peek() {
            let entry = entry.as_ref().map_err(|_| BADF)?;
            let (name, kind) = (entry.file_name().into_vec(), entry.file_type().map_or(0, kind));
            let mut bytes =
                record(&[listing.cookie + 1, entry.ino(), name.len() as u64 | kind << 32]);
            bytes.extend(name);
            let fitting = bytes.len().min(page.len() - used);
            page[used..used + fitting].copy_from_slice(&bytes[..fitting]);
            used += fitting;
            if fitting < bytes.len() {
                self.process.listing = Some(listing);
                break;
            }
            listing.entries.next();
            listing.cookie += 1;
        }
        self.memory.put_size(out, used)
    }

    fn file(&self, fd: u32, to_write: bool) -> Called<Arc<File>> {
        match self.process.fds.get(fd)? {
            Open::File(file, access) if access.writes || !to_write => Ok(file.clone()),
            Open::File(..) => Err(BADF),
            Open::Folder(_) => Err(ISDIR),
            Open::Stream(_) => Err(SPIPE),
        }
    }
}

/// What a write counts for as output: its bytes, and any hole that it leaves before them.
pub(super) fn cost(file: &File, offset: u64, length: usize) -> std::io::Result<usize> {
    Ok((offset.saturating_sub(file.metadata()?.len()) as usize).saturating_add(length))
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
pub(super) fn times(accessed: u64, modified: u64, flags: u32) -> FileTimes {
    let time = |nanos, flags: u32| match flags & 3 {
        0 => None,
        1 => Some(SystemTime::UNIX_EPOCH + Duration::from_nanos(nanos)),
        _ => Some(SystemTime::now()),
    };
    let times = time(accessed, flags).into_iter().fold(FileTimes::new(), FileTimes::set_accessed);
    time(modified, flags >> 2).into_iter().fold(times, FileTimes::set_modified)
}

fn kind(ty: FileType) -> u64 {
    let kinds = [(ty.is_dir(), DIRECTORY), (ty.is_file(), REGULAR), (ty.is_symlink(), SYMLINK)];
    kinds.into_iter().find(|(is, _)| *is).map_or(0, |(_, kind)| kind)
}
