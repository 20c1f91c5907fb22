//! Signed changes in a cluster. Each request is stored as it was signed, and every node verifies and
//! applies them in order, so that access to NATS is not enough to make one.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ed25519_dalek::VerifyingKey;
use futures_util::StreamExt;
use tokio::sync::Mutex;

use super::reload::{Change, ChangeError, Changes, Reloader};
use crate::cluster::Node;
use crate::exchange::nats::{encode, token};
use crate::exchange::{Done, ExchangeError};
use crate::keys;
use crate::pump::Revision;
use crate::xml::{self, Bounds};

const CHANGED: &str = "change";
/// A node that joins applies them all.
const MAX_CHANGES: usize = 10_000;

pub(super) struct Replicator {
    pub node: Arc<Node>,
    keys: Vec<VerifyingKey>,
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    revision: Revision,
    /// The nonce and the id of each request so far, since a copy of one is as well signed.
    seen: HashSet<(String, String)>,
}

impl Replicator {
    /// `lives` is the file in which this node lists those that it has been part of.
    pub fn new(node: Arc<Node>, mut keys: Vec<VerifyingKey>, lives: &Path) -> Self {
        const MAX_LIVES: usize = 1000;
        let text = std::fs::read_to_string(lives).unwrap_or_default();
        let (past, life) = (text.lines().collect::<Vec<_>>(), token(&node.life));
        match past.iter().rev().position(|known| *known == life) {
            Some(0) => {}
            Some(_) => {
                tracing::error!(
                    "the journal has gone back to a life that had ended, so no change is trusted: stop every node, and start again"
                );
                keys.clear();
            }
            None if keys.is_empty() => {}
            None => {
                let kept =
                    [&past[past.len().saturating_sub(MAX_LIVES)..], &[&life]].concat().join("\n");
                lives.parent().map(std::fs::create_dir_all);
                std::fs::write(lives, kept).ok();
            }
        }
        Self { node, keys, progress: Mutex::default() }
    }

    /// What every challenge starts with. It ties a signature to this organism, and to this life of it.
    pub fn nonce_prefix(&self) -> String {
        format!("{}.{}.", token(&self.node.nats.settings.organism), self.node.life)
    }

    /// Applies the changes so far, before the node takes any part.
    pub async fn join(&self, reloader: &Reloader) -> Done<()> {
        let own = edition(reloader).await;
        self.catch_up(reloader).await?;
        if edition(reloader).await != own {
            tracing::warn!(
                "this node runs the text of the last hot-reload, and not its own file, which differs"
            );
        }
        Ok(())
    }

    async fn catch_up(&self, reloader: &Reloader) -> Done<()> {
        let mut progress = self.progress.lock().await;
        progress.revision.edition = edition(reloader).await;
        self.apply_new(reloader, &mut progress).await
    }

    pub async fn follow(self: Arc<Self>, reloader: Reloader) {
        let Ok(mut notifier) = self.node.nats.listen(CHANGED).await else { return };
        loop {
            self.catch_up(&reloader).await.unwrap_or_else(|error| tracing::error!("{error}"));
            tokio::time::timeout(self.node.nats.settings.lease / 2, notifier.next()).await.ok();
        }
    }

    /// Makes a change on every node, if it can be made on this one. `signed` is its request.
    pub async fn make(
        &self,
        reloader: &Reloader,
        change: &Change,
        signed: &str,
    ) -> Result<Changes, ChangeError> {
        let (nats, mut progress) = (&self.node.nats, self.progress.lock().await);
        if nats.head().await?.is_some_and(|(_, head)| head.life != self.node.life) {
            return Err(ChangeError::Cluster(
                "the other nodes have started afresh without this one: restart it".into(),
            ));
        }
        let seq = loop {
            self.apply_new(reloader, &mut progress).await?;
            if progress.seen.len() >= MAX_CHANGES {
                return Err(ChangeError::NeedsRestart(format!(
                    "an organism that has had {MAX_CHANGES} already"
                )));
            }
            reloader.make(change, true).await?;
            if let Some(seq) = nats
                .journal
                .put(&self.node.changes_key(), progress.revision.seq, "", encode(&signed))
                .await?
            {
                break seq;
            }
        };
        nats.signal(CHANGED, Vec::new()).await;
        let changes = self.apply_next(reloader, &mut progress).await?;
        drop(progress);
        let changes =
            changes.unwrap_or_else(|| Err(ChangeError::Cluster("the change was lost".into())))?;
        self.await_nodes(reloader, seq).await.map(|()| changes)
    }

    /// A node that is out of reach is not waited for: it catches up when it is back.
    async fn await_nodes(&self, reloader: &Reloader, seq: u64) -> Result<(), ChangeError> {
        let all_there = async {
            loop {
                let nodes = reloader.pump.nodes().await;
                if nodes.iter().all(|node| node.revision.seq >= seq) {
                    return nodes;
                }
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        let nodes = tokio::time::timeout(self.node.nats.settings.lease * 2, all_there)
            .await
            .unwrap_or_default();
        let refusals = nodes.iter().filter(|node| node.revision.seq == seq).filter_map(|node| {
            Some(format!(
                "the change was made here, but not on {}: {}",
                node.name,
                node.revision.fault.as_ref()?
            ))
        });
        Some(refusals.collect::<Vec<_>>().join("\n"))
            .filter(|all| !all.is_empty())
            .map_or(Ok(()), |all| Err(ChangeError::Cluster(all)))
    }

    async fn apply_new(&self, reloader: &Reloader, progress: &mut Progress) -> Done<()> {
        // While the servers elect a leader, an answer can be out of date, so it is asked twice.
        if self.has_lost(progress).await? {
            tokio::time::sleep(self.node.nats.settings.lease / 2).await;
            if self.has_lost(progress).await? {
                let why = "NATS's loss of a signed change that this node has applied: start the node \
                           again, and then repeat the change";
                reloader.pump.0.failure.send_replace(Some(ExchangeError(why.into())));
                return Err(ExchangeError(format!("this node stops, because of {why}")));
            }
        }
        while self.apply_next(reloader, progress).await?.is_some() {}
        self.publish(progress);
        Ok(())
    }

    /// Whether the last change that this node applied has gone, other than with the end of its life.
    /// The node cannot undo it, and would differ from every node that joined.
    async fn has_lost(&self, progress: &Progress) -> Done<bool> {
        if progress.revision.seq == 0 {
            return Ok(false);
        }
        let (nats, key) = (&self.node.nats, self.node.changes_key());
        if nats.journal.at(progress.revision.seq).await?.is_some_and(|entry| entry.key == key) {
            return Ok(false);
        }
        Ok(nats.head().await?.is_some_and(|(_, head)| head.life == self.node.life))
    }

    async fn apply_next(
        &self,
        reloader: &Reloader,
        progress: &mut Progress,
    ) -> Done<Option<Result<Changes, ChangeError>>> {
        let journal = &self.node.nats.journal;
        let Some(entry) = journal.next(&self.node.changes_key(), progress.revision.seq).await?
        else {
            return Ok(None);
        };
        let signed: String = journal.read(&entry).await.ok().flatten().unwrap_or_default();
        let result = match self.verify(&signed, &mut progress.seen) {
            Ok(change) => reloader.make(&change, false).await,
            Err(why) => Err(ChangeError::Cluster(why.into())),
        };
        let fault =
            result.as_ref().err().map(|error| xml::clip(&error.to_string(), 2048).into_owned());
        fault
            .iter()
            .for_each(|fault| tracing::error!("a change from the cluster is refused: {fault}"));
        let applied = progress.revision.applied + u64::from(fault.is_none());
        progress.revision =
            Revision { seq: entry.seq, applied, edition: edition(reloader).await, fault };
        // A node that is joining says nothing until it has them all.
        if self.node.revision.borrow().is_some() {
            self.publish(progress);
        }
        Ok(Some(result))
    }

    fn publish(&self, progress: &Progress) {
        let revision = Some(progress.revision.clone());
        self.node.revision.send_if_modified(|known| std::mem::replace(known, revision) != *known);
    }

    fn verify(
        &self,
        signed: &str,
        seen: &mut HashSet<(String, String)>,
    ) -> Result<Change, &'static str> {
        let request =
            xml::parse_document(signed, Bounds::default()).or(Err("it is not well-formed"))?;
        let mut parts = request.root().children();
        let (payload, signature) = parts.next().zip(parts.next()).ok_or("it is not signed")?;
        keys::signer(&self.keys, payload, &signature.text())
            .ok_or("no admin key of this node signed it")?;
        let [nonce, id] =
            ["nonce", "id"].map(|name| payload.attribute("", name).unwrap_or_default().to_owned());
        if !nonce.starts_with(&self.nonce_prefix()) || !seen.insert((nonce, id)) {
            return Err("it is a copy of an earlier request");
        }
        payload.children().next().and_then(Change::read).ok_or("it is no change")
    }
}

async fn edition(reloader: &Reloader) -> String {
    reloader.look(|organism| organism.settings.edition.clone()).await
}
