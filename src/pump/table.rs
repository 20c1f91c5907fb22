//! The routing table: an immutable snapshot of who listens, which a reload replaces whole.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use foldhash::HashMap;
use tokio::sync::Semaphore;

use super::{Handler, Meter, Protocol, Telemetry};
use crate::message::{self, BOOT, Code, Huh, Name, Payload};
use crate::pipeline::{self, Directory, Outcome, Pipeline, Replies, Sender, Visibility};

/// A name, a contract and a handler, with the terms on which the pump calls it.
#[derive(Clone)]
pub(crate) struct Listener {
    pub pipeline: Arc<Pipeline>,
    pub handler: Arc<dyn Handler>,
    /// How the handler is configured, such as `exec` or `calculator.add`.
    pub kind: String,
    pub description: Option<String>,
    /// What its MCP server says about the use of its tools. They all share the one `Arc`.
    pub instructions: Option<Arc<str>>,
    pub sees: Visibility,
    /// If empty, any reply is accepted.
    pub returns: Vec<Arc<Pipeline>>,
    /// When replies wake it. If `None`, they pass up to its caller.
    pub gather: Option<Gather>,
    /// How many huhs in a row it is given before they pass up to its caller.
    pub max_retries: u32,
    /// Whether it owes an answer to every call. It is then also woken when its own calls end with
    /// no reply, and no output means that it is waiting.
    pub owes_answer: bool,
    /// Whether its work is done elsewhere, so that it is never to blame for a crash.
    pub only_waits: bool,
    /// Whether its handler only works something out from the pump's own records. In a cluster it
    /// then runs beside the core.
    pub is_pure: bool,
    /// Whether each node has its own, which the cluster's `<boot/>` therefore passes over.
    pub is_local: bool,
    /// Whether its output is a model's text, in which a value means the characters that are written.
    pub from_model: bool,
    /// Whether the calls in one of its outputs may run side by side.
    pub is_parallel: bool,
    /// Whether an output that calls it has all its calls run one after another.
    pub is_exclusive: bool,
    /// Whether each call is held until it is approved.
    pub needs_approval: bool,
    /// Whether a held call is a question, which a person answers in the handler's place.
    pub asks_person: bool,
    /// How long a question may wait.
    pub answer_within: Option<Duration>,
    /// The listeners to which a call of its own passes its thread.
    pub handoffs: Vec<Name>,
    /// The order in which it may make its calls and reply.
    pub protocol: Option<Arc<Protocol>>,
    /// Whether a reply of its own reports a failure, so that the call is no step of a protocol.
    pub reports_failure: fn(&Payload) -> bool,
    /// What it has spent, if it spends tokens. It is then given its conversation's account.
    pub meter: Option<Arc<Meter>>,
    pub timeout: Duration,
    pub max_concurrent: usize,
    pub max_queue: usize,
    /// Places in its queue for messages from outside.
    pub queue_permits: Arc<Semaphore>,
}

#[derive(Debug, Clone, Copy, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) enum Gather {
    Each,
    /// On the first reply, which cancels the other open calls.
    First,
    /// Once, when no call is open any more.
    All,
    /// As `Each`, but its history and its keyed threads last only as long as one call. No output
    /// means that it is waiting, and its failure ends the call.
    #[serde(rename = "Flow")]
    Scoped,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Limits {
    pub text: pipeline::Limits,
    /// The longest chain of deliveries that one message from outside may start.
    pub max_hops: usize,
    /// How many deliveries in all one message from outside may cause.
    pub max_fanout: usize,
    pub max_concurrent: usize,
    /// How many messages from outside may wait for one listener.
    pub max_queue: usize,
    /// How many deliveries may be open in the whole organism before calls are refused.
    pub max_backlog: usize,
    /// How many messages from outside may be in progress.
    pub max_conversations: usize,
    pub max_idle_conversations: usize,
    pub idle_timeout: Duration,
    /// How many messages of finished exchanges a thread remembers.
    pub max_history: usize,
    /// How often a delivery may be running when the process dies, before it is a dead letter.
    pub max_attempts: usize,
    /// How many tokens a conversation may spend.
    pub budget: Option<u64>,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            text: pipeline::Limits::default(),
            max_hops: 256,
            max_fanout: 10_000,
            max_concurrent: 16_384,
            max_queue: 1024,
            max_backlog: 262_144,
            max_conversations: 131_072,
            max_idle_conversations: 10_000,
            idle_timeout: Duration::from_secs(30 * 60),
            max_history: 256,
            max_attempts: 8,
            budget: None,
        }
    }
}

/// What kind of sender someone is, which decides what they see.
#[derive(Debug, Clone, Copy, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) enum Access {
    /// The console, the command line, the privileged channel or the embedding program.
    Operator,
    /// A caller on a bus that has no `clients`. It sees all, but is no operator.
    Anonymous,
    /// One of the bus's `clients`.
    Client,
    Listener,
}

/// What the bus's `clients` say of one of them.
#[derive(Clone)]
pub(crate) struct ClientTerms {
    pub sees: Visibility,
    pub from_model: bool,
    pub approves: Visibility,
    pub sees_calls: bool,
}

#[derive(Default)]
pub(crate) struct Table {
    pub limits: Limits,
    pub telemetry: Telemetry,
    /// In the order of the configuration.
    listeners: Vec<Arc<Listener>>,
    by_name: HashMap<Name, Arc<Listener>>,
    clients: HashMap<Name, ClientTerms>,
    directory: Directory,
    has_handoffs: bool,
}

impl Table {
    pub fn new(
        all: Vec<Arc<Listener>>,
        clients: HashMap<Name, ClientTerms>,
        limits: Limits,
        telemetry: Telemetry,
    ) -> Self {
        let mut table = Self { limits, telemetry, clients, ..Self::default() };
        for listener in all {
            table.has_handoffs |= !listener.handoffs.is_empty();
            table.by_name.insert(listener.name().clone(), listener.clone());
            // Only the system sends `<boot/>`, so those who wait for it have no address.
            if !listener.boots() {
                table.directory.add(listener.pipeline.clone());
            }
            table
                .listeners
                .extend((!message::is_introspection(listener.name())).then_some(listener));
        }
        table
    }

    /// The same table, with each listener changed.
    pub fn altered(
        &self,
        telemetry: Telemetry,
        mut alter: impl FnMut(&Listener) -> Listener,
    ) -> Self {
        let built_in = self.all().filter(|listener| message::is_introspection(listener.name()));
        let all = self.listeners.iter().chain(built_in).map(|listener| Arc::new(alter(listener)));
        Self::new(all.collect(), self.clients.clone(), self.limits, telemetry)
    }

    /// The listeners that were configured.
    pub fn listeners(&self) -> &[Arc<Listener>] {
        &self.listeners
    }

    /// Those of them that can be called: all but those that wait for `<boot/>`.
    pub fn callable(&self) -> impl Iterator<Item = &Arc<Listener>> {
        self.listeners.iter().filter(|listener| !listener.boots())
    }

    /// The listeners that `caller` may call.
    pub fn tools_of<'a>(&'a self, caller: &'a Listener) -> impl Iterator<Item = &'a Arc<Listener>> {
        self.listeners.iter().filter(|tool| caller.may_call(tool))
    }

    /// All, with those that every organism has for introspection.
    pub fn all(&self) -> impl Iterator<Item = &Arc<Listener>> {
        self.by_name.values()
    }

    /// What the sender of this name and kind sees. One that a reload has removed sees nothing.
    pub fn visibility(&self, name: &str, access: Access) -> &Visibility {
        static NOTHING: LazyLock<Visibility> =
            LazyLock::new(|| Visibility::Only(foldhash::HashSet::default()));
        match access {
            Access::Operator | Access::Anonymous => &Visibility::All,
            Access::Client => self.clients.get(name).map_or(&NOTHING, |client| &client.sees),
            Access::Listener => self.get(name).map_or(&NOTHING, |listener| &listener.sees),
        }
    }

    pub fn has_handoffs(&self) -> bool {
        self.has_handoffs
    }

    pub fn is_handoff(&self, from: &str, to: &str) -> bool {
        self.has_handoffs && self.get(from).is_some_and(|own| own.hands_to(to))
    }

    /// Whether a client may decide the calls to `listener` that are held in its own conversations.
    pub fn may_decide(&self, client: &str, access: Access, listener: &str) -> bool {
        access == Access::Client
            && self.clients.get(client).is_some_and(|client| client.approves.includes(listener))
    }

    /// Whether a client may be shown the messages between listeners in its own conversations.
    pub fn sees_calls(&self, client: &str, access: Access) -> bool {
        access != Access::Client || self.clients.get(client).is_some_and(|own| own.sees_calls)
    }

    pub fn is_from_model(&self, client: &str, access: Access) -> bool {
        access == Access::Client && self.clients.get(client).is_some_and(|client| client.from_model)
    }

    #[inline]
    pub fn get(&self, name: &str) -> Option<&Arc<Listener>> {
        self.by_name.get(name)
    }

    pub fn sender<'a>(&'a self, sees: &'a Visibility, replies: Replies<'a>) -> Sender<'a> {
        Sender {
            directory: &self.directory,
            sees,
            replies,
            limits: &self.limits.text,
            from_model: false,
        }
    }

    pub fn sender_for<'a>(&'a self, listener: &'a Listener) -> Sender<'a> {
        let declared = !listener.returns.is_empty();
        let replies = if declared { Replies::Only(&listener.returns) } else { Replies::Any };
        Sender { from_model: listener.from_model, ..self.sender(&listener.sees, replies) }
    }
}

impl Listener {
    pub fn name(&self) -> &Name {
        &self.pipeline.name
    }

    /// What it does and how to call it, for a prompt or a help screen.
    pub fn describe(&self) -> String {
        let contract = &self.pipeline.contract;
        let about = self.description.as_ref().map_or(String::new(), |text| format!(" {text}"));
        let mut out =
            format!("{} takes <{}>.{about}\n{}", self.name(), contract.root(), contract.describe());
        let replies: Vec<_> =
            self.returns.iter().map(|reply| format!("<{}>", reply.contract.root())).collect();
        out.extend(
            (!replies.is_empty()).then(|| format!("Replies with {}.\n", replies.join(" or "))),
        );
        out
    }

    /// How many places in its queue a message from outside takes. A large one takes several, which
    /// bounds the queue in bytes.
    #[inline]
    pub fn places(&self, outcomes: &[Outcome]) -> u32 {
        const QUEUE_BYTES: usize = 64 << 20;
        const SMALLEST_PLACE: usize = 64 << 10;
        let sizes = outcomes.iter().map(|outcome| match outcome {
            Outcome::Call { to, payload } if to == self.name() => payload.xml().len(),
            _ => 0,
        });
        match sizes.sum::<usize>() {
            ..=SMALLEST_PLACE => 1,
            bytes => {
                let place = (QUEUE_BYTES / self.max_queue).max(SMALLEST_PLACE);
                bytes.div_ceil(place).min(self.max_queue) as u32
            }
        }
    }

    pub fn too_slow(&self) -> Huh {
        let within = humantime::format_duration(self.timeout);
        Huh::new(Code::Timeout, format!("{} did not finish within {within}", self.name()))
    }

    /// For work that waited for a listener which a reload then removed.
    pub fn removed(name: &str) -> Huh {
        Huh::new(Code::NoRoute, format!("{name} was removed while this waited for it"))
    }

    pub fn may_call(&self, other: &Self) -> bool {
        !other.boots() && self.sees.includes(other.name())
    }

    pub fn hands_to(&self, name: &str) -> bool {
        self.handoffs.iter().any(|other| other == name)
    }

    pub fn boots(&self) -> bool {
        self.pipeline.contract.root() == BOOT
    }
}
