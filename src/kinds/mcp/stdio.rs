//! The transport to a server that is our child: one message on each line.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use serde_json::Value;
use tokio::io::{AsyncWriteExt, BufReader};
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::task::JoinSet;

use super::failure::Failure;
use super::{incoming, wire};
use crate::contract::Spliced;
use crate::kinds::child::{Excerpt, Group, OutputPipe, Pipes, Program};
use crate::message::Huh;
use crate::{task, xml};

pub(super) struct Stdio {
    lines: mpsc::Sender<Vec<u8>>,
    pending: Pending,
    _tasks: JoinSet<()>,
    _child: Group,
}

/// The requests that wait for a response, by id; or why the connection has ended.
#[derive(Clone)]
struct Pending(Arc<Mutex<Result<Waiters, String>>>);
type Waiters = foldhash::HashMap<u64, oneshot::Sender<Spliced>>;

impl Stdio {
    pub fn start(program: &Program, changed: Arc<Notify>) -> Result<Self, Huh> {
        let (child, Pipes { mut stdin, stdout, mut stderr }) = program.spawn(&[])?;
        let name = program.name().to_owned();
        let log = move |piece: &[u8]| {
            let text = String::from_utf8_lossy(piece.trim_ascii());
            tracing::info!(program = name, "{}", xml::printable(&text))
        };
        task::spawn(async move { Excerpt::default().fill(&mut stderr, log).await });
        let (lines, mut queued) = mpsc::channel::<Vec<u8>>(MAX_QUEUED);
        let pending = Pending(Arc::new(Mutex::new(Ok(Waiters::default()))));
        let (mut tasks, writer) = (JoinSet::new(), pending.clone());
        // One task writes, so that a cancelled request cannot leave half a line.
        task::spawn_in(&mut tasks, async move {
            while let Some(line) = queued.recv().await {
                if stdin.write_all(&line).await.is_err() {
                    return writer.end(CLOSED.into());
                }
            }
        });
        task::spawn_in(&mut tasks, read(stdout, pending.clone(), lines.clone(), changed));
        Ok(Self { lines, pending, _tasks: tasks, _child: child })
    }

    pub fn is_open(&self) -> bool {
        self.pending.lock().is_ok()
    }

    pub async fn request(&self, id: u64, request: &Spliced) -> Result<Spliced, Failure> {
        let (waiter, response) = oneshot::channel();
        match &mut *self.pending.lock() {
            Ok(waiters) => drop(waiters.insert(id, waiter)),
            Err(why) => return Err(Failure::Unreachable(Huh::failed(why.clone()))),
        }
        let line = wire::line(request);
        self.lines.send(line).await.ok();
        response.await.map_err(|_| {
            Failure::unanswered(self.pending.lock().as_ref().err().map_or(CLOSED, String::as_str))
        })
    }

    pub async fn notify(&self, notification: &Value) {
        let line = wire::line(notification);
        self.lines.send(line).await.ok();
    }

    /// No one waits for the response to request `id` any more.
    pub fn abandon(&self, id: u64, notification: Option<&Value>) {
        self.pending.lock().iter_mut().for_each(|waiters| drop(waiters.remove(&id)));
        notification.map(|notification| self.lines.try_send(wire::line(notification)));
    }
}

impl Pending {
    fn lock(&self) -> MutexGuard<'_, Result<Waiters, String>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn end(&self, why: String) {
        let mut state = self.lock();
        if state.is_ok() {
            *state = Err(why);
        }
    }

    fn answer(&self, response: Spliced) -> Option<()> {
        let mut state = self.lock();
        let waiters = state.as_mut().ok()?;
        let id = match &response["id"] {
            // A server that cannot read a request gives its error no id.
            Value::Null if waiters.len() == 1 && response["error"].is_object() => {
                *waiters.keys().next()?
            }
            Value::String(id) => id.parse().ok()?,
            id => id.as_u64()?,
        };
        waiters.remove(&id)?.send(response).ok()
    }
}

async fn read(
    stdout: OutputPipe,
    pending: Pending,
    lines: mpsc::Sender<Vec<u8>>,
    changed: Arc<Notify>,
) {
    let mut stdout = BufReader::new(stdout);
    loop {
        let line = match wire::read_line(&mut stdout).await {
            Ok(Some(line)) => line,
            Ok(None) => return pending.end(CLOSED.into()),
            Err(error) => return pending.end(error.to_string()),
        };
        match wire::read(line.strip_prefix(BOM).unwrap_or(&line)) {
            Ok(message) if message.get("method").is_some() => {
                // Waiting for room could deadlock with a server that waits for us to read.
                incoming::take(&message, &changed).map(|reply| lines.try_send(wire::line(&reply)));
            }
            Ok(response) => _ = pending.answer(response),
            Err(error) => tracing::debug!("an MCP server wrote a line that is not JSON: {error}"),
        }
    }
}

const CLOSED: &str = "the connection has closed";
const BOM: &[u8] = b"\xEF\xBB\xBF";
/// As many as one listener runs at once by default.
const MAX_QUEUED: usize = 64;
