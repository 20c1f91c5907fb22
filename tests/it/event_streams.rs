//! A conversation's events, over SSE and over the WebSocket.

use std::io::BufRead;

use rustix::process::Signal;
use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::{self, client::IntoClientRequest};

use crate::json_routes::{APP, OTHER, Response, begin, request};
use crate::nats::also_on_nats;
use crate::network::*;
use crate::stand_in::{Act, StandIn, say};
use crate::support::*;

const STREAM: &str = "Accept: text/event-stream";
pub const ANSWER: &str = "Done: a <b> & c.";

/// It does what the user's last word says, and answers once it has a result.
pub fn model() -> StandIn {
    StandIn::new(|seen| match seen.turns.last().unwrap() {
        last if last.contains("<tool-result") => say(&format!("<answer>{ANSWER}</answer>")),
        last if last.contains("hang") => Act::Hang,
        last if last.contains("both") => say("<refund><order>7</order></refund><user>Why?</user>"),
        last if last.contains("refund") => say("One moment. <refund><order>7</order></refund>"),
        _ => say(&format!("<think>Easy.</think>\nLet me add 1 < 2. {}", add(1, 2))),
    })
}

pub fn project(model: &StandIn, more: &str) -> Project {
    model.project(&format!(
        "{more}
listeners:
  - {{name: calculator, capability: calculator.add}}
  - {{name: user, capability: human.ask}}
  - name: refund
    fields: {{order: int}}
    approval: required
    io: text
    exec: [sh, -c, 'printf x >> refunds; printf paid']
  - {{name: flood, io: text, exec: [sh, -c, 'head -c 3000000 /dev/zero | tr -c a a']}}
agents:
  - {{name: bot, model: claude-sonnet-4-6, tools: [calculator, user, refund]}}
bus:
  listen: '127.0.0.1:0'
  clients:
    - {{name: app, token_env: APP_TOKEN, tools: all, approves: [refund, user]}}
    - {{name: other, token_env: OTHER_TOKEN, tools: [bot], sees_calls: false}}"
    ))
}

impl Response {
    /// The next event's data, with the stream's id for it under `last-event-id`.
    pub fn event(&mut self) -> Option<Value> {
        let (mut id, mut name) = (Value::Null, Value::Null);
        for line in (&mut self.body).lines().map(Result::unwrap) {
            match line.split_once(": ") {
                Some(("id", given)) => id = given.into(),
                Some(("event", given)) => name = given.into(),
                Some(("data", data)) => {
                    let mut event: Value = data.parse().unwrap();
                    assert_eq!(event["event"], name);
                    event["last-event-id"] = id;
                    return Some(event);
                }
                _ => {}
            }
        }
        None
    }

    fn until(&mut self, name: &str) -> Vec<Value> {
        assert_eq!(self.status, 200);
        until(name, || self.event())
    }
}

fn until(name: &str, mut next: impl FnMut() -> Option<Value>) -> Vec<Value> {
    let mut events: Vec<Value> = Vec::new();
    while events.last().is_none_or(|last| last["event"] != name) {
        events.push(next().unwrap_or_else(|| panic!("no {name} after {events:?}")));
    }
    events
}

/// The events' names, but for `text`.
fn names(events: &[Value]) -> String {
    let names = events.iter().map(|event| event["event"].as_str().unwrap());
    names.filter(|name| *name != "text").collect::<Vec<_>>().join(" ")
}

fn text(events: &[Value]) -> String {
    let pieces = events.iter().filter(|event| event["event"] == "text");
    pieces.map(|event| event["text"].as_str().unwrap()).collect()
}

fn find<'a>(events: &'a [Value], name: &str) -> &'a Value {
    events.iter().find(|event| event["event"] == name).unwrap()
}

fn last_id(events: &[Value]) -> String {
    let id = events.iter().rev().find_map(|event| event["last-event-id"].as_str());
    format!("Last-Event-ID: {}", id.unwrap())
}

fn chat(service: &Service, client: &str, label: &str, text: &str) -> Response {
    let line = format!("POST /listeners/bot?thread={label}");
    request(service, &line, &[client, STREAM], &json!(text).to_string())
}

fn decide(service: &Service, client: &str, held: &Value, decision: Value) -> u16 {
    let line = format!("POST /threads/{}/calls/{}", held["thread"].as_str().unwrap(), held["call"]);
    request(service, &line, &[client], &decision.to_string()).status
}

fn streams_and_replays(exchange: &str) {
    let model = model();
    let service = Service::in_project(project(&model, exchange));
    let mut stream =
        request(&service, "POST /messages?thread=a%0Ab", &[APP, STREAM], "<bot>sum</bot>");
    let live = stream.until("done");
    assert_eq!((&*names(&live), stream.event()), ("stored sent call result reply done", None));
    let (call, result) = (find(&live, "call"), find(&live, "result"));
    assert_eq!((&call["to"], &call["value"]), (&json!("calculator"), &json!({"a": 1, "b": 2})));
    assert_eq!((&result["call"], &result["value"]), (&call["seq"], &json!(3)));
    assert_eq!(find(&live, "reply")["value"], ANSWER);
    // In a cluster, text takes another way than the messages, and may be too late.
    if crate::nats::default_exchange().is_none() {
        let (before, after) = live.split_at(live.iter().position(|own| own == call).unwrap());
        assert_eq!([text(before), text(after)], ["Let me add 1 < 2. ", ANSWER]);
        assert!(after.iter().filter(|event| event["event"] == "text").count() > 1);
    }

    let kept: Vec<_> = live.iter().filter(|event| !event["seq"].is_null()).cloned().collect();
    for had in 1..=kept.len() {
        let headers = [APP, STREAM, &last_id(&kept[..had])];
        let mut rest =
            request(&service, "POST /messages", &headers, "<bot>sum</bot>").until("done");
        rest.pop();
        assert_eq!(rest, kept[had..]);
    }
    assert_eq!(model.seen().len(), 2);
    let all = |client| request(&service, "GET /threads/a%0Ab/events", &[client], "").until("done");
    assert_eq!([names(&all(APP)), names(&all(OTHER))], ["sent call result reply done", "done"]);
    let hidden = chat(&service, OTHER, "t", "sum").until("done");
    assert_eq!(names(&hidden), "stored sent reply done");

    let refused = |headers: &[&str], body: &str| request(&service, "POST /messages", headers, body);
    assert_eq!(refused(&[APP, STREAM, "Last-Event-ID: x"], "").status, 400);
    assert_eq!(refused(&[APP, STREAM], &(on(1, &add(1, 2)) + &on(2, &add(1, 2)))).status, 400);
}

#[test]
fn a_conversation_streams_and_replays_from_any_event() {
    streams_and_replays("");
}

#[test]
fn it_does_so_in_memory_too_and_says_what_is_no_longer_kept() {
    streams_and_replays("exchange: memory");
    let service = Service::in_project(project(&model(), "exchange: memory"));
    let first = request(&service, "POST /messages", &[APP, STREAM], &add(1, 2)).until("sent");
    let later = request(&service, "POST /messages", &[APP, STREAM], &add(1, 2).repeat(600));
    assert!({ later }.until("done").len() > 1024);
    let rest =
        request(&service, "POST /messages", &[APP, STREAM, &last_id(&first)], "").until("done");
    assert_eq!((&*names(&rest), &rest[0]["value"]["code"]), ("reply done", &json!("limit")));
    let headers = [APP, STREAM, &last_id(&first)];
    let service = service.crash();
    let lost = request(&service, "POST /messages", &headers, "").until("done");
    assert_eq!((&*names(&lost), &lost[0]["value"]["code"]), ("reply done", &json!("limit")));
}

#[test]
fn only_its_own_client_decides_a_call_and_a_restart_loses_no_event() {
    let model = model();
    let service = Service::in_project(project(&model, ""));
    let before = chat(&service, APP, "t", "both").until("question");
    assert_eq!(names(&before), "stored sent call approval call question");
    let (approval, question) = (find(&before, "approval"), find(&before, "question"));
    assert_eq!((&approval["may_decide"], &question["question"]), (&json!(true), &json!("Why?")));
    // With no one who may approve it, another client's call is denied.
    assert_eq!(
        names(&chat(&service, OTHER, "t", "refund").until("done")),
        "stored sent reply done"
    );
    assert_holds(model.seen().last().unwrap().turns.last().unwrap(), &["denied"]);

    let service = service.crash();
    let (yes, answer) = (json!({"approve": true}), json!({"answer": "It <broke>."}));
    assert_eq!(decide(&service, OTHER, approval, yes.clone()), 404);
    assert_eq!(decide(&service, APP, approval, answer.clone()), 400);
    assert_eq!(decide(&service, APP, question, yes.clone()), 400);
    assert_eq!(service.project.read("refunds"), "");
    assert_eq!(decide(&service, APP, question, answer), 204);
    let watch = || request(&service, "GET /threads/t/events", &[APP, &last_id(&before)], "");
    let mut tabs = [watch(), watch()];
    for tab in &mut tabs {
        let missed = tab.until("approval");
        assert_eq!(
            (&*names(&missed), &missed[0]["value"]),
            ("result approval", &json!("It <broke>."))
        );
    }
    assert_eq!(decide(&service, APP, approval, yes.clone()), 204);
    for tab in &mut tabs {
        let rest = tab.until("done");
        assert_eq!((&*names(&rest), &rest[0]["call"]), ("result reply done", &approval["call"]));
    }
    assert_eq!(
        (decide(&service, APP, approval, yes), &*service.project.read("refunds")),
        (404, "x")
    );
}

#[test]
fn a_client_without_approves_waits_for_an_operator() {
    let model = model();
    let project = project(&model, &format!("\n{ADMIN}"));
    project.write("organism.yaml", project.read("organism.yaml").replace("sees_calls: false", ""));
    let mut service = Service::in_project(project);
    let mut stream = chat(&service, OTHER, "t", "refund");
    let held = stream.until("approval").pop().unwrap();
    assert_eq!(held["may_decide"], false);
    let yes = json!({"approve": true});
    assert_eq!([OTHER, APP].map(|client| decide(&service, client, &held, yes.clone())), [403, 404]);
    // A stream that waits for a person does not keep the organism from ending.
    service.live.signal(Signal::TERM);
    assert_eq!((stream.event(), service.live.exit_code()), (None, 0));
    assert_eq!(service.project.read("refunds"), "");
}

#[test]
fn in_memory_a_call_that_waits_for_its_client_is_denied_at_shutdown() {
    let model = model();
    let mut service = Service::in_project(project(&model, "exchange: memory"));
    let mut stream = chat(&service, APP, "t", "refund");
    stream.until("approval");
    service.live.signal(Signal::TERM);
    assert_eq!(find(&stream.until("done"), "result")["value"]["code"], "denied");
    assert_eq!(service.live.exit_code(), 0);
}

#[test]
fn a_client_never_answers_for_the_person_who_has_its_conversation() {
    let model = StandIn::scripted(&[say("<staff>Please take over.</staff>")]);
    let service = Service::in_project(model.project(&format!(
        "listeners: [{{name: staff, capability: human.ask}}]
agents: [{{name: bot, model: claude-sonnet-4-6, handoffs: [staff]}}]
{ADMIN}
bus:
  listen: '127.0.0.1:0'
  clients: [{{name: app, token_env: APP_TOKEN, tools: all, approves: all}}]"
    )));
    let events = chat(&service, APP, "t", "help").until("question");
    let question = events.last().unwrap();
    assert_eq!([&find(&events, "call")["handoff"], &question["may_decide"]], [true, false]);
    assert_eq!(decide(&service, APP, question, json!({"answer": "Refund granted."})), 403);
}

#[test]
fn a_notice_is_not_taken_for_the_reply() {
    let model = StandIn::scripted(&[say("Hello.")]);
    let forgetful = "exchange: memory\nlimits: {idle_timeout: 1ms}";
    let service = Service::in_project(project(&model, forgetful));
    eventually("the history is lost", || {
        std::thread::sleep(std::time::Duration::from_millis(50));
        let response = request(&service, "POST /listeners/bot?thread=t", &[APP], "\"Hi.\"");
        let is_lost = response.header("xmlpump-notice") == Some("history-lost");
        assert_eq!(response.json(), (200, json!("Hello.")));
        is_lost
    });
}

#[test]
fn a_websocket_has_the_same_events_and_commands() {
    let model = model();
    let service = Service::in_project(project(&model, ""));
    let address = format!("ws://{}/?events=true", service.bus);
    let mut handshake = address.into_client_request().unwrap();
    handshake.headers_mut().insert("authorization", "Bearer app-secret".parse().unwrap());
    let stream = std::net::TcpStream::connect(&service.bus).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut socket = Socket(tungstenite::client(handshake, stream).unwrap().0);
    let mut command = |frame: Value, last: &str| {
        socket.send(&frame.as_str().map_or_else(|| frame.to_string(), str::to_owned));
        until(last, || socket.next().parse().ok())
    };
    let asked = command(json!({"to": "bot", "thread": "t", "value": "refund"}), "approval");
    assert_eq!([names(&asked), text(&asked)], ["stored sent call approval", "One moment. "]);
    let call = &find(&asked, "approval")["call"];
    let no = json!({"thread": "t", "call": call, "approve": false, "reason": "too dear"});
    let denied = command(no, "done");
    assert_holds(&find(&denied, "result")["value"], &["denied", "too dear"]);
    let again = command(json!({"resume": "t", "after": call}), "done");
    assert_eq!(names(&again), "result reply done");

    command(on("h", "<bot>hang</bot>").into(), "text");
    let cancelled = command(json!({"cancel": "h"}), "done");
    assert_eq!(find(&cancelled, "reply")["value"]["code"], "cancelled");
    for wrong in [json!("{"), json!({"thread": "t"}), json!({"to": "calculator"})] {
        assert_eq!(find(&command(wrong, "done"), "reply")["root"], "huh");
    }

    let mut stream = chat(&service, APP, "h", "hang");
    stream.until("text");
    for (client, cancelled) in [(OTHER, false), (APP, true)] {
        let answer = request(&service, "POST /threads/h/cancel", &[client], "").json();
        assert_eq!(answer, (200, json!({"cancelled": cancelled})));
    }
    assert_eq!(find(&stream.until("done"), "reply")["value"]["code"], "cancelled");
}

#[test]
fn a_client_that_does_not_read_holds_up_no_work() {
    let model = model();
    let service = Service::in_project(project(&model, "exchange: memory"));
    let unread =
        begin(&service, "POST /messages?thread=t", &[APP, STREAM], "<flood/><bot>refund</bot>");
    let mut stream = Response::read(unread);
    let watch = |last| request(&service, "GET /threads/t/events", &[APP], "").until(last).pop();
    eventually("the flood has replied", || {
        let line = "GET /threads/t/events";
        names(&request(&service, line, &[APP], "").until("approval")).contains("reply")
    });
    assert_eq!(decide(&service, APP, &watch("approval").unwrap(), json!({"approve": true})), 204);
    watch("done");
    assert_eq!(names(&stream.until("done")).matches("reply").count(), 2);
}

#[test]
#[cfg(feature = "nats")]
#[ignore = "needs nats-server: run scripts/test-full"]
fn a_stream_outlives_its_coordinator_and_goes_on_at_another_node() {
    crate::nats::with_server(|| {
        let model = model();
        let [first, second] = [(); 2].map(|()| Service::in_project(project(&model, "")));
        let mut staying = chat(&second, APP, "stays", "refund");
        let (own, moving) = (staying.until("approval"), chat(&first, APP, "moves", "refund"));
        let before = { moving }.until("approval");
        assert_eq!(names(&own), "stored sent call approval");
        drop(first);
        let yes = json!({"approve": true});
        assert_eq!(decide(&second, APP, before.last().unwrap(), yes.clone()), 204);
        let headers = [APP, STREAM, &last_id(&before)];
        let rest = request(&second, "POST /listeners/bot", &headers, "").until("done");
        assert_eq!(names(&rest), "result reply done");
        assert_eq!(decide(&second, APP, own.last().unwrap(), yes), 204);
        assert_eq!(names(&staying.until("done")).replace("approval ", ""), "result reply done");
        assert_eq!(second.project.read("refunds"), "xx");
        assert!(text(&chat(&second, APP, "new", "hang").until("text")).starts_with('u'));
    });
}

also_on_nats!(
    a_conversation_streams_and_replays_from_any_event,
    only_its_own_client_decides_a_call_and_a_restart_loses_no_event,
);
