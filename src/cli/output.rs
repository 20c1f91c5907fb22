//! Writing to stdout may block for ever, so it has a thread that the process does not wait for.

use std::io;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};

use super::input::BATCH_BYTES;
use crate::kinds::console::write_stdout;

pub(super) struct Printer {
    chunks: mpsc::Sender<String>,
    written: oneshot::Receiver<io::Result<()>>,
}

impl Printer {
    pub fn start() -> Self {
        let ((chunks, mut queue), (finished, written)) =
            (mpsc::channel::<String>(CHUNKS), oneshot::channel());
        std::thread::spawn(move || {
            let mut ready = Vec::new();
            while queue.blocking_recv_many(&mut ready, CHUNKS) > 0 {
                let text = std::mem::take(&mut ready).concat();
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
            self.chunks.send(text).await.ok();
        }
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
