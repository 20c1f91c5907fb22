//! `mcp:` listeners, against servers that are awkward in the ways that real ones are.

use serde_json::{Value, json};

use crate::mcp_stand_in::{Era, McpStandIn, Refusal};
use crate::stand_in::{StandIn, say};
use crate::support::*;

const ERAS: [Era; 5] = [
    Era::Stateless,
    Era::Handshake(Refusal::NotFound),
    Era::Handshake(Refusal::ErrorWithoutId),
    Era::Handshake(Refusal::ErrorWithId),
    Era::Handshake(Refusal::PlainText),
];

fn awkward() -> McpStandIn {
    McpStandIn::new(Era::Stateless, include_str!("../data/mcp/tools.json").parse().unwrap())
}

fn tool(name: &str) -> Value {
    json!({"name": name, "inputSchema": {"type": "object", "properties": {"n": {"type": "integer"}}}})
}

fn tool_with(name: &str, key: &str, value: Value) -> Value {
    let mut tool = tool(name);
    tool[key] = value;
    tool
}

fn project(server: &McpStandIn) -> Project {
    Project::new(&format!("listeners: [{{name: far, mcp: '{}'}}]", server.url))
}

fn with_agent(server: &McpStandIn) -> String {
    format!(
        "listeners: [{{name: far, mcp: '{}'}}]\nagents: [{{name: ask, model: claude-sonnet-4-6, tools: [far]}}]",
        server.url
    )
}

/// An organism that stays up between messages.
struct Session(Live);

impl Session {
    fn new(project: &Project) -> Self {
        Self(project.spawn(&["send", "--lines", "--json"]))
    }

    fn ask(&mut self, message: &str) -> Value {
        self.0.say(message);
        self.0.line().parse::<Value>().unwrap()["value"].take()
    }
}

#[test]
fn arguments_arrive_exact_or_are_refused_with_the_form_that_works() {
    let server = awkward();
    let project = project(&server);
    let mut session = Session::new(&project);
    for (root, inner, meant) in [
        ("set_type", "", json!({"type": null})),
        ("set_type", "<type>null</type>", json!({"type": null})),
        ("set_type", "<type/>", json!({"type": ""})),
        ("set_labels", "", json!({})),
        ("set_labels", "<labels/>", json!({"labels": []})),
        ("set_labels", "<labels>[]</labels>", json!({"labels": []})),
        ("set_labels", "<labels>a</labels><labels/>", json!({"labels": ["a", ""]})),
        ("run", "<inputs/>", json!({"inputs": {}})),
        ("run", r#"<inputs>{"a": [1, null]}</inputs>"#, json!({"inputs": {"a": [1, null]}})),
        (
            "run",
            r#"<json key="inputs">{"if": "a < b && c"}</json>"#,
            json!({"inputs": {"if": "a < b && c"}}),
        ),
        ("label", "<v>1.10</v>", json!({"v": "1.10"})),
        ("label", r#"<v>{"name": "1.10"}</v>"#, json!({"v": {"name": "1.10"}})),
        ("write", r#"<json key="content">"\u001b[0m"</json>"#, json!({"content": "\u{1b}[0m"})),
    ] {
        let before = server.calls().len();
        if let Some(expected) =
            session.ask(&format!("<{root}>{inner}</{root}>"))["expected"].as_str()
        {
            let form = expected.split_inclusive("</json>").next().unwrap();
            session.ask(&format!("<{root}>{form}</{root}>"));
        }
        assert_eq!(server.calls()[before..], [meant], "{inner}");
    }
}

#[test]
fn json_from_a_program_arrives_exact() {
    let server = awkward();
    let outer = Project::new(&format!(
        "listeners: [{{name: near, mcp: ['{}', -c, near.yaml, mcp]}}]",
        env!("CARGO_BIN_EXE_xmlpump")
    ))
    .with("near.yaml", format!("listeners: [{{name: far, mcp: '{}'}}]", server.url));
    let mut session = Session::new(&outer);
    for (tool, key, value) in [
        ("set_type", "type", json!(null)),
        ("set_type", "type", json!("null")),
        ("set_labels", "labels", json!([])),
        ("set_labels", "labels", json!([""])),
        ("run", "inputs", json!({"a b": {"c": []}, "d": null})),
        ("label", "v", json!("1.10")),
    ] {
        session.ask(&format!("<far.{tool}><json key='{key}'>{value}</json></far.{tool}>"));
        assert_eq!(server.calls().last(), Some(&json!({key: value})));
    }
}

#[test]
fn a_model_is_told_the_forms_and_sees_text_beside_structured_content() {
    let mut tools: Value = include_str!("../data/mcp/tools.json").parse().unwrap();
    let result = json!({"content": [{"type": "text", "text": "only the first page"}], "structuredContent": {"rows": 17}});
    tools.as_array_mut().unwrap().push(tool_with("query", "result", result));
    let server = McpStandIn::new(Era::Stateless, tools);
    let model = StandIn::scripted(&[say("<query/>"), say("<answer>done</answer>")]);
    model.project(&with_agent(&server)).send("<ask>go</ask>");
    let seen = model.seen();
    assert_holds(
        &seen[0].system,
        &[
            "For null or an empty list, write an element named json",
            "- json, with the attribute key",
            "text that looks like JSON, write an element named json",
        ],
    );
    assert_holds(seen[1].turns.last().unwrap(), &["only the first page", "17"]);
}

#[test]
fn a_models_json_and_raw_text_arrive_exact() {
    let server = awkward();
    let calls = r#"<set_labels><json key="labels">[]</json></set_labels>
        <run><json key="inputs">{"if": "a < b && <c></c>", "else": null}</json></run>
        <label><v>1.10</v></label>"#;
    let model = StandIn::scripted(&[say(calls), say("<answer>done</answer>")]);
    model.project(&with_agent(&server)).send("<ask>go</ask>");
    for meant in [
        json!({"labels": []}),
        json!({"inputs": {"if": "a < b && <c></c>", "else": null}}),
        json!({"v": "1.10"}),
    ] {
        assert!(server.calls().contains(&meant), "{meant} is not in {:?}", server.calls());
    }
}

/// A server whose tool `set` has the argument `v`.
fn taking(schema: &Value) -> McpStandIn {
    let input = json!({"type": "object", "properties": {"v": schema}});
    McpStandIn::new(Era::Stateless, json!([{"name": "set", "inputSchema": input}]))
}

/// Gives what the tool got, or else what the model was told.
fn call_as_model(schema: &Value, output: &str) -> Result<Value, String> {
    let server = taking(schema);
    let model = StandIn::scripted(&[say(output), say("<answer>done</answer>")]);
    model.project(&with_agent(&server)).send("<ask>go</ask>");
    let told = || model.seen()[1].turns.last().unwrap().clone();
    server.calls().pop().map(|mut call| call["v"].take()).ok_or_else(told)
}

#[test]
fn a_models_element_with_two_readings_is_refused_with_a_form_for_each() {
    let (any, or_null) = (json!({}), json!({"type": ["string", "null"]}));
    let or_object = json!({"oneOf": [{"type": "string"}, {"type": "object"}]});
    let element = |text: &str| format!("<set><v>{text}</v></set>");
    let tagged = |text: &str| format!("<function=set><parameter=v>{text}</parameter></function>");
    for (schema, output, readings) in [
        (&any, element("true"), json!([true, "true"])),
        (&any, element("null"), json!([null, "null"])),
        (&any, element("1.10"), json!([1.1, "1.10"])),
        (&any, element(""), json!([{}, [], ""])),
        (&or_object, element(r#""q""#), json!(["q", r#""q""#])),
        (&or_object, element(r#"{"a":1}"#), json!([{"a": 1}, r#"{"a":1}"#])),
        (&any, tagged("7"), json!([7, "7"])),
        (&or_null, tagged("null"), json!([null, "null"])),
    ] {
        let told = call_as_model(schema, &output).expect_err(&output);
        for meant in readings.as_array().unwrap() {
            let form = format!(r#"<json key="v">{meant}</json>"#);
            assert_holds(&told, &[&form]);
            assert_eq!(call_as_model(schema, &format!("<set>{form}</set>")).as_ref(), Ok(meant));
        }
    }
}

#[test]
fn a_models_element_with_one_reading_arrives() {
    let auto = json!({"anyOf": [{"const": "auto"}, {"type": "integer"}]});
    let or_object = json!({"oneOf": [{"type": "string"}, {"type": "object"}]});
    for (schema, text, meant) in [
        (&auto, "7", json!(7)),
        (&auto, "auto", json!("auto")),
        (&or_object, "true", json!("true")),
        (&or_object, "1.10", json!("1.10")),
        (&json!({"type": ["boolean", "object"]}), "true", json!(true)),
    ] {
        for output in [
            format!("<set><v>{text}</v></set>"),
            format!("<function=set><parameter=v>{text}</parameter></function>"),
        ] {
            assert_eq!(call_as_model(schema, &output).as_ref(), Ok(&meant), "{output}");
        }
    }
}

#[test]
fn a_models_array_is_not_unwrapped_or_dropped() {
    let object = json!({"type": "object", "properties": {"n": {"type": "integer"}}});
    for v in [json!([]), json!([{"n": 1}])] {
        let call = json!({"name": "set", "arguments": {"v": v}}).to_string();
        assert_holds(call_as_model(&object, &call).unwrap_err(), &["/set/v", "a JSON object"]);
    }
}

#[test]
fn a_programs_json_in_a_union_is_json() {
    let server = taking(&json!({}));
    let project = project(&server);
    let mut session = Session::new(&project);
    for text in ["true", "null", "7", r#""7""#, r#"{"a": 1}"#] {
        session.ask(&format!("<set><v>{text}</v></set>"));
        assert_eq!(server.calls().last(), Some(&json!({"v": text.parse::<Value>().unwrap()})));
    }
}

#[test]
fn a_model_is_shown_how_to_send_a_character_that_xml_forbids() {
    let text = json!({"type": "string"});
    let told = call_as_model(&text, "<set><v>a\u{c}b</v></set>").unwrap_err();
    assert_holds(told, &["U+000C", r#"<json key="v">"#]);
    let sent = call_as_model(&text, r#"<set><json key="v">"a\u000cb"</json></set>"#);
    assert_eq!(sent, Ok(json!("a\u{c}b")));
}

#[test]
fn a_model_is_shown_how_to_send_an_empty_list() {
    let server = awkward();
    let call = say("<set_labels><labels>[]</labels></set_labels>");
    let model = StandIn::scripted(&[call, say("<answer>done</answer>")]);
    model.project(&with_agent(&server)).send("<ask>go</ask>");
    assert_holds(model.seen()[1].turns.last().unwrap(), &["json key=", "for the whole list"]);
}

#[test]
fn a_result_keeps_all_that_the_tool_said_and_says_it_once() {
    let text = |text: &str| json!({"type": "text", "text": text});
    // So large that it is kept as text.
    let rows = json!(vec![json!({"a": "x".repeat(1000), "b": 1}); 300]);
    let reordered = json!(vec![json!({"b": 1, "a": "x".repeat(1000)}); 300]);
    let cases = [
        (
            json!({"structuredContent": rows, "content": [text(&format!("{reordered:#}"))]}),
            rows.clone(),
        ),
        (
            json!({"content": [text("[]")], "structuredContent": rows}),
            json!({"result": rows, "$text": "[]"}),
        ),
        (
            json!({"content": [text(r#"{ "a": 1 }"#)], "structuredContent": {"a": 1}}),
            json!({"a": 1}),
        ),
        (
            json!({"content": [text("1"), text("2")], "structuredContent": {"result": [1, 2]}}),
            json!({"result": [1, 2]}),
        ),
        (
            json!({"content": [text(r#"{"a":1}"#), text("stale")], "structuredContent": {"a": 1}}),
            json!({"a": 1, "$text": "stale"}),
        ),
        (
            json!({"content": [text("two")], "structuredContent": [1, 2]}),
            json!({"result": [1, 2], "$text": "two"}),
        ),
    ];
    let mut tools: Vec<_> = cases
        .iter()
        .zip(0..)
        .map(|((result, _), n)| tool_with(&format!("t{n}"), "result", result.clone()))
        .collect();
    let failure = json!({"isError": true, "content": [text("red"), text("at line 3")], "structuredContent": {"failed": 2}});
    tools.push(tool_with("test", "result", failure));
    let project = project(&McpStandIn::new(Era::Stateless, tools.into()));
    let mut session = Session::new(&project);
    for ((_, value), n) in cases.iter().zip(0..) {
        assert_eq!(session.ask(&format!("<t{n}/>")), *value);
    }
    let huh = session.ask("<test/>");
    assert_eq!(
        (&huh["code"], &huh["error"]),
        (&json!("handler-failed"), &json!("red\nat line 3\n{\"failed\":2}"))
    );
    assert_holds(&self::project(&awkward()).send("<log/>")[0]["value"]["content"], &["PASS"]);
}

#[test]
fn tools_of_one_name_on_two_servers_get_distinct_tags() {
    let staging = McpStandIn::new(Era::Stateless, json!([tool("drop_table"), tool("seed")]));
    let production = McpStandIn::new(ERAS[1], json!([tool("drop_table")]));
    let project = Project::new(&format!(
        "listeners:
  - {{name: staging, mcp: '{}'}}
  - {{name: production, mcp: '{}'}}
  - {{name: audit, root_tag: seed, exec: [echo, <noted/>]}}",
        staging.url, production.url
    ));
    let refused = &project.send("<drop_table/>")[0]["value"];
    assert_holds(refused, &["no-route", "<staging.drop_table>", "<production.drop_table>"]);
    assert_holds(refused, &["several servers have that tool"]);
    assert!(!refused.to_string().contains("did you mean"), "{refused}");
    project.send("<staging.drop_table><n>1</n></staging.drop_table>");
    assert_eq!((staging.calls(), production.calls()), (vec![json!({"n": 1})], vec![]));
    assert_eq!(project.send("<seed/>").len(), 2);
}

#[test]
fn a_restart_costs_no_call_and_repeats_none() {
    for era in ERAS {
        let tools = json!([
            tool("add"),
            tool_with("vanish", "crash", 0.into()),
            tool_with("fail", "crash", 500.into())
        ]);
        let server = McpStandIn::new(era, tools.clone());
        let project = project(&server);
        let mut session = Session::new(&project);
        for (n, root) in ["add", "add", "vanish", "add", "fail", "add"].into_iter().enumerate() {
            if n == 1 {
                server.restart(tools.clone());
            }
            let reply = session.ask(&format!("<{root}><n>{n}</n></{root}>"));
            match root {
                "add" => assert_eq!(reply, json!({"n": n}).to_string(), "{era:?}"),
                "vanish" => assert_holds(reply, &["handler-failed", "may have acted"]),
                _ => assert_eq!(reply["code"], "handler-failed", "{era:?}"),
            }
        }
        assert_eq!(server.calls(), (0..6).map(|n| json!({"n": n})).collect::<Vec<_>>(), "{era:?}");
    }
}

#[test]
fn the_tools_follow_the_servers_list() {
    for era in [ERAS[0], ERAS[2]] {
        let server = McpStandIn::new(era, json!([tool("first")]));
        let project = project(&server);
        let mut session = Session::new(&project);
        eventually("it listens", || server.is_listened_to());
        server.change_tools(json!([tool("second")]));
        eventually("the new tool is there", || session.ask("<second/>") == "{}");
        assert_eq!(session.ask("<first/>")["code"], "no-route");
        server.restart(json!([tool("third")]));
        eventually("the new server's tool is there", || session.ask("<third/>") == "{}");
    }
}

#[test]
fn a_server_that_exits_on_a_request_before_initialize_is_still_used() {
    let project = Project::new("listeners: [{name: old, mcp: [sh, old.sh]}]")
        .with("old.sh", include_str!("../data/mcp/old-server.sh"));
    assert_eq!(project.send("<hello/>")[0]["value"], "hi");
}

#[test]
fn a_server_that_asks_for_input_is_declined() {
    let asks = |name, method| tool_with(name, "asks", json!({"q": {"method": method}}));
    let tools =
        json!([asks("form", "elicitation/create"), asks("sample", "sampling/createMessage")]);
    let server = McpStandIn::new(Era::Stateless, tools);
    let project = project(&server);
    let mut session = Session::new(&project);
    session.ask("<form/>");
    assert_holds(session.ask("<sample/>"), &["handler-failed", "does not serve sampling"]);
    assert_eq!(server.calls(), [json!({"q": {"action": "decline"}})]);
}

#[test]
fn large_arguments_arrive_whole() {
    let mut tool = tool("keep");
    tool["inputSchema"]["properties"]["text"] = json!({"type": "string"});
    let (server, text) = (McpStandIn::new(Era::Stateless, json!([tool])), "x".repeat(300_000));
    Session::new(&project(&server)).ask(&format!("<keep><n>1</n><text>{text}</text></keep>"));
    assert!(server.calls() == [json!({"n": 1, "text": text})]);
}
