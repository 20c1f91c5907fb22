//! `approval: required`.

use rustix::process::Signal;

use crate::network::*;
use crate::support::*;

const LISTENERS: &str = "listeners:
  - {name: risky, exec: [sh, -c, 'cat >> ran; echo \"<ok/>\"'], approval: required, timeout: 5s}
  - {name: front, exec: [echo, <risky>indirect</risky>], tools: [risky]}";

#[test]
fn the_console_approves_and_denies() {
    let project = Project::new(&format!("{LISTENERS}\n  - {{name: console, capability: console}}"));
    let mut live = project.spawn(&[]);
    let until = |live: &Live, text: &str| {
        std::iter::repeat_with(|| live.line()).find(|line| line.contains(text)).unwrap()
    };
    live.say("<front/>");
    assert_eq!(until(&live, "asks"), "front asks to call risky: <risky>indirect</risky>");
    live.say("/deny not today");
    assert_holds(until(&live, "denied:"), &["not today"]);
    assert_eq!(project.read("ran"), "");
    live.say("<risky>yes</risky>\n/approve");
    until(&live, "<ok>");
    live.say("<risky>left behind</risky>");
    drop(live.stdin.take());
    until(&live, "no console or admin");
    assert_eq!((live.exit_code(), project.read("ran").as_str()), (0, "<risky>yes</risky>"));
}

#[test]
fn an_operator_approves_and_denies_each_call_once() {
    let mut service = Service::start(&format!(
        "{LISTENERS}\nexchange: memory\nbus: {{listen: '127.0.0.1:0'}}\n{ADMIN}"
    ));
    let mut client = service.client("");
    client.send(&["a", "b", "c"].map(|text| on(text, &format!("<risky>{text}</risky>"))).concat());
    eventually("all are held", || {
        service.admin(&["approvals"])["approvals"]["call"][2].is_object()
    });
    let held = service.admin(&["approvals"])["approvals"]["call"].take();
    let id = |n: usize| held[n]["id"].as_str().unwrap();
    service.admin(&["deny", id(0), "too risky"]);
    assert_holds(
        client.next() + &client.next(),
        &["<thread>a</thread><huh code=\"denied\"", "too risky"],
    );
    assert_eq!(service.admin(&["approve", id(0)])["error"]["code"], "not-found");
    service.admin(&["approve", id(1)]);
    assert_holds(client.next() + &client.next(), &["<thread>b</thread><ok>"]);
    service.live.signal(Signal::TERM);
    assert_holds(client.next(), &["<thread>c</thread><huh code=\"denied\""]);
    assert_eq!(
        (service.live.exit_code(), service.project.read("ran").as_str()),
        (0, "<risky>b</risky>")
    );
}

#[test]
fn with_no_one_to_ask_it_is_denied() {
    assert_eq!(Project::new(LISTENERS).send("<front/>")[0]["value"]["code"], "denied");
}

crate::nats::also_on_nats!(
    the_console_approves_and_denies,
    an_operator_approves_and_denies_each_call_once,
    with_no_one_to_ask_it_is_denied,
);
