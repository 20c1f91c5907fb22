//! A warm child that takes many requests at once, a line each, and answers with JSON matched by id.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::process::ChildStdin;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio::time::Instant;

use crate::contract::JsonBuf;
use crate::kinds::child::{Excerpt, Group, OutputPipe, Pipes, Program};
use crate::message::{Huh, Name};
use crate::pipeline::Limits;
use crate::task;
use crate::xml;

/// It starts a new child whenever the last has ended or hung.
pub(crate) struct Process {
    listener: Name,
    program: Program,
    limits: Limits,
    setup: Option<(Vec<u8>, Duration)>,
    ids: AtomicU64,
    slot: Mutex<Slot>,
}

#[derive(Default)]
struct Slot {
    child: Option<(Arc<Child>, JoinHandle<()>)>,
    /// How many children in a row have ended without answering anything.
    failures: u32,
    not_before: Option<Instant>,
}

/// The way to one child, which is stopped when the last holder lets go.
pub(crate) struct Child {
    requests: mpsc::Sender<Vec<u8>>,
    shared: Arc<Shared>,
    /// When it must have answered its setup.
    ready_by: Instant,
    _held: oneshot::Sender<()>,
}

struct Waiter {
    answer: oneshot::Sender<Result<JsonBuf, Huh>>,
    deadline: Instant,
}

struct Shared {
    /// Bounded by the listener's `max_concurrent`. `None` once the child has ended.
    waiting: Mutex<Option<BTreeMap<u64, Waiter>>>,
    answered: AtomicBool,
    hung: AtomicBool,
}

impl Process {
    pub fn new(listener: Name, program: Program, limits: Limits) -> Self {
        let (ids, slot) = (AtomicU64::new(1), Mutex::default());
        Self { listener, program, limits, setup: None, ids, slot }
    }

    /// Each child first gets `line`, which it answers with the id 0. Until then, or for at most
    /// `patience`, a request that times out does not count against it.
    pub fn with_setup(self, line: Vec<u8>, patience: Duration) -> Self {
        Self { setup: Some((line, patience)), ..self }
    }

    pub fn start(&self) {
        if let Err(huh) = self.current() {
            tracing::warn!(listener = &*self.listener, "{huh}");
        }
    }

    /// It ends only once no one else holds the child.
    pub async fn stop(&self) {
        let supervisor = lock(&self.slot).child.take().map(|(_, supervisor)| supervisor);
        if let Some(supervisor) = supervisor {
            supervisor.await.ok();
        }
    }

    pub fn next_id(&self) -> u64 {
        self.ids.fetch_add(1, Ordering::Relaxed)
    }

    /// The child that takes new requests.
    pub async fn child(&self) -> Result<Arc<Child>, Huh> {
        loop {
            match self.current()? {
                Ok(child) => return Ok(child),
                Err(not_before) => Box::pin(tokio::time::sleep_until(not_before)).await,
            }
        }
    }

    /// Gives the answer to `request`, which has the id `id`. If this is dropped at `deadline`, the
    /// child counts as hung.
    pub async fn ask(
        &self,
        child: &Arc<Child>,
        id: u64,
        mut request: Vec<u8>,
        deadline: Instant,
    ) -> Result<JsonBuf, Huh> {
        request.push(b'\n');
        let (sender, answer) = oneshot::channel();
        if let Some(waiting) = lock(&child.shared.waiting).as_mut() {
            waiting.insert(id, Waiter { answer: sender, deadline });
        } else {
            drop(sender);
        }
        let _asked = WithdrawOnDrop { process: self, child, id, deadline };
        // If the child has ended, its supervisor says why.
        child.requests.send(request).await.ok();
        answer.await.unwrap_or_else(|_| {
            let why = format!("{} ended before it was asked", self.program.name());
            Err(Huh::failed(why).retryable(true))
        })
    }

    /// The live child, started if need be, or else the time when the next may start.
    fn current(&self) -> Result<Result<Arc<Child>, Instant>, Huh> {
        let mut slot = lock(&self.slot);
        if let Some((ended, _)) = slot.child.take_if(|(child, _)| child.has_ended()) {
            slot.failures =
                if ended.shared.answered.load(Ordering::Relaxed) { 0 } else { slot.failures + 1 };
            slot.not_before = Some(
                Instant::now() + (FIRST_BACK_OFF * (1 << slot.failures.min(16))).min(MAX_BACK_OFF),
            );
        }
        // The pump may start the next request before the one that timed out has been withdrawn.
        if let Some((hung, _)) = slot.child.take_if(|(child, _)| child.is_overdue()) {
            hung.shared.hung.store(true, Ordering::Relaxed);
        }
        if let Some((child, _)) = &slot.child {
            return Ok(Ok(child.clone()));
        }
        if let Some(not_before) = slot.not_before.filter(|&at| at > Instant::now()) {
            return Ok(Err(not_before));
        }
        // Python would otherwise hold its answers back until its buffer is full.
        let (group, pipes) = self.program.spawn(&[("PYTHONUNBUFFERED", "1".into())])?;
        let ((requests, queue), (held, released)) = (mpsc::channel(QUEUE), oneshot::channel());
        let waiting = Mutex::new(Some(BTreeMap::new()));
        let shared = Arc::new(Shared { waiting, answered: false.into(), hung: false.into() });
        let (listener, program) = (self.listener.clone(), self.program.clone());
        let supervisor = Supervisor {
            listener,
            program,
            limits: self.limits,
            hides_output: self.setup.is_some(),
            shared: shared.clone(),
        };
        let mut ready_by = Instant::now();
        if let Some((line, patience)) = &self.setup {
            requests.try_send([line, &b"\n"[..]].concat()).ok();
            ready_by += *patience;
        }
        let child = Arc::new(Child { requests, shared, ready_by, _held: held });
        slot.child =
            Some((child.clone(), task::spawn(supervisor.run(group, pipes, queue, released))));
        Ok(Ok(child))
    }
}

impl Child {
    pub fn has_ended(&self) -> bool {
        lock(&self.shared.waiting).is_none()
    }

    /// Sends a line that has no answer.
    pub fn tell(&self, line: String) {
        if let Err(mpsc::error::TrySendError::Full(line)) =
            self.requests.try_send((line + "\n").into_bytes())
            && tokio::runtime::Handle::try_current().is_ok()
        {
            let requests = self.requests.clone();
            task::spawn(async move { requests.send(line).await });
        }
    }

    fn is_starting(&self) -> bool {
        !self.shared.answered.load(Ordering::Relaxed) && Instant::now() < self.ready_by
    }

    /// Whether its oldest request has run out of time.
    fn is_overdue(&self) -> bool {
        let waiting = lock(&self.shared.waiting);
        let oldest = waiting.as_ref().and_then(BTreeMap::first_key_value);
        oldest.is_some_and(|(_, waiter)| waiter.deadline <= Instant::now()) && !self.is_starting()
    }
}

/// Withdraws a request however its handler ends.
struct WithdrawOnDrop<'a> {
    process: &'a Process,
    child: &'a Arc<Child>,
    id: u64,
    deadline: Instant,
}

impl Drop for WithdrawOnDrop<'_> {
    fn drop(&mut self) {
        let unanswered =
            lock(&self.child.shared.waiting).as_mut().and_then(|waiting| waiting.remove(&self.id));
        // A child that let a request time out gets no more. It is killed as soon as its other
        // requests have ended, so that they do not pay for this one.
        if unanswered.is_some() && Instant::now() >= self.deadline && !self.child.is_starting() {
            self.child.shared.hung.store(true, Ordering::Relaxed);
            lock(&self.process.slot).child.take_if(|(current, _)| Arc::ptr_eq(current, self.child));
        }
    }
}

struct Supervisor {
    listener: Name,
    program: Program,
    limits: Limits,
    /// Whether its stderr holds all that its calls print. That is for the log, and for no other caller.
    hides_output: bool,
    shared: Arc<Shared>,
}

impl Supervisor {
    async fn run(
        self,
        group: Group,
        pipes: Pipes,
        queue: mpsc::Receiver<Vec<u8>>,
        released: oneshot::Receiver<()>,
    ) {
        let Pipes { stdin, stdout, mut stderr } = pipes;
        let mut errors = Excerpt::default();
        let log = |piece: &[u8]| {
            tracing::info!(
                listener = &*self.listener,
                "{}",
                xml::printable(&String::from_utf8_lossy(piece.trim_ascii()))
            );
        };
        let mut reading = std::pin::pin!(self.read(stdout));
        let mut is_mid_line = false;
        let serving = async {
            tokio::join!(write(stdin, queue, &mut is_mid_line), errors.fill(&mut stderr, log));
            std::future::pending().await
        };
        let flooded = tokio::select! {
            flooded = &mut reading => flooded,
            // Its last answers may still be in the pipe.
            _ = group.wait() => reading.await,
            _ = released => None,
            never = serving => never,
        };
        // The end of its input is its sign to end, but would make a part of a line look whole.
        if flooded.is_none() && !self.shared.hung.load(Ordering::Relaxed) {
            if !is_mid_line {
                group.allow_end_of_input();
            }
            let ending = async { tokio::join!(group.wait(), errors.fill(&mut stderr, log)) };
            tokio::time::timeout(GRACE, ending).await.ok();
        }
        group.kill();
        if self.hides_output && self.shared.answered.load(Ordering::Relaxed) {
            errors = Excerpt::default();
        }
        let ending = self.program.ending(group.wait().await, &errors, &[]);
        let huh = flooded.unwrap_or_else(|| Huh::failed(ending));
        for (_, waiter) in lock(&self.shared.waiting).take().into_iter().flatten() {
            waiter.answer.send(Err(huh.clone())).ok();
        }
    }

    /// Hands each answer to its request, until the output ends or a line is too long.
    async fn read(&self, stdout: OutputPipe) -> Option<Huh> {
        let (mut stdout, mut line) = (BufReader::with_capacity(64 << 10, stdout), Vec::new());
        let max = self.limits.max_message_bytes;
        loop {
            line.clear();
            line.shrink_to(KEPT_BYTES);
            match (&mut stdout).take(max as u64 + 1).read_until(b'\n', &mut line).await {
                Ok(0) | Err(_) => return None,
                Ok(length) if length > max => {
                    return Some(
                        self.limits.too_large(&format!("a line from {}", self.program.name())),
                    );
                }
                Ok(_) if line == b"\n" => continue,
                Ok(_) => {}
            }
            let response = JsonBuf::read(&line).ok();
            let id = response.as_ref().and_then(|own| own.view().get("id")?.parsed().as_u64());
            let (Some(response), Some(id)) = (response, id) else {
                let line = String::from_utf8_lossy(&line[..line.len().min(200)]);
                tracing::warn!(
                    listener = &*self.listener,
                    "not a JSON object with an id: {}",
                    xml::printable(line.trim())
                );
                continue;
            };
            self.shared.answered.store(true, Ordering::Relaxed);
            // An answer that no one waits for is that of a cancelled request.
            let waiter =
                lock(&self.shared.waiting).as_mut().and_then(|waiting| waiting.remove(&id));
            waiter.map(|waiter| waiter.answer.send(Ok(response)));
        }
    }
}

/// Writes the requests that are ready together in one go.
async fn write(mut stdin: ChildStdin, mut queue: mpsc::Receiver<Vec<u8>>, is_mid_line: &mut bool) {
    let mut lines = Vec::new();
    while !*is_mid_line && queue.recv_many(&mut lines, QUEUE).await > 0 {
        // It stays set if this future is dropped while it waits.
        *is_mid_line = true;
        let all = if lines.len() == 1 { lines.swap_remove(0) } else { lines.concat() };
        *is_mid_line = stdin.write_all(&all).await.is_err();
        lines.clear();
    }
}

/// Nothing here can panic while it holds a lock and leave the data half changed.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The buffer of a longer line is given back.
const KEPT_BYTES: usize = 1 << 20;
const QUEUE: usize = 64;
/// How long a child has to end by itself.
const GRACE: Duration = Duration::from_secs(1);
const FIRST_BACK_OFF: Duration = Duration::from_millis(50);
const MAX_BACK_OFF: Duration = Duration::from_secs(5);
