//! Restores, timers, approvals and shutdown on a durable exchange.

use std::collections::HashSet;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};
use xmlpump::Code;

use crate::network::*;
use crate::support::*;

const BUS: &str = "bus: {listen: '127.0.0.1:0'}";
const TIMER: &str = "{name: timer, capability: timer.sleep}";
/// It notes that it has begun, and ends once there is a file `go`.
const GATED: &str = "name: gated, io: text, \
    exec: [sh, -c, 'cat >> begun; until test -e go; do sleep 0.05; done; echo ok']";

fn sleep(ms: u32) -> String {
    format!("<sleep><ms>{ms}</ms></sleep>")
}

/// Sends a message, and waits for its receipt.
fn store(client: &mut Socket, id: &str, payload: &str) {
    client.send(&identified(id, payload));
    assert_holds(client.next(), &["<stored"]);
}

#[test]
fn dead_letters_in_a_row_all_end_with_no_event_between_them() {
    let project = Project::new(&format!("listeners: [{{{GATED}}}]\nlimits: {{max_attempts: 1}}"));
    (0..12).for_each(|_| drop(project.exchange("publish gated <gated>x</gated>")));
    let pump = project.spawn(&["run"]);
    eventually("all run", || project.read("begun").len() == 12);
    drop(pump);
    let _pump = project.spawn(&["run"]);
    assert_eq!(project.await_topic("gated.failed", 12).len(), 12);
}

#[test]
fn ids_never_repeat_after_a_restore() {
    const FILE: &str = ".xmlpump/exchange.db";
    let project = Project::new(
        "exchange: sqlite\nlisteners: [{name: id, io: text, exec: [printenv, XMLPUMP_DELIVERY]}]",
    );
    let mut seen = HashSet::new();
    // The first backup is of a store that has no message yet.
    assert_eq!(project.pipe(&["send", "--lines"], "").code, 0);
    for _ in 0..2 {
        let backup = std::fs::read(project.path(FILE)).unwrap();
        for _ in 0..3 {
            project.write(FILE, &backup);
            assert!(seen.insert(project.send("<id/>")[0]["value"].to_string()), "{seen:?}");
        }
    }
}

#[test]
fn neither_histories_nor_large_messages_push_out_a_receipt() {
    let service = Service::start(&format!(
        "retention: {{max_bytes: 1MiB}}
listeners:
  - {{name: once, exec: [sh, -c, 'echo ran >> runs; echo \"<ok/>\"']}}
  - {{name: keeper, exec: [echo, <kept/>], on_reply: handle}}\n{BUS}"
    ));
    let mut client = service.client("");
    let fill = |client: &mut Socket, from: usize| {
        for n in from..from + 16 {
            client.ask(&on(n, &format!("<keeper>{}</keeper>", "x".repeat(100_000))));
        }
    };
    fill(&mut client, 0);
    client.ask(&identified("m", "<once/>"));
    client.ask(&on("small", "<keeper/>"));
    assert_holds(client.ask(&identified("m", "<once/>")), &["duplicate=\"true\"", "<ok>"]);
    fill(&mut client, 16);
    assert_holds(
        client.ask(&identified("m", "<once/>")),
        &["duplicate=\"true\"", "code=\"limit\"", "has run already"],
    );
    assert_eq!(service.project.read("runs"), "ran\n");
}

#[test]
fn receipts_have_a_bound_of_their_own() {
    let yaml = |size| {
        format!(
            "exchange: sqlite\ndurability: relaxed\nretention: {{max_bytes: {size}}}
listeners: [{{name: calculator, capability: calculator.add}}]"
        )
    };
    let project = Project::new(&yaml("1MiB"));
    let lines: String = (0..9000).map(|n| identified(n, &add(n, 1)) + "\n").collect();
    let fill = |project: &Project| {
        let sums = project.pipe(&["send", "--lines"], &lines).stdout;
        assert_eq!(sums.matches("<result>").count(), 9000);
    };
    fill(&project);
    assert!(std::fs::metadata(project.path(".xmlpump/exchange.db")).unwrap().len() < 2 << 20);
    let again = |n| project.run(&["send", &identified(n, &add(0, 0))]).stdout;
    assert_holds(again(8999), &["<result>9000</result>"]);
    assert_holds(again(0), &["<result>0</result>"]);

    let project = Project::new(&yaml("64MiB"));
    fill(&project);
    project.write("organism.yaml", yaml("1MiB"));
    project.send(&add(1, 2));
    assert_eq!(project.run(&["exchange", "publish", "note", "there is room"]).code, 0);
}

#[test]
fn approval_that_is_added_later_holds_the_calls_that_are_queued() {
    let yaml = |more| format!("listeners: [{{{GATED}, max_concurrent: 1{more}}}]\n{BUS}\n{ADMIN}");
    for is_reload in [true, false] {
        let mut service = Service::start(&yaml(""));
        let mut client = service.client("");
        for id in ["a", "b", "c"] {
            store(&mut client, id, &format!("<gated>{id}</gated>"));
        }
        eventually("the first runs", || service.project.read("begun") == "a");
        service.project.write("organism.yaml", yaml(", approval: required"));
        match is_reload {
            true => assert!(service.admin(&["hot-reload"]).get("error").is_none()),
            false => service = service.crash(),
        }
        let held = || service.admin(&["approvals"])["approvals"]["call"].take();
        eventually("two are held", || held().as_array().is_some_and(|held| held.len() == 2));
        service.project.write("go", "");
        let held = held();
        service.admin(&["deny", held[0]["id"].as_str().unwrap()]);
        service.admin(&["approve", held[1]["id"].as_str().unwrap()]);
        eventually("the last has run", || service.project.read("begun").contains('c'));
        assert_eq!(service.project.read("begun").replace('a', ""), "c");
    }
}

#[test]
fn a_reload_that_takes_a_tool_away_denies_the_calls_that_are_queued() {
    let yaml = |tools| {
        format!(
            "listeners:
  - {{{GATED}, max_concurrent: 1}}
  - {{name: front, exec: [echo, <gated>a</gated><gated>b</gated>], tools: [{tools}]}}\n{BUS}\n{ADMIN}"
        )
    };
    let service = Service::start(&yaml("gated"));
    let mut client = service.client("");
    client.send("<front/>");
    eventually("the first runs", || service.project.read("begun") == "a");
    service.project.write("organism.yaml", yaml(""));
    service.admin(&["hot-reload"]);
    assert_holds(client.next(), &["code=\"denied\"", "a reload"]);
    service.project.write("go", "");
    assert_holds(client.next(), &["<result>ok"]);
    assert_holds(client.next(), &["<done"]);
    assert_eq!(service.project.read("begun"), "a");
}

#[test]
fn a_reply_that_is_read_back_has_the_json_that_it_had() {
    let service = Service::start(&format!(
        r#"listeners:
  - {{name: calculator, capability: calculator.add}}
  - {{name: open, io: json, exec: [echo, '{{"n": 1, "all": [true], "none": null, "text": "2"}}']}}
  - {{name: typed, exec: [echo, <found><n>7</n><all>1</all></found>], returns: [found]}}
types: {{found: {{fields: {{n: integer, all: [double]}}}}}}
{BUS}"#
    ));
    let values = |service: &Service| {
        [("sum", add(4018, 1)), ("open", "<open/>".into()), ("typed", "<typed/>".into())].map(
            |(id, payload)| {
                let (_, body) =
                    service.http("POST /messages?format=json", &identified(id, &payload));
                let mut frames = body.lines().map(|line| line.parse::<Value>().unwrap());
                frames.find_map(|frame| frame.get("value").cloned()).unwrap()
            },
        )
    };
    let first = values(&service);
    let open = json!({"n": 1, "all": [true], "none": null, "text": "2"});
    assert_eq!(first, [json!(4019), open, json!({"n": 7, "all": [1]})]);
    assert_eq!(values(&service), first);
    assert_eq!(values(&service.crash()), first);
}

#[test]
fn recovered_work_runs_side_by_side_after_several_crashes() {
    let mut service = Service::start(&format!("listeners: [{{{GATED}}}]\n{BUS}"));
    let mut client = service.client("");
    ["a", "b", "c"].iter().for_each(|id| store(&mut client, id, "<gated>x</gated>"));
    for starts in 1..=5 {
        eventually("all three run", || service.project.read("begun").len() == 3 * starts);
        service = service.crash();
    }
}

#[test]
fn a_second_signal_ends_the_process_and_costs_no_attempt() {
    let mut service =
        Service::start(&format!("listeners: [{{{GATED}}}]\nlimits: {{max_attempts: 1}}\n{BUS}"));
    store(&mut service.client(""), "m", "<gated>x</gated>");
    for starts in 1..=3 {
        eventually("it runs", || service.project.read("begun").len() == starts);
        service.live.signal(Signal::TERM);
        service.live.logged("interrupt again");
        service.live.signal(Signal::TERM);
        assert_eq!(service.live.exit_code(), 130);
        service = Service::in_project(service.project);
    }
    service.project.write("go", "");
    assert_holds(service.client("").ask(&identified("m", "<gated/>")), &["<result>ok"]);
}

#[test]
fn a_timer_is_due_at_its_stored_time_however_often_the_pump_restarts() {
    let mut service = Service::start(&format!("listeners: [{TIMER}]\n{BUS}"));
    store(&mut service.client(""), "m", &sleep(5000));
    // No pump lives for as long as the timer takes.
    eventually("it has fired", || {
        std::thread::sleep(Duration::from_millis(2500));
        service.live.child.kill().and_then(|()| service.live.child.wait()).unwrap();
        let has_fired = !service.project.exchange("read --topic timer.reply").is_empty();
        service.live = service.project.spawn(&["run"]);
        service.live.logged("is running");
        has_fired
    });
}

#[test]
fn a_long_timer_holds_no_slot_and_does_not_hold_up_a_shutdown() {
    let mut service = Service::start(&format!(
        "listeners: [{TIMER}, {{name: calculator, capability: calculator.add}}]
limits: {{max_concurrent: 1}}\n{BUS}\n{ADMIN}"
    ));
    let mut client = service.client("");
    ["a", "b"].iter().for_each(|id| store(&mut client, id, &sleep(86_400_000)));
    assert_holds(client.ask(&add(1, 2)), &["<result>3</result>"]);
    assert_holds(client.ask(&sleep(1)), &["<result>1</result>"]);
    service.live.signal(Signal::TERM);
    assert_eq!(service.live.exit_code(), 0);
    let service = Service::in_project(service.project);
    assert_eq!(service.admin(&["status"])["status"]["open"], 2);
}

#[test]
fn a_call_that_is_queued_behind_a_long_wait_does_not_hold_up_a_shutdown() {
    for call in [sleep(3_600_000), "<risky/>".into()] {
        let mut service = Service::start(&format!(
            "listeners:
  - {TIMER}
  - {{name: risky, exec: [cat], approval: required}}
  - {{name: front, exec: [echo, '{call}'], tools: [timer, risky], on_reply: handle}}\n{BUS}\n{ADMIN}"
        ));
        let mut client = service.client("");
        for id in ["a", "b"] {
            store(&mut client, id, "<thread>t</thread><front/>");
        }
        service.live.signal(Signal::TERM);
        assert_eq!(service.live.exit_code(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_timer_has_no_timeout_unless_it_is_given_one() {
    let yaml = format!(
        "listeners: [{TIMER}, {{name: brief, capability: timer.sleep, root_tag: nap, timeout: 2s}}]"
    );
    let (running, began) = (start(&yaml, []).await, tokio::time::Instant::now());
    assert_eq!(xml(&running.ask(&sleep(7_200_000)).await), ["<result>7200000</result>"]);
    assert_eq!(codes(&running.ask("<nap><ms>9000</ms></nap>").await), [Some(Code::Timeout)]);
    assert_eq!(began.elapsed().as_secs(), 7202);

    let (client, mut events) = running.connect("app");
    client.send(&sleep(7_200_000)).await;
    running.drain().await.unwrap();
    assert_eq!(codes(&[next_reply(&mut events).await]), [Some(Code::Cancelled)]);
}

crate::nats::also_on_nats!(
    a_reply_that_is_read_back_has_the_json_that_it_had,
    a_timer_is_due_at_its_stored_time_however_often_the_pump_restarts,
);
