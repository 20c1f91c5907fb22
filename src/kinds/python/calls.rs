//! A function that calls other listeners.
//!
//! Each call has a keyed thread, whose key follows from what it asks. While it waits, the function
//! is suspended in Python and holds no slot. That is only a cache: after a crash, or on another
//! node, it runs again from its start, and the history answers the calls that it has made before.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tokio::task::JoinSet;

use super::interpreter::{Interpreter, Run, Step};
use crate::message::{Huh, Kind, Message, Name, Payload, Role, SYSTEM, ThreadCommand, ThreadKey};
use crate::pipeline::Outcome;
use crate::pump::{Delivery, Listener, Output};
use crate::task;

/// The runs that wait for their calls, by the id of the call that began each.
#[derive(Default)]
pub(super) struct Suspended(Mutex<BTreeMap<u64, (Progress, JoinSet<()>)>>);

struct Progress {
    run: Run,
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

/// Takes a function as far as it can go. Unless `is_followed`, no one will say when its call ends.
pub(super) async fn advance(
    interpreter: &Interpreter,
    suspended: &Arc<Suspended>,
    function: &str,
    delivery: Delivery,
    is_followed: bool,
) -> Result<Output, Huh> {
    let (message, deadline) = (delivery.message(), delivery.deadline);
    // It is about the function's own reply, or about a call that never had a thread.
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
    let kept = suspended.lock().remove(&opening.id).map(|(progress, _)| progress);
    let (mut progress, mut step) = match kept.filter(|progress| !progress.run.is_lost()) {
        Some(progress) => (progress, None),
        None => {
            let id = delivery.identity.message_id(opening.id);
            let context = json!([id, opening.from(), delivery.thread().to_string()]);
            let (mut run, arguments) = (interpreter.new_run().await?, opening.payload.value());
            let step = interpreter.call(&mut run, function, arguments, &context, deadline).await?;
            (Progress { run, calls: Vec::new(), keys: BTreeSet::new() }, Some(step))
        }
    };
    loop {
        match step {
            Some(Step::Returned(value)) => return Ok(Output::new().json_reply(None, value)),
            Some(Step::Calls(asked)) => progress.check(asked, listener, &delivery),
            None => {}
        }
        let is_new = |call: &&Call| history.iter().all(|known| known.thread_key != call.key);
        let new: Vec<_> = progress.calls.iter().flatten().filter(is_new).collect();
        if !new.is_empty() {
            let output = make(&new, listener, &delivery);
            suspended.keep(opening.id, progress, is_followed);
            return Ok(output);
        }
        let answers = progress.calls.iter().map(|call| answer(call, history)).collect();
        step = Some(interpreter.resume(&mut progress.run, answers, deadline).await?);
    }
}

impl Progress {
    fn check(&mut self, asked: Vec<(String, Value)>, listener: &Listener, delivery: &Delivery) {
        let sender = delivery.table.sender_for(listener);
        let check = |(to, value): (String, Value)| -> Result<Call, Huh> {
            let pipeline = sender.named(&to)?;
            let payload = pipeline.check_json(&value, sender.limits)?;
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

/// What Python is told of a call that has ended: its first huh, or else the values of its replies.
fn answer(call: &Result<Call, Huh>, history: &[&Message]) -> Value {
    let key = match call {
        Ok(call) => call.key,
        Err(huh) => return json!({"huh": Payload::from_huh(huh.clone()).value()}),
    };
    let replies = history.iter().filter(|own| own.thread_key == key && !is_done(own));
    match replies.clone().find(|reply| reply.kind == Kind::Huh) {
        Some(huh) => json!({"huh": huh.payload.value()}),
        None => json!({"values": replies.map(|own| own.payload.value()).collect::<Vec<_>>()}),
    }
}

impl Suspended {
    pub fn forget(&self, call: u64) {
        self.lock().remove(&call);
    }

    pub fn clear(&self) {
        self.lock().clear();
    }

    fn keep(self: &Arc<Self>, call: u64, progress: Progress, is_followed: bool) {
        let (mut expiry, all) = (JoinSet::new(), Arc::downgrade(self));
        if !is_followed {
            task::spawn_in(&mut expiry, async move {
                tokio::time::sleep(MAX_WAIT).await;
                all.upgrade().inspect(|all| all.forget(call));
            });
        }
        let mut runs = self.lock();
        runs.insert(call, (progress, expiry));
        if runs.len() > MAX_SUSPENDED {
            runs.pop_first();
        }
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<u64, (Progress, JoinSet<()>)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A function that is not async holds a thread while it waits.
const MAX_SUSPENDED: usize = 2048;
/// In a cluster, another node may have finished the call.
const MAX_WAIT: Duration = Duration::from_secs(600);
