//! The calls that apply to every kind of descriptor.

use std::io::{Read, Seek, Write};

use super::Guest;
use super::files::{DIRECTORY, REGULAR, cost};
use super::memory::record;
use crate::sandbox::descriptor::{Open, Stream};
use crate::sandbox::errno::{BADF, Called, ISDIR, NAMETOOLONG, NOTSUP};
use crate::sandbox::tree::Resource;

pub(super) const APPEND: u32 = 1;
pub(super) const RIGHT_TO_READ: u64 = 1 << 1;
pub(super) const RIGHT_TO_WRITE: u64 = 1 << 6;
const RIGHT_TO_POLL: u64 = 1 << 27;
const ALL_RIGHTS: u64 = (1 << 28) - 1;

impl Guest<'_> {
    pub(super) async fn fd_read(
        &mut self,
        fd: u32,
        vectors: u32,
        count: u32,
        out: u32,
    ) -> Called<()> {
        let (open, mut total) = (self.process.fds.get(fd)?, 0);
        for (at, length) in self.memory.vectors(vectors, count, out)? {
            let into = self.memory.get_mut(at, length)?;
            let read = match open {
                Open::Stream(stream) => stream.read(into).await?,
                Open::File(file, _) => (&**file).read(into)?,
                Open::Folder(_) => return Err(ISDIR),
            };
            total += read;
            // A second read of a pipe might wait, though there is something to give.
            if read < into.len()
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
        for piece in pieces {
            match open {
                Open::Stream(stream) => stream.write(piece, tree).await?,
                Open::File(file, access) if access.writes => {
                    tree.spend(
                        Resource::Output,
                        cost(file, (&**file).stream_position()?, piece.len())?,
                    )?;
                    (&**file).write_all(piece)?;
                }
                _ => return Err(BADF),
            }
        }
        self.memory.put_size(out, total)
    }

    pub(super) fn fd_close(&mut self, fd: u32) -> Called<()> {
        self.process.fds.close(fd)
    }

    pub(super) fn fd_renumber(&mut self, from: u32, to: u32) -> Called<()> {
        self.process.fds.renumber(from, to)
    }

    /// A folder claims every right, or libc would quietly open for reading what was meant for writing.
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
                let rights = if access.writes { ALL_RIGHTS } else { ALL_RIGHTS & !RIGHT_TO_WRITE };
                [REGULAR | u64::from(access.appends) << 16, rights, 0]
            }
            Open::Folder(_) => [DIRECTORY, ALL_RIGHTS, ALL_RIGHTS],
        };
        self.memory.put(out, &record(&fields))
    }

    pub(super) fn fd_fdstat_set_flags(&mut self, fd: u32, flags: u32) -> Called<()> {
        let appends = matches!(self.process.fds.get(fd)?, Open::File(_, access) if access.appends);
        (flags == u32::from(appends) * APPEND).then_some(()).ok_or(NOTSUP)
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
