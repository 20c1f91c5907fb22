//! A message as text, for the saved state and for other nodes.
//!
//! [`Packed`] is part of the stored format: a field may be added with a default, but none may be
//! renamed or change its meaning without a migration.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::Table;
use crate::message::{Kind, Message, Name, Payload, Repaired, Role, ThreadKey};
use crate::xml;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Packed {
    pub id: u64,
    kind: Name,
    role: Role,
    from: Name,
    to: Name,
    payload: Xml,
    #[serde(default, rename = "lane", skip_serializing_if = "ThreadKey::is_none")]
    thread_key: ThreadKey,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    in_reply_to: Option<u64>,
    /// The JSON form, where no schema could give it back. It is text, since it may be nested as
    /// deep as a parser allows.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    value: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    repaired: Option<Repaired>,
    /// The listener that a huh is about.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    about: Option<Name>,
}

/// A payload's text, which is not copied in order to be written.
#[derive(Debug, Clone)]
enum Xml {
    Shared(Payload),
    Read(String),
}

impl Xml {
    fn into_string(self) -> String {
        match self {
            Self::Shared(payload) => payload.xml().into(),
            Self::Read(text) => text,
        }
    }
}

impl Serialize for Xml {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(match self {
            Self::Shared(payload) => payload.xml(),
            Self::Read(text) => text,
        })
    }
}

impl<'de> Deserialize<'de> for Xml {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer).map(Self::Read)
    }
}

impl Packed {
    pub fn new(message: &Message) -> Self {
        Self {
            id: message.id,
            kind: Name::new_static(message.kind.as_str()),
            role: message.role,
            from: message.from.clone(),
            to: message.to.clone(),
            payload: Xml::Shared(message.payload.clone()),
            thread_key: message.thread_key,
            in_reply_to: Some(message.in_reply_to).filter(|call| *call != 0),
            value: message.payload.untyped_json().map(|json| json.to_string()),
            repaired: None,
            about: None,
        }
    }

    /// With its repairs, and the listener that a huh is about, for a pump that has yet to count them.
    #[cfg(feature = "nats")]
    pub fn with_metadata(message: &Message) -> Self {
        let payload = &message.payload;
        let about = payload.huh().and_then(|huh| huh.listener()).cloned();
        Self { repaired: payload.repaired().cloned(), about, ..Self::new(message) }
    }

    /// Unless `trusts_calls`, a call gets no contract, and so is checked against today's before it runs.
    pub fn unpack(self, table: &Table, trusts_calls: bool) -> Option<Message> {
        let Self {
            id,
            kind,
            role,
            from,
            to,
            payload,
            thread_key,
            in_reply_to,
            value,
            repaired,
            about,
        } = self;
        let (kind, payload) = (Kind::parse(&kind)?, payload.into_string());
        let root = xml::local_part(payload.get(1..xml::name_end(&payload, 1))?);
        let pipeline = match kind {
            Kind::Call => table.get(&to).map(|listener| &listener.pipeline),
            _ => table.get(&from).and_then(|listener| {
                listener.returns.iter().find(|reply| reply.contract.root() == root)
            }),
        };
        let contract = pipeline.map(|pipeline| pipeline.contract.clone()).filter(|contract| {
            contract.root() == root
                && (trusts_calls || kind != Kind::Call || contract.source().is_none())
        });
        let payload = Payload::restore(payload, contract)?
            .made_from_stored(value.as_deref())
            .with_metadata(repaired, about);
        Some(Message {
            id,
            kind,
            role,
            from,
            to,
            thread_key,
            in_reply_to: in_reply_to.unwrap_or(0),
            payload,
        })
    }
}

/// Gives a message that was read back from the exchange its contract, which types its JSON.
pub(super) fn with_contract(message: Message, table: &Table) -> Message {
    let is_untyped = message.kind != Kind::Huh && message.payload.contract().is_none();
    is_untyped.then(|| Packed::new(&message).unpack(table, true)).flatten().unwrap_or(message)
}
