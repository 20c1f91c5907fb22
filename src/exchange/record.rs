//! Messages and claims as every durable exchange stores them, and as scripts see them.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Identity, Origin, Posted};
use crate::message::{Kind, Message, Payload, Repair, Role, ThreadId};
use crate::xml;

/// A stored message.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Record {
    #[serde(skip)]
    pub seq: i64,
    pub id: String,
    pub topic: String,
    pub body: String,
    #[serde(with = "as_date")]
    pub created_at: i64,
    pub parent_id: Option<String>,
    pub conversation_id: String,
    pub producer: Option<String>,
    pub metadata: Value,
}

/// A message to publish. With no conversation, it joins its parent's or starts its own.
#[derive(Debug, Clone, Default)]
pub(crate) struct Draft {
    pub id: Option<String>,
    pub topic: String,
    pub body: String,
    pub parent_id: Option<String>,
    pub conversation_id: Option<String>,
    pub producer: Option<String>,
    pub metadata: Value,
}

/// Which messages to read. Those that are given must all match.
#[derive(Debug, Clone, Default)]
pub(crate) struct Filter {
    pub topic: Option<String>,
    pub conversation: Option<String>,
    /// The `seq` of the last one already read.
    pub after: i64,
}

/// A look back through the messages, newest first.
#[derive(Debug, Clone)]
pub(crate) struct Search {
    /// In ASCII lower case. If it is empty, the messages that came from outside are found.
    pub text: String,
    /// The same, as it would stand in a payload.
    pub escaped: String,
    /// Where the last look stopped.
    pub before: Option<i64>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Claim {
    pub id: i64,
    pub worker_group: String,
    pub worker_instance_id: String,
    #[serde(with = "as_date")]
    pub claimed_at: i64,
    #[serde(with = "as_date")]
    pub lease_until: i64,
    pub status: String,
    pub completed_at: Option<String>,
    /// The message that its worker published.
    pub result_id: Option<String>,
}

/// How a worker ends its claim.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum ClaimStatus {
    Completed,
    Failed,
    TimedOut,
}

/// A message on which the holder has a lease.
#[derive(Debug, Clone)]
pub(crate) struct Job {
    pub claim: i64,
    pub message: Record,
}

/// The id of the job that a `queue` listener makes of a delivery, by which it is found after a crash.
pub(crate) fn job_id(delivery: &str) -> String {
    format!("{delivery}.job")
}

/// What follows from a published message is stored in that message's conversation.
pub(super) fn conversation_id(origin: Option<&Origin>, own: ThreadId) -> String {
    origin.map_or_else(|| own.to_string(), |origin| origin.conversation_id.clone())
}

/// Whether [`Exchange::replies`](super::Exchange::replies) gives the message with this id.
pub(super) fn is_replayed(
    id: u64,
    answers: Option<u64>,
    turn: Option<u64>,
    with_inner: bool,
) -> bool {
    match answers {
        Some(own) => turn.is_none_or(|turn| turn == own),
        None => with_inner && turn.is_none_or(|turn| turn < id),
    }
}

impl Record {
    /// Where its successes and failures are looked for: as `request` asked, or else by convention.
    pub fn reply_topics(&self) -> [String; 2] {
        let stem = self.topic.strip_suffix(".request").unwrap_or(&self.topic);
        [("success_topic", "done"), ("failure_topic", "failed")].map(|(key, ending)| {
            self.metadata["reply"][key]
                .as_str()
                .map_or_else(|| format!("{stem}.{ending}"), str::to_owned)
        })
    }

    /// `None` unless it is one of the pump's messages.
    pub fn into_message(self) -> Option<Message> {
        let pump = &self.metadata["pump"];
        let message = Message::new(
            pump["serial"].as_u64()?,
            Kind::parse(pump["kind"].as_str()?)?,
            self.producer?.into(),
            pump["to"].as_str()?.into(),
            Payload::restore(self.body, None)?.made_from_stored(pump["value"].as_str()),
        );
        Some(Message { in_reply_to: pump["in_reply_to"].as_u64().unwrap_or(0), ..message })
    }

    /// Whether the pump sent it to a listener.
    pub(super) fn is_delivery(&self) -> bool {
        self.metadata["pump"].is_object() && self.metadata["pump"]["answers"].is_null()
    }

    /// What to publish in order to try a dead letter again. The thread that a delivery was for has
    /// ended, so the `call` that began it goes to its listener again.
    pub(super) fn retry_draft(self, call: Option<Self>) -> Option<Draft> {
        let parent_id = Some(self.id.clone());
        let Self { topic, body, conversation_id, producer, metadata, .. } = if self.is_delivery() {
            let topic = self.metadata["pump"]["to"].as_str()?.into();
            Self { topic, metadata: Value::Null, ..call? }
        } else {
            self
        };
        let conversation_id = Some(conversation_id);
        Some(Draft { id: None, topic, body, parent_id, conversation_id, producer, metadata })
    }
}

impl Draft {
    pub(super) fn into_record(self) -> Record {
        let Self { id, topic, body, parent_id, conversation_id, producer, metadata } = self;
        let id = id.unwrap_or_else(|| uuid::Uuid::new_v4().to_string());
        let conversation_id = conversation_id.unwrap_or_else(|| id.clone());
        Record {
            seq: 0,
            id,
            topic,
            body,
            created_at: now(),
            parent_id,
            conversation_id,
            producer,
            metadata,
        }
    }
}

impl Search {
    pub fn new(text: &str, before: Option<i64>) -> Self {
        let (text, mut escaped) = (text.to_ascii_lowercase(), String::new());
        match text
            .split('<')
            .skip(1)
            .any(|rest| rest.starts_with(|c: char| c.is_alphabetic() || c == '/'))
        {
            true => escaped = text.replace('&', "&amp;"),
            false => xml::push_text(&mut escaped, &text),
        }
        Self { text, escaped, before }
    }

    /// The record if it matches, with its body cut down to the part that does.
    pub fn hit(&self, mut record: Record) -> Option<Record> {
        let find = |text: &str| {
            let text = text.to_ascii_lowercase();
            text.find(&self.text).or_else(|| text.find(&self.escaped))
        };
        let at = match self.text.as_str() {
            "" => record.parent_id.is_none().then_some(0),
            _ => find(&record.body).or_else(|| {
                let fields =
                    [&record.topic, &record.conversation_id].into_iter().chain(&record.producer);
                fields.into_iter().find_map(|field| find(field)).map(|_| 0)
            }),
        }?;
        let from = if at < 80 { 0 } else { record.body.floor_char_boundary(at - 24) };
        record.body =
            format!("{}{}", if from > 0 { "…" } else { "" }, xml::clip(&record.body[from..], 200));
        Some(record)
    }
}

impl Claim {
    /// One whose lease has run out shows as expired.
    pub(super) fn up_to_date(mut self) -> Self {
        if self.status == "active" && self.lease_until <= now() {
            self.status = "expired".into();
        }
        self
    }
}

impl ClaimStatus {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Completed => "completed",
            Self::Failed => "failed",
            Self::TimedOut => "timed_out",
        }
    }
}

impl Job {
    pub(super) fn follow_up(&self, draft: Draft) -> Draft {
        let Record { id, conversation_id, .. } = &self.message;
        Draft {
            parent_id: Some(id.clone()),
            conversation_id: Some(conversation_id.clone()),
            ..draft
        }
    }

    /// A job whose lease keeps running out is taken to be what kills its workers.
    pub(super) fn dead_letter_notice(&self, attempts: i64, group: &str) -> Option<Draft> {
        const MAX_ATTEMPTS: i64 = 5;
        (attempts >= MAX_ATTEMPTS).then(|| Draft {
            topic: format!("{}.timed_out", self.message.topic),
            body: format!(
                "{attempts} workers in a row let their lease on it run out, so it is a dead letter"
            ),
            producer: Some(group.into()),
            ..Draft::default()
        })
    }
}

impl Posted {
    /// Whether it answers a published message, and so is a job itself.
    pub(super) fn is_offered(&self) -> bool {
        self.answers.is_some() && self.origin.is_some()
    }

    pub fn record(&self, identity: Identity) -> Record {
        Record { body: self.message.payload.xml().to_owned(), ..self.heading(identity) }
    }

    /// All of its record but the body.
    pub(super) fn heading(&self, identity: Identity) -> Record {
        Record {
            seq: 0,
            id: identity.message_id(self.message.id),
            topic: self.topic(),
            body: String::new(),
            created_at: millis(self.at),
            parent_id: (self.parent > 0)
                .then(|| identity.message_id(self.parent))
                .or(self.origin.as_ref().map(|origin| origin.id.clone())),
            conversation_id: self.conversation_id(),
            producer: Some(self.message.from.to_string()),
            metadata: json!(self.metadata()),
        }
    }

    pub(super) fn conversation_id(&self) -> String {
        conversation_id(self.origin.as_deref(), self.conversation)
    }

    pub(super) fn topic(&self) -> String {
        let mut topic = String::new();
        self.write_topic(&mut topic);
        topic
    }

    /// Like [`Self::write_metadata`], it replaces what `out` holds.
    pub(super) fn write_topic(&self, out: &mut String) {
        let Message { kind, from, to, .. } = &self.message;
        out.clear();
        match (kind, self.origin.as_ref().filter(|_| self.answers.is_some())) {
            (Kind::Call, _) => out.extend([to.as_str(), ".call"]),
            (Kind::Huh, Some(origin)) => out.push_str(&origin.failure_topic),
            (_, Some(origin)) => out.push_str(&origin.success_topic),
            _ => out.extend([from.as_str(), ".", kind.as_str()]),
        }
    }

    pub(super) fn write_metadata(&self, out: &mut Vec<u8>) {
        out.clear();
        crate::json::append(out, &self.metadata());
    }

    fn metadata(&self) -> Metadata<'_> {
        let Message { id, kind, to, payload, role, in_reply_to, .. } = &self.message;
        let in_reply_to = Some(*in_reply_to).filter(|call| *call != 0 && *role != Role::Correction);
        // Only what a client is shown is read back as JSON, and text needs no help to be text.
        let is_for_client =
            (self.answers.is_some() || in_reply_to.is_some()) && self.origin.is_none();
        let value = payload.untyped_json().filter(|value| is_for_client && !value.is_string());
        let pump = PumpMetadata {
            serial: *id,
            kind: kind.as_str(),
            to,
            thread: self.thread,
            answers: self.answers,
            in_reply_to,
            value: value.map(|value| value.to_string()),
            repairs: payload.repaired().map(|repaired| &*repaired.repairs),
            raw: payload.repaired().map(|repaired| &*repaired.raw),
        };
        Metadata { pump }
    }
}

#[derive(Serialize)]
struct Metadata<'a> {
    pump: PumpMetadata<'a>,
}

#[derive(Serialize)]
struct PumpMetadata<'a> {
    serial: u64,
    kind: &'a str,
    to: &'a str,
    thread: ThreadId,
    #[serde(skip_serializing_if = "Option::is_none")]
    answers: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    in_reply_to: Option<u64>,
    /// The JSON form, where no schema could give it back. It is text, since it may be nested as
    /// deep as a parser allows.
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    repairs: Option<&'a [Repair]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    raw: Option<&'a str>,
}

/// Milliseconds since 1970, which is how times are stored.
pub(crate) fn millis(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as i64)
}

pub(super) fn now() -> i64 {
    millis(SystemTime::now())
}

/// In RFC 3339.
pub(crate) fn date(millis: i64) -> String {
    const LATEST: i64 = 253_402_300_799_999;
    let time = UNIX_EPOCH + Duration::from_millis(millis.clamp(0, LATEST) as u64);
    humantime::format_rfc3339_millis(time).to_string()
}

mod as_date {
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub fn serialize<S: Serializer>(millis: &i64, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&super::date(*millis))
    }

    pub fn deserialize<'d, D: Deserializer<'d>>(deserializer: D) -> Result<i64, D::Error> {
        let text = String::deserialize(deserializer)?;
        humantime::parse_rfc3339(&text).map(super::millis).map_err(Error::custom)
    }
}
