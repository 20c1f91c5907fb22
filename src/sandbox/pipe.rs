//! A bounded pipe. Each end closes when the last descriptor for it does.

use std::collections::VecDeque;
use std::io::Read;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::Notify;

use super::tree::{Reservation, Resource, Tree};
use crate::message::Huh;

pub(crate) struct Reader(Arc<Pipe>);
pub(crate) struct Writer(Arc<Pipe>);
/// Until this is dropped, the pipe takes all that is written, and counts it as memory.
pub(super) struct Unbounded(Arc<Pipe>);

#[derive(Default)]
struct Pipe {
    state: Mutex<State>,
    changed: Notify,
}

#[derive(Default)]
struct State {
    buffer: VecDeque<u8>,
    is_closed: bool,
    is_unbounded: bool,
    /// For what the buffer has beyond its usual size.
    memory: Option<Reservation>,
}

pub(super) fn new() -> (Reader, Writer) {
    let pipe = Arc::new(Pipe::default());
    (Reader(pipe.clone()), Writer(pipe))
}

impl Reader {
    /// The same for both ends.
    pub(super) fn id(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }

    /// How many bytes a read would give at once.
    pub(super) fn buffered(&self) -> usize {
        self.0.lock().buffer.len()
    }

    pub async fn ready(&self) {
        self.0.until(|state| (state.is_closed || !state.buffer.is_empty()).then_some(())).await;
    }

    /// 0 is the end.
    pub async fn read(&self, mut into: &mut [u8]) -> usize {
        let wanted = into.len();
        self.0
            .until(|state| {
                // Twice, since the buffer wraps around.
                for _ in 0..2 {
                    let count = state.buffer.read(into).unwrap_or(0);
                    into = &mut std::mem::take(&mut into)[count..];
                }
                (into.len() < wanted || state.is_closed).then_some(())
            })
            .await;
        self.0.changed.notify_waiters();
        wanted - into.len()
    }
}

impl Writer {
    pub(super) fn id(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }

    pub(super) fn unbounded(&self) -> Unbounded {
        self.0.lock().is_unbounded = true;
        self.0.changed.notify_waiters();
        Unbounded(self.0.clone())
    }

    pub async fn ready(&self) {
        self.0.until(|state| (state.is_closed || state.room() > 0).then_some(())).await;
    }

    /// Writes all of `bytes`, unless the reader goes. Returns whether it has.
    pub(super) async fn write(&self, mut bytes: &[u8], tree: &Arc<Tree>) -> Result<bool, Huh> {
        while !bytes.is_empty() {
            let written = self.0.until(|state| {
                let count = bytes.len().min(state.room());
                if state.is_closed {
                    return Some(None);
                }
                // As in POSIX, a short write is never mixed with another writer's.
                (count >= bytes.len().min(ATOMIC))
                    .then(|| Some(state.push(&bytes[..count], tree).map(|()| count)))
            });
            let Some(count) = written.await.transpose()? else { return Ok(false) };
            self.0.changed.notify_waiters();
            bytes = &bytes[count..];
        }
        Ok(true)
    }
}

impl State {
    fn room(&self) -> usize {
        if self.is_unbounded { usize::MAX } else { CAPACITY.saturating_sub(self.buffer.len()) }
    }

    fn push(&mut self, bytes: &[u8], tree: &Arc<Tree>) -> Result<(), Huh> {
        let length = self.buffer.len() + bytes.len();
        if length > CAPACITY {
            let (size, none) = (length.next_power_of_two(), tree.reserve(Resource::Memory, 0)?);
            self.memory.get_or_insert(none).grow_to(size - CAPACITY)?;
            self.buffer.reserve_exact(size - self.buffer.len());
        }
        self.buffer.extend(bytes);
        Ok(())
    }
}

impl Pipe {
    async fn until<T>(&self, mut attempt: impl FnMut(&mut State) -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(result) = attempt(&mut self.lock()) {
                return result;
            }
            changed.await;
        }
    }

    fn close(&self) {
        self.lock().is_closed = true;
        self.changed.notify_waiters();
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Unbounded {
    fn drop(&mut self) {
        self.0.lock().is_unbounded = false;
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.0.close();
    }
}

const CAPACITY: usize = 64 << 10;
const ATOMIC: usize = 4 << 10;
