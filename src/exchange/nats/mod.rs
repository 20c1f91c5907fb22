//! The exchange on NATS JetStream, which any number of nodes, scripts and workers share.

mod chain;
mod connect;
mod encoded;
mod jobs;
mod journal;
mod keyed_stream;
mod losses;
mod messages;
mod retries;
mod shared_record;
mod streams;
mod values;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use async_nats::{Client, Subscriber, jetstream};
use futures_util::future::BoxFuture;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tokio::sync::{Semaphore, SemaphorePermit};

pub(crate) use chain::{Head, JournalWriter};
pub(crate) use connect::{NatsSettings, Secret};
pub(crate) use encoded::{Encoded, encode};
pub(crate) use journal::Journal;
pub(crate) use keyed_stream::{Entry, KeyedStream};
pub(crate) use losses::report_loss;

use self::keyed_stream::Session;
use super::{Done, ExchangeError, Identity, millis};

/// A connection, and one organism's streams behind it.
#[derive(Clone)]
pub(crate) struct Nats(Arc<Connection>);

#[derive(Clone)]
pub(crate) struct Connection {
    pub client: Client,
    /// Those of the file, but with the cluster's lease.
    pub settings: NatsSettings,
    pub identity: Identity,
    /// The pump's commits, the signed changes, and the handlers' values. Nothing expires.
    pub journal: KeyedStream,
    /// Messages, and what is known about them, until retention takes them.
    pub messages: KeyedStream,
    /// The deliveries that wait for a node, or that one is running.
    pub work: KeyedStream,
    /// What came of those, for long enough that a successor finds it, and recent receipts.
    pub results: KeyedStream,
    /// The published jobs that no one has finished with. Nothing expires.
    jobs: KeyedStream,
    session: Arc<Session>,
    /// The file's lease.
    own_lease: Duration,
    /// What the server's clock said, and when.
    clock: Arc<Mutex<Option<(i64, Instant)>>>,
    /// [`Nats::interruptions`], when the pump last looked for published messages.
    scanned: Arc<AtomicU64>,
}

/// Who connects.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ConnectionRole {
    /// It may change the streams' settings, and waits out any outage.
    Node,
    /// A node that changes no settings.
    Guest,
    Script,
}

#[derive(Serialize, Deserialize)]
struct Format {
    version: u32,
    secret: [u8; 16],
    prefix: u64,
}

const VERSION: u32 = 1;

/// For how many leases NATS may be out of order before anyone who waits for it is given an error.
pub(crate) const PATIENCE_LEASES: u32 = 12;

impl std::ops::Deref for Nats {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.0
    }
}

impl Nats {
    pub fn connect(settings: &NatsSettings, role: ConnectionRole) -> BoxFuture<'_, Done<Self>> {
        Box::pin(async move {
            let client = settings.dial().await?;
            let mut context = jetstream::new(client.clone());
            context.set_timeout((settings.lease / 2).max(Duration::from_secs(1)));
            let (retries, transfers) = (Default::default(), Semaphore::new(2));
            let session = Arc::new(Session { context, role, retries, transfers });
            let (journal, stored) =
                streams::open(&session, settings, "journal", settings.replicas).await?;
            let lease = streams::stored_lease(&stored).unwrap_or(settings.lease);
            let identity = tokio::select! {
                identity = identity(&journal) => identity?,
                error = given_up(&session, lease) => return Err(error),
            };
            let open = |kind| streams::open(&session, settings, kind, stored.num_replicas);
            Ok(Self(Arc::new(Connection {
                messages: open("messages").await?.0,
                work: open("work").await?.0,
                results: open("results").await?.0,
                jobs: open("jobs").await?.0,
                journal,
                client,
                settings: NatsSettings { lease, ..settings.clone() },
                identity,
                session: session.clone(),
                own_lease: settings.lease,
                clock: Arc::default(),
                scanned: Arc::default(),
            })))
        })
    }

    /// A subject for what is not stored.
    pub fn subject(&self, name: &str) -> String {
        format!("xmlpump.{}.{name}", token(&self.settings.organism))
    }

    /// It may be lost, so whoever waits for it must also look for themselves.
    pub fn signal<'a>(&'a self, name: &'a str, bytes: Vec<u8>) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            // The client would keep it for later, when it is stale.
            if !self.is_connected() {
                return;
            }
            let sending = self.client.publish(self.subject(name), bytes.into());
            tokio::time::timeout(self.settings.lease, sending).await.ok();
        })
    }

    pub fn is_connected(&self) -> bool {
        self.client.connection_state() == async_nats::connection::State::Connected
    }

    pub fn listen<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Done<Subscriber>> {
        Box::pin(async move { self.client.subscribe(self.subject(name)).await.map_err(failure) })
    }

    /// Why some operation has kept failing for a lease, if one has.
    pub fn stall(&self) -> Option<String> {
        self.session.retries.failing_for(self.settings.lease)
    }

    /// Ends when some operation has kept failing for [`PATIENCE_LEASES`].
    pub async fn given_up(&self) -> ExchangeError {
        given_up(&self.session, self.settings.lease).await
    }

    /// Ends if the server has lost a whole stream, which no waiting will bring back. A NATS cluster
    /// that is starting may say so for a moment.
    pub async fn wiped(&self) -> ExchangeError {
        let mut times = 0;
        while times < 4 {
            tokio::time::sleep(self.settings.lease).await;
            times = if self.is_wiped().await { times + 1 } else { 0 };
        }
        failure("the server no longer has this organism's streams")
    }

    async fn is_wiped(&self) -> bool {
        let reading = self.journal.value::<Format>("format");
        // Whoever has connected since has made the streams anew.
        if let Ok(Ok(format)) = tokio::time::timeout(self.settings.lease / 4, reading).await {
            if format.is_none_or(|format| format.prefix != self.identity.prefix) {
                return true;
            } else if self.stall().is_none() {
                return false;
            }
        }
        for stream in [&self.journal, &self.messages, &self.work, &self.results, &self.jobs] {
            if stream.is_gone().await {
                return true;
            }
        }
        false
    }

    /// The time by the server's clock, in milliseconds since 1970. Workers' leases are set and read
    /// by it, since their own clocks may differ.
    async fn now(&self) -> Done<i64> {
        let clock = || self.clock.lock().unwrap_or_else(PoisonError::into_inner);
        let known = *clock();
        if let Some((time, at)) = known.filter(|(_, at)| at.elapsed() < Duration::from_secs(1)) {
            return Ok(time + at.elapsed().as_millis() as i64);
        }
        let info = self.jobs.info().await?;
        let time = info["ts"].as_str().and_then(|text| humantime::parse_rfc3339(text).ok());
        let time = millis(time.ok_or_else(|| failure("the server does not say what time it is"))?);
        *clock() = Some((time, Instant::now()));
        Ok(time)
    }

    /// It grows whenever a server may have restarted, and so lost entries.
    fn interruptions(&self) -> u64 {
        self.session.retries.count() + self.client.statistics().connects.load(Relaxed)
    }

    /// Waits for a turn to encode and write a value of about this size.
    pub async fn transfer(&self, bytes: usize) -> Option<SemaphorePermit<'_>> {
        if bytes > encoded::CHUNK_BYTES {
            self.session.transfers.acquire().await.ok()
        } else {
            None
        }
    }

    /// The most bytes that one message of ours holds, with room left for its headers.
    pub fn piece_bytes(&self) -> usize {
        keyed_stream::piece_bytes(&self.client)
    }
}

async fn given_up(session: &Session, lease: Duration) -> ExchangeError {
    loop {
        tokio::time::sleep(lease).await;
        if let Some(why) = session.retries.failing_for(PATIENCE_LEASES * lease) {
            return failure(why);
        }
    }
}

async fn identity(journal: &KeyedStream) -> Done<Identity> {
    // A server that is full can still be read.
    if journal.last("format").await?.is_none() {
        let Identity { secret, prefix } = Identity::default();
        journal.put("format", 0, "", encode(&Format { version: VERSION, secret, prefix })).await?;
    }
    let entry = journal.last("format").await?.ok_or_else(|| failure("its format is missing"))?;
    let format: serde_json::Value = journal.read(&entry).await?.unwrap_or_default();
    if format["version"] != VERSION {
        let found = &format["version"];
        return Err(failure(format!(
            "it has format {found}, and this xmlpump knows only {VERSION}"
        )));
    }
    let Format { secret, prefix, .. } = serde_json::from_value(format).map_err(failure)?;
    Ok(Identity { secret, prefix })
}

/// Any text as one token of a subject, or as part of a name. No two texts give the same.
pub(crate) fn token(text: &str) -> String {
    use std::fmt::Write;
    let mut out = String::new();
    for byte in text.bytes() {
        match byte {
            b'a'..=b'z' | b'0'..=b'9' | b'-' => out.push(byte.into()),
            _ => _ = write!(out, "_{byte:02x}"),
        }
    }
    if out.is_empty() || out.len() > 48 {
        out = "__".into();
        Sha256::digest(text)[..16].iter().for_each(|byte| _ = write!(out, "{byte:02x}"));
    }
    out
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Done<T> {
    serde_json::from_slice(bytes).map_err(|error| failure(format!("a record is damaged: {error}")))
}

fn failure(why: impl std::fmt::Display) -> ExchangeError {
    ExchangeError(format!("the exchange on NATS: {why}"))
}

#[test]
fn tokens_are_safe_and_distinct() {
    let long = "x".repeat(49);
    let texts = ["a.b", "a_2eb", "a b", "A.b", "*", ">", "", "__", "é/\\\0", &long, &long[1..]];
    let tokens = texts.map(token);
    assert_eq!(std::collections::HashSet::from(tokens.clone()).len(), texts.len());
    assert!(tokens.concat().bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b)));
}
