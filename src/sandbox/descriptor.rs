//! What a file descriptor can stand for, and a process's table of them.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Cursor, Read, Seek, Write};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::errno::{BADF, Called, Fail, ISDIR};
use super::folder::Folder;
use super::pipe;
use super::tmp::Usage;
use super::tree::{Reservation, Resource, Tree};
use crate::message::{Code, Huh};

/// Clones share their position, as duplicated descriptors do.
#[derive(Clone)]
pub(super) enum Open {
    Stream(Arc<Stream>),
    File(Arc<File>, Access),
    Folder(Arc<Folder>),
}

#[derive(Clone, Copy)]
pub(super) struct Access {
    pub reads: bool,
    pub writes: bool,
    /// WASI's `fdflags`.
    pub flags: u32,
    pub is_in_writable_folder: bool,
    pub is_tmp: bool,
}

pub(super) const APPEND: u32 = 1;
pub(super) const NONBLOCK: u32 = 4;
/// The three flags that ask for synchronized I/O.
pub(super) const SYNCS: u32 = 2 | 8 | 16;

pub(crate) enum Stream {
    Null,
    Given(Mutex<Cursor<Vec<u8>>>),
    Captured(Capture),
    /// It is shown all that is written, and keeps what it likes.
    Sink(Sink),
    PipeIn(pipe::Reader),
    PipeOut(pipe::Writer),
    /// Our own stdin, stdout or stderr.
    HostIn(File),
    /// With whether what was written last has left a line unfinished.
    HostOut(File, Arc<AtomicBool>),
}

type Sink = Box<dyn Fn(&[u8]) + Send + Sync>;

/// A bounded buffer that its maker can read afterwards.
#[derive(Clone)]
pub(crate) struct Capture {
    bytes: Arc<Mutex<Vec<u8>>>,
    most: usize,
    /// Whether the oldest bytes make room for more. If not, too much is over the limit.
    is_tail: bool,
}

pub(super) struct Table {
    tree: Arc<Tree>,
    slots: Vec<Option<(Open, Reservation)>>,
}

impl Open {
    pub async fn read(&self, into: &mut [u8]) -> Called<usize> {
        match self {
            Self::Stream(stream) => stream.read(into).await,
            Self::File(file, _) => Ok((&**file).read(into)?),
            Self::Folder(_) => Err(ISDIR),
        }
    }

    pub async fn write(&self, bytes: &[u8], tree: &Arc<Tree>) -> Called<()> {
        match self {
            Self::Stream(stream) => stream.write(bytes, tree).await,
            Self::File(file, access) if access.writes => {
                let _usage = access.spend(tree, file, (&**file).stream_position()?, bytes.len())?;
                Ok((&**file).write_all(bytes)?)
            }
            _ => Err(BADF),
        }
    }

    pub fn reader(&self) -> Option<&pipe::Reader> {
        let Self::Stream(stream) = self else { return None };
        if let Stream::PipeIn(reader) = &**stream { Some(reader) } else { None }
    }

    pub fn writer(&self) -> Option<&pipe::Writer> {
        let Self::Stream(stream) = self else { return None };
        if let Stream::PipeOut(writer) = &**stream { Some(writer) } else { None }
    }
}

impl Access {
    /// A write counts for its bytes, and for any hole that it leaves before them.
    pub fn spend<'a>(
        self,
        tree: &'a Tree,
        file: &File,
        offset: u64,
        length: usize,
    ) -> Called<Option<MutexGuard<'a, Usage>>> {
        let hole = offset.saturating_sub(file.metadata()?.len()) as usize;
        Ok(tree.spend_on_disk(self.is_tmp, hole.saturating_add(length))?)
    }
}

impl Stream {
    pub fn given(bytes: Vec<u8>) -> Self {
        Self::Given(Cursor::new(bytes).into())
    }

    /// Stdin, stdout and stderr, with no buffer between. One that is closed is null.
    pub fn host(stderr_is_mid_line: &Arc<AtomicBool>) -> [Self; 3] {
        let own = |fd: &dyn AsFd, make: &dyn Fn(File) -> Self| {
            fd.as_fd().try_clone_to_owned().map_or(Self::Null, |fd| make(fd.into()))
        };
        [
            own(&io::stdin(), &Self::HostIn),
            own(&io::stdout(), &|file| Self::HostOut(file, Arc::default())),
            own(&io::stderr(), &|file| Self::HostOut(file, stderr_is_mid_line.clone())),
        ]
    }

    /// Waits until a read or a write would not.
    pub(super) async fn ready(&self) {
        match self {
            Self::PipeIn(pipe) => pipe.ready().await,
            Self::PipeOut(pipe) => pipe.ready().await,
            // A blocked read could not be killed. What cannot be watched is a file, and never blocks.
            Self::HostIn(file) if rustix::io::ioctl_fionread(file) == Ok(0) => {
                #[expect(
                    deprecated,
                    reason = "its successor is unsafe, and a `File` is sound here"
                )]
                let watch = |copy| AsyncFd::with_interest(copy, Interest::READABLE);
                if let Ok(watched) = file.try_clone().and_then(watch) {
                    watched.readable().await.ok();
                }
            }
            _ => {}
        }
    }

    async fn read(&self, into: &mut [u8]) -> Called<usize> {
        Ok(match self {
            Self::Null => 0,
            Self::Given(bytes) => {
                bytes.lock().unwrap_or_else(PoisonError::into_inner).read(into)?
            }
            Self::PipeIn(pipe) => pipe.read(into).await,
            Self::HostIn(file) => {
                self.ready().await;
                (&*file).read(into)?
            }
            _ => return Err(BADF),
        })
    }

    async fn write(&self, bytes: &[u8], tree: &Arc<Tree>) -> Called<()> {
        if let Self::Captured(_) | Self::Sink(_) | Self::HostOut(..) = self {
            tree.spend(Resource::Output, bytes.len())?;
        }
        match self {
            Self::Null => Ok(()),
            Self::Captured(capture) => Ok(capture.push(bytes)?),
            Self::Sink(sink) => {
                sink(bytes);
                Ok(())
            }
            Self::PipeOut(pipe) => pipe.write(bytes, tree).await?.then_some(()).ok_or(BROKEN_PIPE),
            Self::HostOut(file, is_mid_line) => {
                bytes.last().inspect(|last| is_mid_line.store(**last != b'\n', Ordering::Relaxed));
                (&*file).write_all(bytes).map_err(|error| match error.kind() {
                    io::ErrorKind::BrokenPipe => BROKEN_PIPE,
                    _ => error.into(),
                })
            }
            _ => Err(BADF),
        }
    }
}

impl Capture {
    pub fn all(most: usize) -> Self {
        Self { bytes: Arc::default(), most, is_tail: false }
    }

    pub fn tail(most: usize) -> Self {
        Self { is_tail: true, ..Self::all(most) }
    }

    pub fn take(&self) -> Vec<u8> {
        std::mem::take(&mut self.bytes.lock().unwrap_or_else(PoisonError::into_inner))
    }

    fn push(&self, more: &[u8]) -> Result<(), Huh> {
        let (mut bytes, most) =
            (self.bytes.lock().unwrap_or_else(PoisonError::into_inner), self.most);
        let excess = (bytes.len() + more.len()).saturating_sub(most);
        if excess > 0 && !self.is_tail {
            return Err(Huh::new(
                Code::Limit,
                format!("the output is larger than {most} bytes (max_message_bytes)"),
            ));
        }
        let old = excess.min(bytes.len());
        bytes.drain(..old);
        bytes.extend_from_slice(&more[excess - old..]);
        Ok(())
    }
}

impl Table {
    pub fn new(tree: Arc<Tree>) -> Self {
        Self { tree, slots: Vec::new() }
    }

    pub fn get(&self, fd: u32) -> Called<&Open> {
        self.slots.get(fd as usize).and_then(Option::as_ref).map(|(open, _)| open).ok_or(BADF)
    }

    pub fn get_mut(&mut self, fd: u32) -> Called<&mut Open> {
        self.slots.get_mut(fd as usize).and_then(Option::as_mut).map(|(open, _)| open).ok_or(BADF)
    }

    /// Under the lowest free number after the standard three.
    pub fn add(&mut self, open: Open) -> Result<u32, Huh> {
        self.add_counted_as(open, 1)
    }

    pub fn add_counted_as(&mut self, open: Open, count: usize) -> Result<u32, Huh> {
        let entry = Some((open, self.tree.reserve(Resource::Fds, count)?));
        let free =
            (3..self.slots.len()).find(|&fd| self.slots[fd].is_none()).unwrap_or(self.slots.len());
        self.slots.resize_with(self.slots.len().max(free + 1), || None);
        self.slots[free] = entry;
        Ok(free as u32)
    }

    pub fn close(&mut self, fd: u32) -> Called<()> {
        self.slots.get_mut(fd as usize).and_then(Option::take).map(drop).ok_or(BADF)
    }

    /// As `dup2` does.
    pub fn duplicate(&mut self, from: u32, to: u32) -> Called<()> {
        let open = self.get(from)?.clone();
        if to >= MAX_NUMBER {
            return Err(BADF);
        }
        self.slots.resize_with(self.slots.len().max(to as usize + 1), || None);
        self.slots[to as usize] = None;
        self.slots[to as usize] = Some((open, self.tree.reserve(Resource::Fds, 1)?));
        Ok(())
    }

    /// The write ends of the pipes whose read ends are here too.
    pub fn own_pipes(&self) -> impl Iterator<Item = &pipe::Writer> {
        let all = self.slots.iter().flatten().map(|(open, _)| open);
        let read: HashSet<_> = all.clone().filter_map(Open::reader).map(pipe::Reader::id).collect();
        all.filter_map(Open::writer).filter(move |writer| read.contains(&writer.id()))
    }

    pub fn renumber(&mut self, from: u32, to: u32) -> Called<()> {
        self.get(from).and(self.get(to))?;
        self.slots[to as usize] = self.slots[from as usize].take();
        Ok(())
    }
}

/// Keeps a guest from making its table huge by naming a huge number.
const MAX_NUMBER: u32 = 16_384;
/// As if by SIGPIPE.
const BROKEN_PIPE: Fail = Fail::Exit(141);
