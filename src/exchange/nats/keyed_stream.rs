//! One stream, as values of any size under keys. Every write is a compare-and-set, and every
//! operation is tried again until the server answers.

use std::time::{Duration, Instant};

use async_nats::jetstream::consumer::{PullConsumer, pull};
use async_nats::jetstream::context::{GetStreamErrorKind, PublishErrorKind};
use async_nats::jetstream::message::StreamMessage;
use async_nats::jetstream::stream::{self, RawMessageError, RawMessageErrorKind, Stream};
use async_nats::jetstream::{Context, ErrorCode};
use async_nats::{Client, HeaderMap, Subscriber};
use axum::body::Bytes;
use futures_util::future::BoxFuture;
use serde::de::DeserializeOwned;

use super::{ConnectionRole, decode, failure};
use crate::exchange::Done;

#[derive(Clone)]
pub(crate) struct KeyedStream {
    context: Context,
    stream: Stream<()>,
    name: String,
    /// What every subject starts with.
    prefix: String,
    role: ConnectionRole,
}

/// A stored value. One that is too large for a message is in pieces, which were written before it.
pub(crate) struct Entry {
    pub key: String,
    pub seq: u64,
    /// A few words that can be read without fetching the pieces.
    pub note: String,
    /// The id of the write.
    write: String,
    pieces: usize,
    bytes: Bytes,
}

const NOTE: &str = "Xmlpump-Note";
const WRITE: &str = "Xmlpump-Write";
const PIECES: &str = "Xmlpump-Pieces";

pub(super) fn piece_bytes(client: &Client) -> usize {
    client.max_payload().saturating_sub(2048).clamp(1024, 1 << 20)
}

// The futures are boxed, since an `async fn` is compiled again wherever it is awaited.
impl KeyedStream {
    pub(super) async fn new(
        context: &Context,
        name: String,
        prefix: String,
        role: ConnectionRole,
    ) -> Done<Self> {
        let stream = context.get_stream_no_info(&name).await.map_err(failure)?;
        Ok(Self { context: context.clone(), stream, name, prefix, role })
    }

    /// Writes only if the key's latest entry is number `after`, or with 0 if it has none.
    /// Gives the new entry's number.
    pub fn put<'a>(
        &'a self,
        key: &'a str,
        after: u64,
        note: &'a str,
        bytes: &'a [u8],
    ) -> BoxFuture<'a, Done<Option<u64>>> {
        Box::pin(async move {
            let (write, most) =
                (uuid::Uuid::new_v4().simple().to_string(), piece_bytes(&self.context.client()));
            let (mut headers, is_large) = (HeaderMap::new(), bytes.len() > most);
            headers.insert(WRITE, write.as_str());
            if is_large {
                for (number, piece) in bytes.chunks(most).enumerate() {
                    self.publish(&format!("pieces.{key}.{write}.{number}"), 0, &headers, piece)
                        .await?;
                }
                headers.insert(PIECES, bytes.len().div_ceil(most).to_string());
            }
            if !note.is_empty() {
                headers.insert(NOTE, note);
            }
            let written =
                self.publish(key, after, &headers, if is_large { &[] } else { bytes }).await?;
            // If an answer was lost, the write may have been made and been followed by another.
            let Published::Refused { is_certain } = written else { return Ok(written.seq()) };
            if is_large && is_certain {
                self.purge(&format!("pieces.{key}.{write}.*"), None).await?;
            }
            Ok(None)
        })
    }

    async fn publish(
        &self,
        key: &str,
        after: u64,
        headers: &HeaderMap,
        bytes: &[u8],
    ) -> Done<Published> {
        let (mut headers, bytes) = (headers.clone(), Bytes::copy_from_slice(bytes));
        headers.insert(async_nats::header::NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, after.to_string());
        let mut tries = 0;
        let attempt = || {
            tries += 1;
            let sent = self.context.publish_with_headers(
                self.subject(key),
                headers.clone(),
                bytes.clone(),
            );
            async {
                match async { sent.await?.await }.await {
                    Err(error) if error.kind() == PublishErrorKind::WrongLastSequence => Ok(None),
                    answer => answer.map(|ack| Some(ack.sequence)),
                }
            }
        };
        Ok(match self.persist(attempt).await? {
            Some(seq) => Published::As(seq),
            None if tries == 1 => Published::Refused { is_certain: true },
            None => match self.last(key).await? {
                Some(last) if last.write == header(&headers, WRITE) => Published::As(last.seq),
                _ => Published::Refused { is_certain: false },
            },
        })
    }

    /// Writes in the place of `old`, unless someone else has.
    pub async fn replace(&self, old: &Entry, note: &str, bytes: &[u8]) -> Done<Option<u64>> {
        let written = self.put(&old.key, old.seq, note, bytes).await?;
        if written.is_some() {
            self.drop_pieces(old).await?;
        }
        Ok(written)
    }

    /// `pattern` is a key, and may have wildcards.
    pub fn last<'a>(&'a self, pattern: &'a str) -> BoxFuture<'a, Done<Option<Entry>>> {
        Box::pin(async move {
            let subject = self.subject(pattern);
            self.get(|| self.stream.get_last_raw_message_by_subject(&subject)).await
        })
    }

    /// The first entry after number `after`.
    pub fn next<'a>(&'a self, pattern: &'a str, after: u64) -> BoxFuture<'a, Done<Option<Entry>>> {
        Box::pin(async move {
            let subject = self.subject(pattern);
            self.get(|| self.stream.get_first_raw_message_by_subject(&subject, after + 1)).await
        })
    }

    pub fn at(&self, seq: u64) -> BoxFuture<'_, Done<Option<Entry>>> {
        Box::pin(async move { self.get(|| self.stream.get_raw_message(seq)).await })
    }

    async fn get<F>(&self, request: impl Fn() -> F) -> Done<Option<Entry>>
    where
        F: Future<Output = Result<StreamMessage, RawMessageError>>,
    {
        let found = self.persist(|| async {
            match request().await {
                Err(error) if error.kind() == RawMessageErrorKind::NoMessageFound => Ok(None),
                answer => answer.map(Some),
            }
        });
        Ok(found.await?.map(|found| Entry {
            seq: found.sequence,
            ..self.entry(&found.subject, &found.headers, found.payload)
        }))
    }

    /// A message that came by [`KeyedStream::watch_writes`] or from a consumer. It has no number.
    pub fn received(&self, message: &async_nats::Message) -> Entry {
        let headers = message.headers.clone().unwrap_or_default();
        self.entry(&message.subject, &headers, message.payload.clone())
    }

    fn entry(&self, subject: &str, headers: &HeaderMap, bytes: Bytes) -> Entry {
        Entry {
            key: subject.strip_prefix(&self.prefix).unwrap_or_default().to_owned(),
            seq: 0,
            note: header(headers, NOTE).to_owned(),
            write: header(headers, WRITE).to_owned(),
            pieces: header(headers, PIECES).parse().unwrap_or(0),
            bytes,
        }
    }

    /// `None` if some of its pieces have gone since.
    pub async fn read<T: DeserializeOwned>(&self, entry: &Entry) -> Done<Option<T>> {
        let mut whole = Vec::new();
        for number in 0..entry.pieces {
            match self.last(&format!("pieces.{}.{}.{number}", entry.key, entry.write)).await? {
                Some(piece) => whole.extend_from_slice(&piece.bytes),
                None => return Ok(None),
            }
        }
        decode(if entry.pieces == 0 { &entry.bytes } else { &whole }).map(Some)
    }

    /// The latest value under `pattern`.
    pub async fn value<T: DeserializeOwned>(&self, pattern: &str) -> Done<Option<T>> {
        let Some(entry) = self.last(pattern).await? else { return Ok(None) };
        self.read(&entry).await
    }

    /// Removes the entries under `pattern`, or only those up to a number. Says whether there were any.
    pub async fn remove(&self, pattern: &str, up_to: Option<u64>) -> Done<bool> {
        let removed = self.purge(pattern, up_to).await?;
        if removed {
            self.purge(&format!("pieces.{pattern}.>"), up_to).await?;
        }
        Ok(removed)
    }

    pub async fn drop_pieces(&self, entry: &Entry) -> Done<()> {
        if entry.pieces > 0 {
            self.purge(&format!("pieces.{}.{}.*", entry.key, entry.write), None).await?;
        }
        Ok(())
    }

    fn purge<'a>(&'a self, pattern: &'a str, up_to: Option<u64>) -> BoxFuture<'a, Done<bool>> {
        Box::pin(async move {
            let below = up_to.map_or(0, |seq| seq + 1);
            let purge =
                || self.stream.purge().filter(self.subject(pattern)).sequence(below).into_future();
            Ok(self.persist(purge).await?.purged > 0)
        })
    }

    pub fn state(&self) -> BoxFuture<'_, Done<stream::State>> {
        Box::pin(async move { Ok(self.persist(|| self.stream.get_info()).await?.state) })
    }

    /// Whether the server says that there is no such stream.
    pub(super) async fn is_gone(&self) -> bool {
        let answer = self.context.get_stream(&self.name).await;
        answer.is_err_and(|error| matches!(error.kind(), GetStreamErrorKind::JetStream(why) if why.error_code() == ErrorCode::STREAM_NOT_FOUND))
    }

    /// Every attempt to write under `pattern`, as it is made. Some may be missed.
    pub async fn watch_writes(&self, pattern: &str) -> Done<Subscriber> {
        self.context.client().subscribe(self.subject(pattern)).await.map_err(failure)
    }

    /// The consumer of this name, which all who ask for it share.
    pub fn consumer<'a>(
        &'a self,
        name: &'a str,
        pattern: &'a str,
        lease: Duration,
    ) -> BoxFuture<'a, Done<PullConsumer>> {
        Box::pin(async move {
            let config = pull::Config {
                durable_name: Some(name.into()),
                filter_subject: self.subject(pattern),
                ack_wait: lease,
                // The pump starts no more than the nodes have room for.
                max_ack_pending: -1,
                max_waiting: 8192,
                ..pull::Config::default()
            };
            self.persist(|| self.stream.create_consumer(config.clone())).await
        })
    }

    fn subject(&self, key: &str) -> String {
        format!("{}{key}", self.prefix)
    }

    async fn persist<T, E: std::fmt::Display, F: Future<Output = Result<T, E>>>(
        &self,
        mut attempt: impl FnMut() -> F,
    ) -> Done<T> {
        const SCRIPT_TIMEOUT: Duration = Duration::from_secs(60);
        let (began, mut wait) = (Instant::now(), Duration::from_millis(10));
        loop {
            let why = match attempt().await {
                Ok(answer) => return Ok(answer),
                Err(error) => format!("{}: {error}", self.name),
            };
            if self.role == ConnectionRole::Script && began.elapsed() > SCRIPT_TIMEOUT {
                return Err(failure(why));
            }
            warn_now_and_then(&why);
            tokio::time::sleep(wait).await;
            wait = (wait * 2).min(Duration::from_millis(500));
        }
    }
}

enum Published {
    As(u64),
    Refused { is_certain: bool },
}

impl Published {
    fn seq(&self) -> Option<u64> {
        if let Self::As(seq) = self { Some(*seq) } else { None }
    }
}

fn header<'a>(headers: &'a HeaderMap, name: &str) -> &'a str {
    headers.get(name).map_or("", |value| value.as_str())
}

/// In an outage thousands of operations fail together.
fn warn_now_and_then(why: &str) {
    static LAST: std::sync::Mutex<Option<Instant>> = std::sync::Mutex::new(None);
    if let Ok(mut last) = LAST.lock()
        && last.is_none_or(|last| last.elapsed() > Duration::from_secs(10))
    {
        *last = Some(Instant::now());
        tracing::warn!("waiting for NATS: {why}");
    }
}
