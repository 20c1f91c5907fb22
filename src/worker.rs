//! A worker: claims jobs on one topic, runs a program on each, and publishes what came of it.

use std::ffi::OsString;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use serde_json::{Value, json};

use crate::exchange::{ClaimStatus, Done, Draft, ExchangeClient, Job};
use crate::kinds::child::{self, Excerpt, Program, Ran};
use crate::pipeline::Limits;

pub(crate) struct Worker {
    pub topic: String,
    pub success_topic: String,
    pub failure_topic: String,
    pub group: String,
    pub program: Program,
    pub timeout: Duration,
    pub lease: Duration,
    pub recheck: Duration,
    pub concurrency: usize,
    pub once: bool,
    pub conventions: Conventions,
}

/// What a program is told of its job, and how its follow-up is worded.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Conventions {
    Own,
    Plugboard,
}

impl Worker {
    /// Works until `stop`, and then finishes the jobs that it has.
    pub async fn run(&self, exchange: &ExchangeClient, stop: impl Future<Output = ()>) -> Done<()> {
        let (mut notifier, instance) =
            (exchange.notifier(&self.topic).await, uuid::Uuid::new_v4().to_string());
        let (mut working, mut stop) = (FuturesUnordered::new(), std::pin::pin!(stop));
        let mut is_taking = true;
        while is_taking || !working.is_empty() {
            let mut may_be_more = false;
            if is_taking && working.len() < self.concurrency {
                let worker = [self.group.clone(), instance.clone()];
                let claimed = exchange.claim(&self.topic, worker, self.lease).await?;
                (may_be_more, is_taking) = (claimed.is_some(), !self.once || claimed.is_none());
                working.extend(claimed.map(|job| self.work(exchange, job)));
            }
            tokio::select! {
                biased;
                () = &mut stop, if is_taking => is_taking = false,
                Some(finished) = working.next() => finished?,
                () = notifier.wait(if may_be_more { Duration::ZERO } else { self.recheck }) => {}
            }
        }
        Ok(())
    }

    async fn work(&self, exchange: &ExchangeClient, job: Job) -> Done<()> {
        let keeping = async {
            loop {
                tokio::time::sleep(self.lease / 3).await;
                if !exchange.renew(&job, self.lease).await? {
                    return Done::Ok(());
                }
            }
        };
        let id = job.message.id.clone();
        let held = tokio::select! {
            // Dropping the program's future kills it, since someone else may have the job by now.
            lost = keeping => lost.map(|()| 0)?,
            (status, body, metadata) = self.execute(&job) => {
                let (topic, producer) = (self.topic_of(status), Some(self.group.clone()));
                let follow_up = Draft { topic, body, producer, metadata, ..Draft::default() };
                exchange.complete(vec![(job.clone(), status, Some(follow_up))]).await?
            }
        };
        if held == 0 {
            tracing::warn!("the lease on {id} was lost, so nothing is published for it");
        }
        Ok(())
    }

    fn topic_of(&self, status: ClaimStatus) -> String {
        match status {
            ClaimStatus::Completed => self.success_topic.clone(),
            ClaimStatus::Failed => self.failure_topic.clone(),
            ClaimStatus::TimedOut => format!("{}.timed_out", self.topic),
        }
    }

    /// How the job ended, and the body and the metadata of its follow-up.
    async fn execute(&self, Job { message, .. }: &Job) -> (ClaimStatus, String, Value) {
        let metadata = match &message.metadata {
            Value::Null => "{}".into(),
            value => value.to_string(),
        };
        let is_plugboard = self.conventions == Conventions::Plugboard;
        let mut env = vec![
            ("XMLPUMP_MESSAGE_ID", message.id.as_str().into()),
            ("XMLPUMP_CONVERSATION_ID", message.conversation_id.as_str().into()),
        ];
        // plugboard's metadata has no bound, and a variable has one.
        env.extend((!is_plugboard).then(|| ("XMLPUMP_METADATA", metadata.into())));
        let meta = message.metadata["meta"].as_object().filter(|_| is_plugboard);
        let meta: Vec<_> = meta.into_iter().flatten().map(plugboard_variable).collect();
        env.extend(meta.iter().map(|(name, value)| (name.as_str(), value.clone())));
        let (limits, deadline) = (Limits::default(), tokio::time::Instant::now() + self.timeout);
        match self.program.run(message.body.clone().into(), &env, &limits, deadline).await {
            Ok(ran) if is_plugboard => self.plugboard_report(&ran),
            Ok(ran) => {
                let (status, body) = self.report(ran);
                (status, body, Value::Null)
            }
            Err(huh) => (ClaimStatus::Failed, huh.faults()[0].error.clone(), Value::Null),
        }
    }

    fn report(&self, ran: Ran) -> (ClaimStatus, String) {
        let name = self.program.name();
        match ran {
            _ if ran.is_timed_out() => {
                let timeout = humantime::format_duration(self.timeout);
                let slow = format!("{name} did not finish within {timeout}");
                (ClaimStatus::TimedOut, child::failure(slow, &ran.stderr, &ran.output))
            }
            Ran { status: Ok(status), output, .. } if status.success() => {
                match String::from_utf8(output) {
                    Ok(body) => (ClaimStatus::Completed, body),
                    Err(_) => {
                        (ClaimStatus::Failed, format!("the output of {name} is not UTF-8 text"))
                    }
                }
            }
            Ran { status, output, stderr } => {
                (ClaimStatus::Failed, self.program.ending(status, &stderr, &output))
            }
        }
    }

    fn plugboard_report(&self, ran: &Ran) -> (ClaimStatus, String, Value) {
        let (stdout, stderr) = (String::from_utf8_lossy(&ran.output), ran.stderr.untrimmed());
        let code = ran.status.as_ref().ok().and_then(|status| status.code()).unwrap_or(-1);
        let (status, body) = match code {
            _ if ran.is_timed_out() => {
                let (seconds, gap) =
                    (self.timeout.as_secs(), if stderr.is_empty() { "" } else { "\n" });
                (
                    ClaimStatus::TimedOut,
                    format!("command timed out after {seconds} seconds{gap}{stderr}"),
                )
            }
            0 => (ClaimStatus::Completed, stdout.into_owned()),
            _ if !stderr.is_empty() => (ClaimStatus::Failed, stderr.clone()),
            _ if !stdout.is_empty() => (ClaimStatus::Failed, stdout.into_owned()),
            _ => (ClaimStatus::Failed, format!("command exited with code {code}")),
        };
        // `exchange run` passes this on in a variable, so it cannot hold a long output whole.
        let mut metadata = json!({
            "plugin": self.program.name(),
            "status": status.as_str(),
            "stderr": stderr,
            "stdout": Excerpt::of(&ran.output).untrimmed(),
        });
        if status != ClaimStatus::TimedOut {
            metadata["exit_code"] = code.into();
            metadata.sort_all_objects();
        }
        (status, body, metadata)
    }
}

fn plugboard_variable((key, value): (&String, &Value)) -> (String, OsString) {
    let name = key.to_ascii_uppercase().replace(|c: char| !c.is_ascii_alphanumeric(), "_");
    let value = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    (format!("PLUGBOARD_META_{name}"), value.into())
}
