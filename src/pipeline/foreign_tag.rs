//! The tags of other call formats.

use crate::xml;

/// Those around one or more calls.
pub(super) const WRAPPERS: [&str; 7] = [
    "tool_call",
    "tool_calls",
    "function_call",
    "function_calls",
    "tool_use",
    "toolcall",
    "tool_code",
];
/// Those around one call, which name its tool.
pub(super) const CALLS: [&str; 2] = ["function", "invoke"];
/// Those around one argument, or its name.
pub(super) const ARGUMENTS: [&str; 3] = ["parameter", "arg_key", "arg_value"];

/// A tag of another format. It need not be XML: `<parameter=path>` is one.
#[derive(Clone, Copy)]
pub(super) struct ForeignTag<'a> {
    /// Without a vendor's prefix.
    pub name: &'a str,
    pub is_closer: bool,
    pub is_empty: bool,
    /// What stands between the name and the `>`.
    pub attributes: &'a str,
    pub start: usize,
    pub end: usize,
}

impl<'a> ForeignTag<'a> {
    pub fn at(text: &'a str, start: usize) -> Option<Self> {
        let is_closer = text[start..].strip_prefix('<')?.starts_with('/');
        let name_start = start + 1 + usize::from(is_closer);
        let name_end = xml::name_end(text, name_start);
        let name = unprefixed(&text[name_start..name_end]);
        if !is_call_tag(name) {
            return None;
        }
        let close = name_end + memchr::memchr2(b'<', b'>', &text.as_bytes()[name_end..])?;
        let attributes = text[name_end..=close].strip_suffix('>')?;
        let is_empty = attributes.ends_with('/');
        let attributes = attributes.trim_end_matches('/').trim_ascii();
        (!is_closer || attributes.is_empty()).then_some(Self {
            name,
            is_closer,
            is_empty,
            attributes,
            start,
            end: close + 1,
        })
    }

    /// The tag at `at` or after white space from there.
    pub fn next(text: &'a str, at: usize) -> Option<Self> {
        Self::at(text, xml::skip_space(text, at))
    }

    pub fn all(text: &'a str, from: usize) -> impl Iterator<Item = Self> {
        memchr::memchr_iter(b'<', &text.as_bytes()[from..])
            .filter_map(move |at| Self::at(text, from + at))
    }

    pub fn opens(self, name: &str) -> bool {
        !self.is_closer && self.name == name
    }

    pub fn closes(self, name: &str) -> bool {
        self.is_closer && self.name == name
    }

    /// The `x` of `<function=x>` or `<invoke name="x">`.
    pub fn label(self) -> Option<&'a str> {
        let attributes = self.attributes;
        let after_name = || attributes.split_once("name=").map(|(_, after)| after);
        let value = attributes.strip_prefix('=').or_else(after_name)?.trim_ascii_start();
        match value.chars().next()? {
            quote @ ('"' | '\'') => value[1..].split(quote).next(),
            _ => value.split_ascii_whitespace().next(),
        }
    }
}

/// As in `minimax:tool_call` and DeepSeek's `｜DSML｜invoke`.
fn unprefixed(name: &str) -> &str {
    name.rsplit([':', '｜']).next().unwrap_or(name)
}

pub(super) fn is_call_tag(name: &str) -> bool {
    let name = unprefixed(name);
    WRAPPERS.contains(&name) || CALLS.contains(&name) || ARGUMENTS.contains(&name)
}

/// Whether the tag at `start` closes an argument.
pub(super) fn is_value_closer(text: &str, start: usize) -> bool {
    ForeignTag::at(text, start).is_some_and(|tag| tag.is_closer && ARGUMENTS.contains(&tag.name))
}

/// Whether an argument of another format starts in `value`.
pub(super) fn has_opener(value: &str) -> bool {
    ForeignTag::all(value, 0).any(|tag| !tag.is_closer && ARGUMENTS.contains(&tag.name))
}

/// The name of the first such close tag that nothing in `value` opens.
pub(super) fn unpaired_closer(value: &str) -> Option<&str> {
    let mut open: foldhash::HashMap<&str, usize> = foldhash::HashMap::default();
    let unpaired = ForeignTag::all(value, 0).find(|tag| {
        let count = open.entry(tag.name).or_default();
        let is_unpaired = tag.is_closer && *count == 0;
        *count = if tag.is_closer { count.saturating_sub(1) } else { *count + 1 };
        is_unpaired
    });
    unpaired.map(|tag| tag.name)
}
