//! The values that travel: payloads, `<huh>`s and the messages that carry them.

mod envelope;
mod huh;
pub(crate) mod media;
mod payload;
mod readable;
mod terminal;
mod thread_key;
mod trace;

pub(crate) use envelope::{ENVELOPE_NAMESPACE, Form};
pub use huh::{Code, Huh};
pub use payload::Payload;
pub(crate) use payload::{Repair, RepairKind, Repaired};
pub(crate) use readable::{Style, readable};
pub(crate) use terminal::{head_and_tail, left_out, without_ansi};
pub(crate) use thread_key::{ThreadCommand, ThreadKey};
pub(crate) use trace::TraceParent;

/// The name of a listener or of a client, or a label. A short one is held in place: a shared
/// count of references would pass between the cores with every message.
pub(crate) type Name = smol_str::SmolStr;

/// The sender of `<boot/>` and of every `<huh>`.
pub(crate) const SYSTEM: &str = "system";
/// The root tag of the message that starts an organism.
pub(crate) const BOOT: &str = "boot";
/// The root tag of a reply in prose, and the name that a protocol has for any reply.
pub(crate) const ANSWER: &str = "answer";

/// The namespace of the privileged channel, which no listener may have.
pub(crate) const PRIVILEGED_NAMESPACE: &str = "https://xml-pipeline.org/privileged-msg";

/// The requests about the organism itself. Each is the name and the root tag of a listener that
/// everyone may call and that is never listed.
pub(crate) const INTROSPECTION: [&str; 4] =
    ["list-capabilities", "request-schema", "request-example", "request-prompt"];

pub(crate) fn is_introspection(name: &str) -> bool {
    INTROSPECTION.contains(&name)
}

/// Whether a root tag is closed to payloads, so that none can pass for the system or an operator.
pub(crate) fn is_reserved(root: &str) -> bool {
    const RESERVED: &[&str] = &[
        "message",
        "meta",
        "from",
        "to",
        "thread",
        "huh",
        "done",
        BOOT,
        "privileged-msg",
        "privileged-response",
        "add-listener",
        "remove-listener",
        "hot-reload",
        "list-listeners",
        "get-schema",
        "get-status",
        "get-graph",
        "list-threads",
        "get-thread",
        "search-messages",
        "list-dead-letters",
        "resend-message",
        "subscribe",
        "inject-message",
        "cancel-thread",
        "list-approvals",
        "approve-call",
        "deny-call",
        "shutdown",
    ];
    RESERVED.contains(&root) || is_introspection(root)
}

/// A thread as a handler knows it: a UUID that says nothing of where the thread is in the tree.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct ThreadId(uuid::Uuid);

// As one number, which is much cheaper to hash than sixteen bytes with their length.
impl std::hash::Hash for ThreadId {
    #[inline]
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        state.write_u128(u128::from_ne_bytes(self.0.into_bytes()));
    }
}

impl ThreadId {
    pub(crate) fn random() -> Self {
        Self(uuid::Uuid::new_v4())
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }

    /// As `Display` writes it, but quicker.
    pub(crate) fn encode<'b>(&self, buffer: &'b mut [u8; 36]) -> &'b str {
        self.0.hyphenated().encode_lower(buffer)
    }

    pub(crate) fn parse(text: &str) -> Option<Self> {
        text.parse().ok().map(Self)
    }

    /// The id made of these bits, in the same form as a random one.
    pub(crate) fn from_bits(bits: u128) -> Self {
        Self(uuid::Builder::from_random_bytes(bits.to_le_bytes()).into_uuid())
    }
}

impl std::fmt::Display for ThreadId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

/// What a message is to its receiver.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// A request, which matches the receiver's contract.
    Call,
    /// An answer to a call that the receiver made.
    Reply,
    /// The system's report that something the receiver sent has failed.
    Huh,
}

impl Kind {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        [Self::Call, Self::Reply, Self::Huh].into_iter().find(|kind| kind.as_str() == text)
    }

    /// `call`, `reply` or `huh`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Call => "call",
            Self::Reply => "reply",
            Self::Huh => "huh",
        }
    }
}

/// What a message is to the thread in whose history it stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) enum Role {
    Received,
    Sent,
    /// A huh about the thread's own output, as opposed to the failure of a call that it made.
    Correction,
    /// What the listener keeps for its own later runs, such as a model's thinking.
    Note,
}

/// A payload with the sender and receiver that the pump has stamped on it.
#[derive(Debug, Clone)]
pub struct Message {
    pub(crate) id: u64,
    pub(crate) kind: Kind,
    pub(crate) role: Role,
    pub(crate) thread_key: ThreadKey,
    /// The id of the call that it answers, if it goes to a listener that made one. For a correction,
    /// that of the message whose handling gave the output. Otherwise 0.
    pub(crate) in_reply_to: u64,
    pub(crate) from: Name,
    pub(crate) to: Name,
    pub(crate) payload: Payload,
}

impl Message {
    pub(crate) fn new(id: u64, kind: Kind, from: Name, to: Name, payload: Payload) -> Self {
        Self {
            id,
            kind,
            role: Role::Received,
            thread_key: ThreadKey::default(),
            in_reply_to: 0,
            from,
            to,
            payload,
        }
    }

    /// Whether this is a call, a reply or a `<huh>`.
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// The listener or client that sent it, or `system`. A sender cannot choose this.
    pub fn from(&self) -> &str {
        &self.from
    }

    /// The listener or client that it went to.
    pub fn to(&self) -> &str {
        &self.to
    }

    /// In a thread's history, whether the listener sent it rather than received it.
    pub fn is_sent(&self) -> bool {
        self.role == Role::Sent
    }

    /// Whether it is the call that begins an exchange on its thread.
    pub(crate) fn begins_exchange(&self) -> bool {
        self.kind == Kind::Call && self.role == Role::Received
    }

    /// Whether it is a reply or a huh that came to its thread.
    pub(crate) fn is_response(&self) -> bool {
        self.kind != Kind::Call && matches!(self.role, Role::Received | Role::Correction)
    }

    /// What it carries.
    pub fn payload(&self) -> &Payload {
        &self.payload
    }

    pub(crate) fn to_json(&self) -> MessageJson<'_> {
        let (kind, sent, from, to) = (self.kind.as_str(), self.is_sent(), self.from(), self.to());
        let (root, payload) = (self.payload.root(), self.payload.xml());
        MessageJson { kind, sent, from, to, root, payload, value: self.payload.json() }
    }
}

/// A message in the history that a program is given.
#[derive(serde::Serialize)]
pub(crate) struct MessageJson<'a> {
    kind: &'a str,
    sent: bool,
    from: &'a str,
    to: &'a str,
    root: &'a str,
    payload: &'a str,
    value: crate::contract::JsonCow<'a>,
}
