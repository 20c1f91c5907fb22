//! A conversation that goes on past `idle_timeout`, and past what counts over all of it.

use std::time::Duration;

use crate::human::{BUS, questions, replay};
use crate::network::*;
use crate::stand_in::{StandIn, calls, say};
use crate::support::*;

fn await_expiry(service: &Service) {
    eventually("it has left memory", || {
        std::thread::sleep(Duration::from_millis(100));
        service.admin(&["status"])["status"]["conversations"] == 0
    });
}

#[test]
fn an_idle_chat_leaves_memory_and_comes_back_whole() {
    let model = StandIn::scripted(&["<second>yours</second>", "Hello, Ada."].map(say));
    let mut service = Service::in_project(model.project(&format!(
        "\n{BUS}\n{ADMIN}\nlimits: {{idle_timeout: 200ms}}\nagents:
  - {{name: first, model: claude-sonnet-4-6, handoffs: [second]}}
  - {{name: second, model: claude-sonnet-4-6}}"
    )));
    for (text, crashes) in [("I am Ada", false), ("two", true), ("three", false)] {
        let replies = service.client("app-secret").ask(&on("t", &format!("<first>{text}</first>")));
        assert!(replies.contains("<from>second</from>") && !replies.contains("lost"), "{replies}");
        await_expiry(&service);
        if crashes {
            service = service.crash();
        }
    }
    let seen = model.seen();
    assert_holds(seen[3].turns.concat(), &["I am Ada", "Hello, Ada.", "two", "three"]);
    assert_eq!(seen[3].turns[..seen[2].turns.len()], seen[2].turns);
    assert_eq!(replay(&service.project, "first.call").stdout, "No difference in 9 messages.\n");
}

/// It replies with the root tags in its history.
const ROOTS: &str = r#"{name: c, on_reply: handle, from_model: true, exec: [sh, -c,
    'echo "<roots>$(cat /dev/null $XMLPUMP_HISTORY | grep -o "\"root\":\"[a-z]*" | cut -c9- | xargs)</roots>"']}"#;

#[test]
fn history_that_is_gone_is_said_to_be_gone() {
    let start = |limits: &str| {
        let yaml = format!("exchange: memory\n{BUS}\nlisteners: [{ROOTS}]\nlimits: {{{limits}}}");
        Service::start(&yaml)
    };
    let service = start("max_idle_conversations: 1, max_history: 2");
    let mut client = service.client("app-secret");
    let mut ask = |label| client.ask(&on(label, "<c/>"));
    assert_holds(ask("a") + &ask("a"), &["<roots></roots>", "<roots>c roots</roots>"]);
    assert_holds(ask("a"), &["<roots>c roots forgotten</roots>"]);
    assert!(!ask("b").contains("history-lost"));
    let again = ask("a");
    assert_holds(&again, &["<roots>forgotten</roots></message><message><from>system</from>"]);
    assert_holds(again, &["<history-lost>"]);
    assert!(!ask("a").contains("history-lost"));
}

#[test]
fn a_limit_is_renewed_although_the_client_keeps_trying() {
    for (limit, code) in [("budget: 100", "budget"), ("max_messages: 1", "limit")] {
        let model = StandIn::scripted(&[say("ok")]);
        let service = Service::in_project(model.project(&format!(
            "\n{BUS}\nlimits: {{idle_timeout: 1s}}
agents: [{{name: bot, model: claude-sonnet-4-6, {limit}}}]"
        )));
        let mut client = service.client("app-secret");
        // Both go in one step, so no pause between them can renew the limit.
        let both = client.ask(&on("t", "<bot>I am Ada</bot>").repeat(2));
        assert_holds(both, &["<answer>ok</answer>", &format!("code=\"{code}\"")]);
        eventually("it is renewed", || {
            std::thread::sleep(Duration::from_millis(200));
            client.ask(&on("t", "<bot>again</bot>")).contains("<answer>")
        });
        assert_holds(model.seen()[1].turns.concat(), &["I am Ada", "ok", "again"]);
    }
}

#[test]
fn a_chat_outlasts_a_cancel_and_a_call_that_is_too_long_to_keep() {
    let sum = ("add", r#"{"a": 20, "b": 3}"#);
    let model = StandIn::scripted(&[
        calls(&[sum, ("ask", r#"{"input": "May I?"}"#)]),
        say("stopped"),
        calls(&[sum; 4]),
        say("summed"),
    ]);
    let service = Service::in_project(model.project(&format!(
        "limits: {{max_history: 8}}\n{BUS}\n{ADMIN}
agents: [{{name: bot, model: claude-sonnet-4-6, calls: native, tools: all}}]
listeners: [{{name: ask, capability: human.ask}}, {{name: add, capability: calculator.add}}]"
    )));
    let mut client = service.client("app-secret");
    client.send(&on("t", "<bot>I am Ada</bot>"));
    questions(&service, 1);
    assert_holds(client.ask("<cancel thread='t'/>"), &["cancelled"]);
    questions(&service, 0);

    let service = service.crash();
    let ask = |text| service.client("app-secret").ask(&on("t", &format!("<bot>{text}</bot>")));
    assert_holds(ask("go on"), &["stopped"]);
    assert_holds(&model.seen()[1].turns[0], &["I am Ada"]);
    assert_holds(&model.seen()[1].results[0], &["23"]);
    assert_holds(ask("add four") + &ask("and then?"), &["summed"]);
    let last = model.seen().remove(4);
    assert_holds(&last.body["messages"], &["add four", "summed", "and then?"]);
    assert!(last.results.is_empty() && last.broken_rule.is_none(), "{last:?}");
}

#[test]
fn a_line_of_one_batch_does_not_continue_that_of_an_earlier_batch() {
    let project = Project::new(&format!("exchange: sqlite\nlisteners: [{ROOTS}]"));
    for _ in 0..2 {
        let ran = project.pipe(&["send", "--lines"], "<c/>\n");
        assert_holds(ran.stdout, &["<thread>1</thread><roots></roots>"]);
    }
}

#[test]
fn a_schedules_conversations_take_no_place_among_those_that_may_go_on() {
    // A client's name does not make it a schedule.
    let bus = BUS.replace("name: app", "name: schedule.app");
    let service = Service::start(&format!(
        "listeners: [{{name: keeper, exec: [echo, '<ok/>'], on_reply: handle}}]
schedules: [{{name: often, every: 100ms, send: <keeper/>}}]
limits: {{idle_timeout: 50ms}}\n{bus}"
    ));
    service.project.await_topic("keeper.reply", 2);
    service.client("app-secret").ask(&on("t", "<keeper>chat</keeper>"));
    let archives = service.project.await_topic("keeper.history", 1);
    assert!(archives.iter().all(|archive| archive.contains("chat")), "{archives:?}");
}

crate::nats::also_on_nats!(
    an_idle_chat_leaves_memory_and_comes_back_whole,
    a_schedules_conversations_take_no_place_among_those_that_may_go_on
);
