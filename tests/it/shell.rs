//! `shell.run`.

use serde_json::json;

use crate::file_tools::{call, values};
use crate::support::*;

fn project(settings: &str) -> Project {
    let yaml = format!("listeners: [{{name: sh, capability: shell.run, folder: w, {settings}}}]");
    Project::new(&yaml).with("w/here", "")
}

fn shell(command: &str) -> String {
    call("shell", &[("command", command)])
}

#[test]
fn it_gives_the_status_and_both_streams_within_their_bound() {
    let replies = values(
        &project("max_bytes: 1KiB"),
        &[
            shell("echo ' <a> &' && ls; cat; echo oops >&2; exit 3"),
            shell(r"printf '\033[31mred\033[0m \377 \001'; kill -9 $$"),
            shell("echo first; yes | head -n 200000; echo last"),
        ],
    );
    assert_eq!(replies[0], json!({"status": 3, "stdout": " <a> &\nhere\n", "stderr": "oops\n"}));
    assert_eq!(replies[1], json!({"status": 137, "stdout": "red \u{fffd} \\u{1}", "stderr": ""}));
    let long = replies[2]["stdout"].as_str().unwrap();
    assert!(long.starts_with("first\n") && long.ends_with("y\nlast\n") && long.len() < 1100);
    assert_holds(long, &["[398987 bytes are left out here]"]);
}

#[test]
fn a_command_gets_only_the_variables_that_are_named() {
    let project = project("env: [WANTED]").with(".env", "FILE_KEY=hidden\nWANTED=given");
    let mut command = project.command(&["send", &shell("env")]);
    let output = finish(command.env("ANTHROPIC_API_KEY", "hidden"), b"").stdout;
    assert_holds(&output, &["WANTED=given", "XMLPUMP_DELIVERY="]);
    assert!(!output.contains("hidden"), "{output}");
}

#[test]
fn a_timeout_or_a_crash_kills_all_that_it_started() {
    let project = project("");
    let command = "echo begun; sleep 600 & echo $! > pid; wait";
    let late = project.send(&call("shell", &[("command", command), ("timeout", "3")])).remove(0);
    assert_eq!(late["value"]["code"], "timeout");
    assert_holds(&late["value"]["error"], &["killed after 3.0 s", "begun"]);
    project.await_death("w/pid");

    let live = project.spawn(&["send", &shell("sleep 600 & echo $! > second; wait")]);
    eventually("it runs", || project.read("w/second").ends_with('\n'));
    drop(live);
    project.await_death("w/second");
}

#[test]
fn check_names_what_a_tool_lacks() {
    let yaml = "listeners:
  - {name: a, capability: shell.run}
  - {name: b, capability: web.search}
  - {name: c, capability: web.search, provider: searxng}
  - {name: d, capability: web.fetch, allow_private: ['http://wiki']}
  - {name: e, capability: files.write}";
    assert_holds(
        Project::new(yaml).run(&["check"]).stderr,
        &[
            ":2: capability: it needs a folder",
            ":3: capability: it needs a provider",
            ":4: provider: searxng needs an endpoint",
            ":5: allow_private: expected a host",
            ":6: capability: it needs a folder",
        ],
    );
}

#[test]
fn by_default_all_of_a_large_output_is_kept() {
    let project = Project::new("listeners: [{name: shell, capability: shell.run, folder: .}]");
    let reply = project.send("<shell><command>seq 1000000 1162499</command></shell>").remove(0);
    assert_eq!(reply["value"]["stdout"].as_str().unwrap().len(), 1_300_000);
}
