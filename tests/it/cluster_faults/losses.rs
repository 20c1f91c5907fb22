//! NATS loses the tail of a stream, or is restored from a backup.

use std::collections::BTreeMap;

use super::*;
use crate::nats::{WHOLE, stream};

/// Sends messages before a backup, after it, and after `part` of it is restored.
fn goes_back(part: &str, nodes_restart: bool, logged: Option<&str>) {
    let mut cluster = Cluster::new(&format!("listeners: [{ECHO}]"));
    let mut both = vec![cluster.node("a", ""), cluster.node("b", "")];
    let mut client = app(&both[1]);
    assert_echoes(&mut client, "kept");
    let backup = cluster.server.back_up();
    let lost = Vec::from_iter((0..20).map(|n| format!("lost{n}")));
    lost.iter().for_each(|text| assert_echoes(&mut client, text));
    // The journal notes in its next commit what has been copied from this one.
    assert_echoes(&mut client, "last");
    if nodes_restart {
        both.clear();
    }
    cluster.server.restore(&backup, part);
    cluster.server.start_again();
    if nodes_restart {
        both.push(cluster.node("c", ""));
        client = app(&both[0]);
    }
    (0..5).for_each(|n| assert_echoes(&mut client, &format!("new{n}")));
    for text in lost.iter().take(5) {
        if part == stream("messages") {
            assert_holds(
                client.ask(&echo(text)),
                &["duplicate=\"true\"", "replies may be missing"],
            );
            continue;
        }
        // It may run once more, but then it has a receipt again.
        assert_echoes(&mut client, text);
        let again = client.ask(&echo(text));
        assert_holds(&again, &["duplicate=\"true\""]);
        assert_own(&again, text);
    }
    assert_holds(client.ask(&echo("kept")), &["duplicate=\"true\"", "<result>kept<"]);
    assert_one_text_for_each_id(&cluster.home);
    logged.inspect(|text| drop(both[0].live.logged(text)));
}

fn assert_one_text_for_each_id(home: &Project) {
    let (shared, mut texts) = (home.read("shared"), BTreeMap::new());
    for (id, text) in shared.lines().map(|line| line.split_once(' ').unwrap()) {
        assert_eq!(*texts.entry(id).or_insert(text), text, "{id} was used twice");
    }
}

macro_rules! going_back {
    ($($name:ident: $part:expr, $nodes_restart:expr, $logged:expr;)*) => {$(
        #[test]
        #[ignore = "needs nats-server: run scripts/test-full"]
        fn $name() {
            goes_back(&$part[..], $nodes_restart, $logged);
        }
    )*};
}

going_back! {
    the_store_goes_back_under_running_nodes: WHOLE, false, Some("lost the tail of the journal");
    the_store_goes_back_between_lives: WHOLE, true, None;
    the_journal_goes_back_under_running_nodes: stream("journal"), false, Some("NATS has lost");
    the_journal_goes_back_between_lives: stream("journal"), true, Some("lost the last commits");
    the_messages_go_back_under_running_nodes: stream("messages"), false, Some("lost stored");
    the_messages_go_back_between_lives: stream("messages"), true, Some("lost stored messages");
    the_results_go_back: stream("results"), false, None;
    the_work_goes_back: stream("work"), false, None;
    the_work_goes_back_and_its_consumer_does_not: stream("work") + "/msgs", false, None;
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn a_client_is_told_if_its_stored_message_is_lost_and_not_if_it_is_kept() {
    for part in [WHOLE.to_owned(), stream("journal")] {
        let mut cluster = Cluster::new(&format!("listeners: [{GATED}]"));
        let node = cluster.node("a", "");
        let [mut kept, mut lost] = [app(&node), app(&node)];
        kept.send(&identified("kept", "<gated/>"));
        assert_holds(kept.next(), &["<stored"]);
        let backup = cluster.server.back_up();
        lost.send(&identified("lost", "<gated/>"));
        assert_holds(lost.next(), &["<stored"]);
        cluster.server.restore(&backup, &part);
        cluster.server.start_again();
        assert_holds(lost.next() + &lost.next(), &["NATS has lost", "\"cancelled\"", "<done"]);
        cluster.home.write("go", "");
        assert_own(&(kept.next() + &kept.next()), "a");
        assert_own(&lost.ask(&identified("lost", "<gated/>")), "a");
    }
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn a_reply_that_is_lost_is_not_passed_over_in_silence() {
    let mut cluster = Cluster::new(&format!("listeners: [{GATED}, {ECHO}]"));
    let node = cluster.node("a", "");
    let mut client = app(&node);
    client.send(&identified("t", "<gated/>"));
    assert_holds(client.next(), &["<stored"]);
    let backup = cluster.server.back_up();
    cluster.home.write("go", "");
    assert_own(&(client.next() + &client.next()), "a");
    assert_echoes(&mut client, "later");
    cluster.server.restore(&backup, &stream("messages"));
    cluster.server.start_again();
    for again in [&identified("t", "<gated/>"), "<resume thread='t'/>"] {
        assert_holds(client.ask(again), &["replies may be missing"]);
    }
    assert_echoes(&mut client, "new");
    assert_own(&client.ask("<resume thread='new'/>"), "new");
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn published_messages_are_still_taken_after_their_stream_goes_back() {
    let mut cluster = Cluster::new(&format!("listeners: [{ECHO}]"));
    let node = cluster.node("a", "");
    let request = |text: &str| {
        let words = format!("request echo --timeout-seconds 50 --body <echo>{text}</echo>");
        assert_holds(&node.project.exchange(&words)[0], &[&format!("<result>{text}<")]);
    };
    request("kept");
    let backup = cluster.server.back_up();
    ["one", "two", "three"].into_iter().for_each(request);
    cluster.server.restore(&backup, &stream("jobs"));
    cluster.server.start_again();
    request("new");
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn a_node_stops_if_a_change_that_it_has_applied_is_lost() {
    let mut cluster = Cluster::new(&format!("listeners: [{ECHO}]"));
    let mut node = cluster.node("a", "");
    let backup = cluster.server.back_up();
    node.admin(&["add-listener", "{name: added, exec: [cat]}"]);
    cluster.server.restore(&backup, WHOLE);
    cluster.server.start_again();
    node.live.logged("loss of a signed change");
    assert_eq!(node.live.exit_code(), 2);
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn three_servers_go_back_together() {
    let servers = Servers::start("");
    let exchange = servers.yaml();
    let mut cluster = Cluster::on(servers, &exchange, &format!("listeners: [{ECHO}]"));
    let node = cluster.node("a", "");
    let mut client = app(&node);
    assert_echoes(&mut client, "kept");
    let backups = cluster.server.back_up();
    (0..10).for_each(|n| assert_echoes(&mut client, &format!("lost{n}")));
    cluster.server.restore(&backups);
    node.live.logged("NATS has lost");
    eventually("it is healthy", || health(&node).0 == 200);
    (0..10).for_each(|n| assert_echoes(&mut client, &format!("new{n}")));
    assert_echoes(&mut client, "lost0");
    assert_one_text_for_each_id(&cluster.home);
}
