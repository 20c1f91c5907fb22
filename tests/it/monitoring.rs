//! What shows a swarm at work: the inspector, metrics, traces and logs.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::mpsc;

use serde_json::{Value, json};

use crate::network::*;
use crate::stand_in::{Act, StandIn, say};
use crate::support::*;

const SWARM: &str = "listeners:
  - {name: analyst, capability: llm.analyst, root_tag: task, fields: string, tools: [relay, shout]}
  - {name: relay, exec: [sed, 's/relay/add/g'], tools: [calculator]}
  - {name: calculator, capability: calculator.add}
  - {name: shout, exec: [tr, a-z, A-Z], io: text, fields: string}
  - {name: echo, exec: [cat], io: text, fields: string}
  - {name: risky, exec: [cat], io: text, fields: string, approval: required}
  - {name: timer, capability: timer.sleep, max_concurrent: 1}
agents: [{name: analyst, model: claude-sonnet-4-6}]
bus: {listen: '127.0.0.1:0'}
";

fn swarm(more: &str) -> (Service, StandIn) {
    let model = StandIn::new(|seen| match seen.turns.len() {
        1 => say("<relay><a>2</a><b>3</b></relay><shout>secret & more</shout>"),
        _ => say("five"),
    });
    (Service::in_project(model.project(&format!("{SWARM}{ADMIN}\n{more}"))), model)
}

/// `url` is `http://ADDRESS/PATH`. With a body, it is a POST of JSON.
fn fetch(url: &str, body: Option<Value>) -> (u16, String) {
    let (address, path) = url.trim_start_matches("http://").split_once('/').unwrap();
    let (method, body) = body.map_or(("GET", String::new()), |body| ("POST", body.to_string()));
    let (mut stream, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
    write!(stream, "{method} /{path} HTTP/1.0\r\ncontent-type: application/json\r\ncontent-length: {}\r\n\r\n{body}", body.len()).unwrap();
    stream.read_to_string(&mut answer).unwrap();
    (answer[9..12].parse().unwrap(), answer.split_once("\r\n\r\n").unwrap().1.into())
}

fn metrics() -> String {
    let (service, _model) = swarm("metrics: {listen: '127.0.0.1:0'}");
    let line = service.live.logged("metrics listening on");
    let mut client = service.client("");
    ["<task>secret</task>", "<add><a>x</a></add>", "<nobody/>"]
        .iter()
        .for_each(|message| drop(client.ask(message)));
    client.send(&[1, 2, 3].map(|label| on(label, "<sleep><ms>50000</ms></sleep>")).concat());
    eventually("all are in", || service.admin(&["status"])["status"]["open"] == 3);
    service.admin(&["remove-listener", "relay"]);
    fetch(line.rsplit(' ').next().unwrap(), None).1
}

#[test]
fn metrics_count_for_each_listener() {
    let text = metrics();
    assert_holds(
        &text,
        &[
            "xmlpump_messages_total{kind=\"call\",listener=\"calculator\"} 1\n",
            "xmlpump_messages_total{kind=\"call\",listener=\"echo\"} 0\n",
            "xmlpump_huhs_total{code=\"invalid-payload\",listener=\"calculator\"} 1\n",
            "xmlpump_huhs_total{code=\"no-route\",listener=\"system\"} 1\n",
            "xmlpump_repairs_total{kind=\"escaped-text\",listener=\"shout\"} 1\n",
            "xmlpump_queue_depth{listener=\"timer\"} 2\n",
            "xmlpump_handler_seconds_count{listener=\"analyst\"} 2\n",
            "xmlpump_tokens_total{listener=\"analyst\",model=\"claude-sonnet-4-6\",type=\"input\"} 200\n",
        ],
    );
    assert!(!text.contains("secret") && !text.contains("relay"));
}

#[test]
#[ignore = "needs python3 with prometheus-client: run scripts/test-full"]
fn prometheus_own_parser_reads_the_metrics() {
    let families: Value = python("read_metrics.py", &[], metrics().as_bytes()).parse().unwrap();
    assert_eq!(
        json!([
            families["xmlpump_messages"],
            families["xmlpump_queue_depth"],
            families["xmlpump_handler_seconds"]
        ]),
        json!(["counter", "gauge", "histogram"])
    );
}

/// The spans that a collector is sent for one task, after it has turned the first request away.
#[cfg(feature = "otel")]
fn spans(
    settings: &str,
    ask: impl FnOnce(&Service),
) -> Vec<opentelemetry_proto::tonic::trace::v1::Span> {
    use prost::Message;
    let (socket, (bodies, received)) = (TcpListener::bind("127.0.0.1:0").unwrap(), mpsc::channel());
    let (service, _model) = swarm(&format!(
        "traces: {{endpoint: 'http://{}', {settings}}}",
        socket.local_addr().unwrap()
    ));
    std::thread::spawn(move || {
        for status in [503, 200] {
            let mut reader = BufReader::new(socket.accept().unwrap().0);
            let head: Vec<_> = reader
                .by_ref()
                .lines()
                .map(Result::unwrap)
                .take_while(|line| !line.is_empty())
                .collect();
            assert_holds(head.join("\n"), &["POST /v1/traces ", "application/x-protobuf"]);
            let mut body = vec![
                0;
                head.iter()
                    .find_map(|line| line.strip_prefix("content-length: "))
                    .unwrap()
                    .parse()
                    .unwrap()
            ];
            reader.read_exact(&mut body).unwrap();
            write!(
                reader.get_mut(),
                "HTTP/1.1 {status} X\r\nconnection: close\r\ncontent-length: 0\r\n\r\n"
            )
            .unwrap();
            bodies.send(body).unwrap();
        }
    });
    ask(&service);
    let body =
        [(); 2].map(|()| received.recv_timeout(PATIENCE).unwrap()).into_iter().last().unwrap();
    let mut data = opentelemetry_proto::tonic::trace::v1::TracesData::decode(&*body).unwrap();
    data.resource_spans.remove(0).scope_spans.remove(0).spans
}

#[test]
#[cfg(feature = "otel")]
fn spans_nest_as_the_threads_do_under_the_clients_own() {
    let parent = format!("00-{}-{}-01", "ab".repeat(16), "cd".repeat(8));
    let all = spans("sample: 0", |service| {
        service.client("").ask("<task>not sampled</task>");
        service.http(&format!("POST /messages\ntraceparent: {parent}"), "<task>secret</task>");
    });
    let mut edges = Vec::new();
    for span in &all {
        assert_eq!(span.trace_id, [0xab; 16]);
        let Some(above) = all.iter().find(|other| other.span_id == span.parent_span_id) else {
            assert_eq!(
                (&*span.name, &*span.parent_span_id),
                ("message from anonymous", &[0xcd; 8][..])
            );
            continue;
        };
        assert!(
            above.start_time_unix_nano <= span.start_time_unix_nano
                && span.end_time_unix_nano <= above.end_time_unix_nano
        );
        edges.push(format!("{} > {}", above.name, span.name));
    }
    edges.sort();
    let expected = [
        "execute_tool relay > execute_tool calculator",
        "invoke_agent analyst > chat claude-sonnet-4-6",
        "invoke_agent analyst > chat claude-sonnet-4-6",
        "invoke_agent analyst > execute_tool relay",
        "invoke_agent analyst > execute_tool shout",
        "message from anonymous > invoke_agent analyst",
    ];
    assert_eq!(edges, expected);
    let text = format!("{all:?}");
    assert_holds(
        &text,
        &["gen_ai.usage.input_tokens", "IntValue(100)", "gen_ai.provider.name", "\"anthropic\""],
    );
    assert!(!text.contains("secret"));

    let all = spans("payloads: true", |service| {
        service
            .client("")
            .ask(&format!("<message traceparent='{parent}'><relay>secret</relay></message>"));
    });
    assert_holds(
        format!("{all:?}"),
        &["<relay>secret</relay>", "error.type", "invalid-payload", "[171, 171,"],
    );
}

#[test]
fn logs_can_be_json() {
    let project = Project::new("listeners: [{name: a, exec: [echo, private prose]}]");
    for (arguments, message) in
        [(["send", "<a/>"], "no payload in the output"), (["flow", "none"], "there is no flow")]
    {
        let log = project.run(&[&["--log-format", "json"], &arguments[..]].concat()).stderr;
        let line: Value = log.parse().unwrap();
        assert!(
            line["timestamp"].is_string() && line["level"].is_string() && !log.contains("private")
        );
        assert_holds(&line["message"], &[message]);
    }
}

#[test]
fn the_inspector_needs_its_token_and_signs_only_what_the_page_does() {
    let (service, _model) = swarm("");
    let inspector = service.project.spawn(&["admin", "ui"]);
    let url = inspector.line();
    let ask =
        |request: Value| fetch(&format!("{url}ask"), Some(request)).1.parse::<Value>().unwrap();
    let wrong = format!("{}x/", url.trim_end_matches('/'));
    assert_eq!(
        [
            fetch(&url, None).0,
            fetch(&wrong, None).0,
            fetch(&format!("{wrong}ask"), Some(json!({"command": "get-status"}))).0
        ],
        [200, 404, 404]
    );
    for command in ["add-listener", "shutdown", "get-status/><shutdown"] {
        assert_eq!(ask(json!({"command": command}))["error"]["code"], "invalid");
    }
    let sent = ask(
        json!({"command": "inject-message", "attributes": {"wait": "false"}, "text": "<task>é < 100%</task>"}),
    );
    let read = || {
        ask(json!({"command": "get-thread", "attributes": {"id": sent["body"]["conversation"]}}))["body"]["message"].take()
    };
    eventually("it is answered", || read().to_string().contains("<answer>"));
    let messages = read();
    assert_eq!(
        json!([messages[0]["raw"], messages[0]["repair"]]),
        json!(["<task>é < 100%</task>", [{"kind": "escaped-text", "offset": 6}]])
    );
    assert_eq!(
        json!([messages[1]["kind"], messages[1]["parent"], messages[1]["output-tokens"]]),
        json!(["model", messages[0]["id"], 20])
    );
    for (text, hits) in [
        ("", 1),
        ("100%", 1),
        ("1_0", 0),
        ("SECRET & m", 1),
        ("é < 1", 1),
        ("calculator", 1),
        ("nothing", 0),
    ] {
        assert_eq!(
            service.admin(&["search", text])["messages"]["message"].as_array().unwrap().len(),
            hits,
            "{text}"
        );
    }
}

crate::nats::also_on_nats!(the_inspector_needs_its_token_and_signs_only_what_the_page_does);

#[test]
#[ignore = "needs chromium, and python3 with playwright: run scripts/test-full"]
fn the_page_works_in_a_browser() {
    let (service, _model) = swarm("limits: {max_fanout: 8}");
    // The first call past the limit gets the huh, and the second is a dead letter.
    service.client("").ask(&"<echo>many</echo>".repeat(10));
    let inspector = service.project.spawn(&["admin", "ui"]);
    let model = StandIn::scripted(&[
        say("<staff>wants a person</staff>"),
        say(&format!("Welcome back.{}", " It is a fine day.".repeat(300))),
        Act::Status(400, "", json!({"message": "prompt is too long"})),
        say("A person has helped."),
    ]);
    let desk = Service::in_project(model.project(&format!(
        "agents: [{{name: triage, model: claude-sonnet-4-6, handoffs: [staff], context_tokens: 8000}}]
{ADMIN}
listeners: [{{name: staff, capability: human.ask, handoffs: [triage]}}]"
    )));
    let second = desk.project.spawn(&["admin", "ui"]);
    let printed = python("inspector.py", &[&inspector.line(), &second.line()], b"");
    assert_eq!(serde_json::from_str::<Value>(&printed).unwrap(), model.seen()[1].body);
}
