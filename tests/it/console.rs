//! The console, on a pipe and on a terminal.

use std::io::{Read, Write};
use std::sync::{Arc, Mutex};

use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};

use crate::stand_in::{StandIn, calls, say};
use crate::support::*;

#[test]
fn a_newcomer_adds_broadcasts_and_mistypes_in_the_repositorys_organism() {
    let project =
        Project::empty().with("organism.yaml", std::fs::read(repository("organism.yaml")).unwrap());
    project.write("docs/a.md", "the pump runs");
    project.write("src/a.rs", "struct Pump;");
    let typed = "<add><a>2</a><b>3</b></add>\n@calculator a=20 b=3\n<search query='pump'/>\n<add><a>two</a><b>3</b></add>\n";
    let ran = project.pipe(&[], typed);
    assert_eq!((ran.code, ran.stderr.as_str()), (0, ""));
    assert!(ran.stdout.starts_with("Welcome to demo"));
    assert_holds(
        ran.stdout,
        &[
            "calculator: <result>5</result>",
            "calculator: <result>23</result>",
            "docs: <matches><hit><path>a.md",
            "source: <matches><hit><path>a.rs",
            "<huh code=\"invalid-payload\">",
            "/add/a: \"two\" is not a number",
            "for example: <add><a>1.5</a><b>1.5</b></add>",
        ],
    );
}

#[test]
fn shorthand_keeps_text_as_text() {
    let project = Project::new(
        "listeners:
      - {name: console, capability: console}
      - {name: note, fields: {text: string, tag?: [string], at?: {x: integer}}, exec: [cat]}
      - {name: any, exec: [cat]}",
    );
    let typed = "@note text=\"a <b> & c\" tag=it's tag=C:\\d at.x=1\n@note just words\n@any 1 < 2\n@any <any><b/></any>\n@nose x\n@note text='open\n/hlep\n/help note\n";
    assert_holds(
        project.pipe(&[], typed).stdout,
        &[
            "<note><text>a &lt;b&gt; &amp; c</text><tag>it's</tag><tag>C:\\d</tag><at><x>1</x></at></note>",
            "<note><text>just words</text></note>",
            "<any>1 &lt; 2</any>",
            "<any><b></b></any>",
            "did you mean \"note\"?",
            "a quote is never closed",
            "did you mean \"/help\"?",
            "- <tag> (any number of times): text",
        ],
    );
}

#[test]
fn it_shows_a_models_calls_and_says_what_it_waits_for() {
    let model = StandIn::new(|seen| match seen.results.len() {
        0 => calls(&[("read-file", r#"{"path": "none"}"#)]),
        1 => {
            let long = format!(r#"{{"path": "no\nfile{}"}}"#, "x".repeat(200));
            calls(&[("add", r#"{"a": 1, "b": 2}"#), ("read-file", &long)])
        }
        _ => say("Done."),
    });
    let project = model.project(
        "admin: {listen: 'unix:admin.sock', keys: [admin.pub]}
agents: [{name: bot, model: claude-sonnet-4-6, calls: native, tools: [read, sum]}]
listeners:
  - {name: console, capability: console}
  - {name: read, capability: files.read, folder: .}
  - {name: sum, capability: calculator.add, approval: required}",
    );
    project.run(&["keygen", "admin"]);
    let mut live = project.spawn(&[]);
    let until = |live: &Live, text: &str| {
        std::iter::repeat_with(|| live.line()).find(|line| line.contains(text)).unwrap()
    };
    live.say("Go.");
    until(&live, "  bot is told: handler-failed: ");
    let call = until(&live, "  bot calls ");
    assert!(call.starts_with("  bot calls read: <read-file><path>no filexxx") && call.len() < 170);
    until(&live, "bot asks to call sum");
    live.say("yes");
    let hint = until(&live, "bot will read that after /approve ");
    live.stdin = None;
    live.logged("a call still waits for a person");
    project.run(&["admin", "approve", hint.split(' ').nth(6).unwrap()]);
    until(&live, "bot: Done.");
    assert_eq!(live.exit_code(), 0);
}

#[test]
fn a_question_that_is_asked_as_the_console_opens_is_shown_once() {
    let project = Project::new(
        "admin: {listen: 'unix:admin.sock', keys: [admin.pub]}
listeners:
  - {name: console, capability: console}
  - {name: ask, capability: human.ask}
  - {name: starter, root_tag: boot, exec: [echo, '<ask>At boot?</ask>'], tools: [ask]}",
    );
    project.run(&["keygen", "admin"]);
    let mut live = project.spawn(&[]);
    live.say("@ask Typed?");
    let mut lines: Vec<String> = Vec::new();
    let count = |lines: &[String], text| lines.iter().filter(|line| line.ends_with(text)).count();
    while count(&lines, "At boot?") == 0 || count(&lines, "Typed?") == 0 {
        lines.push(live.line());
    }
    // This is announced after both of those.
    live.say("@ask Last?");
    while count(&lines, "Last?") == 0 {
        lines.push(live.line());
    }
    assert_eq!((count(&lines, "At boot?"), count(&lines, "Typed?")), (1, 1), "{lines:?}");
}

#[test]
fn a_model_whose_server_is_down_gets_a_plain_error() {
    let project = Project::new(
        "agents: [{name: bot, model: any, endpoint: 'http://127.0.0.1:0', request_retries: 0}]
listeners: [{name: console, capability: console}]",
    );
    let shown = project.pipe(&[], "Hello\n/zzzzzz\n").stdout;
    assert_holds(&shown, &["any: cannot connect to the model's server: ", "/zzzzzz. See /help."]);
    assert!(!shown.contains("127.0.0.1"), "{shown}");
}

#[test]
fn cancel_ends_what_is_running() {
    assert_holds(
        Project::empty().pipe(&[], "@timer ms=50000\n/cancel\n").stdout,
        &["<huh code=\"cancelled\">"],
    );
}

#[test]
fn on_a_terminal_it_completes_recalls_and_keeps_the_typed_line() {
    let project = Project::new("listeners:
      - {name: console, capability: console}
      - {name: calculator, capability: calculator.add}
      - {name: gate, exec: [sh, -c, 'until [ -e open ]; do sleep 0.02; done; echo \"<through/>\"']}");
    let master = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap();
    grantpt(&master).and_then(|()| unlockpt(&master)).unwrap();
    let name = ptsname(&master, Vec::new()).unwrap().into_string().unwrap();
    let side = || std::fs::File::options().read(true).write(true).open(&name).unwrap();
    let mut child = project
        .command(&[])
        .env("TERM", "xterm")
        .stdin(side())
        .stdout(side())
        .stderr(side())
        .spawn()
        .unwrap();
    let (mut keys, screen) = (std::fs::File::from(master), Arc::new(Mutex::new(String::new())));
    let (mut output, shown) = (keys.try_clone().unwrap(), screen.clone());
    std::thread::spawn(move || {
        let mut piece = [0; 4096];
        while let Ok(length @ 1..) = output.read(&mut piece) {
            shown.lock().unwrap().push_str(&String::from_utf8_lossy(&piece[..length]));
        }
    });
    let expect = |text: &str| {
        eventually(text, || {
            let mut screen = screen.lock().unwrap();
            screen.find(text).map(|at| screen.replace_range(..at + text.len(), "")).is_some()
        });
    };
    let mut press = |typed: &str, then: &[&str]| {
        keys.write_all(typed.as_bytes()).unwrap();
        then.iter().for_each(|text| expect(text));
    };
    press("", &["Welcome", "> "]);
    press("@calc\t", &["ulator "]);
    press("a=2 b=3\r", &["<result>5</result>"]);
    press("\x1b[A", &["a=2 b=3"]);
    press("0\r", &["<result>32</result>"]);
    press("<gate/>\r", &["\n"]);
    press("@calculator a=7", &["7"]);
    project.write("open", "");
    press("", &["gate: <through></through>", "> @calculator a=7"]);
    press(" b=1\r", &["<result>8</result>"]);
    press("/quit\r", &[]);
    assert!(child.wait().unwrap().success());
    assert_holds(project.read(".xmlpump/history"), &["@calculator a=2 b=30"]);
}

crate::nats::also_on_nats!(
    shorthand_keeps_text_as_text,
    on_a_terminal_it_completes_recalls_and_keeps_the_typed_line,
);
