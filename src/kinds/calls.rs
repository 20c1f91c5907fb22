//! A handler that calls other listeners in mid-run: a Python function, or a sandboxed program.
//!
//! Each call has a keyed thread, whose key follows from what it asks. While it waits, the run is
//! suspended and holds no slot. That is only a cache: after a crash, or on another node, it runs
//! again from its start, and the history answers the calls that it has made before.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use sha2::{Digest, Sha256};
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::contract::JsonBuf;
use crate::message::{Huh, Kind, Message, Name, Payload, Role, SYSTEM, ThreadCommand, ThreadKey};
use crate::pipeline::Outcome;
use crate::pump::{Delivery, Handled, Handler, Listener, Output};
use crate::task;

/// What a kind provides. Its listener must have `Gather::Scoped`.
pub(super) trait Resumable: Send + Sync + 'static {
    /// Dropping it cancels it.
    type Run: Send + 'static;

    /// Beyond this many, the oldest run that waits is dropped.
    const MAX_SUSPENDED: usize;

    fn suspended(&self) -> &Arc<Suspended<Self::Run>>;

    /// Starts a run for `call`, and takes it as far as it goes.
    fn begin(
        &self,
        call: &Message,
        delivery: &Delivery,
    ) -> impl Future<Output = Result<(Self::Run, Step), Huh>> + Send;

    /// Gives a run the answers to the calls of its last step.
    fn resume(
        &self,
        run: &mut Self::Run,
        answers: Vec<Answer>,
        deadline: Instant,
    ) -> impl Future<Output = Result<Step, Huh>> + Send;

    /// Whether it cannot be resumed, and must start again.
    fn is_lost(_run: &Self::Run) -> bool {
        false
    }
}

/// How far a run has got.
pub(super) enum Step {
    Done(Output),
    /// It waits for these calls, each a listener's name and a value.
    Calls(Vec<(String, JsonBuf)>),
}

/// What a run is told of a call that has ended: its replies, or else its first huh.
pub(super) type Answer = Result<Vec<Payload>, Payload>;

/// The handler of one call. The pump drops it when that call ends, however it ends.
pub(super) struct OneCall<R: Resumable> {
    handler: R,
    call: OnceLock<u64>,
}

/// The runs that wait for their calls, by the id of the call that began each.
pub(super) struct Suspended<Run>(Mutex<Runs<Run>>);

type Runs<Run> = BTreeMap<u64, (Run, Progress, JoinSet<()>)>;

#[derive(Default)]
struct Progress {
    /// The calls of its last step. One that is refused has its huh.
    calls: Vec<Result<Call, Huh>>,
    /// The numbers of the keys that it has used.
    keys: BTreeSet<u32>,
}

struct Call {
    key: ThreadKey,
    to: Name,
    payload: Payload,
}

/// Takes a run as far as it can go. Unless `is_followed`, no one will say when its call ends.
pub(super) async fn advance<R: Resumable>(
    handler: &R,
    delivery: Delivery,
    is_followed: bool,
) -> Result<Output, Huh> {
    let (message, deadline) = (delivery.message(), delivery.deadline);
    // It is about the handler's own reply, or about a call that never had a thread.
    if let Some(huh) = message.payload.huh().filter(|_| message.thread_key.is_none()) {
        return Err(huh.clone());
    }
    let opening = delivery.opening_call().ok_or_else(|| Huh::failed("its history has no call"))?;
    let history: Vec<_> = delivery.history().iter().chain([message]).collect();
    let history = &history[history.iter().rposition(|own| own.id == opening.id).unwrap_or(0)..];
    if has_open_calls(history) {
        return Ok(Output::new());
    }
    let listener = delivery.table.get(&opening.to).ok_or_else(|| Listener::removed(&opening.to))?;
    let suspended = handler.suspended();
    let kept = suspended.lock().remove(&opening.id).map(|(run, progress, _)| (run, progress));
    let (mut run, mut progress, mut step) = match kept.filter(|(run, _)| !R::is_lost(run)) {
        Some((run, progress)) => (run, progress, None),
        None => {
            let (run, step) = handler.begin(opening, &delivery).await?;
            (run, Progress::default(), Some(step))
        }
    };
    loop {
        match step {
            Some(Step::Done(output)) => return Ok(output),
            Some(Step::Calls(asked)) => progress.check(asked, listener, &delivery),
            None => {}
        }
        let is_new = |call: &&Call| history.iter().all(|known| known.thread_key != call.key);
        let new: Vec<_> = progress.calls.iter().flatten().filter(is_new).collect();
        if !new.is_empty() {
            let output = make(&new, listener, &delivery);
            suspended.keep(opening.id, (run, progress), is_followed, R::MAX_SUSPENDED);
            return Ok(output);
        }
        let answers = progress.calls.iter().map(|call| answer(call, history)).collect();
        step = Some(handler.resume(&mut run, answers, deadline).await?);
    }
}

impl Progress {
    fn check(&mut self, asked: Vec<(String, JsonBuf)>, listener: &Listener, delivery: &Delivery) {
        let sender = delivery.table.sender_for(listener);
        let check = |(to, value): (String, JsonBuf)| -> Result<Call, Huh> {
            let pipeline = sender.named(&to)?;
            let payload = pipeline.check_any_json(value.view(), sender.limits)?;
            let digest = Sha256::new().chain_update(&to).chain_update(payload.xml()).finalize();
            let hash = u32::from_le_bytes([digest[0], digest[1], digest[2], digest[3]]);
            // The same call may be made many times, and each has the next free key.
            let mut key = ThreadKey::new(hash, false);
            while !self.keys.insert(key.number()) {
                key = ThreadKey::new(key.number() + 1, false);
            }
            Ok(Call { key, to: pipeline.name.clone(), payload })
        };
        self.calls = asked.into_iter().map(check).collect();
    }
}

/// The calls, and a note of their number, since a history does not hold those on keyed threads.
fn make(calls: &[&Call], listener: &Listener, delivery: &Delivery) -> Output {
    let table = &delivery.table;
    let is_exclusive = |call: &&Call| table.get(&call.to).is_some_and(|own| own.is_exclusive);
    let is_parallel = listener.is_parallel && !calls.iter().any(is_exclusive);
    let calls =
        &calls[..calls.len().min(if is_parallel { table.limits.text.max_payloads } else { 1 })];
    let commands = calls.iter().map(|Call { key, to, payload }| {
        let command = ThreadCommand::Call { to: to.clone(), payload: payload.clone() };
        Outcome::Command(*key, Box::new(command))
    });
    let note = Payload::restore(format!("<calls>{}</calls>", calls.len()), None);
    Output::checked(note.map(Outcome::Note).into_iter().chain(commands))
}

fn has_open_calls(history: &[&Message]) -> bool {
    let mut done = 0;
    for message in history.iter().rev() {
        if message.role == Role::Note {
            return message.payload.text().parse().is_ok_and(|made: usize| done < made);
        }
        done += usize::from(is_done(message));
    }
    false
}

fn is_done(message: &Message) -> bool {
    message.kind == Kind::Reply && message.from() == SYSTEM && message.payload.root() == "done"
}

fn answer(call: &Result<Call, Huh>, history: &[&Message]) -> Answer {
    let key = call.as_ref().map_err(|huh| Payload::from_huh(huh.clone()))?.key;
    let replies = history.iter().filter(|own| own.thread_key == key && !is_done(own));
    match replies.clone().find(|reply| reply.kind == Kind::Huh) {
        Some(huh) => Err(huh.payload.clone()),
        None => Ok(replies.map(|own| own.payload.clone()).collect()),
    }
}

impl<R: Resumable> OneCall<R> {
    pub fn new(handler: R) -> Self {
        Self { handler, call: OnceLock::new() }
    }
}

impl<R: Resumable> Handler for OneCall<R> {
    fn handle(&self, delivery: Delivery) -> Handled<'_> {
        self.call.get_or_init(|| delivery.opening_call().map_or(0, |call| call.id));
        Box::pin(advance(&self.handler, delivery, true))
    }
}

impl<R: Resumable> Drop for OneCall<R> {
    fn drop(&mut self) {
        if let Some(call) = self.call.get() {
            self.handler.suspended().forget(*call);
        }
    }
}

impl<Run> Default for Suspended<Run> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<Run: Send + 'static> Suspended<Run> {
    fn forget(&self, call: u64) {
        self.lock().remove(&call);
    }

    pub fn clear(&self) {
        self.lock().clear();
    }

    fn keep(
        self: &Arc<Self>,
        call: u64,
        (run, progress): (Run, Progress),
        is_followed: bool,
        most: usize,
    ) {
        let (mut expiry, all) = (JoinSet::new(), Arc::downgrade(self));
        if !is_followed {
            task::spawn_in(&mut expiry, async move {
                tokio::time::sleep(MAX_WAIT).await;
                all.upgrade().inspect(|all| all.forget(call));
            });
        }
        let mut runs = self.lock();
        runs.insert(call, (run, progress, expiry));
        if runs.len() > most {
            runs.pop_first();
        }
    }

    fn lock(&self) -> MutexGuard<'_, Runs<Run>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// In a cluster, another node may have finished the call.
const MAX_WAIT: Duration = Duration::from_secs(600);
