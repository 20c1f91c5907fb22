//! Random JSON Schemas with arguments that are valid under them: those of an exact contract arrive
//! unchanged, whether they are sent as JSON or in the form that a refusal gives.

use fastrand::Rng;
use serde_json::{Map, Value, json};

use crate::contract::generate::exact_arguments;
use crate::contract::{Contract, Fault, Schema, json_schema_to_xsd};
use crate::xml::{self, Bounds};

#[test]
fn valid_arguments_arrive_unchanged() {
    let random = &mut Rng::with_seed(16);
    let (mut as_elements, mut as_json) = (0, 0);
    for _ in 0..250 {
        let mut schema = object_schema(random, 0);
        schema["$defs"] = json!({"node": {"type": "object", "properties": {
            "next": {"anyOf": [{"$ref": "#/$defs/node"}, {"type": "null"}]}, "name": {"type": "string"},
        }}});
        let contract = contract(&schema, ["", "urn:t"][random.usize(..2)]);
        let example = contract.example().unwrap_or_else(|| panic!("no example for {schema}"));
        assert!(receive(&contract, example).is_ok());
        let document = xml::parse_document(example, Bounds::default()).unwrap();
        assert_eq!(contract.check_from_model(document.root()), Ok(()), "{example}\n{schema}");
        for _ in 0..12 {
            let sent = instance(random, &schema, &schema, 0);
            assert_eq!(contract.check_nesting((&sent).into()), Ok(()), "{sent}\n{schema}");
            let text = contract.write_json(&sent, Bounds::default());
            let text = text.unwrap_or_else(|error| panic!("{error}\n{sent}\n{schema}"));
            super::json::assert_forms_agree(&contract, &sent);
            let arrived = receive(&contract, &text);
            assert!(
                arrived.as_ref().is_ok_and(|value| same(value, &sent)),
                "{arrived:?}\n{text}\n{sent}\n{schema}"
            );
            // A model may copy it from a huh, or from its own history.
            let document = xml::parse_document(&text, Bounds::default()).unwrap();
            assert_eq!(contract.check_from_model(document.root()), Ok(()), "{text}\n{schema}");
            *if text.contains("<json") { &mut as_json } else { &mut as_elements } += 1;
        }
    }
    assert!(as_elements > 500 && as_json > 500, "{as_elements} and {as_json}");
}

/// The sender knows only elements, and writes each value in the obvious way.
#[test]
fn the_obvious_element_arrives_unchanged_or_is_refused_with_the_form_that_works() {
    let (text, or_null, number) =
        (json!({"type": "string"}), json!({"type": "null"}), json!({"type": "number"}));
    let list = |items: &Value| json!({"type": "array", "items": items});
    let named = json!({"type": "object", "properties": {"name": text}});
    for (schema, written, meant) in [
        (json!({"anyOf": [text, or_null]}), "<v>null</v>", json!(null)),
        (json!({"anyOf": [text, or_null]}), "<v>null</v>", json!("null")),
        (json!({"anyOf": [text, or_null]}), "<v nil='true'/>", json!(null)),
        (json!({"anyOf": [text, or_null]}), "<v/>", json!("")),
        (json!({"type": ["integer", "null"]}), "<v/>", json!(null)),
        (json!({"enum": ["a", null]}), "<v>null</v>", json!(null)),
        (json!({"enum": ["a", 1]}), "<v>1</v>", json!(1)),
        (json!({"enum": ["1", 2]}), "<v>1</v>", json!("1")),
        (json!({"anyOf": [named, or_null]}), "<v>null</v>", json!(null)),
        (json!({"anyOf": [list(&text), or_null]}), "<v>null</v>", json!(null)),
        (list(&text), "<v/>", json!([])),
        (list(&text), "<v/>", json!([""])),
        (list(&text), "<v>[]</v>", json!([])),
        (list(&text), r#"<v>["a &amp; b"]</v>"#, json!(["a & b"])),
        (list(&text), "<v>[]</v>", json!(["[]"])),
        (list(&number), "<v>[1, 2]</v>", json!([1, 2])),
        (list(&named), "<v/>", json!([])),
        (list(&named), "<v/>", json!([{}])),
        (list(&named), r#"<v>[{"name": "a"}]</v>"#, json!([{"name": "a"}])),
        (list(&list(&number)), "<v/>", json!([[]])),
        (named.clone(), "<v/>", json!({})),
        (json!({"type": "object", "properties": {}}), r#"<v>{"a": [1]}</v>"#, json!({"a": [1]})),
        (
            json!({"type": "object"}),
            "<v><entry key='a'><value>1</value></entry></v>",
            json!({"a": 1}),
        ),
        (json!({"oneOf": [text, named]}), "<v>1.10</v>", json!("1.10")),
        (json!({"oneOf": [text, named]}), "<v>true</v>", json!("true")),
        (json!({"type": ["string", "integer"]}), "<v>1.10</v>", json!("1.10")),
        (json!({"type": ["string", "integer"]}), "<v>7</v>", json!(7)),
        (json!({"type": ["string", "integer"]}), r#"<v>"7"</v>"#, json!("7")),
        (json!({}), "<v>0.36760000000000004</v>", json!(0.367_600_000_000_000_04)),
    ] {
        let contract = contract(&json!({"properties": {"v": schema}}), "");
        let send = |inner: &str| receive(&contract, &format!("<r>{inner}</r>"));
        let arrived: Vec<_> = match send(written) {
            Ok(value) => vec![value],
            Err(faults) => {
                let forms =
                    faults[0].expected.as_deref().unwrap_or_default().split_inclusive("</json>");
                forms.filter_map(|form| send(&form[form.find("<json")?..]).ok()).collect()
            }
        };
        assert!(
            arrived.contains(&json!({"v": meant})),
            "{written} under {schema}: {:?}",
            send(written)
        );
    }
}

#[test]
fn what_would_arrive_changed_or_invalid_is_refused() {
    let contract = contract(
        &json!({"required": ["n"], "additionalProperties": false, "properties": {
            "n": {"type": "integer", "minimum": 0},
            "x": {"type": "number"},
            "any": {},
            "tags": {"type": "array", "items": {"enum": ["a", "b"]}, "minItems": 1},
            "open": {"type": "object"},
            "named": {"properties": {"name": {"type": "string"}}},
            "either": {"oneOf": [{"type": "string"}, {"properties": {"name": {"type": "string"}}}]},
        }}),
        "",
    );
    assert_eq!(receive(&contract, "<r><json key='n'>1</json></r>"), Ok(json!({"n": 1})));
    for (written, fault) in [
        ("<x>INF</x>", "does not fit in 64 bits"),
        ("<x>123456789012345678901234567891</x>", "does not fit in 64 bits"),
        ("<any>[123456789012345678901234567891]</any>", "does not fit in 64 bits"),
        (r#"<any>{"a": 1, "a": 2}</any>"#, "a key is given twice"),
        ("<any>1.10</any>", r#">1.1</json> for JSON, or <json key="any">"1.10"</json>"#),
        ("<either>&lt;name>a&lt;/name></either>", r#"as JSON in <json key="either">"#),
        ("<open><a>1</a></open>", r#"<json key="a">1</json>, or <json key="a">"1"</json>"#),
        ("<open><json key='a'>word</json></open>", r#"<json key="a">"word"</json>"#),
        ("<open><json key='a'>1</json><entry key='a'><value/></entry></open>", "given twice"),
        ("<named><zip>1</zip></named>", r#"<json key="zip">VALUE AS JSON</json>"#),
        ("<json key='n'>2</json>", "given twice"),
        ("<json key='x'>null</json>", "null is not allowed"),
        ("<json key='x'>\"1\"</json>", "a decimal number"),
        ("<json key='tags'>[]</json>", "at least 1 items"),
        ("<json key='tags'>[\"c\"]</json>", "/r/json/tags/0"),
        ("<json key='tagz'>[\"a\"]</json>", "did you mean \"tags\""),
    ] {
        let faults = receive(&contract, &format!("<r><n>1</n>{written}</r>")).unwrap_err();
        assert!(faults[0].to_string().contains(fault), "{written}: {}", faults[0]);
    }
    for written in ["", "<json key='n'>-1</json>", "<n>123456789012345678901234567891</n>"] {
        assert!(receive(&contract, &format!("<r>{written}</r>")).is_err(), "{written}");
    }
}

#[test]
fn references_that_multiply_are_refused() {
    let next = |level: usize| json!({"$ref": format!("#/$defs/{}", level + 1)});
    let mut levels: Vec<_> = (0..14).map(|level| json!({"anyOf": vec![next(level); 8]})).collect();
    levels.push(json!({}));
    let schema = json!({"properties": {"v": {"$ref": "#/$defs/0"}}, "$defs": levels});
    assert!(json_schema_to_xsd(&schema, "r", "").unwrap_err().contains("expand beyond all use"));
}

fn contract(schema: &Value, namespace: &str) -> Contract {
    let exact = exact_arguments(schema.as_object().unwrap().clone());
    let xsd = json_schema_to_xsd(&exact, "r", namespace).unwrap();
    let compiled = Schema::from_text(xsd.clone()).unwrap_or_else(|error| panic!("{error}\n{xsd}"));
    Contract::new(compiled, "r", None).unwrap()
}

/// The JSON that a tool gets, read from the canonical form as it is after a restart.
fn receive(contract: &Contract, text: &str) -> Result<Value, Vec<Fault>> {
    let canonical =
        contract.accept(&mut xml::parse_document(text, Bounds::default()).unwrap(), 0)?;
    Ok(contract.to_json(xml::parse_document(&canonical, Bounds::default()).unwrap().root()))
}

/// As in JSON Schema, 3.0 equals 3.
fn same(a: &Value, b: &Value) -> bool {
    let digits = |number: &Value| match number.as_f64() {
        Some(whole) if number.is_f64() && whole.fract() == 0.0 => format!("{whole:.0}"),
        _ => number.to_string(),
    };
    match (a, b) {
        (Value::Array(a), Value::Array(b)) => {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| same(a, b))
        }
        (Value::Object(a), Value::Object(b)) => {
            a.len() == b.len() && a.iter().all(|(key, a)| b.get(key).is_some_and(|b| same(a, b)))
        }
        _ => digits(a) == digits(b),
    }
}

fn object_schema(random: &mut Rng, depth: usize) -> Value {
    let keys = ["a", "b c", "b_c", "json", "entry", "item", "value", "$text", "1", "r"];
    let keys = random.choose_multiple(keys, 4).into_iter().take(random.usize(..5));
    let properties: Map<_, _> =
        keys.map(|key| (key.to_owned(), any_schema(random, depth + 1))).collect();
    let required: Vec<_> = properties.keys().filter(|_| random.bool()).collect();
    let mut schema = json!({"type": "object", "required": required, "properties": properties});
    match random.usize(..6) {
        0 => schema["additionalProperties"] = false.into(),
        1 => schema["additionalProperties"] = true.into(),
        2 => schema["additionalProperties"] = any_schema(random, depth + 1),
        _ => {}
    }
    schema
}

fn any_schema(random: &mut Rng, depth: usize) -> Value {
    let scalar = |random: &mut Rng| {
        ["string", "string", "integer", "number", "boolean", "null"][random.usize(..6)]
    };
    match random.usize(..if depth > 3 { 7 } else { 15 }) {
        0..=2 => json!({"type": scalar(random)}),
        3 => json!({"type": [scalar(random), scalar(random)]}),
        4 => {
            json!({"enum": (0..3).map(|_| [json!("a"), json!("1"), json!(1), json!(null), json!("null"), json!("")][random.usize(..6)].clone()).collect::<Vec<_>>()})
        }
        5 => [json!({}), json!({"type": "object"}), json!({"type": "array"})][random.usize(..3)]
            .clone(),
        6 => json!({"$ref": "#/$defs/node"}),
        7..=9 => {
            json!({"type": "array", "items": any_schema(random, depth + 1), "minItems": random.usize(..4) / 3})
        }
        10 | 11 => object_schema(random, depth),
        12 => json!({"anyOf": [any_schema(random, depth + 1), any_schema(random, depth + 1)]}),
        _ => json!({"anyOf": [any_schema(random, depth + 1), {"type": "null"}]}),
    }
}

fn instance(random: &mut Rng, whole: &Value, schema: &Value, depth: usize) -> Value {
    let pick = |random: &mut Rng, values: &Value| random.choice(values.as_array()?).cloned();
    if let Some(reference) = schema["$ref"].as_str() {
        return instance(random, whole, whole.pointer(&reference[1..]).unwrap(), depth);
    }
    if let Some(part) = pick(random, &schema["anyOf"]) {
        return instance(random, whole, &part, depth);
    }
    if let Some(value) = pick(random, &schema["enum"]) {
        return value;
    }
    let all = ["string", "integer", "number", "boolean", "null", "array", "object"];
    let kind = pick(random, &schema["type"]).unwrap_or_else(|| schema["type"].clone());
    match kind.as_str().unwrap_or(all[random.usize(..if depth > 4 { 5 } else { 7 })]) {
        "string" => TEXTS[random.usize(..TEXTS.len())].into(),
        "integer" => [json!(0), json!(-7), json!(3.0), json!(i64::MIN), json!(u64::MAX)]
            [random.usize(..5)]
        .clone(),
        "number" => (random.f64() * 10_f64.powi(random.i32(-25..25))).into(),
        "boolean" => random.bool().into(),
        "array" => {
            let count = random.u64(schema["minItems"].as_u64().unwrap_or(0)..3);
            (0..count).map(|_| instance(random, whole, &schema["items"], depth + 1)).collect()
        }
        "object" => {
            let mut object = Map::new();
            for (key, property) in schema["properties"].as_object().into_iter().flatten() {
                if schema["required"].as_array().is_some_and(|all| all.contains(&json!(key)))
                    || random.bool()
                {
                    object.insert(key.clone(), instance(random, whole, property, depth + 1));
                }
            }
            let extra = &schema["additionalProperties"];
            if extra != false && random.usize(..3) == 0 {
                let key = ["other", "", "x\ny\t\"", "<é>"][random.usize(..4)];
                object.insert(key.into(), instance(random, whole, extra, depth + 1));
            }
            object.into()
        }
        _ => Value::Null,
    }
}

#[rustfmt::skip]
const TEXTS: [&str; 22] = [
    "", " ", "word", " two\n lines\r\n", "null", " null", "1.10", "7", "1e3", "true", "[]", "[\"a\"]", "{}",
    "{\"a\":1,\"a\":2}", "\"quoted\"", "<a>1</a>", "<item/>", "a < b && ]]>", "\u{1b}[32m", "\u{ffff}",
    "123456789012345678901234567891", "1e999",
];
