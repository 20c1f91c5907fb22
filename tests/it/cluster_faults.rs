//! A cluster whose nodes or servers are sick.

mod bounds;
mod losses;
mod settings;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::cluster::{Cluster, GATED, WHO, app, nodes};
use crate::nats::{Server, Servers};
use crate::network::*;
use crate::support::*;

/// It replies with its text, and notes that and its delivery's id in the file `shared`.
const ECHO: &str = "{name: echo, io: text, exec: [sh, -c, 'text=$(cat); \
                    echo $XMLPUMP_DELIVERY $text >> @HOME/shared; printf %s $text']}";

/// A message whose id is its text.
fn echo(text: &str) -> String {
    identified(text, &format!("<echo>{text}</echo>"))
}

#[track_caller]
fn assert_echoes(client: &mut Socket, text: &str) {
    assert_own(&client.ask(&echo(text)), text);
}

#[track_caller]
fn assert_own(frames: &str, text: &str) {
    let is_one = frames.matches("<message").count() == 1;
    assert!(is_one && frames.contains(&format!("<result>{text}</result>")), "{text}: {frames}");
}

fn health(node: &Service) -> (u16, String) {
    node.http("GET /healthz", "")
}

/// Changes some of a stream's settings, as an operator would.
fn update(server: &Server, stream: &str, changes: &Value) {
    let mut config = server.info(stream)["config"].take();
    config.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    let subject = format!("$JS.API.STREAM.UPDATE.xmlpump_organism_{stream}");
    let answer = server.request(&subject, &config.to_string());
    assert!(answer["error"].is_null(), "{answer}");
}

/// A node gives up after twelve leases, so these tests have the shortest.
fn impatient(yaml: &str) -> Cluster {
    let server = Server::start("");
    let exchange = server.yaml().replace("lease: 2s", "lease: 1s");
    Cluster::on(server, &exchange, yaml)
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn work_whose_only_host_is_paused_fails_after_its_timeout() {
    let gated = GATED.replace("io: text", "io: text, timeout: 5s, max_concurrent: 1");
    let cluster = Cluster::new(&format!("listeners: [{gated}, {WHO}]"));
    let (a, b) = (cluster.node("a", "who"), cluster.node("b", "gated"));
    let mut client = app(&a);
    (0..3).for_each(|n| client.send(&on(n, "<gated/>")));
    eventually("it runs", || cluster.home.read("shared") == "b");
    b.live.signal(Signal::STOP);
    eventually("health says so", || {
        health(&a) == (503, "work waits for a listener with no host\n".into())
    });
    let frames: String = (0..6).map(|_| client.next()).collect();
    let counts = ["no node that hosts gated", "\"timeout\"", "<done"];
    assert_eq!(counts.map(|part| frames.matches(part).count()), [3; 3], "{frames}");
    eventually("it is healthy", || health(&a).0 == 200);

    cluster.home.write("go", "");
    b.live.signal(Signal::CONT);
    eventually("it is back", || nodes(&a).len() == 2);
    assert_own(&client.ask("<gated/>"), "b");
    assert_eq!(a.project.await_topic("gated.reply", 1).len(), 1);
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn a_paused_hosts_work_moves_to_a_busy_one() {
    let cluster = Cluster::new(&format!("listeners: [{WHO}, {ECHO}]"));
    let (a, b, _c) =
        (cluster.node("a", "echo"), cluster.node("b", "who"), cluster.node("c", "who"));
    let mut client = app(&a);
    (0..40).for_each(|n| client.send(&on(n, "<who/>")));
    let mut frames: String = (0..10).map(|_| client.next()).collect();
    b.live.signal(Signal::STOP);
    frames.extend((10..80).map(|_| client.next()));
    assert_eq!(["<result>", "<done"].map(|part| frames.matches(part).count()), [40; 2], "{frames}");
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn a_full_store_fails_every_wait_and_work_goes_on_once_there_is_room() {
    let cluster = impatient(&format!("listeners: [{GATED}, {ECHO}]"));
    let both = [cluster.node("a", ""), cluster.node("b", "")];
    let mut clients = both.each_ref().map(app);
    clients[0].send(&identified("before", "<gated/>"));
    assert_holds(clients[0].next(), &["<stored"]);
    let entries = cluster.server.info("journal")["state"]["messages"].as_u64().unwrap() + 20;
    let full = json!({"discard": "new", "max_msgs": entries});
    update(&cluster.server, "journal", &full);
    eventually("it is full", || cluster.server.info("journal")["state"]["messages"] == entries);
    clients[1].send(&echo("during"));
    let folder = cluster.folder("passing");
    let mut passing = folder.spawn(&["send", "<echo>passing</echo>"]);
    for (node, client) in both.iter().zip(&mut clients) {
        eventually("health says so", || health(node).0 == 503);
        assert_holds(client.next() + &client.next(), &["\"cancelled\"", "NATS", "<done"]);
    }
    passing.logged("waiting for NATS");
    assert_ne!(passing.exit_code(), 0);
    assert_eq!(both[0].http("POST /messages\nAuthorization: Bearer app-secret", "<echo/>").0, 503);

    update(&cluster.server, "journal", &json!({"max_msgs": -1}));
    cluster.home.write("go", "");
    eventually("they are healthy", || both.iter().all(|node| health(node).0 == 200));
    assert_holds(clients[1].ask(&identified("before", "<gated/>")), &["duplicate", "<result>"]);
    assert_echoes(&mut clients[0], "during");
    assert_eq!(cluster.home.read("shared").matches("during").count(), 1);
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn what_is_too_large_for_the_room_that_is_left_fails_alone() {
    let big = "{name: big, io: text, exec: [sh, -c, 'yes abcdefg | head -c 2500000']}";
    let cluster = impatient(&format!("listeners: [{big}, {ECHO}]"));
    let node = cluster.node("a", "");
    for stream in ["journal", "results"] {
        update(&cluster.server, stream, &json!({"discard": "new", "max_bytes": 2 << 20}));
    }
    let mut client = app(&node);
    assert_holds(client.ask("<big/>"), &["big has run, but its output is lost", "is full"]);
    let refusal = client.ask(&format!("<big>{}</big>", "x".repeat(1_200_000)));
    assert_holds(refusal, &["\"cancelled\"", "only with the same id"]);
    eventually("it is healthy", || health(&node).0 == 200);
    assert_echoes(&mut client, "small");
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn three_replicas_outlive_each_server() {
    let servers = Servers::start("");
    let exchange = servers.yaml();
    let mut cluster = Cluster::on(servers, &exchange, &format!("listeners: [{ECHO}]"));
    let both = [cluster.node("a", ""), cluster.node("b", "")];
    let mut clients = both.each_ref().map(app);
    for round in 0..3 {
        let texts = [0, 1].map(|which| format!("m{round}-{which}"));
        clients.iter_mut().zip(&texts).for_each(|(client, text)| client.send(&echo(text)));
        let server = &mut cluster.server.0[round];
        if round == 1 {
            server.live.signal(Signal::STOP)
        } else {
            server.kill()
        }
        for (client, text) in clients.iter_mut().zip(&texts) {
            assert_own(&[(); 3].map(|()| client.next()).concat(), text);
            assert_echoes(client, &format!("{text}-later"));
        }
        if round == 1 {
            server.live.signal(Signal::CONT)
        } else {
            server.start_again()
        }
        cluster.server.await_caught_up(round);
    }
    assert_eq!(both[0].project.await_topic("echo.reply", 12).len(), 12);
}

/// Builds a library that moves a process's wall clock, and gives its path.
#[cfg(target_os = "linux")]
fn skew(folder: &Project, seconds: i64) -> std::path::PathBuf {
    let source = format!(
        "#include <sys/syscall.h>\n#include <time.h>\n#include <unistd.h>\n\
         int clock_gettime(clockid_t clock, struct timespec *time) {{\n\
           int failed = syscall(SYS_clock_gettime, clock, time);\n\
           if (!failed && clock == CLOCK_REALTIME) time->tv_sec += {seconds};\n\
           return failed;\n}}\n"
    );
    folder.write("skew.c", source);
    let library = folder.path(&format!("skew{seconds}.so"));
    let mut compiler = std::process::Command::new("cc");
    compiler.args(["-shared", "-fPIC", "-o"]).args([&library, &folder.path("skew.c")]);
    assert!(compiler.status().unwrap().success());
    library
}

#[test]
#[cfg(target_os = "linux")]
#[ignore = "needs nats-server and cc: run scripts/test-full"]
fn no_lease_depends_on_a_nodes_clock() {
    let cluster = Cluster::new(&format!("listeners: [{GATED}, {ECHO}]"));
    let project = Project::new(&cluster.yaml);
    let [behind, ahead] = [-3600, 3600].map(|seconds| skew(&project, seconds));
    let worker = |clock, script: &str| {
        let words = "exchange run --topic job.request --success-topic job.done --failure-topic \
                     job.failed --lease-seconds 3 -- sh -c";
        let words: Vec<_> = words.split(' ').chain([script]).collect();
        Live::new(project.command(&words).env("LD_PRELOAD", clock))
    };
    // A claim is kept from a worker whose clock says that it has run out.
    let _slow =
        worker(&behind, "echo > started; until test -e go; do sleep 0.02; done; printf slow");
    project.exchange("publish job.request first");
    eventually("it runs", || project.path("started").exists());
    let fast = worker(&ahead, "cat >> taken; until test -e go; do sleep 0.02; done; sleep 5");
    project.exchange("publish job.request second");
    eventually("it takes a job", || !project.read("taken").is_empty());
    assert_eq!(project.read("taken"), "second");
    // And it is taken from a dead worker whose clock said that it would last an hour.
    drop(fast);
    project.write("go", "");
    assert_eq!(project.await_topic("job.done", 2), ["slow", "slow"]);

    let node = |name, clock| {
        let folder = cluster.folder(name);
        let mut command = folder.command(&["run", "--node", name]);
        let live = Live::new(command.env("LD_PRELOAD", clock).env("APP_TOKEN", "app-secret"));
        let bus = live.logged("bus listening on").rsplit("://").next().unwrap().to_owned();
        Service { live, project: folder, bus, admin: String::new() }
    };
    let first = node("a", &ahead);
    app(&first).send(&on("t", "<gated/>"));
    eventually("it runs", || cluster.home.read("shared") == "a");
    let second = node("b", &behind);
    drop(first);
    eventually("it runs again", || cluster.home.read("shared") == "ab");
    cluster.home.write("go", "");
    assert_own(&app(&second).ask("<resume thread='t'/>"), "b");
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn a_duplicate_is_told_from_a_new_message_while_the_coordinator_changes() {
    let cluster = Cluster::new(&format!("listeners: [{ECHO}]"));
    let (a, b) = (cluster.node("a", ""), cluster.node("b", ""));
    let [mut old, mut new] = [app(&b), app(&b)];
    assert_echoes(&mut old, "old");
    drop(a);
    new.send(&echo("new"));
    assert_holds(old.ask(&echo("old")), &["duplicate=\"true\""]);
    assert_eq!(new.next(), "<stored thread=\"new\" id=\"new\"/>");
}
