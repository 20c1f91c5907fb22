//! `process`: one warm child that takes many requests at once, as JSON Lines matched by id.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::process::ChildStdin;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio::time::Instant;

use super::child::{self, Environment, Excerpt, Group, OutputPipe, Pipes, Program};
use super::{Built, Context, Kind, Made, register};
use crate::message::{Huh, Message, Name};
use crate::pipeline::Limits;
use crate::pump::{Delivery, Handled, Handler, Output};
use crate::settings::settings;
use crate::task;
use crate::xml;

register!(Settings, key "process");

settings! {
    #[derive(PartialEq)]
    struct Settings {
        /// A warm program that speaks JSON Lines.
        process: Program = child::program(),
        /// The variables to pass on, or to set.
        env: Environment = child::environment(),
    }
}

impl Kind for Settings {
    fn build(&self, context: &mut Context<'_>) -> Result<Made, String> {
        let program = self.process.with_env(&self.env);
        let process = Process::new(context.listener.into(), program, context.limits.text);
        Ok(Built { reads_json: true, ..Built::new(process) }.into())
    }

    fn keeps_limits(&self) -> bool {
        true
    }

    fn warning(&self) -> Option<String> {
        self.process.with_env(&self.env).missing()
    }
}

struct Process {
    listener: Name,
    program: Program,
    limits: Limits,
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
struct Child {
    requests: mpsc::Sender<Vec<u8>>,
    shared: Arc<Shared>,
    _held: oneshot::Sender<()>,
}

struct Waiter {
    answer: oneshot::Sender<Result<Value, Huh>>,
    deadline: Instant,
}

struct Shared {
    /// Bounded by the listener's `max_concurrent`. `None` once the child has ended.
    waiting: Mutex<Option<BTreeMap<u64, Waiter>>>,
    answered: AtomicBool,
    hung: AtomicBool,
}

#[derive(Serialize)]
struct Request<'a> {
    id: u64,
    delivery: String,
    kind: &'a str,
    from: &'a str,
    thread: String,
    root: &'a str,
    payload: &'a str,
    value: &'a Value,
    open_calls: usize,
    history: Vec<Value>,
}

#[derive(Deserialize)]
struct Response {
    error: Option<String>,
    payload: Option<String>,
    root: Option<String>,
    value: Option<Value>,
    #[serde(default)]
    calls: Vec<Call>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Call {
    to: String,
    value: Value,
}

impl Handler for Process {
    fn handle(&self, delivery: Delivery) -> Handled<'_> {
        Box::pin(self.ask(delivery))
    }

    fn start(&self) {
        if let Err(huh) = self.current() {
            tracing::warn!(listener = &*self.listener, "{huh}");
        }
    }

    fn stop(&self) -> futures_util::future::BoxFuture<'_, ()> {
        let supervisor = lock(&self.slot).child.take().map(|(_, supervisor)| supervisor);
        Box::pin(async move {
            if let Some(supervisor) = supervisor {
                supervisor.await.ok();
            }
        })
    }
}

impl Process {
    pub fn new(listener: Name, program: Program, limits: Limits) -> Self {
        Self { listener, program, limits, ids: AtomicU64::new(1), slot: Mutex::default() }
    }

    async fn ask(&self, delivery: Delivery) -> Result<Output, Huh> {
        let (id, message) = (self.ids.fetch_add(1, Ordering::Relaxed), delivery.message());
        let mut line = serde_json::to_vec(&Request {
            id,
            delivery: delivery.id(),
            kind: message.kind().as_str(),
            from: message.from(),
            thread: delivery.thread().to_string(),
            root: message.payload().root(),
            payload: message.payload().xml(),
            value: message.payload().value(),
            open_calls: delivery.open_calls(),
            history: delivery.history().iter().map(Message::to_json).collect(),
        })?;
        line.push(b'\n');
        let (sender, answer) = oneshot::channel();
        let child = loop {
            match self.current()? {
                Ok(child) => break child,
                Err(not_before) => tokio::time::sleep_until(not_before).await,
            }
        };
        if let Some(waiting) = lock(&child.shared.waiting).as_mut() {
            waiting.insert(id, Waiter { answer: sender, deadline: delivery.deadline });
        } else {
            drop(sender);
        }
        let _asked =
            WithdrawOnDrop { process: self, child: &child, id, deadline: delivery.deadline };
        // If the child has ended, its supervisor says why.
        child.requests.send(line).await.ok();
        let ended = || {
            Huh::failed(format!("{} ended before it was asked", self.program.name()))
                .retryable(true)
        };
        read_response(answer.await.map_err(|_| ended())??)
    }

    /// The live child, started if need be, or else the time when the next may start.
    fn current(&self) -> Result<Result<Arc<Child>, Instant>, Huh> {
        let mut slot = lock(&self.slot);
        if let Some((ended, _)) =
            slot.child.take_if(|(child, _)| lock(&child.shared.waiting).is_none())
        {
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
        let supervisor =
            Supervisor { listener, program, limits: self.limits, shared: shared.clone() };
        let child = Arc::new(Child { requests, shared, _held: held });
        slot.child =
            Some((child.clone(), task::spawn(supervisor.run(group, pipes, queue, released))));
        Ok(Ok(child))
    }
}

impl Child {
    /// Whether its oldest request has run out of time.
    fn is_overdue(&self) -> bool {
        let waiting = lock(&self.shared.waiting);
        let oldest = waiting.as_ref().and_then(BTreeMap::first_key_value);
        oldest.is_some_and(|(_, waiter)| waiter.deadline <= Instant::now())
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
        if unanswered.is_some() && Instant::now() >= self.deadline {
            self.child.shared.hung.store(true, Ordering::Relaxed);
            lock(&self.process.slot).child.take_if(|(current, _)| Arc::ptr_eq(current, self.child));
        }
    }
}

struct Supervisor {
    listener: Name,
    program: Program,
    limits: Limits,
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
            match (&mut stdout).take(max as u64 + 1).read_until(b'\n', &mut line).await {
                Ok(0) | Err(_) => return None,
                Ok(length) if length > max => {
                    return Some(
                        self.limits.too_large(&format!("a line from {}", self.program.name())),
                    );
                }
                Ok(_) => {}
            }
            let response = serde_json::from_slice::<Value>(&line).unwrap_or_default();
            let Some(id) = response["id"].as_u64() else {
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
        *is_mid_line = stdin.write_all(&lines.concat()).await.is_err();
        lines.clear();
    }
}

fn read_response(response: Value) -> Result<Output, Huh> {
    const KEYS: [&str; 5] = ["error", "payload", "value", "calls", "root"];
    let keys = || {
        response.as_object().into_iter().flat_map(|object| object.keys()).filter(|key| *key != "id")
    };
    if let Some(stray) = keys().next().filter(|_| !keys().any(|key| KEYS.contains(&key.as_str()))) {
        return Err(Huh::failed(format!(
            "the answer has the key \"{stray}\", but none of {}",
            KEYS.join(", ")
        )));
    }
    let response: Response = serde_json::from_value(response)
        .map_err(|e| Huh::failed(format!("the answer is wrong: {e}")))?;
    if let Some(error) = response.error {
        return Err(Huh::failed(error));
    }
    let output = response
        .calls
        .into_iter()
        .fold(Output::new(), |output, call| output.call(call.to, call.value));
    Ok(match (response.payload, response.value) {
        (Some(text), _) => output.xml(text),
        (None, Some(value)) => output.json_reply(response.root, value),
        (None, None) => output,
    })
}

/// Nothing here can panic while it holds a lock and leave the data half changed.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

const QUEUE: usize = 64;
/// How long a child has to end by itself.
const GRACE: Duration = Duration::from_secs(1);
const FIRST_BACK_OFF: Duration = Duration::from_millis(50);
const MAX_BACK_OFF: Duration = Duration::from_secs(5);
