//! A worker: claims jobs on one topic, runs a program on each, and publishes what came of it.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use crate::exchange::{ClaimStatus, Done, Draft, ExchangeClient, Job};
use crate::kinds::child::{self, Program, Ran};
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
            (status, topic, body) = self.execute(&job) => {
                let follow_up = Draft { topic, body, producer: Some(self.group.clone()), ..Draft::default() };
                exchange.complete(vec![(job.clone(), status, Some(follow_up))]).await?
            }
        };
        if held == 0 {
            tracing::warn!("the lease on {id} was lost, so nothing is published for it");
        }
        Ok(())
    }

    /// How the job ended, and the topic and the body of its follow-up.
    async fn execute(&self, Job { message, .. }: &Job) -> (ClaimStatus, String, String) {
        let env = [
            ("XMLPUMP_MESSAGE_ID", message.id.as_str().into()),
            ("XMLPUMP_CONVERSATION_ID", message.conversation_id.as_str().into()),
            (
                "XMLPUMP_METADATA",
                if message.metadata.is_null() {
                    "{}".into()
                } else {
                    message.metadata.to_string().into()
                },
            ),
        ];
        let (limits, name) = (Limits::default(), self.program.name());
        let deadline = tokio::time::Instant::now() + self.timeout;
        let failure =
            match self.program.run(message.body.clone().into(), &env, &limits, deadline).await {
                Ok(ran) if ran.is_timed_out() => {
                    let slow = format!(
                        "{name} did not finish within {}",
                        humantime::format_duration(self.timeout)
                    );
                    let body = child::failure(slow, &ran.stderr, &ran.output);
                    return (ClaimStatus::TimedOut, format!("{}.timed_out", self.topic), body);
                }
                Ok(Ran { status: Ok(status), output, .. }) if status.success() => {
                    match String::from_utf8(output) {
                        Ok(body) => {
                            return (ClaimStatus::Completed, self.success_topic.clone(), body);
                        }
                        Err(_) => format!("the output of {name} is not UTF-8 text"),
                    }
                }
                Ok(Ran { status, output, stderr }) => self.program.ending(status, &stderr, &output),
                Err(huh) => huh.faults()[0].error.clone(),
            };
        (ClaimStatus::Failed, self.failure_topic.clone(), failure)
    }
}
