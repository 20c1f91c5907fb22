//! One stream, as values of any size under keys. Every write is a compare-and-set, and every
//! operation is tried again until the server answers.

use std::error::Error;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::jetstream::consumer::{PullConsumer, pull};
use async_nats::jetstream::context::{GetStreamErrorKind, PublishError, PublishErrorKind};
use async_nats::jetstream::message::StreamMessage;
use async_nats::jetstream::stream::{self, RawMessageError, RawMessageErrorKind, Stream};
use async_nats::jetstream::{Context, ErrorCode};
use async_nats::{Client, HeaderMap, Subscriber};
use axum::body::Bytes;
use futures_util::future::BoxFuture;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::sync::Semaphore;

use super::encoded::{CHUNK_BYTES, Encoded};
use super::retries::Retries;
use super::{ConnectionRole, decode, failure};
use crate::exchange::Done;

#[derive(Clone)]
pub(crate) struct KeyedStream {
    session: Arc<Session>,
    stream: Stream<()>,
    name: String,
    /// What every subject starts with.
    prefix: String,
}

/// What the streams of one connection share.
pub(super) struct Session {
    pub context: Context,
    pub role: ConnectionRole,
    pub retries: Retries,
    /// A value in pieces is in memory twice while it is read or written, so few are at once.
    pub transfers: Semaphore,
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
    client.max_payload().saturating_sub(2048).clamp(1024, CHUNK_BYTES)
}

// The futures are boxed, since an `async fn` is compiled again wherever it is awaited.
impl KeyedStream {
    pub(super) async fn new(session: Arc<Session>, name: String, prefix: String) -> Done<Self> {
        let stream = session.context.get_stream_no_info(&name).await.map_err(failure)?;
        Ok(Self { session, stream, name, prefix })
    }

    /// Writes only if the key's latest entry is number `after`, or with 0 if it has none.
    /// Gives the new entry's number.
    ///
    /// A value in pieces fails if NATS has no room for it, since smaller ones may still fit.
    pub fn put<'a>(
        &'a self,
        key: &'a str,
        after: u64,
        note: &'a str,
        value: Encoded,
    ) -> BoxFuture<'a, Done<Option<u64>>> {
        Box::pin(async move {
            let write = uuid::Uuid::new_v4().simple().to_string();
            let mut pieces = value.into_pieces(piece_bytes(&self.session.context.client()));
            let (mut headers, count) = (HeaderMap::new(), pieces.len());
            let is_large = count > 1;
            headers.insert(WRITE, write.as_str());
            let inline = if is_large { None } else { pieces.pop() };
            let writing = async {
                for (number, piece) in pieces.into_iter().enumerate() {
                    let key = format!("pieces.{key}.{write}.{number}");
                    let written = self.publish(&key, 0, &headers, piece, true).await?;
                    if let Published::NoRoom(_) = written {
                        return Ok(written);
                    }
                }
                if is_large {
                    headers.insert(PIECES, count.to_string());
                }
                if !note.is_empty() {
                    headers.insert(NOTE, note);
                }
                self.publish(key, after, &headers, inline.unwrap_or_default(), is_large).await
            };
            let result = match writing.await? {
                Published::As(seq) => return Ok(Some(seq)),
                // If an answer was lost, the write may have been made and been followed by another.
                Published::Refused { is_certain: false } => return Ok(None),
                Published::Refused { is_certain: true } => Ok(None),
                Published::NoRoom(why) => Err(failure(format!("{} is full: {why}", self.name))),
            };
            if is_large {
                self.purge(&format!("pieces.{key}.{write}.*"), None).await?;
            }
            result
        })
    }

    async fn publish(
        &self,
        key: &str,
        after: u64,
        headers: &HeaderMap,
        bytes: Bytes,
        needs_room: bool,
    ) -> Done<Published> {
        let mut headers = headers.clone();
        headers.insert(async_nats::header::NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, after.to_string());
        let mut tries = 0;
        let attempt = || {
            tries += 1;
            let (subject, is_certain) = (self.subject(key), tries == 1);
            let sent =
                self.session.context.publish_with_headers(subject, headers.clone(), bytes.clone());
            async move {
                match async { sent.await?.await }.await {
                    Err(error) if error.kind() == PublishErrorKind::WrongLastSequence => {
                        Ok(Published::Refused { is_certain })
                    }
                    Err(error) if needs_room && is_full(&error) => {
                        Ok(Published::NoRoom(error.to_string()))
                    }
                    answer => answer.map(|ack| Published::As(ack.sequence)),
                }
            }
        };
        let published = self.persist(attempt).await?;
        if tries > 1
            && !matches!(published, Published::As(_))
            && let Some(last) = self.last(key).await?
            && last.write == header(&headers, WRITE)
        {
            return Ok(Published::As(last.seq));
        }
        Ok(published)
    }

    /// Writes in the place of `old`, unless someone else has.
    pub async fn replace(&self, old: &Entry, note: &str, value: Encoded) -> Done<Option<u64>> {
        let written = self.put(&old.key, old.seq, note, value).await?;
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
        if entry.pieces == 0 {
            return decode(&entry.bytes).map(Some);
        }
        let (_turn, mut whole) = (self.session.transfers.acquire().await, Vec::new());
        for number in 0..entry.pieces {
            let key = format!("pieces.{}.{}.{number}", entry.key, entry.write);
            let Some(piece) = self.last(&key).await? else { return Ok(None) };
            if number == 0 {
                whole.try_reserve_exact(piece.bytes.len().saturating_mul(entry.pieces)).ok();
            }
            whole.extend_from_slice(&piece.bytes);
        }
        decode(&whole).map(Some)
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

    /// All that the server says of the stream, with the fields that our client does not know.
    pub(super) fn info(&self) -> BoxFuture<'_, Done<Value>> {
        Box::pin(async move {
            let nothing = json!({});
            self.persist(|| self.request("INFO", &nothing)).await
        })
    }

    /// One attempt at an operation of JetStream's API for streams.
    pub(super) async fn request(&self, operation: &str, body: &Value) -> Result<Value, String> {
        let subject = format!("STREAM.{operation}.{}", self.name);
        let answer: Result<Value, _> = self.session.context.request(subject, body).await;
        let answer = answer.map_err(|error| error.to_string())?;
        match answer["error"]["description"].as_str() {
            Some(why) => Err(why.into()),
            None if answer["config"].is_object() => Ok(answer),
            None => Err("its answer cannot be read".into()),
        }
    }

    /// Whether the server says that there is no such stream.
    pub(super) async fn is_gone(&self) -> bool {
        let answer = self.session.context.get_stream(&self.name).await;
        answer.is_err_and(|error| matches!(error.kind(), GetStreamErrorKind::JetStream(why) if why.error_code() == ErrorCode::STREAM_NOT_FOUND))
    }

    /// Every attempt to write under `pattern`, as it is made. Some may be missed.
    pub async fn watch_writes(&self, pattern: &str) -> Done<Subscriber> {
        self.session.context.client().subscribe(self.subject(pattern)).await.map_err(failure)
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

    /// Deletes a consumer that has gone past entry number `seq`, as it has if the stream lost its
    /// tail and gave that number again. Says whether it did.
    pub async fn reset_consumer_past(&self, name: &str, seq: u64) -> bool {
        let Ok(info) = self.stream.consumer_info(name).await else { return false };
        let is_idle = info.num_pending == 0 && info.num_ack_pending == 0;
        (is_idle || info.ack_floor.stream_sequence >= seq)
            && matches!(self.at(seq).await, Ok(Some(_)))
            && self.stream.delete_consumer(name).await.is_ok()
    }

    fn subject(&self, key: &str) -> String {
        format!("{}{key}", self.prefix)
    }

    async fn persist<T, E: std::fmt::Display, F: Future<Output = Result<T, E>>>(
        &self,
        mut attempt: impl FnMut() -> F,
    ) -> Done<T> {
        const SCRIPT_TIMEOUT: Duration = Duration::from_secs(60);
        let (began, mut retry) = (Instant::now(), None);
        loop {
            let why = match attempt().await {
                Ok(answer) => return Ok(answer),
                Err(error) => format!("{}: {error}", self.name),
            };
            if self.session.role == ConnectionRole::Script && began.elapsed() > SCRIPT_TIMEOUT {
                return Err(failure(why));
            }
            let wait = retry.get_or_insert_with(|| self.session.retries.begin()).failed(why);
            tokio::time::sleep(wait).await;
        }
    }
}

enum Published {
    As(u64),
    Refused { is_certain: bool },
    NoRoom(String),
}

fn is_full(error: &PublishError) -> bool {
    let codes = [
        ErrorCode::ACCOUNT_RESOURCES_EXCEEDED,
        ErrorCode::INSUFFICIENT_RESOURCES,
        ErrorCode::STORAGE_RESOURCES_EXCEEDED,
        ErrorCode::STREAM_STORE_FAILED,
    ];
    let cause =
        error.source().and_then(|cause| cause.downcast_ref::<async_nats::jetstream::Error>());
    cause.is_some_and(|cause| codes.contains(&cause.error_code()))
}

fn header<'a>(headers: &'a HeaderMap, name: &str) -> &'a str {
    headers.get(name).map_or("", |value| value.as_str())
}
