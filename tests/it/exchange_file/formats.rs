//! Files that each format version wrote. The YAML file beside each says what is in it.

use std::process::Command;

use serde_json::Value;

use super::FILE;
use crate::human::{id, questions, replay};
use crate::network::*;
use crate::stand_in::{StandIn, say};
use crate::support::*;

fn fixture(name: &str) -> Vec<u8> {
    std::fs::read(repository("tests/data/exchange").join(name)).unwrap()
}

/// The system kills the migration when the write-ahead log or its index passes this many blocks.
fn is_killed_at(project: &Project, blocks: u32) -> bool {
    let script = format!("ulimit -c 0; ulimit -f {blocks}; exec \"$0\" exchange read");
    let mut command = Command::new("sh");
    command.args(["-c", &script, env!("CARGO_BIN_EXE_xmlpump")]).current_dir(project.path(""));
    command.output().unwrap().status.code().is_none()
}

const BLOCKS: [u32; 7] = [1, 12, 24, 36, 48, 64, 72];

/// The replies to the stored message with this id. What is sent in its place must not run.
fn replies(service: &Service, id: &str) -> String {
    let frames = service.client("app-secret").ask(&identified(id, &add(0, 0)));
    assert_holds(&frames, &["duplicate=\"true\""]);
    frames
}

fn approve_the_held_call(service: &Service) {
    let calls = service.admin(&["approvals"])["approvals"]["call"].take();
    let held = calls.as_array().unwrap().iter().find(|call| call["to"] == "risky");
    assert!(service.project.exchange("read --topic risky.reply").is_empty());
    service.admin(&["approve", id(held.unwrap())]);
    assert_holds(replies(service, "held"), &["<result>held</result>"]);
}

#[test]
fn a_version_1_file_opens_whole() {
    let project = Project::empty()
        .with(FILE, fixture("v1.db"))
        .with("organism.yaml", fixture("organism.yaml"))
        .with("go", "");
    assert_eq!(project.exchange("read --topic notes")[0]["metadata"]["k"], "v");
    assert_eq!(project.exchange("notify --once")[0]["body"], "done before");
    assert_eq!(project.worker("--once", "cat").exit_code(), 0);
    assert_eq!(project.await_topic("job.done", 2), ["done before", "still waiting"]);

    let service = Service::in_project(project);
    let mut client = service.client("app-secret");
    assert_holds(client.ask("<resume thread='running'/>"), &["<late>"]);
    assert_holds(client.ask(&identified("first", "<recall/>")), &["duplicate=\"true\""]);
    assert_holds(client.ask(&on("running", "<recall/>")), &["remember me"]);
    assert_holds(service.admin(&["approvals"]), &["held"]);
}

#[test]
fn a_migration_that_is_cut_short_leaves_a_file_that_opens_whole() {
    let whole = Project::empty().with(FILE, fixture("v1.db")).exchange("read");
    let mut killed = 0;
    for blocks in BLOCKS {
        let project = Project::empty().with(FILE, fixture("v1.db"));
        killed += usize::from(is_killed_at(&project, blocks));
        assert_eq!(project.exchange("read"), whole);
    }
    assert!(killed > 0 && !whole.is_empty());
}

#[test]
fn a_version_1_backlog_is_finished_after_migrations_that_were_killed() {
    let project = Project::empty()
        .with(FILE, fixture("v1-backlog.db"))
        .with("organism.yaml", fixture("backlog.yaml"))
        .with("go", "");
    assert!(BLOCKS.iter().filter(|blocks| is_killed_at(&project, **blocks)).count() > 0);
    let dead = project.exchange("dead-letters");
    assert_eq!((dead.len(), &dead[0]["body"]), (1, &"<poison>again</poison>".into()));
    // An older release refuses the file by this number, `user_version` in SQLite's header.
    assert_eq!(std::fs::read(project.path(FILE)).unwrap()[60..64], [0, 0, 0, 2]);

    let service = Service::in_project(project);
    let project = &service.project;
    for id in ["a", "b", "c"] {
        assert_holds(replies(&service, id), &[&format!("<result>{id}</result>")]);
    }
    assert_eq!(project.exchange("read --topic gated.reply").len(), 3);
    assert_eq!(project.await_topic("calculator.done", 1), ["<result>11</result>"]);
    assert_eq!(project.worker("--once", "tr a-z A-Z").exit_code(), 0);
    assert_holds(replies(&service, "job"), &["<result>JOB</result>"]);
    assert_eq!(project.await_topic("job.request", 1), ["job"]);
    approve_the_held_call(&service);
    assert_holds(replies(&service, "poison"), &["max_attempts"]);
    project.exchange(&format!("resend {}", id(&dead[0])));
    assert_eq!(project.await_topic("poison.done", 1), ["<result>again</result>"]);
}

#[test]
fn a_version_2_file_opens_whole() {
    let model = StandIn::scripted(&[say("Done.")]);
    let project = model.project("").with("organism.yaml", fixture("v2.yaml"));
    let project = project.with(FILE, fixture("v2.db")).with("go", "");
    let all = project.exchange("read");
    let on_topic = |topic: &str| Vec::from_iter(all.iter().filter(|own| own["topic"] == topic));
    let bodies = |topic| Vec::from_iter(on_topic(topic).iter().map(|own| own["body"].clone()));
    // The last sum is in the log, and the others in segments.
    let sums = Vec::from_iter((0..=200).map(|n| Value::from(add(n, 1))));
    assert_eq!((all.len(), &bodies("calculator.call")[..=200]), (448, &*sums));
    assert_eq!(bodies("size.call"), [format!("<size>{}</size>", "0123456789".repeat(4000))]);
    assert_holds(replay(&project, "bot.call").stdout, &["No difference"]);

    let service = Service::in_project(project);
    let last = on_topic("bot.model").pop().unwrap();
    let shown =
        service.admin(&["get-model-request", last["conversation_id"].as_str().unwrap(), id(last)]);
    assert_eq!(shown["model-request"].as_str().unwrap().as_bytes(), fixture("v2-request.json"));
    for (id, reply) in [
        ("task", "<answer>Eight steps.</answer>"),
        ("sum", "<result>201</result>"),
        ("a", "<result>a</result>"),
        ("b", "<result>b</result>"),
        ("timer", "<result>3600000</result>"),
    ] {
        assert_holds(replies(&service, id), &[reply]);
    }
    approve_the_held_call(&service);

    // Its protocol takes this answer only if the sum has counted.
    let question = questions(&service, 1).remove(0);
    assert_eq!(question["text"], "May I release 42?");
    service.admin(&["answer", id(&question), "Yes."]);
    assert_holds(replies(&service, "release"), &["<answer>Done.</answer>"]);

    let mut client = service.client("app-secret");
    assert_holds(client.ask(&on("chat", "<recall/>")), &["remember me"]);
    assert_holds(client.ask("<memory><recall>tea</recall></memory>"), &["Ada likes tea"]);
    assert_holds(client.ask(&on("task", "<bot>And now?</bot>")), &["<answer>Done.</answer>"]);
    let seen = model.seen();
    assert_holds(seen[0].text(), &["Release it.", "<result>42</result>", "Yes."]);
    assert_holds(seen[1].text(), &["Do eight steps.", "So far: step "]);
    assert!(!seen[1].text().contains("<step>1</step>"));
}
