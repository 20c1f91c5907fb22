//! The numbers between two bounds, digit by digit.

use super::expr::{EMPTY, Expr, NEVER, choice, literal, sequence, symbol};
use crate::contract::shape::UNBOUNDED;
use crate::contract::simple_type::{Bound, Family, Simple};

pub(super) const FIXED: &str = r#"
integer ::= "-"? ("0" | [1-9] [0-9]*)
decimal ::= integer ("." [0-9]+)?
number ::= decimal ([eE] [+-]? [12]? [0-9]? [0-9])?
small-number ::= [1-9] ("." [0-9]+)? [eE] "-" "0"? [1-9] [0-9]?
large-number ::= [1-9] ("." [0-9]+)? [eE] "+"? [0-9] [0-9]?
"#;

/// A bound or a count of digits that is longer is left to the validator.
const MAX_DIGITS: usize = 40;

pub(super) fn of(simple: &Simple) -> Expr {
    let family = simple.family();
    let places = match simple.fraction_digits.filter(|count| *count <= MAX_DIGITS) {
        _ if family == Family::Integer => Some(0),
        places => places,
    };
    let (least, most) = built_in_range(&simple.base);
    let limit = |bound: &Option<Bound>, built_in: &str| match bound {
        Some(bound) => Limit::read(&bound.value, bound.inclusive),
        None => Limit::read(built_in, true),
    };
    let (min, max) = (limit(&simple.min, least), limit(&simple.max, most));
    match (&min, &max, places) {
        (None, None, Some(0)) => return symbol("integer"),
        (None, None, None) if family == Family::Float => return symbol("number"),
        _ => {}
    }
    let digits = Digits { places, has_exponent: family == Family::Float };
    let zero = |inclusive| Limit { is_negative: false, digits: Vec::new(), whole: 1, inclusive };
    let is_negative = |limit: &&Limit| limit.is_negative;
    let (min, max) = (min.as_ref(), max.as_ref());
    let positive = match max.filter(is_negative) {
        Some(_) => NEVER,
        None => digits.between(min.filter(|min| !min.is_negative).unwrap_or(&zero(true)), max),
    };
    let negative = match min {
        Some(min) if !min.is_negative => NEVER,
        _ => digits.between(max.filter(is_negative).unwrap_or(&zero(false)), min),
    };
    choice(vec![positive, sequence(vec![literal("-"), negative])])
}

/// Empty where there is no bound.
fn built_in_range(name: &str) -> (&'static str, &'static str) {
    match name {
        "long" => ("-9223372036854775808", "9223372036854775807"),
        "int" => ("-2147483648", "2147483647"),
        "short" => ("-32768", "32767"),
        "byte" => ("-128", "127"),
        "unsignedLong" => ("0", "18446744073709551615"),
        "unsignedInt" => ("0", "4294967295"),
        "unsignedShort" => ("0", "65535"),
        "unsignedByte" => ("0", "255"),
        "nonNegativeInteger" => ("0", ""),
        "positiveInteger" => ("1", ""),
        "nonPositiveInteger" => ("", "0"),
        "negativeInteger" => ("", "-1"),
        _ => ("", ""),
    }
}

struct Limit {
    is_negative: bool,
    /// Their values, with no zeros at the end.
    digits: Vec<u8>,
    /// How many places stand before the point. It is 1 for a number below 1.
    whole: usize,
    inclusive: bool,
}

impl Limit {
    fn read(text: &str, inclusive: bool) -> Option<Self> {
        let number = text.parse::<f64>().ok().filter(|number| number.is_finite())?;
        let plain = if text.contains(['e', 'E']) { number.to_string() } else { text.to_owned() };
        let unsigned = plain.trim_start_matches(['+', '-', '0']);
        let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
        let whole = if whole.is_empty() { "0" } else { whole };
        let all = format!("{whole}{fraction}");
        let digits = all.trim_end_matches('0').bytes().map(|digit| digit - b'0').collect();
        let limit = Self { is_negative: number < 0.0, digits, whole: whole.len(), inclusive };
        (all.len() <= MAX_DIGITS).then_some(limit)
    }

    fn rest(&self) -> Rest<'_> {
        Some((&self.digits, self.inclusive))
    }
}

/// The digits of a bound that are still to be matched, and whether it is inclusive. It is `None`
/// once the digits so far have put the number safely inside that bound.
type Rest<'a> = Option<(&'a [u8], bool)>;

struct Digits {
    /// The most digits after the point.
    places: Option<usize>,
    has_exponent: bool,
}

impl Digits {
    /// The unsigned numbers from `low` to `high`, whose own signs do not count.
    fn between(&self, low: &Limit, high: Option<&Limit>) -> Expr {
        let longest = high.map_or(usize::MAX, |high| high.whole);
        let top = high.and_then(Limit::rest);
        let shortest = self.from(0, low.whole, low.rest(), top.filter(|_| longest == low.whole));
        let mut ways = vec![if longest < low.whole { NEVER } else { shortest }];
        if longest > low.whole + 1 {
            let most = high.map_or(UNBOUNDED, |high| high.whole as u32 - 2);
            let more = symbol("[0-9]").repeat(low.whole as u32, most);
            ways.push(sequence(vec![symbol("[1-9]"), more, self.free(0, 0)]));
        }
        if high.is_some() && longest > low.whole {
            ways.push(self.from(0, longest, Some((&[1], true)), top));
        }
        // Without these, a model that means 1e-5 would be stopped after the 1.
        let is_below_one = |limit: &Limit| limit.digits.first().is_none_or(|first| *first == 0);
        if self.has_exponent && low.digits.is_empty() && !high.is_some_and(is_below_one) {
            ways.push(symbol("small-number"));
        }
        if self.has_exponent && is_below_one(low) && high.is_none() {
            ways.push(symbol("large-number"));
        }
        choice(ways)
    }

    /// What may follow the first `at` digits of a number that has `whole` before its point.
    fn from(&self, at: usize, whole: usize, low: Rest<'_>, high: Rest<'_>) -> Expr {
        let low = low.filter(|(digits, inclusive)| !(digits.is_empty() && *inclusive));
        let point = literal(if at == whole { "." } else { "" });
        let (zeros, is_endless) = (literal("0").any_number(), at >= whole && self.places.is_none());
        match (low, high) {
            (None, None) => return self.free(at, whole),
            (_, Some(([], false))) | (Some(_), Some(([], _))) => return NEVER,
            (None, Some(([], true))) if is_endless => {
                return sequence(vec![point, literal("0"), zeros]).optional();
            }
            (Some(([], _)), None) if is_endless => {
                return sequence(vec![point, zeros, symbol("[1-9]"), symbol("[0-9]").any_number()]);
            }
            _ => {}
        }
        let end = if at >= whole && low.is_none() { EMPTY } else { NEVER };
        if self.places.is_some_and(|places| at >= whole + places) {
            return end;
        }
        let first = |rest: Rest<'_>| rest.map(|(digits, _)| digits.first().copied().unwrap_or(0));
        let (least, most) = (first(low), first(high));
        let (mut ways, mut inside) = (Vec::new(), Vec::new());
        for digit in least.unwrap_or(0)..=most.unwrap_or(9) {
            let low = after_first(low).filter(|_| least == Some(digit));
            let high = after_first(high).filter(|_| most == Some(digit));
            if low.is_none() && high.is_none() {
                inside.push(digit);
            } else {
                let rest = self.from(at + 1, whole, low, high);
                ways.push(sequence(vec![literal(&digit.to_string()), rest]));
            }
        }
        if let (Some(start), Some(end)) = (inside.first(), inside.last()) {
            ways.push(sequence(vec![
                symbol(&format!("[{start}-{end}]")),
                self.free(at + 1, whole),
            ]));
        }
        choice(vec![end, sequence(vec![point, choice(ways)])])
    }

    /// Any digits from there on.
    fn free(&self, at: usize, whole: usize) -> Expr {
        let digits = |min, max| symbol("[0-9]").repeat(min, max);
        let written = at.saturating_sub(whole);
        let room = self.places.map_or(UNBOUNDED, |places| (places - written) as u32);
        if at > whole {
            return digits(0, room);
        }
        let left = (whole - at) as u32;
        let fraction =
            if room == 0 { NEVER } else { sequence(vec![literal("."), digits(1, room)]) };
        sequence(vec![digits(left, left), fraction.optional()])
    }
}

fn after_first(rest: Rest<'_>) -> Rest<'_> {
    rest.map(|(digits, inclusive)| (digits.get(1..).unwrap_or_default(), inclusive))
}
