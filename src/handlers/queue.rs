//! `queue`: each message is a job on a topic, for whichever outside worker claims it.

use std::time::Duration;

use tokio::sync::OnceCell;

use super::Handled;
use super::io::Io;
use crate::exchange::{Board, ClaimStatus, Draft, Location, Record, job_id};
use crate::message::{Code, Huh};
use crate::pump::{Delivery, Handler, Output};

pub(crate) struct Queue {
    location: Location,
    board: OnceCell<Board>,
    topic: String,
    io: Io,
}

impl Handler for Queue {
    fn handle(&self, delivery: Delivery) -> Handled<'_> {
        Box::pin(self.ask(delivery))
    }
}

impl Queue {
    pub fn new(location: Location, topic: String, io: Io) -> Self {
        Self { location, board: OnceCell::new(), topic, io }
    }

    async fn ask(&self, delivery: Delivery) -> Result<Output, Huh> {
        let board = self.board.get_or_try_init(|| Board::open(&self.location)).await?;
        let id = job_id(&delivery.id());
        let mut bell = board.bell(&id).await;
        let body = String::from_utf8(self.io.input(delivery.payload())?)
            .map_err(|_| Huh::invalid("a job's body must be text"))?;
        let producer = Some(delivery.message().to().to_owned());
        let job = board
            .publish(Draft {
                id: Some(id),
                topic: self.topic.clone(),
                body,
                producer,
                ..Draft::default()
            })
            .await?;
        board.reopen(&Record { topic: self.topic.clone(), ..job.clone() }).await?;
        let mut wanted = Wanted { board, job: Some(&job) };
        let (status, result) = loop {
            let ended = board
                .claims(&job.id)
                .await?
                .into_iter()
                .find_map(|claim| Some((claim.status, claim.result_id?)));
            match ended {
                Some((status, result)) => break (status, board.find(&result).await?),
                None => bell.wait(Duration::from_millis(250)).await,
            }
        };
        wanted.job = None;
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
struct Wanted<'a> {
    board: &'a Board,
    job: Option<&'a Record>,
}

impl Drop for Wanted<'_> {
    fn drop(&mut self) {
        self.job.inspect(|job| self.board.withdraw(job.id.clone()));
    }
}
