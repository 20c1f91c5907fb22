//! `queue`: each message is a job on a topic, for whichever outside worker claims it.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::OnceCell;

use super::io::{self, Io};
use super::kind::LONG_TIMEOUT;
use super::{Built, Context, Kind, Links, Made, register};
use crate::exchange::{ClaimStatus, Draft, ExchangeClient, Location, Record, job_id};
use crate::message::{Code, Huh};
use crate::pump::{Delivery, Handled, Handler, Listener, Output};
use crate::settings::reader::text;
use crate::settings::settings;

register!(Settings, key "queue");

settings! {
    #[derive(PartialEq)]
    struct Settings {
        /// The topic on which outside workers claim its jobs.
        topic as "queue": String = text(),
        /// How the payload is given, and the output read.
        io: Io = io::mode().or_default(),
    }
}

impl Kind for Settings {
    fn build(&self, context: &mut Context<'_>) -> Result<Made, String> {
        let location =
            context.exchange.ok_or("queue: workers cannot reach an exchange that is in memory")?;
        let queue = Queue {
            location: location.clone(),
            exchange: context.shared.exchange.clone(),
            topic: self.topic.clone(),
            io: self.io,
        };
        Ok(Built { reads_json: self.io == Io::Json, timeout: LONG_TIMEOUT, ..Built::new(queue) }
            .into())
    }

    fn link(&self, listener: &mut Listener, links: &Links<'_>) -> Vec<String> {
        listener.only_waits = true;
        let topic = &*self.topic;
        Vec::from_iter(links.names.contains(&topic).then(|| {
            format!(
                "queue: \"{topic}\" is the topic on which that listener is called; \
                 the workers need another, such as {topic}.request"
            )
        }))
    }
}

struct Queue {
    location: Location,
    exchange: Arc<OnceCell<ExchangeClient>>,
    topic: String,
    io: Io,
}

impl Handler for Queue {
    fn handle(&self, delivery: Delivery) -> Handled<'_> {
        Box::pin(self.ask(delivery))
    }
}

impl Queue {
    async fn ask(&self, delivery: Delivery) -> Result<Output, Huh> {
        let exchange =
            self.exchange.get_or_try_init(|| ExchangeClient::open(&self.location)).await?;
        let id = job_id(&delivery.id());
        let mut notifier = exchange.notifier(&id).await;
        let body = String::from_utf8(self.io.input(delivery.payload())?)
            .map_err(|_| Huh::invalid("a job's body must be text"))?;
        let producer = Some(delivery.message().to().to_owned());
        let job = exchange
            .publish(Draft {
                id: Some(id),
                topic: self.topic.clone(),
                body,
                producer,
                ..Draft::default()
            })
            .await?;
        exchange.reopen(&Record { topic: self.topic.clone(), ..job.clone() }).await?;
        let mut guard = WithdrawOnDrop { exchange, job: Some(&job) };
        let (status, result) = loop {
            let ended = exchange
                .claims(&job.id)
                .await?
                .into_iter()
                .find_map(|claim| Some((claim.status, claim.result_id?)));
            match ended {
                Some((status, result)) => break (status, exchange.find(&result).await?),
                None => notifier.wait(Duration::from_millis(250)).await,
            }
        };
        guard.job = None;
        let body = result.ok_or_else(|| Huh::failed("the worker's reply is no longer kept"))?.body;
        match status {
            _ if status == ClaimStatus::Completed.as_str() => {
                self.io.output(body.as_bytes(), &delivery.table.limits.text)
            }
            _ if status == ClaimStatus::TimedOut.as_str() => Err(Huh::new(Code::Timeout, body)),
            _ => Err(Huh::failed(body)),
        }
    }
}

/// Takes the job back if the handler times out or is cancelled.
struct WithdrawOnDrop<'a> {
    exchange: &'a ExchangeClient,
    job: Option<&'a Record>,
}

impl Drop for WithdrawOnDrop<'_> {
    fn drop(&mut self) {
        self.job.inspect(|job| self.exchange.withdraw(job.id.clone()));
    }
}
