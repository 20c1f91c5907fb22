//! `process` listeners, with shell scripts as the warm children.

use serde_json::json;

use crate::support::*;

/// `body` runs for each request, with the request in `$line` and its id in `$id`.
fn warm(settings: &str, body: &str) -> Project {
    let yaml = format!(
        "listeners:\n  - {{name: warm, process: [sh, warm.sh], {settings}}}\n  - {{name: calculator, capability: calculator.add}}\nlimits: {{max_message_bytes: 1MiB}}"
    );
    let script = format!(
        "echo $$ >> pids\nanswer() {{ echo \"{{\\\"id\\\":$id,$1}}\"; }}\nwhile read -r line; do id=${{line#*:}}; id=${{id%%,*}}\n{body}\ndone; echo bye > ended"
    );
    Project::new(&yaml).with("warm.sh", script)
}

#[test]
fn one_child_serves_all_and_answers_are_matched_by_id() {
    // It holds each odd request back until it has answered the next.
    let project = warm(
        "",
        r#"text=${line#*<warm>}; reply="\"value\":\"${text%%<*}\""
        if [ -z "$held" ]; then held=$(answer "$reply"); else answer "$reply"; echo "$held"; held=; fi"#,
    );
    let lines: String = (1..=40).map(|n| format!("<warm>{n}</warm>\n")).collect();
    let replies = project.pipe(&["send", "--lines", "--json"], lines).json();
    assert_eq!(replies.len(), 40);
    assert!(replies.iter().all(|reply| reply["value"] == reply["thread"]));
    assert_eq!(
        (project.read("pids").lines().count(), project.read("ended").as_str()),
        (1, "bye\n")
    );
}

#[test]
fn a_child_calls_its_tools_and_gets_their_replies() {
    let project = warm(
        "tools: [calculator], on_reply: handle, max_concurrent: 1, fields: {n: integer}",
        r#"echo "$line" >> requests
        case $line in *'"history":[]'*) answer '"calls":[{"to":"calculator","value":{"a":4,"b":5}}]';;
        *) answer '"payload":"<total>a & b</total>"';; esac"#,
    );
    assert_eq!(project.send("<warm><n>4</n></warm>")[0]["payload"], "<total>a &amp; b</total>");
    let requests: Vec<serde_json::Value> =
        project.read("requests").lines().map(|line| line.parse().unwrap()).collect();
    assert_eq!((&requests[0]["value"], &requests[0]["from"]), (&json!({"n": 4}), &json!("cli")));
    assert_eq!(
        (&requests[1]["kind"], &requests[1]["value"], &requests[1]["thread"]),
        (&json!("reply"), &json!(9), &requests[0]["thread"])
    );
    assert_eq!(requests[1]["history"][0]["value"], json!({"n": 4}));
}

#[test]
fn a_child_that_dies_hangs_or_floods_costs_one_huh_and_is_replaced() {
    for (trouble, expected) in [
        ("echo oh no >&2; exit 7", "exit status: 7: oh no"),
        ("sleep 600", "timeout"),
        ("yes | tr -d '\\n'", "limit"),
    ] {
        let project = warm(
            "timeout: 2s",
            &format!(
                "case $line in *trouble*) echo $$ > first; {trouble};; esac; answer '\"value\":1'"
            ),
        );
        let mut live = project.spawn(&["send", "--lines"]);
        live.say("<warm>trouble</warm>");
        assert_holds(live.line(), &["<huh", expected]);
        project.await_death("first");
        live.say("<warm/>");
        assert_holds(live.line(), &["<result>1</result>"]);
    }
}

#[test]
fn the_request_that_is_queued_behind_a_hung_one_goes_to_a_new_child() {
    let project = warm(
        "timeout: 2s, max_concurrent: 1",
        "case $line in *trouble*) sleep 600;; esac; answer '\"value\":1'",
    );
    let replies =
        project.pipe(&["send", "--lines", "--json"], "<warm>trouble</warm>\n<warm/>").json();
    let roots: Vec<_> = replies.iter().map(|reply| &reply["root"]).collect();
    assert_eq!(roots, ["huh", "result"]);
}

#[test]
fn a_child_that_cannot_start_is_not_restarted_in_a_tight_loop() {
    let project = Project::new(
        "listeners: [{name: warm, process: [sh, -c, 'echo x >> starts; exit 1'], timeout: 20ms}]",
    );
    let replies = project
        .pipe(&["send", "--lines", "--json", "--in-flight", "1"], "<warm/>\n".repeat(30))
        .json();
    assert!(replies.len() == 30 && replies.iter().all(|reply| reply["root"] == "huh"));
    assert!(project.read("starts").lines().count() < 20);
}

#[test]
fn errors_and_stray_lines_do_not_end_the_child() {
    let project = warm(
        "",
        r#"echo debugging; case $line in *unlucky*) answer '"error":"no <luck>"';; *typo*) answer '"result":1';; *) answer '"value":1';; esac"#,
    );
    let ran = project.pipe(
        &["send", "--lines", "--json", "--in-flight", "1"],
        "<warm>unlucky</warm>\n<warm>typo</warm>\n<warm/>\n",
    );
    let replies = ran.json();
    assert_eq!(
        (&replies[0]["value"]["error"], &replies[2]["value"]),
        (&json!("no <luck>"), &json!(1))
    );
    assert_holds(&replies[1]["value"]["error"], &["result", "none of"]);
    assert_holds(ran.stderr, &["debugging"]);
    assert_eq!(project.read("pids").lines().count(), 1);
}
