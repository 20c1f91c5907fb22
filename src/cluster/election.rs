//! Who coordinates. A node takes over by adding to the journal, once that has stood still for a
//! lease by the node's own clock. JetStream's compare-and-set lets only one succeed.

use std::sync::Arc;
use std::time::Duration;

use async_nats::{RequestErrorKind, Subscriber};
use futures_util::StreamExt;
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use super::Node;
use super::coordinator::{self, Leadership};
use crate::exchange::Done;
use crate::exchange::nats::{Head, JournalWriter, Nats, report_loss};

pub(super) const PING: &str = "roll";
const NEW_TERM: &str = "term";

pub(super) struct Election {
    nats: Nats,
    notifier: Subscriber,
    /// The end of the journal's stream, and since when it has been that.
    unchanged: Option<(u64, Instant)>,
    /// The number of the last commit that this node has seen or made.
    latest: u64,
    /// The life that this node is part of, once it has joined.
    life: Option<String>,
    /// Whether the journal has gone back since it last named that life.
    has_gone_back: bool,
}

/// Whether no other node runs. One that is only paused counts as running.
pub(super) async fn is_alone(nats: &Nats) -> bool {
    // The first call may be what makes the server notice that a connection is dead.
    for _ in 0..2 {
        match timeout(nats.settings.lease / 2, nats.client.request(nats.subject(PING), "".into()))
            .await
        {
            Ok(Ok(_)) => return false,
            Ok(Err(error)) if error.kind() == RequestErrorKind::NoResponders => return true,
            _ => {}
        }
    }
    false
}

impl Election {
    pub async fn new(nats: &Nats) -> Done<Self> {
        let (nats, notifier) = (nats.clone(), nats.listen(NEW_TERM).await?);
        Ok(Self { nats, notifier, unchanged: None, latest: 0, life: None, has_gone_back: false })
    }

    /// Waits until this node has won, or another is seen to be at work.
    pub async fn first(&mut self, is_alone: bool) -> Done<(Head, Option<Leadership>)> {
        let mut first_seen = None;
        loop {
            let (seq, head, leadership) = self.round(is_alone).await?;
            let has_moved = *first_seen.get_or_insert(seq) != seq;
            if leadership.is_some() || (!head.has_resigned && (has_moved || !is_alone)) {
                return Ok((head, leadership));
            }
            self.pause().await;
        }
    }

    pub async fn run(
        mut self,
        node: Arc<Node>,
        mut leadership: Option<Leadership>,
        mut left: watch::Receiver<bool>,
    ) {
        let mut has_warned = false;
        self.life = Some(node.life.clone());
        loop {
            if let Some(leadership) = leadership.take() {
                let writer = leadership.writer.clone();
                node.is_coordinator.send_replace(true);
                let leaving = async {
                    drop(left.wait_for(|left| *left).await);
                    writer.resign().await;
                    self.nats.signal(NEW_TERM, Vec::new()).await;
                };
                tokio::select! {
                    () = leaving => {}
                    Err(error) = coordinator::run(&node, leadership) => tracing::warn!("no longer coordinating: {error}"),
                }
                node.is_coordinator.send_replace(false);
                self.latest = writer.seq();
            }
            let looking = async {
                self.pause().await;
                self.round(false).await
            };
            let looked = tokio::select! {
                biased;
                _ = left.wait_for(|left| *left) => return,
                looked = looking => looked,
            };
            match looked {
                Ok((_, head, won)) => {
                    self.has_gone_back &= head.life != node.life;
                    if head.life != node.life
                        && !self.has_gone_back
                        && !std::mem::replace(&mut has_warned, true)
                    {
                        tracing::error!(
                            "the other nodes have started afresh without this one: restart it, or it will miss their changes"
                        );
                    }
                    node.term.send_if_modified(|term| std::mem::replace(term, head.term) != *term);
                    leadership = won;
                }
                Err(error) => tracing::error!("{error}"),
            }
        }
    }

    /// Looks at the journal, and takes over if it is time to.
    async fn round(&mut self, begins_life: bool) -> Done<(u64, Head, Option<Leadership>)> {
        let (nats, began) = (&self.nats, Instant::now());
        loop {
            // The pieces of a large commit are a sign of life too.
            let (last, end) = (nats.head().await?, nats.journal.state().await?.last_sequence);
            let found = last.as_ref().map_or(0, |(seq, _)| *seq);
            if found.max(end) < std::mem::replace(&mut self.latest, found) {
                report_loss("the tail of the journal, which has gone back to an earlier commit");
                self.has_gone_back = true;
            }
            // While we could not reach the server, the coordinator may not have either.
            self.unchanged
                .take_if(|(known, _)| *known != end || began.elapsed() > nats.settings.lease / 4);
            let (_, since) = *self.unchanged.get_or_insert((end, Instant::now()));
            let (seq, life) = match last {
                Some((seq, head))
                    if !head.has_resigned && since.elapsed() < nats.settings.lease =>
                {
                    return Ok((seq, head, None));
                }
                Some((seq, head)) => (seq, Some(head.life).filter(|_| !begins_life)),
                None => (0, None),
            };
            // A life that the journal has forgotten goes on.
            let life = self.life.clone().filter(|_| self.has_gone_back).or(life);
            let id = || uuid::Uuid::new_v4().simple().to_string();
            let head = Head { term: id(), life: life.unwrap_or_else(id), has_resigned: false };
            let frames = nats.listen(&format!("up.{}", head.term)).await?;
            if let Some(writer) = JournalWriter::take(nats, head.clone(), seq).await? {
                if begins_life {
                    nats.journal.remove("change.*", Some(end)).await?;
                }
                nats.signal(NEW_TERM, Vec::new()).await;
                return Ok((
                    seq,
                    head.clone(),
                    Some(Leadership { term: head.term, writer, frames }),
                ));
            }
        }
    }

    async fn pause(&mut self) {
        let wait = (self.nats.settings.lease / 5).min(Duration::from_secs(1));
        timeout(wait, self.notifier.next()).await.ok();
    }
}
