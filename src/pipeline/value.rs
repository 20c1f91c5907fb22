//! Decides what the raw text of one value means, and writes it as well-formed XML.

use super::index::{CDATA_CLOSE, CDATA_OPEN};
use super::tag::{Kind, Tag};
use crate::message::RepairKind;
use crate::xml::{self, Bounds, Problem, Reference};

/// How a value was read.
#[derive(Debug, Default)]
pub(super) struct Reading {
    pub repair: Option<RepairKind>,
    /// It was read as text, though XML would find only a comment or an instruction to drop.
    pub differs_from_xml: bool,
}

/// Writes the text of a leaf. `has_markup`: outside CDATA it has a close or a self-closing tag.
/// `is_string`: its type could hold tags as text.
pub(super) fn leaf(
    out: &mut String,
    raw: &str,
    has_markup: bool,
    is_string: bool,
) -> Result<Reading, Problem> {
    check_characters(raw)?;
    let repaired = |kind| Ok(Reading { repair: Some(kind), differs_from_xml: false });
    let alone = (!has_markup && (raw.contains("<!") || raw.contains("<?")))
        .then(|| format!("<v>{raw}</v>"));
    let parsed =
        alone.as_ref().and_then(|alone| xml::parse_document(alone, Bounds::default()).ok());
    let is_xml = parsed.is_some();
    let wrapped =
        raw.trim_ascii().strip_prefix(CDATA_OPEN).and_then(|r| r.strip_suffix(CDATA_CLOSE));
    if let Some(mut document) = parsed.filter(|_| wrapped.is_some() || !is_string) {
        let all = document.misc().to_vec();
        let has_comment = all.iter().any(|misc| misc.is_comment());
        if !has_comment && (all.is_empty() || !is_string) {
            out.push_str(raw);
            return Ok(Reading::default());
        }
        all.into_iter().filter(|_| is_string).for_each(|misc| document.keep_as_text(misc));
        xml::push_text(out, &document.root().text());
        return repaired(if has_comment {
            RepairKind::DroppedComment
        } else {
            RepairKind::MarkupAsText
        });
    }
    if let Some(inner) = wrapped {
        let joined = inner.replace("]]><![CDATA[", "");
        let reopened =
            joined.find(CDATA_CLOSE).is_some_and(|close| joined[close..].contains(CDATA_OPEN));
        if reopened || raw.trim_ascii().len() < raw.len() {
            return Err(two_readings("the CDATA markers may be text or markup"));
        }
        xml::push_text(out, &xml::line_ends(&joined));
        return repaired(RepairKind::UnwrappedCdata);
    }
    if has_markup {
        xml::push_text(out, &xml::line_ends(raw));
        return repaired(RepairKind::MarkupAsText);
    }
    if is_xml && raw.contains(CDATA_OPEN) {
        return Err(two_readings("the CDATA markers may be text or markup"));
    }
    let mut escaper = Escaper::default();
    escaper.push(out, raw)?;
    Ok(Reading { repair: escaper.finish()?, differs_from_xml: is_xml })
}

/// Writes an attribute, and gives the repair that its value needed.
pub(super) fn attribute(
    out: &mut String,
    name: &str,
    raw: &str,
) -> Result<Option<RepairKind>, Problem> {
    let mut tags = memchr::memchr_iter(b'<', raw.as_bytes()).filter_map(|at| Tag::at(raw, at));
    if tags.any(|tag| tag.is(Kind::Close) || tag.is(Kind::Empty)) {
        check_characters(raw)?;
        xml::push_attribute(out, name, &xml::line_ends(raw));
        return Ok(Some(RepairKind::MarkupAsText));
    }
    let mut escaper = Escaper::default();
    out.extend([" ", name, "=\""]);
    escaper.push(out, raw)?;
    out.push('"');
    escaper.finish()
}

/// Escapes the pieces of one value, keeping the references that it has already.
#[derive(Default)]
pub(super) struct Escaper {
    bare: bool,
    referenced: bool,
    changed: bool,
    /// White space that the parser would normalize, and that must therefore be a reference.
    kept: &'static [char],
}

impl Escaper {
    pub fn keeping(kept: &'static [char]) -> Self {
        Self { kept, ..Self::default() }
    }

    pub fn push(&mut self, out: &mut String, raw: &str) -> Result<(), Problem> {
        check_characters(raw)?;
        self.changed |= raw.contains(CDATA_CLOSE);
        let mut rest = raw;
        while let Some(at) =
            rest.find(|c| matches!(c, '&' | '<' | '>' | '"') || self.kept.contains(&c))
        {
            out.push_str(&rest[..at]);
            rest = &rest[at..];
            let (written, length) = match (rest.as_bytes()[0], xml::reference(rest)) {
                (b'>', _) => ("&gt;", 1),
                (b'"', _) => ("&quot;", 1),
                (b'\t', _) => ("&#x9;", 1),
                (b'\n', _) => ("&#xA;", 1),
                (b'\r', _) => ("&#xD;", 1),
                (_, Reference::Forbidden(length)) => {
                    return Err(Problem::Forbidden(rest[..length].into()));
                }
                (_, Reference::Char(_, length)) => {
                    self.referenced = true;
                    (&rest[..length], length)
                }
                (byte, Reference::Bare) => {
                    self.bare = true;
                    (if byte == b'<' { "&lt;" } else { "&amp;" }, 1)
                }
            };
            out.push_str(written);
            rest = &rest[length..];
        }
        out.push_str(rest);
        Ok(())
    }

    /// The repair that was made, if any.
    pub fn finish(self) -> Result<Option<RepairKind>, Problem> {
        if self.bare && self.referenced {
            return Err(two_readings("a bare & or < stands beside references such as &amp;"));
        }
        Ok((self.bare || self.changed).then_some(RepairKind::EscapedText))
    }
}

pub(super) fn check_characters(raw: &str) -> Result<(), Problem> {
    xml::first_forbidden(raw).map_or(Ok(()), |(_, c)| Err(Problem::forbidden(c)))
}

pub(super) fn two_readings(why: &str) -> Problem {
    Problem::Malformed(format!(
        "the value can be read in two ways, because {why}: put all of it in one <![CDATA[ ]]>, or else write every & as &amp; and every < as &lt;"
    ))
}
