//! What the file tools never serve, and how `.env` is read.

use std::os::unix::fs::symlink;

use crate::support::*;

/// A project with a file tool on its whole folder, and secrets of every sort. Each holds "needle".
fn project(settings: &str) -> Project {
    let project = Project::new(&format!(
        "listeners:
  - {{name: read, capability: files.read, folder: ., {settings}}}
  - {{name: list, capability: files.list, folder: ., {settings}}}
  - {{name: search, capability: files.search, folder: ., {settings}}}
exchange: sqlite://data/store
bus: {{listen: 0, tls: {{cert: tls/chain, key: tls/private}}}}
admin: {{listen: 0, keys: [admin.pub], audit_log: audit.txt}}"
    ));
    assert_eq!(project.run(&["keygen", "admin"]).code, 0);
    let key = project.read("admin.key");
    for file in [
        ".env.local",
        "sub/.ENV.Production",
        ".envrc",
        "sub/prod.env",
        "tls/private",
        "audit.txt",
        "sub/a.KEY",
        ".xmlpump/history",
        "sub/.xmlpump/deep/x",
        "sub/.ssh/config",
        "real.txt",
        "other.db",
        "other.db-wal",
        "other.db-sync/write.lock",
    ] {
        project.write(file, "A=needle");
    }
    project.write("sub/both.pem", format!("needle\n{}{key}", project.read("admin.pub")));
    project.write("account.json", serde_json::json!({"needle": key}).to_string());
    let wide: Vec<u8> =
        format!("\u{feff}needle\n{key}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    project.write("wide.txt", wide);
    for (target, link) in [("real.txt", ".env"), (".env.local", "soft"), (".xmlpump", "state")] {
        symlink(target, project.path(link)).unwrap();
    }
    for (target, link) in [("sub/prod.env", "hard"), ("tls/private", "harder")] {
        std::fs::hard_link(project.path(target), project.path(link)).unwrap();
    }
    for file in OPEN {
        project.write(file, "needle -----BEGIN PRIVATE KEY----- starts a key");
    }
    std::fs::hard_link(project.path("notes.txt"), project.path("sub/twin.txt")).unwrap();
    project
}

const CLOSED: [&str; 24] = [
    ".env",
    ".env.local",
    "sub/.ENV.Production",
    ".envrc",
    "sub/prod.env",
    "tls/private",
    "audit.txt",
    "admin.key",
    "sub/a.KEY",
    ".xmlpump/history",
    "sub/.xmlpump/deep/x",
    "sub/.ssh/config",
    "real.txt",
    "other.db",
    "other.db-wal",
    "other.db-sync/write.lock",
    "sub/both.pem",
    "account.json",
    "wide.txt",
    "soft",
    "state/history",
    "hard",
    "harder",
    "sub/../.env.local",
];
const OPEN: [&str; 3] = [".env.example", "notes.txt", "venv/.env/lib.py"];

fn read(project: &Project, paths: &[&str]) -> Vec<serde_json::Value> {
    let calls: String =
        paths.iter().map(|path| format!("<read-file><path>{path}</path></read-file>\n")).collect();
    let replies = project.pipe(&["send", "--lines", "--json", "--in-flight", "1"], calls).json();
    assert_eq!(replies.len(), paths.len());
    replies
}

#[test]
fn the_file_tools_serve_no_secret_under_any_name() {
    let project = project("");
    let own = ["data/store", "data/store-wal", "data/store-shm", "data/store-sync/pump.lock"];
    let closed = [&CLOSED[..], &own].concat();
    for (reply, path) in read(&project, &closed).iter().zip(&closed) {
        assert_eq!(reply["value"]["code"], "denied", "{path}: {reply}");
        assert_holds(&reply["value"]["error"], &["closed to tools"]);
    }
    for reply in read(&project, &[&OPEN[..], &["admin.pub", "sub/twin.txt"]].concat()) {
        assert_eq!(reply["root"], "result", "{reply}");
    }
    let found = project.send("<search query='needle' limit='99'/>").remove(0);
    let hits = found["value"]["hit"].as_array().unwrap();
    assert_eq!(Vec::from_iter(hits.iter().map(|hit| &hit["path"])), ["notes.txt", "sub/twin.txt"]);
    assert_eq!(
        project.send("<list-files><path>state</path></list-files>")[0]["value"]["code"],
        "denied"
    );
}

#[test]
fn allow_secrets_opens_them() {
    for reply in read(&project("allow_secrets: true"), &CLOSED) {
        assert_eq!(reply["root"], "result", "{reply}");
    }
}

#[cfg(feature = "sandbox")]
#[test]
fn a_guest_can_neither_read_nor_change_nor_move_a_secret() {
    const PERM: i32 = 63;
    let (project, guests) = (project(""), crate::guests::project(""));
    for guest in ["read.wasm", "save.wasm"] {
        std::fs::copy(guests.path(guest), project.path(guest)).unwrap();
    }
    let rename = r#"(module
        (import "wasi_snapshot_preview1" "path_rename" (func $rename (param i32 i32 i32 i32 i32 i32) (result i32)))
        (import "wasi_snapshot_preview1" "proc_exit" (func $exit (param i32)))
        (memory (export "memory") 1) (data (i32.const 0) "OLD") (data (i32.const 99) "moved")
        (func (export "_start") (call $exit (call $rename
          (i32.const 3) (i32.const 0) (i32.const LENGTH) (i32.const 3) (i32.const 99) (i32.const 5)))))"#;
    let run = |pipeline: &str, flags: &[&str]| {
        let mut command =
            project.command(&[&["sandbox", pipeline, "--mount", "all=.:rw"], flags].concat());
        finish(command.env("XDG_CACHE_HOME", guests.path("cache")), b"written")
    };
    let all = CLOSED.map(|path| format!("read.wasm {path}")).join(" | ");
    let statuses = run(&all, &["--status"]).stderr;
    assert_eq!(statuses.trim(), CLOSED.map(|_| PERM.to_string()).join(" "));
    symlink("sub/.env.new", project.path("dangling")).unwrap();
    for path in [".env.local", "sub/.env.new", "dangling", "hard"] {
        assert_eq!(run(&format!("save.wasm {path}"), &[]).code, PERM, "{path}");
    }
    assert_eq!(project.read(".env.local"), "A=needle");
    for (old, code) in [(".env.local", PERM), ("tls", PERM), (".xmlpump", PERM), ("venv", 0)] {
        let text = rename.replace("OLD", old).replace("LENGTH", &old.len().to_string());
        project.write("move.wasm", wat::parse_str(text).unwrap());
        assert_eq!(run("move.wasm", &[]).code, code, "{old}");
    }
    assert_holds(run("read.wasm notes.txt", &[]).stdout, &["needle"]);
    assert_eq!(run("read.wasm .env.local", &["--allow-secrets"]).stdout, "A=needle");

    for (allows, root) in [(false, "huh"), (true, "result")] {
        let sandbox = "{run: read.wasm .env.local, mounts: {all: .}}";
        let listener =
            format!("{{name: a, io: text, sandbox: {sandbox}, allow_secrets: {allows}}}");
        project.write("organism.yaml", format!("listeners: [{listener}]"));
        assert_eq!(project.send("<a/>")[0]["root"], root);
    }
}

/// What a program gets as `PASS` from this `.env`, and what is logged.
fn pass(dotenv: impl AsRef<[u8]>) -> Ran {
    let listener = r#"{name: a, exec: [sh, -c, 'printf %s "$PASS" > got'], io: text, env: [PASS]}"#;
    let project = Project::new(&format!("listeners: [{listener}]")).with(".env", dotenv);
    let ran = finish(project.command(&["send", "<a/>"]).env("OUTER", "out").env("_", "sh"), b"");
    Ran { stdout: project.read("got"), ..ran }
}

#[test]
fn a_value_in_dotenv_arrives_whole() {
    for (dotenv, value) in [
        ("PASS=pa$word1", "pa$word1"),
        ("PASS=\"pa$word1\"", "pa$word1"),
        ("PASS=$2b$10$abc$$_!$", "$2b$10$abc$$_!$"),
        ("PASS=a#b=c # it's a comment", "a#b=c"),
        ("PASS= # none", ""),
        ("PASS=a\u{a0}b\u{a0}\nB=1", "a\u{a0}b"),
        (r"PASS=C:\dir\x", r"C:\dir\x"),
        (r#"PASS='a ${B} \n "c" #\'"#, r#"a ${B} \n "c" #\"#),
        (r#"PASS="a\n\"b\" \$OUTER""#, "a\n\"b\" $OUTER"),
        (r"PASS='it'\''s'", "it's"),
        ("\u{feff}# x\r\n\r\n export PASS = 'a\r\n# b' \r\n", "a\n# b"),
        ("MY_HOST=h\nPASS=${MY_HOST}:$MY_HOST/$OUTER/\"$OUTER\"", "h:h/out/out"),
        ("PASS=a\nPASS=\"${PASS}-$OUTER_x\"", "a-out_x"),
    ] {
        let ran = pass(dotenv);
        assert_eq!(ran.stdout, value, "{dotenv}: {ran:?}");
        assert_eq!(ran.stderr.contains(".env"), dotenv.contains("/\""), "{dotenv}: {ran:?}");
    }
    let wide = "\u{feff}PASS=pä$word1\r\n".encode_utf16().flat_map(u16::to_le_bytes);
    assert_eq!(pass(Vec::from_iter(wide)).stdout, "pä$word1");
}

#[test]
fn a_value_in_doubt_gets_a_message_with_its_line_and_none_of_its_text() {
    for (entry, code, cause) in [
        ("PASS=s3c${ret}", 0, "not set"),
        ("PASS=s3c$OUTER", 0, "$ inside a word"),
        ("PASS=$S3CRET", 0, "kept as written"),
        ("PASS=#s3c", 0, "the #"),
        ("PASS={\"s3c\":1}", 0, "quotes inside"),
        (r"PASS=s3c\new", 0, "backslash"),
        ("PASS=“s3c”", 0, "straight quotes"),
        ("A=s3c", 0, "earlier line"),
        ("PASS=s3c ret", 2, "space"),
        ("PASS=s3c'ret\nB=it's", 2, "not closed"),
        ("PASS=s3c${ret", 2, "not closed"),
        ("s3c-ret", 2, "NAME=value"),
    ] {
        let ran = pass(format!("A='1\n2'\n\n{entry}\n"));
        assert_eq!(ran.code, code, "{entry}: {ran:?}");
        assert_holds(&ran.stderr, &[".env", "line 4", cause]);
        assert!(!ran.stderr.to_lowercase().contains("s3c"), "{ran:?}");
    }
}
