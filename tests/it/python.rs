//! `python`: functions as listeners. Most of the tools are in `tests/python/tools`.

use serde_json::{Value, json};

use crate::network::*;
use crate::support::*;

crate::nats::also_on_nats!(a_function_that_waits_for_a_call_outlasts_a_reload_and_a_kill);

const OWN: &str = "listeners:\n  - {name: own, python: tools.py}";
const AREA: &str = "from xmlpump import tool\n\n@tool\n\
                    def area(width: float, height: float = 2) -> float:\n    \
                    return width * height\n";

fn project(yaml: &str, tools: &str) -> Project {
    let source = std::fs::read(repository("tests/python/tools").join(tools)).unwrap();
    Project::new(yaml).with("tools.py", source)
}

/// The value of the reply to each message, in the order of the messages, and the log.
fn values(project: &Project, messages: &[&str]) -> (Vec<Value>, String) {
    let ran = project.pipe(&["send", "--lines", "--json"], messages.join("\n"));
    let mut replies = ran.json();
    assert_eq!(replies.len(), messages.len(), "{ran:?}");
    replies.sort_by_key(|reply| reply["thread"].as_str().unwrap().parse::<usize>().unwrap());
    (replies.iter().map(|reply| reply["value"].clone()).collect(), ran.stderr)
}

fn ask(live: &mut Live, message: &str) -> Value {
    live.say(message);
    live.line().parse::<Value>().unwrap()["value"].take()
}

#[test]
fn what_is_missing_is_a_warning_for_check_and_stops_a_boot() {
    let yaml = "listeners: [{name: own, python: tools.py, interpreter: [no-such-python]}]";
    let project = Project::new(yaml);
    let checked = project.run(&["check"]);
    assert_eq!(checked.code, 0);
    assert_holds(checked.stderr, &["own: tools.py is not found"]);
    project.write("tools.py", AREA);
    assert_holds(project.run(&["check"]).stderr, &["the program no-such-python is not found"]);
    let sent = project.run(&["send", "<area/>"]);
    assert_eq!(sent.code, 2);
    assert_holds(sent.stderr, &["organism.yaml:1: python: cannot start no-such-python"]);
}

#[test]
#[ignore = "needs python3 with pydantic: run scripts/test-full"]
fn contracts_come_from_annotations_and_docstrings() {
    let cases = [
        ("<area><width>4</width></area>", json!(8)),
        (
            "<paint><colour>red</colour><sizes>1</sizes><sizes>2</sizes></paint>",
            json!("(<Colour.RED: 'red'>, [1, 2], 'a', None)"),
        ),
        (
            "<grow><tree><size>1</size><children><size>2</size><label>7</label></children></tree>\
             <movie><year>1999</year></movie></grow>",
            json!(
                "(Tree(size=1.0, label=None, children=[Tree(size=2.0, label='7', children=[])]), \
                 {'year': 1999})"
            ),
        ),
        (
            "<place-order><order><lines><sku>AB</sku></lines></order></place-order>",
            json!({"lines": [{"sku": "AB", "count": 1}], "due": null}),
        ),
        ("<odd><key>7</key></odd>", json!("(7, 5, None)")),
        (
            "<odd><key>k</key><json key='limit'>null</json>\
             <scores><entry key='a b'><value>1</value></entry></scores></odd>",
            json!("('k', None, {'a b': 1.0})"),
        ),
        (
            "<exact><big>99999999999999999999999</big><price>0.10000000000000000001</price>\
             <at>2026-01-02T03:04:05.1Z</at><raw>aGk=</raw><pair>1</pair><pair>2</pair></exact>",
            json!([
                "100000000000000000000000",
                "0.20000000000000000002",
                2026,
                "hi",
                [1, 2],
                "INF",
                null
            ]),
        ),
        ("<flip><point><x>1</x><y>2</y></point></flip>", json!({"x": 2, "y": 1})),
        ("<nothing/>", json!(null)),
        (
            "<echo><text> é&#10;&lt;area/> </text></echo>",
            json!({"text": " é\n<area/> ", "none": null, "empty": []}),
        ),
    ];
    let refused = [
        ("<area><height>4</height></area>", "width"),
        ("<paint><colour>blue</colour></paint>", "green"),
        ("<paint><colour>red</colour><mode>c</mode></paint>", "/paint/mode"),
        ("<place-order><order><lines><sku>ab</sku></lines></order></place-order>", "sku"),
        ("<place-order><order/><rush>4</rush></place-order>", "/place-order/rush"),
        ("<nothing><size>0</size></nothing>", "too small"),
        ("<liar/>", "many"),
    ];
    let messages = cases.iter().map(|case| case.0).chain(refused.map(|case| case.0));
    let messages: Vec<_> = messages.chain(["<helper/>", "<request-prompt/>"]).collect();
    let project = project(OWN, "contracts.py");
    let mut values = values(&project, &messages).0.into_iter();
    for (message, expected) in cases {
        assert_eq!(values.next().unwrap(), expected, "{message}");
    }
    for (message, reason) in refused {
        let huh = values.next().unwrap();
        assert_eq!(huh["code"], "invalid-payload", "{message}: {huh}");
        assert_holds(&huh["faults"], &[reason]);
    }
    assert_eq!(values.next().unwrap()["code"], "no-route");
    let prompt = values.next().unwrap().to_string();
    let described = [
        "own.area takes <area>. The area of a rectangle.\\n",
        "How wide it is, in metres.",
        "How high. Default: 2.",
        "Which paint.",
        "What grows.",
        "Orders.",
        "How soon.",
    ];
    assert_holds(&prompt, &described);
    assert!(!prompt.contains("Args:") && !prompt.contains(":param") && !prompt.contains("---"));
    assert_holds(project.run(&["check"]).stdout, &["ok, 10 listeners"]);
}

#[test]
#[ignore = "needs python3: run scripts/test-full"]
fn printing_raising_and_blocking_harm_no_other_call() {
    let mut messages = vec![
        "<noisy/>",
        "<fail><how>no</how></fail>",
        "<fail><how>exit</how></fail>",
        "<fail><how>object</how></fail>",
        "<fail><how>surrogate</how></fail>",
        "<async_step><kind>wait</kind></async_step>",
        "<async_step><kind>open</kind></async_step>",
    ];
    // These come once `step` has proved quick. No wait ends unless the last call is let through.
    for (kind, count) in [("quick", 1500), ("wait", 20), ("open", 1)] {
        let message = format!("<step><kind>{kind}</kind></step>").leak();
        messages.extend(std::iter::repeat_n(&*message, count));
    }
    let (values, log) = values(&project(OWN, "troubles.py"), &messages);
    assert_eq!(values[0], "('', b'', 0)");
    let errors =
        ["KeyError: 'no'", "SystemExit: 3", "TypeError: a value of type object cannot be sent"];
    for (huh, error) in values[1..].iter().zip(errors) {
        assert_eq!([&huh["code"], &huh["error"]], ["handler-failed", error]);
    }
    assert_eq!(values[4..7], ["a?b", "wait", "open"]);
    assert!(
        values[7..]
            .iter()
            .zip(&messages[7..])
            .all(|(kind, sent)| { kind.as_str().is_some_and(|kind| sent.contains(kind)) })
    );
    let logged = ["printed at import", "forged", "to the descriptor", "from a child", "Traceback"];
    assert_holds(&log, &logged);
    assert_holds(&log, &["tools.py\", line 28, in fail"]);
}

#[test]
#[ignore = "needs python3: run scripts/test-full"]
fn an_interpreter_that_crashes_or_hangs_is_replaced() {
    let project = project(&OWN.replace("py}", "py, timeout: 3s}"), "troubles.py");
    let mut live = project.spawn(&["send", "--lines", "--json"]);
    let first = ask(&mut live, "<pid/>");
    assert_holds(&ask(&mut live, "<crash/>")["error"], &["ended with exit status: 7"]);
    let second = ask(&mut live, "<pid/>");
    assert_eq!(ask(&mut live, "<hang/>")["code"], "timeout");
    let third = ask(&mut live, "<pid/>");
    assert!(third.is_number() && first != second && second != third);
    project.write("hung", format!("{second}\n"));
    project.await_death("hung");
}

#[test]
#[ignore = "needs python3 with pydantic: run scripts/test-full"]
fn json_arrives_as_it_was_meant_and_a_crash_shows_no_other_calls_output() {
    let service =
        Service::in_project(project(&format!("{OWN}\nbus: {{listen: '127.0.0.1:0'}}"), "edges.py"));
    let post = |tag: &str, body: Value| {
        let (status, text) = service.http(&format!("POST /listeners/{tag}"), &body.to_string());
        (status, text.parse::<Value>().unwrap())
    };
    assert_eq!(post("tagged", json!({"tags": []})), (200, json!("[]")));
    assert_eq!(post("tagged", json!({})), (200, json!("['new']")));
    assert_eq!(post("keyed", json!({"table": {"false": "a"}})), (200, json!("{False: 'a'}")));
    assert_eq!(post("short", json!({"items": [1, 2]})), (200, json!("[1, 2]")));
    assert_eq!(post("short", json!({"items": [1, 2, 3]})).0, 422);
    assert_eq!(post("half", json!({"x": 3})).0, 502);

    assert_eq!(post("own.charge", json!({"card": "4111"})), (200, json!("paid")));
    service.live.logged("charging 4111");
    assert_eq!(post("crash", json!({})).1["error"], "python3 ended with exit status: 3");
}

#[test]
#[ignore = "needs python3: run scripts/test-full"]
fn a_restart_may_take_longer_than_a_call_and_may_fail() {
    let source = "import os, time\nfrom xmlpump import tool\n\
                  print('.', end='', file=open('imports', 'a'), flush=True)\n\
                  while os.path.exists('slow'): time.sleep(0.05)\n\
                  @tool\ndef crash(): os._exit(1)\n@tool\ndef one(): return 1\n";
    let project = Project::new(&OWN.replace("py}", "py, timeout: 1s}")).with("tools.py", source);
    let mut live = project.spawn(&["send", "--lines", "--json"]);
    ask(&mut live, "<crash/>");
    project.write("slow", "");
    assert_eq!(ask(&mut live, "<one/>")["code"], "timeout");
    std::fs::remove_file(project.path("slow")).unwrap();
    eventually("it answers", || ask(&mut live, "<one/>") == 1);
    assert_eq!(project.read("imports"), "..");

    project.write("tools.py", "import absent");
    ask(&mut live, "<crash/>");
    let says = |live: &mut Live, text| ask(live, "<one/>").to_string().contains(text);
    eventually("it says why", || says(&mut live, "tools.py:1: ModuleNotFoundError"));
    project.write("tools.py", source);
    eventually("it has recovered", || ask(&mut live, "<one/>") == 1);
}

#[test]
#[ignore = "needs python3: run scripts/test-full"]
fn a_file_that_cannot_be_used_stops_the_boot_with_its_line() {
    let project = Project::new(OWN).with("helper.py", "\n\n1 / 0\n");
    let unusable = |from: &str, to: &str| AREA.replace(from, to);
    for (source, fault) in [
        ("import os\nimport absent\n".into(), "tools.py:2: ModuleNotFoundError: No module named"),
        ("\ndef broken(:\n".into(), "tools.py:2: SyntaxError"),
        ("import helper\n".into(), "helper.py:3: ZeroDivisionError"),
        (unusable("width: float", "width: complex"), "tools.py:3: area: width: complex has no"),
        (unusable("@tool", ""), "tools.py has no function with @tool"),
    ] {
        project.write("tools.py", source);
        let ran = project.run(&["send", "<area/>"]);
        assert_eq!(ran.code, 2);
        assert_holds(ran.stderr, &[&format!("organism.yaml:2: python: {fault}")]);
    }
    project.write("tools.py", AREA);
    project.write(
        "organism.yaml",
        OWN.replace("py}", "py, tools: [own.aera]}")
            + "\nschedules: [{name: a, every: 1s, send: <area/>}]",
    );
    let faults =
        [":2: tools: there is no listener named \"own.aera\"", ":3: send: invalid-payload"];
    assert_holds(project.run(&["check"]).stderr, &faults);
}

#[test]
#[ignore = "needs python3: run scripts/test-full"]
fn it_runs_in_the_virtual_environment_of_its_project_with_nothing_installed() {
    let source = "import only_here\nfrom . import factor\nfrom xmlpump import tool\n\
                  @tool\ndef product(): return only_here.N * factor.N\n";
    let project = Project::new(&OWN.replace("tools.py", "app/tools.py"))
        .with("app/tools.py", source)
        .with("app/__init__.py", "")
        .with("app/factor.py", "N = 6")
        .with("json.py", "raise SystemExit('it is taken for the standard module')");
    let script = "python3 -I -m venv --without-pip .venv && cd .venv/lib/*/site-packages && \
                  echo 'N = 7' > only_here.py && echo 'raise SystemExit' > xmlpump.py";
    let mut shell = std::process::Command::new("sh");
    assert!(shell.args(["-c", script]).current_dir(project.path("")).status().unwrap().success());
    assert_eq!(project.send("<product/>")[0]["value"], 42);
}

#[test]
#[ignore = "needs python3: run scripts/test-full"]
fn a_reload_takes_up_edits_and_loses_no_call() {
    let source = "import os, time, helper\nfrom xmlpump import tool\n\
                  @tool\ndef version(): return helper.N\n\
                  @tool\ndef pid(): return os.getpid()\n\
                  @tool\ndef slow():\n  open('began', 'w').write(f'{os.getpid()}\\n')\n  \
                  while not os.path.exists('go'): time.sleep(0.05)\n  return helper.N\n";
    let yaml = format!("{OWN}\nexchange: memory\nbus: {{listen: '127.0.0.1:0'}}\n{ADMIN}");
    let project = Project::new(&yaml).with("tools.py", source).with("helper.py", "N = 1");
    let service = Service::in_project(project);
    let (project, mut client, mut waiting) =
        (&service.project, service.client(""), service.client(""));
    let pid = client.ask(&on("a", "<pid/>"));
    service.admin(&["hot-reload"]);
    assert_eq!(client.ask(&on("a", "<pid/>")), pid);

    waiting.send("<slow/>");
    eventually("it has begun", || !project.read("began").is_empty());
    project.write("helper.py", "N = 2");
    std::thread::scope(|scope| {
        let reloading = scope.spawn(|| project.run(&["admin", "hot-reload"]).code);
        while !reloading.is_finished() {
            let replies = client.ask(&"<version/>".repeat(20));
            assert_eq!(replies.matches("<result>").count(), 20, "{replies}");
            std::thread::sleep(std::time::Duration::from_millis(50));
        }
    });
    assert_holds(client.ask("<version/>"), &["<result>2</result>"]);
    project.write("go", "");
    assert_holds(waiting.next(), &["<result>1</result>"]);
    project.await_death("began");

    project.write("tools.py", format!("{source}import absent"));
    let refused = project.run(&["admin", "hot-reload"]);
    assert_holds(refused.stdout + &refused.stderr, &["tools.py:12: ModuleNotFoundError"]);
    service.admin(&["add-listener", "{name: cat, exec: [cat]}"]);
    assert_holds(client.ask("<version/>"), &["<result>2</result>"]);
    project.write("tools.py", AREA);
    assert_holds(service.admin(&["hot-reload"]), &["own.area", "own.version"]);
    assert_holds(client.ask("<area><width>4</width></area>"), &["<result>8</result>"]);
}

const CALLERS: &str = "listeners:
  - {name: own, python: tools.py, tools: [own.double, calculator, fails, count, guarded]}
  - {name: calculator, capability: calculator.add}
  - {name: hidden, exec: [cat]}
  - {name: fails, exec: ['false']}
  - {name: count, exec: [sh, -c, 'echo counted >> notes; cat'], io: text}
  - {name: guarded, exec: [cat], io: text, approval: required}";

#[test]
#[ignore = "needs python3: run scripts/test-full"]
fn a_function_calls_the_tools_of_its_listener() {
    let project = project(&format!("{CALLERS}\nlimits: {{max_hops: 8}}"), "callers.py");
    let messages = ["<total><times>20</times></total>", "<together/>", "<refused/>", "<pay/>"];
    let (values, log) = values(&project, &messages);
    let codes = json!(["no-route", "invalid-payload", "handler-failed"]);
    assert_eq!(values[..3], [json!(30), json!([2, 4, 4]), codes]);
    assert_holds(&values[3]["error"], &["Huh: denied: the call to guarded was denied"]);
    assert!(!log.contains("no effect"), "{log}");
}

#[test]
#[ignore = "needs python3: run scripts/test-full"]
fn a_function_that_waits_for_a_call_outlasts_a_reload_and_a_kill() {
    let client = "{name: app, token_env: APP_TOKEN, tools: [own]}";
    let yaml = format!("{CALLERS}\nbus: {{listen: '127.0.0.1:0', clients: [{client}]}}\n{ADMIN}");
    let mut service = Service::in_project(project(&yaml, "callers.py"));
    let held = |service: &Service| {
        let id = || service.admin(&["approvals"])["approvals"]["call"][0]["id"].clone();
        eventually("a call is held", || id().is_string());
        id().as_str().unwrap().to_owned()
    };
    let noted = |service: &Service, word| service.project.read("notes").matches(word).count();

    // It goes on from where it was.
    let mut client = service.client("app-secret");
    client.send(&on("first", "<pay/>"));
    service.admin(&["approve", &held(&service)]);
    assert_holds(client.next(), &["<result>ab</result>"]);
    assert_eq!(["began", "counted", "ended"].map(|word| noted(&service, word)), [1, 1, 1]);

    // It runs again, with the same id, but its first call does not.
    service.project.write("notes", "");
    client.send(&identified("second", "<pay/>"));
    held(&service);
    service.project.write("tools.py", service.project.read("tools.py") + "# edited\n");
    assert_holds(service.admin(&["hot-reload"]), &["own.pay"]);
    service = service.crash();
    service.admin(&["approve", &held(&service)]);
    let mut client = service.client("app-secret");
    assert_holds(client.ask(&identified("second", "<pay/>")), &["<result>ab</result>"]);
    let notes = service.project.read("notes");
    let began: Vec<_> = notes.lines().filter(|line| line.starts_with("began")).collect();
    assert!(began.len() == 2 && began[0] == began[1] && began[0].ends_with(" app"), "{notes}");
    assert_eq!(noted(&service, "counted"), 1);

    let calls = service.project.exchange("read --topic own.pay.call");
    assert_holds(began[0], &[calls[1]["id"].as_str().unwrap()]);
    let replayed = service.project.run(&["replay", calls[0]["conversation_id"].as_str().unwrap()]);
    assert_eq!(replayed.code, 0, "{replayed:?}");

    // Only on one machine is a cancelled function told at once.
    if crate::nats::default_exchange().is_none() {
        service.project.write("notes", "");
        client.send(&on("third", "<pay/>"));
        held(&service);
        client.send("<cancel thread=\"third\"/>");
        eventually("it is unwound", || noted(&service, "ended") == 1);
        client.send(&on("fourth", "<forever/>"));
        eventually("it sleeps", || noted(&service, "asleep") == 1);
        client.send("<cancel thread=\"fourth\"/>");
        eventually("it is cancelled", || noted(&service, "woken") == 1);
    }
}
