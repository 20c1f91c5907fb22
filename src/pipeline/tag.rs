//! Reads one tag as people and models write them, with attributes in any kind of quotes.

use crate::xml::{is_space, name_end, skip_space};

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Open,
    Close,
    /// `<name/>`
    Empty,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum State {
    Whole,
    /// It has a `>`, but its attributes cannot be read.
    Garbled,
    /// Another `<` comes before any `>`.
    Unended,
    /// The text ends inside it.
    Cut,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Tag<'a> {
    pub name: &'a str,
    pub kind: Kind,
    pub state: State,
    pub start: usize,
    pub end: usize,
}

/// An attribute as written. Its value is not yet decoded.
pub(super) struct Attribute<'a> {
    pub name: &'a str,
    pub value: &'a str,
    pub at: usize,
    /// Whether it has the quotes that XML asks for.
    pub quoted: bool,
}

impl<'a> Tag<'a> {
    /// The tag whose `<` is at `start`; `None` if what is there is only text.
    pub fn at(text: &'a str, start: usize) -> Option<Self> {
        Self::with_attributes(text, start, drop)
    }

    pub fn with_attributes(
        text: &'a str,
        start: usize,
        each: impl FnMut(Attribute<'a>),
    ) -> Option<Self> {
        let bytes = text.as_bytes();
        if bytes.get(start) != Some(&b'<') {
            return None;
        }
        let closes = bytes.get(start + 1) == Some(&b'/');
        let name_start = start + 1 + usize::from(closes);
        let after = name_end(text, name_start);
        let name = &text[name_start..after];
        let kind = if closes { Kind::Close } else { Kind::Open };
        let tag = |kind, state, end| Some(Self { name, kind, state, start, end });
        let next = skip_space(text, after);
        match &bytes[next..] {
            [] if next == after || !name.is_empty() => tag(kind, State::Cut, next),
            _ if name.is_empty() => None,
            [b'>', ..] => tag(kind, State::Whole, next + 1),
            _ if closes => None,
            rest if next == after && rest != b"/" && empty_end(rest).is_none() => None,
            _ => match attributes(text, after, each) {
                Ok((kind, end)) => tag(kind, State::Whole, end),
                Err(cut) => match memchr::memchr2(b'<', b'>', &bytes[after..]).map(|at| after + at)
                {
                    Some(at) if bytes[at] == b'<' && !cut => tag(kind, State::Unended, at),
                    Some(at) if bytes[at] == b'>' && bytes[at - 1] == b'/' => {
                        tag(Kind::Empty, State::Garbled, at + 1)
                    }
                    Some(at) if !cut => tag(kind, State::Garbled, at + 1),
                    _ => tag(kind, State::Cut, text.len()),
                },
            },
        }
    }

    pub fn local(self) -> &'a str {
        crate::xml::local_part(self.name)
    }

    pub fn is(self, kind: Kind) -> bool {
        self.kind == kind && self.state == State::Whole
    }

    /// Whether it is a close tag for `name`, in any case.
    pub fn closes(self, name: &str) -> bool {
        self.is(Kind::Close) && same_name(self.name, name)
    }
}

/// Every tag from `start` on, whether in a comment, in CDATA or neither.
pub(super) fn all_tags(text: &str, start: usize) -> impl Iterator<Item = Tag<'_>> {
    memchr::memchr_iter(b'<', &text.as_bytes()[start..])
        .filter_map(move |at| Tag::at(text, start + at))
}

pub(super) fn same_name(a: &str, b: &str) -> bool {
    a.eq_ignore_ascii_case(b) || (!a.is_ascii() && a.to_lowercase() == b.to_lowercase())
}

/// How many edits apart two names are, in any case. Long names are never near.
pub(super) fn edits(a: &str, b: &str) -> usize {
    if a.len().abs_diff(b.len()) > 8 || a.len() > 128 {
        return usize::MAX;
    }
    strsim::osa_distance(&a.to_lowercase(), &b.to_lowercase())
}

/// Reads to the end of a start tag. The error says whether the text ran out.
fn attributes<'a>(
    text: &'a str,
    mut at: usize,
    mut each: impl FnMut(Attribute<'a>),
) -> Result<(Kind, usize), bool> {
    let bytes = text.as_bytes();
    // Without a bound, tags that open inside each other's quotes would each read to the end.
    let mut left_with_tags = 8;
    loop {
        let start = skip_space(text, at);
        match &bytes[start..] {
            [] | [b'/'] => return Err(true),
            [b'>', ..] => return Ok((Kind::Open, start + 1)),
            rest @ [b'/', ..] => return Ok((Kind::Empty, start + empty_end(rest).ok_or(false)?)),
            _ if start == at => return Err(false),
            _ => {}
        }
        let name = &text[start..name_end(text, start)];
        let equals = skip_space(text, start + name.len());
        if name.is_empty() || bytes.get(equals) != Some(&b'=') {
            return Err(equals == text.len());
        }
        let (value, quoted);
        (value, quoted, at) = attribute_value(text, equals + 1)?;
        left_with_tags -= i32::from(value.contains('<'));
        if left_with_tags < 0 {
            return Err(false);
        }
        each(Attribute { name, value, at: start, quoted });
    }
}

/// The length of what ends an empty tag. xml-pipeline puts `xmlns=""` before a payload's first `>`,
/// even if that follows a slash.
fn empty_end(rest: &[u8]) -> Option<usize> {
    ["/>", "/ xmlns=\"\">"].iter().find(|end| rest.starts_with(end.as_bytes())).map(|end| end.len())
}

/// The value after an `=`, whether it has XML's quotes, and where it ends.
fn attribute_value(text: &str, after_equals: usize) -> Result<(&str, bool, usize), bool> {
    let start = skip_space(text, after_equals);
    let opener = text[start..].chars().next().ok_or(true)?;
    let inside = &text[start + opener.len_utf8()..];
    let closers: &[char] = match opener {
        '"' => &['"'],
        '\'' => &['\''],
        '“' | '”' | '„' => &['”', '“', '„'],
        '‘' | '’' => &['’', '‘'],
        // After a space, a bare token may as well be the next attribute.
        _ if start > after_equals => return Err(false),
        _ => {
            let rest = &text[start..];
            let length =
                rest.bytes().position(|b| is_space(b) || b"<>\"'".contains(&b)).ok_or(true)?;
            let token = &rest[..length];
            let token = token
                .strip_suffix('/')
                .filter(|_| rest.as_bytes()[length] == b'>')
                .unwrap_or(token);
            let plain = !token.is_empty() && !token.contains(['“', '”']);
            return if plain { Ok((token, false, start + token.len())) } else { Err(false) };
        }
    };
    let (length, closer) = inside.match_indices(closers).next().ok_or(true)?;
    // A straight quote before the end of a tag may be what was meant to close a curly one.
    if !opener.is_ascii()
        && ["\">", "\"/>", "\" />"].iter().any(|end| inside[..length].contains(end))
    {
        return Err(false);
    }
    Ok((&inside[..length], opener.is_ascii(), text.len() - inside.len() + length + closer.len()))
}
