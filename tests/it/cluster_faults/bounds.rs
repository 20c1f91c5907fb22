//! Queues that are full, and messages that are large.

use super::*;

/// How many deliveries are open, once the queue has had time to grow.
fn settled_queue(node: &Service, at_least: u64) -> u64 {
    let open = || node.admin(&["status"])["status"]["open"].as_u64().unwrap();
    eventually("the queue fills", || open() >= at_least);
    std::thread::sleep(std::time::Duration::from_millis(1500));
    open()
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn a_full_queue_holds_back_the_senders_on_every_node() {
    let gated = GATED.replace("io: text", "io: text, max_concurrent: 1, max_queue: 4");
    let cluster = Cluster::new(&format!("listeners: [{gated}, {WHO}]"));
    let (a, b, c) =
        (cluster.node("a", "gated"), cluster.node("b", "who"), cluster.node("c", "who"));
    let mut clients = [app(&b), app(&c)];
    for (which, client) in clients.iter_mut().enumerate() {
        (0..20).for_each(|n| client.send(&on(format!("{which}-{n}"), "<gated/>")));
        assert_eq!(settled_queue(&a, 5), 5, "one runs and four wait");
    }
    assert_holds(app(&b).ask("<who/>"), &["<result>"]);
    cluster.home.write("go", "");
    for client in &mut clients {
        let frames: String = (0..40).map(|_| client.next()).collect();
        assert_eq!(frames.matches("<result>a<").count(), 20, "{frames}");
    }
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn a_queue_is_bounded_in_bytes() {
    // Small messages take 1,000 of the 1,024 places, and each large one takes ten.
    let gated = GATED.replace("io: text", "io: text, max_concurrent: 1");
    let cluster = Cluster::new(&format!("listeners: [{gated}, {WHO}]"));
    let (a, b) = (cluster.node("a", "gated"), cluster.node("b", "who"));
    let mut client = app(&b);
    (0..1001).for_each(|n| client.send(&on(n, "<gated/>")));
    let mut other = app(&b);
    eventually("they wait", || a.admin(&["status"])["status"]["open"] == 1001);
    (0..3).for_each(|_| other.send(&format!("<gated>{}</gated>", "x".repeat(600_000))));
    assert_eq!(settled_queue(&a, 1003), 1003);
}

#[test]
#[cfg(target_os = "linux")]
#[ignore = "needs nats-server: run scripts/test-full"]
fn a_message_of_9_mb_takes_no_node_over_256_mib() {
    let server = Server::start("");
    // A build that is not optimized takes seconds over each copy.
    let exchange = server.yaml().replace("lease: 2s", "lease: 20s");
    let cluster =
        Cluster::on(server, &exchange, "listeners: [{name: echo, exec: [cat], io: text}]");
    let (node, text) = (cluster.node("a", ""), "nine mb.\n".repeat(1_000_000));
    assert!(app(&node).ask(&format!("<echo>{text}</echo>")).contains(&text));
    assert!(peak_mib(&node) < 256, "{} MiB", peak_mib(&node));
}

/// As a `Value`, this megabyte would take 45 MiB in each place that holds it.
#[test]
#[cfg(target_os = "linux")]
fn large_json_takes_little_more_than_its_text_and_keeps_its_types() {
    let listeners = "listeners: [{name: echo, exec: [cat], io: json, timeout: 2m}]";
    let service = Service::start(&format!("{listeners}\nbus: {{listen: '127.0.0.1:0'}}"));
    let echo = |count| {
        let rows = "{\"a\":12},".repeat(count);
        let sent = format!(r#"{{"z": 0, "rows": [{rows} null], "z": 1.50}}"#);
        let (status, reply) = service.http("POST /listeners/echo", &sent);
        let expected = format!("{{\"z\":1.5,\"rows\":[{rows}null]}}\n");
        assert!(status == 200 && reply == expected, "{status}: {reply:.200}");
        peak_mib(&service)
    };
    let (before, after) = (echo(1), echo(110_000));
    assert!(after - before < 60, "from {before} MiB to {after}");
}

#[test]
fn a_payload_that_canonical_form_would_multiply_is_refused() {
    let project = Project::new("listeners: [{name: count, exec: [wc, -c], io: text}]");
    let send = |count| {
        let (uri, children) = ("u".repeat(20_000), "<p:a/>".repeat(count));
        project.send(&format!("<count xmlns:p='{uri}'>{children}</count>")).remove(0)
    };
    assert_eq!(send(2)["root"], "result");
    assert_holds(send(1700), &["limit", "canonical form", "33554432", "max_message_bytes"]);
}

#[test]
fn every_repair_is_made_and_the_first_ten_thousand_are_listed() {
    let project = Project::new("listeners: [{name: rows, exec: [cat]}]");
    for (row, repaired) in [("<i>&</i>", "<i>&amp;</i>"), ("<i>x<!----></i>", "<i>x</i>")] {
        let rows = |row: &str| format!("<rows>{}</rows>", row.repeat(10_001));
        let found = project.pipe(&["repair", "--json"], rows(row)).json().remove(0);
        assert!(found["payload"] == rows(repaired));
        assert_eq!(found["repairs"].as_array().unwrap().len(), 10_000);
    }
}

#[cfg(target_os = "linux")]
fn peak_mib(service: &Service) -> usize {
    let status = std::fs::read_to_string(format!("/proc/{}/status", service.live.child.id()));
    let kib = status
        .unwrap()
        .split_once("VmHWM:")
        .unwrap()
        .1
        .split_whitespace()
        .next()
        .map(str::parse::<usize>);
    kib.unwrap().unwrap() >> 10
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn large_messages_do_not_push_out_a_fresh_receipt() {
    let cluster =
        Cluster::new(&format!("listeners: [{ECHO}, {WHO}]\nretention: {{max_bytes: 1MiB}}"));
    let node = cluster.node("a", "");
    let mut client = app(&node);
    assert_echoes(&mut client, "once");
    (0..3).for_each(|_| drop(client.ask(&format!("<who>{}</who>", "x".repeat(400_000)))));
    assert_holds(client.ask(&echo("once")), &["duplicate=\"true\"", "no longer kept"]);
    assert_eq!(cluster.home.read("shared").lines().count(), 1);
}
