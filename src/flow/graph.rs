//! A compiled flow: its steps, the edges between their ports, and its loops.

use std::sync::Arc;

use super::expression::Expression;
use super::ports::{CONTROL, DATA, OUTLETS};
use super::types::{Known, Type, Types};
use super::{Callee, Item, Mapping};
use crate::contract::Contract;
use crate::message::{Huh, Name, Payload};
use crate::pipeline::{Limits, Pipeline};
use crate::xml;

#[derive(Debug, Default)]
pub(crate) struct Graph {
    pub name: String,
    pub description: Option<String>,
    /// It differs between two flows that could decide differently.
    pub edition: u32,
    /// Steps that can never do their work, each with its line. They fail `check`. The flow still
    /// loads, since its other paths and the rest of the organism may work.
    pub defects: Vec<(usize, String)>,
    /// Why nothing can ever reach the output, if a barrier is the cause.
    pub(super) stall: Option<String>,
    pub(super) nodes: Vec<Node>,
    pub(super) edges: Vec<Edge>,
    pub(super) known: Arc<Known>,
    /// The nodes, each after those that feed it, but for feedback.
    pub(super) order: Vec<usize>,
    pub(super) loops: Vec<Vec<usize>>,
}

/// Every graph's first two nodes.
pub(super) const INPUT: usize = 0;
pub(super) const OUTPUT: usize = 1;

/// An outlet that has several edges is copied, and an inlet that has several merges them.
#[derive(Debug, Clone)]
pub(super) struct Node {
    pub name: String,
    pub line: usize,
    pub op: Op,
    pub inlets: usize,
    pub edges_in: Vec<usize>,
    pub edges_out: Vec<usize>,
    /// Its place in `order`.
    pub rank: usize,
    /// An index into `loops`.
    pub in_loop: Option<usize>,
}

#[derive(Debug, Clone)]
pub(super) enum Op {
    /// `id`, `copy` and `merge` differ only in their edges.
    Pass,
    /// An end of a flow, which validates what crosses it.
    Check(Types),
    Discard,
    Empty,
    Seed(Item),
    MergeAny,
    Barrier,
    Project(usize),
    Only(Types),
    Filter(Arc<Expression>),
    Map {
        mapping: Arc<Mapping<Expression>>,
        takes: Option<Types>,
        gives: Types,
    },
    FormatJson,
    /// `is_guess`: the types are those that its consumers take, and were not written.
    ParseJson {
        gives: Types,
        is_guess: bool,
    },
    Call(Name, Callee),
}

#[derive(Debug, Clone)]
pub(super) struct Edge {
    pub from: usize,
    pub outlet: usize,
    pub to: usize,
    pub inlet: usize,
    pub line: usize,
    /// Every loop has at least one such edge.
    pub is_feedback: bool,
    pub carries: Types,
}

impl Graph {
    /// Its one type of input, if it has just one.
    pub fn takes(&self) -> Option<Arc<Contract>> {
        let [only] = self.contracts(INPUT).try_into().ok()?;
        Some(only)
    }

    pub fn gives(&self) -> Vec<Arc<Contract>> {
        self.contracts(OUTPUT)
    }

    /// A call to a listener of this flow, as its input. The listener may have a root tag of its own.
    pub fn admit(&self, call: &Payload, limits: &Limits) -> Result<Item, Huh> {
        let Some(takes) = self.takes().filter(|takes| takes.root() != call.root()) else {
            return self.known.adopt(call.clone(), limits);
        };
        if takes.source().is_some() {
            return self.end(INPUT).read_json(call.json().view(), limits);
        }
        let (text, root) = (call.xml(), takes.root());
        let inner = &text[xml::name_end(text, 1)..text.rfind('<').unwrap_or(text.len())];
        self.known
            .adopt(Pipeline::open(root).check(&format!("<{root}{inner}</{root}>"), limits)?, limits)
    }

    /// Whether a run of one would be a run of the other.
    pub fn is_same_as(&self, other: &Self) -> bool {
        (&self.name, self.edition) == (&other.name, other.edition)
            && self.known.is_same_as(&other.known)
    }

    pub fn has_input(&self) -> bool {
        !self.end(INPUT).0.is_empty()
    }

    pub fn listeners(&self) -> impl Iterator<Item = &Name> {
        self.nodes
            .iter()
            .filter_map(|node| if let Op::Call(name, _) = &node.op { Some(name) } else { None })
    }

    pub fn signature(&self) -> String {
        format!("{} -> {}", self.end(INPUT), self.end(OUTPUT))
    }

    /// Each step's name, with its expression if it is a filter.
    pub fn steps(&self) -> impl Iterator<Item = (&str, Option<&str>)> {
        self.nodes.iter().map(|node| match &node.op {
            Op::Filter(expression) => (&*node.name, Some(&*expression.source)),
            _ => (&*node.name, None),
        })
    }

    /// Each edge: the places of its ends among the steps, their ports, and its types.
    pub fn arrows(&self) -> impl Iterator<Item = ([usize; 2], [String; 2], String)> {
        self.edges
            .iter()
            .map(|edge| ([edge.from, edge.to], self.ports(edge), edge.carries.to_string()))
    }

    pub(super) fn end(&self, node: usize) -> &Types {
        const NOTHING: &Types = &Types(Vec::new());
        if let Op::Check(types) = &self.nodes[node].op { types } else { NOTHING }
    }

    /// `a@telemetry -> b`
    pub(super) fn label(&self, edge: &Edge) -> String {
        let [from, to] = self.ports(edge);
        format!("{}{from} -> {}{to}", self.nodes[edge.from].name, self.nodes[edge.to].name)
    }

    pub(super) fn edges_in(&self, node: usize) -> impl Iterator<Item = &Edge> {
        self.nodes[node].edges_in.iter().map(|&edge| &self.edges[edge])
    }

    pub(super) fn edges_out(&self, node: usize) -> impl Iterator<Item = &Edge> {
        self.nodes[node].edges_out.iter().map(|&edge| &self.edges[edge])
    }

    /// The filters that would drop `item` as it leaves node `from`, each with why it could not
    /// judge it, if it could not. `None` if the item would reach any step that needs its type.
    pub(super) fn filters_dropping(
        &self,
        from: usize,
        item: &Item,
    ) -> Option<Vec<(usize, Option<String>)>> {
        let (mut seen, mut next) = (vec![false; self.nodes.len()], vec![from]);
        let mut filters = Vec::new();
        while let Some(at) = next.pop() {
            for to in self.edges_out(at).map(|edge| edge.to) {
                match &self.nodes[to].op {
                    _ if std::mem::replace(&mut seen[to], true) => {}
                    Op::Filter(expression) => match expression.holds(item) {
                        Ok(true) => next.push(to),
                        verdict => filters.push((to, verdict.err())),
                    },
                    Op::Pass | Op::MergeAny | Op::Seed(_) => next.push(to),
                    // The end of a nested flow.
                    Op::Check(_) if to != OUTPUT => next.push(to),
                    _ => return None,
                }
            }
        }
        Some(filters).filter(|filters| !filters.is_empty())
    }

    /// Marks `starts` and all that feeds them through nodes that are `open`.
    pub(super) fn upstream(
        &self,
        starts: impl IntoIterator<Item = usize>,
        open: impl Fn(usize) -> bool,
    ) -> Vec<bool> {
        let (mut marks, mut next) = (vec![false; self.nodes.len()], Vec::from_iter(starts));
        while let Some(node) = next.pop() {
            if open(node) && !std::mem::replace(&mut marks[node], true) {
                next.extend(self.edges_in(node).map(|edge| edge.from));
            }
        }
        marks
    }

    pub(super) fn connect(&mut self, edge: Edge) {
        self.nodes[edge.from].edges_out.push(self.edges.len());
        self.nodes[edge.to].edges_in.push(self.edges.len());
        self.edges.push(edge);
    }

    /// Finds the order, the feedback and the loops. Returns a node that no source leads to.
    pub(super) fn arrange(&mut self) -> Option<usize> {
        let is_source = |node: &usize| matches!(self.nodes[*node].op, Op::Empty | Op::Seed(_));
        let seeds: Vec<_> = (0..self.nodes.len()).filter(is_source).collect();
        let (mut seen, mut finished) = (vec![false; self.nodes.len()], Vec::new());
        for source in [INPUT].into_iter().chain(seeds).chain([OUTPUT]) {
            let mut path = Vec::from_iter(
                (!std::mem::replace(&mut seen[source], true)).then_some((source, 0)),
            );
            while let Some((node, tried)) = path.pop() {
                let Some(&edge) = self.nodes[node].edges_out.get(tried) else {
                    finished.push(node);
                    continue;
                };
                let next = self.edges[edge].to;
                path.push((node, tried + 1));
                path.extend((!std::mem::replace(&mut seen[next], true)).then_some((next, 0)));
            }
        }
        if let Some(unfed) = seen.iter().position(|seen| !seen) {
            return Some(unfed);
        }
        self.order = finished.into_iter().rev().collect();
        self.order.iter().enumerate().for_each(|(rank, &node)| self.nodes[node].rank = rank);
        self.edges.iter_mut().for_each(|edge| {
            edge.is_feedback = self.nodes[edge.to].rank <= self.nodes[edge.from].rank
        });
        // Kosaraju's second pass: in this order, what leads to a node and is not yet taken is its loop.
        let mut taken = vec![false; self.nodes.len()];
        for head in self.order.clone() {
            if !taken[head] && self.edges_in(head).any(|edge| edge.is_feedback) {
                let marks = self.upstream([head], |node| !taken[node]);
                let members: Vec<_> =
                    self.order.iter().copied().filter(|&node| marks[node]).collect();
                members.iter().for_each(|&node| {
                    (taken[node], self.nodes[node].in_loop) = (true, Some(self.loops.len()))
                });
                self.loops.push(members);
            }
            taken[head] = true;
        }
        None
    }

    fn ports(&self, edge: &Edge) -> [String; 2] {
        let from =
            if edge.outlet == DATA { String::new() } else { format!("@{}", OUTLETS[edge.outlet]) };
        let to = match self.nodes[edge.to].op {
            Op::Barrier | Op::MergeAny => format!("@in{}", edge.inlet),
            _ if edge.inlet == CONTROL => "@ctrl_in".into(),
            _ => String::new(),
        };
        [from, to]
    }

    fn contracts(&self, end: usize) -> Vec<Arc<Contract>> {
        let contract = |ty: &Type| match ty {
            Type::Named(pipeline) => Some(pipeline.contract.clone()),
            _ => Some(self.known.get(ty.root()?)?.contract.clone()),
        };
        self.end(end).0.iter().filter_map(contract).collect()
    }
}

impl Node {
    pub fn new(name: String, line: usize, op: Op) -> Self {
        let inlets = match &op {
            Op::Barrier | Op::MergeAny | Op::Empty => 0,
            Op::Call(_, callee) if callee.is_agent => 2,
            _ => 1,
        };
        Self {
            name,
            line,
            op,
            inlets,
            edges_in: Vec::new(),
            edges_out: Vec::new(),
            rank: 0,
            in_loop: None,
        }
    }

    pub fn is_agent(&self) -> bool {
        matches!(&self.op, Op::Call(_, callee) if callee.is_agent)
    }

    /// Whether each producer has an inlet of its own.
    pub fn is_joint(&self) -> bool {
        matches!(self.op, Op::Barrier | Op::MergeAny)
    }
}

/// A step's number has 12 bits in the key of its thread, which is stored.
pub(super) const MAX_STEPS: usize = 1 << 12;
