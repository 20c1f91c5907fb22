//! The right side of a rule, and its spelling in the GBNF that the servers have in common.

use regex_syntax::hir::{ClassUnicode, ClassUnicodeRange};

use crate::contract::shape::UNBOUNDED;

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Expr {
    Literal(String),
    /// A rule's name or a character class. It is taken to match at least one character.
    Symbol(String),
    Sequence(Vec<Expr>),
    Choice(Vec<Expr>),
    Repeat(Box<Expr>, u32, u32),
}

/// Matches the empty text.
pub(super) const EMPTY: Expr = Expr::Sequence(Vec::new());
/// Matches no text. GBNF cannot say that, so whatever needs it becomes it or leaves it out.
pub(super) const NEVER: Expr = Expr::Choice(Vec::new());

/// A server writes out every counted repetition, so a higher count is left to the validator.
const MAX_COUNT: u32 = 64;

pub(super) fn literal(text: &str) -> Expr {
    if text.is_empty() { EMPTY } else { Expr::Literal(text.to_owned()) }
}

pub(super) fn symbol(name: &str) -> Expr {
    Expr::Symbol(name.to_owned())
}

pub(super) fn sequence(parts: Vec<Expr>) -> Expr {
    let mut flat = Vec::new();
    for part in parts {
        let inner = match part {
            _ if part == NEVER => return NEVER,
            Expr::Sequence(inner) => inner,
            other => vec![other],
        };
        for next in inner {
            match (flat.last_mut(), next) {
                (Some(Expr::Literal(last)), Expr::Literal(more)) => last.push_str(&more),
                (_, next) => flat.push(next),
            }
        }
    }
    if flat.len() == 1 { flat.remove(0) } else { Expr::Sequence(flat) }
}

pub(super) fn choice(parts: Vec<Expr>) -> Expr {
    let (mut flat, mut is_optional) = (Vec::new(), false);
    for part in parts {
        match part {
            _ if part == EMPTY => is_optional = true,
            Expr::Choice(inner) => flat.extend(inner),
            other => flat.push(other),
        }
    }
    let all = if flat.len() == 1 { flat.remove(0) } else { Expr::Choice(flat) };
    if is_optional { all.optional() } else { all }
}

/// The set of these characters.
pub(super) fn set(characters: &str) -> ClassUnicode {
    ClassUnicode::new(characters.chars().map(|c| ClassUnicodeRange::new(c, c)))
}

/// The set of all other characters.
pub(super) fn set_without(characters: &str) -> ClassUnicode {
    let mut others = set(characters);
    others.negate();
    others
}

pub(super) fn class(characters: &ClassUnicode) -> Expr {
    let mut listed = characters.clone();
    let is_negated = match characters.ranges() {
        [] => return NEVER,
        [only] if only.start() == only.end() => return Expr::Literal(only.start().into()),
        [only] if only.start() == '\0' => false,
        [.., last] => last.end() == char::MAX,
    };
    if is_negated {
        listed.negate();
    }
    // No escape for `-` is read by every server, but at the end it needs none.
    let has_dash = listed.ranges().iter().any(|range| range.start() == '-' || range.end() == '-');
    listed.difference(&set(if has_dash { "-" } else { "" }));
    let mut ranges = listed.ranges().to_vec();
    // XGrammar would take a digit after `\x1F` as a part of it.
    ranges.sort_by_key(|range| range.start() < ' ' || range.start() == '^');
    let mut out = String::from(if is_negated { "[^" } else { "[" });
    for range in ranges {
        push_char(&mut out, range.start(), "[]^");
        if range.end() > range.start() {
            out.push('-');
            push_char(&mut out, range.end(), "[]");
        }
    }
    Expr::Symbol(out + if has_dash { "-]" } else { "]" })
}

impl Expr {
    pub fn optional(self) -> Self {
        self.repeat(0, 1)
    }

    pub fn any_number(self) -> Self {
        self.repeat(0, UNBOUNDED)
    }

    pub fn repeat(self, min: u32, max: u32) -> Self {
        match (min.min(MAX_COUNT), if max > MAX_COUNT { UNBOUNDED } else { max }) {
            (min, _) if self == NEVER && min > 0 => NEVER,
            (_, max) if self == NEVER || self == EMPTY || max == 0 => EMPTY,
            (1, 1) => self,
            (0, 1) if self.may_be_empty() => self,
            // llama.cpp refuses a loop that can go round with no character, as left recursion.
            (_, UNBOUNDED) if self.may_be_empty() => self.pieces().any_number(),
            (min, max) => Self::Repeat(Box::new(self), min, max),
        }
    }

    fn may_be_empty(&self) -> bool {
        match self {
            Self::Literal(_) | Self::Symbol(_) => false,
            Self::Sequence(parts) => parts.iter().all(Self::may_be_empty),
            Self::Choice(parts) => parts.iter().any(Self::may_be_empty),
            Self::Repeat(inner, min, _) => *min == 0 || inner.may_be_empty(),
        }
    }

    /// What gives the same texts when it is repeated, and is never empty: `a | b` for `a? b*`.
    fn pieces(self) -> Self {
        match self {
            _ if !self.may_be_empty() => self,
            Self::Sequence(parts) | Self::Choice(parts) => {
                choice(parts.into_iter().map(Self::pieces).collect())
            }
            Self::Repeat(inner, ..) => inner.pieces(),
            other => other,
        }
    }

    pub fn is_atom(&self) -> bool {
        matches!(self, Self::Literal(_) | Self::Symbol(_))
    }

    pub fn write(&self, out: &mut String) {
        match self {
            Self::Literal(text) => {
                out.push('"');
                text.chars().for_each(|c| push_char(out, c, "\""));
                out.push('"');
            }
            Self::Symbol(name) => out.push_str(name),
            Self::Sequence(parts) if parts.is_empty() => out.push_str("\"\""),
            Self::Sequence(parts) => {
                for (at, part) in parts.iter().enumerate() {
                    out.push_str(if at > 0 { " " } else { "" });
                    part.write_within(matches!(part, Self::Choice(_)), out);
                }
            }
            Self::Choice(parts) => {
                for (at, part) in parts.iter().enumerate() {
                    out.push_str(if at > 0 { " | " } else { "" });
                    part.write(out);
                }
            }
            Self::Repeat(inner, min, max) => {
                inner.write_within(!inner.is_atom(), out);
                out.push_str(&match (*min, *max) {
                    (0, 1) => "?".into(),
                    (0, UNBOUNDED) => "*".into(),
                    (1, UNBOUNDED) => "+".into(),
                    (min, UNBOUNDED) => format!("{{{min},}}"),
                    (min, max) if min == max => format!("{{{min}}}"),
                    (min, max) => format!("{{{min},{max}}}"),
                });
            }
        }
    }

    fn write_within(&self, parentheses: bool, out: &mut String) {
        out.push_str(if parentheses { "(" } else { "" });
        self.write(out);
        out.push_str(if parentheses { ")" } else { "" });
    }
}

/// Only the escapes that every server reads alike. llguidance misreads a `\u` that starts with 0.
fn push_char(out: &mut String, c: char, special: &str) {
    match c {
        '\n' => out.push_str("\\n"),
        '\t' => out.push_str("\\t"),
        '\\' => out.push_str("\\\\"),
        '"' | '[' | ']' if special.contains(c) => out.extend(['\\', c]),
        _ if c < ' ' || special.contains(c) => out.push_str(&format!("\\x{:02X}", u32::from(c))),
        '\u{1000}'..='\u{ffff}' if !c.is_alphanumeric() => {
            out.push_str(&format!("\\u{:04X}", u32::from(c)));
        }
        _ => out.push(c),
    }
}
