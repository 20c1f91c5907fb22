//! `memory`.

use serde_json::Value;

use crate::file_tools::{Interrupted, call, values};
use crate::network::*;
use crate::support::*;

fn memory(field: &str, text: &str) -> String {
    call("memory", &[(field, text)])
}

fn ids(reply: &Value) -> Vec<u64> {
    let notes = reply["note"].as_array().into_iter().flatten();
    notes.map(|note| note["id"].as_u64().unwrap()).collect()
}

#[test]
fn notes_are_kept_searched_forgotten_and_bounded() {
    let exchange = crate::nats::default_exchange().unwrap_or("exchange: memory".into());
    let yaml = format!("listeners: [{{name: m, capability: memory, max_bytes: 300}}]\n{exchange}");
    let long = "x".repeat(80);
    let replies = values(
        &Project::new(&yaml),
        &[
            memory("remember", "Ada prefers <tea> & cake"),
            memory("remember", "Ada's order is late"),
            memory("remember", "Ada lives in 東京都"),
            memory("remember", "Ada's order is late"),
            memory("recall", "ADA preferences"),
            memory("recall", "東京"),
            memory("recall", "coffee"),
            memory("remember", &long),
            call("memory", &[("forget", "2"), ("remember", &long), ("recall", "")]),
            call("memory", &[("forget", "1"), ("forget", "9")]),
            "<memory/>".into(),
        ],
    );
    assert_eq!(Vec::from_iter(replies[..4].iter().map(|own| &own["remembered"])), [1, 2, 3, 2]);
    assert_eq!([4, 5, 6].map(|at| ids(&replies[at])), [vec![1, 3, 2], vec![3], vec![]]);
    assert_eq!(replies[4]["note"][0]["text"], "Ada prefers <tea> & cake");
    assert_eq!(replies[7]["code"], "limit");
    assert_eq!([&replies[8]["remembered"], &replies[8]["total"]], [4, 3]);
    assert_holds(&replies[9]["error"], &["no note 9"]);
    assert_eq!(ids(&replies[10]), [4, 3, 1]);
}

#[test]
fn notes_outlast_a_crash_and_retention_and_are_kept_apart() {
    let service = Service::start(
        "listeners:
  - {name: own, capability: memory, root_tag: own}
  - {name: work, capability: memory, root_tag: work, scope: agent}
  - {name: a, exec: [sed, -E, 's/<(.?)a>/<\\1own>/g'], tools: [own]}
  - {name: b, exec: [sed, -E, 's/<(.?)b>/<\\1work>/g'], tools: [work]}
  - {name: c, exec: [sed, -E, 's/<(.?)c>/<\\1work>/g'], tools: [work]}
retention: {max_age: 1s}
bus:
  listen: '127.0.0.1:0'
  clients: [{name: app, token_env: APP_TOKEN, tools: all}, {name: other, token_env: OTHER_TOKEN, tools: all}]",
    );
    let ask = |service: &Service, user: &str, payload: &str| {
        service.http(&format!("POST /messages\nAuthorization: Bearer {user}-secret"), payload).1
    };
    assert_holds(ask(&service, "app", "<a><remember>tea</remember></a>"), &["<remembered>1<"]);
    assert_holds(ask(&service, "app", "<b><remember>plan</remember></b>"), &["<remembered>1<"]);
    let service = service.crash();
    eventually("retention has taken the calls", || {
        std::thread::sleep(std::time::Duration::from_millis(500));
        service.project.exchange("read --topic own.call").is_empty()
    });
    assert_holds(ask(&service, "app", "<own/>"), &["<text>tea<", "<total>1<"]);
    assert_holds(ask(&service, "other", "<a></a>"), &["<total>0<"]);
    assert_holds(ask(&service, "other", "<b></b>"), &["<text>plan<"]);
    assert_holds(ask(&service, "app", "<c></c>"), &["<total>0<"]);
}

#[test]
fn a_call_that_runs_again_after_a_crash_is_applied_once() {
    let yaml = "listeners: [{name: m, capability: memory, scope: shared, approval: required}]";
    let project = Project::new(&format!("{yaml}\n{ADMIN}"));
    project.write("open.yaml", yaml.replace("required", "none"));
    let send = |project: &Project, payload: &str| {
        project.run(&["-c", "open.yaml", "send", payload]).stdout
    };
    send(&project, &memory("remember", "old"));
    let first =
        Interrupted::hold(project, "m", &call("memory", &[("forget", "1"), ("remember", "new")]));
    assert_holds(first.finish(), &["<remembered>2<", "<total>1<"]);
    assert_holds(send(&first.service.project, &memory("forget", "2")), &["<total>0<"]);
    assert_holds(first.rewind().finish(), &["<remembered>2<", "<forgotten>1<", "<total>0<"]);
}

#[test]
fn processes_that_write_at_once_lose_no_note() {
    let project = Project::new("listeners: [{name: m, capability: memory}]");
    let notes =
        |who: &str| (0..20).map(|n| memory("remember", &format!("{who} {n}"))).collect::<String>();
    let mut both = ["a", "b"].map(|who| project.spawn(&["send", &notes(who)]));
    assert_eq!(both.each_mut().map(Live::exit_code), [0, 0]);
    assert_eq!(project.send("<memory/>")[0]["value"]["total"], 40);
}

#[test]
#[cfg(feature = "nats")]
#[ignore = "needs nats-server: run scripts/test-full"]
fn notes_larger_than_a_nats_message_are_stored_once() {
    let server = crate::nats::Server::start("max_payload: 16KB");
    let yaml = format!("listeners: [{{name: m, capability: memory}}]\n{}", server.yaml());
    let (project, long) = (Project::new(&yaml), "x".repeat(40_000));
    let calls = [&long, "a", "b"].map(|note| memory("remember", note));
    let replies = values(&project, &[&calls[..], &[memory("recall", "xxx")]].concat());
    assert_eq!(replies[3]["note"][0]["text"], long);
    let count = |subjects: &str| {
        let filter = format!(r#"{{"subjects_filter": "xmlpump.organism.journal.{subjects}"}}"#);
        let info = server.request("$JS.API.STREAM.INFO.xmlpump_organism_journal", &filter);
        info["state"]["subjects"].as_object().unwrap().values().flat_map(Value::as_u64).sum::<u64>()
    };
    assert_eq!([count("value.>"), count("pieces.value.>")], [1, 3]);
}

crate::nats::also_on_nats!(
    notes_are_kept_searched_forgotten_and_bounded,
    notes_outlast_a_crash_and_retention_and_are_kept_apart,
    processes_that_write_at_once_lose_no_note,
);
