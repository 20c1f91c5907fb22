//! `files.write`, `files.edit`, `files.glob`, and ranges of lines.

use std::fs::Permissions;
use std::os::unix::fs::{PermissionsExt, symlink};

use serde_json::{Value, json};

use crate::network::*;
use crate::stand_in::{StandIn, calls, say};
use crate::support::*;

fn listeners(folder: &str) -> String {
    let each = ["read", "search", "glob", "write", "edit"]
        .map(|name| format!("  - {{name: {name}, capability: files.{name}, folder: {folder}}}\n"));
    format!("listeners:\n{}", each.concat())
}

/// A payload on one line.
pub fn call(root: &str, fields: &[(&str, &str)]) -> String {
    let field = |(name, text): &(&str, &str)| {
        let text = text.replace('&', "&amp;").replace('<', "&lt;");
        format!("<{name}>{}</{name}>", text.replace('\n', "&#10;").replace('\r', "&#13;"))
    };
    format!("<{root}>{}</{root}>", fields.iter().map(field).collect::<String>())
}

/// The value of each call's reply. They run one after another, in one process.
pub fn values(project: &Project, calls: &[String]) -> Vec<Value> {
    let ran = project.pipe(&["send", "--lines", "--json", "--in-flight", "1"], calls.join("\n"));
    assert_eq!(ran.json().len(), calls.len(), "{ran:?}");
    ran.json().iter().map(|reply| reply["value"].clone()).collect()
}

fn edit(path: &str, old: &str, new: &str) -> String {
    call("edit-file", &[("path", path), ("old", old), ("new", new)])
}

fn write(path: &str, content: &str) -> String {
    call("write-file", &[("path", path), ("content", content)])
}

fn mode(project: &Project, file: &str) -> u32 {
    project.path(file).metadata().unwrap().permissions().mode() & 0o7777
}

#[test]
fn a_write_makes_folders_follows_links_and_keeps_the_mode() {
    let project = Project::new(&listeners("w")).with("w/run.sh", "old").with("w/locked", "old");
    std::fs::set_permissions(project.path("w/run.sh"), Permissions::from_mode(0o750)).unwrap();
    std::fs::set_permissions(project.path("w/locked"), Permissions::from_mode(0o444)).unwrap();
    symlink("run.sh", project.path("w/link")).unwrap();
    symlink("later/made", project.path("w/dangling")).unwrap();
    let replies = values(
        &project,
        &[
            write("a/b/c.txt", " <é> & \r\nx"),
            write("link", "new"),
            write("dangling", "made"),
            write(project.path("w/empty").to_str().unwrap(), ""),
            write("locked", "new"),
            write("a/b", "new"),
            write("d/", "new"),
        ],
    );
    assert_eq!(replies[0], "Wrote 11 bytes to a/b/c.txt.");
    assert_eq!(
        ["a/b/c.txt", "run.sh", "later/made", "locked"]
            .map(|file| project.read(&format!("w/{file}"))),
        [" <é> & \r\nx", "new", "made", "old"]
    );
    assert!(project.path("w/link").is_symlink() && project.path("w/empty").is_file());
    assert_eq!(mode(&project, "w/run.sh"), 0o750);
    for (reply, why) in replies[4..].iter().zip(["read-only", "not a regular file", "name a file"])
    {
        assert_holds(&reply["error"], &[why]);
    }
    assert_eq!(std::fs::read_dir(project.path("w")).unwrap().count(), 7, "no temporary is left");
}

#[test]
fn no_change_leaves_the_folder_or_touches_a_secret_or_the_configuration() {
    let outside = Project::empty().with("kept", "x");
    let project = Project::new(&listeners("."));
    let there = [".env", ".xmlpump/x", ".git/config", "admin.pub"];
    there.iter().for_each(|file| project.write(file, "x=1"));
    project.write("other.yml", "listeners: [] # x");
    let up = format!("../{}", outside.path("").file_name().unwrap().to_str().unwrap());
    let links = [(&*up, "out"), (".xmlpump", "state"), (".git", "git"), (".env.new", "soon")];
    links.iter().for_each(|(target, link)| symlink(target, project.path(link)).unwrap());
    symlink(outside.path("new"), project.path("absolute")).unwrap();
    let (up, absolute) = (format!("{up}/new"), outside.path("new"));
    let mut paths = vec![&*up, absolute.to_str().unwrap(), "out/kept", "out/a/new", "absolute"];
    paths.extend(["state/a/new", "git/hooks/pre-commit", "soon", "a/.ssh/id", "organism.yaml"]);
    paths.extend(there.into_iter().chain(["other.yml"]));
    let all =
        Vec::from_iter(paths.iter().flat_map(|path| [write(path, "y"), edit(path, "x", "y")]));
    for (reply, call) in values(&project, &all).iter().zip(&all) {
        assert_eq!(reply["code"], "denied", "{call}: {reply}");
    }
    assert_eq!(there.map(|file| project.read(file)), ["x=1"; 4]);
    assert!(outside.read("kept") == "x" && !outside.path("a").exists() && !absolute.exists());
    assert!(!project.path("a").exists());
}

#[test]
fn an_edit_changes_no_other_byte() {
    let wide = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let (wide_before, wide_after) = (wide("\u{feff}a\r\nb\r\n"), wide("\u{feff}a\r\né\r\nc\r\n"));
    let cases: [(&[u8], &str, &str, &[u8]); 14] = [
        (b"if a < b && c {", "a < b && c", "<T>&x", b"if <T>&x {"),
        (b"a\nb\nc", "b\n", "", b"a\nc"),
        (b"", "", "first", b"first"),
        (b"a\r\nb\r\nc", "a\nb", "a\nx\ny", b"a\r\nx\r\ny\r\nc"),
        (b"a\r\nb\r\nc", "b\r\nc", "b\r\nc\r\nd", b"a\r\nb\r\nc\r\nd"),
        (b"a\r\nb\r\n", "a\r", "x\r", b"x\r\nb\r\n"),
        (b"a\r\nb\nc\r\nd\n", "a\nb\nc\nd\n", "A\nb\nc\nD\ne\n", b"A\r\nb\nc\r\nD\r\ne\n"),
        (b"a\rb\r", "a\nb", "a\nx\nb", b"a\rx\rb\r"),
        (b"\xEF\xBB\xBFa\n", "a", "b", b"\xEF\xBB\xBFb\n"),
        (&wide_before, "b\n", "é\nc\n", &wide_after),
        (b"caf\xE9 = 1\n\xFF", "caf\u{fffd} = 1", "caf\u{fffd} = 2", b"caf\xE9 = 2\n\xFF"),
        (b"a\n\x0C\nb\n", "a\n\\u{c}\nb", "x\n\\u{c}\ny", b"x\n\x0C\ny\n"),
        ("é è".as_bytes(), "é è", "è é", "è é".as_bytes()),
        (
            b"<?xml version='1.0' encoding='windows-1252'?><a>\xE9</a>",
            "é",
            "€",
            b"<?xml version='1.0' encoding='windows-1252'?><a>\x80</a>",
        ),
    ];
    let (project, mut edits) = (Project::new(&listeners(".")), Vec::new());
    for (number, (before, old, new, _)) in cases.iter().enumerate() {
        project.write(&number.to_string(), before);
        edits.push(edit(&number.to_string(), old, new));
    }
    std::fs::set_permissions(project.path("1"), Permissions::from_mode(0o755)).unwrap();
    let replies = values(&project, &edits);
    for (number, (.., after)) in cases.iter().enumerate() {
        let bytes = std::fs::read(project.path(&number.to_string())).unwrap();
        assert_eq!(bytes, *after, "{}: {}", edits[number], replies[number]);
    }
    assert_eq!((&replies[1], mode(&project, "1")), (&json!("Edited 1 at line 2."), 0o755));
}

#[test]
fn an_edit_without_one_match_says_what_is_there() {
    let code = "fn main() {\n\tlet total = price * count;\n\tprint(total);\n}\n// aaa\n";
    let project = Project::new(&listeners(".")).with("a", code).with("bin", b"\0\xFFa");
    project.write("latin", b"a\xE9b\n");
    let cases = [
        (
            edit("a", "    let total = price * count;\n    print(total);", "x"),
            "Lines 2 to 3 (only the white space differs):\n\tlet total = price * count;\n\tprint(",
        ),
        (edit("a", "total = prices * amount", "x"), "Line 2:\n\tlet total = price * count;"),
        (edit("a", "zzz qqq", "x"), "Nothing in the file is like it"),
        (edit("a", "price + count", "price * count"), "new is there already, at line 2"),
        (edit("a", "total", "x"), "Line 2:\n\tlet total = price * count;\n\nLine 3:\n\tprint"),
        (edit("a", "aa", "x"), "occurs 2 times"),
        (edit("a", "", "x"), "old is empty"),
        (edit("a", "main", "main"), "the same"),
        (edit("absent", "a", "b"), "cannot read absent"),
        (edit("bin", "a", "b"), "not text"),
        (edit("latin", "a", "é"), "only ASCII"),
        (edit("latin", "a\u{fffd}b", "x\u{fffd}y"), "would replace them"),
    ];
    for (reply, (_, why)) in values(&project, &cases.clone().map(|case| case.0)).iter().zip(cases) {
        assert_holds(reply["error"].as_str().unwrap(), &[why]);
    }
    assert_eq!(project.read("a"), code);
}

#[test]
fn edits_of_one_file_at_once_are_all_made() {
    let lines = |word: &str| (0..24).map(|n| format!("{word} {n};\n")).collect::<String>();
    let project = Project::new(&listeners(".")).with("a", lines("old"));
    let edits = (0..24).map(|n| edit("a", &format!("old {n};"), &format!("new {n};")));
    assert_eq!(project.pipe(&["send"], edits.collect::<String>()).code, 0);
    assert_eq!(project.read("a"), lines("new"));
}

#[test]
fn what_a_model_reads_it_can_paste_into_an_edit_and_a_replay_edits_nothing() {
    let model = StandIn::new(|seen| {
        let paste = |path: &str, result: &str| {
            let text = result.split_once('>').unwrap().1.strip_suffix("</result>").unwrap();
            json!({"path": path, "old": text, "new": format!("{text}more\n")}).to_string()
        };
        match &seen.results[..] {
            [] => calls(&[
                ("read-file", r#"{"path": "a"}"#),
                ("read-file", r#"{"path": "b", "start": 2, "end": 2}"#),
            ]),
            [a, b] => calls(&[("edit-file", &paste("a", a)), ("edit-file", &paste("b", b))]),
            _ => say("done"),
        }
    });
    let exchange = crate::nats::default_exchange().unwrap_or("exchange: sqlite".into());
    let agent = "agents: [{name: coder, model: claude-sonnet-4-6, calls: native, tools: all}]";
    let project = model.project(&format!("{}{agent}\n{exchange}", listeners(".")));
    project.write("a", b"<p>caf\xE9 &amp; \x0C tea</p>\r\n");
    project.write("b", b"one\r\n\tx < \xE9\r\nthree");
    let files = || ["a", "b"].map(|file| std::fs::read(project.path(file)).unwrap());
    let after =
        [&b"<p>caf\xE9 &amp; \x0C tea</p>\r\nmore\r\n"[..], b"one\r\n\tx < \xE9\r\nmore\r\nthree"];
    assert_eq!(project.send("<coder>go</coder>")[0]["value"], "done");
    assert_eq!(files(), after, "{:?}", model.seen().last().unwrap().results);

    let stored = project.exchange("read");
    let replay = project.run(&["replay", stored[0]["conversation_id"].as_str().unwrap()]);
    assert_eq!((replay.code, files()), (0, after.map(Vec::from)), "{replay:?}");
}

#[test]
fn a_range_of_lines_is_read_from_a_file_of_any_size() {
    let long: String = (1..=20_000).map(|n| format!("line {n}\n")).collect();
    let yaml = format!("{}limits: {{max_message_bytes: 64KiB}}", listeners("."));
    let project = Project::new(&yaml)
        .with("a", "\u{feff}1\r\n<2>\n3")
        .with("long", long)
        .with("cr", "1\r2\r3");
    let read =
        |path, start, end| call("read-file", &[("path", path), ("start", start), ("end", end)]);
    let all = [
        read("a", "1", "2"),
        read("a", "3", "99"),
        read("a", "4", "0"),
        read("a", "3", "2"),
        read("long", "19999", "19999"),
        read("long", "0", "0"),
        read("long", "1", "0"),
        read("cr", "2", "2"),
    ];
    let replies = values(&project, &all);
    assert_eq!(replies[0], json!({"lines": "1-2", "total-lines": "3", "$text": "1\r\n<2>\n"}));
    assert_eq!(replies[1], json!({"lines": "3-3", "total-lines": "3", "$text": "3"}));
    assert_eq!(replies[2]["error"], "there is no line 4: the last is 3");
    assert_eq!(replies[3]["code"], "invalid-payload");
    assert_eq!(replies[4]["$text"], "line 19999\n");
    assert_holds(&replies[5]["error"], &["larger than", "Give start and end"]);
    assert_eq!(replies[6]["code"], "limit");
    assert_eq!(replies[7], json!({"lines": "2-2", "total-lines": "3", "$text": "2\r"}));
}

#[test]
fn glob_and_search_leave_out_what_git_ignores() {
    let project = Project::new(&listeners("w")).with("outside/o.rs", "needle");
    let files = "a.rs a.log keep.log mine.rs target/t.rs src/b.rs src/gen.rs src/target/c.rs \
        src/x.log .ci/d.rs .git/e.rs .ssh/f.rs";
    files.split(' ').for_each(|file| project.write(&format!("w/{file}"), b"needle \xE9"));
    project.write("w/.gitignore", "\u{feff}*.log\r\n!keep.log\r\n/target/\r\n");
    project.write("w/src/.gitignore", "/gen.rs\n!x.log");
    project.write("w/.git/info/exclude", "mine.rs");
    symlink("../outside", project.path("w/out")).unwrap();
    let glob = |pattern| call("glob", &[("pattern", pattern)]);
    let all = [
        glob("*.rs"),
        glob("./src/*.{rs,log}"),
        glob("src/target/"),
        call("glob", &[("pattern", "**/*.log"), ("limit", "1")]),
        glob("out/*"),
        glob("../outside/*"),
        glob("a["),
        "<search query='needle'/>".into(),
    ];
    let replies = values(&project, &all);
    assert_eq!(replies[0]["path"], json!(["a.rs", ".ci/d.rs", "src/b.rs", "src/target/c.rs"]));
    assert_eq!(replies[1]["path"], json!(["src/b.rs", "src/x.log"]));
    assert_eq!(replies[2]["path"], json!(["src/target/c.rs"]));
    assert_eq!(replies[3], json!({"path": ["keep.log"], "truncated": true}));
    assert_eq!(replies[4], json!({"path": [], "truncated": false}));
    assert_eq!([&replies[5]["code"], &replies[6]["code"]], ["denied", "invalid-payload"]);
    let hits = Vec::from_iter(replies[7]["hit"].as_array().unwrap().iter().map(|hit| &hit["path"]));
    assert_eq!(hits, ["a.rs", "keep.log", "src/b.rs", "src/x.log", "src/target/c.rs"]);
}

/// A call that has had its effect, in an exchange that does not know that it has ended.
pub struct Interrupted {
    pub service: Service,
    topic: String,
}

impl Interrupted {
    /// The listener must need approval, which is what holds the call while the exchange is copied.
    pub fn hold(project: Project, listener: &str, payload: &str) -> Self {
        let service = Service::in_project(project);
        assert_eq!(service.project.run(&["exchange", "publish", listener, payload]).code, 0);
        let held = Self { service, topic: format!("{listener}.done") };
        held.id();
        let file = rusqlite::Connection::open(held.service.project.path(EXCHANGE)).unwrap();
        file.execute("VACUUM INTO ?", [held.service.project.path("held.db").to_str()]).unwrap();
        held
    }

    fn id(&self) -> String {
        let mut id = None;
        eventually("the call is held", || {
            id = self.service.admin(&["approvals"])["approvals"]["call"][0]["id"]
                .as_str()
                .map(String::from);
            id.is_some()
        });
        id.unwrap()
    }

    /// Lets it run, and gives its reply.
    pub fn finish(&self) -> String {
        self.service.admin(&["approve", &self.id()]);
        self.service.project.await_topic(&self.topic, 1).remove(0)
    }

    /// Kills the pump, and takes back all that it has committed since, but not what handlers have.
    pub fn rewind(self) -> Self {
        let Service { live, project, .. } = self.service;
        drop(live);
        std::fs::copy(project.path("held.db"), project.path("next.db")).unwrap();
        let next = rusqlite::Connection::open(project.path("next.db")).unwrap();
        next.execute("ATTACH ? AS later", [project.path(EXCHANGE).to_str()]).unwrap();
        next.execute("REPLACE INTO handler_values SELECT * FROM later.handler_values", []).unwrap();
        drop(next);
        std::fs::remove_dir_all(project.path(".xmlpump")).unwrap();
        project.write(EXCHANGE, std::fs::read(project.path("next.db")).unwrap());
        Self { service: Service::in_project(project), topic: self.topic }
    }
}

const EXCHANGE: &str = ".xmlpump/exchange.db";

#[test]
fn an_edit_that_runs_again_after_a_crash_is_made_once() {
    let yaml = "listeners: [{name: edit, capability: files.edit, folder: w, approval: required}]";
    let project = Project::new(&format!("{yaml}\n{ADMIN}")).with("w/a", "one\n");
    let first = Interrupted::hold(project, "edit", &edit("a", "one\n", "one\ntwo\n"));
    let reply = first.finish();
    assert_holds(&reply, &["Edited a at line 1."]);
    first.service.project.write("w/a", "one\ntwo\nlater\n");

    let again = first.rewind();
    assert_eq!(again.finish(), reply);
    let project = &again.service.project;
    assert_eq!(project.read("w/a"), "one\ntwo\nlater\n");

    // This time the crash comes after the edit is recorded, but before the rename.
    let id = project.exchange("read --topic edit.call").remove(0)["id"].take();
    project.write(&format!("w/.xmlpump-{}.tmp", id.as_str().unwrap()), "one\ntwo\n");
    project.write("w/a", "one\n");
    let last = again.rewind();
    assert_eq!(last.finish(), reply);
    assert_eq!(last.service.project.read("w/a"), "one\ntwo\n");
    assert_eq!(std::fs::read_dir(last.service.project.path("w")).unwrap().count(), 1);
}

crate::nats::also_on_nats!(what_a_model_reads_it_can_paste_into_an_edit_and_a_replay_edits_nothing);
