//! Files that are out of date, and servers that are.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use super::*;

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn a_stale_file_changes_no_setting() {
    let servers = Servers::start("");
    let exchange = servers.yaml();
    let yaml = format!("listeners: [{ECHO}]\nretention: {{max_age: 2d, max_bytes: 300MiB}}");
    let mut cluster = Cluster::on(servers, &exchange, &yaml);
    let first = cluster.node("a", "");
    assert_echoes(&mut app(&first), "one");
    update(&cluster.server.0[0], "messages", &json!({"description": "the operator's"}));
    let stored = |servers: &Servers| {
        let streams = ["journal", "messages", "work", "results", "jobs"];
        let consumer = "$JS.API.CONSUMER.INFO.xmlpump_organism_work.echo";
        let lease = servers.0[0].request(consumer, "")["config"]["ack_wait"].take();
        (streams.map(|stream| servers.0[0].info(stream)["config"].take()), lease)
    };
    let before = stored(&cluster.server);
    assert!(before.0.iter().all(|config| config["num_replicas"] == 3), "{before:?}");

    cluster.yaml = cluster.yaml.replace("lease: 2s, replicas: 3", "lease: 3s");
    cluster.yaml = cluster.yaml.replace("2d, max_bytes: 300MiB", "1m, max_bytes: 2MiB");
    let stale = cluster.folder("stale");
    let send = || {
        let ran = stale.run(&["send", "<echo>two</echo>"]);
        assert_holds(ran.stdout, &["<result>two<"]);
        assert_holds(ran.stderr, &["nats.replicas in", "retention in", "nats.lease in"]);
    };
    send();
    stale.exchange("read");
    let second = cluster.node("b", "");
    assert_echoes(&mut app(&second), "three");
    assert_eq!(stored(&cluster.server), before);
    for mut node in [first, second] {
        node.live.signal(Signal::TERM);
        assert_eq!(node.live.exit_code(), 0);
    }
    send();
    assert_eq!(stored(&cluster.server), before);

    // The first node of a life sets all but the replicas.
    let third = cluster.node("c", "");
    assert_echoes(&mut app(&third), "four");
    let (configs, lease) = stored(&cluster.server);
    let messages = ["num_replicas", "max_bytes", "max_age", "description"];
    assert_eq!(
        json!([messages.map(|key| &configs[1][key]), lease]),
        json!([[3, 2 << 20, 60_000_000_000_u64, "the operator's"], 3_000_000_000_u64])
    );
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn a_node_that_joins_raises_replicas_and_retention() {
    let servers = Servers::start("");
    let exchange = servers.yaml().replace("replicas: 3", "replicas: 1");
    let mut cluster = Cluster::on(servers, &exchange, &format!("listeners: [{ECHO}]"));
    let first = cluster.node("a", "");
    cluster.yaml =
        cluster.yaml.replace("replicas: 1", "replicas: 3") + "\nretention: {max_age: 9d}";
    let _second = cluster.node("b", "");
    let config = cluster.server.0[0].info("messages")["config"].take();
    assert_eq!(
        json!([config["num_replicas"], config["max_age"]]),
        json!([3, 9 * 86_400_000_000_000_u64])
    );
    assert_echoes(&mut app(&first), "one");
}

/// A project whose server says that it is this version, and answers only pings.
fn on_version(version: &'static str) -> Project {
    let socket = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = socket.local_addr().unwrap();
    std::thread::spawn(move || {
        let mut stream = socket.accept().unwrap().0;
        let info = json!({"version": version, "proto": 1, "headers": true, "max_payload": 1 << 20});
        write!(stream, "INFO {info}\r\n").unwrap();
        let lines = BufReader::new(stream.try_clone().unwrap()).lines().map_while(Result::ok);
        lines.filter(|line| line == "PING").try_for_each(|_| stream.write_all(b"PONG\r\n"))
    });
    Project::new(&format!("listeners: []\nexchange: nats://{address}"))
}

#[test]
fn an_old_server_is_refused_or_warned_of() {
    for command in [&["run"][..], &["exchange", "read"]] {
        let ran = on_version("2.9.25").run(command);
        assert_eq!(ran.code, 2);
        assert_holds(ran.stderr, &["version 2.9.25", "2.10 or later"]);
    }
    on_version("2.10.22").spawn(&["run"]).logged("use 2.10.23 or later");
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn the_first_node_tells_of_the_sync_interval() {
    let server = Server::start("");
    let project = Project::new(&format!("listeners: []\n{}", server.yaml()));
    project.spawn(&["run"]).logged("sync_interval: always");
}

#[test]
fn the_largest_message_is_explained() {
    let check = |size: &str| {
        let yaml = "listeners: []\nexchange: nats://127.0.0.1:1\nretention: {max_bytes: 1MiB}";
        Project::new(&format!("{yaml}\nlimits: {{max_message_bytes: {size}}}")).run(&["check"])
    };
    assert_eq!(check("64MiB").code, 0);
    assert_holds(check("65MiB").stderr, &["at most 64MiB, or a quarter of retention.max_bytes"]);
}
