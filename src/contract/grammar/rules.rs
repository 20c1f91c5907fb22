//! The rules of one grammar. Equal rules are written once, and only those that are used.

use std::collections::{HashMap, HashSet};

use super::expr::{EMPTY, Expr, NEVER};
use crate::contract::shape::UNBOUNDED;

#[derive(Default)]
pub(super) struct Rules {
    /// Each name with its right side, in the order of definition.
    written: Vec<(String, String)>,
    by_body: HashMap<String, String>,
    names: usize,
}

impl Rules {
    /// Starts with rules that are written by hand, one a line. Their names end in no number.
    pub fn with_fixed(texts: &[&str]) -> Self {
        let lines = texts.iter().flat_map(|text| text.lines());
        let rules = lines.filter_map(|line| line.split_once(" ::= "));
        let written = rules.map(|(name, body)| (name.to_owned(), body.to_owned())).collect();
        Self { written, ..Self::default() }
    }

    /// A short expression that stands for `body`. `hint` only helps a person to read the grammar.
    pub fn define(&mut self, hint: &str, body: Expr) -> Expr {
        if matches!(body, Expr::Symbol(ref text) if text.len() < 32)
            || body == EMPTY
            || body == NEVER
        {
            return body;
        }
        let text = self.spell(body);
        if !self.by_body.contains_key(&text) {
            let name = self.new_name(hint);
            self.by_body.insert(text.clone(), name.clone());
            self.written.push((name, text.clone()));
        }
        Expr::Symbol(self.by_body[&text].clone())
    }

    /// A name to be defined later, for a rule that may refer to itself.
    pub fn new_name(&mut self, hint: &str) -> String {
        let words = hint.split(|c: char| !c.is_ascii_alphabetic()).filter(|word| !word.is_empty());
        let stem = words.take(3).collect::<Vec<_>>().join("-").to_ascii_lowercase();
        self.names += 1;
        format!("{}-{}", if stem.is_empty() { "rule" } else { &stem }, self.names)
    }

    pub fn define_as(&mut self, name: &str, body: Expr) {
        let text = self.spell(body);
        self.written.push((name.to_owned(), text));
    }

    /// The rule `root`, and those that it leads to.
    pub fn finish(self) -> String {
        let bodies: HashMap<&str, &str> =
            self.written.iter().map(|(name, body)| (&**name, &**body)).collect();
        let (mut order, mut seen, mut out) = (vec!["root"], HashSet::new(), String::new());
        while let Some(name) = order.pop() {
            let Some(body) = bodies.get(name).filter(|_| seen.insert(name)) else { continue };
            out.extend([name, " ::= ", body, "\n"]);
            order.extend(names_in(body).into_iter().rev());
        }
        out
    }

    fn spell(&mut self, mut body: Expr) -> String {
        let mut text = String::new();
        self.name_counted(&mut body, true);
        body.write(&mut text);
        text
    }

    /// llama.cpp multiplies the counts of nested repetitions within a rule, and refuses a large
    /// product. So a long repetition gets a rule of its own, and so does what it repeats.
    fn name_counted(&mut self, expr: &mut Expr, is_whole_rule: bool) {
        const SHORT: u32 = 20;
        match expr {
            Expr::Sequence(parts) | Expr::Choice(parts) => {
                parts.iter_mut().for_each(|part| self.name_counted(part, false));
            }
            // llguidance drops the parentheses of `(a{4})*`, and then cannot read it.
            Expr::Repeat(inner, 0 | 1, 1 | UNBOUNDED) if !matches!(**inner, Expr::Repeat(..)) => {
                self.name_counted(inner, false);
            }
            Expr::Repeat(inner, _, max) => {
                if !inner.is_atom() {
                    **inner = self.define("item", std::mem::replace(inner, EMPTY));
                }
                if (SHORT + 1..UNBOUNDED).contains(max) && !is_whole_rule {
                    *expr = self.define("items", std::mem::replace(expr, EMPTY));
                }
            }
            Expr::Literal(_) | Expr::Symbol(_) => {}
        }
    }
}

/// The words of a rule that stand outside its literals and classes.
fn names_in(body: &str) -> Vec<&str> {
    let (mut names, mut closer, mut is_escaped, mut start) = (Vec::new(), None, false, 0);
    for (at, c) in body.char_indices().chain([(body.len(), ' ')]) {
        if closer.is_none() && (c.is_ascii_alphanumeric() || c == '-') {
            continue;
        }
        names.extend(Some(&body[start..at]).filter(|word| !word.is_empty()));
        start = at + c.len_utf8();
        closer = match (closer, c) {
            (None, '"') => Some('"'),
            (None, '[') => Some(']'),
            (Some(end), _) if c == end && !is_escaped => None,
            _ => closer,
        };
        is_escaped = c == '\\' && !is_escaped;
    }
    names
}
