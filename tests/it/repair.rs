//! The repair cases, and the limits on a text.

use std::io::Write;

use serde_json::{Value, json};
use xmlpump::Code;

use crate::support::*;

fn repair(text: &str) -> Ran {
    repair_with(&[], text)
}

fn repair_with(flags: &[&str], text: &str) -> Ran {
    let organism = repository("tests/data/repair/organism.yaml");
    let arguments = [&["-c", organism.to_str().unwrap(), "repair", "--json"], flags].concat();
    Project::empty().pipe(&arguments, text)
}

fn assert_cases(files: [&str; 2], flags: &[&str]) {
    let cases = files.map(|file| {
        std::fs::read_to_string(repository(&format!("tests/data/repair/{file}.jsonl"))).unwrap()
    });
    let mut wrong = Vec::new();
    for case in cases.concat().lines().map(|line| line.parse::<Value>().unwrap()) {
        let ran = repair_with(flags, case["input"].as_str().unwrap());
        let payloads: Value =
            ran.json().iter().filter_map(|found| found.get("payload").cloned()).collect();
        if payloads != case["payloads"] || case["refused"] != (ran.code == 1) {
            wrong.push(format!("{}: {}", case["id"], ran.stdout));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn every_case_gives_its_payloads_and_no_others() {
    assert_cases(["cases", "deep"], &[]);
}

#[test]
fn every_case_from_a_model_gives_its_payloads_and_no_others() {
    assert_cases(["model-cases", "model-deep"], &["--model"]);
}

#[test]
fn a_program_keeps_an_instruction_as_text_and_is_told_of_a_dropped_comment() {
    let ran =
        repair("<run><!-- layout --><command><?php\n  echo 7; ?><!-- lost --></command></run>");
    assert_eq!(
        ran.json(),
        [json!({
            "payload": "<run><command>&lt;?php\n  echo 7; ?&gt;</command></run>",
            "repairs": [{"kind": "markup-as-text", "offset": 29}, {"kind": "dropped-comment", "offset": 47}],
        })]
    );
    assert_holds(ran.stderr, &["a comment in <run> was dropped"]);
    for text in [
        "<add><a>1<!-- c --></a><b>2</B></add>",
        "<run><command><![CDATA[a]]><!-- c --><![CDATA[b]]></command><cwd>&</cwd></run>",
        "<post><body>a<!-- c --> & b</body></post>",
        "<free>a<!-- c --></free>",
    ] {
        assert_eq!(repair(text).json()[0]["repairs"][0]["kind"], "dropped-comment", "{text}");
    }
}

#[test]
fn a_call_from_another_format_is_recorded_as_a_repair() {
    let found = repair_with(&["--model"], "[TOOL_CALLS]run[ARGS]{\"command\": \"ls\"}").json();
    assert_eq!(found[0]["repairs"], json!([{"kind": "converted-call", "offset": 0}]));
}

#[tokio::test]
async fn each_repair_is_recorded_and_counted() {
    let found =
        repair("So: <search query=a&b/> <add><a>1<b>2</B></add> <answer>fine</answer>").json();
    assert_eq!(
        found[0]["repairs"],
        json!([{"kind": "escaped-text", "offset": 8}, {"kind": "quoted-attribute", "offset": 8}])
    );
    assert_eq!(
        found[1]["repairs"],
        json!([{"kind": "supplied-closer", "offset": 9}, {"kind": "renamed-closer", "offset": 13}])
    );
    assert_eq!(found[2]["repairs"], json!([]));

    let running = start("listeners: [{name: e, capability: echo}]", [("echo", echo())]).await;
    running.ask("<e>a & b</e><e>c & d</E>").await;
    assert_eq!(
        running.status().await.repairs,
        [("escaped-text".into(), 2), ("renamed-closer".into(), 1)].into()
    );
}

#[tokio::test]
async fn past_a_limit_comes_one_limit_huh() {
    let yaml = "listeners: [{name: e, capability: echo}]\nlimits: {max_message_bytes: 1KiB, max_depth: 4, max_attributes: 3, max_payloads: 5}";
    let running = start(yaml, [("echo", echo())]).await;
    let sized = |n: usize| format!("<e>{}</e>", "x".repeat(n - 7));
    let nested = |n: usize| format!("{}{}", "<e>".repeat(n), "</e>".repeat(n));
    let attributes =
        |n: usize| format!("<e{}/>", (0..n).map(|n| format!(" a{n}=''")).collect::<String>());
    for (within, past, name) in [
        (sized(1024), sized(1025), "max_message_bytes"),
        (nested(4), nested(5), "max_depth"),
        (attributes(3), attributes(4), "max_attributes"),
        ("<e/>".repeat(5), "<e/>".repeat(6), "max_payloads"),
    ] {
        assert!(codes(&running.ask(&within).await).iter().all(Option::is_none), "{name}");
        let replies = running.ask(&past).await;
        assert_eq!(codes(&replies), [Some(Code::Limit)], "{name}");
        assert_holds(xml(&replies)[0], &[name]);
    }
}

#[test]
fn the_deepest_payload_that_can_be_allowed_fits_the_stack() {
    let project =
        Project::new("listeners: [{name: e, exec: [cat], io: xml}]\nlimits: {max_depth: 512}");
    let ran = project
        .pipe(&["send", "--json"], format!("{}a & b{}", "<e>".repeat(512), "</e>".repeat(512)));
    assert_eq!(ran.code, 0, "{}", ran.stderr);
}

#[test]
fn an_endless_input_is_refused_without_being_read() {
    let project =
        Project::new("listeners: [{name: e, exec: [cat]}]\nlimits: {max_message_bytes: 64KiB}");
    for command in ["send", "repair"] {
        let mut live = project.spawn(&[command]);
        let mut stdin = live.stdin.take().unwrap();
        std::thread::spawn(move || while stdin.write_all(&[b'x'; 4096]).is_ok() {});
        assert_holds(live.line(), &["<huh code=\"limit\""]);
    }
    let replies = project
        .pipe(&["send", "--lines", "--json"], format!("<e>{}</e>\n<e/>\n", "x".repeat(1 << 20)))
        .json();
    assert_eq!(
        (&replies[0]["value"]["code"], &replies[1]["thread"]),
        (&json!("limit"), &json!("2"))
    );
}

#[test]
fn no_dtd_or_entity_is_loaded() {
    let project =
        Project::new("listeners: [{name: e, exec: [cat]}]").with("private.txt", "contents");
    let document = "<!DOCTYPE e [<!ENTITY x SYSTEM 'private.txt'>]><e>&x;</e>";
    for command in ["send", "repair", "c14n"] {
        let ran = project.pipe(&[command], document);
        assert_eq!(ran.code, 1);
        assert!(!ran.stdout.contains("contents"));
        assert_holds(ran.stdout + &ran.stderr, &["DOCTYPE is not allowed"]);
    }
}
