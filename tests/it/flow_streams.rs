//! Streams of strings and of JSON, and the keys of an agent that flows use.

use crate::stand_in::*;
use crate::support::*;

const FLOWS: &str = r#"
types:
  order: {fields: {count: int, at?: {x: int}}}
  note: {fields: {text: string}}
listeners:
  - {name: same, root_tag: order, fields: {count: int}, returns: [order], exec: [cat], io: json}
  - {name: loud, flow: upper}
flows:
  upper: {input: string, output: string, steps: {up: {map: self.upperAscii(), output: string}}, wiring: [input ; up ; output]}
  any: {input: json, output: json, wiring: [input ; format_json ; parse_json(json) ; output]}
  parse: {input: string, output: string, wiring: [input ; parse_json(json) ; filter(n > 1) ; format_json ; output]}
  typed: {input: json, output: json, wiring: [input ; same ; output]}
  lenient: {input: order, output: order, wiring: [input ; filter(count > 1) ; output]}
  either: {input: [order, json], output: order, wiring: [input ; filter(count > 1) ; output]}
  nested: {input: json, output: order, wiring: [input ; filter(true) ; lenient ; output]}
  parsed: {input: string, output: order, wiring: [input ; parse_json ; filter(count > 1) ; output]}
  forked: {input: order, output: order, wiring: [input ; (filter(count > 1) * id) ; output]}
"#;

#[test]
fn strings_and_json_values_pass_through_whole() {
    let project = Project::new(FLOWS);
    let flow = |words: &str, input: &str| {
        let ran = project.pipe(&words.split(' ').collect::<Vec<_>>(), input);
        assert!(!ran.stderr.contains("warning"), "{ran:?}");
        (ran.code, ran.stdout)
    };
    let text = "<?xml a?> a<b & c\n\n  d \r\nlast";
    assert_eq!(flow("flow upper --text", text), (0, "<?XML A?> A<B & C\n\n  D \nLAST\n".into()));
    assert_eq!(flow("flow upper --json", "\"a\\nb\"\n{}\n"), (1, "\"A\\nB\"\n".into()));
    assert_eq!(project.send("<loud>hi</loud>")[0]["payload"], "<string>HI</string>");

    let values =
        "{\"a b\":[1,{\"c\":null}],\"d\":[]}\n\"12\"\n12\n1.5\nnull\ntrue\n\"\\u001b<\"\n\"\"\n";
    assert_eq!(flow("flow any --json", values), (0, values.into()));
    let lines = "{\"n\": 1}\n[]\n{\"n\": 2}\nprose\n";
    assert_eq!(flow("flow parse --text", lines), (1, "{\"n\":2}\n".into()));
    let orders = "{\"count\": \"3\"}\n{\"count\": \"many\"}\n";
    assert_eq!(flow("flow typed --json", orders), (1, "{\"count\":3}\n".into()));
}

#[test]
fn a_filter_is_lenient_with_lines_that_are_not_of_the_inputs_type() {
    let project = Project::new(FLOWS);
    let mixed =
        "{\"count\": \"2\"}\n{\"kind\": 1}\n{\"count\": 0, \"more\": 1}\n7\n{\"count\": 3}\n";
    for [flow, format] in
        [["lenient", "--json"], ["either", "--json"], ["nested", "--json"], ["parsed", "--text"]]
    {
        let ran = project.pipe(&["flow", flow, format], mixed);
        assert_eq!((ran.code, &*ran.stdout), (0, "{\"count\":2}\n{\"count\":3}\n"), "{ran:?}");
        assert_holds(ran.stderr, &["dropped 2 messages"]);
        for (line, fault) in [("{\"count\": 2, \"more\": 1}", "more"), ("{", "not JSON")] {
            let ran = project.pipe(&["flow", flow, format], line);
            assert_eq!((ran.code, &*ran.stdout), (1, ""));
            assert_holds(ran.stderr, &[fault]);
        }
    }
    let lines = "<other/>\n<order/>\n<order><count>2</count></order>\n";
    let ran = project.pipe(&["flow", "lenient"], lines);
    assert_eq!((ran.code, &*ran.stdout), (0, "<order><count>2</count></order>\n"), "{ran:?}");
    // One passes the filter, and the other has a way round it.
    assert_eq!(project.pipe(&["flow", "lenient"], "<order><count>2</count><x/></order>").code, 1);
    assert_eq!(project.pipe(&["flow", "forked"], "<other/>").code, 1);
}

#[test]
fn check_follows_maps_into_nested_fields_and_finds_what_cannot_convert() {
    let check = |flow: &str| Project::new(&format!("{FLOWS}  f: {flow}")).run(&["check"]);
    let ran = check(
        r#"
    input: order
    output: [order, note]
    steps:
      nested: {map: {count: count, at: {y: count}}, output: order}
      literal: {map: '{"cuont": count}', output: order}
      either: {map: {text: "'a'", size: count}, output: [order, note]}
      pair: barrier
    wiring:
      - input ; (nested * literal * either) ; output
      - input ; pair@in0
      - empty ; pair@in1
      - pair ; project(0) ; (output * pair@in1)"#,
    );
    assert_eq!((ran.code, ran.stderr.lines().count()), (2, 4), "{ran:?}");
    assert_holds(
        ran.stderr,
        &[
            "\"y\", which <at> does not",
            "did you mean \"count\"",
            "\"size\", which <note>",
            "pair0 can never fire",
        ],
    );
    let ran = check("{input: string, output: string, wiring: [input ; same ; output]}");
    assert_holds(
        ran.stderr,
        &["<string>, but same0 takes <order>", "<order>, but output takes <string>"],
    );
}

#[test]
fn max_messages_can_end_an_agents_stream_while_its_input_is_open() {
    let model = StandIn::new(|seen| say(&format!("turn {}", seen.turns.len())));
    let project = |more: &str| {
        model.project(&format!(
            "agents: [{{name: bot, model: claude-sonnet-4-6, prompt: Be brief., max_messages: 2{more}}}]
flows: {{chat: {{input: string, output: string, wiring: [input ; bot ; output]}}}}"
        ))
    };
    let ending = project(", on_max_messages: end");
    let mut live = ending.spawn(&["flow", "chat", "--text"]);
    live.say("a < b\nc\nd");
    assert_eq!((live.line(), live.line(), live.exit_code()), ("turn 1".into(), "turn 3".into(), 0));
    let seen = model.seen();
    assert_eq!(seen.len(), 2);
    assert_holds(&seen[0].system, &["Be brief."]);
    assert_holds(&seen[0].turns[0], &["a < b"]);

    let ran = project("").pipe(&["flow", "chat", "--text"], "a\nb\nc\n");
    assert_eq!((ran.code, ran.stdout.lines().count()), (1, 2));
    assert_holds(ran.stderr, &["max_messages"]);
    assert_holds(project(", system_prompt: x").run(&["check"]).stderr, &["not both"]);
}

#[test]
#[cfg(feature = "mcp")]
fn an_agent_calls_the_servers_in_its_own_mcp() {
    let model = StandIn::scripted(&[
        say("<sum><a>2</a><b>3</b></sum><product><a>6</a><b>7</b></product>"),
        say("done"),
    ]);
    let server = |name| {
        format!(
            "{{name: {name}, mcp: ['{}', -c, {name}.yaml, mcp]}}",
            env!("CARGO_BIN_EXE_xmlpump")
        )
    };
    let yaml = format!(
        "listeners: [{}, {{name: plain, exec: [cat]}}]
agents: [{{name: bot, model: claude-sonnet-4-6, mcp: [shared, {}]}}]",
        server("shared"),
        server("own")
    );
    let project = model
        .project(&yaml)
        .with("shared.yaml", "listeners: [{name: sum, capability: calculator.add}]")
        .with("own.yaml", "listeners: [{name: product, capability: calculator.multiply}]");
    assert_eq!(project.send("<bot>go</bot>")[0]["payload"], "<answer>done</answer>");
    assert_holds(model.seen()[1].turns.last().unwrap(), &["5", "42"]);
    let ran = model.project(&yaml.replace("[shared,", "[plain,")).run(&["check"]);
    assert_holds(
        ran.stderr,
        &["organism.yaml:2: mcp: \"plain\" is not a listener with the key mcp"],
    );
}
