//! The calls that apply to every kind of descriptor.

use futures_util::FutureExt;
use rustix::fs::OFlags;

use super::Guest;
use super::files::{DIRECTORY, REGULAR};
use super::memory::record;
use crate::sandbox::descriptor::{APPEND, NONBLOCK, Open, SYNCS, Stream};
use crate::sandbox::errno::{BADF, Called, NAMETOOLONG, NOTSOCK, NOTSUP};
use crate::sandbox::pipe::Reader;

pub(super) const RIGHT_TO_READ: u64 = 1 << 1;
pub(super) const RIGHT_TO_WRITE: u64 = 1 << 6;
const RIGHT_TO_POLL: u64 = 1 << 27;
const ALL_RIGHTS: u64 = (1 << 28) - 1;
/// All but those to read, write, seek, tell, allocate and set a size.
const FOLDER_RIGHTS: u64 =
    ALL_RIGHTS & !(RIGHT_TO_READ | RIGHT_TO_WRITE | 1 << 2 | 1 << 5 | 1 << 8 | 1 << 19 | 1 << 22);

impl Guest<'_> {
    pub(super) async fn fd_read(
        &mut self,
        fd: u32,
        vectors: u32,
        count: u32,
        out: u32,
    ) -> Called<()> {
        let (open, mut total) = (self.process.fds.get(fd)?, 0);
        let waits = |pipe: &Reader| pipe.ready().now_or_never().is_none();
        let is_shell = self.process.is_shell;
        let _unbounded = (is_shell && open.reader().is_some_and(waits))
            .then(|| self.process.unbound_own_pipes());
        for (at, length) in self.memory.vectors(vectors, count, out)? {
            // What a shell read ahead would be lost to its children, or turn up in a later pipeline.
            let into = self.memory.get_mut(at, if is_shell { 1 } else { length })?;
            let read = open.read(into).await?;
            total += read;
            // A second read of a pipe might wait, though there is something to give.
            if read < length as usize
                || matches!(open, Open::Stream(stream) if !matches!(**stream, Stream::Given(_)))
            {
                break;
            }
        }
        self.memory.put_size(out, total)
    }

    pub(super) async fn fd_write(
        &mut self,
        fd: u32,
        vectors: u32,
        count: u32,
        out: u32,
    ) -> Called<()> {
        let (open, tree) = (self.process.fds.get(fd)?, &self.process.tree);
        let pieces = self
            .memory
            .vectors(vectors, count, out)?
            .into_iter()
            .map(|(at, length)| self.memory.get(at, length));
        let mut pieces = pieces.collect::<Called<Vec<_>>>()?;
        let total = pieces.iter().map(|piece| piece.len()).sum();
        // C's stdio writes a line in two pieces, which must not be parted in a shared pipe.
        let joined = (pieces.len() > 1 && total <= 4096).then(|| pieces.concat());
        joined.iter().for_each(|whole| pieces = vec![whole]);
        let _unbounded = open.writer().map(|_| self.process.unbound_own_pipes());
        for piece in pieces {
            open.write(piece, tree).await?;
        }
        self.memory.put_size(out, total)
    }

    pub(super) fn fd_close(&mut self, fd: u32) -> Called<()> {
        self.process.fds.close(fd)
    }

    pub(super) fn fd_renumber(&mut self, from: u32, to: u32) -> Called<()> {
        self.process.fds.renumber(from, to)
    }

    /// A folder passes on every right, or libc would quietly open for reading what was meant for writing.
    pub(super) fn fd_fdstat_get(&mut self, fd: u32, out: u32) -> Called<()> {
        let fields = match self.process.fds.get(fd)? {
            Open::Stream(stream) => match **stream {
                Stream::Given(_) | Stream::PipeIn(_) | Stream::HostIn(_) => {
                    [0, RIGHT_TO_READ | RIGHT_TO_POLL, 0]
                }
                Stream::Null => [0, RIGHT_TO_READ | RIGHT_TO_WRITE | RIGHT_TO_POLL, 0],
                _ => [0, RIGHT_TO_WRITE | RIGHT_TO_POLL, 0],
            },
            Open::File(_, access) => {
                let lacked = (u64::from(!access.reads) * RIGHT_TO_READ)
                    | (u64::from(!access.writes) * RIGHT_TO_WRITE);
                [REGULAR | u64::from(access.flags) << 16, ALL_RIGHTS & !lacked, 0]
            }
            Open::Folder(_) => [DIRECTORY, FOLDER_RIGHTS, ALL_RIGHTS],
        };
        self.memory.put(out, &record(&fields))
    }

    pub(super) fn fd_fdstat_set_flags(&mut self, fd: u32, flags: u32) -> Called<()> {
        let Open::File(file, access) = self.process.fds.get_mut(fd)? else {
            return (flags == 0).then_some(()).ok_or(NOTSUP);
        };
        if flags & !(APPEND | NONBLOCK) != access.flags & SYNCS {
            return Err(NOTSUP);
        }
        let mut own = rustix::fs::fcntl_getfl(&**file)?;
        own.set(OFlags::APPEND, flags & APPEND != 0);
        rustix::fs::fcntl_setfl(&**file, own)?;
        access.flags = flags;
        Ok(())
    }

    /// The answer to every call on a socket.
    pub(super) fn no_socket(&mut self, fd: u32) -> Called<()> {
        self.process.fds.get(fd).and(Err(NOTSOCK))
    }

    pub(super) fn fd_prestat_get(&mut self, fd: u32, out: u32) -> Called<()> {
        let length = self.preopened(fd)?.len() as u64;
        self.memory.put(out, &record(&[length << 32]))
    }

    pub(super) fn fd_prestat_dir_name(&mut self, fd: u32, at: u32, length: u32) -> Called<()> {
        let name = Some(self.preopened(fd)?)
            .filter(|name| name.len() <= length as usize)
            .ok_or(NAMETOOLONG)?;
        self.memory.put(at, name.as_bytes())
    }

    fn preopened(&self, fd: u32) -> Called<String> {
        let Open::Folder(folder) = self.process.fds.get(fd)? else { return Err(BADF) };
        folder.preopened.clone().ok_or(BADF)
    }
}
