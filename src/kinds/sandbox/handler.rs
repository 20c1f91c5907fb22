//! One run of a sandbox for each call, with the calls that its guests make to tools.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::keys::SandboxSettings;
use crate::contract::Json;
use crate::kinds::calls::{self, Answer, OneCall, Resumable, Step, Suspended};
use crate::kinds::child::Environment;
use crate::kinds::web::GuestClient;
use crate::message::{Huh, Message, Payload};
use crate::pipeline::Visibility;
use crate::pump::{Delivery, Gather, Handled, Handler, Listener, Output};
use crate::sandbox::{Network, Sandbox, Services, ToolCall, Tools};
use crate::settings::Guard;
use crate::task;

/// Gives a sandbox its input, runs it, and makes the reply.
pub(crate) type Job = BoxFuture<'static, Result<Output, Huh>>;
type MakeJob = dyn Fn(Sandbox, Services, &Payload, &Delivery) -> Result<Job, Huh> + Send + Sync;

#[derive(Clone)]
pub(crate) struct Sandboxed {
    sandbox: Arc<Sandbox>,
    guard: Guard,
    network: Arc<dyn Network>,
    job: Arc<MakeJob>,
    suspended: Arc<Suspended<Run>>,
}

/// It has a task of its own, so that its limits hold while it waits for a tool.
pub(crate) struct Run {
    _task: JoinSet<()>,
    output: oneshot::Receiver<Result<Output, Huh>>,
    calls: mpsc::Receiver<ToolCall>,
    /// For the guest whose call is open.
    answer: Option<oneshot::Sender<Result<String, String>>>,
}

impl Sandboxed {
    pub fn new(
        settings: SandboxSettings,
        env: &Environment,
        guard: &Guard,
        job: Arc<MakeJob>,
    ) -> Self {
        let env = env.iter().map(|(name, value)| (name.clone(), value.to_string_lossy().into()));
        Self {
            sandbox: Arc::new(Sandbox { env: env.collect(), ..settings.sandbox }),
            guard: guard.clone(),
            network: Arc::new(GuestClient::new(settings.hosts, settings.allow_private)),
            job,
            suspended: Arc::default(),
        }
    }

    /// Lets guests call the listener's `tools`, unless it handles the replies itself.
    pub fn link(listener: &mut Listener) {
        let has_tools = !matches!(&listener.sees, Visibility::Only(names) if names.is_empty());
        if has_tools && listener.gather.is_none() {
            (listener.gather, listener.max_retries) = (Some(Gather::Scoped), u32::MAX);
        }
    }

    fn job(&self, call: &Payload, delivery: &Delivery, tools: Option<Tools>) -> Result<Job, Huh> {
        let mut sandbox = Sandbox::clone(&self.sandbox);
        let largest = delivery.table.limits.text.max_message_bytes;
        sandbox.limits.output.get_or_insert(largest.max(USUAL_OUTPUT));
        // The listener's own limit starts again after each call, and does not run during one.
        if tools.is_some() {
            let left = delivery.deadline.saturating_duration_since(Instant::now());
            let whole = std::time::Duration::from_secs(left.as_secs() + 1);
            sandbox.limits.time.get_or_insert(whole);
        }
        let filter = Box::new(self.guard.for_call(sandbox.folders()));
        (self.job)(
            sandbox,
            Services { filter, network: self.network.clone(), tools },
            call,
            delivery,
        )
    }
}

impl Handler for Sandboxed {
    fn handle(&self, delivery: Delivery) -> Handled<'_> {
        let listener = delivery.table.get(&delivery.message().to);
        if listener.is_some_and(|own| own.gather == Some(Gather::Scoped)) {
            return Box::pin(calls::advance(self, delivery, false));
        }
        Box::pin(async move { self.job(delivery.payload(), &delivery, None)?.await })
    }

    fn for_call(&self) -> Option<Arc<dyn Handler>> {
        Some(Arc::new(OneCall::new(self.clone())))
    }

    fn start(&self) {
        self.sandbox.warm();
    }

    fn stop(&self) -> BoxFuture<'_, ()> {
        self.suspended.clear();
        Box::pin(std::future::ready(()))
    }
}

impl Resumable for Sandboxed {
    type Run = Run;

    /// Each keeps its threads and its memory.
    const MAX_SUSPENDED: usize = 256;

    fn suspended(&self) -> &Arc<Suspended<Run>> {
        &self.suspended
    }

    async fn begin(&self, call: &Message, delivery: &Delivery) -> Result<(Run, Step), Huh> {
        let ((tools, calls), (sender, output)) = (mpsc::channel(1), oneshot::channel());
        let (job, mut task) = (self.job(&call.payload, delivery, Some(tools))?, JoinSet::new());
        task::spawn_in(&mut task, async move { sender.send(job.await).is_ok() });
        let mut run = Run { _task: task, output, calls, answer: None };
        let step = run.step().await?;
        Ok((run, step))
    }

    async fn resume(&self, run: &mut Run, answers: Vec<Answer>, _: Instant) -> Result<Step, Huh> {
        if let Some((guest, answer)) = run.answer.take().zip(answers.first()) {
            guest.send(printed(answer)).ok();
        }
        run.step().await
    }
}

impl Run {
    async fn step(&mut self) -> Result<Step, Huh> {
        tokio::select! {
            biased;
            output = &mut self.output => output?.map(Step::Done),
            Some(ToolCall { name, value, answer }) = self.calls.recv() => {
                self.answer = Some(answer);
                Ok(Step::Calls(vec![(name, value.into())]))
            }
        }
    }
}

/// A reply that is text stays as it is. Any other is a line of JSON.
fn printed(answer: &Answer) -> Result<String, String> {
    let text = |value: Json<'_>| value.as_str().map_or_else(|| format!("{value}\n"), String::from);
    match answer {
        Ok(replies) => Ok(replies.iter().map(|reply| text(reply.json().view())).collect()),
        Err(huh) => {
            let [code, error] = ["code", "error"].map(|key| text((&huh.value()[key]).into()));
            Err(format!("{code}: {error}"))
        }
    }
}

const USUAL_OUTPUT: usize = 64 << 20;
