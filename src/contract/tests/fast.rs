//! Random schemas and documents: whatever the fast validator accepts, the authority accepts too, and
//! the parser's way gives the same canonical form and the same JSON.

use std::sync::Arc;

use fastrand::Rng;
use serde_json::json;

use crate::contract::{Contract, Schema, explain, json_schema_to_xsd, normalize, validator};
use crate::xml::{self, Bounds};

/// How many documents both validators accepted, and how many the authority refused.
#[derive(Default, Debug)]
struct Tally {
    accepted: usize,
    refused: usize,
}

impl Tally {
    fn compare(&mut self, body: &str, documents: impl Iterator<Item = String>) {
        self.compare_under(schema("", body), Bounds::default(), documents);
    }

    fn compare_under(
        &mut self,
        xsd: String,
        bounds: Bounds,
        documents: impl Iterator<Item = String>,
    ) {
        let Ok(schema) = Schema::from_text(xsd.clone()) else { return };
        let contract = Contract::new(Arc::clone(&schema), "r", None).unwrap();
        let (shape, field) = (&schema.shape, &contract.root);
        for text in documents {
            let full =
                xml::parse_element(&text, 0, &[], bounds).ok().and_then(|(mut document, end)| {
                    normalize::normalize(&mut document, shape, field);
                    let root = document.root();
                    (validator::accepts(&schema.source, root)
                        && explain::counts_hold(shape, Some(field), root))
                    .then(|| (xml::canonicalize(root, 0), contract.to_json(root).to_string(), end))
                });
            if let Some((_, json, _)) = &full {
                super::json::assert_text_is_the_value(&contract, &text);
                super::json::assert_forms_agree(&contract, &json.parse().unwrap());
            }
            for typed in [false, true] {
                let fast =
                    schema.fast.as_ref().and_then(|fast| fast.read(field, &text, 0, bounds, typed));
                let Some(fast) = fast else { continue };
                let place = || format!("\n{text}\nunder\n{xsd}");
                let (xml, json, end) = full
                    .as_ref()
                    .unwrap_or_else(|| panic!("only the fast validator accepts{}", place()));
                let value = fast.value.map(|value| value.to_string());
                assert_eq!(
                    (&fast.xml, value.as_ref(), fast.end),
                    (xml, typed.then_some(json), *end),
                    "{}",
                    place()
                );
                self.accepted += usize::from(typed);
            }
            self.refused += usize::from(full.is_none());
        }
    }

    fn assert_both_verdicts_are_common(&self) {
        assert!(self.accepted > 2000 && self.refused > 2000, "{self:?}");
    }
}

fn schema(attributes: &str, body: &str) -> String {
    format!(
        "<xs:schema xmlns:xs='http://www.w3.org/2001/XMLSchema' {attributes}>{body}</xs:schema>"
    )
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

#[test]
fn on_lists() {
    let (random, mut accepted) = (&mut Rng::with_seed(1), 0);
    for _ in 0..200 {
        let (bases, words) =
            [("string§token", WORDS), ("int§double§boolean", NUMBERS)][random.usize(..2)];
        let (base, [of_item, of_list]) = (
            pick(random, bases),
            [words, WORDS].map(|words| some(random, 1, |random| facet(random, words))),
        );
        let body = format!(
            "<xs:simpleType name='A'><xs:restriction base='xs:{base}'>{of_item}</xs:restriction></xs:simpleType>
             <xs:simpleType name='L'><xs:list itemType='A'/></xs:simpleType>
             <xs:element name='r'><xs:simpleType><xs:restriction base='L'>{of_list}</xs:restriction></xs:simpleType></xs:element>"
        );
        let list = |_| {
            format!(
                "<r>{}{}</r>",
                some(random, 2, |random| value(random, words) + " "),
                value(random, words)
            )
        };
        let lists: Vec<_> = (0..40).map(list).collect();
        if let Ok(schema) = Schema::from_text(schema("", &body)) {
            let contract = Contract::new(schema, "r", None).unwrap();
            let is_fast =
                |text: &&String| contract.read(text, 0, Bounds::default(), false).is_some();
            accepted += lists.iter().filter(is_fast).count();
        }
        Tally::default().compare(&body, lists.into_iter());
    }
    assert!(accepted > 300, "{accepted}");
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

/// Mostly the first of `words`.
fn mostly<'a>(random: &mut Rng, words: &'a str) -> &'a str {
    if random.u8(..5) == 0 { pick(random, words) } else { words.split('§').next().unwrap() }
}

/// An element of the type `N` below, written in one of the many ways that mean the same, or nearly.
fn spelled(random: &mut Rng, local: &str, prefix: &str, depth: usize) -> String {
    let name =
        [if random.u8(..12) == 0 { pick(random, "§p:§q:§xml:") } else { prefix }, local].concat();
    let mut attributes = vec![mostly(
        random,
        "§ xmlns='urn:t'§ xmlns=''§ xmlns='urn:x'§ xmlns:p='urn:t'§ xmlns:q='urn:t'",
    )];
    if local == "r" {
        attributes.push(if prefix.is_empty() {
            pick(random, "§ xmlns='urn:t'")
        } else {
            " xmlns:p='urn:t'"
        });
    }
    let layout = |random: &mut Rng| {
        mostly(random, "§ §\r\n\t§<!-- c -->§ <!----> §<?p?>§<![CDATA[ ]]>§&#32;§<!-- -- -->")
            .to_owned()
    };
    let inside = if local == "s" {
        attributes.push(mostly(random, "§ k='1'§ k=''"));
        let pieces = "a§0123456789§ §\n§\r\n§&amp;§&lt;§&gt;§>§]]>§]§'\"§&quot;§&#x41;§&#13;§&#1;§&§é§\u{fffd}§\u{ffff}§\u{1}§<![CDATA[<&]]>§<!--c-->§<?p?>";
        some(random, 3, |random| pick(random, pieces).into())
    } else {
        for words in [
            "§ z=\"1\"§ z = '2'§ z='x'§z='1'§ p:z='1'§ z='1' z='1'",
            "§ b='&lt;\"'§\nb='\t>'§ b='<'§ b='&#10;é'",
        ] {
            attributes.insert(
                random.usize(..=attributes.len()),
                if random.bool() { pick(random, words) } else { "" },
            );
        }
        let children = some(random, 2, |random| {
            let (local, prefix) = (
                if depth > 0 { pick(random, "s§n") } else { "s" },
                pick(random, &format!("§{prefix}")).to_owned(),
            );
            layout(random) + &spelled(random, local, &prefix, depth.saturating_sub(1))
        });
        children + &layout(random)
    };
    let open = format!("<{name}{}{}", attributes.concat(), mostly(random, "§ "));
    match inside.is_empty() && random.bool() {
        true => open + "/>",
        false => format!("{open}>{inside}</{name}{}>", mostly(random, "§§§ §x")),
    }
}

#[test]
fn on_spellings_namespaces_and_bounds() {
    let (random, mut tally) = (&mut Rng::with_seed(3), Tally::default());
    for _ in 0..120 {
        let target = pick(
            random,
            "§targetNamespace='urn:t' xmlns='urn:t'§targetNamespace='urn:t' xmlns='urn:t' elementFormDefault='qualified'",
        );
        let body = format!(
            "<xs:element name='r' type='N'/>
             <xs:simpleType name='Short'><xs:restriction base='xs:string'><xs:maxLength value='3'/></xs:restriction></xs:simpleType>
             <xs:complexType name='Keyed'><xs:simpleContent><xs:extension base='xs:string'><xs:attribute name='k' type='xs:int'/></xs:extension></xs:simpleContent></xs:complexType>
             <xs:complexType name='N'>
               <xs:choice minOccurs='0' maxOccurs='unbounded'><xs:element name='s' {} {}/><xs:element name='n' type='N'/>{}</xs:choice>
               <xs:attribute name='z' type='xs:int' {}/><xs:attribute name='b' type='xs:string'/>
             </xs:complexType>",
            pick(random, "type='xs:string'§type='Short'§type='Keyed'§type='xs:string' default='d'§"),
            mostly(random, "§form='qualified'§form='unqualified'"),
            mostly(random, "§<xs:element name='s' form='qualified' type='Short'/>"),
            mostly(random, "§default='7'§use='required'§form='qualified'"),
        );
        let bounds = if random.u8(..4) == 0 {
            Bounds { max_depth: random.usize(1..4), max_attributes: random.usize(0..3) }
        } else {
            Bounds::default()
        };
        let document = |_| {
            let prefix = mostly(random, "§p:§p:");
            let text = spelled(random, "r", prefix, 2);
            let end = if random.u8(..10) == 0 { random.usize(1..text.len()) } else { text.len() };
            text[..text.floor_char_boundary(end)].to_owned() + mostly(random, "§ and prose§</r>")
        };
        tally.compare_under(schema(target, &body), bounds, (0..400).map(document));
    }
    tally.assert_both_verdicts_are_common();
}

/// Generated schemas state some counts as keys. Here some are edited, so that the two differ.
#[test]
fn on_counts_and_keys() {
    let (random, mut tally) = (&mut Rng::with_seed(4), Tally::default());
    for _ in 0..400 {
        let list = json!({"type": "array", "items": {"type": "integer"}, "minItems": random.u8(..3), "maxItems": random.u8(2..4)});
        let required: Vec<_> =
            ["a", "b", "c"].into_iter().filter(|_| random.u8(..3) == 0).collect();
        let properties = json!({"a": {"type": "string"}, "b": {"type": "number"}, "c": list});
        let object = json!({"type": "object", "properties": properties, "required": required});
        let xsd = json_schema_to_xsd(&object, "r", pick(random, "§urn:t")).unwrap();
        assert!(Schema::from_text(xsd.clone()).unwrap().fast.is_some(), "{xsd}");
        let edits = [
            ("xs:unique", "xs:key"),
            ("\"0 1\"", "\"0 2\""),
            ("\"1 1\"", "\"0 1\""),
            ("a\"/>", "c\"/>"),
            ("xpath=\".\"", "xpath=\"*\""),
        ];
        let xsd =
            edits.get(random.usize(..10)).map_or(xsd.clone(), |(old, new)| xsd.replace(old, new));
        let document = |_| {
            format!(
                "<r>{}</r>",
                some(random, 5, |random| pick(
                    random,
                    "<a>x</a>§<a/>§<b>1.5</b>§<c>1</c>§<c>1</c>§<c>2</c>"
                )
                .into())
            )
        };
        tally.compare_under(xsd, Bounds::default(), (0..80).map(document));
    }
    tally.assert_both_verdicts_are_common();
}
