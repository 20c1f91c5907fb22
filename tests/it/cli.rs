//! The commands, their exit codes, and signals.

use std::io::{BufRead, BufReader, Write};

use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

const ADD: &str = "<add><a>2</a><b>3</b></add>";

#[test]
fn it_runs_in_an_empty_folder_and_leaves_only_the_exchange_there() {
    let project = Project::empty();
    let ran = project.run(&["send", &format!("<message><thread>t</thread>{ADD}</message>")]);
    assert_eq!(
        (ran.code, ran.stdout.as_str()),
        (0, "<message><from>calculator</from><thread>t</thread><result>5</result></message>\n")
    );
    assert_eq!(std::fs::read_dir(project.path("")).unwrap().count(), 0);
    assert_holds(project.pipe(&[], ADD).stdout, &["<result>5</result>"]);
    assert_eq!(std::fs::read_dir(project.path("")).unwrap().count(), 1);
    assert!(project.path(".xmlpump/exchange.db").exists());
}

#[test]
fn lines_are_labelled_by_number_and_a_huh_makes_the_exit_code_1() {
    let ran = Project::empty().pipe(
        &["send", "--lines", "--json", "--in-flight", "1"],
        format!("{ADD}\n\nnonsense\r\n{ADD}"),
    );
    let replies = ran.json();
    assert_eq!(
        replies[0],
        json!({"from": "calculator", "thread": "1", "root": "result", "payload": "<result>5</result>", "value": 5})
    );
    assert_eq!(
        (ran.code, &replies[1]["thread"], &replies[1]["root"], &replies[2]["thread"]),
        (1, &json!("3"), &json!("huh"), &json!("4"))
    );
}

#[test]
fn bad_usage_exits_with_2() {
    for arguments in [
        &["sned"][..],
        &["send", "--in-flight", "0"],
        &["-c", "absent.yaml", "check"],
        &["validate", "--schema", "absent.xsd", "x"],
        &["c14n", "absent.xml"],
    ] {
        let ran = Project::empty().run(arguments);
        assert_eq!(
            (ran.code, ran.stdout.as_str(), ran.stderr.is_empty()),
            (2, "", false),
            "{arguments:?}"
        );
    }
}

#[test]
fn init_writes_a_starter_and_never_overwrites() {
    let project = Project::empty();
    assert_eq!(project.run(&["init"]).code, 0);
    assert_holds(project.run(&["check"]).stdout, &["starter: ok"]);
    project.write("organism.yaml", "mine");
    assert_eq!((project.run(&["init"]).code, project.read("organism.yaml").as_str()), (2, "mine"));
}

#[test]
fn in_the_wrong_folder_each_command_says_so() {
    let project = Project::empty().with("organism.yml", "listeners: []");
    for arguments in [&["check"][..], &["graph"], &["send", "<mine/>"]] {
        assert_holds(project.run(arguments).stderr, &["there is no organism.yaml in this folder"]);
    }
    assert_eq!(project.run(&["check", "-c", "organism.yml"]).stderr, "");
    assert_holds(project.run(&["admin", "status"]).stderr, &["organism.yaml does not exist"]);
    project.run(&["init"]);
    assert_holds(project.run(&["admin", "status"]).stderr, &["is it running?"]);
}

#[test]
fn graph_version_and_completions() {
    let project = Project::new(
        "listeners: [{name: a, exec: [cat], tools: [b]}, {name: b, capability: calculator.add}]",
    );
    assert_eq!(
        project.run(&["graph"]).stdout,
        "a <a> [exec]\n  -> b\nb <add> [calculator.add] returns <result>\n"
    );
    assert_holds(
        project.run(&["graph", "--format", "dot"]).stdout,
        &["digraph", "\"a\" -> \"b\";"],
    );
    assert_holds(
        project.run(&["graph", "--format", "mermaid"]).stdout,
        &["flowchart", "n0 --> n1"],
    );
    assert_eq!(
        project.run(&["--version"]).stdout,
        format!("xmlpump {}\n", env!("CARGO_PKG_VERSION"))
    );
    assert_holds(project.run(&["completions", "bash"]).stdout, &["_xmlpump", "--in-flight"]);
}

#[test]
fn a_closed_stdout_ends_quietly() {
    for arguments in [&["send", "--lines"][..], &["run"]] {
        let project = Project::empty();
        let mut child = project.command(arguments).spawn().unwrap();
        let mut stdin = child.stdin.take().unwrap();
        std::thread::spawn(move || while writeln!(stdin, "{ADD}").is_ok() {});
        BufReader::new(child.stdout.take().unwrap()).read_line(&mut String::new()).unwrap();
        let output = child.wait_with_output().unwrap();
        assert_eq!(
            (output.status.code(), String::from_utf8(output.stderr).unwrap().as_str()),
            (Some(0), "")
        );
    }
}

const GATED: &str = "listeners:
  - {name: console, capability: console}
  - {name: gate, exec: [sh, -c, 'echo $$ > pid; until [ -e open ]; do sleep 0.02; done; echo \"<through/>\"']}";

fn interrupted(project: &Project, arguments: &[&str], signal: Signal) -> Live {
    let mut live = project.spawn(arguments);
    live.say("<gate/>");
    eventually("the handler runs", || project.path("pid").exists());
    live.signal(signal);
    live.logged("finishing the work in progress");
    live
}

#[test]
fn the_first_signal_drains() {
    for (arguments, signal) in [(&["run"][..], Signal::INT), (&["send", "--lines"], Signal::TERM)] {
        let project = Project::new(GATED);
        let mut live = interrupted(&project, arguments, signal);
        project.write("open", "");
        while !live.line().contains("<through>") {}
        assert_eq!(live.exit_code(), 0);
    }
}

#[test]
fn the_second_signal_stops_at_once_and_leaves_no_child() {
    let project = Project::new(GATED);
    let mut live = interrupted(&project, &["run"], Signal::TERM);
    live.signal(Signal::TERM);
    assert_eq!(live.exit_code(), 130);
    project.await_death("pid");
}

#[test]
fn without_a_console_it_runs_until_a_signal() {
    let project =
        Project::new("listeners: [{name: waker, root_tag: boot, exec: [echo, <awake/>]}]");
    let mut live = project.spawn(&["run"]);
    drop(live.stdin.take());
    live.logged("<awake>");
    assert!(live.child.try_wait().unwrap().is_none());
    live.signal(Signal::TERM);
    assert_eq!(live.exit_code(), 0);
}
