//! What a kind of listener tells the organism, and what it is told.

use std::any::Any;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use serde_json::Value;
use tokio::sync::{Notify, OnceCell};

use super::Capability;
use crate::contract::Contract;
use crate::exchange::{ExchangeClient, Location, MemoryValues, Values};
use crate::flow::{Callee, Graph, Spec};
use crate::llm::RateLimiters;
use crate::message::Huh;
use crate::pump::{Handler, Limits, Listener, Meter};
use crate::settings::Item;

/// One listener's settings, for one kind of handler. Only `build` is needed. The other methods are
/// called in the order in which they stand here.
///
/// Equal settings give the same handler, so a reload keeps the one that is running.
pub(crate) trait Kind: DynEq + Send + Sync {
    /// Checks the keys of `listener` against each other. `None` once a fault is noted.
    fn check(&self, _listener: Item<'_>) -> Option<()> {
        Some(())
    }

    /// Makes the handler. It must start nothing and open nothing, since `check` builds it too.
    fn build(&self, context: &mut Context<'_>) -> Result<Made, String>;

    /// Whether the handler keeps the limits that it was built with, so that new limits need a new one.
    fn keeps_limits(&self) -> bool {
        false
    }

    /// What does not stop the organism from running, but will make this handler fail.
    fn warning(&self) -> Option<String> {
        None
    }

    /// The root tag of a type, or of another listener, whose contract it takes as its own.
    fn borrowed_contract<'a>(&self, _flows: &'a [Spec]) -> Option<&'a str> {
        None
    }

    /// Adds what a flow that has it as a step cannot tell from its contracts.
    fn describe_step(&self, _step: &mut Callee, _flows: &[Spec], _types: &[Arc<Contract>]) {}

    /// Checks or changes the listener once every contract is known. It gives the faults.
    fn link(&self, _listener: &mut Listener, _links: &Links<'_>) -> Vec<String> {
        Vec::new()
    }

    /// Whether `replay` gives its recorded outputs, since running it again would change something
    /// or find something changed. `capabilities` are those of all the organism's listeners.
    fn is_played_back(&self, _capabilities: &[&str]) -> bool {
        false
    }
}

/// What [`Kind::build`] makes.
#[derive(Clone)]
pub(crate) enum Made {
    One(Built),
    Group(Arc<dyn Group>),
}

/// A handler, with the defaults for a listener that gives none of its own.
#[derive(Clone)]
pub(crate) struct Built {
    pub capability: Capability,
    /// For a capability that has no type to take it from. With neither, it is the listener's name.
    pub root_tag: Option<&'static str>,
    /// Whether it reads a payload's typed JSON, which the pipeline then makes in the same pass.
    pub reads_json: bool,
    pub max_concurrent: usize,
    pub timeout: Duration,
    /// What it has spent, if it spends tokens.
    pub meter: Option<Arc<Meter>>,
    /// See [`Listener::instructions`].
    pub instructions: Option<Arc<str>>,
}

/// One entry under `listeners` that stands for several, each named `ENTRY.MEMBER`.
pub(crate) trait Group: Send + Sync {
    /// Those that are known so far. A member keeps its handler, so that a reload sees no change.
    fn members(&self) -> Vec<Member>;

    /// Looks for its members, if they are not known yet. It says whether they have changed.
    fn discover(&self) -> BoxFuture<'_, Result<bool, Huh>>;

    /// Whether a failure to find its members is a fault, which stops a boot or a reload.
    fn is_required(&self) -> bool {
        false
    }

    /// Whether its members may call the entry's `tools`.
    fn makes_calls(&self) -> bool {
        false
    }

    /// Whether a reload must build it again, though its settings are the same.
    fn is_outdated(&self) -> BoxFuture<'_, bool> {
        Box::pin(std::future::ready(false))
    }
}

#[derive(Clone)]
pub(crate) struct Member {
    /// Any text. Its name and its root tag are made from this.
    pub name: String,
    pub description: Option<String>,
    pub json_schema: Value,
    pub built: Built,
}

/// What [`Kind::build`] is told.
pub(crate) struct Context<'a> {
    pub listener: &'a str,
    /// The value of the key `capability`, or else empty.
    pub capability: &'a str,
    pub limits: &'a Limits,
    /// `None` if the exchange is in memory.
    pub exchange: Option<&'a Location>,
    /// The capabilities of the program that embeds the organism.
    pub registered: &'a HashMap<String, Capability>,
    pub shared: &'a mut Shared,
}

/// What all the handlers of an organism share, across its reloads.
#[derive(Clone, Default)]
pub(crate) struct Shared {
    pub rate_limiters: RateLimiters,
    /// Whoever needs it first opens it.
    pub exchange: Arc<OnceCell<ExchangeClient>>,
    /// They stand in for those of a durable exchange.
    pub values: MemoryValues,
    /// A [`Group`] tells this when its members have changed by themselves.
    pub members_changed: Arc<Notify>,
}

/// What [`Kind::link`] is told.
pub(crate) struct Links<'a> {
    /// Those of all the entries under `listeners`.
    pub names: &'a [&'a str],
    /// The listeners that have been linked before this one.
    pub earlier: &'a [Listener],
    /// The listener of this name before a reload.
    pub previous: Option<&'a Listener>,
    pub flows: &'a [Arc<Graph>],
    /// Those of the flows that are at fault, too.
    pub flow_names: &'a [String],
}

impl Context<'_> {
    /// Where a handler keeps what must outlast a conversation.
    pub fn values(&self) -> Values {
        match self.exchange {
            Some(location) => Values::Stored(location.clone(), self.shared.exchange.clone()),
            None => Values::Memory(self.shared.values.clone()),
        }
    }
}

impl Built {
    /// For a handler of which each run holds a process, a socket or a thread: 64 may run at once.
    pub fn new(handler: impl Handler) -> Self {
        Self::of(Capability::shared(Arc::new(handler)))
    }

    /// The same, for a capability, which brings its contract.
    pub fn of(capability: Capability) -> Self {
        Self {
            reads_json: capability.takes.is_some(),
            capability,
            root_tag: None,
            max_concurrent: 64,
            timeout: TIMEOUT,
            meter: None,
            instructions: None,
        }
    }

    /// For a handler that holds nothing while it runs: any number may run at once.
    pub fn unlimited(self) -> Self {
        Self { max_concurrent: usize::MAX, ..self }
    }
}

impl From<Built> for Made {
    fn from(built: Built) -> Self {
        Self::One(built)
    }
}

/// `PartialEq` for a trait object.
pub(crate) trait DynEq: Any {
    fn equals(&self, other: &dyn Any) -> bool;
}

impl<T: Any + PartialEq> DynEq for T {
    fn equals(&self, other: &dyn Any) -> bool {
        other.downcast_ref() == Some(self)
    }
}

pub(crate) const TIMEOUT: Duration = Duration::from_secs(60);
/// For a run that may first have to wait: for a rate limit, or for a worker.
pub(super) const LONG_TIMEOUT: Duration = Duration::from_secs(600);
