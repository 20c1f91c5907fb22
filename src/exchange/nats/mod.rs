//! The exchange on NATS JetStream, which any number of nodes, scripts and workers share.

mod connect;
mod jobs;
mod journal;
mod keyed_stream;
mod messages;

use std::sync::Arc;
use std::time::Duration;

use async_nats::jetstream::stream::{Config, RetentionPolicy};
use async_nats::jetstream::{self, Context};
use async_nats::{Client, Subscriber};
use futures_util::future::BoxFuture;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

pub(crate) use connect::{NatsSettings, Secret};
pub(crate) use journal::{Head, Journal, JournalWriter};
pub(crate) use keyed_stream::{Entry, KeyedStream};

use super::{Done, ExchangeError, Identity};

/// A connection, and one organism's streams behind it.
#[derive(Clone)]
pub(crate) struct Nats(Arc<Connection>);

pub(crate) struct Connection {
    pub client: Client,
    pub settings: NatsSettings,
    pub identity: Identity,
    /// The pump's commits, and the signed changes. Nothing expires.
    pub journal: KeyedStream,
    /// Messages, and what is known about them, until retention takes them.
    pub messages: KeyedStream,
    /// The deliveries that wait for a node, or that one is running.
    pub work: KeyedStream,
    /// What came of those, for long enough that a successor finds it.
    pub results: KeyedStream,
    /// The published jobs that no one has finished with. Nothing expires.
    jobs: KeyedStream,
}

/// Who connects.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ConnectionRole {
    /// It brings the streams into line with its settings, and waits out any outage.
    Node,
    Script,
}

#[derive(Serialize, Deserialize)]
struct Format {
    version: u32,
    secret: [u8; 16],
    prefix: u64,
}

const VERSION: u32 = 1;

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
            let open = async |name, config| {
                create(
                    &context,
                    settings,
                    role,
                    name,
                    Config { max_messages_per_subject: 1, ..config },
                )
                .await
            };
            let journal =
                create(&context, settings, ConnectionRole::Script, "journal", Config::default());
            let identity = identity(&journal.await?).await?;
            let retention = settings.retention;
            let kept = Config {
                max_age: retention.max_age,
                max_bytes: retention.max_bytes as i64,
                ..Config::default()
            };
            let recent = Config {
                max_age: Duration::from_secs(3600),
                max_bytes: settings.max_results_bytes() as i64,
                max_messages: 200_000,
                ..Config::default()
            };
            let queue = Config { retention: RetentionPolicy::WorkQueue, ..Config::default() };
            Ok(Self(Arc::new(Connection {
                journal: create(&context, settings, role, "journal", Config::default()).await?,
                messages: open("messages", kept).await?,
                work: create(&context, settings, role, "work", queue).await?,
                results: open("results", recent).await?,
                jobs: open("jobs", Config::default()).await?,
                client,
                settings: settings.clone(),
                identity,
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
            if self.client.connection_state() != async_nats::connection::State::Connected {
                return;
            }
            let sending = self.client.publish(self.subject(name), bytes.into());
            tokio::time::timeout(self.settings.lease, sending).await.ok();
        })
    }

    pub fn listen<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Done<Subscriber>> {
        Box::pin(async move { self.client.subscribe(self.subject(name)).await.map_err(failure) })
    }

    /// Ends if the server has lost the journal, which no waiting will bring back. A NATS cluster
    /// that is starting may say so for a moment.
    pub async fn wiped(&self) -> ExchangeError {
        let mut times = 0;
        while times < 4 {
            tokio::time::sleep(self.settings.lease).await;
            times = if self.journal.is_gone().await { times + 1 } else { 0 };
        }
        failure("the server no longer has this organism's streams")
    }

    /// The most bytes that one message of ours holds, with room left for its headers.
    pub fn piece_bytes(&self) -> usize {
        keyed_stream::piece_bytes(&self.client)
    }
}

async fn create(
    context: &Context,
    settings: &NatsSettings,
    role: ConnectionRole,
    keyed_stream: &str,
    config: Config,
) -> Done<KeyedStream> {
    let organism = token(&settings.organism);
    let (name, prefix) = (
        format!("xmlpump_{organism}_{keyed_stream}"),
        format!("xmlpump.{organism}.{keyed_stream}."),
    );
    let subjects = vec![format!("{prefix}>")];
    let config = Config { name: name.clone(), subjects, num_replicas: settings.replicas, ..config };
    let attempt = async || match role {
        ConnectionRole::Node => context.create_or_update_stream(config.clone()).await.map(drop),
        ConnectionRole::Script => context.get_or_create_stream(config.clone()).await.map(drop),
    };
    // Others may be creating it at this very moment.
    for wait in [100, 400, 1500] {
        if attempt().await.is_ok() {
            return KeyedStream::new(context, name, prefix, role).await;
        }
        tokio::time::sleep(Duration::from_millis(wait)).await;
    }
    attempt().await.map_err(|error| {
        ExchangeError(format!("cannot open the stream {name}; is JetStream enabled? {error}"))
    })?;
    KeyedStream::new(context, name, prefix, role).await
}

async fn identity(journal: &KeyedStream) -> Done<Identity> {
    let Identity { secret, prefix } = Identity::default();
    journal.put("format", 0, "", &encode(&Format { version: VERSION, secret, prefix })).await?;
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

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("it has only text keys")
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
