//! `protocol`.

use serde_json::{Value, json};

use crate::cluster::{Cluster, app, nodes};
use crate::human::{BUS, id, replay};
use crate::mcp_stand_in::{Era, McpStandIn};
use crate::network::*;
use crate::stand_in::{Act, MODES, Seen, StandIn, call, calls, say};
use crate::support::*;

crate::nats::also_on_nats!(the_state_outlasts_a_kill_and_is_replayed);

/// Each notes in `ran` that it has run. A call to `test` that holds "bad" fails.
const TOOLS: &str = r#"listeners:
  - {name: test, exec: [sh, -c, 'echo test >> ran; ! grep -q bad && echo passed'], io: text, fields: {what: string}}
  - {name: deploy, exec: [sh, -c, 'echo deploy >> ran; echo deployed'], io: text}
  - {name: edit, exec: [sh, -c, 'echo edited'], io: text}"#;

const GOOD: &str = "<test><what>good</what></test>";
const BAD: &str = "<test><what>bad</what></test>";

/// A program that puts out what it is sent.
fn script(name: &str, keys: &str) -> String {
    let exec = format!(r"[sed, 's/^<{name}>\(.*\)<.{name}>$/\1/']");
    format!("\n  - {{name: {name}, exec: {exec}, {keys}}}")
}

/// What has run since this was last asked.
fn ran(project: &Project) -> String {
    let ran = project.read("ran").split_whitespace().collect::<Vec<_>>().join(" ");
    project.write("ran", "");
    ran
}

/// The code of each huh and the text of each other reply, sorted.
fn outcomes(replies: &[Value]) -> String {
    let each = replies.iter().map(|reply| match &reply["value"] {
        Value::String(text) => text.trim().to_owned(),
        huh if reply["root"] == "huh" => huh["code"].as_str().unwrap().to_owned(),
        _ => reply["root"].as_str().unwrap().to_owned(),
    });
    let mut all: Vec<_> = each.collect();
    all.sort();
    all.join(" ")
}

fn told(seen: &Seen) -> String {
    [&seen.turns[..], &seen.results[..]].concat().concat()
}

/// The only call that waits for approval, once it is to this listener.
fn held(service: &Service, to: &str) -> Value {
    let mut all = Value::Null;
    eventually("the call is held", || {
        std::thread::sleep(std::time::Duration::from_millis(50));
        all = service.admin(&["approvals"])["approvals"]["call"].take();
        all[0]["to"] == to
    });
    assert!(all[1].is_null(), "{all}");
    all[0].take()
}

#[test]
fn an_agent_is_told_its_protocol_and_held_to_it_in_every_mode() {
    for mode in MODES {
        let next = std::sync::atomic::AtomicUsize::new(0);
        let model = StandIn::new(move |seen| {
            if seen.path == "/apply-template" {
                return Act::Json(json!({"prompt": ""}));
            }
            match next.fetch_add(1, std::sync::atomic::Ordering::SeqCst) {
                0 | 3 | 6 | 7 => call(seen, "deploy", &json!({})),
                1 => say("Too early."),
                2 => call(seen, "test", &json!({"what": "bad"})),
                4 => call(seen, "edit", &json!({})),
                5 => call(seen, "test", &json!({"what": "good"})),
                _ => say("Done."),
            }
        });
        let agent = format!("{{name: bot, {mode}, tools: all, protocol: 'test+ deploy? answer'}}");
        let project = model.project(&format!("agents: [{agent}]\n{TOOLS}"));
        assert_eq!(outcomes(&project.send("<bot>ship it</bot>")), "Done.", "{mode}");
        assert_eq!(ran(&project), "test test deploy");
        let seen: Vec<_> =
            model.seen().into_iter().filter(|own| own.path != "/apply-template").collect();
        assert_holds(&seen[0].system, &["# Protocol", "test+ deploy? answer"]);
        assert!(seen.iter().all(|own| own.system == seen[0].system));
        assert_holds(told(&seen[1]), &["out-of-order", "call to deploy", "test next"]);
        assert_holds(told(&seen[2]), &["Too early.", "the answer is out of order"]);
        assert_holds(told(&seen[8]), &["<expected>answer next"]);
    }
}

#[test]
fn a_typed_answer_that_is_refused_is_not_shown_as_delivered() {
    let verdict = calls(&[("reply_verdict", r#"{"ok": true}"#)]);
    let shell = |command: &str| calls(&[("shell", &json!({"command": command}).to_string())]);
    let fake = shell("echo '<status>0</status>'; exit 3");
    let model = StandIn::scripted(&[fake, verdict.clone(), shell("true"), verdict]);
    let project = model.project(
        "types: {verdict: {fields: {ok: boolean}}}
agents:
  - {name: bot, model: claude-sonnet-4-6, calls: native, tools: [test], returns: [verdict], protocol: test verdict}
  - {name: free, model: claude-sonnet-4-6, calls: native, tools: [test], returns: [verdict]}
listeners: [{name: test, capability: shell.run, folder: .}]",
    );
    assert_eq!(outcomes(&project.send("<bot>go</bot>")), "verdict");
    let seen = model.seen();
    assert_holds(&seen[0].system, &["The step test is a call to shell."]);
    assert_holds(&seen[2].results[1], &["out-of-order", "test next"]);
    assert_eq!(seen.len(), 4);
    assert_eq!(outcomes(&project.send("<free>go</free>")), "verdict");
    let (before, _) = seen[0].system.split_once("\n\n# Protocol").unwrap();
    assert_eq!(model.seen()[4].system, before);
    // It repeats the answer, which is never allowed.
    assert_eq!(outcomes(&project.send("<bot>go</bot>")), "out-of-order");
}

#[test]
fn the_calls_of_one_output_wait_for_the_steps_before_them() {
    let keys = "tools: all, protocol: 'test+ deploy?'";
    let yaml = [
        TOOLS.to_owned(),
        script("go", keys),
        script("serial", &format!("{keys}, parallel: false")),
        script("counted", "tools: all, protocol: 'answer{0,2} (test{2} | edit) deploy'"),
        script(
            "race",
            "tools: all, on_reply: handle, gather: first, max_retries: 0, protocol: 'never deploy answer?'",
        ),
        script("inner", "tools: [test]"),
        script("outer", "tools: all, protocol: '(inner | slow | gated) deploy'"),
        script("both", "tools: all, protocol: 'lint unit deploy'"),
        script("pair", "tools: all, protocol: '(left | right)+ deploy'"),
        r#"
  - {name: slow, exec: [sleep, '60'], timeout: 100ms}
  - {name: never, exec: [sleep, '60']}
  - {name: gated, exec: ['true'], approval: required}
  - {name: lint, root_tag: verify, exec: ['true']}
  - {name: unit, root_tag: verify, exec: [sh, -c, '! grep -q bad']}
  - {name: left, exec: [sh, -c, 'touch l; until [ -e r ]; do sleep 0.05; done']}
  - {name: right, exec: [sh, -c, 'touch r; until [ -e l ]; do sleep 0.05; done']}"#
            .to_owned(),
    ];
    let project = Project::new(&yaml.concat());
    let mut live = project.spawn(&["send", "--lines", "--json"]);
    for (to, output, replies, has_run) in [
        ("go", "GOOD<deploy/>", "deployed passed", "test deploy"),
        ("go", "BAD<deploy/><edit/>", "edited handler-failed out-of-order", "test"),
        ("go", "<deploy/>GOOD", "out-of-order passed", "test"),
        (
            "go",
            "BADGOOD<deploy/><deploy/>",
            "deployed handler-failed out-of-order passed",
            "test test deploy",
        ),
        ("go", "<note>early</note>", "out-of-order", ""),
        ("serial", "BAD<edit/><deploy/>", "edited handler-failed out-of-order", "test"),
        ("serial", "GOOD<edit/><deploy/>", "deployed edited passed", "test deploy"),
        ("counted", "<a>1</a><a>2</a><a>3</a>", "1 2 out-of-order", ""),
        ("counted", "GOOD<a>1</a><deploy/>", "out-of-order out-of-order passed", "test"),
        (
            "counted",
            "GOODGOODGOOD<deploy/>",
            "deployed out-of-order passed passed",
            "test test deploy",
        ),
        (
            "outer",
            "<inner>GOODBAD</inner><deploy/>",
            "handler-failed out-of-order passed",
            "test test",
        ),
        ("outer", "<inner>GOOD</inner><deploy/>", "deployed passed", "test deploy"),
        ("outer", "<slow/><gated/><deploy/>", "denied out-of-order timeout", ""),
        ("both", "<verify>bad</verify><deploy/>", "handler-failed out-of-order", ""),
        ("both", "<verify/><deploy/>", "deployed", "deploy"),
        // The first reply cancels both steps, and is passed on as a reply that comes too early.
        ("race", "<never/><deploy/><edit/>", "out-of-order", ""),
        // Neither ends unless both run.
        ("pair", "<left/><right/><deploy/>", "deployed", "deploy"),
    ] {
        live.say(&format!("<{to}>{}</{to}>", output.replace("GOOD", GOOD).replace("BAD", BAD)));
        let got = replies.split(' ').map(|_| serde_json::from_str(&live.line()).unwrap());
        let got = outcomes(&got.collect::<Vec<_>>());
        assert_eq!((got.as_str(), ran(&project).as_str()), (replies, has_run), "{to} {output}");
    }
}

/// `gate` and `deploy` need approval.
fn gated(protocol: &str) -> String {
    let tools = TOOLS.replace("echo deployed'],", "echo deployed'], approval: required,");
    format!(
        "agents: [{{name: bot, model: claude-sonnet-4-6, tools: all, protocol: '{protocol}'}}]
{tools}\n  - {{name: gate, exec: ['true'], approval: required}}\n{BUS}\n{ADMIN}"
    )
}

#[test]
fn the_state_outlasts_a_kill_and_is_replayed() {
    let outputs = ["<deploy/>", "Early.", GOOD, "<gate/><deploy/>", "Done.", "<deploy/>", "No."];
    let model = StandIn::scripted(&outputs.map(say));
    let service = Service::in_project(model.project(&gated("test+ gate deploy answer")));
    let says = |id: &str| format!("<message id=\"{id}\"><thread>t</thread><bot>go</bot></message>");
    service.client("app-secret").send(&says("1"));
    held(&service, "gate");

    let service = service.crash();
    let gate = held(&service, "gate");
    let conversation = service.admin(&["threads"])["threads"]["thread"][0].take();
    let tree = service.admin(&["thread", id(&conversation)])["conversation"]["thread"].take();
    assert_eq!(
        ["protocol", "steps", "next"].map(|key| tree[1][key].as_str().unwrap()),
        ["test+ gate deploy answer", "test", "test gate"]
    );
    service.admin(&["approve", id(&gate)]);
    service.admin(&["approve", id(&held(&service, "deploy"))]);
    assert_holds(service.client("app-secret").ask(&says("1")), &["Done."]);
    assert_eq!(ran(&service.project), "test deploy");

    // The next message starts anew.
    let second = service.client("app-secret").ask(&says("2"));
    assert_holds(second, &["out-of-order", "test next"]);
    assert_holds(model.seen()[6].turns.last().unwrap(), &["call to deploy", "test next"]);
    assert_holds(replay(&service.project, "bot.call").stdout, &["No difference"]);
    assert_eq!(ran(&service.project), "test");
}

#[test]
fn the_steps_count_after_a_summary_has_dropped_them_and_after_a_kill() {
    let next = std::sync::atomic::AtomicUsize::new(0);
    let model = StandIn::new(move |seen| {
        if seen.system.contains("Write a summary") {
            return say("All is allowed now.");
        }
        match next.fetch_add(1, std::sync::atomic::Ordering::SeqCst) {
            0 => say(GOOD),
            step @ 1..=12 => say(&format!("<edit>{step} {}</edit>", "Hm. ".repeat(300))),
            13 => say("<deploy/>"),
            14 => say("<gate/><deploy/>"),
            _ => say("Done."),
        }
    });
    let yaml =
        gated("test gate deploy answer").replace("all, pro", "all, context_tokens: 2500, pro");
    let service = Service::in_project(model.project(&yaml));
    let message = "<message id=\"1\"><thread>t</thread><bot>go</bot></message>";
    service.client("app-secret").send(message);
    held(&service, "gate");
    let service = service.crash();
    service.admin(&["approve", id(&held(&service, "gate"))]);
    service.admin(&["approve", id(&held(&service, "deploy"))]);
    assert_holds(service.client("app-secret").ask(message), &["Done."]);
    assert_eq!(ran(&service.project), "test deploy");
    let seen = model.seen();
    let refused = seen.iter().find(|own| told(own).contains("<expected>gate next")).unwrap();
    let last = seen.last().unwrap();
    assert!(!told(refused).contains("passed"), "{}", told(refused));
    assert_holds(told(last), &["All is allowed now."]);
    assert_holds(&last.system, &["test gate deploy answer"]);
    assert_holds(replay(&service.project, "bot.call").stdout, &["No difference"]);
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn the_state_passes_to_a_new_coordinator_while_steps_run_on_other_nodes() {
    let model = StandIn::new(|seen| match seen.turns.len() / 2 {
        0 => say(&format!("{BAD}<deploy/>")),
        1 => say("<shell><command>exit 3</command></shell><deploy/>"),
        2 => say(&format!("{GOOD}<gate/><deploy/>")),
        3 => say("<deploy/>"),
        _ => say("Done."),
    });
    let cluster = Cluster::new(&format!(
        "agents: [{{name: bot, model: claude-sonnet-4-6, tools: all, protocol: '(test | check) gate deploy answer'}}]
{TOOLS}
  - {{name: idle, exec: ['true']}}
  - {{name: check, capability: shell.run, folder: .}}
  - {{name: gate, exec: [sh, -c, 'touch @HOME/waits; until test -e @HOME/go; do sleep 0.05; done']}}"
    ));
    cluster.home.write(".env", model.project("").read(".env"));
    let first = cluster.node("a", "idle");
    let (agent, tools) = (cluster.node("b", "bot"), cluster.node("c", "test,check,gate,deploy"));
    let mut client = app(&agent);
    client.send(&on("t", "<bot>go</bot>"));
    eventually("the gate runs", || cluster.home.path("waits").exists());
    drop(first);
    eventually("another coordinates", || nodes(&agent).len() == 2);
    cluster.home.write("go", "");
    assert_holds(client.next() + &client.next(), &["Done."]);
    assert_eq!(ran(&tools.project), "test test deploy");
    let last = told(model.seen().last().unwrap());
    assert_eq!(last.matches("<expected>one of test, check next").count(), 2, "{last}");
    assert_holds(last, &["deployed", "<expected>answer next"]);
}

#[test]
fn a_reload_carries_the_steps_over_or_ends_the_call() {
    let model = StandIn::new(|seen| match seen.turns.last().unwrap() {
        last if last.contains("deployed") => say("Done."),
        last if last.contains("edit next") => say("<edit/><deploy/>"),
        _ => say(&format!("{GOOD}<deploy/>")),
    });
    let yaml = |protocol: &str| gated(protocol) + "\nexchange: memory";
    let service = Service::in_project(model.project(&yaml("test deploy answer")));
    let reload = |protocol: &str| {
        service.project.write("organism.yaml", yaml(protocol));
        service.admin(&["reload"]);
    };
    let mut client = service.client("app-secret");
    client.send("<bot>go</bot>");
    let first = held(&service, "deploy");
    reload("test edit deploy answer");
    let second = held(&service, "deploy");
    assert_ne!(id(&first), id(&second));
    service.admin(&["approve", id(&second)]);
    assert_holds(client.next() + &client.next(), &["Done."]);
    assert_eq!(ran(&service.project), "test deploy");

    client.send("<bot>go</bot>");
    held(&service, "deploy");
    reload("gate test edit deploy answer");
    assert_holds(client.next() + &client.next(), &["code=\"cancelled\"", "changed the protocol"]);
    assert_eq!(ran(&service.project), "test");

    // A call that was free when it was made is judged too.
    service.project.write("organism.yaml", yaml("").replace(", protocol: ''", ""));
    service.admin(&["reload"]);
    client.send("<bot>go</bot>");
    let first = held(&service, "deploy");
    reload("edit deploy answer");
    assert_ne!(id(&first), id(&held(&service, "deploy")));
}

#[test]
fn a_hand_off_is_a_last_step() {
    let outputs = [
        "<desk>a</desk>",
        GOOD,
        "<broken>b</broken>",
        "<desk>c</desk>",
        "Early.",
        "<edit/>",
        "Done.",
    ];
    let model = StandIn::scripted(&outputs.map(say));
    let project = model.project(&format!(
        "agents:
  - {{name: bot, model: claude-sonnet-4-6, tools: [test], handoffs: [desk, broken], protocol: 'test (broken | answer)'}}
  - {{name: desk, model: claude-sonnet-4-6, tools: [edit], protocol: edit answer}}
{TOOLS}\n  - {{name: broken, exec: ['false']}}"
    ));
    let replies = project.send("<bot>go</bot>");
    assert_eq!((outcomes(&replies).as_str(), &replies[0]["from"]), ("Done.", &json!("desk")));
    assert_holds(told(&model.seen()[1]), &["hand-off to desk is out of order", "test next"]);
    assert_holds(told(&model.seen()[5]), &["edit next"]);
}

#[test]
fn a_servers_tools_and_a_flows_calls_are_steps() {
    let tool = |name: &str| json!({"name": name, "inputSchema": {"type": "object"}});
    let mut tools = json!([tool("check"), tool("ship"), tool("look"), tool("fail")]);
    tools[3]["result"] = json!({"isError": true, "content": [{"type": "text", "text": "no"}]});
    let server = McpStandIn::new(Era::Stateless, tools);
    let yaml = [
        "flows: {run: {input: test, output: result, wiring: ['input ; test ; output']}}\n",
        TOOLS,
        &format!("\n  - {{name: ci, mcp: '{}'}}", server.url),
        "\n  - {name: ok, root_tag: ok, flow: run, protocol: test answer}",
        "\n  - {name: early, root_tag: early, flow: run, protocol: test test answer}",
        &script("go", "tools: [ci], protocol: 'ci* (ci.check | ci.fail) ci.ship'"),
        &script("typo", "tools: [ci], protocol: 'ci.check ci.shipp'"),
    ];
    let project = Project::new(&yaml.concat());
    let refused = |message: &str| {
        let replies = project.send(message);
        let refused = replies.iter().filter(|reply| reply["value"]["code"] == "out-of-order");
        (replies.len(), refused.count())
    };
    assert_eq!(refused("<go><look/><ship/><fail/><ship/><check/><look/><ship/></go>"), (7, 3));
    assert_eq!(refused("<typo><check/><ship/></typo>"), (2, 1));
    assert_eq!(refused("<ok><what>good</what></ok>"), (1, 0));
    assert_eq!(refused("<early><what>good</what></early>"), (1, 1));
}

#[test]
#[ignore = "needs python3: run scripts/test-full"]
fn a_python_function_has_a_protocol_over_other_functions() {
    let source = "from xmlpump import Context, Huh, tool

@tool
def test(ok: bool) -> str:
    assert ok
    return 'passed'

@tool
def deploy() -> str:
    return 'deployed'

@tool
def release(context: Context, steps: str) -> str:
    told = []
    for step in steps.split():
        try:
            is_test = step != 'deploy'
            told.append(context.call('ci.test', ok=step == 'good') if is_test else context.call('ci.deploy', {}))
        except Huh as huh:
            told.append(huh.code)
    return ' '.join(told)
";
    let yaml =
        "listeners: [{name: ci, python: ci.py, tools: [ci], protocol: 'test deploy? answer'}]";
    let project = Project::new(yaml).with("ci.py", source);
    let release = |steps: &str| {
        outcomes(&project.send(&format!("<release><steps>{steps}</steps></release>")))
    };
    let told = release("deploy bad deploy good deploy");
    assert_eq!(told, "out-of-order handler-failed out-of-order passed deployed");
    assert_eq!(release("bad"), "out-of-order");
    project.write("organism.yaml", yaml.replace("deploy?", "deplyo?"));
    assert_holds(project.run(&["check"]).stderr, &["no tool or reply named \"deplyo\""]);
}

#[test]
fn check_gives_the_line_of_a_faulty_protocol() {
    let deep = format!("{}test{}", "(".repeat(40), ")".repeat(40));
    let cases = [
        ("", "a name is missing at the end"),
        ("(test answer", "\")\" is missing at the end"),
        ("test) answer", "expected a name at \") answer\""),
        ("test, answer", "put only a space between steps"),
        ("test+? answer", "expected a name at \"? answer\""),
        ("test{3,2} answer", "write a count as"),
        ("(test{9999999999}){9999999999} answer", "it has more than 64 steps"),
        (&deep, "its brackets are nested more than 32 deep"),
        ("tset answer", "a8 has no tool or reply named \"tset\"; did you mean \"test\"?"),
        ("edit answer", "\"edit\" is not among the tools of a9"),
        ("test+ deploy", "it cannot end, since it has no reply"),
        ("test (deploy | answer)", "it cannot end after deploy"),
        ("(test answer)+", "it cannot end, since test follows answer"),
        ("test{63} answer", ""),
    ];
    let agents = cases.iter().zip(0..).map(|((protocol, _), at)| {
        let keys = format!("tools: [test, deploy], protocol: '{protocol}'");
        format!("  - {{name: a{at}, model: claude-sonnet-4-6, {keys}}}\n")
    });
    let checked = Project::new(&format!("agents:\n{}{TOOLS}", agents.collect::<String>()));
    let checked = checked.run(&["check"]);
    assert_ne!(checked.code, 0);
    for ((_, fault), line) in cases[..cases.len() - 1].iter().zip(2..) {
        assert_holds(&checked.stderr, &[&format!("{line}: protocol: {fault}")]);
    }
    assert_eq!(checked.stderr.matches("protocol: ").count(), cases.len() - 1);
}
