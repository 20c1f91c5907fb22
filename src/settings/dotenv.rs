//! The `.env` format. A value arrives as it is written, or else there is a message that says why not.
//!
//! A message gives a line's number and never its text, any part of which may be a secret.

use std::collections::HashMap;

#[derive(Default)]
pub(super) struct DotEnv {
    pub variables: HashMap<String, String>,
    pub warnings: Vec<String>,
}

pub(super) fn parse(text: &str) -> Result<DotEnv, String> {
    let text = crate::xml::line_ends(text);
    let mut parser = Parser { rest: &text, line: 1, file: DotEnv::default(), has_expanded: false };
    for number in 1.. {
        if !parser.skip_to_entry() {
            break;
        }
        let (start, line) = (parser.rest, parser.line);
        parser.entry().map_err(|fault| format!("entry {number}, on line {line}, {fault}"))?;
        parser.line += start[..start.len() - parser.rest.len()].matches('\n').count();
    }
    Ok(parser.file)
}

struct Parser<'a> {
    rest: &'a str,
    /// Where the current entry starts.
    line: usize,
    file: DotEnv,
    /// Whether the current value has taken in another variable.
    has_expanded: bool,
}

type Parsed<T> = Result<T, &'static str>;

impl<'a> Parser<'a> {
    fn skip_to_entry(&mut self) -> bool {
        loop {
            // Joining two files leaves a byte-order mark in the middle.
            let blank = self.take_while(|c| c.is_whitespace() || c == '\u{feff}');
            self.line += blank.matches('\n').count();
            if !self.rest.starts_with('#') {
                return !self.rest.is_empty();
            }
            self.take_while(|c| c != '\n');
        }
    }

    fn entry(&mut self) -> Parsed<()> {
        let mut name = self.name()?;
        if name == "export" && !self.rest.starts_with('=') {
            name = self.name()?;
        }
        self.rest = self.rest.strip_prefix('=').ok_or(NOT_AN_ENTRY)?;
        self.has_expanded = false;
        let is_spaced = !self.take_while(is_space).is_empty();
        let value =
            if is_spaced && self.rest.starts_with('#') { String::new() } else { self.value()? };
        if !matches!(self.take_while(|c| c != '\n').trim_start().chars().next(), None | Some('#')) {
            return Err("has a space in its value; put the value in single quotes");
        }
        let is_changed = self.file.variables.get(name).is_some_and(|old| *old != value);
        if is_changed && !self.has_expanded {
            self.warn("an earlier line sets this variable too, and has no effect; remove one");
        }
        self.file.variables.insert(name.to_owned(), value);
        Ok(())
    }

    fn name(&mut self) -> Parsed<&'a str> {
        let name = self.take_while(|c| c.is_ascii_alphanumeric() || "_.".contains(c));
        self.take_while(is_space);
        let is_sound = name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_');
        if is_sound { Ok(name) } else { Err(NOT_AN_ENTRY) }
    }

    /// Up to the first space outside quotes. As in a shell, quoted and plain parts are joined.
    fn value(&mut self) -> Parsed<String> {
        let (mut value, mut quote) = (String::new(), None);
        let starts_quoted = self.rest.starts_with(['\'', '"']);
        if self.rest.starts_with('#') {
            self.warn("the # is read as part of the value; put a space before a comment, or single quotes around a value");
        } else if self.rest.starts_with(['“', '‘', '„', '`']) {
            self.warn("only straight quotes enclose a value, so these are part of it");
        }
        while let Some(c) = self.rest.chars().next() {
            // A no-break space that was pasted after a value is not part of it.
            let is_last = || self.rest.chars().take_while(|c| *c != '\n').all(is_space);
            if quote.is_none() && (c.is_ascii_whitespace() || is_last()) {
                break;
            }
            self.rest = &self.rest[c.len_utf8()..];
            match (quote, c) {
                (Some(close), _) if c == close => quote = None,
                (Some(_), '\n') if !starts_quoted => break,
                (Some('\''), _) => value.push(c),
                (None, '\'' | '"') => {
                    if !starts_quoted {
                        self.warn("the quotes inside the value are dropped; to keep them, put the whole value in quotes of the other kind");
                    }
                    quote = Some(c);
                }
                (_, '\\') => value.push(self.escape(quote.is_none() && !starts_quoted)),
                (_, '$') => self.expand(&mut value)?,
                _ => value.push(c),
            }
        }
        match quote {
            Some(_) => Err(
                "has a quote that is not closed; to keep a quote in a value, put the value in quotes of the other kind",
            ),
            None => Ok(value),
        }
    }

    /// What a backslash and the character after it stand for. Before any other, it is itself.
    fn escape(&mut self, is_plain: bool) -> char {
        let Some(c @ ('\\' | '\'' | '"' | '$' | ' ' | 'n')) = self.rest.chars().next() else {
            return '\\';
        };
        self.rest = &self.rest[1..];
        if is_plain && matches!(c, '\\' | 'n') {
            self.warn(
                "a backslash is read as an escape; to keep it, put the value in single quotes",
            );
        }
        if c == 'n' { '\n' } else { c }
    }

    /// Adds what a `$` and the name after it stand for.
    fn expand(&mut self, value: &mut String) -> Parsed<()> {
        if let Some(inside) = self.rest.strip_prefix('{') {
            let closed = inside.split_once('}').filter(|(name, _)| !name.contains('\n'));
            let (name, rest) = closed
                .ok_or("has a ${ that is not closed; to keep it, put the value in single quotes")?;
            (self.rest, self.has_expanded) = (rest, true);
            match self.lookup(name) {
                Some(found) => value.push_str(&found),
                None => self.warn("${…} names a variable that is not set, so it is left out; to keep it, put the value in single quotes"),
            }
            return Ok(());
        }
        let rest = self.rest;
        let long =
            &rest[..rest.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(rest.len())];
        // `$USER_cache` means `${USER}_cache` if there is no variable of the longer name.
        let short = long.split('_').next().unwrap_or_default();
        // Shells set `_`, which no one means here.
        let mut names = [long, short].into_iter().filter(|name| *name != "_");
        if let Some((name, found)) = names.find_map(|name| Some((name, self.lookup(name)?))) {
            if value.ends_with(char::is_alphanumeric) {
                self.warn("a $ inside a word is replaced by the variable that it names; write ${NAME} if that is meant, or else put the value in single quotes");
            }
            (self.rest, self.has_expanded) = (&rest[name.len()..], true);
            value.push_str(&found);
            return Ok(());
        }
        if long.starts_with(char::is_uppercase) && !long.contains(char::is_lowercase) {
            self.warn("a $ names no variable that is set, so it is kept as written; if that is meant, put the value in single quotes");
        }
        value.push('$');
        Ok(())
    }

    fn lookup(&self, name: &str) -> Option<String> {
        std::env::var(name).ok().or_else(|| self.file.variables.get(name).cloned())
    }

    fn take_while(&mut self, holds: fn(char) -> bool) -> &'a str {
        let taken;
        (taken, self.rest) =
            self.rest.split_at(self.rest.find(|c| !holds(c)).unwrap_or(self.rest.len()));
        taken
    }

    fn warn(&mut self, warning: &str) {
        let warning = format!(".env, line {}: {warning}", self.line);
        if self.file.warnings.last() != Some(&warning) {
            self.file.warnings.push(warning);
        }
    }
}

fn is_space(c: char) -> bool {
    c.is_whitespace() && c != '\n'
}

const NOT_AN_ENTRY: &str = "is not NAME=value";
