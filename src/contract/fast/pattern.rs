//! The XSD patterns that mean the same to `regex-automata`, on ASCII text.

use std::collections::HashMap;
use std::sync::Arc;

use regex_automata::dfa::{Automaton, StartKind, dense};
use regex_automata::util::primitives::StateID;
use regex_automata::util::{start, syntax};
use regex_automata::{Anchored, MatchKind};

/// A whole automaton, built ahead. A lazy one has a cache, for which threads would contend.
#[derive(Debug)]
pub(super) struct Pattern {
    automaton: dense::DFA<Vec<u32>>,
    start: StateID,
}

/// Those of one schema, each built once however many declarations have it.
#[derive(Default)]
pub(super) struct Patterns(HashMap<String, Option<Arc<Pattern>>>);

impl Patterns {
    pub fn get(&mut self, text: &str) -> Option<Arc<Pattern>> {
        self.0.entry(text.to_owned()).or_insert_with(|| Pattern::new(text).map(Arc::new)).clone()
    }
}

impl Pattern {
    fn new(pattern: &str) -> Option<Self> {
        let most = Some(MAX_BYTES);
        let config =
            dense::Config::new().match_kind(MatchKind::All).start_kind(StartKind::Anchored);
        let automaton = dense::Builder::new()
            .configure(config.dfa_size_limit(most).determinize_size_limit(most))
            .thompson(regex_automata::nfa::thompson::Config::new().utf8(false).nfa_size_limit(most))
            .syntax(syntax::Config::new().unicode(false).utf8(false))
            .build(&translate(pattern)?)
            .ok()?;
        let start = automaton.start_state(&start::Config::new().anchored(Anchored::Yes)).ok()?;
        Some(Self { automaton, start })
    }

    pub fn matches(&self, text: &str) -> bool {
        let Self { automaton, start } = self;
        let end = text.bytes().fold(*start, |state, byte| automaton.next_state(state, byte));
        text.is_ascii() && automaton.is_match_state(automaton.next_eoi_state(end))
    }
}

/// An automaton can be exponentially larger than its pattern.
const MAX_BYTES: usize = 1 << 20;

fn translate(pattern: &str) -> Option<String> {
    let (mut out, mut in_class, mut previous) = (String::new(), false, ' ');
    let mut chars = pattern.chars();
    while let Some(c) = chars.next() {
        match c {
            '\\' => match chars.next()? {
                's' => out.push_str("[ \\t\\n\\r]"),
                'S' => out.push_str("[^ \\t\\n\\r]"),
                c if "dDnrt\\|.-^?*+{}()[]".contains(c) => out.extend(['\\', c]),
                _ => return None,
            },
            // A class within a class is a subtraction to XSD, and a doubled sign is an operator to the crate.
            '[' if in_class => return None,
            '-' | '&' | '~' if in_class && previous == c => return None,
            '[' | ']' => {
                in_class = c == '[';
                out.push(c);
            }
            '?' if !in_class && "(?*+}".contains(previous) => return None,
            '^' | '$' if !in_class => return None,
            '.' if !in_class => out.push_str("[^\\n\\r]"),
            ' '..='~' => out.push(c),
            _ => return None,
        }
        previous = c;
    }
    Some(out)
}
