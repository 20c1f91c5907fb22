//! Compiles contracts to a GBNF grammar, with which a server lets a model write only prose and
//! valid payloads. It is an aid: the pipeline still reads the text, and has the last word.

mod element;
mod expr;
mod json;
mod number;
mod prose;
mod rules;
mod value;
mod words;

use std::collections::HashMap;

use self::expr::{Expr, choice, literal, sequence, symbol};
use self::rules::Rules;
use self::value::Place;
use super::Contract;
use super::shape::UNBOUNDED;
use crate::xml;

/// What one output of a model may hold: any number of calls, and then at most one reply.
#[derive(Default)]
pub(crate) struct Outputs<'a> {
    /// The calls that are written as bare payloads.
    pub calls: Vec<&'a Contract>,
    /// The calls that name their listener in a `<message>`.
    pub addressed_calls: Vec<(&'a str, &'a Contract)>,
    pub replies: Vec<&'a Contract>,
    /// Whether prose alone is no output.
    pub needs_payload: bool,
}

impl Outputs<'_> {
    pub fn grammar(&self) -> String {
        let fixed = [prose::FIXED, element::FIXED, value::FIXED, number::FIXED, json::FIXED];
        let mut rules = Rules::with_fixed(&fixed);
        let addressed = self.addressed_calls.iter().map(|(_, contract)| contract);
        let called: Vec<_> = self.calls.iter().chain(addressed).copied().collect();
        let roots: Vec<_> = called.iter().chain(&self.replies).map(|own| own.root()).collect();
        let thinking = prose::define(&mut rules, &roots);
        let (call, reply) = (self.call(&mut rules), self.reply(&mut rules, &called));

        let then_space = |expr: &Expr| sequence(vec![expr.clone(), symbol("space")]);
        let fenced_calls = rules.define("fenced", fenced(then_space(&call).repeat(1, UNBOUNDED)));
        let fenced_reply = rules.define("fenced", then_space(&fenced(then_space(&reply))));
        let on_new_line = |expr: &Expr| sequence(vec![literal("\n"), expr.clone()]);
        let step = rules.define("calls", choice(vec![call, on_new_line(&fenced_calls)]));
        let end = rules.define("end", choice(vec![then_space(&reply), on_new_line(&fenced_reply)]));
        let steps = sequence(vec![step.clone(), symbol("prose")]).any_number();
        let rest =
            rules.define("rest", sequence(vec![symbol("prose"), steps, end.clone().optional()]));
        let body = match self.needs_payload {
            true => {
                let payloads = choice(vec![end, sequence(vec![step, rest.clone()])]);
                sequence(vec![symbol("prose"), payloads])
            }
            false => rest.clone(),
        };
        let code = choice(vec![symbol("inline-code"), symbol("fence")]).optional();
        let starts =
            vec![sequence(vec![code, body]), sequence(vec![fenced_calls, rest]), fenced_reply];
        // llguidance reads the parts of `root` one by one, each as far as it goes, so it has only one.
        rules.define_as("output", sequence(vec![thinking.optional(), choice(starts)]));
        rules.define_as("root", symbol("output"));
        rules.finish()
    }

    fn call(&self, rules: &mut Rules) -> Expr {
        let mut compiled = HashMap::new();
        let mut payload = |contract: &Contract| {
            let known = compiled.entry(std::ptr::from_ref(contract));
            known.or_insert_with(|| payload(rules, contract, "")).clone()
        };
        let mut calls: Vec<_> = self.calls.iter().map(|contract| payload(contract)).collect();
        let addressed = self.addressed_calls.iter().map(|(name, contract)| {
            let name = value::exactly(name, Place::Element);
            sequence(vec![name, literal("</to>"), symbol("space"), literal("<"), payload(contract)])
        });
        calls.push(sequence(vec![
            literal("message>"),
            symbol("space"),
            literal("<to>"),
            choice(addressed.collect()),
            symbol("space"),
            literal("</message>"),
        ]));
        rules.define("call", sequence(vec![literal("<"), choice(calls)]))
    }

    /// A payload with a listener's tag is a call to it, unless it names another namespace.
    fn reply(&self, rules: &mut Rules, called: &[&Contract]) -> Expr {
        let mut replies = Vec::new();
        for reply in &self.replies {
            let mut rivals = called.iter().filter(|other| other.root() == reply.root()).peekable();
            let (namespace, mut declaration) = (reply.namespace(), String::new());
            if rivals.peek().is_some() {
                if namespace.is_empty() || rivals.any(|rival| rival.namespace() == namespace) {
                    continue;
                }
                xml::push_attribute(&mut declaration, "xmlns", namespace);
            }
            replies.push(payload(rules, reply, &declaration));
        }
        rules.define("reply", sequence(vec![literal("<"), choice(replies)]))
    }
}

fn payload(rules: &mut Rules, contract: &Contract, declaration: &str) -> Expr {
    element::payload(rules, contract.shape(), &contract.root, declaration)
}

fn fenced(payloads: Expr) -> Expr {
    let opener = sequence(vec![literal("```"), literal("xml").optional(), literal("\n")]);
    sequence(vec![literal(" ").any_number(), opener, symbol("space"), payloads, literal("```")])
}
