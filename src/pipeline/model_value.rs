//! Decides what a string that a model wrote means: as a rule, its very characters.

use super::foreign_tag::unpaired_closer;
use super::index::{CDATA_CLOSE, CDATA_OPEN};
use super::tag::{Kind, Tag, all_tags};
use super::value::{Escaper, check_characters, two_readings};
use crate::message::RepairKind;
use crate::xml::{self, Problem, Reference};

/// The repair that a value needed, or why it is refused.
type Written = Result<Option<RepairKind>, Problem>;

/// Writes the text of the string element `name`.
pub(super) fn string(out: &mut String, raw: &str, name: &str) -> Written {
    check_characters(raw)?;
    if is_cdata(raw) {
        return cdata(out, raw, name);
    }
    check_format(raw)?;
    if is_verbatim(raw)? {
        xml::push_text(out, raw);
        return Ok(Some(RepairKind::MarkupAsText));
    }
    let mut escaper = Escaper::keeping(&['\r']);
    escaper.push(out, raw)?;
    escaper.finish()
}

pub(super) fn attribute(out: &mut String, name: &str, raw: &str) -> Written {
    check_characters(raw)?;
    check_format(raw)?;
    if is_verbatim(raw)? {
        xml::push_attribute(out, name, raw);
        return Ok(Some(RepairKind::MarkupAsText));
    }
    let mut escaper = Escaper::keeping(&['\t', '\n', '\r']);
    out.extend([" ", name, "=\""]);
    escaper.push(out, raw)?;
    out.push('"');
    escaper.finish()
}

/// Whether a well-formed element means the same from a model as from a program.
pub(super) fn is_plain(element: &str) -> bool {
    let mut is_plain =
        !element.contains("<!") && !element.contains("<?") && !element.contains('\r');
    for start in memchr::memchr_iter(b'<', element.as_bytes()) {
        Tag::with_attributes(element, start, |found| {
            is_plain &= !found.value.contains(['\t', '\n'])
        });
    }
    is_plain
}

/// Whether a value is written as CDATA, though perhaps not correctly.
pub(super) fn is_cdata(raw: &str) -> bool {
    raw.trim_ascii_start().starts_with(CDATA_OPEN)
}

/// Refuses a value in which the model slipped into another format: the rest is not its text.
pub(super) fn check_format(raw: &str) -> Result<(), Problem> {
    unpaired_closer(raw).map_or(Ok(()), |name| {
        Err(Problem::Malformed(format!(
            "</{name}> belongs to another call format: give each field its own element, or put the whole value in CDATA if the tag is text"
        )))
    })
}

/// Whether the value holds raw markup, so that its references are text too.
fn is_verbatim(raw: &str) -> Result<bool, Problem> {
    let has_tags =
        all_tags(raw, 0).any(|tag| tag.kind != Kind::Open && raw[..tag.end].ends_with('>'));
    if !has_tags && !has_references_only_in_misc(raw) {
        return Ok(false);
    }
    let (mut bare, mut references, mut at) = (0, 0, 0);
    while let Some(distance) = memchr::memchr2(b'<', b'&', &raw.as_bytes()[at..]) {
        let rest = &raw[at + distance..];
        let run = rest.bytes().take_while(|&byte| byte == rest.as_bytes()[0]).count();
        let ends_in_reference = xml::reference(&rest[run - 1..]) != Reference::Bare;
        references += usize::from(ends_in_reference);
        bare += if run < DIVIDER_LENGTH { run - usize::from(ends_in_reference) } else { 0 };
        at += distance + run;
    }
    if references > 0 && bare <= references {
        return Err(two_readings("it has raw markup, yet much of it is escaped"));
    }
    Ok(true)
}

/// Whether it has references, and each stands in a comment or a processing instruction. XML decodes
/// none there either. An instruction may be left open, as PHP's usually is.
fn has_references_only_in_misc(raw: &str) -> bool {
    let is_reference = |text: &str| xml::reference(text) != Reference::Bare;
    let (mut rest, mut has_any) = (raw, false);
    while let Some(at) = memchr::memchr2(b'<', b'&', rest.as_bytes()) {
        rest = &rest[at..];
        let parts = match rest.strip_prefix("<!--") {
            Some(comment) => comment.split_once("-->"),
            None if rest.starts_with("<?") && xml::name_end(rest, 2) > 2 => {
                rest.split_once("?>").or(Some((rest, "")))
            }
            None => (!is_reference(rest)).then(|| ("", &rest[1..])),
        };
        let Some((inside, after)) = parts else { return false };
        has_any |= inside.match_indices('&').any(|(at, _)| is_reference(&inside[at..]));
        rest = after;
    }
    has_any
}

/// A run this long, such as a diff's `<<<<<<<`, is left bare even by a model that escapes.
const DIVIDER_LENGTH: usize = 3;

fn cdata(out: &mut String, raw: &str, name: &str) -> Written {
    let trimmed = raw.trim_ascii();
    let Some(inner) = trimmed[CDATA_OPEN.len()..].strip_suffix(CDATA_CLOSE) else {
        return Err(Problem::Malformed(format!(
            "<{name}> starts with {CDATA_OPEN} but does not end with {CDATA_CLOSE}: put the whole value in one section"
        )));
    };
    let mut is_exact = trimmed.len() == raw.len();
    for section in inner.split("]]><![CDATA[") {
        let before_opener = &section[..section.rfind(CDATA_OPEN).unwrap_or(0)];
        if all_tags(before_opener, 0).any(|tag| tag.closes(name)) {
            return Err(Problem::Malformed(format!(
                "the CDATA section in <{name}> has no {CDATA_CLOSE} before </{name}>, so it runs into the next value"
            )));
        }
        if before_opener.contains(CDATA_CLOSE) {
            return Err(two_readings("the CDATA markers may be text or markup"));
        }
        is_exact &= !section.contains(CDATA_CLOSE);
        xml::push_text(out, section);
    }
    Ok((!is_exact).then_some(RepairKind::UnwrappedCdata))
}
