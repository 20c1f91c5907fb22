//! Writing to stdout may block for ever, so it has a thread that the process does not wait for.

use std::io;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};

use super::input::BATCH_BYTES;
use crate::kinds::console::write_stdout;

pub(super) struct Printer {
    chunks: mpsc::Sender<Chunk>,
    written: oneshot::Receiver<io::Result<()>>,
}

/// It appends its text.
type Chunk = Box<dyn FnOnce(&mut String) + Send>;

impl Printer {
    pub fn start() -> Self {
        let ((chunks, mut queue), (finished, written)) =
            (mpsc::channel::<Chunk>(CHUNKS), oneshot::channel());
        std::thread::spawn(move || {
            let (mut ready, mut text) = (Vec::new(), String::new());
            while queue.blocking_recv_many(&mut ready, CHUNKS) > 0 {
                text.clear();
                text.shrink_to(CHUNKS * BATCH_BYTES);
                ready.drain(..).for_each(|chunk| chunk(&mut text));
                if let Err(error) = write_stdout(&text) {
                    return finished.send(Err(error)).is_ok();
                }
                // Amid a stream of replies, a pause is cheaper than being woken for every few.
                if (2048..BATCH_BYTES).contains(&text.len()) {
                    std::thread::sleep(Duration::from_micros(500));
                }
            }
            finished.send(Ok(())).is_ok()
        });
        Self { chunks, written }
    }

    /// Waits while stdout is behind. If a write has failed, `finish` gives the reason.
    pub async fn print(&self, text: String) {
        if !text.is_empty() {
            self.print_with(move |out| out.push_str(&text)).await;
        }
    }

    /// The same, for text that is made on the printer's thread, which has time to spare.
    pub async fn print_with(&self, write: impl FnOnce(&mut String) + Send + 'static) {
        self.chunks.send(Box::new(write)).await.ok();
    }

    /// Waits until a write has failed.
    pub async fn closed(&self) {
        self.chunks.closed().await;
    }

    pub async fn finish(self) -> io::Result<()> {
        drop(self.chunks);
        self.written.await.map_err(io::Error::other)?
    }
}

const CHUNKS: usize = 16;
