//! What a name in the wiring stands for.

use std::sync::Arc;

use super::Compiler;
use crate::contract::did_you_mean;
use crate::flow::expression::Expression;
use crate::flow::graph::{Graph, Op};
use crate::flow::types::Types;
use crate::flow::wiring::{self, Mention, Wire};
use crate::flow::{Callee, Mapping, Spec, StepSpec, Written};
use crate::pipeline::Pipeline;
use crate::xml;

pub(super) const PRIMITIVES: [&str; 14] = [
    "id",
    "copy",
    "merge",
    "merge_any",
    "discard",
    "empty",
    "seed",
    "barrier",
    "project",
    "only",
    "filter",
    "map",
    "format_json",
    "parse_json",
];

#[derive(Clone)]
pub(super) enum Step {
    /// With how many inputs and outputs it counts for beside other steps.
    One(Op, (usize, usize)),
    Flow(Arc<Graph>),
}

impl<'a> Compiler<'a> {
    /// An entry under `steps`.
    pub(super) fn defined(&mut self, name: &Written, step: &StepSpec) -> Option<Step> {
        if PRIMITIVES.contains(&&*name.text) || matches!(&*name.text, "input" | "output") {
            return self.fault(name.line, format!("a step cannot be named {}", name.text));
        }
        let op = match step {
            StepSpec::Plain(Written { text, line }) => {
                return match self.check(*line, wiring::parse(text))? {
                    Wire::Step(mention) if mention.port.is_none() => {
                        self.step(mention, *line, None)
                    }
                    _ => self.fault(
                        *line,
                        "this must be one step, with no port; make a flow of several",
                    ),
                };
            }
            StepSpec::Filter(source) => Op::Filter(self.expression(source)?.into()),
            StepSpec::Seed(Written { text, line }) => self.check(*line, self.seed(text))?,
            StepSpec::Map { mapping, input, output } => {
                let (mapping, takes, gives) =
                    (self.mapping(mapping), self.types(input), self.types(output));
                Op::Map {
                    mapping: mapping?.into(),
                    takes: Some(takes?).filter(|_| !input.is_empty()),
                    gives: gives?,
                }
            }
        };
        Some(Step::One(op, (1, 1)))
    }

    /// A primitive, a listener or a flow. `spec` is only for a hint.
    pub(super) fn step(
        &mut self,
        Mention { name, argument, .. }: Mention<'_>,
        line: usize,
        spec: Option<&Spec>,
    ) -> Option<Step> {
        if PRIMITIVES.contains(&name) {
            return self.check(line, self.primitive(name, argument));
        }
        let (flow, listener) =
            (self.specs.iter().find(|spec| spec.name.text == name), self.listener(name));
        match (flow, listener) {
            (None, None) => {
                let steps = spec.into_iter().flat_map(|spec| &spec.steps).map(|(name, _)| name);
                let names =
                    steps.chain(self.specs.iter().map(|spec| &spec.name)).map(|name| &*name.text);
                let listeners = self.catalog.listeners.keys().map(String::as_str);
                let hint = did_you_mean(
                    name,
                    names.chain(listeners).chain(PRIMITIVES).chain(["input", "output"]),
                );
                self.fault(
                    line,
                    format!("there is no step, listener, flow or primitive named \"{name}\"{hint}"),
                )
            }
            _ if argument.is_some() => self.fault(line, format!("{name} takes no argument")),
            (_, Some(callee)) if callee.flow.as_deref() != Some(name) => {
                Some(Step::One(Op::Call(name.into(), callee), (1, 1)))
            }
            _ if self.open.contains(&name) => self.fault(
                line,
                format!("{name} contains itself: {} -> {name}", self.open.join(" -> ")),
            ),
            _ if self.open.len() >= MAX_NESTING => {
                self.fault(line, format!("flows are nested more than {MAX_NESTING} deep"))
            }
            (flow, _) => self.flow(flow?).map(Step::Flow),
        }
    }

    /// An MCP server that has not yet been asked for its tools is listed as `NAME.`.
    fn listener(&self, name: &str) -> Option<Callee> {
        let servers = name.match_indices('.').map(|(at, _)| &name[..=at]);
        [name].into_iter().chain(servers).find_map(|key| self.catalog.listeners.get(key)).cloned()
    }

    fn primitive(&self, name: &str, argument: Option<&str>) -> Result<Step, String> {
        let op = match (name, argument.filter(|argument| !argument.is_empty())) {
            ("id" | "copy" | "merge", None) => Op::Pass,
            ("merge_any", None) => Op::MergeAny,
            ("barrier", None) => Op::Barrier,
            ("discard", None) => Op::Discard,
            ("empty", None) => Op::Empty,
            ("format_json", None) => Op::FormatJson,
            ("parse_json", None) => Op::ParseJson { gives: Types::default(), is_guess: true },
            ("parse_json", Some(ty)) => {
                Op::ParseJson { gives: Types::one(self.known.parse(ty)?), is_guess: false }
            }
            ("seed", xml) => self.seed(xml.unwrap_or("<token/>"))?,
            ("filter", Some(source)) => Op::Filter(Expression::compile(source)?.into()),
            ("only", Some(types)) => Op::Only(Types(
                types.split(',').map(|ty| self.known.parse(ty)).collect::<Result<_, _>>()?,
            )),
            ("project", index) => Op::Project(
                index
                    .and_then(|index| index.parse().ok())
                    .ok_or("project needs the number of a part, from 0, as in project(0)")?,
            ),
            ("map", _) => {
                return Err(
                    "a map needs a name under steps, where it states its output type".into()
                );
            }
            ("filter", None) => {
                return Err("filter needs an expression, as in filter(score >= 85)".into());
            }
            ("only", None) => return Err("only needs a type, as in only(task)".into()),
            _ => return Err(format!("{name} takes no argument")),
        };
        let width = match name {
            "copy" => (1, 2),
            "merge" | "merge_any" | "barrier" => (2, 1),
            _ => (1, 1),
        };
        Ok(Step::One(op, width))
    }

    fn seed(&self, text: &str) -> Result<Op, String> {
        let text = text.trim();
        let rest = text.strip_prefix('<').ok_or("a seed is one XML element")?;
        let root = xml::local_part(&rest[..xml::name_end(rest, 0)]);
        if crate::message::is_reserved(root) {
            return Err(format!("the seed: <{root}> is reserved"));
        }
        let checked = match self.known.get(root) {
            Some(pipeline) => pipeline.check(text, self.limits),
            None => Pipeline::open(root).check(text, self.limits),
        };
        let item = checked.and_then(|payload| self.known.adopt(payload, self.limits));
        item.map(Op::Seed).map_err(|huh| format!("the seed: {huh}"))
    }

    fn expression(&mut self, source: &Written) -> Option<Expression> {
        self.check(source.line, Expression::compile(&source.text))
    }

    fn mapping(&mut self, mapping: &Mapping<Written>) -> Option<Mapping<Expression>> {
        match mapping {
            Mapping::Whole(source) => self.expression(source).map(Mapping::Whole),
            Mapping::Fields(fields) => {
                let compiled: Vec<_> = fields
                    .iter()
                    .map(|(key, part)| Some((key.clone(), self.mapping(part)?)))
                    .collect();
                compiled.into_iter().collect::<Option<_>>().map(Mapping::Fields)
            }
        }
    }
}

const MAX_NESTING: usize = 32;
