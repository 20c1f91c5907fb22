//! Tests of how a model's text is read, as an agent sees it. The property tests are seeded.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};

use super::invariants::{agent, check, check_value, extract, outcomes};
use super::outcome::Outcome;
use super::properties::PIECES;
use crate::message::{Code, Payload};

const MODEL_PIECES: &[&str] = &[
    "<content>",
    "</content>",
    "<write-file>",
    "</write-file>",
    "<path>",
    "&lt;",
    "<<<<<<<",
    "?>",
    "```",
    "```json\n",
    "[THINK]",
    "[/THINK]",
    "◁think▷",
    "◁/think▷",
    "<tool-result>",
    "<p>",
    "</p>",
    "<tool_call>",
    "</tool_call>",
    "<function=run>",
    "</function>",
    "<parameter=command>",
    "</parameter>",
    "<invoke name=\"run\">",
    "<arg_key>",
    "<arg_value>",
    "</arg_value>",
    "run",
    "<|channel|>analysis",
    "<|channel|>commentary to=functions.run",
    "<|message|>",
    "<|end|>",
    "[TOOL_CALLS]",
    "<|tool_call_begin|>",
    "{\"name\":\"run\",\"arguments\":",
    "{\"command\":\"x\"}",
    "{",
    "}",
    "[",
    "]",
    "word ",
];

fn soup(most: usize) -> impl Strategy<Value = String> {
    let piece = prop::sample::select([PIECES, MODEL_PIECES].concat());
    prop::collection::vec(piece, 0..most).prop_map(|pieces| pieces.concat())
}

fn text() -> impl Strategy<Value = String> {
    prop_oneof![4 => soup(8), 1 => any::<String>()]
}

fn payloads(outcomes: Vec<Outcome>) -> Vec<Payload> {
    outcomes.into_iter().map(Outcome::into_payload).collect()
}

/// A call to `run` in each of the other formats.
fn other_formats(command: &str) -> [String; 10] {
    let arguments = json!({"command": command});
    let call = json!({"name": "run", "arguments": arguments});
    [
        format!(
            "<tool_call>\n<function=run>\n<parameter=command>\n{command}\n</parameter>\n</function>\n</tool_call>"
        ),
        format!("<invoke name=\"run\"><parameter name=\"command\">{command}</parameter></invoke>"),
        format!(
            "<tool_call>run\n<arg_key>command</arg_key>\n<arg_value>{command}</arg_value>\n</tool_call>"
        ),
        format!("<tool_call>{call}</tool_call>"),
        format!("```json\n{call:#}\n```"),
        format!("[TOOL_CALLS][{call}]"),
        format!("[TOOL_CALLS]run[ARGS]{arguments}"),
        format!(
            "<|channel|>commentary to=functions.run <|constrain|>json<|message|>{arguments}<|call|>"
        ),
        format!(
            "<|tool_call_begin|>functions.run:0<|tool_call_argument_begin|>{arguments}<|tool_call_end|>"
        ),
        format!("<｜tool▁call▁begin｜>run<｜tool▁sep｜>{arguments}<｜tool▁call▁end｜>"),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 600, rng_seed: RngSeed::Fixed(16), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_text_written_raw_escaped_or_as_cdata_arrives_exact_or_is_refused(text in text()) {
        check_value(&text);
    }

    #[test]
    fn any_output_keeps_the_invariants(output in soup(24)) {
        check(output.as_bytes());
    }

    #[test]
    fn a_call_in_another_format_arrives_exact_or_is_refused(command in text()) {
        // As in our own format, a value that closes itself and starts anew is two things.
        prop_assume!(!["</parameter>", "</arg_value>"].iter().any(|closer| command.contains(&format!("{closer}<"))));
        for call in other_formats(&command) {
            let found = payloads(outcomes(agent(), &format!("Let me look.\n{call}")));
            prop_assert!(!found.is_empty(), "{} is lost", call);
            for payload in found.iter().filter(|payload| payload.huh().is_none()) {
                prop_assert_eq!(payload.value(), &json!({"command": command}), "{}", call);
            }
        }
    }
}

#[test]
fn a_call_in_another_format_that_is_cut_short_is_whole_or_refused() {
    for call in other_formats("make all") {
        let named = call.find("command").expect("it has the argument");
        for cut in (named..=call.len()).filter(|&cut| call.is_char_boundary(cut)) {
            let found = payloads(outcomes(agent(), &call[..cut]));
            let [only] = found.as_slice() else { panic!("{} gave {found:?}", &call[..cut]) };
            let is_whole = only.value() == &json!({"command": "make all"});
            assert!(is_whole || (only.huh().is_some() && cut < call.len()), "{}", &call[..cut]);
        }
    }
}

#[test]
fn a_call_with_two_readings_is_shown_in_its_right_form() {
    for (output, right) in [
        (
            "<function=run><parameter=command>a &amp; b</parameter></function>",
            "<run><command>a &amp;amp; b</command></run>",
        ),
        ("<invoke name=\"add\"><a>4</a><b>5</b></invoke>", "<add><a>4</a><b>5</b></add>"),
        ("{\"add\": {\"a\": 4, \"b\": 5}}", "<add><a>4</a><b>5</b></add>"),
        ("<post><tag>[\"a\", \"b\"]</tag><body/></post>", "<tag>a</tag><tag>b</tag>"),
        ("<post><tag><i>a</i> <i>b</i></tag><body/></post>", "<tag>a</tag><tag>b</tag>"),
    ] {
        let [Outcome::Refused(huh)] = &outcomes(agent(), output)[..] else { panic!("{output}") };
        assert!(huh.to_string().contains(right), "{huh}");
    }
}

#[test]
fn prose_is_an_answer_as_it_stands() {
    for answer in [
        "Strip the <think> tag first, then parse.",
        "Reasoning stands between <think> and </think>, so drop it.",
        "It comes in <think>...</think> tags.",
        "The block ends with </think>",
        "Mistral writes [THINK] and [/THINK] instead.",
        "用<think>和</think>包住推理。",
        "Like this:\n```\n<think>\nhm\n</think>\n```\nThat is all.",
        "It starts with <|channel|>analysis<|message|> and ends later.",
        "Results come in <tool-result> tags, and Hermes uses <tool_call> tags or [TOOL_CALLS] tokens.",
        "Use <b>bold</b>, a <br/> and <a href=\"/x?a=1&b=2\">a link</a>.",
        "<!DOCTYPE html>\n<html><body><my-card>Hi<br>there</my-card><!-- end --></body></html>",
        "```jsx\nconst a = <Card title=\"x\"><Row/></Card>;\n```",
        "Put `<Card title=\"x\" />` or `<Row>a</Row>` there.",
        "Send `<run><command>echo `date`</command></run>` or <code><run><command>ls</command></run></code>.",
        "Send `{\"name\": \"run\", \"arguments\": {\"command\": \"ls\"}}` yourself.",
        "```json\n{\"name\": \"Ada\", \"parameters\": {\"age\": 36}}\n```",
        "{\"name\": \"run\", \"distance\": 5}",
        "{\"name\": \"add\", \"description\": \"Adds\", \"parameters\": {\"type\": \"object\"}}",
        "[{\"action\": \"run\"}, {\"add\": 2}, {\"tool\": \"hammer\"}]",
        "```python\ncall = {\"name\": \"run\", \"arguments\": {\"command\": \"ls\"}}\n```",
    ] {
        assert_eq!(payloads(outcomes(agent(), answer)).first().map(Payload::xml), None, "{answer}");
        assert_eq!(agent().without_thinking(answer), answer);
    }
}

#[test]
fn reasoning_is_no_part_of_an_answer() {
    for output in [
        "<think>Strip </think> tags? <answer>3</answer></think>It is 4.",
        "The user wants <think> gone.\n</think>\nIt is 4.",
        "It is 4. <thinking>Or 5?",
        "It is <think>2 + 2</think>4.",
        "[THINK]hm[/THINK]It is 4.",
        "hm◁/think▷It is 4.",
        "<|channel|>analysis<|message|>hm<|end|><|start|>assistant<|channel|>final<|message|>It is 4.<|return|>",
        "hm<|end|><|start|>assistant<|channel|>final<|message|>It is 4.",
    ] {
        assert!(outcomes(agent(), output).is_empty(), "{output}");
        assert_eq!(agent().without_thinking(output).trim(), "It is 4.", "{output}");
    }
}

#[test]
fn a_call_to_a_missing_tool_is_not_an_answer() {
    for output in [
        "<b>Now</b> <weather><city>Oslo</city></weather>",
        "```xml\n<serch query=\"owls\"/>\n```",
        "<function=weather><parameter=city>Oslo</parameter></function>",
        "```json\n{\"name\": \"weather\", \"arguments\": {\"city\": \"Oslo\"}}\n```",
    ] {
        let [Outcome::Refused(huh)] = &outcomes(agent(), output)[..] else { panic!("{output}") };
        assert_eq!(huh.code(), Code::NoRoute, "{output}");
    }
}

#[test]
fn a_wrong_structure_is_explained_by_the_validator() {
    let output = "<run><command>make</command><cdw>/srv</cdw></run>";
    let [Outcome::Refused(huh)] = &outcomes(agent(), output)[..] else { panic!("{output}") };
    assert_eq!(payloads(extract(output))[0].huh(), Some(huh));
    assert_eq!(huh.code(), Code::InvalidPayload);
}

#[test]
fn a_native_call_arrives_exact_or_is_refused() {
    let refused = Value::Null;
    for (name, arguments, meant) in [
        ("add", r#"{"b": 2.50, "a": 1}"#, json!({"a": 1, "b": 2.5})),
        (
            "functions.write_file:0",
            r#"{"path": "a", "content": "&lt;\r\n"}"#,
            json!({"path": "a", "content": "&lt;\r\n"}),
        ),
        ("run", r#"{"command": 1.10}"#, json!({"command": "1.10"})),
        ("run", r#"{"command": "a:\"b\\"}"#, json!({"command": "a:\"b\\"})),
        ("answer", r#"{"text": "4"}"#, json!("4")),
        ("run", r#"{"command": "a", "command": "b"}"#, refused.clone()),
        ("run", r#"{"command": "a", "timeout": 1}"#, refused.clone()),
        ("run", r#"{"command": "a""#, refused.clone()),
        ("run", "", refused.clone()),
        ("walk", "{}", refused.clone()),
    ] {
        let found = payloads(agent().native_call(name, arguments));
        let [only] = found.as_slice() else { panic!("{arguments} gave {found:?}") };
        assert_eq!(
            if only.huh().is_some() { &refused } else { only.value() },
            &meant,
            "{arguments}"
        );
    }
    let long = payloads(agent().native_call("add", r#"{"a": 123456789012345678901234, "b": 0}"#));
    assert_eq!(long[0].xml(), "<add><a>123456789012345678901234</a><b>0</b></add>");
}

#[test]
fn the_work_on_a_models_text_grows_with_it_and_no_faster() {
    // Together they would take hours if any step searched ahead from every piece.
    let more = [
        "a <think> ",
        "`<x>",
        "a <function=x> ",
        "a <tool_call> ",
        "[[",
        "{\"a\":",
        "a <!-- ",
        "<x><![CDATA[",
        "</parameter> ",
        "<p a=\"",
    ];
    for piece in MODEL_PIECES.iter().chain(&more) {
        for head in ["", "`", "<run><command>", "<post><tag>", "<function=run><parameter=command>"]
        {
            let found = outcomes(agent(), &format!("{head}{}", piece.repeat(5_000)));
            assert!(
                found.iter().all(|outcome| matches!(outcome, Outcome::Refused(_))),
                "{head}{piece}"
            );
        }
    }
}
