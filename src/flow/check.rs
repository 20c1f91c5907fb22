//! What can be known of a graph before it runs: that all is fed, the types fit, and how much comes out.

use super::built_in::{CONTROL_REPLY_TYPE, CONTROL_TYPE, TELEMETRY_TYPE, TUPLE, built_in};
use super::fields;
use super::graph::{Graph, INPUT, OUTPUT, Op};
use super::ports::{CONTROL, DATA};
use super::types::{Type, Types};

#[derive(Default)]
pub(super) struct Report {
    pub faults: Vec<(usize, String)>,
    pub defects: Vec<(usize, String)>,
    /// The defects are among them.
    pub warnings: Vec<String>,
}

/// It also arranges the graph, and notes on each edge what it carries.
pub(super) fn check(graph: &mut Graph) -> Report {
    let mut report = Report { faults: dangling(graph), ..Report::default() };
    if !report.faults.is_empty() {
        return report;
    }
    if let Some(unfed) = graph.arrange().map(|node| &graph.nodes[node]) {
        let fault =
            format!("{} has a dangling input: neither input nor a seed leads to it", unfed.name);
        report.faults.push((unfed.line, fault));
        return report;
    }
    let may_fire = may_fire(graph);
    let stalled = stalled_barrier(graph, &may_fire);
    let is_blocked = !may_fire[OUTPUT] && graph.edges_in(OUTPUT).next().is_some();
    graph.stall = stalled.as_ref().filter(|_| is_blocked).map(|(_, why)| why.clone());
    guess_parsed_types(graph);
    let forward = infer(graph, false);
    for (at, carried) in infer(graph, true).into_iter().enumerate() {
        let edge = &graph.edges[at];
        let consumer = &graph.nodes[edge.to];
        // A model can read what comes back round its loop, such as a review, whatever its tag.
        let is_lenient = consumer.is_agent() && edge.inlet == DATA && consumer.in_loop.is_some();
        let checked = if is_lenient { &forward[at] } else { &carried };
        if let Some((given, why)) =
            checked.0.iter().find_map(|ty| Some((ty, refusal(&consumer.op, edge.inlet, ty)?)))
        {
            let producer = &graph.nodes[edge.from].name;
            report.faults.push((
                edge.line,
                format!("{producer} gives {given}, but {} {why}", consumer.name),
            ));
        }
        graph.edges[at].carries = carried;
    }
    // A flow inside this one has had its own findings.
    for at in (0..graph.nodes.len()).filter(|&at| !graph.nodes[at].name.contains('/')) {
        let stall =
            stalled.iter().filter(|(own, _)| *own == at).map(|(_, why)| (why.clone(), true));
        for (what, is_defect) in fields::check(graph, at).into_iter().chain(stall) {
            let line = graph.nodes[at].line;
            report.warnings.push(format!("line {line}: {what}"));
            report.defects.extend(is_defect.then_some((line, what)));
        }
    }
    report
}

impl Graph {
    /// Why it does not give one output for each input, if each listener in it gives one reply.
    pub fn why_not_total(&self) -> Option<String> {
        let mut counts: Vec<Result<u64, String>> = vec![Ok(0); self.nodes.len()];
        for &at in &self.order {
            let (node, inlet) = (&self.nodes[at], |inlet| {
                self.edges_in(at).filter(|edge| edge.inlet == inlet).try_fold(
                    0,
                    |sum: u64, edge| {
                        if edge.is_feedback || edge.outlet != DATA {
                            return Err(format!("{} may carry any number", self.label(edge)));
                        }
                        Ok(sum.saturating_add(counts[edge.from].clone()?))
                    },
                )
            });
            counts[at] = match &node.op {
                _ if at == INPUT => Ok(1),
                Op::Filter(_) | Op::Only(_) | Op::MergeAny => {
                    Err(format!("{} may drop a message", node.name))
                }
                Op::Seed(_) => Err(format!("{} adds a message", node.name)),
                Op::Call(_, callee) if callee.streams => {
                    Err(format!("{} streams its replies", node.name))
                }
                Op::Barrier => {
                    (0..node.inlets).try_fold(u64::MAX, |least, n| Ok(least.min(inlet(n)?)))
                }
                _ => inlet(DATA),
            };
        }
        match counts.swap_remove(OUTPUT) {
            Ok(1) => None,
            Ok(count) => Some(format!("it gives {count}")),
            Err(why) => Some(why),
        }
    }
}

fn dangling(graph: &Graph) -> Vec<(usize, String)> {
    let is_sink = graph.end(OUTPUT).0.is_empty()
        || graph.nodes.iter().any(|node| matches!(node.op, Op::Discard));
    let fault = |at: usize| {
        let node = &graph.nodes[at];
        let is_fed = |inlet: &usize| graph.edges_in(at).any(|edge| edge.inlet == *inlet);
        let what = match node.op {
            _ if node.is_joint() => {
                let inlet = (0..node.inlets.max(2)).find(|inlet| !is_fed(inlet))?;
                format!(
                    "nothing feeds its in{inlet}; to feed it from several lines, name it under steps"
                )
            }
            Op::Empty | Op::Seed(_) => return None,
            _ if at == INPUT || (at == OUTPUT && is_sink) || is_fed(&DATA) => return None,
            _ => "nothing feeds it".into(),
        };
        Some((node.line, format!("{} has a dangling input: {what}", node.name)))
    };
    (0..graph.nodes.len()).filter_map(fault).collect()
}

/// The nodes that can ever emit a message.
fn may_fire(graph: &Graph) -> Vec<bool> {
    let mut may_fire = vec![false; graph.nodes.len()];
    let is_source = |&at: &usize| at == INPUT || matches!(graph.nodes[at].op, Op::Seed(_));
    let mut next: Vec<_> = (0..graph.nodes.len()).filter(is_source).collect();
    while let Some(at) = next.pop() {
        let node = &graph.nodes[at];
        let is_waiting = matches!(node.op, Op::Barrier)
            && (0..node.inlets).any(|inlet| is_starved(graph, at, inlet, &may_fire));
        if !is_waiting && !std::mem::replace(&mut may_fire[at], true) {
            next.extend(graph.edges_out(at).map(|edge| edge.to));
        }
    }
    may_fire
}

fn is_starved(graph: &Graph, at: usize, inlet: usize, may_fire: &[bool]) -> bool {
    !graph.edges_in(at).any(|edge| edge.inlet == inlet && may_fire[edge.from])
}

/// The first barrier that waits for its own output. It never fires, and drops all its input.
fn stalled_barrier(graph: &Graph, may_fire: &[bool]) -> Option<(usize, String)> {
    graph.order.iter().find_map(|&at| {
        let node = &graph.nodes[at];
        node.in_loop.filter(|_| matches!(node.op, Op::Barrier))?;
        let mut back =
            graph.edges_in(at).filter(|edge| graph.nodes[edge.from].in_loop == node.in_loop);
        let inlet = back.find(|edge| is_starved(graph, at, edge.inlet, may_fire))?.inlet;
        let why = format!("its in{inlet} waits for its own output; start the loop with a seed");
        Some((at, format!("{} can never fire: {why}", node.name)))
    })
}

/// `None` if it takes anything.
fn taken(op: &Op, inlet: usize) -> Option<Types> {
    match op {
        Op::Call(..) if inlet == CONTROL => {
            Some(Types::one(Type::Named(built_in(CONTROL_TYPE).clone())))
        }
        Op::Call(_, callee) => callee.takes.clone().map(Type::of).map(Types::one),
        Op::Check(types) | Op::Map { takes: Some(types), .. } => Some(types.clone()),
        _ => None,
    }
}

fn refusal(op: &Op, inlet: usize, given: &Type) -> Option<String> {
    match (op, given) {
        (Op::Project(index), Type::Tuple(parts)) if *index >= parts.len() => Some(format!(
            "is project({index}), which is out of range: the parts are 0 to {}",
            parts.len() - 1
        )),
        (Op::Project(_), _) => {
            given.root().filter(|root| *root != TUPLE).map(|_| "takes a tuple".into())
        }
        (Op::ParseJson { gives, .. }, Type::Any | Type::Named(_) | Type::Tuple(_))
            if gives.0.is_empty() =>
        {
            Some("cannot tell which type to make of it: write parse_json(TYPE)".into())
        }
        _ => taken(op, inlet)
            .filter(|types| !types.accepts(given))
            .map(|types| format!("takes {types}")),
    }
}

/// A bare `parse_json` makes what the steps after it take.
fn guess_parsed_types(graph: &mut Graph) {
    for at in 0..graph.nodes.len() {
        let Op::ParseJson { is_guess: true, .. } = graph.nodes[at].op else { continue };
        let (mut gives, mut seen, mut next) =
            (Types::default(), vec![false; graph.nodes.len()], vec![at]);
        while let Some(node) = next.pop() {
            for edge in graph.edges_out(node) {
                match &graph.nodes[edge.to].op {
                    Op::Only(types) => gives.add(types),
                    Op::Pass | Op::MergeAny | Op::Seed(_) | Op::Filter(_) => {
                        next.extend(
                            (!std::mem::replace(&mut seen[edge.to], true)).then_some(edge.to),
                        );
                    }
                    op => gives.add(&taken(op, edge.inlet).unwrap_or_default()),
                }
            }
        }
        graph.nodes[at].op = Op::ParseJson { gives, is_guess: true };
    }
}

/// What each edge may carry.
fn infer(graph: &Graph, with_feedback: bool) -> Vec<Types> {
    let mut carried = vec![Types::default(); graph.edges.len()];
    let mut is_wild = vec![false; graph.nodes.len()];
    for round in 0.. {
        let mut has_changed = false;
        for &at in &graph.order {
            let node = &graph.nodes[at];
            let mut inlets = vec![Types::default(); node.inlets.max(1)];
            node.edges_in
                .iter()
                .for_each(|&edge| inlets[graph.edges[edge].inlet].add(&carried[edge]));
            let given = given(&node.op, inlets);
            // A loop can wrap tuples in tuples without end. What it carries is then checked as it runs.
            is_wild[at] |=
                given.size() > MAX_TYPE_SIZE || (round > MAX_ROUNDS && node.in_loop.is_some());
            for &edge in &node.edges_out {
                let port = |root| Types::one(Type::Named(built_in(root).clone()));
                let types = match graph.edges[edge].outlet {
                    _ if graph.edges[edge].is_feedback && !with_feedback => continue,
                    DATA if is_wild[at] => Types::one(Type::Any),
                    DATA => given.clone(),
                    CONTROL => port(CONTROL_REPLY_TYPE),
                    _ => port(TELEMETRY_TYPE),
                };
                has_changed |= std::mem::replace(&mut carried[edge], types) != carried[edge];
            }
        }
        if !has_changed {
            break;
        }
    }
    carried
}

fn given(op: &Op, inlets: Vec<Types>) -> Types {
    let each = |make: &dyn Fn(&Type) -> Types| {
        let mut all = Types::default();
        inlets.iter().flat_map(|types| &types.0).for_each(|ty| all.add(&make(ty)));
        all
    };
    let same = || each(&|ty| Types::one(ty.clone()));
    match op {
        Op::Pass | Op::MergeAny | Op::Filter(_) => same(),
        Op::Discard | Op::Empty => Types::default(),
        Op::Check(types)
        | Op::Map { gives: types, .. }
        | Op::ParseJson { gives: types, is_guess: false } => types.clone(),
        Op::Seed(item) => {
            let mut types =
                Types::one(item.payload.contract().cloned().map_or(Type::Any, Type::of));
            types.add(&same());
            types
        }
        Op::Only(wanted) => each(&|ty| match ty {
            Type::Any => wanted.clone(),
            _ => Types(Vec::from_iter(wanted.takes(ty).then(|| ty.clone()))),
        }),
        Op::Barrier => Types::one(Type::Tuple(inlets.clone())),
        Op::Project(index) => each(&|ty| match ty {
            Type::Tuple(parts) => parts.get(*index).cloned().unwrap_or_default(),
            _ => Types::one(Type::Any),
        }),
        Op::FormatJson => Types::one(Type::Json(same())),
        Op::ParseJson { gives, .. } => {
            each(&|ty| if let Type::Json(original) = ty { original.clone() } else { gives.clone() })
        }
        Op::Call(_, callee) if callee.returns.is_empty() => Types::one(Type::Any),
        Op::Call(_, callee) => Types(callee.returns.iter().cloned().map(Type::of).collect()),
    }
}

const MAX_TYPE_SIZE: usize = 256;
const MAX_ROUNDS: usize = 32;
