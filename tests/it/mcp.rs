//! MCP in both directions.

use std::process::{Command, Stdio};

use serde_json::json;

use crate::support::*;

fn python(script: &str, project: &Project) -> Command {
    let mut command = Command::new("python3");
    command.arg(repository("tests/python").join(script)).current_dir(project.path(""));
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

#[test]
fn one_organism_uses_anothers_listeners_as_tools() {
    let project = Project::new(&format!("listeners:
  - {{name: far, mcp: ['{}', -c, far.yaml, mcp]}}
  - {{name: front, exec: [echo, '<plot><x>1</x><at><y>2</y></at></plot>'], tools: [far]}}
  - {{name: narrow, exec: [echo, '<list-capabilities/>'], tools: [far.calculator]}}
  - {{name: gone, mcp: [./absent]}}
meta: {{allow_list_capabilities: all}}", env!("CARGO_BIN_EXE_xmlpump")))
    .with("far.yaml", "listeners:
  - {name: calculator, capability: calculator.divide}
  - {name: plot, fields: {x: [double], at: {y: integer}, size?: small|large}, exec: [cat], io: json}");
    let ran = project.run(&["send", "--json", "<calculator><b>2</b><a>5</a></calculator>"]);
    assert_eq!(
        (&ran.json()[0]["from"], &ran.json()[0]["value"]),
        (&json!("far.calculator"), &json!("2.5"))
    );
    assert_holds(ran.stderr, &["gone has no tools"]);
    assert_eq!(project.send("<front/>")[0]["value"], r#"{"x":[1],"at":{"y":2}}"#);
    assert_eq!(project.send("<narrow/>")[0]["value"]["capability"].as_array().unwrap().len(), 1);
    assert_holds(
        &project.send("<plot><at><y>2</y></at><size>smal</size></plot>")[0]["value"]["error"],
        &["did you mean"],
    );
    assert_holds(
        &project.send("<calculator><b>0</b><a>5</a></calculator>")[0]["value"]["error"],
        &["division by zero"],
    );
}

#[test]
fn a_call_that_times_out_is_cancelled_at_the_server() {
    let project = Project::new(&format!(
        "listeners: [{{name: far, mcp: ['{}', -c, far.yaml, mcp], timeout: 3s}}]",
        env!("CARGO_BIN_EXE_xmlpump")
    ))
    .with("far.yaml", "listeners: [{name: slow, exec: [sh, -c, 'echo $$ > pid; exec sleep 600']}]");
    let mut live = project.spawn(&["send", "--lines"]);
    live.say("<slow><input>x</input></slow>");
    assert_holds(live.line(), &["code=\"timeout\""]);
    project.await_death("pid");
}

#[test]
fn the_server_answers_every_request_even_a_bad_one() {
    let lines = [
        "not JSON",
        r#"{"id": 1, "method": "initialize", "params": {"protocolVersion": "1999"}}"#,
        r#"{"method": "notifications/initialized"}"#,
        r#"{"id": 2, "method": "tools/call", "params": {"name": 5}}"#,
        r#"{"id": 3, "method": "resources/list", "params": 7}"#,
        r#"{"id": 4, "method": "ping", "params": {"_meta": {"io.modelcontextprotocol/protocolVersion": "2099"}}}"#,
        r#"{"id": 5}"#,
        r#"{"id": 6, "method": "tools/call", "params": {"name": "timer", "arguments": {"ms": 50}}}"#,
        // The end of input does not wait for this one.
        r#"{"id": 7, "method": "tools/call", "params": {"name": "timer", "arguments": {"ms": 9999999}}}"#,
    ];
    let mut answers = Project::empty().pipe(&["mcp"], lines.join("\r\n")).json();
    answers.sort_by_key(|answer| answer["id"].as_u64());
    let codes: Vec<_> = answers.iter().map(|answer| answer["error"]["code"].as_i64()).collect();
    assert_eq!(codes, [None, Some(-32602), Some(-32601), Some(-32022), Some(-32600), None]);
    assert_eq!(answers[0]["result"]["protocolVersion"], "2025-11-25");
    assert_eq!(answers[5]["result"]["content"][0]["text"], "50");
}

#[test]
#[ignore = "needs mcp-server-time: run scripts/test-full"]
fn a_real_server_on_stdio() {
    let project =
        Project::new("listeners: [{name: time, mcp: [mcp-server-time, --local-timezone, UTC]}]");
    let convert = |zone| {
        format!(
            "<convert_time><time>12:00</time><target_timezone>{zone}</target_timezone><source_timezone>UTC</source_timezone></convert_time>\n"
        )
    };
    let replies = project
        .pipe(
            &["send", "--lines", "--json", "--in-flight", "1"],
            convert("Asia/Tokyo") + &convert("No/Where") + "<convert_time/>",
        )
        .json();
    assert_holds(&replies[0], &["time.convert_time", "T21:00:00+09:00"]);
    assert_eq!(
        (&replies[1]["value"]["code"], &replies[2]["value"]["code"]),
        (&json!("handler-failed"), &json!("invalid-payload"))
    );
}

#[test]
#[ignore = "needs the reference servers from npm and PyPI, and git: run scripts/test-full"]
fn the_reference_servers() {
    let project = Project::new(
        "listeners:
  - {name: everything, mcp: [mcp-server-everything]}
  - {name: files, mcp: [mcp-server-filesystem, .]}
  - {name: git, mcp: [mcp-server-git]}",
    );
    assert!(
        Command::new("git")
            .args(["init", "--quiet"])
            .arg(project.path(""))
            .status()
            .unwrap()
            .success()
    );
    let calls = [
        ("<get-sum><a>2</a><b>3.5</b></get-sum>", "5.5"),
        (
            "<get-structured-content><location>Chicago</location></get-structured-content>",
            "\"temperature\":",
        ),
        ("<write_file><path>a.txt</path><content>a < b && c</content></write_file>", "a.txt"),
        (
            r#"<edit_file><path>a.txt</path><json key="edits">[{"oldText": "c", "newText": "1.10"}]</json></edit_file>"#,
            "+a < b && 1.10",
        ),
        (
            r#"<directory_tree><path>.</path><json key="excludePatterns">[]</json></directory_tree>"#,
            "organism.yaml",
        ),
        ("<read_text_file><path>absent.txt</path></read_text_file>", "ENOENT"),
        ("<git_add><repo_path>.</repo_path><files>a.txt</files></git_add>", "staged"),
        (
            "<git_commit><repo_path>.</repo_path><message>Add a file</message></git_commit>",
            "committed",
        ),
        (
            r#"<git_log><repo_path>.</repo_path><json key="end_timestamp">null</json></git_log>"#,
            "Add a file",
        ),
    ];
    let ran = project.pipe(
        &["send", "--lines", "--json", "--in-flight", "1"],
        calls.map(|(call, _)| call).join("\n"),
    );
    assert!(!ran.stderr.contains("left out"), "{}", ran.stderr);
    assert_eq!(ran.json().len(), calls.len());
    for (reply, (_, part)) in ran.json().iter().zip(calls) {
        assert_holds(&reply["value"], &[part]);
        assert_eq!(reply["value"]["code"] == "handler-failed", part == "ENOENT", "{reply}");
    }
    assert_eq!(project.read("a.txt"), "a < b && 1.10");
}

#[test]
#[ignore = "needs the Python package mcp: run scripts/test-full"]
fn a_real_server_on_streamable_http() {
    let server = Live::new(python("mcp_http_server.py", &Project::empty()).current_dir("/"));
    let project = Project::new(&format!(
        "listeners: [{{name: sums, mcp: 'http://127.0.0.1:{}/mcp'}}]",
        server.line()
    ));
    assert_eq!(
        project.send("<total><values>1.5</values><label>all</label><values>2</values></total>")[0]
            ["value"],
        json!({"all": 3.5})
    );
}

#[test]
#[ignore = "needs the Python package mcp: run scripts/test-full"]
fn the_official_client_calls_an_organism() {
    let project = Project::empty();
    let ran = finish(python("mcp_client.py", &project).arg(env!("CARGO_BIN_EXE_xmlpump")), b"");
    assert_eq!(ran.code, 0, "{}", ran.stderr);
    let seen = ran.json().remove(0);
    assert_eq!(ran.json()[1], seen, "the two versions of the protocol differ");
    assert_eq!(
        seen["tools"]["calculator"]["properties"],
        json!({"a": {"type": "number"}, "b": {"type": "number"}})
    );
    assert_eq!(
        (&seen["calls"][0], &seen["calls"][1], &seen["calls"][2][0]),
        (&json!([false, "5"]), &json!([false, "A <B> & C"]), &json!(true))
    );
}
