//! A bounded pipe. Each end closes when the last descriptor for it does.

use std::collections::VecDeque;
use std::io::Read;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::Notify;

pub(crate) struct Reader(Arc<Pipe>);
pub(crate) struct Writer(Arc<Pipe>);

#[derive(Default)]
struct Pipe {
    state: Mutex<State>,
    changed: Notify,
}

#[derive(Default)]
struct State {
    buffer: VecDeque<u8>,
    is_closed: bool,
}

pub(super) fn new() -> (Reader, Writer) {
    let pipe = Arc::new(Pipe::default());
    (Reader(pipe.clone()), Writer(pipe))
}

impl Reader {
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
    pub async fn ready(&self) {
        self.0
            .until(|state| (state.is_closed || state.buffer.len() < CAPACITY).then_some(()))
            .await;
    }

    /// Writes all of `bytes`, unless the reader goes. Returns whether it has.
    pub async fn write(&self, mut bytes: &[u8]) -> bool {
        while !bytes.is_empty() {
            let written = self.0.until(|state| {
                let count = bytes.len().min(CAPACITY - state.buffer.len());
                if state.is_closed {
                    return Some(None);
                }
                // As in POSIX, a short write is never mixed with another writer's.
                (count >= bytes.len().min(ATOMIC)).then(|| {
                    state.buffer.extend(&bytes[..count]);
                    Some(count)
                })
            });
            let Some(count) = written.await else { return false };
            self.0.changed.notify_waiters();
            bytes = &bytes[count..];
        }
        true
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
