//! Large JSON is kept as text. Whatever is done with that gives what it gives with a `Value`.

use fastrand::Rng;
use serde_json::{Value, json};

use crate::contract::{Contract, Json, JsonBuf, JsonText, Schema, json_schema_to_xsd};
use crate::xml::{self, Bounds};

/// Both forms are written as the same XML, which is read as the same JSON.
pub(super) fn assert_forms_agree(contract: &Contract, value: &Value) {
    let printed = value.to_string();
    let [first, second] = [Json::Value(value), Json::Text(&printed)].map(|json| {
        let written = contract.write_json_within(json, Bounds::default(), usize::MAX);
        (contract.check_nesting(json), written, serde_json::to_string(&json).unwrap())
    });
    assert_eq!(first, second);
    first.1.iter().for_each(|xml| assert_text_is_the_value(contract, xml));
}

pub(super) fn assert_text_is_the_value(contract: &Contract, xml: &str) {
    let Ok(document) = xml::parse_document(xml, Bounds::default()) else { return };
    let root = document.root();
    let text = JsonBuf::Text(contract.to_json_text(root));
    assert_eq!(text.view().to_string(), contract.to_json(root).to_string(), "{xml}");
    assert_eq!(xml::text_inside(&xml::canonicalize(root, 0)), root.text(), "{xml}");
}

#[test]
fn any_json_is_read_and_written_alike_in_both_forms() {
    let random = &mut Rng::with_seed(9);
    let schema = json!({"type": "object", "properties": {
        "a": {"type": "array", "items": {"type": "number"}},
        "b": {"type": "object", "additionalProperties": {"type": "string"}},
        "c": {},
    }});
    let schema = Schema::from_text(json_schema_to_xsd(&schema, "r", "").unwrap()).unwrap();
    let contracts = [Contract::open("r", ""), Contract::new(schema, "r", None).unwrap()];
    let mut valid = 0;
    for _ in 0..3000 {
        let mut written = any_json(random, 0);
        if random.u8(..8) == 0 {
            written.remove(written.floor_char_boundary(random.usize(..written.len())));
        }
        let both = [
            serde_json::from_str(&written).map(JsonBuf::Value),
            serde_json::from_str::<JsonText>(&written).map(JsonBuf::Text),
        ];
        if let Ok(JsonBuf::Value(value)) = &both[0] {
            contracts.iter().for_each(|contract| assert_forms_agree(contract, value));
            valid += 1;
        }
        let [first, second] = both.map(|read| {
            let mut json = read.map_err(|error| error.to_string())?;
            let (whole, mapped) = (json.view().to_string(), json.map_strings(str::to_lowercase));
            let taken = json.take("a").map(JsonBuf::into_value);
            Ok::<_, String>((whole, mapped.view().to_string(), taken, json.view().to_string()))
        });
        assert_eq!(first, second, "{written}");
    }
    assert!((2000..3000).contains(&valid), "{valid}");
}

#[test]
fn any_xml_gives_the_same_json_in_both_forms() {
    let (random, open) = (&mut Rng::with_seed(9), Contract::open("r", ""));
    for _ in 0..2000 {
        let xml = format!("<r xmlns:p='urn:p'>{}</r>", any_content(random, 0));
        assert!(xml::parse_document(&xml, Bounds::default()).is_ok(), "{xml}");
        assert_text_is_the_value(&open, &xml);
    }
}

fn any_json(random: &mut Rng, depth: usize) -> String {
    const KEYS: [&str; 9] = ["a", "A", r"\u0061", "b", "c", "$text", "$xml", "", r#"]\":,"#];
    const SCALARS: &str = r#"null true 1 -0 1.50 1E15 1e-9 18446744073709551616 "" "1" "null"
        "é\u00e9\/" "\\" "\"],{:" "<&>" "\u001b" "\uffff""#;
    let count = random.usize(..5);
    let parts: Vec<_> = match random.usize(depth..depth + 3) {
        0 | 2 => {
            let key = |random: &mut Rng| random.choice(KEYS).unwrap();
            let member = |_| format!("\"{}\" : {}", key(random), any_json(random, depth + 1));
            return format!("{{{}}}", Vec::from_iter((0..count).map(member)).join(", "));
        }
        1 => (0..count).map(|_| any_json(random, depth + 1)).collect(),
        _ => return random.choice(Vec::from_iter(SCALARS.split_whitespace())).unwrap().into(),
    };
    format!("[ {}]", parts.join(",\n"))
}

fn any_content(random: &mut Rng, depth: usize) -> String {
    const LEAVES: [&str; 6] = [" ", "[", "\"&lt;\\", "&#xD;é", "<?p a>\"?>", "<![CDATA[&]]>"];
    const ATTRIBUTES: [&str; 4] = ["", "", " a='[\">'", " b='' p:a='1'"];
    let part = |random: &mut Rng| match random.choice(["a", "a", "b", "p:a", ""]).unwrap() {
        name if name.is_empty() || depth > 2 => random.choice(LEAVES).unwrap().to_owned(),
        name => {
            let attributes = random.choice(ATTRIBUTES).unwrap();
            format!("<{name}{attributes}>{}</{name}>", any_content(random, depth + 1))
        }
    };
    (0..random.usize(..4)).map(|_| part(random)).collect()
}
