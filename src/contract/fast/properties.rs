//! Random schemas and documents: whatever the fast validator accepts, the authority accepts too.

use fastrand::Rng;

use crate::contract::{Schema, validator};
use crate::xml::{self, Bounds};

/// How many documents both validators accepted, and how many the authority refused.
#[derive(Default, Debug)]
struct Tally {
    accepted: usize,
    refused: usize,
}

impl Tally {
    fn compare(&mut self, body: &str, documents: impl Iterator<Item = String>) {
        let text =
            format!("<xs:schema xmlns:xs='http://www.w3.org/2001/XMLSchema'>{body}</xs:schema>");
        let Ok(schema) = Schema::from_text(text) else { return };
        for text in documents {
            let document = xml::parse_document(&text, Bounds::default()).unwrap();
            let root = document.root();
            let field = schema.shape.global("", "r").unwrap();
            let fast =
                schema.fast.as_ref().is_some_and(|fast| fast.accepts(&schema.shape, field, root));
            let full = validator::accepts(&schema.source, root);
            assert!(full || !fast, "only the fast validator accepts\n{text}\nunder\n{body}");
            self.accepted += usize::from(fast);
            self.refused += usize::from(!full);
        }
    }

    fn assert_both_verdicts_are_common(&self) {
        assert!(self.accepted > 2000 && self.refused > 2000, "{self:?}");
    }
}

fn pick<'a>(random: &mut Rng, words: &'a str) -> &'a str {
    random.choice(words.split('§').collect::<Vec<_>>()).unwrap()
}

fn some(random: &mut Rng, most: usize, mut each: impl FnMut(&mut Rng) -> String) -> String {
    (0..random.usize(..=most)).map(|_| each(random)).collect()
}

const NUMBERS: &str = "0§1§-1§-0§+1§5§007§10§99§127§128§-129§255§256§65536§2147483648§4294967296§0.5§1.0§-0.0§1.50§0.001§1.§.5§1e2§INF§NaN§999999999999999999§9223372036854775808§true§§ 1";
const TIMES: &str = "2024-02-29§2023-02-29§1900-02-29§0000-01-01§2024-04-31§2024-13-01§2024-01-01Z§2024-01-01+13:59§2024-01-01+14:01§23:59:59§24:00:01§23:59:60§12:00:00.§12:00:00.5-01:00§2024-01-01T00:00:00Z§2024-01-01T00:60:00";
const WORDS: &str = "§a§ab§abc§a b§a  b§ a§a&#9;b§a&#10;§&#13;§é§aéb§A-1§٣§^§a.b§&amp;§-§\u{a0}";

/// One of `words`, now and then with a character changed.
fn value(random: &mut Rng, words: &str) -> String {
    let mut chars: Vec<_> = pick(random, words).chars().collect();
    if !chars.is_empty() && !chars.contains(&'&') && random.u8(..4) == 0 {
        let at = random.usize(..chars.len());
        chars[at] = random.choice("0123456789-.: a".chars().collect::<Vec<_>>()).unwrap();
    }
    chars.into_iter().collect()
}

fn facet(random: &mut Rng, words: &str) -> String {
    let (name, value) = match random.u8(..8) {
        0..3 if words != WORDS => (
            pick(random, "minInclusive§maxInclusive§minExclusive§maxExclusive"),
            value(random, words),
        ),
        3 if words == NUMBERS => {
            (pick(random, "totalDigits§fractionDigits"), pick(random, "0§1§2§3").into())
        }
        0..4 => (pick(random, "length§minLength§maxLength"), pick(random, "0§1§2§3").into()),
        4 => ("enumeration", value(random, words)),
        5 if random.bool() => ("whiteSpace", "collapse".into()),
        _ => {
            let atoms = r"a§b§.§\d§\D§\s§\S§\w§\.§[a-c]§[^a]§[^\s]§[\d-]§[a-z-[b]]§[+--]§[a&amp;&amp;b]§(a|b)§()§|§^§-§ §é§1";
            (
                "pattern",
                some(random, 3, |random| {
                    [pick(random, atoms), pick(random, "§§?§*§*§+§{2}§{0,2}")].concat()
                }),
            )
        }
    };
    format!("<xs:{name} value='{value}'/>")
}

#[test]
fn on_values() {
    let (random, mut tally) = (&mut Rng::with_seed(1), Tally::default());
    for _ in 0..2500 {
        let (bases, words) = [
            ("string§normalizedString§token§NCName", WORDS),
            (
                "decimal§decimal§double§double§float§boolean§integer§long§int§short§byte§unsignedLong§unsignedInt§unsignedShort§unsignedByte§positiveInteger§negativeInteger§nonNegativeInteger§nonPositiveInteger",
                NUMBERS,
            ),
            ("date§time§dateTime", TIMES),
        ][random.usize(..5) / 2];
        let (base, [first, second]) = (
            pick(random, bases),
            [2, 1].map(|most| some(random, most, |random| facet(random, words))),
        );
        let body = format!(
            "<xs:simpleType name='A'><xs:restriction base='xs:{base}'>{first}</xs:restriction></xs:simpleType>
             <xs:element name='r'><xs:simpleType><xs:restriction base='A'>{second}</xs:restriction></xs:simpleType></xs:element>"
        );
        tally.compare(&body, (0..60).map(|_| format!("<r>{}</r>", value(random, words))));
    }
    tally.assert_both_verdicts_are_common();
}

fn particle(random: &mut Rng, depth: usize) -> String {
    let occurs = pick(
        random,
        "§§§minOccurs='0'§minOccurs='0'§maxOccurs='unbounded'§minOccurs='0' maxOccurs='2'§minOccurs='2' maxOccurs='3'",
    );
    let occurs = if random.u8(..40) == 0 { "minOccurs='0' maxOccurs='0'" } else { occurs };
    if depth == 0 || (depth < 3 && random.u8(..3) > 0) {
        let what = pick(
            random,
            "name='a' type='xs:int'§name='b' type='xs:string'§name='c' type='Empty'§name='d'§ref='g'§name='e' type='xs:int' default='1'",
        );
        let what = if random.u8(..20) == 0 {
            pick(
                random,
                "name='a' type='xs:string'§name='a' type='xs:int' fixed='2'§name='d' type='xs:int'",
            )
        } else {
            what
        };
        return format!("<xs:element {what} {occurs}/>");
    }
    let kind = pick(random, if depth == 3 { "sequence§choice§all" } else { "sequence§choice" });
    let parts =
        some(random, 3, |random| particle(random, if kind == "all" { 0 } else { depth - 1 }));
    format!("<xs:{kind} {occurs}>{parts}</xs:{kind}>")
}

#[test]
fn on_structure() {
    let (random, mut tally) = (&mut Rng::with_seed(2), Tally::default());
    for _ in 0..2500 {
        let content = |random: &mut Rng| {
            let uses = pick(
                random,
                "§§§<xs:attribute name='x' type='xs:int'/>§<xs:attribute name='x' type='xs:int' use='required'/>§<xs:attribute name='x' use='prohibited'/>",
            );
            particle(random, 3) + uses
        };
        let (base, own, mixed) =
            (content(random), content(random), pick(random, "§§§mixed='true'"));
        let own = match pick(random, "§§§extension§extension§restriction") {
            "" => own,
            step => format!(
                "<xs:complexContent><xs:{step} base='{}'>{own}</xs:{step}></xs:complexContent>",
                pick(random, "Base§Base§xs:anyType")
            ),
        };
        let base = if own.contains("Base") {
            format!("<xs:complexType name='Base' {mixed}>{base}</xs:complexType>")
        } else {
            String::new()
        };
        let body = format!(
            "{base}<xs:complexType name='Empty'/><xs:element name='g' type='xs:boolean'/>
             <xs:element name='r'><xs:complexType {mixed}>{own}</xs:complexType></xs:element>"
        );
        let good = "<a>1</a>§<b>x</b>§<c/>§<d>x</d>§<g>true</g>§<e>1</e>§ ";
        let odd = "<a>x</a>§<a>1<!---->x</a>§<a>1<?p?>x</a>§<b><a/></b>§<c> </c>§<c x='1'/>§<d><g>x</g></d>§<e/>§<a xmlns='urn:n'>1</a>§text";
        let document = |_| {
            let children = some(random, 4, |random| {
                let words = if random.u8(..8) == 0 { odd } else { good };
                pick(random, words).repeat(1 + usize::from(random.u8(..4) == 0))
            });
            format!("<r {}>{children}</r>", pick(random, "§§§§x='1'§x='1'§x='no'§y='1'"))
        };
        tally.compare(&body, (0..80).map(document));
    }
    tally.assert_both_verdicts_are_common();
}
