//! Lays the nodes and edges that one flow's lines of wiring describe.

use std::collections::{HashMap, HashSet};

use super::Compiler;
use super::steps::{PRIMITIVES, Step};
use crate::contract::did_you_mean;
use crate::flow::Spec;
use crate::flow::graph::MAX_STEPS;
use crate::flow::graph::{Edge, Graph, INPUT, Node, OUTPUT, Op};
use crate::flow::ports::{CONTROL, DATA, OUTLETS};
use crate::flow::types::Types;
use crate::flow::wiring::{self, Mention, Wire};

pub(super) struct Wiring<'c, 'a> {
    compiler: &'c mut Compiler<'a>,
    spec: &'a Spec,
    graph: Graph,
    /// `None` for one that is at fault.
    defined: HashMap<&'a str, Option<Step>>,
    instances: HashMap<&'a str, Instance>,
    counts: HashMap<&'a str, usize>,
    line: usize,
    on_this_line: HashSet<&'a str>,
}

#[derive(Clone, Copy)]
struct Instance {
    first: usize,
    last: usize,
    width: (usize, usize),
}

/// The loose ends of a piece of wiring.
#[derive(Default)]
struct Ends {
    ins: Vec<Port>,
    outs: Vec<Port>,
}

#[derive(Clone, Copy)]
struct Port {
    node: usize,
    /// `None` is the next free inlet of a barrier.
    index: Option<usize>,
    width: usize,
}

impl<'c, 'a> Wiring<'c, 'a> {
    pub fn wire(compiler: &'c mut Compiler<'a>, spec: &'a Spec, graph: Graph) -> Option<Graph> {
        let defined: HashMap<_, _> = spec
            .steps
            .iter()
            .map(|(name, step)| (&*name.text, compiler.defined(name, step)))
            .collect();
        let mut is_sound = defined.values().all(Option::is_some);
        let mut wiring = Self {
            compiler,
            spec,
            graph,
            defined,
            instances: HashMap::new(),
            counts: HashMap::new(),
            line: 0,
            on_this_line: HashSet::new(),
        };
        for written in &spec.wiring {
            (wiring.line, wiring.on_this_line) = (written.line, HashSet::new());
            let parsed = wiring.compiler.check(written.line, wiring::parse(&written.text));
            is_sound &= parsed.and_then(|wire| wiring.connect_wire(&wire, true, true)).is_some();
        }
        is_sound.then_some(wiring.graph)
    }

    /// `is_first` and `is_last` say whether it stands at an end of its line.
    fn connect_wire(&mut self, wire: &Wire<'a>, is_first: bool, is_last: bool) -> Option<Ends> {
        match wire {
            Wire::Step(mention) => self.mention(*mention, is_first || is_last),
            Wire::Parallel(parts) => {
                let laid: Vec<_> =
                    parts.iter().map(|part| self.connect_wire(part, is_first, is_last)).collect();
                laid.into_iter().try_fold(Ends::default(), |mut all, part| {
                    let Ends { ins, outs } = part?;
                    all.ins.extend(ins);
                    all.outs.extend(outs);
                    Some(all)
                })
            }
            Wire::Sequence(parts) => {
                let laid = parts.iter().enumerate().map(|(at, part)| {
                    self.connect_wire(part, is_first && at == 0, is_last && at + 1 == parts.len())
                });
                let mut laid = laid.collect::<Vec<_>>().into_iter();
                let first = laid.next()??;
                laid.try_fold(first, |before, next| {
                    let next = next?;
                    self.join(&before.outs, &next.ins)?;
                    Some(Ends { ins: before.ins, outs: next.outs })
                })
            }
        }
    }

    fn join(&mut self, outs: &[Port], ins: &[Port]) -> Option<()> {
        let widen = |ports: &[Port]| {
            ports.iter().flat_map(|port| vec![*port; port.width]).collect::<Vec<_>>()
        };
        let (wide_outs, wide_ins) = (widen(outs), widen(ins));
        let pairs: Vec<(Port, Port)> = match (outs, ins) {
            ([], []) => Vec::new(),
            ([], [port, ..]) => {
                return self.fault(format!(
                    "nothing comes out ahead of {}",
                    self.graph.nodes[port.node].name
                ));
            }
            ([port, ..], []) => {
                return self.fault(format!(
                    "what follows {} takes no input",
                    self.graph.nodes[port.node].name
                ));
            }
            _ if wide_outs.len() == wide_ins.len() => wide_outs.into_iter().zip(wide_ins).collect(),
            ([only], _) => ins.iter().map(|to| (*only, *to)).collect(),
            (_, [only]) => outs.iter().map(|from| (*from, *only)).collect(),
            _ if outs.len() == ins.len() => outs.iter().copied().zip(ins.iter().copied()).collect(),
            _ => {
                return self.fault(format!(
                    "{} outputs cannot feed {} inputs",
                    wide_outs.len(),
                    wide_ins.len()
                ));
            }
        };
        for (from, to) in pairs {
            let consumer = &mut self.graph.nodes[to.node];
            let inlet = to.index.unwrap_or(consumer.inlets);
            consumer.inlets = consumer.inlets.max(inlet + 1);
            let (outlet, line) = (from.index.unwrap_or(DATA), self.line);
            let edge = Edge {
                from: from.node,
                outlet,
                to: to.node,
                inlet,
                line,
                is_feedback: false,
                carries: Types::default(),
            };
            // Two lines that share a stretch describe it twice; they do not double it.
            let is_known = |old: &Edge| {
                old.line != line && (old.outlet, old.to, old.inlet) == (outlet, to.node, inlet)
            };
            if !self.graph.edges_out(from.node).any(is_known) {
                self.graph.connect(edge);
            }
        }
        Some(())
    }

    fn mention(&mut self, mention: Mention<'a>, is_at_an_end: bool) -> Option<Ends> {
        let Mention { name, argument, port } = mention;
        let at = |node, index, width| vec![Port { node, index, width }];
        if let Some(end) = ["input", "output"].iter().position(|end| *end == name) {
            return match end {
                _ if argument.is_some() || port.is_some() => {
                    self.fault(format!("{name} has no ports or arguments"))
                }
                _ if self.graph.end(end).0.is_empty() => {
                    self.fault(format!("its type of {name} is not stated: add {name}: TYPE"))
                }
                INPUT => Some(Ends { ins: Vec::new(), outs: at(INPUT, Some(DATA), 1) }),
                _ => Some(Ends { ins: at(OUTPUT, Some(DATA), 1), outs: Vec::new() }),
            };
        }
        // Were the second `a` of `input ; a ; a ; output` the first, it would be a loop.
        let is_again = port.is_none() && !self.on_this_line.insert(name) && !is_at_an_end;
        let known = self
            .instances
            .get(name)
            .filter(|_| !is_again && argument.is_none() && !PRIMITIVES.contains(&name));
        let Instance { first, last, width } =
            known.copied().or_else(|| self.instantiate(mention))?;
        let node = &self.graph.nodes[first];
        let (input, output) =
            (at(first, (!node.is_joint()).then_some(DATA), width.0), at(last, Some(DATA), width.1));
        let mut ports =
            vec![("input", input.clone(), Vec::new()), ("output", Vec::new(), output.clone())];
        if node.is_agent() {
            ports.push(("ctrl_in", at(first, Some(CONTROL), 1), Vec::new()));
            ports.extend(
                (CONTROL..OUTLETS.len())
                    .map(|outlet| (OUTLETS[outlet], Vec::new(), at(last, Some(outlet), 1))),
            );
        }
        let numbered =
            |prefix| port?.strip_prefix(prefix)?.parse::<usize>().ok().filter(|n| *n < MAX_PORTS);
        let (ins, outs) = match (port, numbered("in"), numbered("out")) {
            (None, ..) if matches!(node.op, Op::Empty) => (Vec::new(), output),
            (None, ..) if matches!(node.op, Op::Discard) => (input, Vec::new()),
            (None, ..) => (input, output),
            (_, Some(n), _) if width.0 > 1 => {
                (at(first, Some(if node.is_joint() { n } else { DATA }), 1), output)
            }
            (_, _, Some(_)) if width.1 > 1 => (Vec::new(), at(last, Some(DATA), 1)),
            (Some(port), ..) => match ports.iter().position(|(known, ..)| *known == port) {
                Some(found) => {
                    let (_, ins, outs) = ports.swap_remove(found);
                    (ins, outs)
                }
                None => {
                    let numbered = [("in0, in1, ...", width.0), ("out0, out1, ...", width.1)]
                        .into_iter()
                        .filter(|(_, width)| *width > 1);
                    let names: Vec<_> = ports
                        .iter()
                        .map(|(name, ..)| *name)
                        .chain(numbered.map(|(names, _)| names))
                        .collect();
                    let hint = did_you_mean(port, names.iter().copied());
                    return self.fault(format!(
                        "{name} has no port \"{port}\", only {}{hint}",
                        names.join(", ")
                    ));
                }
            },
        };
        Some(Ends { ins, outs })
    }

    fn instantiate(&mut self, mention: Mention<'a>) -> Option<Instance> {
        let step = match self.defined.get(mention.name) {
            Some(_) if mention.argument.is_some() => {
                return self.fault(format!("{} takes no argument", mention.name));
            }
            Some(step) => step.clone()?,
            None => self.compiler.step(mention, self.line, Some(self.spec))?,
        };
        let first = self.graph.nodes.len();
        if first + if let Step::Flow(inner) = &step { inner.nodes.len() } else { 1 } > MAX_STEPS {
            return self
                .fault(format!("it has more than {} steps, with the flows in it", MAX_STEPS));
        }
        let count = self.counts.entry(mention.name).or_default();
        let name = format!("{}{count}", mention.name);
        *count += 1;
        let instance = match step {
            Step::One(op, width) => {
                self.graph.nodes.push(Node::new(name, self.line, op));
                Instance { first, last: first, width }
            }
            Step::Flow(inner) => {
                for node in &inner.nodes {
                    let copy =
                        Node::new(format!("{name}/{}", node.name), self.line, node.op.clone());
                    self.graph.nodes.push(Node { inlets: node.inlets, ..copy });
                }
                for edge in &inner.edges {
                    self.graph.connect(Edge {
                        from: first + edge.from,
                        to: first + edge.to,
                        line: self.line,
                        ..edge.clone()
                    });
                }
                // An end that the inner flow does not use has no stream, and so begins as ended.
                let is_fed = inner.edges_in(OUTPUT).next().is_some();
                for (end, _) in [(INPUT, inner.has_input()), (OUTPUT, is_fed)]
                    .into_iter()
                    .filter(|(_, is_used)| !is_used)
                {
                    let node = &mut self.graph.nodes[first + end];
                    (node.op, node.inlets) = (Op::Empty, 0);
                }
                Instance { first: first + INPUT, last: first + OUTPUT, width: (1, 1) }
            }
        };
        self.instances.entry(mention.name).or_insert(instance);
        Some(instance)
    }

    fn fault<T>(&mut self, fault: String) -> Option<T> {
        self.compiler.fault(self.line, fault)
    }
}

const MAX_PORTS: usize = 1024;
