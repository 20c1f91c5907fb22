//! `handoffs`.

use crate::human::{BUS, id, questions, replay};
use crate::network::*;
use crate::stand_in::{StandIn, say};
use crate::support::*;

const SUPPORT: &str = "agents:
  - {name: triage, model: claude-sonnet-4-6, system_prompt: TRIAGE, handoffs: [billing]}
  - {name: billing, model: claude-sonnet-4-6, system_prompt: BILLING, handoffs: [triage, staff]}
listeners:
  - {name: staff, capability: human.ask, handoffs: [triage]}";

#[test]
fn a_conversation_passes_to_an_agent_to_a_person_and_back() {
    let model = StandIn::scripted(
        &[
            "<billing>about money</billing>",
            "Which order?",
            "<staff>wants a person</staff>",
            "Anything else?",
            "Bye.",
        ]
        .map(say),
    );
    let service = Service::in_project(model.project(&format!("{SUPPORT}\n{BUS}\n{ADMIN}")));
    let says = |id: &str, text: &str| {
        format!("<message id=\"{id}\"><thread>t</thread><triage>{text}</triage></message>")
    };
    let first = service.client("app-secret").ask(&says("1", "a refund, R&D"));
    assert_holds(first, &["<from>billing</from>", "Which order?"]);
    assert_holds(&model.seen()[1].system, &["BILLING"]);
    assert_holds(model.seen()[1].turns.concat(), &["a refund, R&D", "about money"]);

    let service = service.crash();
    let mut client = service.client("app-secret");
    client.send(&says("2", "order 7"));
    questions(&service, 1);
    assert_holds(&model.seen()[2].system, &["BILLING"]);
    assert_holds(model.seen()[2].turns.concat(), &["a refund", "Which order?", "order 7"]);
    client.send(&says("3", "hello?"));
    assert_holds(client.next() + &client.next(), &["id=\"3\""]);
    service.admin(&["reload"]);

    let service = service.crash();
    let question = questions(&service, 1).remove(0);
    assert_eq!([&question["from"], &question["text"]], ["billing", "wants a person"]);
    let listed = service.project.run(&["admin", "approvals"]).stdout;
    assert_holds(listed, &["a refund, R&D", "billing: Which order?", "later, app: hello?"]);
    service.admin(&["answer", id(&question), "Refunded."]);
    let question = questions(&service, 1).remove(0);
    assert_eq!([&question["from"], &question["text"]], ["app", "hello?"]);
    service.admin(&["answer", id(&question), "all done", "--hand-to", "triage"]);
    let ask = |id, text| service.client("app-secret").ask(&says(id, text));
    assert_holds(ask("2", "order 7"), &["<from>staff</from>", "<answer>Refunded.</answer>"]);
    assert_holds(ask("3", "hello?"), &["<from>triage</from>", "Anything else?"]);
    assert_holds(ask("4", "no"), &["<from>triage</from>", "Bye."]);
    assert_holds(model.seen()[4].turns.concat(), &["a refund", "Refunded.", "all done"]);

    let replayed = replay(&service.project, "triage.call");
    assert_eq!(replayed.stdout, "No difference in 13 messages.\n");
}

const PROGRAMS: &str = r#"listeners:
  - {name: front, exec: [sed, 's/.*<front>\(.*\)<.front>.*/\1/'], tools: [calculator], handoffs: [desk, ping, gated]}
  - {name: desk, exec: [sh, -c, 'cat; wc -l < $XMLPUMP_HISTORY'], io: text, fields: {note: string}}
  - {name: ping, exec: [echo, <pong/>], handoffs: [pong]}
  - {name: pong, exec: [echo, <ping/>], handoffs: [ping]}
  - {name: gated, exec: [cat], approval: required}
  - {name: calculator, capability: calculator.add}"#;

#[test]
fn any_listener_can_hand_over_but_not_for_ever() {
    let service = Service::start(&format!("{PROGRAMS}\nexchange: memory\n{BUS}\n{ADMIN}"));
    let mut client = service.client("app-secret");
    let mut ask = |label, inner: &str| client.ask(&on(label, &format!("<front>{inner}</front>")));
    assert_holds(ask("a", "<desk><note>x</note></desk>"), &["<from>desk</from>", "x2\n"]);
    assert_holds(ask("a", "plain"), &["<from>desk</from>", "plain4\n"]);
    assert_holds(ask("b", "<ping/>"), &["code=\"limit\"", "handed over 8 times"]);
    let beside = ask("c", &format!("<ping/>{}", add(1, 2)));
    assert_holds(beside, &["must be the only call", "<result>3</result>"]);

    // A client that writes to the new listener continues the same thread.
    assert_holds(client.ask(&on("a", "<desk><note>y</note></desk>")), &["y6\n"]);
    // A hand-off that is denied, or whose listener is removed, leaves the thread where it was.
    client.send(&on("d", "<front><gated/></front>"));
    let held = || service.admin(&["approvals"])["approvals"]["call"][0].take();
    eventually("it is held", || held().is_object());
    service.admin(&["deny", id(&held())]);
    assert_holds(client.next() + &client.next(), &["code=\"denied\""]);
    assert_holds(service.admin(&["remove", "desk"]), &["removed"]);
    for label in ["a", "d"] {
        let sum = client.ask(&on(label, &format!("<front>{}</front>", add(2, 2))));
        assert_holds(sum, &["<result>4</result>"]);
    }
    assert_eq!(service.admin(&["status"])["status"]["open"], 0);
}

#[test]
fn check_finds_a_hand_off_that_cannot_be() {
    let project = Project::new(
        "listeners:
  - {name: a, exec: [cat], tools: [b], handoffs: [a, b, biling, console]}
  - {name: b, exec: [cat]}
  - {name: billing, exec: [cat]}
  - {name: console, capability: console}",
    );
    assert_holds(
        project.run(&["check"]).stderr,
        &["to itself", "among the tools too", "did you mean \"billing\"", "listens for boot"],
    );
}

#[test]
#[ignore = "needs nats-server: run scripts/test-full"]
fn a_person_answers_at_another_node() {
    let cluster = crate::cluster::Cluster::new(
        "listeners:
  - {name: front, exec: [echo, <staff>help</staff>], handoffs: [staff]}
  - {name: staff, capability: human.ask}",
    );
    let (one, two) = (cluster.node("one", ""), cluster.node("two", "front"));
    let mut client = crate::cluster::app(&two);
    client.send(&on("t", "<front/>"));
    let asked = questions(&two, 1);
    drop(one);
    assert_eq!(questions(&two, 1), asked);
    two.admin(&["answer", id(&asked[0]), "here"]);
    assert_holds(client.next(), &["<from>staff</from>", "<answer>here</answer>"]);
}

#[test]
fn a_message_that_does_not_fit_goes_to_the_listener_that_it_names() {
    let model =
        StandIn::scripted(&["<form><order>7</order><why>late</why></form>", "Welcome."].map(say));
    let service = Service::in_project(model.project(&format!(
        "agents: [{{name: triage, model: claude-sonnet-4-6, handoffs: [form]}}]
listeners: [{{name: form, fields: {{order: int, why: string}}, exec: [echo, Filed.], io: text}}]\n{BUS}"
    )));
    let mut client = service.client("app-secret");
    assert_holds(client.ask(&on("t", "<triage>It is late.</triage>")), &["<from>form<", "Filed."]);
    assert_holds(client.ask(&on("t", "<triage>Thanks.</triage>")), &["<from>triage<", "Welcome."]);
}

crate::nats::also_on_nats!(a_conversation_passes_to_an_agent_to_a_person_and_back);
