//! The text of an element or an attribute.
//!
//! A grammar changes what a model writes wherever it forbids the next character. So a free string
//! may be any text that does not end it, and what that text means is left to the pipeline.

use regex_syntax::hir::{Class, ClassUnicode, ClassUnicodeRange, Hir, HirKind};

use super::expr::{EMPTY, Expr, NEVER, choice, class, literal, sequence, set, set_without, symbol};
use super::number;
use super::rules::Rules;
use super::words::{Word, other_than};
use crate::contract::pattern;
use crate::contract::shape::UNBOUNDED;
use crate::contract::simple_type::{Family, Simple};

pub(super) const FIXED: &str = r#"
text ::= [^<]*
raw-tag ::= "<"+ [^</] [^<]*
tag-end ::= (" " [^<>]* [^<>/])? ">"
cdata ::= cdata-text "]]>" ("<![CDATA[" cdata-text "]]>")* space
cdata-text ::= [^\]]* (("]" [^\]] | "]]" "]"* [^\]>]) [^\]]*)* "]"*
boolean ::= "true" | "false"
"#;

/// What holds a value.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Place {
    Element,
    /// Between double quotes.
    Attribute,
}

/// The values of a type that is not free text. It is `NEVER` for one that is.
pub(super) fn restricted(rules: &mut Rules, simple: &Simple, place: Place) -> Expr {
    let from_pattern = |rules: &mut Rules, text: &str| {
        // `\d` is every script's digits, and which those are depends on the version of Unicode.
        let parts: Vec<_> = text.split(r"\\").map(|part| part.replace(r"\d", "[0-9]")).collect();
        let hir = pattern::parse(&parts.join(r"\\")).filter(|hir| !holds_free_text(hir));
        hir.map_or(NEVER, |hir| matching(rules, &hir, place))
    };
    let values = if !simple.enumeration.is_empty() {
        choice(simple.enumeration.iter().map(|value| exactly(value, place)).collect())
    } else if let Some(last) = simple.patterns.last() {
        from_pattern(rules, last)
    } else if let Some(item) = &simple.item {
        let item = restricted(rules, item, place);
        let count = |length: usize| u32::try_from(length).unwrap_or(UNBOUNDED).saturating_sub(1);
        let (min, max) = (simple.min_length.unwrap_or(0), simple.max_length.unwrap_or(usize::MAX));
        let more = sequence(vec![literal(" "), item.clone()]).repeat(count(min), count(max));
        match sequence(vec![item, more]) {
            items if min == 0 && items != NEVER => items.optional(),
            items => items,
        }
    } else if !simple.members.is_empty() {
        let members: Vec<_> = simple.members.iter().map(|m| restricted(rules, m, place)).collect();
        if members.contains(&NEVER) { NEVER } else { choice(members) }
    } else {
        match simple.family() {
            Family::Boolean => symbol("boolean"),
            Family::Integer | Family::Decimal | Family::Float => number::of(simple),
            Family::String => NEVER,
            Family::Other => from_pattern(rules, &built_in_pattern(&simple.base)),
        }
    };
    rules.define(&simple.base, values)
}

/// The one text that is read as `value`.
pub(super) fn exactly(value: &str, place: Place) -> Expr {
    let mut out = String::new();
    for c in value.chars() {
        match reference(c, place) {
            Some(reference) => out.push_str(reference),
            None => out.push(c),
        }
    }
    literal(&out.replace("]]>", "]]&gt;"))
}

/// The content of the element `name`: at least `min` characters, raw, escaped or in CDATA.
pub(super) fn free_text(rules: &mut Rules, name: &str, min: u32) -> Expr {
    let some = |text: &str| literal(text).repeat(1, UNBOUNDED);
    // A longer name would nest deeper than a server's parser is sure to go.
    let other = other_than(&[Word::name(name, 48)], &set_without("<"), "<");
    // Before a quote, the pipeline takes even the element's own close tag for text.
    let quoted = sequence(vec![literal(&format!("{name}>")), class(&set("\"'`"))]);
    let closer =
        sequence(vec![some("<"), literal("/"), choice(vec![other, quoted]), symbol("text")]);
    let tag = rules.define("raw-tag", choice(vec![symbol("raw-tag"), closer]));
    let run = sequence(vec![symbol("text"), tag.clone().any_number()]);
    let run = rules.define("text", run);
    // As with HTML's `<body>` in a field of that name.
    let (open, close) = (literal(&format!("<{name}")), literal(&format!("</{name}>")));
    let nested = sequence(vec![open, symbol("tag-end"), run.clone(), close, run.clone()]);
    let nested = rules.define("raw-tag", choice(vec![nested, literal("<")]));
    let start = choice(vec![symbol("[^<]"), tag]).repeat(min, min);
    let raw = sequence(vec![start, run, nested.any_number()]);
    let opener = sequence(vec![symbol("space"), literal("<![CDATA[")]);
    let cdata = sequence(vec![opener, class(&set_without("]")).repeat(min, min), symbol("cdata")]);
    rules.define("string", choice(vec![raw, cdata]))
}

/// An attribute's value, with its quotes.
pub(super) fn quoted(rules: &mut Rules, simple: &Simple) -> Expr {
    let between = |quote, text| sequence(vec![literal(quote), text, literal(quote)]);
    let free = |quote| between(quote, class(&set_without(quote)).repeat(least(simple), UNBOUNDED));
    match restricted(rules, simple, Place::Attribute) {
        values if values == NEVER => rules.define("quoted", choice(vec![free("\""), free("'")])),
        values => between("\"", values),
    }
}

/// The fewest characters of a free text. The most are left to the validator: a grammar would cut
/// the text short in silence, where a `<huh>` lets the model write a shorter one.
pub(super) fn least(simple: &Simple) -> u32 {
    simple.min_length.map_or(0, |length| u32::try_from(length).unwrap_or(UNBOUNDED))
}

fn reference(c: char, place: Place) -> Option<&'static str> {
    match c {
        '&' => Some("&amp;"),
        '<' => Some("&lt;"),
        '\r' => Some("&#xD;"),
        '"' if place == Place::Attribute => Some("&quot;"),
        _ => None,
    }
}

fn matching(rules: &mut Rules, hir: &Hir, place: Place) -> Expr {
    let mut all = |parts: &[Hir]| parts.iter().map(|part| matching(rules, part, place)).collect();
    match hir.kind() {
        HirKind::Concat(parts) => sequence(all(parts)),
        HirKind::Alternation(parts) => choice(all(parts)),
        HirKind::Literal(text) => exactly(&String::from_utf8_lossy(&text.0), place),
        HirKind::Class(Class::Unicode(characters)) => {
            let mut plain = characters.clone();
            let in_xml = [('\t', '\n'), (' ', '\u{fffd}'), ('\u{10000}', char::MAX)];
            plain.intersect(&ClassUnicode::new(in_xml.map(|(a, b)| ClassUnicodeRange::new(a, b))));
            let escaped = ['&', '<', '"'].into_iter().filter(|c| holds(characters, *c));
            let escaped: String = escaped.filter(|c| reference(*c, place).is_some()).collect();
            plain.difference(&set(&escaped));
            let mut ways = vec![class(&plain)];
            ways.extend(escaped.chars().filter_map(|c| reference(c, place)).map(literal));
            rules.define("character", choice(ways))
        }
        HirKind::Repetition(repeat) => {
            matching(rules, &repeat.sub, place).repeat(repeat.min, repeat.max.unwrap_or(UNBOUNDED))
        }
        HirKind::Capture(capture) => matching(rules, &capture.sub, place),
        HirKind::Empty | HirKind::Look(_) => EMPTY,
        HirKind::Class(Class::Bytes(_)) => NEVER,
    }
}

/// Whether a part of a pattern may be a sentence or code, in which a model writes `<` raw.
fn holds_free_text(hir: &Hir) -> bool {
    match hir.kind() {
        HirKind::Class(Class::Unicode(all)) => holds(all, ' ') && holds(all, '<'),
        kind => kind.subs().iter().any(holds_free_text),
    }
}

fn holds(characters: &ClassUnicode, c: char) -> bool {
    characters.ranges().iter().any(|range| (range.start()..=range.end()).contains(&c))
}

/// The usual spellings of a built-in type that is neither text nor a number.
fn built_in_pattern(name: &str) -> String {
    const YEAR: &str = "[1-9][0-9]{3}";
    const LEAP_YEAR: &str = "[1-9][0-9](0[48]|[2468][048]|[13579][26])|([2468][048]|[13579][26])00";
    const MONTH: &str = "(0[1-9]|1[0-2])";
    const TIME: &str = r"([01][0-9]|2[0-3]):[0-5][0-9]:[0-5][0-9](\.[0-9]+)?";
    const ZONE: &str = r"(Z|[+\-]((0[0-9]|1[0-3]):[0-5][0-9]|14:00))?";
    const SECONDS: &str = r"[0-9]+(\.[0-9]+)?S";
    const BASE64: &str = "[A-Za-z0-9+/]";
    let day =
        format!("({MONTH}-(0[1-9]|1[0-9]|2[0-8])|(0[13-9]|1[0-2])-(29|30)|(0[13578]|1[02])-31)");
    let date = format!("({YEAR}-{day}|({LEAP_YEAR})-02-29)");
    match name {
        "date" => format!("{date}{ZONE}"),
        "time" => format!("{TIME}{ZONE}"),
        "dateTime" => format!("{date}T{TIME}{ZONE}"),
        "gYear" => format!("{YEAR}{ZONE}"),
        "gYearMonth" => format!("{YEAR}-{MONTH}{ZONE}"),
        "gMonth" => format!("--{MONTH}{ZONE}"),
        "gMonthDay" => format!("--({day}|02-29){ZONE}"),
        "gDay" => format!("---(0[1-9]|[12][0-9]|3[01]){ZONE}"),
        "duration" => {
            let days = "([0-9]+Y([0-9]+M)?([0-9]+D)?|[0-9]+M([0-9]+D)?|[0-9]+D)";
            let time = format!("T([0-9]+H([0-9]+M)?({SECONDS})?|[0-9]+M({SECONDS})?|{SECONDS})");
            format!("-?P({days}({time})?|{time})")
        }
        "hexBinary" => "([0-9A-Fa-f]{2})*".into(),
        "base64Binary" => {
            format!("({BASE64}{{4}})*({BASE64}[AQgw]==|{BASE64}{{2}}[AEIMQUYcgkosw048]=)?")
        }
        "language" => "[a-zA-Z]{1,8}(-[a-zA-Z0-9]{1,8})*".into(),
        "anyURI" => r"[^<\t\n]*".into(),
        "NMTOKEN" => r"[A-Za-z0-9_.:\-À-ÖØ-öø-˿]+".into(),
        _ => r"[A-Za-z_À-ÖØ-öø-˿][A-Za-z0-9_.\-À-ÖØ-öø-˿]*".into(),
    }
}
