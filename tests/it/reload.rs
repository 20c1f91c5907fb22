//! Changing an organism while it runs.

use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::json;

use crate::network::*;
use crate::support::*;

const WARM: &str = r#"{name: warm, process: [sh, -c, 'while read -r l; do i=${l#*:}; echo "{\"id\":${i%%,*},\"value\":$$}"; done']}"#;

fn yaml(listeners: &[&str]) -> String {
    format!("listeners: [{}]\nbus: {{listen: '127.0.0.1:0'}}\n{ADMIN}", listeners.join(", "))
}

fn reload(service: &Service, yaml: &str) -> serde_json::Value {
    service.project.write("organism.yaml", yaml);
    service.admin(&["hot-reload"])
}

fn gated(says: &str) -> String {
    format!(
        "{{name: gate, max_concurrent: 1, exec: [sh, -c, 'until [ -e open ]; do sleep 0.02; done; echo \"<{says}/>\"']}}"
    )
}

/// Sends two messages, and waits until one is running and the other is queued.
fn fill_gate(service: &Service) -> Socket {
    let mut client = service.client("");
    client.send(&(on("running", "<gate/>") + &on("queued", "<gate>text</gate>")));
    eventually("both are in", || service.admin(&["status"])["status"]["open"] == 2);
    client
}

fn two_replies(client: &mut Socket) -> String {
    (0..4).map(|_| client.next()).collect()
}

#[test]
fn what_is_unchanged_keeps_its_process_and_running_work_finishes_on_the_old_handler() {
    let service = Service::start(&yaml(&[WARM, &gated("old")]));
    let pid = service.client("").ask(&on("t", "<warm/>"));
    let mut client = fill_gate(&service);
    let changes = reload(&service, &yaml(&[WARM, &gated("new"), "{name: extra, exec: [cat]}"]));
    assert_eq!(
        changes["ack"],
        json!({"added": ["extra"], "replaced": ["gate"], "removed": [], "reply": []})
    );
    service.project.write("open", "");
    assert_holds(two_replies(&mut client), &["running</thread><old>", "queued</thread><new>"]);
    assert_eq!(client.ask(&on("t", "<warm/>")), pid);

    service.project.write(
        "pid",
        format!("{}\n", pid.split(['<', '>']).find(|part| part.parse::<u32>().is_ok()).unwrap()),
    );
    reload(&service, &yaml(&[]));
    service.project.await_death("pid");
}

#[test]
fn queued_work_gets_a_huh_if_its_listener_is_removed_or_no_longer_takes_it() {
    let stricter = gated("old").replace("name: gate", "name: gate, fields: {n: integer}");
    for (listeners, code) in [(&[][..], "no-route"), (&[stricter.as_str()], "invalid-payload")] {
        let service = Service::start(&yaml(&[&gated("old")]));
        let mut client = fill_gate(&service);
        reload(&service, &yaml(listeners));
        service.project.write("open", "");
        assert_holds(
            two_replies(&mut client),
            &["running</thread><old>", &format!("queued</thread><huh code=\"{code}\"")],
        );
    }
}

#[test]
fn a_bad_file_changes_nothing_and_says_why() {
    let service = Service::start(&yaml(&["{name: a, exec: [cat]}"]));
    let good = yaml(&["{name: b, exec: [cat]}"]);
    for (file, code, why) in [
        (
            yaml(&["{name: b, exec: [cat]}", "{name: c, exce: [cat]}"]),
            "invalid-config",
            "organism.yaml:1: unknown key \"exce\"",
        ),
        ("listeners: [".to_owned(), "invalid-config", "not valid YAML"),
        (good.replace("bus: {", "bus: {max_rate: 5, "), "needs-restart", "bus.max_rate"),
        (good.replace("[admin.pub]", "[admin.pub, more.pub]"), "needs-restart", "admin.keys"),
        (yaml(&["{name: console, capability: console}"]), "needs-restart", "the console"),
    ] {
        let error = reload(&service, &file)["error"].take();
        assert_eq!(error["code"], code);
        assert_holds(error["message"].as_str().unwrap(), &[why]);
        assert_holds(
            service.client("").ask("<a/><b/>"),
            &["<a></a>", "no listener takes &lt;b&gt;"],
        );
    }
}

#[test]
fn an_added_listener_outlives_a_reload_and_a_removed_one_comes_back() {
    let file =
        yaml(&["{name: front, exec: [echo, <shout>hi</shout>]}", "{name: spare, exec: [cat]}"]);
    let service = Service::start(&file);
    let shout = "name: shout\nexec: [tr, a-z, A-Z]\nio: text";
    assert_holds(service.client("").ask("<front/>"), &["<from>front</from>"]);
    assert_eq!(
        service.admin(&["add-listener", shout, "--visible-to", "nobody"])["error"]["code"],
        "not-found"
    );
    assert_eq!(
        service.admin(&["add-listener", shout, "--visible-to", "front"])["ack"]["added"],
        json!(["shout"])
    );
    assert_eq!(service.admin(&["add-listener", shout])["error"]["code"], "exists");
    assert_holds(
        &service.admin(&["add-listener", "{name: x, exec: [cat], tools: [shuot]}"])["error"],
        &["add-listener:1", "did you mean"],
    );
    assert_eq!(service.admin(&["remove-listener", "spare"])["ack"]["removed"], json!(["spare"]));
    assert_eq!(reload(&service, &file)["ack"]["added"], json!(["spare"]));
    assert_holds(service.client("").ask("<front/>"), &["<from>shout</from>", "<result>HI<"]);
    service.admin(&["remove-listener", "shout"]);
    reload(&service, &file);
    assert_holds(service.client("").ask("<shout/>"), &["no-route"]);
}

#[test]
fn two_hundred_reloads_under_load_lose_and_duplicate_no_reply() {
    // Each reload gives the calculator a new contract, so queued work is checked again.
    let version = |n: usize| {
        yaml(&[&format!(
            "{{name: calculator, capability: calculator.add, max_concurrent: 1, fields: {{a: double, b: double, v{n}?: string}}}}"
        )])
    };
    let (service, finished) = (Service::start(&version(0)), AtomicBool::new(false));
    let mut client = service.client("");
    std::thread::scope(|scope| {
        let load = scope.spawn(|| {
            let mut sent = 0;
            while !finished.load(Ordering::Relaxed) {
                let batch = sent..sent + 32;
                batch.clone().for_each(|n| client.send(&on(n, &add(n, 1))));
                let mut got: Vec<_> = (0..64)
                    .map(|_| client.next())
                    .filter(|frame| !frame.starts_with("<done"))
                    .collect();
                let mut expected: Vec<_> = batch
                    .map(|n| {
                        on(n, &format!("<result>{}</result>", n + 1))
                            .replace("<thread>", "<from>calculator</from><thread>")
                    })
                    .collect();
                got.sort();
                expected.sort();
                assert_eq!(got, expected);
                sent += 32;
            }
            sent
        });
        let replaced = (1..=200)
            .filter(|&n| reload(&service, &version(n))["ack"]["replaced"] == json!(["calculator"]))
            .count();
        finished.store(true, Ordering::Relaxed);
        assert_eq!(replaced, 200);
        let (sent, status) = (load.join().unwrap(), service.admin(&["status"])["status"].take());
        assert_eq!((&status["delivered"], &status["threads"]), (&json!(2 * sent), &json!(0)));
    });
}

crate::nats::also_on_nats!(
    what_is_unchanged_keeps_its_process_and_running_work_finishes_on_the_old_handler,
    queued_work_gets_a_huh_if_its_listener_is_removed_or_no_longer_takes_it,
    a_bad_file_changes_nothing_and_says_why,
    an_added_listener_outlives_a_reload_and_a_removed_one_comes_back,
    two_hundred_reloads_under_load_lose_and_duplicate_no_reply,
);

#[test]
fn a_new_secret_for_what_cannot_change_is_refused() {
    let clients = "bus: {clients: [{name: app, token_env: TOKEN}], ";
    let project = Project::new(&yaml(&[]).replace("bus: {", clients)).with(".env", "TOKEN=old");
    let service = Service::in_project(project);
    service.project.write(".env", "TOKEN=old\nUNRELATED=1");
    assert!(service.admin(&["hot-reload"])["ack"].is_object());
    service.project.write(".env", "TOKEN=new");
    let error = service.admin(&["hot-reload"])["error"].take();
    assert_eq!(error["message"], "a change to bus.clients needs a restart");
}
