//! The messages that `send` is given: one, or the lines of stdin.

use std::ffi::OsString;
use std::io::{self, BufReader};
use std::os::unix::ffi::OsStringExt;

use tokio::sync::mpsc;

use super::Failure;

use super::signals::Stop;
use crate::kinds::lines::Lines;
use crate::message::Huh;
use crate::pipeline::Limits;

type Message = Result<String, Huh>;

pub(super) enum Input {
    One(Message),
    Lines(Limits),
    /// Lines of plain text, where a blank one is a message too.
    Text(Limits),
}

pub(super) struct Batches<T>(mpsc::Receiver<Vec<T>>);

impl Input {
    pub fn open(message: Option<OsString>, lines: bool, limits: Limits) -> Result<Self, Failure> {
        let bytes = match message.filter(|message| message != "-") {
            _ if lines => return Ok(Self::Lines(limits)),
            Some(message) => message.into_vec(),
            None => super::read(None, limits.max_message_bytes)?,
        };
        Ok(Self::One(limits.decode(&bytes).map(Into::into)))
    }

    /// Reading stdin cannot be interrupted, so a thread of its own does it. That thread also runs
    /// `prepare` on each message and its line number, a little ahead of the sending.
    pub fn prepared<T: Send + 'static>(
        self,
        prepare: impl Fn(Option<u64>, Message) -> T + Send + 'static,
    ) -> Batches<T> {
        let (sender, receiver) = mpsc::channel(2);
        std::thread::spawn(move || {
            let is_text = matches!(self, Self::Text(_));
            let limits = match self {
                Self::One(message) => {
                    return sender.blocking_send(vec![prepare(None, message)]).ok();
                }
                Self::Lines(limits) | Self::Text(limits) => limits,
            };
            let mut lines =
                Lines::new(BufReader::with_capacity(BATCH_BYTES, io::stdin().lock()), limits);
            lines.is_text = is_text;
            let mut batch = Vec::new();
            while let Some((number, line)) = lines.next() {
                batch.push(prepare(Some(number), line));
                if batch.len() == BATCH || !lines.is_ready() {
                    sender.blocking_send(std::mem::take(&mut batch)).ok()?;
                }
            }
            sender.blocking_send(batch).ok()
        });
        Batches(receiver)
    }
}

impl<T> Batches<T> {
    /// The messages that are ready; `None` when the input has ended or a signal has come.
    pub async fn next(&mut self, stop: &Stop) -> Option<Vec<T>> {
        tokio::select! {
            biased;
            () = stop.asked() => None,
            batch = self.0.recv() => batch,
        }
    }
}

const BATCH: usize = 256;
pub(super) const BATCH_BYTES: usize = 64 << 10;
