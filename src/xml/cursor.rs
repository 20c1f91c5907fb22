//! XML's lexical rules: names, text, references, comments and attributes, read one at a time.
//! The parser and the fast validator both read through it, so they agree on what is well-formed.

use std::borrow::Cow;

use super::chars::{self, Reference, name_end, same, skip_space};

/// What is wrong with a text, and at which byte.
#[derive(Debug, thiserror::Error)]
#[error("{problem}")]
pub(crate) struct SyntaxError {
    pub problem: Problem,
    pub at: usize,
}

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub(crate) enum Problem {
    #[error("the text is truncated: it ends inside {0}")]
    Truncated(String),
    #[error("elements are nested deeper than the limit of {0} (max_depth)")]
    TooDeep(usize),
    #[error("an element has more than {0} attributes or namespace declarations (max_attributes)")]
    TooManyAttributes(usize),
    #[error("the text holds {0}, a character that XML does not allow in any form")]
    Forbidden(String),
    #[error("a DOCTYPE is not allowed: no DTD or entity is ever loaded")]
    Doctype,
    #[error("{0}")]
    Malformed(String),
}

impl Problem {
    pub fn forbidden(c: char) -> Self {
        Self::Forbidden(format!("U+{:04X}", u32::from(c)))
    }

    pub fn is_limit(&self) -> bool {
        matches!(self, Self::TooDeep(_) | Self::TooManyAttributes(_))
    }
}

/// The box keeps a result small enough for registers.
pub(super) type Parsed<T> = Result<T, Box<SyntaxError>>;

impl From<Box<SyntaxError>> for SyntaxError {
    fn from(error: Box<SyntaxError>) -> Self {
        *error
    }
}

/// A place in a text.
pub(crate) struct Cursor<'a> {
    pub text: &'a str,
    pub at: usize,
}

impl<'a> Cursor<'a> {
    /// The text up to the next tag, instruction or comment inside the element `name`. Text on both
    /// sides of a CDATA marker is one run.
    #[inline]
    pub fn run(&mut self, name: &str) -> Parsed<Cow<'a, str>> {
        let (start, end) = (self.at, self.plain_end());
        if matches!(self.text.as_bytes()[end..], [b'<', next, ..] if next != b'!') {
            self.at = end;
            return Ok(Cow::Borrowed(&self.text[start..end]));
        }
        self.unusual_run(name)
    }

    fn unusual_run(&mut self, name: &str) -> Parsed<Cow<'a, str>> {
        let mut run = Cow::Borrowed("");
        loop {
            self.characters(&mut run, b'<')?;
            match self.bytes() {
                [] | [_] => return self.truncated(format!("<{name}>")),
                [_, b'!', ..] if self.eat("<![CDATA[") => {
                    append(&mut run, line_ends(self.until("]]>", "a CDATA section")?));
                }
                _ => return Ok(run),
            }
        }
    }

    /// Passes over the text up to a close tag, if it is in canonical form as it stands. With
    /// `literal`, only if it holds no reference, and so is also its own value.
    #[inline]
    pub fn canonical_text(&mut self, literal: bool) -> Option<&'a str> {
        let (bytes, mut end) = (self.text.as_bytes(), self.at);
        loop {
            end = next_special(bytes, end);
            match bytes[end..] {
                [b'<', b'/', ..] => {
                    return Some(&self.text[std::mem::replace(&mut self.at, end)..end]);
                }
                [b'\n' | b'\t', ..] => {}
                [b'&', b'a', b'm', b'p', b';', ..] | [b'&', b'l' | b'g', b't', b';', ..]
                    if !literal => {}
                _ => return None,
            }
            end += 1;
        }
    }

    /// Passes over the text up to a close tag, if its only fault is a bare `&`, or a `<` that
    /// cannot start a tag. It must have such a fault, and no reference.
    pub fn unescaped_text(&mut self) -> Option<&'a str> {
        let (bytes, mut end, mut has_bare) = (self.text.as_bytes(), self.at, false);
        loop {
            end = next_special(bytes, end);
            match bytes[end..] {
                [b'<', b'/', ..] if has_bare => {
                    return Some(&self.text[std::mem::replace(&mut self.at, end)..end]);
                }
                [b'\n' | b'\t' | b'>', ..] => {}
                [b'<', b' ' | b'=' | b'0'..=b'9', ..] => has_bare = true,
                [b'&', ..] if chars::reference(&self.text[end..]) == Reference::Bare => {
                    has_bare = true
                }
                _ => return None,
            }
            end += 1;
        }
    }

    pub fn attribute(&mut self) -> Parsed<(&'a str, Cow<'a, str>)> {
        let name = self.name()?;
        self.space();
        let equals = self.eat("=");
        self.space();
        let (true, Some(&quote @ (b'"' | b'\''))) = (equals, self.rest().as_bytes().first()) else {
            return self.unexpected(&format!("the attribute {name}"));
        };
        self.at += 1;
        let mut value = Cow::Borrowed("");
        self.characters(&mut value, quote)?;
        if self.rest().is_empty() {
            return self.truncated(format!("the attribute {name}"));
        }
        self.at += 1;
        Ok((name, value))
    }

    #[inline]
    pub fn close_tag(&mut self, name: &str) -> Parsed<()> {
        self.at += 2;
        let end = self.at + name.len();
        if self.text.as_bytes().get(end) == Some(&b'>') && same(&self.text[self.at..end], name) {
            self.at = end + 1;
            return Ok(());
        }
        self.unusual_close_tag(name)
    }

    fn unusual_close_tag(&mut self, name: &str) -> Parsed<()> {
        let found = self.name()?;
        self.space();
        if !self.eat(">") {
            return self.unexpected(&format!("the close tag of <{name}>"));
        }
        if found != name {
            return self.malformed(format!("<{name}> is closed by </{found}>"));
        }
        Ok(())
    }

    /// Reads text up to `stop`, which is `<` in content and the quote in an attribute.
    fn characters(&mut self, run: &mut Cow<'a, str>, stop: u8) -> Parsed<()> {
        let in_attribute = stop != b'<';
        let bytes = self.text.as_bytes();
        let mut start = self.at;
        loop {
            self.at = self.plain_end();
            let (replacement, length) = match bytes.get(self.at) {
                None => break,
                Some(&byte) if byte == stop => break,
                Some(b'&') => self.reference()?,
                Some(b'\r') => {
                    let length = if self.rest().starts_with("\r\n") { 2 } else { 1 };
                    (if in_attribute { ' ' } else { '\n' }, length)
                }
                Some(b'\t' | b'\n') if in_attribute => (' ', 1),
                Some(b'<') => return self.malformed("write < in an attribute as &lt;".into()),
                Some(b']') if !in_attribute && self.rest().starts_with("]]>") => {
                    return self.malformed("write ]]> in text as ]]&gt;".into());
                }
                Some(_) => {
                    let c = self.rest().chars().next().unwrap_or_default();
                    if !chars::is_allowed(c) {
                        return self.fail(Problem::forbidden(c));
                    }
                    self.at += c.len_utf8();
                    continue;
                }
            };
            if run.is_empty() {
                *run = Cow::Owned(String::with_capacity(self.at - start + 32));
            }
            let owned = run.to_mut();
            owned.push_str(&self.text[start..self.at]);
            owned.push(replacement);
            self.at += length;
            start = self.at;
        }
        append(run, Cow::Borrowed(&self.text[start..self.at]));
        Ok(())
    }

    /// Where the text from here on first needs a closer look.
    fn plain_end(&self) -> usize {
        let bytes = self.text.as_bytes();
        let plain = bytes[self.at..].iter().position(|&byte| SPECIAL[usize::from(byte)]);
        plain.map_or(bytes.len(), |length| self.at + length)
    }

    fn reference(&self) -> Parsed<(char, usize)> {
        match chars::reference(self.rest()) {
            Reference::Char(c, length) => Ok((c, length)),
            Reference::Forbidden(length) => {
                self.fail(Problem::Forbidden(self.rest()[..length].to_owned()))
            }
            Reference::Bare => self.malformed("write & as &amp;".into()),
        }
    }

    pub fn comment(&mut self) -> Parsed<()> {
        if self.rest().starts_with("<!DOCTYPE") {
            return self.fail(Problem::Doctype);
        }
        if !self.eat("<!--") {
            return self.malformed("write < as &lt;".into());
        }
        self.until("--", "a comment")?;
        if self.eat(">") { Ok(()) } else { self.unexpected("a comment, after --") }
    }

    pub(super) fn instruction(&mut self) -> Parsed<String> {
        self.at += 2;
        let target = self.name()?;
        if target.eq_ignore_ascii_case("xml") {
            return self.malformed("an XML declaration may only come first".into());
        }
        if target.contains(':') || !(self.space() || self.rest().starts_with("?>")) {
            return self.unexpected("a processing instruction");
        }
        Ok(match self.until("?>", "a processing instruction")? {
            "" => format!("<?{target}?>"),
            data => format!("<?{target} {}?>", line_ends(data)),
        })
    }

    pub(super) fn skip_misc(&mut self) -> Parsed<()> {
        loop {
            self.space();
            if self.rest().starts_with("<!") {
                self.comment()?;
            } else if self.rest().starts_with("<?") {
                self.instruction()?;
            } else {
                return Ok(());
            }
        }
    }

    pub(super) fn until(&mut self, closer: &str, what: &str) -> Parsed<&'a str> {
        let rest = self.rest();
        let Some(length) = memchr::memmem::find(rest.as_bytes(), closer.as_bytes()) else {
            self.at = self.text.len();
            return self.truncated(what.into());
        };
        self.at += length + closer.len();
        match chars::first_forbidden(&rest[..length]) {
            Some((_, c)) => self.fail(Problem::forbidden(c)),
            None => Ok(&rest[..length]),
        }
    }

    pub fn name(&mut self) -> Parsed<&'a str> {
        let (start, end) = (self.at, name_end(self.text, self.at));
        self.at = end;
        if start == end { self.unexpected("a tag") } else { Ok(&self.text[start..end]) }
    }

    #[inline]
    pub fn space(&mut self) -> bool {
        let before = self.at;
        self.at = skip_space(self.text, before);
        self.at > before
    }

    #[inline]
    pub fn eat(&mut self, expected: &str) -> bool {
        let found = self.text.as_bytes()[self.at..].starts_with(expected.as_bytes());
        self.at += if found { expected.len() } else { 0 };
        found
    }

    pub fn rest(&self) -> &'a str {
        &self.text[self.at..]
    }

    /// The rest as bytes, which saves the check for a character's boundary.
    #[inline]
    pub fn bytes(&self) -> &'a [u8] {
        &self.text.as_bytes()[self.at..]
    }

    #[cold]
    pub(super) fn unexpected<T>(&self, place: &str) -> Parsed<T> {
        match self.rest().chars().next() {
            Some(c) if self.rest() != "/" => self.malformed(format!("unexpected {c:?} in {place}")),
            _ => self.truncated(place.into()),
        }
    }

    fn truncated<T>(&self, place: String) -> Parsed<T> {
        self.fail(Problem::Truncated(place))
    }

    pub(super) fn malformed<T>(&self, reason: String) -> Parsed<T> {
        self.fail(Problem::Malformed(reason))
    }

    #[cold]
    pub(super) fn fail<T>(&self, problem: Problem) -> Parsed<T> {
        Err(Box::new(SyntaxError { problem, at: self.at }))
    }
}

#[inline]
pub(super) fn append<'a>(run: &mut Cow<'a, str>, more: Cow<'a, str>) {
    if run.is_empty() {
        *run = more;
    } else if !more.is_empty() {
        run.to_mut().push_str(&more);
    }
}

/// XML's line-end rule: a literal CRLF or CR is LF.
pub(crate) fn line_ends(text: &str) -> Cow<'_, str> {
    if text.contains('\r') {
        Cow::Owned(text.replace("\r\n", "\n").replace('\r', "\n"))
    } else {
        Cow::Borrowed(text)
    }
}

/// The bytes at which a run of text needs a closer look.
const SPECIAL: [bool; 256] = {
    let mut table = [false; 256];
    let mut byte = 0;
    while byte < 256 {
        table[byte] = matches!(byte as u8, 0..0x20 | b'<' | b'&' | b']' | b'"' | b'\'' | 0xEF);
        byte += 1;
    }
    table
};

/// Where the first control character, `<`, `>`, `&` or 0xEF is from `at` on, eight bytes at a time.
/// 0xEF starts the two other characters that XML forbids.
#[inline]
fn next_special(bytes: &[u8], mut at: usize) -> usize {
    const ONES: u64 = u64::from_ne_bytes([1; 8]);
    // A borrow can mark a byte wrongly only above one that is marked rightly.
    let below = |word: u64, limit: u64| word.wrapping_sub(ONES * limit) & !word;
    let equal = |word: u64, byte: u8| below(word ^ (ONES * u64::from(byte)), 1);
    loop {
        let word = u64::from_le_bytes(bytes[at..].first_chunk().copied().unwrap_or_else(|| {
            // The zeros after the end are control characters too.
            std::array::from_fn(|offset| bytes.get(at + offset).copied().unwrap_or(0))
        }));
        let angle = equal(word | (ONES * 2), b'>');
        let marks =
            (below(word, 0x20) | angle | equal(word, b'&') | equal(word, 0xEF)) & (ONES * 0x80);
        if marks != 0 {
            return at + marks.trailing_zeros() as usize / 8;
        }
        at += 8;
    }
}

#[test]
fn every_special_byte_is_found_at_every_place_and_no_other_byte() {
    for (byte, at) in (0..=u8::MAX).flat_map(|byte| (0..20).map(move |at| (byte, at))) {
        let mut bytes = [b'='; 20];
        bytes[at] = byte;
        let is_special = matches!(byte, 0..0x20 | b'<' | b'>' | b'&' | 0xEF);
        assert_eq!(next_special(&bytes, 0), if is_special { at } else { bytes.len() }, "{byte}");
    }
}
