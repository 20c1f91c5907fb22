//! `init --template`. Each file runs as it is written, is killed in the middle, and finishes.

use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Value, json};

use crate::stand_in::{Act, Seen, StandIn, calls, say};
use crate::support::*;
use crate::web_tools::{Site, page};

/// A model that hangs the first time that it has `hangs_at` results.
fn model(hangs_at: usize, script: impl Fn(&Seen) -> Act + Send + Sync + 'static) -> StandIn {
    let has_hung = AtomicBool::new(false);
    StandIn::new(move |seen| {
        match seen.results.len() == hangs_at && !has_hung.swap(true, Ordering::SeqCst) {
            true => Act::Hang,
            false => script(seen),
        }
    })
}

fn tool(name: &str, arguments: Value) -> Act {
    calls(&[(name, &arguments.to_string())])
}

fn init(model: &StandIn, template: &str) -> Project {
    let project = model.project("");
    std::fs::remove_file(project.path("organism.yaml")).unwrap();
    assert_holds(project.run(&["init", "--template", template]).stdout, &["ANTHROPIC_API_KEY"]);
    // On NATS, this adds the exchange.
    project.write("organism.yaml", project.read("organism.yaml"));
    let checked = project.run(&["check"]);
    assert_eq!((checked.code, &*checked.stderr), (0, ""));
    project
}

fn start(project: &Project) -> Live {
    let live = project.spawn(&[]);
    live.logged("admin listening on");
    live
}

/// Sends SIGKILL once the model has been asked with so many results, and starts it again.
fn crash_at(results: usize, live: Live, model: &StandIn, project: &Project) -> Live {
    eventually("the model hangs", || model.seen().iter().any(|own| own.results.len() == results));
    drop(live);
    start(project)
}

fn shown(live: &Live, text: &str) -> String {
    std::iter::repeat_with(|| live.line()).find(|line| line.contains(text)).unwrap()
}

/// The id of what waits for a person and holds this text.
fn waiting(project: &Project, text: &str) -> String {
    let mut id = None;
    eventually(&format!("{text} waits for a person"), || {
        std::thread::sleep(std::time::Duration::from_millis(50));
        let answer = project.run(&["admin", "--json", "approvals"]).stdout;
        let first = &answer.parse::<Value>().unwrap_or_default()["approvals"]["call"][0];
        id = first["id"].as_str().filter(|_| answer.contains(text)).map(String::from);
        id.is_some()
    });
    id.unwrap()
}

#[test]
fn the_coder_fixes_a_bug_and_runs_the_test() {
    let model = model(3, |seen| match &seen.results[..] {
        [] => tool("glob", json!({"pattern": "*.sh"})),
        [found] if found.contains("add.sh") => tool("read-file", json!({"path": "add.sh"})),
        [_, code] if code.contains("$1 - $2") => {
            tool("edit-file", json!({"path": "add.sh", "old": "$1 - $2", "new": "$1 + $2"}))
        }
        [_, _, _] => tool("shell", json!({"command": "sh add.sh 2 3 | tee -a ran"})),
        [.., ran] if ran.contains("<stdout>5") => say("It subtracted, and now it adds."),
        _ => say("lost"),
    });
    let project = init(&model, "coder").with("add.sh", "echo $(($1 - $2))\n");
    let mut live = start(&project);
    live.say("Fix add.sh, please.");
    let live = crash_at(3, live, &model, &project);
    assert_eq!(project.read("add.sh"), "echo $(($1 + $2))\n");

    waiting(&project, "tee -a ran");
    drop(live);
    let _live = start(&project);
    assert_eq!(project.read("ran"), "");
    project.run(&["admin", "approve", &waiting(&project, "tee -a ran")]);
    assert_holds(&project.await_topic("coder.reply", 1)[0], &["now it adds"]);
    assert_eq!((project.read("ran").as_str(), model.seen().len()), ("5\n", 6));
}

#[test]
fn support_asks_a_colleague_and_hands_over_to_a_person() {
    let model = model(1, |seen| match &seen.results[..] {
        _ if seen.turns.last().unwrap().contains("a person") => {
            tool("staff", json!({"input": "They want to complain."}))
        }
        [] => tool("search", json!({"query": "refund"})),
        [help] if help.contains("consent") => {
            tool("ask", json!({"input": "Refund after 40 days?"}))
        }
        [_, answer] if answer.contains("Yes, once") => say("You will get your refund."),
        _ => say("lost"),
    });
    let project = init(&model, "support");
    let mut live = start(&project);
    live.say("I want a refund after 40 days.");
    let live = crash_at(1, live, &model, &project);
    waiting(&project, "Refund after 40 days?");
    drop(live);

    let mut live = start(&project);
    project.run(&["admin", "answer", &waiting(&project, "Refund after 40 days?"), "Yes, once."]);
    shown(&live, "support: You will get your refund.");
    live.say("Now get me a person.");
    project.run(&["admin", "answer", &waiting(&project, "to complain"), "Sam here."]);
    shown(&live, "Sam here.");
    drop(live);

    let (mut live, requests) = (start(&project), model.seen().len());
    live.say("The box was wet.");
    project.run(&["admin", "answer", &waiting(&project, "box was wet"), "We are sorry."]);
    shown(&live, "We are sorry.");
    assert_eq!(model.seen().len(), requests);
}

#[test]
fn the_digest_starts_by_itself_and_remembers_what_it_has_reported() {
    let site = Site::new(|_| page("text/html", "<h1>Tea is back</h1>"));
    let model = model(2, |seen| match &seen.results[..] {
        [] => tool("memory", json!({})),
        [notes] if notes.contains("Tea is back") => say("Nothing is new."),
        [_] => {
            let source = seen.system.lines().find_map(|line| line.strip_prefix("- http"));
            tool("fetch", json!({"url": format!("http{}", source.unwrap())}))
        }
        [_, text] if text.contains("# Tea is back") => calls(&[
            ("write-file", r#"{"path": "today.md", "content": "Tea is back."}"#),
            ("memory", r#"{"remember": "Tea is back"}"#),
        ]),
        [.., notes] if notes.contains("<total>1<") => say("Written."),
        _ => say("lost"),
    });
    let project = init(&model, "digest");
    // What a user changes: the sources, and the time.
    let (written, source) = (project.read("organism.yaml"), format!("      - {}", site.url("/")));
    let lines =
        written.lines().map(|line| if line.contains("- https://") { &source } else { line });
    let yaml = lines.collect::<Vec<_>>().join("\n").replace("0 7 * * *", "* * * * * *");
    project.write("organism.yaml", yaml.replace("web.fetch", "web.fetch, allow_private: true"));

    let _live = crash_at(2, start(&project), &model, &project);
    let replies = project.await_topic("digest.reply", 2);
    assert_eq!(replies[..2], ["<answer>Written.</answer>", "<answer>Nothing is new.</answer>"]);
    let first = project.exchange("read --topic digest.call").remove(0);
    let replay = project.run(&["replay", first["conversation_id"].as_str().unwrap()]);
    assert_eq!(replay.code, 0, "{replay:?}");
    assert_eq!((&*project.read("digests/today.md"), site.requests().len()), ("Tea is back.", 1));
}

#[test]
fn a_template_fits_the_provider_and_the_files_that_are_there() {
    let project = Project::empty().with(".gitignore", ".env\r\n").with("help/mine.md", "");
    assert_holds(
        project.run(&["init", "--template", "support"]).stdout,
        &["Ollama", "Add these to it: *.key .xmlpump/ /schemas/\n"],
    );
    assert_holds(project.read("organism.yaml"), &["provider: ollama", "context_tokens: 24000"]);
    assert_eq!(project.run(&["check"]).code, 0);
    for (format, edges) in [
        ("text", ["  -> ask\n  -> staff (hand-off)\n", "  -> support (hand-off)\n"]),
        ("mermaid", ["n5 --> n3\n", "n5 -.->|hand-off| n4\n"]),
        ("dot", ["\"support\" -> \"ask\";", "\"support\" -> \"staff\" [style=dashed"]),
    ] {
        assert_holds(project.run(&["graph", "--format", format]).stdout, &edges);
    }
    assert!(project.read(".gitignore") == ".env\r\n" && !project.path("help/orders.md").exists());
}

crate::nats::also_on_nats!(
    the_coder_fixes_a_bug_and_runs_the_test,
    support_asks_a_colleague_and_hands_over_to_a_person,
    the_digest_starts_by_itself_and_remembers_what_it_has_reported,
);
