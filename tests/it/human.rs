//! `human.ask`, and the console's chat.

use serde_json::Value;

use crate::network::*;
use crate::stand_in::{StandIn, say};
use crate::support::*;

pub const BUS: &str =
    "bus: {listen: '127.0.0.1:0', clients: [{name: app, token_env: APP_TOKEN, tools: all}]}";

/// The questions, once there are so many.
pub fn questions(service: &Service, count: usize) -> Vec<Value> {
    let mut all = Vec::new();
    eventually("the questions wait", || {
        std::thread::sleep(std::time::Duration::from_millis(50));
        all = service.admin(&["approvals"])["approvals"]["call"].as_array().unwrap().clone();
        all.retain(|call| call["question"] == true);
        all.len() == count
    });
    all
}

pub fn id(question: &Value) -> &str {
    question["id"].as_str().unwrap()
}

/// Replays the conversation of the first message on a topic.
pub fn replay(project: &Project, topic: &str) -> Ran {
    let stored = project.exchange(&format!("read --topic {topic}"));
    project.run(&["replay", stored[0]["conversation_id"].as_str().unwrap()])
}

pub fn until(live: &Live, text: &str) -> String {
    std::iter::repeat_with(|| live.line()).find(|line| line.contains(text)).unwrap()
}

/// It asks once for each message, and then repeats what it was told.
fn asking_model() -> StandIn {
    StandIn::new(|seen| match seen.turns.last().unwrap() {
        last if last.contains("tool-result") => say("noted"),
        _ => say("<ask>Is 1 < 2?</ask>"),
    })
}

const ASKER: &str = "agents: [{name: bot, model: claude-sonnet-4-6, tools: [ask]}]";

#[test]
fn a_question_outlasts_timeouts_a_reload_and_a_crash() {
    let model = asking_model();
    let service = Service::in_project(model.project(&format!(
        "{ASKER}\n{BUS}\n{ADMIN}\nlimits: {{max_concurrent: 1, idle_timeout: 100ms}}
listeners:
  - {{name: ask, capability: human.ask}}
  - {{name: hurry, capability: human.ask, timeout: 300ms}}
  - {{name: calculator, capability: calculator.add}}"
    )));
    let mut client = service.client("app-secret");
    client.send(&identified("one", "<bot>go</bot>"));
    let question = questions(&service, 1).remove(0);
    assert_eq!([&question["from"], &question["text"]], ["bot", "Is 1 < 2?"]);

    let mut other = service.client("app-secret");
    assert_holds(other.ask(&add(1, 2)), &["<result>3</result>"]);
    assert_holds(other.ask("<hurry>now?</hurry>"), &["code=\"timeout\"", "no one answered"]);
    service.admin(&["reload"]);
    let service = service.crash();
    assert_eq!(questions(&service, 1), std::slice::from_ref(&question));

    for (wrong, why) in [
        (&["approve", id(&question)][..], "this is a question"),
        (&["answer", id(&question), " "], "empty"),
        (&["answer", id(&question), "--hand-to", "calculator"], "not in the handoffs"),
    ] {
        assert_holds(&service.admin(wrong)["error"]["message"], &[why]);
    }
    service.admin(&["answer", id(&question), "Yes, <b> & all"]);
    assert_eq!(service.admin(&["answer", id(&question), "No"])["error"]["code"], "not-found");
    assert_holds(service.client("app-secret").ask(&identified("one", "<bot>go</bot>")), &["noted"]);
    assert_eq!(model.seen().len(), 2);
    assert_holds(&model.seen()[1].turns[2], &["Yes, <b> & all"]);
    assert_eq!(replay(&service.project, "bot.call").stdout, "No difference in 4 messages.\n");

    let stored = service.project.exchange("read --topic bot.model");
    let [conversation, id] = ["conversation_id", "id"].map(|key| stored[1][key].as_str().unwrap());
    let request = service.project.run(&["admin", "get-model-request", conversation, id]).json();
    assert_eq!(request, [model.seen()[1].body.clone()]);
}

#[test]
fn a_typed_answer_is_checked_and_a_question_can_be_declined() {
    let service = Service::start(&format!(
        "exchange: memory\n{BUS}\n{ADMIN}
types: {{verdict: {{fields: {{refund: integer, why: string}}}}}}
listeners: [{{name: ask, capability: human.ask, returns: [verdict]}}]"
    ));
    let mut client = service.client("app-secret");
    client.send(&on("t", "<ask>first</ask>").repeat(2));
    let all = questions(&service, 2);
    let answer = |text: &str| service.admin(&["answer", id(&all[1]), text]);
    assert_holds(answer("yes"), &["several fields", "for example: <verdict>"]);
    assert_holds(answer("<verdict><refund>x</refund><why/></verdict>"), &["/verdict/refund"]);
    answer("<verdict><refund>40</refund><why>late</why></verdict>");
    assert_holds(client.next(), &["<from>ask</from>", "<refund>40</refund>"]);
    service.admin(&["deny", id(&all[0]), "not my job"]);
    assert_holds(client.next(), &["code=\"denied\"", "not my job"]);
    assert_eq!(service.admin(&["status"])["status"]["open"], 0);
    assert_holds(&service.project.send("<ask>anyone?</ask>")[0], &["denied", "no console"]);
}

#[test]
fn plain_lines_are_one_chat_that_outlives_the_console() {
    let model = asking_model();
    let project = model.project(&format!(
        "{ASKER}\nlisteners:
  - {{name: console, capability: console}}
  - {{name: ask, capability: human.ask}}
  - {{name: calculator, capability: calculator.add}}"
    ));
    let mut live = project.spawn(&[]);
    live.say("what does <add> do, & why?");
    assert_eq!(until(&live, "asks"), "bot asks ask: Is 1 < 2?");
    live.say("surely");
    assert_eq!(until(&live, "bot:"), "bot: noted");
    live.say(&format!("please {}", add(2, 3)));
    until(&live, "calculator: <result>5</result>");
    live.say("and again");
    until(&live, "asks");
    // Leaving does not decline the question, and nor does a crash.
    drop(live.stdin.take());
    assert_eq!(live.exit_code(), 0);
    until(&project.spawn(&[]), "asks");

    let mut live = project.spawn(&[]);
    until(&live, "asks");
    live.say("/approve\n/answer 42");
    until(&live, "That is a question");
    assert_eq!(until(&live, "bot:"), "bot: noted");
    live.say("/new\nafresh");
    until(&live, "asks");
    let seen = model.seen();
    assert_holds(seen[3].turns.concat(), &["do, & why?", "surely", "and again", "42"]);
    assert_eq!(seen[4].turns, ["afresh"]);
}

#[test]
fn with_several_agents_a_setting_names_the_one_for_plain_lines() {
    let model = StandIn::scripted(&[say("hello")]);
    let project = |setting: &str| {
        model.project(&format!(
            "agents: [{{name: a, model: claude-sonnet-4-6}}, {{name: bee, model: claude-sonnet-4-6}}]
listeners: [{{name: console, capability: console{setting}}}]"
        ))
    };
    assert_holds(project("").pipe(&[], "hi\n").stdout, &["several agents: a, bee"]);
    assert_holds(project(", agent: bee").pipe(&[], "hi\n").stdout, &["\nbee: hello\n"]);
    assert_holds(project(", agent: bea").run(&["check"]).stderr, &["did you mean \"bee\""]);
}

#[test]
fn a_question_is_declined_when_a_reload_removes_its_listener() {
    let yaml =
        |name| format!("listeners: [{{name: {name}, capability: human.ask}}]\n{BUS}\n{ADMIN}");
    let service = Service::start(&yaml("staff"));
    let mut client = service.client("app-secret");
    client.send("<staff>Anyone?</staff>");
    questions(&service, 1);
    service.project.write("organism.yaml", yaml("desk"));
    service.admin(&["reload"]);
    assert_holds(client.next(), &["code=\"denied\""]);
}

crate::nats::also_on_nats!(
    a_question_outlasts_timeouts_a_reload_and_a_crash,
    plain_lines_are_one_chat_that_outlives_the_console,
);
