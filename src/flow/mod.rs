//! Flows: typed stream graphs whose steps are primitives and listeners.
//!
//! The wiring is compiled to a [`Graph`], which a [`Machine`] runs. The machine neither waits nor
//! calls anyone: it gives commands to the pump, and is told what comes back.

mod build;
mod built_in;
mod check;
mod expression;
mod fields;
mod graph;
mod item;
mod machine;
mod ports;
mod stream;
mod types;
mod wiring;

use std::collections::HashMap;
use std::sync::Arc;

pub(crate) use build::compile;
pub(crate) use graph::Graph;
pub(crate) use item::{Format, Item};
pub(crate) use machine::{End, Event, Machine};
pub(crate) use ports::telemetry;
pub(crate) use stream::{Reader, Stream};

use crate::contract::Contract;

/// A flow as it is written.
#[derive(Debug, Clone, Default)]
pub(crate) struct Spec {
    pub name: Written,
    pub description: Option<String>,
    /// The types that it may take and give. With none, it has no such end.
    pub input: Vec<Written>,
    pub output: Vec<Written>,
    pub steps: Vec<(Written, StepSpec)>,
    pub wiring: Vec<Written>,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Written {
    pub text: String,
    pub line: usize,
}

#[derive(Debug, Clone)]
pub(crate) enum StepSpec {
    /// One step, as the wiring would have it.
    Plain(Written),
    Filter(Written),
    Seed(Written),
    Map {
        mapping: Mapping<Written>,
        input: Vec<Written>,
        output: Vec<Written>,
    },
}

/// One expression for the whole value, or one for each field.
#[derive(Debug, Clone)]
pub(crate) enum Mapping<T> {
    Whole(T),
    Fields(Vec<(String, Mapping<T>)>),
}

/// What flows may name in the rest of the organism.
#[derive(Default)]
pub(crate) struct Catalog {
    /// Where several have one root tag, the first counts.
    pub types: Vec<Arc<Contract>>,
    pub listeners: HashMap<String, Callee>,
}

/// A listener as a step. Where its types are not known, they are checked as the flow runs.
#[derive(Debug, Clone, Default)]
pub(crate) struct Callee {
    pub takes: Option<Arc<Contract>>,
    pub returns: Vec<Arc<Contract>>,
    pub is_agent: bool,
    /// Whether it says that it may reply any number of times.
    pub streams: bool,
    /// After this many messages it ends, and its stream with it.
    pub ends_after: Option<usize>,
    /// The flow that is its handler.
    pub flow: Option<String>,
}

#[derive(Default)]
pub(crate) struct Compiled {
    /// Those that have no fault, in the order of the configuration.
    pub graphs: Vec<Arc<Graph>>,
    /// Each with its line.
    pub faults: Vec<(usize, String)>,
    pub warnings: Vec<String>,
}
