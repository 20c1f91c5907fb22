//! Several nodes on one NATS server.

use std::collections::{BTreeMap, BTreeSet};

use base64::Engine;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::nats::Server;
use crate::network::*;
use crate::stand_in::{Act, StandIn, say};
use crate::support::*;

pub struct Cluster<S = Server> {
    pub server: S,
    pub yaml: String,
    /// It has the admin key, and the file `shared` that all nodes' handlers may write.
    pub home: Project,
}

impl Cluster {
    pub fn new(yaml: &str) -> Self {
        let server = Server::start("");
        let exchange = server.yaml();
        Self::on(server, &exchange, yaml)
    }
}

impl<S> Cluster<S> {
    pub fn on(server: S, exchange: &str, yaml: &str) -> Self {
        let home = Project::empty();
        home.run(&["keygen", "admin"]);
        let bus = "bus: {listen: '127.0.0.1:0', clients: [{name: app, token_env: APP_TOKEN, tools: all}]}";
        let yaml = format!("{exchange}{bus}\n{ADMIN}\n{yaml}")
            .replace("@HOME", home.path("").to_str().unwrap());
        Self { server, yaml, home }
    }

    /// Each node has a folder of its own, in which the file `name` holds its name.
    pub fn folder(&self, name: &str) -> Project {
        let project = Project::new(&self.yaml).with("name", name);
        let files = ["admin.key", "admin.pub", ".env"].iter();
        files.fold(project, |project, file| project.with(file, self.home.read(file)))
    }

    pub fn node(&self, name: &str, only: &str) -> Service {
        let only = if only.is_empty() { vec![] } else { vec!["--only", only] };
        let node = Service::with_arguments(
            self.folder(name),
            &[&["run", "--node", name], &only[..]].concat(),
        );
        eventually("it is known", || nodes(&node).contains_key(name));
        node
    }
}

pub fn nodes(node: &Service) -> BTreeMap<String, Value> {
    let all = node.admin(&["status"])["status"]["node"].as_array().cloned().unwrap_or_default();
    all.into_iter().map(|node| (node["name"].as_str().unwrap().to_owned(), node)).collect()
}

pub fn app(node: &Service) -> Socket {
    node.client("app-secret")
}

pub const WHO: &str =
    "{name: who, io: text, max_concurrent: 1, exec: [sh, -c, 'sleep 0.05; cat name']}";
/// It notes each start, and waits for the file `go`.
pub const GATED: &str = "{name: gated, io: text, exec: [sh, -c, 'cat name >> @HOME/shared; until test -e @HOME/go; do sleep 0.02; done; cat name']}";

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn nodes_share_work_and_a_broadcast_reaches_each_listener_once() {
    let cluster = Cluster::new(&format!(
        "listeners:
  - {WHO}
  - {{name: Left.one_1, root_tag: ping, io: text, exec: [cat, name]}}
  - {{name: right, root_tag: ping, tools: [who], exec: [echo, <who/>]}}
  - {{name: starter, root_tag: boot, exec: [sh, -c, 'echo boot >> @HOME/shared']}}"
    ));
    let nodes_up = [
        cluster.node("a", "who,right,starter"),
        cluster.node("b", "who,Left.one_1,starter"),
        cluster.node("c", "who"),
    ];
    let mut client = app(&nodes_up[2]);
    (0..30).for_each(|n| client.send(&on(n, "<who/>")));
    let frames: String = (0..60).map(|_| client.next()).collect();
    assert_holds(&frames, &["<result>a<", "<result>b<", "<result>c<"]);
    let replies = client.ask("<ping/>");
    assert_eq!(replies.matches("<result>").count(), 2);
    assert_holds(replies, &["<from>Left.one_1</from>", "<result>b<", "<from>who</from>"]);
    let known = nodes(&nodes_up[1]);
    assert_eq!(
        json!([known.len(), known["a"]["coordinator"], known["c"]["hosts"]]),
        json!([3, true, "who"])
    );
    assert_eq!(cluster.home.read("shared"), "boot\n");
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn under_load_no_reply_is_lost_or_recorded_twice() {
    const EACH_PHASE: usize = 150;
    let mut cluster = Cluster::new(
        "listeners:
  - {name: relay, exec: [sed, 's/relay/add/g'], tools: [calculator], max_concurrent: 4}
  - {name: keeper, exec: [sed, 's/keeper/add/g'], tools: [calculator], max_concurrent: 4, on_reply: handle}
  - {name: calculator, capability: calculator.add}",
    );
    let listener = |thread: usize| if thread < 6 { "relay" } else { "keeper" };
    let number = |text: &str, tag: &str| {
        text.split_once(tag).map(|(_, rest)| rest.split('<').next().unwrap().parse().unwrap())
    };
    // The coordinator is killed, and then its successor is paused.
    let (first, others) = (cluster.node("a", ""), [cluster.node("b", ""), cluster.node("c", "")]);
    let mut clients = others.each_ref().map(app);
    let (mut sent, mut answers) = (0, [Vec::new(), Vec::new()]);
    let mut load = |clients: &mut [Socket; 2]| {
        for n in sent..sent + EACH_PHASE {
            let to = listener(n % 10);
            clients[n % 2].send(&on(n % 10, &format!("<{to}><a>{n}</a><b>0</b></{to}>")));
        }
        sent += EACH_PHASE;
    };
    let mut read = |clients: &mut [Socket; 2], which: usize, up_to: usize| {
        while answers[which].len() < up_to {
            let frame = clients[which].next();
            assert!(!frame.is_empty() && !frame.contains("<huh"), "{frame:?} after {answers:?}");
            answers[which].extend(number(&frame, "<result>"));
        }
    };
    load(&mut clients);
    read(&mut clients, 0, 10);
    drop(first);
    load(&mut clients);
    read(&mut clients, 0, 100);
    let paused = usize::from(nodes(&others[0]).get("b").is_none_or(|b| b["coordinator"] != true));
    load(&mut clients);
    others[paused].live.signal(Signal::STOP);
    read(&mut clients, 1 - paused, 3 * EACH_PHASE / 2);
    others[paused].live.signal(Signal::CONT);
    load(&mut clients);
    read(&mut clients, 1 - paused, 3 * EACH_PHASE / 2 + 10);
    cluster.server = cluster.server.restart();
    load(&mut clients);
    (0..2).for_each(|which| read(&mut clients, which, 5 * EACH_PHASE / 2));

    let mut calls = others[0].project.exchange("read --topic calculator.call");
    calls.sort_by_key(|call| call["metadata"]["pump"]["serial"].as_u64().unwrap());
    let calls: Vec<usize> =
        calls.iter().map(|call| number(call["body"].as_str().unwrap(), "<a>").unwrap()).collect();
    for thread in 0..10 {
        let own = |all: &[usize]| Vec::from_iter(all.iter().copied().filter(|n| n % 10 == thread));
        let (sent, mut answered) =
            (Vec::from_iter((thread..sent).step_by(10)), own(&answers[thread % 2]));
        assert_eq!(own(&calls), sent, "the order in which they were handled");
        // `relay` does not wait for its calls, each of which has a thread, so their replies may overtake.
        if listener(thread) == "relay" {
            answered.sort_unstable();
        }
        assert_eq!(answered, sent, "the answers of {}", listener(thread));
    }
    for (topic, threads) in
        [("relay.call", 6), ("keeper.call", 4), ("keeper.reply", 4), ("calculator.reply", 10)]
    {
        let stored = others[0].project.await_topic(topic, 0);
        assert_eq!(
            [stored.len(), BTreeSet::from_iter(&stored).len()],
            [sent / 10 * threads; 2],
            "{topic}"
        );
    }
    assert_eq!(others[0].admin(&["status"])["status"]["open"], 0);
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn a_long_run_keeps_its_claim_and_outlives_the_coordinator_and_its_clients_node() {
    let cluster = Cluster::new(&format!("listeners: [{GATED}, {WHO}]"));
    let (a, b, c) =
        (cluster.node("a", "who"), cluster.node("b", "gated"), cluster.node("c", "gated"));
    app(&a).send(&on("t", "<gated/>"));
    eventually("it runs", || !cluster.home.read("shared").is_empty());
    drop(a);
    // That takes more than a lease.
    eventually("another coordinates", || nodes(&b).len() == 2);
    let mut client = app(&c);
    client.send("<resume thread='t'/>");
    cluster.home.write("go", "");
    assert_holds(client.next(), &[&format!("<result>{}</result>", cluster.home.read("shared"))]);
    assert_eq!(client.next(), "<done thread=\"t\"/>");
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn a_paused_node_cannot_record_a_second_result() {
    let cluster = Cluster::new(&format!("listeners: [{GATED}, {WHO}]"));
    let (a, b) = (cluster.node("a", "who"), cluster.node("b", "gated"));
    let mut client = app(&a);
    client.send(&on("t", "<gated/>"));
    eventually("it runs", || cluster.home.read("shared") == "b");
    b.live.signal(Signal::STOP);
    let _c = cluster.node("c", "gated");
    cluster.home.write("go", "");
    assert_holds(client.next(), &["<result>c<"]);
    b.live.signal(Signal::CONT);
    assert_eq!(client.next(), "<done thread=\"t\"/>");
    eventually("it is back", || nodes(&b).len() == 3);
    assert_eq!(b.project.await_topic("gated.reply", 1), ["<result>c</result>"]);
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn a_run_that_another_node_has_finished_is_stopped_and_leaves_nothing() {
    let stuck = "{name: stuck, io: text, exec: [sh, -c, 'grep c name || { echo $$ > @HOME/pid; sleep 600; }']}";
    let cluster = Cluster::new(&format!("listeners: [{stuck}, {WHO}]"));
    let (a, b) = (cluster.node("a", "who"), cluster.node("b", "stuck"));
    let mut client = app(&a);
    client.send(&on("t", "<stuck/>"));
    eventually("it runs", || cluster.home.path("pid").exists());
    b.live.signal(Signal::STOP);
    let _c = cluster.node("c", "stuck");
    assert_holds(client.next() + &client.next(), &["<result>c", "<done"]);
    b.live.signal(Signal::CONT);
    cluster.home.await_death("pid");
    let replies = client.ask("<resume thread='t'/>");
    assert!(replies.matches("<message").count() == 1 && !replies.contains("<huh"), "{replies}");
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn a_node_that_comes_back_does_not_take_a_resumed_clients_replies() {
    let cluster = Cluster::new(&format!("listeners: [{GATED}, {WHO}]"));
    let (a, b) = (cluster.node("a", "gated"), cluster.node("b", "who"));
    let (mut old, mut new) = (app(&b), app(&a));
    old.send(&on("t", "<gated/>"));
    eventually("it runs", || cluster.home.read("shared") == "a");
    b.live.signal(Signal::STOP);
    new.send("<resume thread='t'/>");
    eventually("it is missed", || nodes(&a).len() == 1);
    b.live.signal(Signal::CONT);
    eventually("it is back", || nodes(&a).len() == 2);
    cluster.home.write("go", "");
    for client in [&mut new, &mut old] {
        assert_holds(client.next() + &client.next(), &["<result>a<", "<done"]);
    }
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn a_message_whose_receipt_has_gone_is_not_run_again_when_its_node_comes_back() {
    let cluster = Cluster::new(&format!("listeners: [{GATED}, {WHO}]"));
    let (a, b) = (cluster.node("a", "gated"), cluster.node("b", "who"));
    let mut client = app(&b);
    client.send(&identified("t", "<gated/>"));
    assert_holds(client.next(), &["<stored"]);
    b.live.signal(Signal::STOP);
    eventually("it is missed", || nodes(&a).len() == 1);
    cluster.home.write("go", "");
    a.project.await_topic("gated.reply", 1);
    // As retention would.
    cluster.server.request("$JS.API.STREAM.PURGE.xmlpump_organism_messages", "");
    b.live.signal(Signal::CONT);
    assert_holds(client.next() + &client.next(), &["\"limit\"", "no longer kept", "<done"]);
    assert_eq!(cluster.home.read("shared"), "a");
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn a_node_ends_though_its_work_has_no_host_or_nats_has_lost_its_store() {
    let mut cluster = Cluster::new(&format!("listeners: [{GATED}, {WHO}]"));
    let (mut a, b, mut c) =
        (cluster.node("a", "who"), cluster.node("b", "gated"), cluster.node("c", "who"));
    let mut clients = [app(&a), app(&c)];
    clients[0].send("<gated/>");
    eventually("it runs", || cluster.home.read("shared") == "b");
    drop(b);
    cluster.home.write("go", "");
    a.live.signal(Signal::TERM);
    assert_eq!(a.live.exit_code(), 0);

    cluster.server.live.signal(Signal::STOP);
    eventually("it is not healthy", || c.http("GET /healthz", "").0 == 503);
    std::fs::remove_dir_all(cluster.server.folder.path("jetstream")).unwrap();
    cluster.server = cluster.server.restart();

    assert_holds(clients[1].ask("<who/>"), &["no longer has this organism's streams"]);
    assert_eq!(c.live.exit_code(), 2);
}

/// The fixture is every entry that a node left when it was killed with one delivery running.
#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn version_1_streams_open_whole() {
    let cluster = Cluster::new(
        "listeners:
  - {name: gated, exec: [echo, <late/>]}
  - {name: recall, on_reply: handle, io: text, exec: [sh, -c, 'cat ${XMLPUMP_HISTORY:-/dev/null}']}
limits: {idle_timeout: 365d}",
    );
    Project::new(&cluster.yaml).exchange("read");
    cluster.server.request("$JS.API.STREAM.PURGE.xmlpump_organism_journal", "");
    for line in
        std::fs::read_to_string(repository("tests/data/exchange/nats-v1.jsonl")).unwrap().lines()
    {
        let [subject, note, body]: [String; 3] = serde_json::from_str(line).unwrap();
        assert!(cluster.server.noted(&subject, &note, &body)["seq"].is_u64());
    }
    let node = cluster.node("a", "");
    assert_holds(app(&node).ask("<resume thread='t'/>"), &["<late>"]);
    assert_holds(app(&node).ask(&identified("first", "<recall/>")), &["duplicate=\"true\""]);
    assert_holds(app(&node).ask(&on("t", "<recall/>")), &["remember me"]);
    assert_eq!(node.project.worker("--once", "cat").exit_code(), 0);
    assert_eq!(node.project.await_topic("job.done", 1), ["still waiting"]);
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn cancelling_and_approving_reach_other_nodes_and_a_node_leaves_cleanly() {
    let cluster = Cluster::new(&format!(
        "listeners:
  - {WHO}
  - {{name: risky, approval: required, io: text, exec: [cat, name]}}
  - {{name: hang, exec: [sh, -c, 'echo $$ > @HOME/pid; sleep 600']}}
  - {{name: slow, timeout: 200ms, exec: [sleep, '600']}}"
    ));
    let (mut a, b, c) =
        (cluster.node("a", "who"), cluster.node("b", "risky,hang,slow"), cluster.node("c", "who"));
    let mut client = app(&c);
    client.send(&on("t", "<hang/>"));
    eventually("it runs", || cluster.home.path("pid").exists());
    assert_holds(client.ask("<cancel thread='t'/>"), &["\"cancelled\""]);
    cluster.home.await_death("pid");
    assert_holds(client.ask("<slow/>"), &["within 200ms"]);

    app(&a).send(&on("held", "<risky/>"));
    let mut waiting = app(&a);
    waiting.send(&on("other", "<risky/>"));
    eventually("both are held", || c.admin(&["approvals"])["approvals"]["call"][1].is_object());
    a.live.signal(Signal::TERM);
    assert_eq!(a.live.exit_code(), 0);
    for call in b.admin(&["approvals"])["approvals"]["call"].as_array().unwrap() {
        c.admin(&["approve", call["id"].as_str().unwrap()]);
    }
    assert_holds(client.ask("<resume thread='held'/>"), &["<result>b<"]);
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn an_agents_history_and_budget_follow_it_to_another_node() {
    let model = StandIn::scripted(&[say(&add(2, 3)), say("five"), Act::Hang, say("again")]);
    let cluster = Cluster::new(
        "budget: 400
listeners:
  - {name: agent, capability: llm.agent, fields: string, tools: [calculator]}
  - {name: calculator, capability: calculator.add}
agents: [{name: agent, model: claude-sonnet-4-6}]",
    );
    cluster.home.write(".env", model.project("").read(".env"));
    let (a, b) = (cluster.node("a", "agent"), cluster.node("b", "calculator"));
    let mut client = app(&b);
    assert_holds(client.ask(&on("t", "<agent>first</agent>")), &["five"]);
    client.send(&on("t", "<agent>second</agent>"));
    eventually("it is asked", || model.seen().len() == 3);
    drop(a);
    let _c = cluster.node("c", "agent");
    assert_holds(client.next() + &client.next(), &["again"]);
    assert_holds(model.seen()[3].turns.concat(), &["first", "<result>5<", "five", "second"]);
    client.ask(&on("t", "<agent>third</agent>"));
    assert_holds(client.ask(&on("t", "<agent>fourth</agent>")), &["\"budget\"", "spent 480"]);
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn a_message_larger_than_the_servers_limit_arrives_and_is_kept() {
    let server = Server::start("");
    // On a busy machine, a debug build takes seconds over such a message.
    let exchange = server.yaml().replace("lease: 2s", "lease: 8s");
    let listeners = "listeners: [{name: echo, exec: [cat], io: text}, {name: idle, exec: [cat]}]";
    let cluster = Cluster::on(server, &exchange, listeners);
    let (a, b) = (cluster.node("a", "idle"), cluster.node("b", "idle"));
    let text: String = (0..500_000).map(|n| format!("{n} é")).collect();
    let mut client = app(&b);
    client.send(&identified("big", &format!("<echo>{text}</echo>")));
    assert_holds(client.next(), &["<stored"]);
    drop(a);
    let _c = cluster.node("c", "echo");
    assert!(client.next().contains(&text));
    assert!(b.project.await_topic("echo.reply", 1)[0].contains(&text));
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn a_signed_change_reaches_every_node_and_access_to_nats_makes_none() {
    let cluster = Cluster::new(&format!("listeners: [{WHO}]"));
    let (a, b) = (cluster.node("a", "who"), cluster.node("b", ""));
    let named = |name: &str| format!("{{name: {name}, io: text, exec: [cat, name]}}");
    assert_eq!(a.admin(&["add-listener", &named("gone")])["ack"]["added"], json!(["gone"]));
    assert_holds(app(&a).ask("<gone/>"), &["<result>b<"]);
    let read = json!({"last_by_subj": "xmlpump.organism.journal.change.*"}).to_string();
    let stored =
        cluster.server.request("$JS.API.STREAM.MSG.GET.xmlpump_organism_journal", &read)["message"]
            .take();
    let signed = base64::prelude::BASE64_STANDARD.decode(stored["data"].as_str().unwrap()).unwrap();
    let signed = String::from_utf8(signed).unwrap();
    b.admin(&["remove-listener", "gone"]);
    for (request, why) in
        [(signed.clone(), "a copy"), (signed.replace("gone", "evil"), "no admin key")]
    {
        cluster.server.request(stored["subject"].as_str().unwrap(), &request);
        [&a, &b].iter().for_each(|node| drop(node.live.logged(why)));
    }
    assert_eq!(a.admin(&["add-listener", "{name: bad}"])["error"]["code"], "invalid-config");
    // Only this node's file is edited.
    a.project
        .write("organism.yaml", cluster.yaml.replace(WHO, &format!("{WHO}, {}", named("filed"))));
    assert_eq!(a.admin(&["hot-reload"])["ack"]["added"], json!(["filed"]));
    drop((a, cluster.node("c", "")));
    let late = cluster.node("d", "");
    drop(b);
    assert_holds(app(&late).ask("<filed/>"), &["<result>d<"]);
    assert_eq!(app(&late).ask("<gone/><evil/>").matches("<result>").count(), 0);
    assert_eq!(nodes(&late)["d"]["changes"], 3);
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn a_node_trusts_no_change_from_a_life_that_it_has_left() {
    let (old, new) = (Cluster::new(&format!("listeners: [{WHO}]")), Server::start(""));
    let (a, mut b) = (old.node("a", ""), old.node("b", ""));
    a.admin(&["add-listener", "{name: added, exec: [cat]}"]);
    assert_eq!(nodes(&a)["b"]["changes"], 1);
    b.project.write("organism.yaml", old.yaml.replace(&old.server.yaml(), &new.yaml()));
    b = b.crash();
    assert_holds(app(&b).ask("<who/>"), &["<result>b<"]);
    drop(b.live);
    b.project.write("organism.yaml", &old.yaml);
    let back = Live::new(b.project.command(&["run", "--node", "back"]).env("APP_TOKEN", "secret"));
    back.logged("a life that had ended");
    eventually("it is known", || nodes(&a).contains_key("back"));
    assert_eq!(nodes(&a)["back"]["changes"], 0);
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn organisms_on_one_server_are_apart_and_a_newer_format_is_refused() {
    let server = Server::start("");
    let projects = ["one two", "one.two"].map(|name| {
        Project::new(&format!(
            "name: {name}\nlisteners: [{{name: who, io: text, exec: [echo, {name}]}}]\n{}",
            server.yaml()
        ))
    });
    let _running = projects[0].spawn(&["run"]);
    projects[0].exchange("request who --body <who/>");
    assert_eq!(projects[1].send("<who/>")[0]["value"], "one.two\n");
    assert_eq!(projects[0].await_topic("who.call", 1).len(), 1);
    server.request("xmlpump.one_2etwo.journal.format", r#"{"version": 2}"#);
    assert_holds(projects[1].run(&["run"]).stderr, &["format 2"]);
}

#[test]
fn a_node_needs_a_cluster_and_a_cluster_a_server() {
    assert_holds(
        Project::new("listeners: []").run(&["run", "--node", "a"]).stderr,
        &["exchange: nats://"],
    );
    let faults = Project::new("listeners: []\nnats: {lease: 5s}").run(&["check"]).stderr;
    assert_holds(faults, &["nats: it needs exchange"]);
    let closed = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let ran = Project::new(&format!("listeners: []\nexchange: nats://{closed}")).run(&["run"]);
    assert_holds(ran.stderr, &["cannot connect to NATS"]);
}
