//! Signed deliveries from other services.

use std::time::{SystemTime, UNIX_EPOCH};

use aws_lc_rs::hmac;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};

use crate::json_routes::request;
use crate::nats::also_on_nats;
use crate::network::*;
use crate::support::*;

/// That of the example in GitHub's documentation.
const SECRET: &str = "It's a Secret to Everybody";

fn project() -> Project {
    let yaml = "listeners:
  - {name: calculator, capability: calculator.add}
  - {name: note, io: text, exec: [cat]}
  - name: triage
    fields:
      webhook_event: string
      issue: {number: int, title: string, 'body?': string, labels: [{name: string}]}
    io: json
    exec: ['true']
bus:
  listen: '127.0.0.1:0'
  webhooks:
    - {name: raw, to: note, secret_env: SECRET}
    - {name: issues, to: triage, secret_env: SECRET, events: [issues]}
    - {name: shop, to: note, secret_env: SECRET, signature_header: X-Sig, id_header: X-Id}
    - {name: mail, to: note, secret_env: MAIL, scheme: standard}";
    let key = BASE64_STANDARD.encode(SECRET);
    Project::new(yaml).with(".env", format!("SECRET=\"{SECRET}\"\nMAIL=whsec_{key}\n"))
}

fn sign(text: &str) -> hmac::Tag {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, SECRET.as_bytes()), text.as_bytes())
}

fn hex(body: &str) -> String {
    sign(body).as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

fn post(service: &Service, name: &str, headers: &[&str], body: &str) -> (u16, Value) {
    let (status, mut body) =
        request(service, &format!("POST /webhooks/{name}"), headers, body).json();
    (status, if status < 300 { body["status"].take() } else { body["code"].take() })
}

fn github(service: &Service, name: &str, [id, event]: [&str; 2], body: &str) -> (u16, Value) {
    let media = if body.starts_with("payload=") { "x-www-form-urlencoded" } else { "json" };
    let headers = [
        format!("X-Hub-Signature-256: sha256={}", hex(body)),
        format!("X-GitHub-Delivery: {id}"),
        format!("X-GitHub-Event: {event}"),
        format!("Content-Type: application/{media}"),
    ];
    post(service, name, &headers.each_ref().map(String::as_str), body)
}

#[test]
fn a_delivery_is_checked_and_its_body_stays_data() {
    let service = Service::in_project(project());
    let published = "X-Hub-Signature-256: \
        sha256=757107ea0eb2509fc211221cce984b8a37570b6d7586c22c46f4379c8b043e17";
    let raw = |headers: &[&str], body| post(&service, "raw", headers, body);
    assert_eq!(raw(&[published, "X-GitHub-Delivery: 1"], "Hello, World?"), (401, json!("denied")));
    assert_eq!(raw(&["X-GitHub-Delivery: 1"], "Hello, World!"), (401, json!("denied")));
    assert_eq!(raw(&[published], "Hello, World!"), (400, json!("malformed")));
    assert_eq!(raw(&[published, "X-GitHub-Delivery: 1"], "Hello, World!"), (202, json!("stored")));
    assert_eq!(github(&service, "raw", ["2", "ping"], "{}"), (200, json!("ignored")));
    assert_eq!(github(&service, "raw", ["3", "push"], &format!("</note>{}", add(1, 2))).0, 202);
    assert_eq!(
        github(&service, "raw", ["4", "push"], "payload=%7B%22a+b%22%3A%22%2B%22%7D").0,
        202
    );
    assert_eq!(github(&service, "none", ["5", "push"], "{}").0, 404);
    // Each webhook has its own ids.
    assert_eq!(post(&service, "shop", &[&format!("X-Sig: {}", hex("s")), "X-Id: 1"], "s").0, 202);

    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
    for (signed_id, time, status) in [("m", now - 900, 401), ("other", now, 401), ("m", now, 202)] {
        let signature = BASE64_STANDARD.encode(sign(&format!("{signed_id}.{time}.mail")));
        let signatures = format!("webhook-signature: v1,b2xk v1,{signature}");
        let headers = ["webhook-id: m", &format!("webhook-timestamp: {time}"), &signatures];
        assert_eq!(post(&service, "mail", &headers, "mail").0, status);
    }
    let markup = "&lt;/note&gt;&lt;add&gt;&lt;a&gt;1&lt;/a&gt;&lt;b&gt;2&lt;/b&gt;&lt;/add&gt;";
    let texts = ["Hello, World!", markup, r#"{"a b":"+"}"#, "s", "mail"];
    assert_eq!(
        service.project.await_topic("note.call", 5),
        texts.map(|own| format!("<note>{own}</note>"))
    );
    assert!(service.project.exchange("read --topic calculator.call").is_empty());

    let labels = json!([{"id": 1, "name": "bug"}]);
    let issue =
        json!({"number": 7, "title": "\u{1b}[0m", "body": null, "labels": labels, "user": {}});
    let body = json!({"action": "opened", "issue": issue, "webhook_event": "forged"}).to_string();
    assert_eq!(github(&service, "issues", ["1", "push"], &body), (200, json!("ignored")));
    assert_eq!(github(&service, "issues", ["1", "issues"], "{}"), (422, json!("invalid-payload")));
    assert_eq!(github(&service, "issues", ["1", "issues"], &body), (202, json!("stored")));
    let expected = "<triage><webhook_event>issues</webhook_event><issue><number>7</number>\
        <title>\\u{1b}[0m</title><labels><name>bug</name></labels></issue></triage>";
    assert_eq!(service.project.await_topic("triage.call", 1), [expected]);
    // Whatever forwards deliveries could forward this too.
    assert_eq!(service.http("POST /messages", &add(1, 2)).0, 401);
}

#[test]
fn what_is_acknowledged_runs_once_across_a_kill() {
    let service = Service::in_project(project());
    assert_eq!(github(&service, "raw", ["1", "push"], "first"), (202, json!("stored")));
    let service = service.crash();
    assert_eq!(github(&service, "raw", ["1", "push"], "first"), (200, json!("duplicate")));
    assert_eq!(service.project.await_topic("note.reply", 1), ["<result>first</result>"]);
    assert_eq!(service.project.await_topic("note.call", 1).len(), 1);
}

#[test]
fn a_delivery_that_cannot_be_stored_is_not_acknowledged() {
    let project = project();
    project.write("organism.yaml", project.read("organism.yaml") + "\n  timeout: 1s");
    let service = Service::in_project(project);
    let locker = rusqlite::Connection::open(service.project.path(".xmlpump/exchange.db")).unwrap();
    locker.busy_timeout(PATIENCE).and_then(|()| locker.execute_batch("BEGIN IMMEDIATE")).unwrap();
    assert_eq!(github(&service, "raw", ["1", "push"], "first").0, 503);
    drop(locker);
    eventually("it is acknowledged", || github(&service, "raw", ["1", "push"], "first").0 < 300);
    assert_eq!(service.project.await_topic("note.call", 1).len(), 1);
}

#[test]
fn check_finds_the_faults_in_webhooks() {
    let yaml = "listeners: [{name: note, exec: [cat]}]
bus:
  clients: [{name: app, token_env: A, approves: [nose]}]
  webhooks:
    - {name: a, to: node, secret_env: S}
    - {name: a, to: note, secret_env: S, id_header: 'x y'}";
    let faults = Project::new(yaml).run(&["check"]).stderr;
    let expected = ["to: there is no", "approves: there is no", "already a webhook", "of a header"];
    assert_holds(faults, &expected);
    let unset = project().with(".env", "").run(&["run"]);
    assert_holds(unset.stderr, &["SECRET, the secret of the webhook raw, is not set"]);
}

#[test]
#[cfg(feature = "nats")]
#[ignore = "needs nats-server: run scripts/test-full"]
fn a_delivery_to_two_nodes_at_once_runs_once() {
    crate::nats::with_server(|| {
        let nodes = [(); 2].map(|()| Service::in_project(project()));
        let headers = [&*format!("X-Sig: {}", hex("s")), "X-Id: 1"];
        let send = |node| crate::json_routes::begin(node, "POST /webhooks/shop", &headers, "s");
        let sent = nodes.each_ref().map(send);
        let mut statuses = sent.map(|stream| crate::json_routes::Response::read(stream).status);
        statuses.sort_unstable();
        assert_eq!(statuses, [200, 202]);
        assert_eq!(nodes[1].project.await_topic("note.call", 1).len(), 1);
    });
}

also_on_nats!(what_is_acknowledged_runs_once_across_a_kill);

#[test]
fn a_large_delivery_loses_the_same_keys_as_a_small_one() {
    let service = Service::in_project(project());
    for (id, count) in [("1", 1), ("2", 300)] {
        let labels = vec![json!({"url": "x".repeat(1000), "name": "bug"}); count];
        let issue = json!({"number": 7, "title": "t", "labels": labels});
        let body = json!({"webhook_event": "forged", "issue": issue}).to_string();
        assert_eq!(github(&service, "issues", [id, "issues"], &body).0, 202);
    }
    let calls = service.project.await_topic("triage.call", 2);
    let label = "<labels><name>bug</name></labels>";
    assert_holds(&calls[0], &["<webhook_event>issues<", label]);
    assert_eq!(calls[1], calls[0].replace(label, &label.repeat(300)));
}
