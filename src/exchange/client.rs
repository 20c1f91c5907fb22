//! The exchange as scripts and workers see it, on whichever store.

use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::Duration;

use super::{
    Claim, ClaimStatus, Done, Draft, Filter, Job, Record, Search, Versioned, scan, sqlite,
};

/// Where a durable exchange is.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Location {
    File(PathBuf),
    #[cfg(feature = "nats")]
    Nats(Box<super::nats::NatsSettings>),
}

/// Its clones share one connection.
#[derive(Clone)]
pub(crate) enum ExchangeClient {
    Sqlite(sqlite::ExchangeClient),
    #[cfg(feature = "nats")]
    Nats(super::nats::Nats),
}

/// An advisory signal. A missed one costs only time, because every waiter also looks again by itself.
pub(crate) enum Notifier {
    Sqlite(sqlite::Notifier),
    #[cfg(feature = "nats")]
    Nats(async_nats::Subscriber),
    #[cfg(feature = "nats")]
    Silent,
}

/// What the one worker that takes published messages into the pump knows of its own progress.
#[derive(Default)]
pub(crate) struct Intake {
    topics: Vec<String>,
    #[cfg(feature = "nats")]
    cursor: [u64; 2],
}

/// Both stores have a method of this name and form.
macro_rules! either {
    ($client:ident.$method:ident($($argument:expr),*)) => {
        match $client {
            ExchangeClient::Sqlite(client) => client.$method($($argument),*).await,
            #[cfg(feature = "nats")]
            ExchangeClient::Nats(nats) => nats.$method($($argument),*).await,
        }
    };
}

impl ExchangeClient {
    pub async fn open(location: &Location) -> Done<Self> {
        match location.clone() {
            Location::File(path) => {
                crate::task::blocking(move || sqlite::ExchangeClient::open(&path))
                    .await
                    .map(Self::Sqlite)
            }
            #[cfg(feature = "nats")]
            Location::Nats(settings) => {
                super::nats::Nats::connect(&settings, super::nats::ConnectionRole::Script)
                    .await
                    .map(Self::Nats)
            }
        }
    }

    /// For a command that does one thing at a time. Its calls to SQLite block the thread.
    pub async fn open_blocking(location: &Location) -> Done<Self> {
        match location {
            Location::File(path) => sqlite::ExchangeClient::open_blocking(path).map(Self::Sqlite),
            #[cfg(feature = "nats")]
            Location::Nats(_) => Self::open(location).await,
        }
    }

    /// Also gives the path of the copy, if it has just made one of plugboard's own database.
    pub async fn open_for_plugboard(path: PathBuf) -> Done<(Self, Option<PathBuf>)> {
        let opened = crate::task::blocking(move || sqlite::open_for_plugboard(&path)).await;
        opened.map(|(client, copy)| (Self::Sqlite(client), copy))
    }

    /// A notifier for a topic, a conversation or [`JOBS`](super::JOBS). Make it before looking, so that
    /// nothing falls between.
    pub async fn notifier(&self, subject: &str) -> Notifier {
        match self {
            Self::Sqlite(client) => Notifier::Sqlite(client.notifier(subject)),
            #[cfg(feature = "nats")]
            Self::Nats(nats) => {
                nats.notifications(subject).await.map_or(Notifier::Silent, Notifier::Nats)
            }
        }
    }

    /// A draft whose id is taken already is not published again; the first is given instead.
    pub async fn publish(&self, draft: Draft) -> Done<Record> {
        either!(self.publish(draft))
    }

    /// The next messages that match, oldest first. It gives a page at a time; none means no more.
    pub async fn read(&self, filter: Filter) -> Done<Vec<Record>> {
        either!(self.read(filter))
    }

    /// Up to `most` of a conversation's messages: the first, or those `around` the one with this id.
    pub async fn conversation(
        &self,
        id: &str,
        most: usize,
        mut around: Option<&str>,
    ) -> Done<Vec<Record>> {
        let mut all = VecDeque::new();
        let visit = |record: Record| {
            around.take_if(|id| *id == record.id);
            if around.is_some() && all.len() >= most / 2 {
                all.pop_front();
            }
            all.push_back(record);
            if all.len() < most { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        scan(id, |filter| self.read(filter), visit).await?;
        Ok(all.into())
    }

    pub async fn find(&self, id: &str) -> Done<Option<Record>> {
        either!(self.find(id))
    }

    /// What a bounded look finds, and where the next should start if there is more to look at.
    pub async fn search(&self, search: &Search) -> Done<(Vec<Record>, Option<i64>)> {
        either!(self.search(search))
    }

    /// Claims the oldest free job of a topic. `worker` is its group and its instance.
    pub async fn claim(
        &self,
        topic: &str,
        worker: [String; 2],
        lease: Duration,
    ) -> Done<Option<Job>> {
        let topics = vec![topic.to_owned()];
        let jobs = match self {
            Self::Sqlite(client) => client.claim(topics, worker, lease, 1).await,
            #[cfg(feature = "nats")]
            Self::Nats(nats) => {
                nats.claim(&topics, (&worker, lease), 1, (&mut [0; 2], false)).await
            }
        };
        Ok(jobs?.pop())
    }

    /// Claims jobs for the pump, those that an earlier pump had claimed among them.
    pub async fn claim_for(
        &self,
        intake: &mut Intake,
        topics: Vec<String>,
        most: usize,
    ) -> Done<Vec<Job>> {
        /// The next pump frees these jobs, so the lease need never run out.
        const LEASE: Duration = Duration::from_secs(365 * 24 * 3600);
        let (worker, is_new) =
            ([Intake::GROUP.into(), std::process::id().to_string()], intake.topics != topics);
        if is_new {
            *intake = Intake::default();
            intake.topics.clone_from(&topics);
        }
        match self {
            Self::Sqlite(client) => {
                if is_new {
                    client.release(Intake::GROUP).await?;
                }
                client.claim(topics, worker, LEASE, most).await
            }
            #[cfg(feature = "nats")]
            Self::Nats(nats) => {
                nats.claim(&topics, (&worker, LEASE), most, (&mut intake.cursor, true)).await
            }
        }
    }

    /// Extends a lease, and says whether it was still the holder's.
    pub async fn renew(&self, job: &Job, lease: Duration) -> Done<bool> {
        either!(self.renew(job, lease))
    }

    /// Ends claims, each together with publishing its follow-up. Returns how many were still held.
    pub async fn complete(&self, endings: Vec<(Job, ClaimStatus, Option<Draft>)>) -> Done<usize> {
        either!(self.complete(endings))
    }

    /// Makes a message a job on its topic, unless a worker has finished it.
    pub async fn reopen(&self, message: &Record) -> Done<()> {
        either!(self.reopen(message))
    }

    /// Takes back a job that is no longer wanted. Its worker, if it has one, loses the lease.
    pub fn withdraw(&self, id: String) {
        match self.clone() {
            Self::Sqlite(client) => client.withdraw(id),
            #[cfg(feature = "nats")]
            Self::Nats(nats) => drop(crate::task::spawn(async move { nats.withdraw(&id).await })),
        }
    }

    /// A message's claims, oldest first.
    pub async fn claims(&self, id: &str) -> Done<Vec<Claim>> {
        either!(self.claims(id))
    }

    /// The dead letters after number `after`, a page at a time, each with its number.
    pub async fn dead_letters(&self, after: i64) -> Done<Vec<(i64, Record)>> {
        either!(self.dead_letters(after))
    }

    /// Publishes a dead letter again, once. `None` if it is not one, or cannot be.
    pub async fn resend(&self, id: &str) -> Done<Option<Record>> {
        either!(self.resend(id))
    }

    pub(super) async fn value(&self, key: &str) -> Done<Versioned> {
        either!(self.value(key))
    }

    pub(super) async fn set_value(&self, key: &str, value: Versioned) -> Done<bool> {
        either!(self.set_value(key, value))
    }

    /// Lets the last signals go out, before the process ends.
    pub async fn flush(&self) {
        #[cfg(feature = "nats")]
        if let Self::Nats(nats) = self {
            tokio::time::timeout(Duration::from_secs(1), nats.client.flush()).await.ok();
        }
    }

    /// One tracked request that has ended, with the reply that ended it. No one is given it again.
    pub async fn take_notice(&self) -> Done<Option<(Record, Record)>> {
        either!(self.take_notice())
    }
}

impl Intake {
    pub const GROUP: &str = "exchange";
}

impl Notifier {
    /// Waits for a signal, or for `recheck` if none comes.
    pub async fn wait(&mut self, recheck: Duration) {
        match self {
            Self::Sqlite(notifier) => notifier.wait(recheck).await,
            #[cfg(feature = "nats")]
            Self::Nats(signals) => {
                use futures_util::{FutureExt, StreamExt};
                tokio::time::timeout(recheck, signals.next()).await.ok();
                while signals.next().now_or_never().flatten().is_some() {}
            }
            #[cfg(feature = "nats")]
            Self::Silent => tokio::time::sleep(recheck).await,
        }
    }
}
