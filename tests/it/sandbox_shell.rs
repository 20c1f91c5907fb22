//! A shell in the sandbox, and what guests may reach: files by name, listed hosts, and tools.

mod redirections;

use std::path::PathBuf;

use serde_json::json;

use crate::file_tools::{call, values};
use crate::guests::{self, script};
use crate::support::*;
use crate::web_tools::{Site, page};

/// Runs the calls as a shell, and gives their lines.
fn in_shell(project: &Project, flags: &str, calls: &[&str]) -> (Vec<String>, Ran) {
    project.write("sh.wasm", script(calls, true));
    let start = ["sandbox", "--shell", "sh.wasm", "--program", ".", "a | b"];
    let ran = project.run(&Vec::from_iter(start.into_iter().chain(flags.split_whitespace())));
    (ran.stdout.lines().skip(2).map(str::to_owned).collect(), ran)
}

/// Each call with what it must print.
fn assert_prints(project: &Project, flags: &str, cases: &[(&str, &str)]) {
    let (lines, ran) = in_shell(project, flags, &Vec::from_iter(cases.iter().map(|case| case.0)));
    assert_eq!((lines.len(), ran.code), (cases.len(), 7), "{ran:?}");
    for ((call, expected), line) in cases.iter().zip(lines) {
        assert_eq!(line, *expected, "{call:.80}");
    }
}

#[test]
fn a_shell_gets_its_line_and_outlives_its_programs() {
    let project = guests::project("").with("broken.wasm", "text");
    let spawn = |name: &str| format!(r#"host_spawn_async {{"prog":"{name}"}}"#);
    let calls = [&*spawn("trap"), "host_waitpid 2 , OUT", &spawn("none"), "host_waitpid_nohang 3"];
    let more = [&*spawn("broken"), "host_waitpid_nohang 4", "host_has_tool cat", "host_has_tool x"];
    let (lines, ran) = in_shell(&project, "--env A=it's", &[calls, more].concat());
    assert!(
        ran.stdout.starts_with("export 'HOME=/tmp' 'A=it'\\''s'; cd '/tmp'\na | b\n"),
        "{ran:?}"
    );
    assert_eq!(lines.join(" "), r#"2 {"exit_code":134} 3 127 4 126 1 0"#);
    assert_holds(
        &ran.stderr,
        &["trap: wasm trap", "none: command not found", "cannot load broken"],
    );
    assert_eq!(ran.code, 7);
    let ran = project.run(&["sandbox", "--shell", "cat.wasm", "ls"]);
    assert_holds(ran.stderr, &["it is not a shell"]);
}

#[test]
fn a_shell_collects_more_than_a_pipe_holds_within_the_limits() {
    let (project, long) = (guests::project(""), "x".repeat(300_000));
    let cat = format!(r#"host_spawn {{"prog":"cat","stdout_fd":4,"stdin_data":"{long}"}}"#);
    let pipe = ("host_pipe OUT", r#"{"read_fd":3,"write_fd":4}"#);
    let cases = [
        pipe,
        (&cat, "2"),
        ("host_waitpid 2 , OUT", r#"{"exit_code":0}"#),
        ("host_write_fd 4 , end", "3"),
        // Putting a saved descriptor back closes it, or the pipe would have no end.
        ("host_dup 4 , OUT", r#"{"fd":5}"#),
        ("host_dup2 5 , 4", "0"),
        ("host_close_fd 5", "-1"),
        ("host_close_fd 4", "0"),
        ("host_read_fd 3 , 128 , 8", "300003"),
        ("host_read_fd 3 , OUT", &format!("{long}end")),
        ("host_dup2 1 , 4000000000", "-1"),
    ];
    assert_prints(&project, "", &cases);
    let flood = [pipe.0, r#"host_spawn {"prog":"flood","stdout_fd":4,"stderr_fd":-1}"#];
    let (wait, sleep) = ("host_waitpid 2 , OUT", r#"host_spawn {"prog":"sleep"}"#);
    for (flags, calls, limit) in [
        ("--memory 4MiB", &[flood[0], flood[1], wait][..], "(memory)"),
        ("--processes 2", &[sleep, sleep], "(processes)"),
        ("--fds 4", &["host_dup2 1 , 8", "host_dup2 1 , 9"], "(fds)"),
        ("--timeout 200ms", &[sleep, wait], "(timeout)"),
        ("--tmp 8KiB", &[&format!("host_write_file /tmp/a , {long} , 0")], "(tmp)"),
        (
            "--output 8KiB --mount w=.:rw",
            &[&format!("host_write_file /w/a , {long} , 0")],
            "(output)",
        ),
    ] {
        let (_, ran) = in_shell(&project, flags, calls);
        assert!(ran.code == 1 && ran.stderr.contains(limit), "{flags}: {ran:?}");
    }
}

#[test]
fn a_shell_has_its_mounts_and_neither_secrets_nor_the_configuration() {
    let project = Project::new("listeners: []").with(".env", "KEY=1").with(".git/config", "kept");
    let (project, outside) = (project.with("read/a.txt", "fixed"), Project::empty().with("a", "x"));
    std::os::unix::fs::symlink(outside.path(""), project.path("out")).unwrap();
    let cases = [
        ("host_mkdir /w/new", "0"),
        ("host_write_file /w/new/a.txt , one , 0", "0"),
        ("host_write_file /w/new/a.txt , two , 1", "0"),
        ("host_rename /w/new/a.txt , /w/new/b.txt", "0"),
        ("host_symlink b.txt , /w/new/.c.txt", "0"),
        ("host_readlink /w/new/.c.txt , OUT", "b.txt"),
        ("host_read_file /tmp/../w/new/.c.txt , OUT", "onetwo"),
        ("host_chmod /w/new/b.txt , 2541", "0"),
        ("host_readdir / , OUT", r#"["r","tmp","w"]"#),
        ("host_glob /w/n*/*.t?t , OUT", r#"["/w/new/b.txt"]"#),
        ("host_glob /w/**/[a]* , OUT", r#"["/w/read/a.txt"]"#),
        ("host_remove /w/new/.c.txt , 0", "0"),
        ("host_stat /w/new/.c.txt , OUT", "-1"),
        ("host_write_file /dev/null , lost , 0", "0"),
        ("host_write_file /r/a.txt , changed , 0", "-2"),
        ("host_read_file /w/out/a , OUT", "-2"),
        ("host_readdir /w/out , OUT", "-2"),
        ("host_glob /w/out/* , OUT", "[]"),
        (&format!("host_read_file /w/..{} , OUT", outside.path("a").display()), "-1"),
        ("host_symlink ../x , /w/up", "-2"),
        ("host_read_file /w/.env , OUT", "-2"),
        ("host_rename /w/.env , /w/plain", "-2"),
        ("host_rename /w/.env , /tmp/plain", "-3"),
        ("host_chmod /w/.env , 511", "-2"),
        ("host_read_file /w/.git/config , OUT", "kept"),
        ("host_write_file /w/.git/config , changed , 0", "-2"),
        ("host_rename /w/.git , /w/plain", "-2"),
        ("host_write_file /w/organism.yaml , changed , 1", "-2"),
        ("host_remove /w/organism.yaml , 0", "-2"),
        // Nor through a folder that a program has opened, or through another name.
        ("path_open 3 , 1 , .git , 2 , 0L , 0L , 0 , 128", "0"),
        ("path_unlink_file 5 , config", "69"),
        ("path_link 3 , 0 , organism.yaml , 3 , plain", "63"),
    ];
    assert_prints(&project, "--mount w=.:rw --mount r=read", &cases);
    let mode = project.path("new/b.txt").metadata().unwrap().permissions();
    assert_eq!(std::os::unix::fs::PermissionsExt::mode(&mode) & 0o7777, 0o755);
}

#[test]
fn a_guest_fetches_only_from_listed_hosts() {
    let (unlisted, other) = (Site::new(|_| page("a/b", "no")), Site::new(|_| page("a/b", "other")));
    let (away, aside) = (unlisted.url("/"), other.url("/"));
    let site = Site::new(move |path| match path {
        "/away" => (format!("302 Found\r\nlocation: {away}"), Vec::new()),
        "/aside" => (format!("302 Found\r\nlocation: {aside}"), Vec::new()),
        _ => page("text/plain", b"page\xff"),
    });
    let fetch = |url: String, buffer: &str| {
        let headers = json!({"Authorization": "key", "Host": "elsewhere"});
        format!(
            "host_network_fetch {} , {buffer}",
            json!({"url": url, "method": "POST", "headers": headers})
        )
    };
    let urls = [site.url("/"), site.url("/aside"), site.url("/away"), unlisted.url("/")];
    let (small, calls) = (fetch(site.url("/"), "128 , 8"), urls.map(|url| fetch(url, "OUT")));
    let calls = Vec::from_iter([&small].into_iter().chain(&calls).map(String::as_str));
    let hosts = format!("--host 127.0.0.1:{} --host 127.0.0.1:{}", site.port, other.port);
    let project = Project::empty();
    assert_holds(&in_shell(&project, "", &calls).0[1], &["\"ok\":false", "is not in hosts"]);
    assert_holds(&in_shell(&project, &hosts, &calls).0[1], &["is not in allow_private"]);
    assert!(site.requests().is_empty());
    let (lines, ran) = in_shell(&project, &format!("{hosts} --allow-private 127.0.0.1"), &calls);
    assert_holds(&lines[1], &["\"status\":200", "\"body\":\"page", "\"cGFnZf8=\"", "text/plain"]);
    assert_holds(ran.stderr, &["warning: the body is not UTF-8"]);
    assert_holds(&lines[2], &["\"body\":\"other\""]);
    assert_holds(&lines[3], &["after a redirect", "is not in hosts"]);
    assert_holds(&lines[4], &["is not in hosts"]);
    // The answer that did not fit was not fetched again.
    let (asked, passed_on) = (site.requests(), other.requests().join(""));
    assert_eq!((asked.len(), unlisted.requests().len()), (3, 0));
    assert_holds(&asked[0], &["POST / ", "authorization: key", "host: 127.0.0.1"]);
    assert!(passed_on.starts_with("GET") && !passed_on.contains("key"), "{passed_on}");
}

#[test]
fn a_guest_calls_the_tools_of_its_listener_and_no_others() {
    let invoke = |request: &str| format!("host_extension_invoke {request} , OUT");
    let log = r#"{"name":"log","args":["one","two"]}"#;
    let calls = [
        &*format!("host_extension_invoke {log} , 128 , 8"),
        &invoke(log),
        &invoke(r#"{"extension":"typed","args":{"n":7}}"#),
        &invoke(r#"{"name":"typed","stdin":"{\"n\":\"x\"}"}"#),
        &invoke(r#"{"name":"hidden","args":["a"]}"#),
    ];
    let waits = [r#"host_spawn {"prog":"spin"}"#, &invoke(r#"{"name":"slow","args":["a"]}"#)];
    let project = guests::project(
        "listeners:
  - {name: guest, sandbox: a.wasm, io: text, tools: [log, typed]}
  - {name: alone, sandbox: a.wasm, io: text}
  - {name: late, sandbox: {run: b.wasm, programs: [.], timeout: 300ms}, io: text, tools: [slow]}
  - {name: log, exec: [tee, -a, log], io: text, fields: string}
  - {name: hidden, exec: [tee, -a, log], io: text, fields: string}
  - {name: slow, exec: [sleep, '1'], io: text, fields: string}
  - {name: typed, exec: [cat], io: json, fields: {n: int}}",
    );
    let project =
        project.with("a.wasm", script(&calls, false)).with("b.wasm", script(&waits, false));
    assert!(!project.run(&["check"]).stderr.contains("tools"));
    let replies = values(&project, &["<guest/>", "<alone/>", "<late/>"].map(str::to_owned));
    let lines = Vec::from_iter(replies[0].as_str().unwrap().lines());
    assert_eq!(lines[1], r#"{"exit_code":0,"stdout":"one two","stderr":""}"#);
    assert_eq!(lines[2], r#"{"exit_code":0,"stdout":"{\"n\":7}\n","stderr":""}"#);
    assert_holds(lines[3], &["\"exit_code\":1", "invalid-payload"]);
    assert_holds(lines[4], &["\"exit_code\":1", "no listener named"]);
    assert_eq!(project.read("log"), "one two");
    assert_holds(&replies[1], &["has no tools"]);
    assert_eq!(replies[2]["code"], "timeout");
}

#[test]
fn shell_run_uses_the_shell_of_a_sandbox() {
    let listener = |settings: &str| {
        format!("listeners: [{{name: sh, capability: shell.run, folder: w, sandbox: {settings}}}]")
    };
    let project = guests::project(&listener("{shell: sh.wasm}")).with("w/a", "inside");
    project.write("sh.wasm", script(&["host_read_file /work/a , OUT"], true));
    let shell = [call("shell", &[("command", "a && b")])];
    let stdout = "export 'HOME=/work'; cd '/work'\na && b\ninside\n";
    assert_eq!(values(&project, &shell)[0], json!({"status": 7, "stdout": stdout, "stderr": ""}));
    project.write("organism.yaml", listener("{shell: sh.wasm, programs: [.], timeout: 1s}"));
    let waits = [r#"host_spawn {"prog":"sleep"}"#, "host_waitpid 2 , OUT"];
    project.write("sh.wasm", script(&waits, true));
    assert_holds(&values(&project, &shell)[0], &["timeout", "killed after 1.0 s", "a && b"]);
    for (settings, error) in [
        ("{programs: [.]}", "it needs a shell"),
        ("a.wasm", "it needs a shell"),
        ("{shell: sh.wasm, run: ls}", "each call brings the line"),
        ("{shell: sh.wasm, mounts: {work: w}}", "/work is mounted twice"),
        ("{shell: sh.wasm, hosts: [10.0.0.0/8]}", "expected a host"),
    ] {
        project.write("organism.yaml", listener(settings));
        assert_holds(project.run(&["check"]).stderr, &[error]);
    }
}

fn codepod(path: &str) -> PathBuf {
    let checkout = PathBuf::from(std::env::var_os("CODEPOD").expect("CODEPOD is set"));
    checkout.join("packages/orchestrator/src").join(path)
}

/// Runs a line in codepod's shell, with the folder `w` as `/work`.
fn in_codepod(project: &Project, flags: &str, line: &str) -> Ran {
    let programs = codepod("platform/__tests__/fixtures");
    let mut command = project.command(&["sandbox", line, "--mount", "work=w:rw", "--program"]);
    command.arg(&programs).arg("--shell").arg(programs.join("codepod-shell-exec.wasm"));
    command.args(flags.split_whitespace()).env("XDG_CACHE_HOME", env!("CARGO_TARGET_TMPDIR"));
    finish(&mut command, b"")
}

#[test]
#[ignore = "needs codepod-sandbox/codepod: run scripts/test-shell"]
fn codepods_shell_runs_its_programs_within_the_sandbox() {
    let site = Site::new(|_| page("a/b", "hi"));
    let project = Project::empty().with("w/.env", "KEY=1").with("w/sub/a.txt", "b\na\n");
    let run = |flags: &str, line: &str| in_codepod(&project, flags, line);
    let hosts = format!("--timeout 60s --host 127.0.0.1:{} --allow-private 127.0.0.1", site.port);
    for (line, stdout) in [
        (r#"seq 1 30 | grep 2 | while read n; do echo "<$n>"; done | wc -l"#, "12"),
        (
            r#"seq 1 30 | grep 2 | while read n; do echo "<$n>"; done > /tmp/o && wc -l < /tmp/o"#,
            "12",
        ),
        ("seq 1000000000 | head -n 2", "1 2"),
        ("seq 100000 > /tmp/o; x=$(cat /tmp/o); echo ${#x}; wc -l < /tmp/o", "588894 100000"),
        (
            "cd sub; sort a.txt > b.txt; cat ../sub/b.txt; echo *; find . -name a.txt",
            "a b a.txt b.txt ./a.txt",
        ),
        ("for i in {1..300}; do echo x >&2; done; { echo a >&2; echo b; } | tail -n 1", "b"),
        (
            "none 2>/dev/null; echo $?; cat .env || echo closed; mv sub/b.txt /tmp/; ls /tmp",
            "127 closed b.txt",
        ),
        (&format!("curl -s {} | wc -c", site.url("/")), "2"),
        (&format!("curl -s {} > /tmp/o; wc -c < /tmp/o", site.url("/")), "2"),
        (&format!("echo sent | curl -d - {}", site.url("/")), "hi"),
        ("ls /; cd sub; ls ..; find / -name a.txt", "tmp work sub /work/sub/a.txt"),
        ("echo 1 > /tmp/n; cat ../tmp/n; touch /n || ls; cat /sub/a.txt", "1 sub"),
        ("cd sub; ln -s a.txt c.txt; cat c.txt", "b a"),
    ] {
        let ran = run(&hosts, line);
        let words = Vec::from_iter(ran.stdout.split_whitespace()).join(" ");
        assert_eq!(words, stdout, "{line}: {ran:?}");
    }
    assert_holds(site.requests().concat(), &["content-length: 5"]);
    for (flags, line, limit) in [
        ("--memory 16MiB", "x=$(seq 100000000)", "(memory)"),
        ("--processes 3", "seq 100000000 | cat | cat | cat", "(processes)"),
        ("--output 4KiB", "seq 100000", "(output)"),
        ("--tmp 16KiB", "seq 10000 | tee /tmp/a", "(tmp)"),
        ("--tmp 16KiB", "seq 10000 > /tmp/a", "(tmp)"),
        ("--timeout 1s", "sleep 100", "(timeout)"),
    ] {
        assert_holds(run(flags, line).stderr, &[limit]);
    }
}

#[test]
#[ignore = "needs codepod-sandbox/codepod and Node.js: run scripts/test-shell"]
fn codepods_shell_cases_pass() {
    let project = Project::empty();
    let mut node = std::process::Command::new("node");
    node.arg(repository("tests/node/shell_cases.mjs")).arg(env!("CARGO_BIN_EXE_xmlpump"));
    node.arg(codepod("shell/__tests__")).current_dir(project.path(""));
    let output = node.env("XDG_CACHE_HOME", env!("CARGO_TARGET_TMPDIR")).output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    println!("{report}{}", String::from_utf8_lossy(&output.stderr));
    let passed = report.lines().last().and_then(|line| line.split(' ').next()?.parse::<u32>().ok());
    assert!(output.status.success() && passed >= Some(1700));
}
