//! Text that avoids some words. A grammar has no "not", so each way to differ is spelt out.

use std::collections::BTreeMap;

use regex_syntax::hir::{ClassUnicode, ClassUnicodeRange};

use super::expr::{Expr, NEVER, choice, class, literal, sequence, set, set_without};

#[derive(Clone, Copy)]
pub(super) struct Word<'a> {
    text: &'a str,
    /// Whether every longer word that starts with it is avoided too.
    is_stem: bool,
}

impl<'a> Word<'a> {
    pub fn stem(text: &'a str) -> Self {
        Self { text, is_stem: true }
    }

    /// An XML name. One of more than `most` characters stands for all that start as it does.
    pub fn name(text: &'a str, most: usize) -> Self {
        match text.char_indices().nth(most) {
            Some((end, _)) => Self::stem(&text[..end]),
            None => Self { text, is_stem: false },
        }
    }
}

/// The start of any other word, up to the first character that shows it to be another.
/// It starts with one of `first`, and has none of `barred`, which the caller must go on to read.
pub(super) fn other_than(words: &[Word<'_>], first: &ClassUnicode, barred: &str) -> Expr {
    let mut allowed = first.clone();
    let mut rests: BTreeMap<char, Vec<Word<'_>>> = BTreeMap::new();
    for word in words {
        let mut characters = word.text.chars();
        match characters.next() {
            Some(c) => {
                rests.entry(c).or_default().push(Word { text: characters.as_str(), ..*word })
            }
            None if word.is_stem => return NEVER,
            None => allowed.intersect(&name_characters()),
        }
    }
    allowed.difference(&set(&rests.keys().collect::<String>()));
    let mut ways = vec![class(&allowed)];
    for (c, words) in rests {
        let rest = other_than(&words, &set_without(barred), barred);
        ways.push(sequence(vec![Expr::Literal(c.into()), rest]));
    }
    choice(ways)
}

/// Any text and then `end`, whose first `telling` characters the text does not have.
pub(super) fn up_to(end: &str, telling: usize) -> Expr {
    let (first, rest) = end.split_at(end.ceil_char_boundary(1));
    let rest: String = rest.chars().take(telling - 1).collect();
    let others = set_without(first);
    let text = class(&others).any_number();
    let start = sequence(vec![literal(first), literal(first).any_number()]);
    let other = other_than(&[Word::stem(&rest)], &others, first);
    let more = sequence(vec![start, other, text.clone()]).any_number();
    sequence(vec![text, more, literal(end)])
}

fn name_characters() -> ClassUnicode {
    let ranges = [('-', '.'), ('0', ':'), ('A', 'Z'), ('_', '_'), ('a', 'z')];
    ClassUnicode::new(ranges.map(|(start, end)| ClassUnicodeRange::new(start, end)))
}
