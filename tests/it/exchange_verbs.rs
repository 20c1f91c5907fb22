//! `xmlpump exchange`: publishing and reading.

use serde_json::json;

use crate::support::*;

#[test]
fn a_body_is_any_text_and_a_child_joins_its_parents_conversation() {
    let project = Project::empty();
    let body = "-x '); DROP TABLE messages; <&\u{1}é\r\n\n";
    let about = ["--producer", "me", "--metadata-json", r#"{"n":1}"#, "--meta", "k=a=b", "--json"];
    let first = project
        .pipe(
            &[&["exchange", "--database", "a/x.db", "publish", "notes"], &about[..]].concat(),
            body,
        )
        .json()
        .remove(0);
    let id = first["id"].as_str().unwrap();
    project.exchange(&format!("--database a/x.db publish other child --parent-id {id}"));
    project.exchange("--database a/x.db publish notes apart");
    let read = project.exchange(&format!("--database a/x.db read --conversation {id}"));
    assert_eq!((read.len(), &read[0], &read[1]["parent_id"]), (2, &first, &first["id"]));
    assert_eq!(
        json!([first["body"], first["producer"], first["metadata"]]),
        json!([body, "me", {"n": 1, "k": "a=b"}])
    );
    assert_eq!(project.exchange("--database a/x.db read --topic notes").len(), 2);
    assert!(!project.path(".xmlpump").exists());

    let tree =
        project.run(&["exchange", "--database", "a/x.db", "inspect", "--conversation", id]).stdout;
    assert_holds(&tree, &[&format!("notes {id} by me"), "\n  other ", "\n    | child"]);
    assert!(!tree.contains('\u{1}'));
}

#[test]
fn bad_arguments_are_refused_and_publish_nothing() {
    let project = Project::empty();
    for (words, error) in [
        ("publish t x --parent-id nope", "there is no message nope"),
        ("publish t x --meta k", "K=V"),
        ("publish t x --metadata-json [1]", "JSON object"),
        ("inspect --message nope", "there is no message"),
        ("run --topic t --success-topic t --failure-topic f -- cat", "never end"),
        ("run --topic t --success-topic s --failure-topic f -- no-such-program", "not found"),
    ] {
        let ran =
            project.run(&["exchange"].into_iter().chain(words.split(' ')).collect::<Vec<_>>());
        assert_eq!(ran.code, 2, "{words}");
        assert_holds(ran.stderr, &[error]);
    }
    assert!(project.exchange("read").is_empty());
}

#[test]
fn a_follower_is_woken_by_the_signal_alone() {
    let project = Project::empty();
    project.exchange("publish t old");
    let follower =
        project.spawn(&["exchange", "read", "--topic", "t", "--follow", "--recheck-ms", "600000"]);
    assert!(follower.line().ends_with("\tt\told"));
    project.exchange("publish t new");
    assert!(follower.line().ends_with("\tt\tnew"));
}

#[test]
fn check_and_notify_report_how_requests_ended() {
    let project = Project::empty();
    let ids = ["good", "bad", "open"].map(|body| {
        project.exchange(&format!("publish job.request {body}"))[0]["id"]
            .as_str()
            .unwrap()
            .to_owned()
    });
    project.exchange(&format!("publish job.done yes --conversation-id {}", ids[0]));
    project.exchange(&format!("publish job.failed no --parent-id {}", ids[1]));
    let checked = ids.each_ref().map(|id| {
        let ran = project.run(&[
            "exchange",
            "check",
            "--conversation-id",
            id,
            "--success-topic",
            "job.done",
            "--failure-topic",
            "job.failed",
            "--json",
        ]);
        json!([ran.code, ran.json()[0]["state"]])
    });
    assert_eq!(json!(checked), json!([[0, "success"], [1, "failure"], [0, "pending"]]));
    let notices = project.exchange("notify --once");
    assert_eq!(notices.iter().map(|notice| &notice["body"]).collect::<Vec<_>>(), ["yes", "no"]);
    assert!(project.exchange("notify --once").is_empty());
    let watcher = project.spawn(&["exchange", "notify"]);
    project.exchange(&format!("publish job.request.timed_out late --parent-id {}", ids[2]));
    assert_holds(watcher.line(), &[&ids[2], "timed_out"]);
}

#[test]
fn a_payload_on_a_listeners_topic_reaches_the_organism() {
    let project = Project::new("listeners: [{name: calculator, capability: calculator.add}]");
    project.exchange("publish calculator <add><a>1</a><b>1</b></add>");
    let _pump = project.spawn(&["run"]);
    assert_eq!(project.await_topic("calculator.done", 1), ["<result>2</result>"]);
    let ask = |body| {
        project.pipe(
            &[
                "exchange",
                "request",
                "calculator",
                "--success-topic",
                "sums",
                "--failure-topic",
                "faults",
            ],
            body,
        )
    };
    let (good, bad) = (ask("<add><a>2</a><b>3</b></add>"), ask("<add><a>x</a><b>3</b></add>"));
    assert_eq!((good.code, good.stdout.as_str(), bad.code), (0, "<result>5</result>", 1));
    assert_holds(bad.stdout, &["invalid-payload"]);
}

crate::nats::also_on_nats!(
    bad_arguments_are_refused_and_publish_nothing,
    a_follower_is_woken_by_the_signal_alone,
    check_and_notify_report_how_requests_ended,
    a_payload_on_a_listeners_topic_reaches_the_organism,
);
