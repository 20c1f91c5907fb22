//! A regular expression over names, and its position automaton.
//!
//! Each place where a name stands is a position, and a state is the set of positions that may come
//! next. The automaton is never made deterministic, so its size is that of the expression.

use std::hash::Hasher;

use crate::message::Name;

/// One bit for each position, in the order in which they are written. It is stored.
pub(crate) type Positions = u64;

#[derive(Debug, Default)]
pub(crate) struct Automaton {
    /// The expression, on one line.
    pub text: String,
    /// Tells a state that was reached under another expression. It is stored.
    pub fingerprint: u64,
    pub start: Positions,
    /// For each position, its name and what may follow it.
    positions: Vec<(Name, Positions)>,
}

const MAX_POSITIONS: usize = Positions::BITS as usize;
const MAX_BYTES: usize = 4096;
/// Bounds the parser's stack.
const MAX_DEPTH: usize = 32;

impl Automaton {
    pub fn parse(text: &str) -> Result<Self, String> {
        let text = text.split_whitespace().collect::<Vec<_>>().join(" ");
        if text.len() > MAX_BYTES {
            return Err(format!("it is longer than {MAX_BYTES} bytes"));
        }
        let mut parser = Parser { rest: &text, positions: Vec::new() };
        let whole = parser.choice(0)?;
        if !parser.rest.is_empty() {
            return Err(parser.unexpected("a name"));
        }
        let (positions, mut hasher) = (parser.positions, siphasher::sip::SipHasher13::new());
        hasher.write(text.as_bytes());
        Ok(Self { fingerprint: hasher.finish(), start: whole.first, positions, text })
    }

    /// The state after `step`, which is all the positions of one name. `None` if it may not come.
    pub fn after(&self, state: Positions, step: Positions) -> Option<Positions> {
        let follow = self.among(state & step).map(|(_, follow)| *follow);
        follow.reduce(|all, one| all | one)
    }

    /// The positions at which this name stands.
    pub fn positions(&self, name: &str) -> Positions {
        let all = self.positions.iter().zip(0..);
        all.filter(|((own, _), _)| own == name).fold(0, |all, (_, at)| all | (1 << at))
    }

    /// The names at these positions, each once.
    pub fn names(&self, positions: Positions) -> Vec<&str> {
        let mut names = Vec::new();
        for (name, _) in self.among(positions) {
            names.extend((!names.contains(&name.as_str())).then_some(name.as_str()));
        }
        names
    }

    /// `targets`, and the positions from which some steps lead to one of them.
    pub fn leading_to(&self, mut targets: Positions) -> Positions {
        loop {
            let before = self.positions.iter().zip(0..).filter(|((_, own), _)| own & targets != 0);
            let more = before.fold(targets, |all, (_, at)| all | (1 << at));
            if more == targets {
                return targets;
            }
            targets = more;
        }
    }

    fn among(&self, positions: Positions) -> impl Iterator<Item = &(Name, Positions)> {
        let all = self.positions.iter().zip(0..);
        all.filter(move |(_, at)| positions & (1 << at) != 0).map(|(position, _)| position)
    }
}

struct Parser<'t> {
    rest: &'t str,
    positions: Vec<(Name, Positions)>,
}

/// A part of the expression: where it may begin and end, and whether it may be left out.
#[derive(Clone, Copy)]
struct Part {
    first: Positions,
    last: Positions,
    is_optional: bool,
}

impl Parser<'_> {
    fn choice(&mut self, depth: usize) -> Result<Part, String> {
        let mut all = self.sequence(depth)?;
        while self.take('|') {
            let Part { first, last, is_optional } = self.sequence(depth)?;
            (all.first, all.last) = (all.first | first, all.last | last);
            all.is_optional |= is_optional;
        }
        Ok(all)
    }

    fn sequence(&mut self, depth: usize) -> Result<Part, String> {
        let mut all = self.repetition(depth)?;
        while self.rest.trim_start().starts_with(|c: char| c == '(' || is_in_name(c)) {
            let next = self.repetition(depth)?;
            all = self.join(all, next);
        }
        Ok(all)
    }

    /// A count is written out, by reading its operand again for each copy.
    fn repetition(&mut self, depth: usize) -> Result<Part, String> {
        let operand = self.rest;
        let mut copy = self.operand(depth)?;
        let (least, most) = self.count()?;
        let (rest, mut all) = (self.rest, Part { first: 0, last: 0, is_optional: true });
        for number in 0..most.unwrap_or(least.max(1)) {
            if number > 0 {
                self.rest = operand;
                copy = self.operand(depth)?;
            }
            copy.is_optional |= number >= least;
            all = self.join(all, copy);
        }
        if most.is_none() {
            self.link(copy.last, copy.first);
        }
        self.rest = rest;
        Ok(all)
    }

    fn operand(&mut self, depth: usize) -> Result<Part, String> {
        if self.take('(') {
            if depth == MAX_DEPTH {
                return Err(format!("its brackets are nested more than {MAX_DEPTH} deep"));
            }
            let inner = self.choice(depth + 1)?;
            return if self.take(')') { Ok(inner) } else { Err(self.unexpected("\")\"")) };
        }
        let end = self.rest.find(|c| !is_in_name(c)).unwrap_or(self.rest.len());
        let (name, rest) = self.rest.split_at(end);
        if name.is_empty() {
            return Err(self.unexpected("a name"));
        }
        if self.positions.len() == MAX_POSITIONS {
            return Err(format!("it has more than {MAX_POSITIONS} steps, with counts written out"));
        }
        let own = 1 << self.positions.len();
        self.positions.push((name.into(), 0));
        self.rest = rest;
        Ok(Part { first: own, last: own, is_optional: false })
    }

    /// The least and the most times that the operand just read may come.
    fn count(&mut self) -> Result<(usize, Option<usize>), String> {
        for (sign, count) in [('?', (0, Some(1))), ('*', (0, None)), ('+', (1, None))] {
            if self.take(sign) {
                return Ok(count);
            }
        }
        if !self.take('{') {
            return Ok((1, Some(1)));
        }
        let read = |inside: &str| {
            let (least, most) = inside.split_once(',').unwrap_or((inside, inside));
            let least: usize = least.trim().parse().ok()?;
            if most.trim().is_empty() {
                return Some((least, None));
            }
            let most: usize = most.trim().parse().ok()?;
            (most >= least.max(1)).then_some((least, Some(most)))
        };
        let found = self.rest.split_once('}').and_then(|(own, rest)| Some((read(own)?, rest)));
        let (count, rest) = found.ok_or("write a count as {2}, {2,} or {0,3}")?;
        self.rest = rest;
        Ok(count)
    }

    fn join(&mut self, one: Part, next: Part) -> Part {
        self.link(one.last, next.first);
        Part {
            first: one.first | if one.is_optional { next.first } else { 0 },
            last: next.last | if next.is_optional { one.last } else { 0 },
            is_optional: one.is_optional && next.is_optional,
        }
    }

    fn link(&mut self, from: Positions, to: Positions) {
        let all = self.positions.iter_mut().zip(0..);
        all.filter(|(_, at)| from & (1 << at) != 0).for_each(|((_, follow), _)| *follow |= to);
    }

    /// It skips the space before the sign in either case.
    fn take(&mut self, sign: char) -> bool {
        self.rest = self.rest.trim_start();
        let rest = self.rest.strip_prefix(sign);
        self.rest = rest.unwrap_or(self.rest);
        rest.is_some()
    }

    fn unexpected(&self, wanted: &str) -> String {
        let shown: String = self.rest.chars().take(24).collect();
        match shown.chars().next() {
            None => format!("{wanted} is missing at the end"),
            Some(',' | ';' | '>') => format!("put only a space between steps, not {shown:?}"),
            Some(_) => format!("expected {wanted} at {shown:?}"),
        }
    }
}

fn is_in_name(c: char) -> bool {
    c.is_alphanumeric() || "-_.".contains(c)
}
