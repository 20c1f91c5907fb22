//! One run of a graph. The same inputs and replies, in the same order, give the same events.
//!
//! Primitives act at once, so messages rest only ahead of a listener or at a barrier.

mod calls;
mod ending;
mod primitives;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::graph::{Graph, INPUT, OUTPUT, Op};
use super::ports::DATA;
use super::{Format, Item};
use crate::message::{Code, Huh, ThreadCommand, ThreadKey};
use crate::pump::Limits;

pub(crate) struct Machine {
    /// What its driver has yet to do, in order.
    pub events: Vec<Event>,
    graph: Arc<Graph>,
    limits: Limits,
    is_traced: bool,
    states: Vec<State>,
    has_ended: Vec<bool>,
    /// The ranks of the nodes that have something to look at.
    due: BinaryHeap<Reverse<usize>>,
    /// The listeners and barriers, last in the graph first.
    resting_places: Vec<usize>,
    /// The nodes whose work someone wanted at the start, and the listeners that feed no output.
    was_wanted: Vec<bool>,
    sinks: Vec<usize>,
    /// Whether some node has ended ahead of its producers since they were last looked at.
    has_orphans: bool,
    running: usize,
    taken: u64,
    failure: Option<Huh>,
}

pub(crate) enum Event {
    Command(ThreadKey, ThreadCommand),
    Output(Item),
    Trace(String),
}

/// How a stream ends. Where several meet, the greatest counts.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum End {
    /// Its producer has given all that it had.
    #[default]
    Finished,
    /// It was stopped early, and not by a fault of its producers.
    Closed,
    Failed,
}

#[derive(Default)]
struct State {
    inlets: Vec<Inlet>,
    is_due: bool,
    is_over: bool,
    is_paused: bool,
    /// How many messages a listener has been given.
    calls: usize,
    /// What a listener is working on.
    busy: Option<Lineage>,
    /// How many messages a filter could not judge, and why not the first.
    unjudged: Option<(u64, String)>,
}

#[derive(Default)]
struct Inlet {
    queue: VecDeque<Token>,
    open_edges: usize,
    end: End,
}

#[derive(Clone)]
struct Token {
    item: Item,
    lineage: Lineage,
}

#[derive(Clone, Default)]
struct Lineage {
    /// The number of the flow's input that it comes from.
    input: u64,
    /// How often it has been round a loop, and how often all that comes from that input has.
    rounds: usize,
    all_rounds: Option<Arc<AtomicUsize>>,
}

impl Machine {
    pub fn new(graph: Arc<Graph>, limits: Limits, is_traced: bool) -> Self {
        let nodes = || graph.order.iter().copied();
        let state = |at: usize| {
            let inlet = |inlet| Inlet {
                open_edges: graph.edges_in(at).filter(|edge| edge.inlet == inlet).count()
                    + usize::from(at == INPUT),
                ..Inlet::default()
            };
            State { inlets: (0..graph.nodes[at].inlets).map(inlet).collect(), ..State::default() }
        };
        let feeds_output = graph.upstream([OUTPUT], |_| true);
        let is_call = |at: &usize| matches!(graph.nodes[*at].op, Op::Call(..));
        let sinks: Vec<_> =
            nodes().filter(|at| is_call(at) && !feeds_output[*at]).chain([OUTPUT]).collect();
        let mut machine = Self {
            events: Vec::new(),
            limits,
            is_traced,
            states: (0..graph.nodes.len()).map(state).collect(),
            has_ended: vec![false; graph.edges.len()],
            due: BinaryHeap::new(),
            resting_places: nodes()
                .rev()
                .filter(|at| is_call(at) || matches!(graph.nodes[*at].op, Op::Barrier))
                .collect(),
            was_wanted: graph.upstream(sinks.iter().copied(), |_| true),
            sinks,
            has_orphans: false,
            running: graph.nodes.len(),
            taken: 0,
            failure: None,
            graph: graph.clone(),
        };
        for at in nodes() {
            machine.wake(at);
            if let Op::Seed(item) = &graph.nodes[at].op {
                let token = Token { item: item.clone(), lineage: Lineage::default() };
                machine.states[at].inlets[DATA].queue.push_back(token);
            }
        }
        if !graph.has_input() {
            machine.states[INPUT].inlets[DATA].open_edges = 0;
        }
        machine.settle();
        machine
    }

    /// Whether the input is open, and may be given a message without filling an edge.
    pub fn wants_input(&self) -> bool {
        // If all that is full waits for more input, as at a barrier, holding back would be a deadlock.
        !self.states[INPUT].is_over && (self.full_inlets().next().is_none() || !self.is_busy())
    }

    pub fn push(&mut self, item: Item) {
        self.taken += 1;
        let all_rounds = (!self.graph.loops.is_empty()).then(Arc::default);
        let lineage = Lineage { input: self.taken, rounds: 0, all_rounds };
        self.enqueue(INPUT, DATA, Token { item, lineage });
        self.settle();
    }

    pub fn end_input(&mut self, end: End) {
        self.stop(INPUT, end);
        self.settle();
    }

    /// A line that has none of the input's types fails the flow with `huh`, unless filters drop it
    /// in each of its `untyped` readings.
    pub fn push_invalid(&mut self, huh: Huh, untyped: Vec<Item>) {
        if !self.states[INPUT].is_over && !self.is_filtered_out(INPUT, &untyped) {
            self.fail(INPUT, huh);
            self.settle();
        }
    }

    /// Whoever reads the output has gone, which ends the whole flow.
    pub fn close(&mut self) {
        self.graph.clone().order.iter().for_each(|&at| self.stop(at, End::Closed));
    }

    pub fn is_over(&self) -> bool {
        self.running == 0
    }

    /// Logs what filters dropped unjudged, and gives the first failure.
    pub fn finish(self) -> Result<(), Huh> {
        for (node, state) in self.graph.nodes.iter().zip(&self.states) {
            if let Some((count, why)) = &state.unjudged {
                let (flow, plural) = (&self.graph.name, if *count == 1 { "" } else { "s" });
                let why = crate::xml::clip(why, 200);
                tracing::info!(
                    "flow {flow}: {} dropped {count} message{plural} that it could not judge: {}",
                    node.name,
                    crate::xml::printable(&why)
                );
            }
        }
        let stall = self.graph.stall.as_ref().filter(|_| self.taken > 0);
        self.failure.or(stall.map(|why| Huh::failed(why.clone()))).map_or(Ok(()), Err)
    }

    /// Does all that can be done without waiting.
    fn settle(&mut self) {
        let graph = self.graph.clone();
        loop {
            while let Some(Reverse(rank)) = self.due.pop() {
                let at = graph.order[rank];
                self.states[at].is_due = false;
                if !self.states[at].is_over
                    && let Err(huh) = self.fire(at, &graph.nodes[at].op)
                {
                    self.fail(at, huh);
                }
            }
            if !(self.stop_orphans() || self.start_calls() || self.end_a_loop()) {
                return;
            }
        }
    }

    fn emit(&mut self, at: usize, outlet: usize, token: Token) -> Result<(), Huh> {
        let count = self.graph.nodes[at].edges_out.len();
        for (place, mut token) in std::iter::repeat_n(token, count).enumerate() {
            let id = self.graph.nodes[at].edges_out[place];
            let edge = &self.graph.edges[id];
            if edge.outlet != outlet || self.has_ended[id] || self.states[edge.to].is_over {
                continue;
            }
            if edge.is_feedback {
                token.lineage.count_iteration(&self.limits)?;
            }
            if self.states[edge.to].inlets[edge.inlet].queue.len() >= self.limits.max_backlog {
                let (most, edge) = (self.limits.max_backlog, self.graph.label(edge));
                return Err(Huh::new(
                    Code::Limit,
                    format!("more than {most} messages wait on {edge} (max_backlog)"),
                ));
            }
            if self.is_traced {
                let mut line = format!("{}: ", self.graph.label(edge));
                token.item.write_line(Format::Xml, &mut line);
                self.events.push(Event::Trace(line));
            }
            self.enqueue(edge.to, edge.inlet, token);
        }
        Ok(())
    }

    fn enqueue(&mut self, at: usize, inlet: usize, token: Token) {
        let takes_turns = self.takes_turns(at);
        let queue = &mut self.states[at].inlets[inlet].queue;
        if takes_turns {
            let place = queue.partition_point(|queued| queued.lineage.input <= token.lineage.input);
            queue.insert(place, token);
        } else {
            queue.push_back(token);
        }
        self.wake(at);
    }

    fn wake(&mut self, at: usize) {
        if !std::mem::replace(&mut self.states[at].is_due, true) {
            self.due.push(Reverse(self.graph.nodes[at].rank));
        }
    }

    fn full_inlets(&self) -> impl Iterator<Item = (usize, usize)> {
        let inlets = |&at: &usize| (0..self.states[at].inlets.len()).map(move |inlet| (at, inlet));
        self.resting_places
            .iter()
            .flat_map(inlets)
            .filter(|&(at, inlet)| self.states[at].inlets[inlet].queue.len() >= EDGE_CAPACITY)
    }

    fn is_busy(&self) -> bool {
        self.resting_places.iter().any(|&at| self.states[at].busy.is_some())
    }
}

impl Inlet {
    /// How it has ended, once all that came before the end has been taken.
    fn ended(&self) -> Option<End> {
        (self.open_edges == 0 && self.queue.is_empty()).then_some(self.end)
    }
}

impl Lineage {
    fn count_iteration(&mut self, Limits { max_hops, max_fanout, .. }: &Limits) -> Result<(), Huh> {
        self.rounds += 1;
        let error = if self.rounds > *max_hops {
            format!("a message went round a loop more than {max_hops} times (max_hops)")
        } else if self.all_rounds.get_or_insert_default().fetch_add(1, Ordering::Relaxed)
            >= *max_fanout
        {
            format!("one input sent more than {max_fanout} messages round a loop (max_fanout)")
        } else {
            return Ok(());
        };
        Err(Huh::new(Code::Limit, error))
    }
}

/// From this many messages on an edge, whatever feeds it is held back.
const EDGE_CAPACITY: usize = 64;
