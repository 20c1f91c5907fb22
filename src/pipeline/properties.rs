//! Seeded property tests of the pipeline.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};

use super::invariants::{canonical, check, extract, program};
use super::limits::Limits;
use super::outcome::Outcome;
use super::stages::Pipeline;
use crate::contract::{Contract, Schema, json_schema_to_xsd};
use crate::message::{Payload, RepairKind};
use crate::xml;

pub(super) const PIECES: &[&str] = &[
    "<add>",
    "</add>",
    "<a>",
    "</a>",
    "<b>",
    "</b>",
    "<answer>",
    "</answer>",
    "<run>",
    "</run>",
    "<command>",
    "</command>",
    "<cwd>",
    "</cwd>",
    "<search query=",
    "<post>",
    "</post>",
    "<body>",
    "</body>",
    "<tag>",
    "</tag>",
    "<message>",
    "</message>",
    "<to>",
    "</to>",
    "<think>",
    "</think>",
    "<x>",
    "</x>",
    "<x/>",
    "<![CDATA[",
    "]]>",
    "<!--",
    "-->",
    "<?p",
    "?>",
    "&amp;",
    "&#60;",
    "&",
    "<",
    ">",
    "/",
    "\"",
    "'",
    "“",
    "”",
    "`",
    " ",
    "\n",
    "\r",
    "\t",
    "1",
    "é",
    "😀",
    "=",
    " xmlns=\"urn:x\"",
];

fn soup(most: usize) -> impl Strategy<Value = String> {
    prop::collection::vec(prop::sample::select(PIECES), 0..most).prop_map(|pieces| pieces.concat())
}

/// Any text that XML can hold, rich in what looks like markup.
fn text() -> impl Strategy<Value = String> {
    prop_oneof![soup(6), any::<String>()]
        .prop_filter("XML can hold it", |text| xml::first_forbidden(text).is_none())
}

/// A value in one of the ways that XML lets it be written.
fn written() -> impl Strategy<Value = String> {
    (text(), 0..4).prop_map(|(text, way)| {
        let mut escaped = String::new();
        xml::push_text(&mut escaped, &text);
        match way {
            0 => format!("<![CDATA[{}]]>", text.replace("]]>", "]]]]><![CDATA[>")),
            1 => format!("{escaped}<!-- note -->{escaped}"),
            _ => escaped,
        }
    })
}

fn attribute(name: &'static str) -> impl Strategy<Value = String> {
    text().prop_map(move |text| {
        let mut out = String::new();
        xml::push_attribute(&mut out, name, &text);
        out
    })
}

fn valid() -> impl Strategy<Value = String> {
    let optional = |name: &'static str| {
        prop::option::of(written())
            .prop_map(move |v| v.map_or(String::new(), |v| format!("<{name}>{v}</{name}>")))
    };
    let item = (attribute("sku"), written(), 1..999, optional("note")).prop_map(
        |(sku, name, count, note)| {
            format!("<item{sku}><name>{name}</name><count>{count}</count>{note}</item>")
        },
    );
    prop_oneof![
        (any::<i32>(), any::<i32>()).prop_map(|(a, b)| format!("<add><a>{a}</a><b>{b}</b></add>")),
        written().prop_map(|text| format!("<answer>{text}</answer>")),
        attribute("query").prop_map(|query| format!("<search{query} limit=\"25\"/>")),
        (written(), optional("cwd"))
            .prop_map(|(command, cwd)| format!("<run><command>{command}</command>{cwd}</run>")),
        (written(), written()).prop_map(|(a, b)| format!(
            "<post><tag>{a}</tag><body>{b}<b>{a}</b> {b}</body></post>"
        )),
        (
            written(),
            prop::collection::vec(item, 1..3),
            optional("note"),
            "(<total>[1-9]{3}</total>)?"
        )
            .prop_map(|(name, items, note, total)| {
                format!(
                    "<order xmlns=\"urn:shop\"><customer>{name}</customer>{}{note}{total}</order>",
                    items.concat()
                )
            }),
    ]
}

/// A JSON Schema and a value that it admits.
fn schema_and_value() -> impl Strategy<Value = (Value, Value)> {
    let leaf = prop_oneof![
        text().prop_map(|text| (json!({"type": "string"}), json!(text))),
        (1..40_usize).prop_map(|n| (
            json!({"type": "string", "minLength": n, "maxLength": n + 1}),
            json!("y".repeat(n))
        )),
        any::<i32>().prop_map(|n| (
            json!({"type": "integer", "exclusiveMinimum": i64::from(n) - 1, "maximum": n}),
            json!(n)
        )),
        any::<i32>()
            .prop_map(|n| (json!({"type": "number", "minimum": n}), json!(f64::from(n) + 0.25))),
        any::<bool>().prop_map(|flag| (json!({"type": "boolean"}), json!(flag))),
        Just((json!({"enum": ["low", "a<b"]}), json!("a<b"))),
        Just((json!({"type": "string", "pattern": r"^[A-Z]{2}-\d+$"}), json!("KX-12"))),
        Just((json!({"type": "string", "format": "date"}), json!("2027-02-28"))),
        prop_oneof![Just(json!("42")), Just(json!([1, {"a": null}])), Just(json!("plain"))]
            .prop_map(|any| (json!({}), any)),
    ];
    leaf.prop_recursive(3, 24, 4, |inner| {
        prop_oneof![
            (inner.clone(), 0..3_usize).prop_map(|((schema, value), n)| {
                (json!({"type": "array", "items": schema, "minItems": n}), json!(vec![value; n]))
            }),
            (inner.clone(), text()).prop_map(|((schema, value), key)| {
                (json!({"type": "object", "additionalProperties": schema}), json!({key: value}))
            }),
            prop::collection::btree_map("[a-c$ ]{1,2}", (inner, any::<bool>()), 1..4).prop_map(|members| {
                let required = || members.iter().filter(|(_, (_, required))| *required);
                let properties: Value = members.iter().map(|(key, ((schema, _), _))| (key, schema.clone())).collect();
                let schema = json!({"type": "object", "properties": properties, "required": required().map(|(key, _)| key).collect::<Vec<_>>()});
                (schema, required().map(|(key, ((_, value), _))| (key, value.clone())).collect())
            }),
        ]
    })
}

fn delivered(text: &str) -> Vec<Payload> {
    extract(text)
        .into_iter()
        .map(Outcome::into_payload)
        .filter(|payload| payload.huh().is_none())
        .collect()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 400, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn c14n_is_idempotent(document in valid()) {
        let once = canonical(&document).expect("it is well-formed");
        prop_assert_eq!(canonical(&once), Some(once));
    }

    #[test]
    fn valid_input_is_unchanged_by_repair(document in valid()) {
        let payloads = delivered(&format!("Here: {document} Done."));
        prop_assert_eq!(payloads.len(), 1);
        prop_assert_eq!(Some(payloads[0].xml().to_owned()), canonical(&document));
        // All that it may lose is a comment, and each such loss is recorded.
        let recorded: Vec<_> = payloads[0].repairs().iter().map(|repair| (repair.kind, repair.offset)).collect();
        let comments = document.match_indices("<!-- note -->").map(|(at, _)| (RepairKind::DroppedComment, at));
        prop_assert_eq!(recorded, comments.collect::<Vec<_>>());
    }

    #[test]
    fn repaired_output_is_well_formed(document in valid(), noise in soup(4), at in any::<prop::sample::Index>(), tag_soup in soup(30)) {
        let at = document.floor_char_boundary(at.index(document.len()));
        check(format!("{}{noise}{}", &document[..at], &document[at..]).as_bytes());
        check(tag_soup.as_bytes());
    }

    #[test]
    fn any_text_escaped_survives_a_round_trip(text in text()) {
        let mut document = String::from("<search");
        xml::push_attribute(&mut document, "query", &text);
        document.push_str("/>");
        xml::push_element(&mut document, "answer", &text);
        let values: Vec<_> = delivered(&document).iter().map(|payload| payload.value().clone()).collect();
        prop_assert_eq!(values, [json!({"query": text}), json!(text)]);
    }

    #[test]
    fn raw_text_in_a_string_is_delivered_whole_or_refused(raw in "([a-z ]|<|>|&|<b>|</b>|<br/>|\"){0,12}") {
        for payload in delivered(&format!("<run><command>{raw}</command><cwd>{raw}</cwd></run>")) {
            prop_assert_eq!(payload.value(), &json!({"command": raw, "cwd": raw}));
        }
    }

    /// The comment keeps the second text from the one pass, so the repairer reads it.
    #[test]
    fn one_pass_makes_the_repairs_that_the_repairer_would(values in prop::array::uniform2("([a1 =;#\n\r>]|&|<|&amp;|\\]\\]>){0,6}")) {
        let [command, cwd] = values;
        let read = |layout: &str| {
            let text = format!("So: <run><command>{command}</command><cwd>{cwd}</cwd>{layout}</run>");
            let found = delivered(&text).into_iter();
            found.map(|payload| (payload.xml().to_owned(), payload.repairs().to_vec())).collect::<Vec<_>>()
        };
        prop_assert_eq!(read(""), read("<!-- end -->"));
    }

    #[test]
    fn a_payload_cut_at_any_byte_is_refused_or_whole(document in valid()) {
        let whole = canonical(&document).expect("it is well-formed");
        for cut in 0..document.len() {
            let Ok(text) = xml::decode(&document.as_bytes()[..cut]) else { continue };
            for payload in delivered(&text) {
                prop_assert_eq!(payload.xml(), &whole, "cut to {}", text);
            }
        }
    }

    #[test]
    fn every_generated_example_validates_and_json_survives((schema, value) in schema_and_value(), namespace in "(urn:x)?") {
        let xsd = json_schema_to_xsd(&schema, "root", &namespace).expect("it converts");
        let contract = Contract::new(Schema::from_text(xsd).expect("it compiles"), "root", None).expect("it has the root");
        let pipeline = Pipeline { name: "test".into(), contract: contract.into(), repair: false, typed: true };
        let example = pipeline.contract.example().expect("there is an example");
        prop_assert_eq!(pipeline.check(example, &Limits::default()).err(), None);
        prop_assert_eq!(pipeline.contract.check_nesting((&value).into()), Ok(()));
        let checked = pipeline.check_json(&value, &Limits::default());
        prop_assert_eq!(checked.as_ref().map(Payload::value), Ok(&value));
    }
}

#[test]
fn a_stored_payload_with_an_instruction_reads_as_it_did() {
    let (stored, sender) = ("<answer>a<?p b?>c</answer>", program());
    let pipeline = sender.named("answer").expect("it is a test listener");
    let restored = Payload::restore(stored.into(), Some(pipeline.contract.clone()));
    for payload in [restored, pipeline.check(stored, sender.limits).ok()] {
        let payload = payload.expect("it is valid");
        assert_eq!((payload.xml(), payload.value()), (stored, &json!("ac")));
    }
}

#[test]
fn the_work_of_repair_grows_with_the_text_and_no_faster() {
    // Each would take hours if any step searched ahead from every tag.
    for piece in [
        "<x>",
        "<a>",
        "<answer>",
        "<x a=\"",
        "<!--",
        "<![CDATA[<x>",
        "</command><!--",
        "</command> ",
        "<item><name>a",
        "<tag>",
        "<think",
        "<x a=“",
        "</answer>",
        "<x></x ",
        "<?",
        "<x><?a ",
        "<x><!-- <x> -->",
    ] {
        for head in [
            "",
            "<add>",
            "<run><command>",
            "<order><customer>c</customer>",
            "<post><body>",
            "<answer>a</answer>",
        ] {
            let outcomes = extract(&format!("{head}{}", piece.repeat(20_000)));
            let made =
                outcomes.iter().filter(|outcome| !matches!(outcome, Outcome::Refused(_))).count();
            assert!(made <= usize::from(head.ends_with("</answer>")), "{head}{piece}");
        }
    }
}
