//! `exec` listeners.

use serde_json::json;

use crate::support::*;

fn script(settings: &str, script: &str) -> Project {
    Project::new(&format!("listeners:\n  - {{name: tool, exec: [sh, tool.sh], {settings}}}\n  - {{name: calculator, capability: calculator.add}}\nlimits: {{max_message_bytes: 1MiB}}"))
        .with("tool.sh", script)
}

#[test]
fn xml_is_canonical_on_the_way_in_and_extracted_on_the_way_out() {
    let project =
        script("tools: [calculator]", "cat > got; echo 'Sure & fine: <add><a>1</a><b>2</b></add>'");
    assert_eq!(project.send("<tool b='2' a='1'>\n <x/>\n</tool>")[0]["value"], 3);
    assert_eq!(project.read("got"), "<tool a=\"1\" b=\"2\"><x></x></tool>");
}

#[test]
fn text_is_never_read_as_markup() {
    let project = script("io: text, tools: [calculator]", "cat");
    let replies =
        project.send("<tool>&lt;add>&lt;a>1&lt;/a>&lt;b>2&lt;/b>&lt;/add> $(x)&#13;\n</tool>");
    assert_eq!(
        (replies.len(), &replies[0]["value"]),
        (1, &json!("<add><a>1</a><b>2</b></add> $(x)\r\n"))
    );
}

#[test]
fn bytes_that_xml_cannot_hold_travel_as_base64() {
    let replies =
        script("io: text", "cat; printf '\\033'").send("<tool encoding='base64'>AP8=</tool>");
    assert_eq!(replies[0]["payload"], "<result encoding=\"base64\">AP8b</result>");
}

#[test]
fn json_values_are_replies_and_their_strings_stay_text() {
    let replies = script("io: json", r#"echo '{"n": 1, "s": "</s><x/>", "$xml": "<y/>"} [true]'"#)
        .send("<tool/>");
    assert_eq!(
        replies[0]["payload"],
        "<result><n>1</n><s>&lt;/s&gt;&lt;x/&gt;</s><entry key=\"$xml\"><value>&lt;y/&gt;</value></entry></result>"
    );
    assert_eq!(replies[1]["value"], json!([true]));
    assert_holds(
        &script("io: json", "echo '{oops'").send("<tool/>")[0]["value"]["error"],
        &["not JSON"],
    );
}

#[test]
fn a_failure_costs_one_huh_and_its_output_is_not_used() {
    let replies = script("", "echo '<half/>'; echo 'disk on fire' >&2; exit 3").send("<tool/>");
    assert_eq!((replies.len(), &replies[0]["value"]["code"]), (1, &json!("handler-failed")));
    assert_holds(&replies[0]["value"]["error"], &["exit status: 3", "disk on fire"]);
    let absent = Project::new("listeners: [{name: tool, exec: [./absent]}]");
    assert_holds(&absent.send("<tool/>")[0]["value"]["error"], &["cannot start ./absent"]);
    assert_holds(absent.run(&["check"]).stderr, &["warning", "./absent is not found"]);
}

#[test]
fn a_hang_or_a_flood_costs_one_huh_and_the_whole_group_is_killed() {
    for (then, code, timeout) in [
        ("wait", "timeout", "1s"),
        ("yes", "limit", "1m"),
        ("yes >&2", "timeout", "1s"),
        ("exit 1", "handler-failed", "1m"),
    ] {
        let project =
            script(&format!("timeout: {timeout}"), &format!("sleep 600 & echo $! > pid; {then}"));
        let mut live = project.spawn(&["send", "--lines"]);
        live.say("<tool/>");
        assert_holds(live.line(), &[&format!("<huh code=\"{code}\"")]);
        project.await_death("pid");
        live.say("<add><a>1</a><b>2</b></add>");
        assert_holds(live.line(), &["<result>3</result>"]);
    }
}

#[test]
fn a_large_input_need_not_be_read() {
    let replies = script("", "echo '<ok/>'").send(&format!("<tool>{}</tool>", "x".repeat(500_000)));
    assert_eq!(replies[0]["root"], "ok");
}

#[test]
fn a_child_gets_only_the_variables_that_are_named() {
    for (env, expected) in
        [("[]", "::"), ("[TOKEN]", "t0k::"), ("{TOKEN: null, MODE: 05}", "t0k::05")]
    {
        let project =
            script(&format!("io: text, env: {env}"), "printf %s \"$TOKEN:$OTHER_KEY:$MODE\"");
        let ran = finish(
            project
                .command(&["send", "--json", "<tool/>"])
                .env("TOKEN", "t0k")
                .env("OTHER_KEY", "s3cret"),
            b"",
        );
        assert_eq!(ran.json()[0]["value"], expected);
    }
}

#[test]
fn a_name_is_looked_up_as_a_shell_would() {
    use std::os::unix::fs::PermissionsExt;
    let project = Project::empty();
    for (file, mode, text) in [
        ("first/shadowed", 0o644, "#!/bin/sh\nprintf wrong"),
        ("second/shadowed", 0o755, "#!/bin/sh\nprintf second; cat"),
        ("first/bare", 0o755, "printf bare; cat"),
        ("first/both", 0o755, "#!/bin/sh\nprintf first; cat"),
        ("second/both", 0o755, "#!/bin/sh\nprintf wrong"),
    ] {
        project.write(file, text);
        std::fs::set_permissions(project.path(file), PermissionsExt::from_mode(mode)).unwrap();
    }
    let folders = ["first", "second"].map(|folder| project.path(folder).display().to_string());
    let path = format!("{}:{}", folders.join(":"), std::env::var("PATH").unwrap());
    let mut cases =
        vec![("both", "first!"), ("shadowed", "second!"), ("sh, -c, 'printf $0'", "sh")];
    // Other C libraries do not give a script with no `#!` to the shell.
    cases.extend(cfg!(target_env = "gnu").then_some(("bare", "bare!")));
    for (words, expected) in cases {
        let listener = format!("name: tool, exec: [{words}], io: text, env: {{PATH: '{path}'}}");
        project.write("organism.yaml", format!("listeners: [{{{listener}}}]"));
        assert_eq!(project.send("<tool>!</tool>")[0]["value"], expected);
    }
}

#[test]
fn a_script_that_handles_replies_finds_its_history_in_a_file() {
    let project = script(
        "tools: [calculator], on_reply: handle",
        r#"
        [ "$XMLPUMP_KIND" = call ] && { echo '<add><a>1</a><b>2</b></add>'; exit; }
        echo "<heard from='$XMLPUMP_FROM' after='$(grep -c . "$XMLPUMP_HISTORY")'/>""#,
    );
    assert_eq!(project.send("<tool/>")[0]["value"], json!({"after": "2", "from": "calculator"}));
}
