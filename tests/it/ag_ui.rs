//! `POST /ag-ui/NAME`.

use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::event_streams::{ANSWER, model, project};
use crate::json_routes::{APP, OTHER, request};
use crate::nats::also_on_nats;
use crate::network::*;
use crate::support::*;

/// The events of a run on the thread `t`.
fn run(service: &Service, client: &str, name: &str, mut input: Value) -> Vec<Value> {
    (input["threadId"], input["runId"]) = ("t".into(), "r".into());
    let mut stream =
        request(service, &format!("POST /ag-ui/{name}"), &[client], &input.to_string());
    std::iter::from_fn(|| stream.event()).collect()
}

fn says(text: &str) -> Value {
    json!({"messages": [{"id": text, "role": "user", "content": text}]})
}

fn all(events: &[Value], kind: &str, key: &str) -> Vec<String> {
    let own = events.iter().filter(|event| event["type"] == kind);
    own.map(|event| event[key].as_str().unwrap().to_owned()).collect()
}

#[test]
fn a_new_text_runs_though_its_ids_are_old() {
    let service = Service::start(
        "listeners: [{name: note, fields: string, io: text, exec: [tee, -a, notes]}]
bus: {listen: '127.0.0.1:0', clients: [{name: app, token_env: APP_TOKEN, tools: all}]}",
    );
    for text in ["a", "a", "b"] {
        run(
            &service,
            APP,
            "note",
            json!({"messages": [{"id": "m", "role": "user", "content": text}]}),
        );
    }
    assert_eq!(service.project.read("notes"), "ab");
}

#[test]
fn interrupts_are_answered_by_the_next_run_even_after_a_restart() {
    let model = model();
    let service = Service::in_project(project(&model, ""));
    let first = run(&service, APP, "bot", says("both"));
    assert_eq!(all(&first, "TOOL_CALL_ARGS", "delta"), [r#"{"order":7}"#, r#"{"input":"Why?"}"#]);
    let interrupts = &first.last().unwrap()["outcome"]["interrupts"];
    let (approval, question) = (&interrupts[0], &interrupts[1]);
    assert_eq!([&approval["reason"], &question["reason"]], ["tool_call", "input_required"]);

    let service = service.crash();
    let again = run(&service, APP, "bot", json!({"messages": []}));
    assert_eq!(&again.last().unwrap()["outcome"]["interrupts"], interrupts);
    let resume = |payload: Value| {
        json!({"resume": [
            {"interruptId": question["id"], "status": "resolved", "payload": {"answer": "Late."}},
            {"interruptId": approval["id"], "status": "resolved", "payload": payload},
        ]})
    };
    for (client, input, error) in [
        (APP, says("sum"), "has interrupts"),
        (APP, resume(json!({})), "approved"),
        (APP, resume(json!({"approved": true, "editedArgs": {"order": 8}})), "edited"),
        (OTHER, resume(json!({"approved": true})), "no interrupt"),
    ] {
        assert_holds(
            all(&run(&service, client, "bot", input), "RUN_ERROR", "message").concat(),
            &[error],
        );
    }
    assert_eq!(service.project.read("refunds"), "");
    // The same resume may come twice.
    for _ in 0..2 {
        let second = run(&service, APP, "bot", resume(json!({"approved": true})));
        assert_eq!(all(&second, "TOOL_CALL_RESULT", "content"), ["Late.", "paid"]);
        assert_eq!(all(&second, "TOOL_CALL_RESULT", "toolCallId")[1], approval["toolCallId"]);
        assert_eq!(all(&second, "TEXT_MESSAGE_CONTENT", "delta").concat(), ANSWER);
        assert_eq!(second.last().unwrap()["outcome"]["type"], "success");
        assert_eq!(service.project.read("refunds"), "x");
    }

    let sum = run(&service, APP, "calculator", says(r#"{"a": 1, "b": 2}"#));
    assert_eq!(sum.last().unwrap()["result"], 3);
    let wrong = run(&service, APP, "calculator", says("one and two"));
    assert_eq!(all(&wrong, "RUN_ERROR", "code"), ["invalid-payload"]);
    assert_eq!(request(&service, "POST /ag-ui/bot", &[APP], "{}").status, 400);
}

#[test]
#[ignore = "needs node with @ag-ui/client: run scripts/test-full"]
fn the_official_client_runs_and_resumes() {
    let model = model();
    let service = Service::in_project(project(&model, ""));
    let path = std::env::var_os("PATH").unwrap();
    let tools = std::env::split_paths(&path).find(|folder| folder.ends_with("node_modules/.bin"));
    let mut node = Command::new("node");
    node.arg(repository("tests/node/ag_ui.cjs")).arg(format!("http://{}/ag-ui/bot", service.bus));
    node.env("NODE_PATH", tools.unwrap().parent().unwrap());
    let ran = finish(node.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()), b"");
    assert_eq!((ran.code, &*ran.stderr), (0, ""));
    let expected = json!([
        ["user", "sum"],
        ["assistant", "Let me add 1 < 2. ", "calculator"],
        ["tool", "3"],
        ["assistant", ANSWER],
        ["user", "both"],
        ["assistant", "", "refund"],
        ["tool", "paid"],
        ["assistant", "", "user"],
        ["tool", "Late."],
        ["assistant", ANSWER],
    ]);
    assert_eq!(ran.json()[0], expected);
}

also_on_nats!(interrupts_are_answered_by_the_next_run_even_after_a_restart);
