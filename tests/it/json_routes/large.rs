//! From 256 KiB on, JSON is kept as text. It must read as it would if it were small.

use std::io::Read;

use serde_json::{Value, json};

use super::request;
use crate::nats::also_on_nats;
use crate::network::*;
use crate::stand_in::{StandIn, say};
use crate::support::*;

/// The second is enough rows to pass 256 KiB. They are long, so that there are few.
const COUNTS: [usize; 2] = [2, 300];

fn table(count: usize) -> Value {
    let row = json!({"n": 1.5, "text": format!("\"{}<é", "x".repeat(1000))});
    json!({"id": 7, "rows": vec![row; count], "none": []})
}

fn post(service: &Service, path: &str, headers: &[&str], body: &Value) -> String {
    let mut text = String::new();
    let mut response = request(service, &format!("POST {path}"), headers, &body.to_string());
    response.body.read_to_string(&mut text).unwrap();
    text
}

#[track_caller]
fn assert_has(text: &str, part: String) {
    assert!(text.contains(&part), "no {part:.200} in {text:.600}");
}

also_on_nats!(every_route_gives_it_whole);

#[test]
fn every_route_gives_it_whole() {
    let service = Service::start(
        "listeners:
  - {name: echo, exec: [cat], io: json}
  - {name: twice, exec: [sed, p], io: json}
bus: {listen: '127.0.0.1:0'}",
    );
    for table in COUNTS.map(table) {
        let twice = post(&service, "/listeners/twice", &[], &table);
        assert!(twice == format!("[{table},{table}]\n"), "{twice:.600}");
        let stream = ["Accept: text/event-stream"];
        let events = post(&service, "/listeners/echo", &stream, &table);
        let reply = events.split_once("event: reply\ndata: ").unwrap().1.lines().next().unwrap();
        assert_has(reply, format!(",\"value\":{table},\"seq\":"));
        let reply: Value = reply.parse().unwrap();
        // This one is read back from the exchange.
        let line = format!("GET /threads/{}/events", reply["thread"].as_str().unwrap());
        assert_has(&service.http(&line, "").1, format!("{},\"value\":{table}", reply["payload"]));
        if cfg!(feature = "mcp") {
            let params = json!({"arguments": table, "name": "echo"});
            let call = json!({"jsonrpc": "2.0", "method": "tools/call", "params": params, "id": 1});
            assert_has(&post(&service, "/mcp", &[], &call), json!(table.to_string()).to_string());
        }
    }
}

#[test]
fn a_template_and_an_ag_ui_run_give_it_whole() {
    let far = Service::start(
        "listeners:
  - {name: echo, exec: [cat], io: json}
  - {name: file, exec: [cat, table], io: json}
bus: {listen: '127.0.0.1:0'}",
    );
    let near = Service::start(&format!(
        "listeners:
  - name: relay
    http:
      url: 'http://{}/listeners/echo'
      body: {{all: ['{{rows}}', 1], name: 'no. {{id}}{{absent}}', deep: '{{id.x}}'}}
bus: {{listen: '127.0.0.1:0'}}",
        far.bus
    ));
    for (run, table) in COUNTS.map(table).into_iter().enumerate() {
        let filled = json!({"all": [table["rows"], 1], "name": "no. 7", "deep": null});
        assert_has(&post(&near, "/listeners/relay", &[], &table), filled.to_string());
        far.project.write("table", table.to_string());
        let messages = json!([{"id": "m", "role": "user", "content": "go"}]);
        let input = json!({"threadId": "t", "runId": run.to_string(), "messages": messages});
        let events = post(&far, "/ag-ui/file", &[], &input);
        assert_has(&events, format!("\"delta\":{}", json!(table.to_string())));
        assert_has(&events, format!("\"result\":{table},\"type\":\"RUN_FINISHED\"}}\n"));
    }
}

#[test]
fn a_flow_passes_it_on_and_reads_its_fields() {
    let project = Project::new(
        "flows:
  pass:
    input: json
    output: json
    wiring: [input ; filter(id == 7) ; format_json ; parse_json(json) ; output]
  read:
    input: json
    output: json
    steps: {sum: {map: '[size(rows.map(rows, rows.n * id)), self.id]', output: json}}
    wiring: [input ; sum ; output]",
    );
    let lines = COUNTS.map(|count| format!("{}\n", table(count))).concat();
    let other = lines.replace("\"id\":7", "\"id\":8");
    let passed = project.pipe(&["flow", "pass", "--json"], other + &lines);
    assert!(passed.stdout == lines, "{}", passed.stderr);
    let read = project.pipe(&["flow", "read", "--json"], lines);
    assert_eq!(read.json(), COUNTS.map(|count| json!([count, 7])));
}

#[test]
fn a_model_is_told_of_its_empty_values() {
    let server = StandIn::scripted(&[say("<query/>"), say("ok")]);
    let project = server.project(
        "listeners: [{name: query, exec: [cat, out], io: json}]
agents: [{name: bot, model: gpt-5, tools: all}]",
    );
    let mut table = table(COUNTS[1]);
    table["rows"][299]["n"] = Value::Null;
    project.with("out", table.to_string()).send("<bot/>");
    assert_holds(&server.seen()[1].turns[2], &["Empty values: rows[299].n = null, none = []"]);
}

#[test]
fn mixed_content_that_its_json_would_multiply_is_refused() {
    let project = Project::new("listeners: [{name: count, exec: [wc, -c], io: text}]");
    let send = |text: &str, count| {
        let (uri, children) = ("u".repeat(20_000), "<p:a/>".repeat(count));
        project.send(&format!("<count><p:b xmlns:p='{uri}'>{text}{children}</p:b></count>"))
    };
    assert_eq!(send("x", 2)[0]["root"], "result");
    assert_eq!(send("", 1700)[0]["root"], "result");
    assert_holds(&send("x", 1700)[0], &["limit", "as JSON", "33554432"]);
}
