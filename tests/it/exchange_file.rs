//! The SQLite file itself: its bounds, and what can go wrong with it.

mod formats;

use std::process::{Command, Stdio};

use crate::network::*;
use crate::support::*;

const FILE: &str = ".xmlpump/exchange.db";
const CALCULATOR: &str =
    "exchange: sqlite\nlisteners: [{name: calculator, capability: calculator.add}]";

fn sums(count: usize) -> String {
    (0..count).map(|n| add(n, 1) + "\n").collect()
}

#[test]
fn a_second_pump_is_refused() {
    let service = Service::start(&format!("{CALCULATOR}\nbus: {{listen: '127.0.0.1:0'}}"));
    let second = service.project.run(&["send", &add(1, 2)]);
    assert_eq!(second.code, 2);
    assert_holds(second.stderr, &["another pump is using it"]);
    assert_holds(service.client("").ask(&add(1, 2)), &["<result>3</result>"]);
}

#[test]
fn a_newer_a_foreign_and_a_damaged_file_are_refused_untouched() {
    let sound = Project::new(CALCULATOR);
    assert_eq!(sound.pipe(&["send", "--lines"], sums(200)).code, 0);
    let sound = std::fs::read(sound.path(FILE)).unwrap();
    let patched = |at: usize, bytes: &[u8]| {
        let mut file = sound.clone();
        file[at..at + bytes.len()].copy_from_slice(bytes);
        file
    };
    // SQLite's header has `user_version` at byte 60 and `application_id` at byte 68.
    for (file, error) in [
        (patched(60, &[0, 0, 0, 99]), "version is 99"),
        (patched(68, b"else"), "some other program's"),
        (patched(sound.len() / 8192 * 4096, &[0xff; 8192]), "damaged"),
        (sound[..sound.len() / 2].to_vec(), "damaged"),
        (b"not a database at all".repeat(50), "damaged"),
    ] {
        let project = Project::new(CALCULATOR).with(FILE, &file);
        let ran = project.run(&["send", &add(1, 2)]);
        assert_eq!((ran.code, ran.stdout.as_str()), (2, ""));
        assert_holds(ran.stderr, &["exchange.db", error]);
        assert_eq!(project.run(&["exchange", "publish", "t", "x"]).code, 2);
        assert!(std::fs::read(project.path(FILE)).unwrap() == file, "{error}");
    }
}

#[test]
fn a_full_disk_stops_intake_and_keeps_every_reply_that_was_given() {
    let project = Project::new(CALCULATOR);
    let mut command = Command::new("sh");
    command.args([
        "-c",
        "trap '' XFSZ; ulimit -f 2000; exec \"$0\" send --lines",
        env!("CARGO_BIN_EXE_xmlpump"),
    ]);
    command
        .current_dir(project.path(""))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let ran = finish(&mut command, sums(20_000).as_bytes());
    assert_eq!(ran.code, 2);
    assert_holds(&ran.stderr, &["the disk may be full"]);
    assert_holds(&ran.stdout, &["code=\"cancelled\""]);
    let given = ran.stdout.matches("<result>").count();
    assert!((1..20_000).contains(&given));
    assert_eq!(project.exchange("read --topic calculator.reply").len(), given);
    assert_eq!(project.send(&add(1, 2))[0]["value"], 3);
    let count = |topic| project.exchange(&format!("read --topic calculator.{topic}")).len();
    assert_eq!(count("call"), count("reply"));
}

#[test]
fn retention_bounds_the_file_and_keeps_unclaimed_jobs() {
    let project =
        Project::new(&format!("{CALCULATOR}\ndurability: relaxed\nretention: {{max_bytes: 1MiB}}"));
    project.exchange("publish job.request wanted");
    assert_eq!(
        project.pipe(&["send", "--lines"], sums(5000)).stdout.matches("<result>").count(),
        5000
    );
    assert!(std::fs::metadata(project.path(FILE)).unwrap().len() < 3 << 19);
    let kept = project.await_topic("calculator.reply", 1);
    assert!(
        kept.contains(&"<result>5000</result>".into())
            && !kept.contains(&"<result>1</result>".into())
    );
    assert_eq!(project.await_topic("job.request", 1), ["wanted"]);
    let big = "x".repeat(1 << 20);
    let codes = [(); 2].map(|()| project.pipe(&["exchange", "publish", "job.request"], &big).code);
    assert_eq!(codes, [0, 2]);
}

#[test]
fn retention_deletes_by_age_while_the_pump_is_idle() {
    let service = Service::start(&format!(
        "{CALCULATOR}\nretention: {{max_age: 200ms}}\nbus: {{listen: '127.0.0.1:0'}}"
    ));
    assert_holds(service.client("").ask(&add(1, 2)), &["<result>3</result>"]);
    eventually("all is deleted", || service.project.exchange("read").is_empty());
}

#[test]
fn retention_takes_no_more_than_it_must_and_keeps_an_open_receipt() {
    let service = Service::start(
        "retention: {max_bytes: 1MiB}
listeners:
  - {name: big, io: text, exec: [sh, -c, 'yes | head -c 200000']}
  - {name: timer, capability: timer.sleep}
bus: {listen: '127.0.0.1:0'}",
    );
    let (mut client, slow) = (service.client(""), identified("m", "<sleep><ms>50000</ms></sleep>"));
    client.send(&slow);
    client.next();
    for _ in 0..12 {
        let ran = service.project.run(&[
            "exchange",
            "request",
            "big",
            "--body",
            "<big/>",
            "--timeout-seconds",
            "30",
        ]);
        assert_eq!((ran.code, ran.stdout.len()), (0, 200_017));
    }
    assert!(service.project.exchange("read --topic timer.call").is_empty());
    client.send(&slow);
    assert_holds(client.next(), &["duplicate=\"true\""]);
}

/// Small messages are in segments or the log, and large or published ones in rows of their own.
#[test]
fn readers_see_one_sequence_wherever_a_message_is_kept() {
    const COUNT: usize = 2400;
    let project = Project::new(&format!(
        "exchange: sqlite\ndurability: relaxed\nlisteners:
  - {{name: calculator, capability: calculator.add}}
  - {{name: timer, capability: timer.sleep}}
bus: {{listen: '127.0.0.1:0'}}\n{ADMIN}"
    ));
    let slow = on("slow", "<sleep><ms>300</ms></sleep>");
    let large = format!("<add><a>{}</a><b>1</b></add>", "0".repeat(40_000));
    let lines = format!("{slow}\n{}{large}\n", sums(COUNT));
    assert_eq!(project.pipe(&["send", "--lines"], lines).code, 0);
    project.exchange("publish note between");
    let service = Service::in_project(project);
    assert_holds(service.client("").ask(&add(COUNT, 1)), &["<result>"]);

    let all = service.project.exchange("read");
    let bodies = |topic: &str| -> Vec<_> {
        let own = all.iter().filter(|message| message["topic"] == topic);
        own.map(|message| message["body"].as_str().unwrap().to_owned()).collect()
    };
    let mut calls: Vec<_> = (0..=COUNT).map(|n| add(n, 1)).collect();
    calls.insert(COUNT, large);
    assert!(bodies("calculator.call") == calls);
    assert!(service.project.await_topic("calculator.reply", 1) == bodies("calculator.reply"));
    assert_eq!((all.len(), &all[all.len() - 3]["body"]), (2 * calls.len() + 3, &"between".into()));

    let is_rare = |body: &str| body.contains("sleep") || body.len() > 1000;
    let rare = all.iter().filter(|message| is_rare(message["body"].as_str().unwrap()));
    for message in rare.chain([&all[COUNT], &all[all.len() - 1]]) {
        let id = message["id"].as_str().unwrap();
        let tree = service.project.exchange(&format!("inspect --message {id}"));
        assert_eq!(tree[0]["body"], message["body"]);
        assert!(tree.iter().all(|node| node["claims"][0]["status"] == "completed"), "{id}");
        let conversation = message["conversation_id"].as_str().unwrap();
        assert_eq!(
            service.project.exchange(&format!("read --conversation {conversation}")).len(),
            2
        );
    }
    assert_holds(service.admin(&["search-messages", "<A>7</A>"]), &["<add><a>7</a><b>1</b></add>"]);
}
