//! From flows as they are written to graphs. A flow that is a step of another is copied into it.

mod steps;
mod wire;

use std::collections::HashMap;
use std::hash::Hasher;
use std::sync::Arc;

use self::wire::Wiring;
use super::graph::{Graph, Node, Op};
use super::types::{Known, Types};
use super::{Catalog, Compiled, Spec, Written, check};
use crate::pipeline::Limits;

pub(crate) fn compile(specs: &[Spec], catalog: &Catalog, limits: &Limits) -> Compiled {
    // The built-in types take a millisecond to make, which an organism with no flow is spared.
    if specs.is_empty() {
        return Compiled::default();
    }
    let known = Arc::new(Known::new(&catalog.types));
    let mut compiler = Compiler {
        specs,
        catalog,
        limits,
        known,
        done: HashMap::new(),
        open: Vec::new(),
        out: Compiled::default(),
    };
    let graphs = specs.iter().filter_map(|spec| compiler.flow(spec)).collect();
    Compiled { graphs, ..compiler.out }
}

struct Compiler<'a> {
    specs: &'a [Spec],
    catalog: &'a Catalog,
    limits: &'a Limits,
    known: Arc<Known>,
    done: HashMap<&'a str, Option<Arc<Graph>>>,
    /// The flows being compiled, outermost first.
    open: Vec<&'a str>,
    out: Compiled,
}

impl<'a> Compiler<'a> {
    /// `None` if it, or a flow in it, has a fault, which has then been noted.
    fn flow(&mut self, spec: &'a Spec) -> Option<Arc<Graph>> {
        let name = spec.name.text.as_str();
        if let Some(done) = self.done.get(name) {
            return done.clone();
        }
        self.open.push(name);
        let graph = self.build(spec).map(Arc::new);
        self.open.pop();
        self.done.insert(name, graph.clone());
        graph
    }

    fn build(&mut self, spec: &'a Spec) -> Option<Graph> {
        let ends = [("input", &spec.input), ("output", &spec.output)].map(|(name, types)| {
            let line = types.first().unwrap_or(&spec.name).line;
            Some(Node::new(name.into(), line, Op::Check(self.types(types)?)))
        });
        let graph = Graph {
            name: spec.name.text.clone(),
            description: spec.description.clone(),
            nodes: ends.into_iter().collect::<Option<_>>()?,
            known: self.known.clone(),
            ..Graph::default()
        };
        let mut graph = Wiring::wire(self, spec, graph)?;
        let report = check::check(&mut graph);
        self.out.warnings.extend(
            report.warnings.iter().map(|warning| format!("flow {}: {warning}", graph.name)),
        );
        report.faults.iter().for_each(|(line, fault)| _ = self.fault::<()>(*line, fault));
        (graph.edition, graph.defects) = (edition(&graph), report.defects);
        report.faults.is_empty().then_some(graph)
    }

    fn types(&mut self, names: &[Written]) -> Option<Types> {
        let parsed: Vec<_> =
            names.iter().map(|name| self.check(name.line, self.known.parse(&name.text))).collect();
        parsed.into_iter().collect::<Option<_>>().map(Types)
    }

    fn check<T>(&mut self, line: usize, result: Result<T, String>) -> Option<T> {
        result.map_or_else(|fault| self.fault(line, fault), Some)
    }

    fn fault<T>(&mut self, line: usize, fault: impl std::fmt::Display) -> Option<T> {
        self.out.faults.push((line, format!("flow {}: {fault}", self.open.last().unwrap_or(&""))));
        None
    }
}

/// A hash that is the same in every process.
fn edition(graph: &Graph) -> u32 {
    let mut hasher = siphasher::sip::SipHasher13::new();
    for node in &graph.nodes {
        hasher.write(node.name.as_bytes());
        match &node.op {
            Op::Filter(expression) => hasher.write(expression.source.as_bytes()),
            Op::Map { mapping, .. } => {
                mapping.expressions().iter().for_each(|part| hasher.write(part.source.as_bytes()))
            }
            Op::Seed(item) => hasher.write(item.payload.xml().as_bytes()),
            Op::Project(index) => hasher.write(index.to_string().as_bytes()),
            Op::Call(name, callee) => {
                hasher.write(name.as_bytes());
                callee.ends_after.inspect(|count| hasher.write(count.to_string().as_bytes()));
            }
            _ => {}
        }
    }
    graph.edges.iter().for_each(|edge| {
        hasher.write(format!("{} {}", graph.label(edge), edge.carries).as_bytes())
    });
    hasher.finish() as u32
}
