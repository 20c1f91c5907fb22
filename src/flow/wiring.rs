//! The syntax of one line of wiring.

#[derive(Debug, PartialEq)]
pub(super) enum Wire<'a> {
    Step(Mention<'a>),
    Sequence(Vec<Wire<'a>>),
    Parallel(Vec<Wire<'a>>),
}

/// `name(argument)@port`
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Mention<'a> {
    pub name: &'a str,
    pub argument: Option<&'a str>,
    pub port: Option<&'a str>,
}

pub(super) fn parse(text: &str) -> Result<Wire<'_>, String> {
    let mut parser = Parser { rest: text };
    let wire = parser.group(0)?;
    if parser.rest.is_empty() { Ok(wire) } else { Err(parser.unexpected("; or *")) }
}

struct Parser<'a> {
    rest: &'a str,
}

impl<'a> Parser<'a> {
    fn group(&mut self, depth: usize) -> Result<Wire<'a>, String> {
        if depth > MAX_DEPTH {
            return Err(format!("the brackets are nested more than {MAX_DEPTH} deep"));
        }
        let mut stages = vec![vec![self.atom(depth)?]];
        loop {
            if self.eat(';') {
                stages.push(vec![self.atom(depth)?]);
            } else if self.eat('*') {
                let next = self.atom(depth)?;
                stages.last_mut().into_iter().zip([next]).for_each(|(last, next)| last.push(next));
            } else {
                break;
            }
        }
        if depth > 0 && stages.len() > 1 && stages.iter().any(|stage| stage.len() > 1) {
            return Err("; and * in one pair of brackets can be read in two ways: \
                        write ((a ; b) * c) or (a ; (b * c))"
                .into());
        }
        let stages = stages.into_iter().map(|stage| one_or(stage, Wire::Parallel));
        Ok(one_or(stages.collect(), Wire::Sequence))
    }

    fn atom(&mut self, depth: usize) -> Result<Wire<'a>, String> {
        if self.eat('(') {
            let inner = self.group(depth + 1)?;
            return if self.eat(')') { Ok(inner) } else { Err(self.unexpected("; * or )")) };
        }
        let name = self.name("a step")?;
        let argument = self.eat('(').then(|| self.argument(name)).transpose()?;
        let port = self.eat('@').then(|| self.name("a port")).transpose()?;
        Ok(Wire::Step(Mention { name, argument, port }))
    }

    fn name(&mut self, what: &str) -> Result<&'a str, String> {
        self.rest = self.rest.trim_start();
        let is_plain = |c: char| c.is_alphanumeric() || "-_.".contains(c);
        let (name, rest) =
            self.rest.split_at(self.rest.find(|c| !is_plain(c)).unwrap_or(self.rest.len()));
        if name.is_empty() {
            return Err(self.unexpected(what));
        }
        self.rest = rest;
        Ok(name)
    }

    /// All up to the bracket that closes it. In an expression, a bracket between quotes is text.
    fn argument(&mut self, name: &str) -> Result<&'a str, String> {
        let (mut depth, mut quote, mut is_escaped) = (0, None, false);
        for (at, c) in self.rest.char_indices() {
            match (quote, c) {
                _ if std::mem::take(&mut is_escaped) => {}
                (Some(_), '\\') => is_escaped = true,
                (Some(open), _) => quote = quote.filter(|_| c != open),
                (None, '"' | '\'') if name == "filter" => quote = Some(c),
                (None, '(') => depth += 1,
                (None, ')') if depth > 0 => depth -= 1,
                (None, ')') => {
                    let argument = self.rest[..at].trim();
                    self.rest = &self.rest[at + 1..];
                    return Ok(argument);
                }
                _ => {}
            }
        }
        Err(format!("the bracket after {name} is not closed"))
    }

    fn eat(&mut self, sign: char) -> bool {
        self.rest = self.rest.trim_start();
        self.rest.strip_prefix(sign).map(|rest| self.rest = rest).is_some()
    }

    fn unexpected(&self, expected: &str) -> String {
        match self.rest {
            "" => format!("expected {expected} at the end of the line"),
            rest => format!("expected {expected}, found \"{}\"", crate::xml::clip(rest, 40)),
        }
    }
}

fn one_or<'a>(mut parts: Vec<Wire<'a>>, many: fn(Vec<Wire<'a>>) -> Wire<'a>) -> Wire<'a> {
    if parts.len() == 1 { parts.remove(0) } else { many(parts) }
}

const MAX_DEPTH: usize = 64;
