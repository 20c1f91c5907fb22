//! Files as people save them give the same result as clean UTF-8.

use crate::support::*;

const MESSAGE: &str = "<order>\n<size>größe</size>\n<note>café\nau lait</note>\n</order>\n";
const SCHEMA: &str = r#"<xs:schema xmlns:xs="http://www.w3.org/2001/XMLSchema">
<xs:element name="order"><xs:complexType><xs:sequence>
<xs:element name="size" fixed="größe"/><xs:element name="note" type="xs:string"/>
</xs:sequence></xs:complexType></xs:element></xs:schema>
"#;
const ORGANISM: &str = "listeners:\n  - name: café\n    root_tag: order\n    schema: order.xsd\n    exec:\n      - sh\n      - -c\n      - |\n        cat\n        true\n";

fn latin(text: &str) -> Vec<u8> {
    text.chars().map(|c| u8::try_from(c).unwrap()).collect()
}

/// `declared` gives the first line that names an encoding.
fn forms(text: &str, declared: fn(&str) -> String) -> Vec<(&'static str, Vec<u8>)> {
    let wide =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let windows = text.replace('\n', "\r\n");
    vec![
        ("BOM", format!("\u{feff}{text}").into()),
        ("CRLF", windows.clone().into()),
        ("UTF-16LE with CRLF", wide(&format!("\u{feff}{windows}"), u16::to_le_bytes)),
        (
            "UTF-16BE, declared",
            wide(&format!("\u{feff}{}{text}", declared("UTF-16")), u16::to_be_bytes),
        ),
        ("UTF-16LE with no BOM", wide(text, u16::to_le_bytes)),
        ("ISO-8859-1", latin(&(declared("ISO-8859-1") + text))),
        ("windows-1252", latin(&(declared("windows-1252") + text))),
    ]
}

fn in_xml(name: &str) -> String {
    format!("<?xml version=\"1.0\" encoding=\"{name}\"?>\n")
}

fn clean() -> Project {
    Project::new(ORGANISM).with("order.xsd", SCHEMA)
}

fn assert_delivers(project: &Project, message: &[u8], form: &str) {
    let reply = project.pipe(&["send", "--json"], message).json().remove(0);
    let payload = "<order><size>größe</size><note>café\nau lait</note></order>";
    assert_eq!(
        (reply["from"].as_str(), reply["payload"].as_str()),
        (Some("café"), Some(payload)),
        "{form}"
    );
}

#[test]
fn a_message() {
    let project = clean();
    let canonical = project.pipe(&["c14n"], MESSAGE).stdout;
    for (form, bytes) in forms(MESSAGE, in_xml) {
        assert_delivers(&project, &bytes, form);
        assert_eq!(project.pipe(&["c14n"], &bytes).stdout, canonical, "{form}");
        assert_eq!(
            project.pipe(&["validate", "--schema", "order.xsd", "-"], &bytes).code,
            0,
            "{form}"
        );
    }
}

#[test]
fn a_schema() {
    for (form, bytes) in forms(SCHEMA, in_xml) {
        assert_delivers(&clean().with("order.xsd", bytes), MESSAGE.as_bytes(), form);
    }
}

#[test]
fn an_organism() {
    for (form, bytes) in forms(ORGANISM, |name| format!("# -*- coding: {name} -*-\n")) {
        assert_delivers(&clean().with("organism.yaml", bytes), MESSAGE.as_bytes(), form);
    }
}

#[test]
fn lines_of_messages() {
    let project = Project::new("listeners: [{name: e, exec: [cat]}]");
    for (form, bytes) in forms("<e>é</e>\n<e>ü</e>\n", in_xml) {
        let replies =
            project.pipe(&["send", "--lines", "--json", "--in-flight", "1"], bytes).json();
        assert_eq!(
            replies.iter().map(|reply| reply["value"].as_str().unwrap()).collect::<Vec<_>>(),
            ["é", "ü"],
            "{form}"
        );
    }
}

#[test]
fn bytes_that_cannot_be_decoded_are_named_and_never_replaced() {
    let reports = [
        (clean().pipe(&["send"], latin(MESSAGE)), "byte 0xF6 on line 2 is not UTF-8"),
        (
            clean().with("order.xsd", latin(SCHEMA)).run(&["check"]),
            "order.xsd: byte 0xF6 on line 3 is not UTF-8",
        ),
        (
            clean().with("organism.yaml", latin(ORGANISM)).run(&["check"]),
            "organism.yaml:2: byte 0xE9",
        ),
        (clean().pipe(&["send"], in_xml("klingon") + MESSAGE), "\"klingon\" is not known"),
        (clean().pipe(&["send"], b"\xFF\xFE<\0\x00\xD8>\0"), "not valid UTF-16LE"),
        (clean().pipe(&["send"], b"<order>\xC3"), "truncated inside a UTF-8 character"),
    ];
    for (ran, cause) in reports {
        let all = ran.stdout + &ran.stderr;
        assert!(ran.code != 0 && !all.contains('\u{fffd}'));
        assert_holds(all, &[cause]);
    }
}
