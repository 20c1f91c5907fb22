//! Values in their plainest spellings. A sign, padding or a great many digits are for the full validator.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::pattern::{Pattern, Patterns};
use crate::contract::simple_type::{Bound, Family, Simple};
use crate::xml;

/// What few types have is boxed, so that a compiled schema is small.
#[derive(Debug)]
pub(super) struct ValueCheck {
    form: Form,
    pub family: Family,
    lexical: Option<Box<LexicalFacets>>,
}

#[derive(Debug)]
enum Form {
    /// With `collapsed`, only text that the type's whitespace rule would leave alone.
    Text {
        collapsed: bool,
        length: Option<Box<RangeInclusive<usize>>>,
    },
    Boolean,
    Decimal(Box<Digits>),
    Double(Option<Box<RangeInclusive<f64>>>),
    Date,
    Time,
    DateTime,
    /// The full validator takes 200 bytes for each item.
    List(Box<List>),
}

#[derive(Debug)]
struct List {
    item: ValueCheck,
    count: RangeInclusive<usize>,
    /// A pattern is about the items with one space between them, so they must be written so.
    has_pattern: bool,
}

#[derive(Debug)]
struct Digits {
    /// In units of 10^-18.
    range: RangeInclusive<i128>,
    total: usize,
    fraction: usize,
}

#[derive(Debug)]
struct LexicalFacets {
    enumeration: Vec<String>,
    patterns: Vec<Arc<Pattern>>,
}

impl ValueCheck {
    pub fn new(simple: &Simple, known: &mut Patterns) -> Option<Self> {
        let is_bounded = simple.min.is_some() || simple.max.is_some();
        let lengths = (simple.min_length, simple.max_length);
        let form = match simple.base.as_str() {
            _ if let Some(item) = &simple.item => {
                // On a list, it compares the items' values.
                simple.enumeration.is_empty().then_some(())?;
                Form::List(Box::new(List {
                    item: Self::new(item, known)?,
                    count: lengths.0.unwrap_or(0).max(1)..=lengths.1.unwrap_or(usize::MAX),
                    has_pattern: !simple.patterns.is_empty(),
                }))
            }
            base @ ("string" | "normalizedString" | "token") => Form::Text {
                collapsed: base != "string" || simple.is_trimmed,
                length: (lengths != (None, None))
                    .then(|| Box::new(lengths.0.unwrap_or(0)..=lengths.1.unwrap_or(usize::MAX))),
            },
            "boolean" => Form::Boolean,
            "double" | "float" if !is_bounded => Form::Double(None),
            "double" => {
                let limit = |bound: &Option<Bound>, none, inward: fn(f64) -> f64| match bound {
                    Some(bound) => bound
                        .value
                        .parse()
                        .ok()
                        .map(|value| if bound.inclusive { value } else { inward(value) }),
                    None => Some(none),
                };
                Form::Double(Some(Box::new(
                    limit(&simple.min, f64::MIN, f64::next_up)?
                        ..=limit(&simple.max, f64::MAX, f64::next_down)?,
                )))
            }
            "date" if !is_bounded => Form::Date,
            "time" if !is_bounded => Form::Time,
            "dateTime" if !is_bounded => Form::DateTime,
            _ => decimal_form(simple)?,
        };
        let patterns: Vec<_> =
            simple.patterns.iter().map(|text| known.get(text)).collect::<Option<_>>()?;
        let lexical = (patterns.len() + simple.enumeration.len() > 0)
            .then(|| Box::new(LexicalFacets { enumeration: simple.enumeration.clone(), patterns }));
        Some(Self { form, family: simple.family(), lexical })
    }

    pub fn is_list(&self) -> bool {
        matches!(self.form, Form::List(_))
    }

    pub fn accepts_all(&self) -> bool {
        matches!(self.form, Form::Text { collapsed: false, length: None }) && self.lexical.is_none()
    }

    pub fn accepts(&self, text: &str) -> bool {
        self.form.accepts(text)
            && self.lexical.as_deref().is_none_or(|LexicalFacets { enumeration, patterns }| {
                (enumeration.is_empty() || enumeration.iter().any(|value| xml::same(value, text)))
                    && patterns.iter().all(|pattern| pattern.matches(text))
            })
    }
}

impl Form {
    fn accepts(&self, text: &str) -> bool {
        match self {
            Self::Text { collapsed, length } => {
                (!collapsed || text.split(' ').all(is_word))
                    && length.as_ref().is_none_or(|length| length.contains(&text.chars().count()))
            }
            Self::List(list) => {
                let mut items = text.split_ascii_whitespace();
                (!list.has_pattern || text.split(' ').all(is_word))
                    && list.count.contains(&items.clone().count())
                    && items.all(|item| is_word(item) && list.item.accepts(item))
            }
            Self::Boolean => matches!(text, "true" | "false" | "1" | "0"),
            Self::Decimal(most) => decimal(text).is_some_and(|read| {
                most.range.contains(&read.value)
                    && read.digits <= most.total
                    && read.fraction <= most.fraction
            }),
            Self::Double(range) => {
                // Few enough digits that it is finite even as a float.
                let unsigned = text.strip_prefix('-').unwrap_or(text);
                let mut parts = unsigned.as_bytes().splitn(2, |&byte| byte == b'.');
                parts.all(|part| (1..32).contains(&part.len()) && are_digits(part))
                    && range.as_ref().is_none_or(|range| {
                        text.parse().is_ok_and(|value: f64| {
                            range.contains(&value) && (value != 0.0 || unsigned == text)
                        })
                    })
            }
            Self::Date => date(text.as_bytes()).is_some_and(is_zone),
            Self::Time => time(text.as_bytes()).is_some_and(is_zone),
            Self::DateTime => date(text.as_bytes())
                .and_then(|rest| time(rest.strip_prefix(b"T")?))
                .is_some_and(is_zone),
        }
    }
}

fn is_word(text: &str) -> bool {
    !text.is_empty() && !text.contains(char::is_whitespace)
}

const DIGITS: usize = 18;
const ONE: i128 = 10_i128.pow(DIGITS as u32);
/// What a one is worth in the last of so many digits after the point.
const SCALES: [i64; DIGITS] = {
    let mut scales = [ONE as i64; DIGITS];
    let mut fraction = 1;
    while fraction < DIGITS {
        scales[fraction] = scales[fraction - 1] / 10;
        fraction += 1;
    }
    scales
};

fn decimal_form(simple: &Simple) -> Option<Form> {
    let (least, most): (i64, i64) = match simple.base.as_str() {
        "decimal" | "integer" | "long" => (i64::MIN, i64::MAX),
        "int" => (i32::MIN.into(), i32::MAX.into()),
        "short" => (i16::MIN.into(), i16::MAX.into()),
        "byte" => (i8::MIN.into(), i8::MAX.into()),
        "nonNegativeInteger" | "unsignedLong" => (0, i64::MAX),
        "unsignedInt" => (0, u32::MAX.into()),
        "unsignedShort" => (0, u16::MAX.into()),
        "unsignedByte" => (0, u8::MAX.into()),
        "positiveInteger" => (1, i64::MAX),
        "nonPositiveInteger" => (i64::MIN, 0),
        "negativeInteger" => (i64::MIN, -1),
        _ => return None,
    };
    let limit = |bound: &Option<Bound>, none: i64, inward: i128| match bound {
        Some(bound) => {
            Some(decimal(&bound.value)?.value + if bound.inclusive { 0 } else { inward })
        }
        None => Some(i128::from(none) * ONE),
    };
    Some(Form::Decimal(Box::new(Digits {
        range: limit(&simple.min, least, 1)?.max(i128::from(least) * ONE)
            ..=limit(&simple.max, most, -1)?.min(i128::from(most) * ONE),
        total: simple.total_digits.unwrap_or(DIGITS),
        fraction: if simple.base == "decimal" {
            simple.fraction_digits.unwrap_or(DIGITS)
        } else {
            0
        },
    })))
}

/// Its digits are counted as written, which is never fewer than XSD counts.
struct Decimal {
    value: i128,
    digits: usize,
    fraction: usize,
}

fn decimal(text: &str) -> Option<Decimal> {
    let unsigned = text.strip_prefix('-').unwrap_or(text).as_bytes();
    let (mut value, mut point) = (0_i64, None);
    for (at, byte) in unsigned.iter().enumerate() {
        match byte {
            _ if at == DIGITS => return None,
            b'0'..=b'9' => value = value * 10 + i64::from(byte - b'0'),
            b'.' if point.is_none() && at > 0 && at + 1 < unsigned.len() => point = Some(at),
            _ => return None,
        }
    }
    let is_negative = unsigned.len() < text.len();
    if unsigned.is_empty() || (is_negative && value == 0) {
        return None;
    }
    let fraction = point.map_or(0, |at| unsigned.len() - at - 1);
    let scale = SCALES[fraction];
    Some(Decimal {
        value: i128::from(if is_negative { -value } else { value }) * i128::from(scale),
        digits: unsigned.len() - usize::from(point.is_some()),
        fraction,
    })
}

/// What follows a date.
fn date(text: &[u8]) -> Option<&[u8]> {
    let [a, b, c, d, b'-', e, f, b'-', g, h, rest @ ..] = text else { return None };
    let year = two(a, b)? * 100 + two(c, d)?;
    let days = match two(e, f)? {
        2 => 28 + u32::from(year % 4 == 0 && (year % 100 != 0 || year % 400 == 0)),
        4 | 6 | 9 | 11 => 30,
        1..=12 => 31,
        _ => 0,
    };
    (year > 0 && (1..=days).contains(&two(g, h)?)).then_some(rest)
}

/// What follows a time.
fn time(text: &[u8]) -> Option<&[u8]> {
    let [a, b, b':', c, d, b':', e, f, rest @ ..] = text else { return None };
    let rest = match rest.strip_prefix(b".") {
        Some(fraction) => {
            let digits = fraction.iter().take(9).take_while(|byte| byte.is_ascii_digit()).count();
            (digits > 0).then_some(&fraction[digits..])?
        }
        None => rest,
    };
    (two(a, b)? < 24 && two(c, d)? < 60 && two(e, f)? < 60).then_some(rest)
}

fn is_zone(text: &[u8]) -> bool {
    match text {
        [] | [b'Z'] => true,
        [b'+' | b'-', a, b, b':', c, d] => {
            two(a, b).zip(two(c, d)).is_some_and(|(hours, minutes)| hours < 14 && minutes < 60)
        }
        _ => false,
    }
}

fn two(tens: &u8, ones: &u8) -> Option<u32> {
    are_digits(&[*tens, *ones]).then(|| u32::from((tens - b'0') * 10 + (ones - b'0')))
}

fn are_digits(text: &[u8]) -> bool {
    text.iter().all(u8::is_ascii_digit)
}
