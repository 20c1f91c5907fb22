//! Each way of being let in to a NATS server.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use nkeys::KeyPair;
use serde_json::{Value, json};

use crate::nats::Server;
use crate::network::{add, certify};
use crate::support::*;

/// One round trip from `folder`. `start` is the URL up to its host.
fn send(folder: &Project, server: &Server, start: &str, options: &str) -> Ran {
    let yaml = format!(
        "listeners: [{{name: calculator, capability: calculator.add}}]\nexchange: {start}127.0.0.1:{}\nnats: {{{options}}}",
        server.port
    );
    folder.write("organism.yaml", yaml);
    folder.run(&["send", &add(1, 2)])
}

#[track_caller]
fn assert_let_in(ran: Ran) {
    assert!(ran.stdout.contains("<result>3<"), "{ran:?}");
}

#[track_caller]
fn assert_refused(ran: Ran, why: &str, secret: &str) {
    assert!(ran.code == 2 && !ran.stderr.contains(secret), "{ran:?}");
    assert_holds(ran.stderr, &["cannot connect to NATS", why]);
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn a_password_over_tls() {
    let (ours, theirs) = (Project::empty().with(".env", "RIGHT='p@ss word'"), Project::empty());
    certify("server", &[&ours, &theirs]);
    let configuration = "tls {cert_file: server.pem, key_file: server.key, timeout: 60}\nauthorization {user: me, password: 'p@ss word'}";
    let server = Server::in_folder(theirs.with("nats.conf", configuration), "-1");
    let send = |start, options| send(&ours, &server, start, options);
    assert_let_in(send("tls://", "user: me, password_env: RIGHT, tls: {ca: server.pem}"));
    assert_let_in(send("tls://me:p%40ss%20word@", "tls: {ca: server.pem}"));
    for (start, options, why) in [
        ("tls://me:hunter2@", "tls: {ca: server.pem}", "authorization"),
        ("tls://", "user: me, password_env: UNSET", "UNSET is not set"),
        ("tls://", "user: me, password_env: RIGHT", "certificate"),
    ] {
        assert_refused(send(start, options), why, "hunter2");
    }
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn a_token() {
    let server = Server::start("authorization {token: sesame}");
    let folder = Project::empty().with(".env", "TOKEN=sesame");
    assert_let_in(send(&folder, &server, "nats://", "token_env: TOKEN"));
    assert_let_in(send(&folder, &server, "nats://sesame@", ""));
    assert_refused(send(&folder, &server, "nats://barley@", ""), "authorization", "barley");
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn a_client_certificate() {
    let (ours, theirs) = (Project::empty(), Project::empty());
    certify("server", &[&ours, &theirs]);
    certify("node", &[&ours, &theirs]);
    certify("stranger", &[&ours]);
    let configuration =
        "tls {cert_file: server.pem, key_file: server.key, ca_file: node.pem, verify: true}";
    let server = Server::in_folder(theirs.with("nats.conf", configuration), "-1");
    let send =
        |own: &str| send(&ours, &server, "nats://", &format!("tls: {{ca: server.pem{own}}}"));
    assert_let_in(send(", cert: node.pem, key: node.key"));
    for own in ["", ", cert: stranger.pem, key: stranger.key"] {
        assert_refused(send(own), "alert", "PRIVATE");
    }
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn an_nkey() {
    let user = KeyPair::new_user();
    let server =
        Server::start(&format!("authorization {{users: [{{nkey: {}}}]}}", user.public_key()));
    let send = |seed: &str| {
        let folder = Project::empty().with("user.nk", format!("{seed}\r\n"));
        send(&folder, &server, "nats://", "credentials: user.nk")
    };
    assert_let_in(send(&user.seed().unwrap()));
    let other = KeyPair::new_user().seed().unwrap();
    assert_refused(send(&other), "authorization", &other);
}

fn jwt(issuer: &KeyPair, subject: &KeyPair, kind: &str, mut claims: Value) -> String {
    (claims["type"], claims["version"]) = (kind.into(), 2.into());
    let parts = [
        json!({"typ": "JWT", "alg": "ed25519-nkey"}),
        json!({"iss": issuer.public_key(), "sub": subject.public_key(), "iat": 1, "nats": claims}),
    ];
    let signed = parts.map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(issuer.sign(signed.as_bytes()).unwrap()))
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn a_creds_file() {
    let unlimited = |limits: &str| Value::from_iter(limits.split(' ').map(|limit| (limit, -1)));
    let (operator, user) = (KeyPair::new_operator(), KeyPair::new_user());
    let [system, account] = [(); 2].map(|()| KeyPair::new_account());
    let limits = unlimited("subs data payload conn mem_storage disk_storage streams consumer");
    let server = Server::start(&format!(
        "operator: {}\nsystem_account: {system}\nresolver: MEMORY\nresolver_preload: {{{system}: {}, {}: {}}}",
        jwt(&operator, &operator, "operator", json!({})),
        jwt(&operator, &system, "account", json!({})),
        account.public_key(),
        jwt(&operator, &account, "account", json!({"limits": limits})),
        system = system.public_key(),
    ));
    let seed = user.seed().unwrap();
    let send = |issuer| {
        let token = jwt(issuer, &user, "user", unlimited("subs data payload"));
        let block =
            |name, text| format!("-----BEGIN {name}-----\n{text}\n------END {name}------\n");
        let file = block("NATS USER JWT", &token) + &block("USER NKEY SEED", &seed);
        send(
            &Project::empty().with("user.creds", file),
            &server,
            "nats://",
            "credentials: user.creds",
        )
    };
    let stranger = KeyPair::new_account();
    assert_let_in(send(&account));
    assert_refused(send(&stranger), "authorization", &seed);
}
