//! What a file descriptor can stand for, and a process's table of them.

use std::fs::File;
use std::io::{self, Cursor, Read, Write};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::errno::{BADF, Called, Fail};
use super::folder::Folder;
use super::pipe;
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
    pub appends: bool,
    pub writes: bool,
}

pub(crate) enum Stream {
    Null,
    Given(Mutex<Cursor<Vec<u8>>>),
    Captured(Capture),
    PipeIn(pipe::Reader),
    PipeOut(pipe::Writer),
    /// Our own stdin, stdout or stderr.
    HostIn(File),
    /// With whether what was written last has left a line unfinished.
    HostOut(File, Arc<AtomicBool>),
}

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

    pub(super) async fn read(&self, into: &mut [u8]) -> Called<usize> {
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

    pub(super) async fn write(&self, bytes: &[u8], tree: &Tree) -> Called<()> {
        if let Self::Captured(_) | Self::HostOut(..) = self {
            tree.spend(Resource::Output, bytes.len())?;
        }
        match self {
            Self::Null => Ok(()),
            Self::Captured(capture) => Ok(capture.push(bytes)?),
            Self::PipeOut(pipe) => pipe.write(bytes).await.then_some(()).ok_or(BROKEN_PIPE),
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

    /// Under the lowest free number after the standard three.
    pub fn add(&mut self, open: Open) -> Result<u32, Huh> {
        let entry = Some((open, self.tree.reserve(Resource::Fds, 1)?));
        let free =
            (3..self.slots.len()).find(|&fd| self.slots[fd].is_none()).unwrap_or(self.slots.len());
        self.slots.resize_with(self.slots.len().max(free + 1), || None);
        self.slots[free] = entry;
        Ok(free as u32)
    }

    pub fn close(&mut self, fd: u32) -> Called<()> {
        self.slots.get_mut(fd as usize).and_then(Option::take).map(drop).ok_or(BADF)
    }

    pub fn renumber(&mut self, from: u32, to: u32) -> Called<()> {
        self.get(from).and(self.get(to))?;
        self.slots[to as usize] = self.slots[from as usize].take();
        Ok(())
    }
}

/// As if by SIGPIPE.
const BROKEN_PIPE: Fail = Fail::Exit(141);
