//! The privileged channel: what it refuses, and what its commands do.

use std::os::unix::fs::PermissionsExt;

use base64::Engine;
use ed25519_dalek::pkcs8::DecodePrivateKey;
use ed25519_dalek::{Signer, SigningKey};
use serde_json::{Value, json};

use crate::network::*;
use crate::support::*;

const NAMESPACE: &str = "https://xml-pipeline.org/privileged-msg";
const REMOVE: &str = "<remove-listener name=\"calculator\"></remove-listener>";
const STATUS: &str = "<get-status></get-status>";

fn service() -> Service {
    Service::start(&format!(
        "listeners:
  - {{name: calculator, capability: calculator.add}}
  - {{name: timer, capability: timer.sleep}}
  - {{name: front, exec: [echo, <sleep><ms>50000</ms></sleep>], tools: [timer]}}
bus: {{listen: '127.0.0.1:0'}}
{ADMIN}"
    ))
}

struct Channel {
    socket: Socket,
    nonce: String,
    key: SigningKey,
}

impl Channel {
    fn open(service: &Service) -> Self {
        let mut socket = Socket::open(&service.admin, &[]).unwrap();
        let nonce =
            socket.next().split("nonce=\"").nth(1).unwrap().split('"').next().unwrap().to_owned();
        Self {
            socket,
            nonce,
            key: SigningKey::from_pkcs8_pem(&service.project.read("admin.key")).unwrap(),
        }
    }

    fn payload(&self, id: u64, command: &str) -> String {
        format!(
            "<payload xmlns=\"{NAMESPACE}\" id=\"{id}\" nonce=\"{}\">{command}</payload>",
            self.nonce
        )
    }

    fn signature(&self, payload: &str) -> String {
        format!(
            "<signature algorithm=\"ed25519\">{}</signature>",
            base64::prelude::BASE64_STANDARD.encode(self.key.sign(payload.as_bytes()).to_bytes())
        )
    }

    fn signed(&self, id: u64, command: &str) -> String {
        self.payload(id, command) + &self.signature(&self.payload(id, command))
    }

    fn send(&mut self, inside: &str) -> String {
        self.socket
            .0
            .send(format!("<privileged-msg xmlns=\"{NAMESPACE}\">{inside}</privileged-msg>").into())
            .ok();
        self.socket.next()
    }
}

fn audit(service: &Service) -> Vec<Value> {
    service.project.read(".xmlpump/audit.log").lines().map(|line| line.parse().unwrap()).collect()
}

#[test]
fn forged_requests_are_refused_logged_and_have_no_effect() {
    let service = service();
    let mut channel = Channel::open(&service);
    let stranger = Channel {
        key: SigningKey::from_bytes(&[7; 32]),
        nonce: channel.nonce.clone(),
        ..Channel::open(&service)
    };
    let (harmless, harmful) = (channel.payload(1, STATUS), channel.payload(1, REMOVE));
    let signature = channel.signature(&harmless);
    let forgeries = [
        (harmful.clone(), "bad-signature"),
        (format!("{harmful}<signature algorithm=\"ed25519\"/>"), "bad-signature"),
        (stranger.signed(1, REMOVE), "bad-signature"),
        (format!("{harmful}{signature}"), "bad-signature"),
        (format!("{harmless}{harmful}{signature}"), "malformed"),
        (format!("{harmful}{harmless}{signature}"), "malformed"),
        (format!("{harmless}{signature}{harmful}"), "malformed"),
        (format!("{harmless}{}", signature.replace("</", &format!("{harmful}</"))), "invalid"),
        (channel.signed(1, REMOVE).replace("ed25519", "none"), "invalid"),
        (channel.signed(1, &format!("{STATUS}{REMOVE}")), "invalid"),
        // It is never repaired.
        (channel.signed(1, REMOVE).replace("</signature>", ""), "malformed"),
        (Channel::open(&service).signed(1, REMOVE), "replay"),
    ];
    for (inside, code) in &forgeries {
        assert_holds(channel.send(inside), &[&format!("<error code=\"{code}\"")]);
    }
    assert_holds(service.client("").ask(&add(1, 2)), &["<result>3<"]);
    let log = audit(&service);
    assert_eq!(
        log.iter().map(|entry| entry["code"].as_str().unwrap()).collect::<Vec<_>>(),
        forgeries.map(|(_, code)| code)
    );
    assert!(log[2]["key"].is_null() && log[11]["key"].is_string());
}

#[test]
fn a_request_works_once_and_only_on_its_own_connection() {
    let service = service();
    let mut channel = Channel::open(&service);
    let request = channel.signed(5, "<inject-message><add><a>1</a><b>2</b></add></inject-message>");
    assert_holds(
        channel.send(&request),
        &["<privileged-response", "request-id=\"5\"", "<ack>", "&lt;result&gt;3"],
    );
    assert_holds(channel.send(&request), &["code=\"replay\""]);
    assert_holds(channel.send(&channel.signed(4, STATUS)), &["code=\"replay\""]);
    assert_holds(Channel::open(&service).send(&request), &["code=\"replay\""]);
    // What is signed is the canonical form, however the request is written.
    let respelt = channel
        .signed(6, STATUS)
        .replace(&format!("<payload xmlns=\"{NAMESPACE}\" id=\"6\""), "<payload  id='6'")
        .replace(STATUS, "<get-status/><!-- hi -->");
    let answer = channel.send(&respelt);
    assert_holds(&answer, &["messages=\"2\""]);
    let schema = repository("schemas/privileged-msg.xsd");
    assert_eq!(
        service.project.pipe(&["validate", "--schema", schema.to_str().unwrap(), "-"], answer).code,
        0
    );
}

#[test]
fn an_oversized_frame_and_a_silent_connection_are_cut_off() {
    let service = service();
    let (mut silent, _mute) =
        (Channel::open(&service), std::net::TcpStream::connect(&service.admin).unwrap());
    let mut greedy = Channel::open(&service);
    let answer = greedy.send(&greedy.signed(1, &format!("{REMOVE}{}", " ".repeat(2 << 20))));
    assert!(answer.is_empty() || answer.contains("code=\"limit\""));
    assert_eq!(greedy.socket.next(), "");
    assert_holds(silent.socket.next(), &["code=\"timeout\""]);
    assert_eq!(silent.socket.next(), "");
    eventually("all three are logged", || audit(&service).len() == 3);
    assert_eq!(audit(&service)[0]["code"], "limit");
    assert_holds(service.client("").ask(&add(1, 2)), &["<result>3<"]);
}

#[test]
fn after_init_the_defaults_just_work_over_a_private_socket() {
    let project = Project::empty();
    let fingerprint = project
        .run(&["init"])
        .stdout
        .split_whitespace()
        .find(|word| word.starts_with("SHA256:"))
        .unwrap()
        .to_owned();
    let mut live = project.spawn(&[]);
    live.logged("admin listening on unix:");
    let mode = |file| std::fs::metadata(project.path(file)).unwrap().permissions().mode() & 0o777;
    assert_eq!(
        [mode("admin.key"), mode(".xmlpump/admin.sock"), mode(".xmlpump/audit.log")],
        [0o600; 3]
    );
    assert_holds(
        project.run(&["admin", "list-listeners"]).stdout,
        &["listener name=calculator root-tag=add"],
    );
    assert_holds(project.run(&["admin", "get-schema", "calculator"]).stdout, &["<xs:schema"]);
    assert_eq!(project.run(&["admin", "get-graph"]).stdout, project.run(&["graph"]).stdout);
    assert_eq!(project.run(&["admin", "get-schema", "absent"]).code, 1);
    assert_holds(project.run(&["run"]).stderr, &["another organism is running"]);
    assert_eq!(project.run(&["keygen", "admin"]).code, 2);
    project.run(&["keygen", "stranger"]);
    assert_holds(
        project.run(&["admin", "shutdown", "--key", "stranger.key"]).stderr,
        &["bad-signature"],
    );

    assert_eq!(project.run(&["admin", "shutdown"]).stdout, "ok\n");
    assert_eq!(live.exit_code(), 0);
    assert!(!project.path(".xmlpump/admin.sock").exists());
    let last: Value = project.read(".xmlpump/audit.log").lines().last().unwrap().parse().unwrap();
    assert_eq!(
        (&last["command"], &last["key"], &last["outcome"]),
        (&json!("shutdown"), &json!(fingerprint), &json!("accepted"))
    );
}

#[test]
fn an_operator_watches_inspects_and_cancels_a_thread() {
    let service = service();
    let watcher = service.project.spawn(&["admin", "subscribe", "--json"]);
    assert_holds(watcher.line(), &["ack"]);
    let mut client = service.client("");
    client.send(&on("job", "<front/>"));
    assert_holds(watcher.line(), &["\"from\":\"anonymous\",\"to\":\"front\""]);
    assert_holds(watcher.line(), &["\"from\":\"front\",\"to\":\"timer\""]);

    let listed = service.admin(&["list-threads"])["threads"]["thread"][0].take();
    assert_eq!((&listed["label"], &listed["state"]), (&json!("job"), &json!("active")));
    let found =
        service.admin(&["get-thread", listed["id"].as_str().unwrap()])["conversation"].take();
    let [_, front, timer] = found["thread"].as_array().unwrap().as_slice() else {
        panic!("{found}")
    };
    assert_eq!(
        [&front["parent"], &timer["parent"], &timer["state"]],
        [&listed["id"], &front["id"], &json!("running")]
    );
    assert_eq!(found["message"][1]["payload"], "<sleep><ms>50000</ms></sleep>");
    assert_eq!(service.admin(&["status"])["status"]["running"], 1);

    service.admin(&["cancel-thread", timer["id"].as_str().unwrap()]);
    assert_holds(client.next(), &["code=\"cancelled\""]);
    assert_eq!(
        service.admin(&["cancel-thread", timer["id"].as_str().unwrap()])["error"]["code"],
        "not-found"
    );
}
