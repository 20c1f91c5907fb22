//! Takes what is published on a listener's topic into the running organism.
//!
//! It is a worker like any other. A crash between the pump's commit and the end of the claim does no
//! harm, because the published message's id makes a second sending a duplicate.

use std::time::Duration;

use crate::exchange::{ClaimStatus, Done, ExchangeClient, Intake, JOBS, Job, Origin};
use crate::pump::{Access, Caller, Event, Pump};

const RECHECK: Duration = Duration::from_millis(250);
const BATCH: usize = 64;

pub(super) async fn run(exchange: ExchangeClient, pump: Pump) {
    while let Err(error) = take(&exchange, &pump).await {
        tracing::error!("published messages cannot be taken: {error}");
        tokio::time::sleep(Duration::from_secs(5)).await;
    }
}

async fn take(exchange: &ExchangeClient, pump: &Pump) -> Done<()> {
    let (mut notifier, mut intake) = (exchange.notifier(JOBS).await, Intake::default());
    loop {
        let table = pump.table();
        let topics = table.callable().map(|listener| listener.name().to_string()).collect();
        drop(table);
        let jobs = exchange.claim_for(&mut intake, topics, BATCH).await?;
        if jobs.is_empty() {
            notifier.wait(RECHECK).await;
            continue;
        }
        // Replies are read from the exchange, so this client is dropped as soon as it has its receipts.
        let (client, mut events) = pump.connect(
            Caller { access: Access::Anonymous, ..Caller::operator(Intake::GROUP) },
            BATCH,
        );
        for Job { message, .. } in &jobs {
            let [success_topic, failure_topic] = message.reply_topics();
            let origin = Origin {
                id: message.id.clone(),
                conversation_id: message.conversation_id.clone(),
                success_topic,
                failure_topic,
            };
            client.send_published(message.topic.as_str().into(), &message.body, origin).await;
        }
        drop(client);
        let mut unstored = jobs.len();
        while unstored > 0 {
            match events.next().await {
                Some(Event::Stored { .. }) => unstored -= 1,
                Some(_) => {}
                // The pump is ending, and the next will claim them again.
                None => return Ok(()),
            }
        }
        exchange
            .complete(jobs.into_iter().map(|job| (job, ClaimStatus::Completed, None)).collect())
            .await?;
    }
}
