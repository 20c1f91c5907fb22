//! SIGKILL, and what the next pump makes of the exchange.

use std::collections::{HashMap, HashSet};

use rustix::process::Signal;

use crate::network::*;
use crate::stand_in::*;
use crate::support::*;

const BUS: &str =
    "bus: {listen: '127.0.0.1:0', clients: [{name: app, token_env: APP_TOKEN, tools: all}]}";

#[test]
fn fifty_kills_under_load_leave_every_accepted_message_exactly_one_reply() {
    let mut service = Service::start(&format!(
        "listeners:
  - {{name: calculator, capability: calculator.add}}
  - {{name: timer, capability: timer.sleep}}
  - {{name: relay, exec: [sed, 's/relay/add/g'], tools: [calculator]}}\n{BUS}"
    ));
    let payload = |n: usize| match n % 8 {
        0 => add(n, 1).replace("add", "relay"),
        1 | 2 => format!("<sleep><ms>{}</ms></sleep>", n % 5),
        _ => add(n, 1),
    };
    let (mut random, mut accepted, mut sent) = (fastrand::Rng::with_seed(6), HashSet::new(), 0);
    for round in 0..=50 {
        let mut client = service.client("app-secret");
        // Only what was never acknowledged is sent again; the rest must finish by itself.
        sent += if round < 50 { 40 } else { 0 };
        let unsure: Vec<_> = (0..sent).filter(|n| !accepted.contains(n)).collect();
        unsure.iter().for_each(|&n| client.send(&identified(n, &payload(n))));
        let mut frames = if round < 50 { random.usize(0..unsure.len() * 2) } else { usize::MAX };
        while frames > 0 && (round < 50 || accepted.len() < sent) {
            let frame = client.next();
            assert!(!frame.is_empty() && !frame.contains("<huh"), "{frame}");
            accepted.extend(
                frame
                    .starts_with("<stored")
                    .then(|| attribute(&frame, "id").parse::<usize>().unwrap()),
            );
            frames -= 1;
        }
        if round < 50 {
            service = service.crash();
        }
    }
    service.live.signal(Signal::TERM);
    assert_eq!(service.live.exit_code(), 0);

    let mut conversations: HashMap<String, (Vec<_>, Vec<_>)> = HashMap::new();
    for message in service.project.exchange("read") {
        let (calls, replies) =
            conversations.entry(message["conversation_id"].to_string()).or_default();
        let body = message["body"].as_str().unwrap().to_owned();
        calls.extend((message["producer"] == "app").then(|| body.clone()));
        replies.extend((message["metadata"]["pump"]["to"] == "app").then_some(body));
    }
    let mut recorded: Vec<_> = conversations.into_values().collect();
    let answer = |n| if matches!(n % 8, 1 | 2) { n % 5 } else { n + 1 };
    let mut expected: Vec<_> = (0..sent)
        .map(|n| (vec![payload(n)], vec![format!("<result>{}</result>", answer(n))]))
        .collect();
    recorded.sort();
    expected.sort();
    assert_eq!(recorded.len(), 2000);
    recorded.iter().zip(&expected).for_each(|(recorded, expected)| assert_eq!(recorded, expected));
}

#[test]
fn an_unfinished_delivery_runs_again_under_the_same_id_and_a_finished_one_does_not() {
    let service = Service::start(&format!(
        "listeners:
  - {{name: quick, exec: [sh, -c, 'echo $XMLPUMP_DELIVERY >> quick; echo \"<ok/>\"']}}
  - {{name: slow, exec: [sh, -c, 'echo $XMLPUMP_DELIVERY >> slow; test -e go || sleep 5; echo \"<late/>\"']}}\n{BUS}"
    ));
    let mut client = service.client("app-secret");
    client.ask("<quick/>");
    client.send(&on("t", "<slow/>"));
    eventually("it runs", || service.project.read("slow").ends_with('\n'));
    let id = service.project.read("slow");
    service.project.write("go", "");
    let service = service.crash();
    let replies = service.client("app-secret").ask("<resume thread='t'/>");
    assert_eq!(replies.matches("<late>").count(), 1, "{replies}");
    assert_eq!(service.project.read("slow"), id.repeat(2));
    assert_eq!(service.project.read("quick").lines().count(), 1);
    assert_ne!(service.project.read("quick"), id);
}

#[test]
fn an_agent_carries_on_from_its_tools_reply_with_its_history_and_its_budget() {
    let server = StandIn::scripted(&[
        say("<tool/>"),
        Act::Hang,
        say("<answer>first</answer>"),
        say("<answer>second</answer>"),
    ]);
    let service = Service::in_project(server.project(&format!(
        "listeners:
  - {{name: tool, exec: [sh, -c, 'echo ran >> calls; echo \"<found>42</found>\"']}}
  - {{name: bot, capability: llm.bot, root_tag: ask, tools: [tool]}}
agents: [{{name: bot, model: claude-sonnet-4-6}}]
budget: 300\n{BUS}"
    )));
    service.client("app-secret").send(&on("t", "<ask>one</ask>"));
    eventually("the model has the tool's reply", || server.seen().len() == 2);
    let service = service.crash();
    assert_holds(
        service.client("app-secret").ask("<resume thread='t'/>"),
        &["<answer>first</answer>"],
    );
    assert_eq!(service.project.read("calls"), "ran\n");
    assert_eq!(server.seen()[2].turns, server.seen()[1].turns);

    let service = service.crash();
    assert_holds(service.client("app-secret").ask(&on("t", "<ask>two</ask>")), &["second"]);
    assert_holds(server.seen()[3].turns.concat(), &["one", "<found>42</found>", "first", "two"]);
    let service = service.crash();
    assert_holds(
        service.client("app-secret").ask(&on("t", "<ask>three</ask>")),
        &["code=\"budget\""],
    );
    assert_eq!(server.seen().len(), 4);
}

#[test]
fn a_held_call_waits_through_a_crash_and_a_shutdown() {
    let service = Service::start(&format!(
        "listeners: [{{name: risky, exec: [sh, -c, 'cat >> ran; echo \"<ok/>\"'], approval: required}}]\n{BUS}\n{ADMIN}"
    ));
    let mut client = service.client("app-secret");
    client.send(&identified("t", "<risky>x</risky>"));
    assert_holds(client.next(), &["<stored"]);
    let mut service = service.crash();
    service.live.signal(Signal::TERM);
    assert_eq!(service.live.exit_code(), 0);
    let service = service.crash();
    assert_eq!(service.project.read("ran"), "");
    let held = service.admin(&["approvals"]).to_string();
    let id = held.split_once("\"id\":\"").unwrap().1.split('"').next().unwrap();
    service.admin(&["approve", id]);
    assert_holds(service.client("app-secret").ask("<resume thread='t'/>"), &["<ok>"]);
    assert_eq!(service.project.read("ran"), "<risky>x</risky>");
}

#[test]
fn a_message_that_kills_the_pump_becomes_a_dead_letter_and_can_be_sent_again() {
    let project = Project::new(
        "listeners: [{name: bomb, exec: [sh, -c, 'test -e defused || kill -9 $PPID; echo \"<ok/>\"']}]
limits: {max_attempts: 2}",
    );
    project.exchange("publish bomb <bomb/>");
    for _ in 0..2 {
        assert_eq!(project.spawn(&["run"]).child.wait().unwrap().code(), None);
    }
    let _pump = project.spawn(&["run"]);
    assert_holds(
        project.await_topic("bomb.failed", 1).concat(),
        &["handler-failed", "dead letter (max_attempts)"],
    );
    let dead = project.exchange("dead-letters");
    assert_eq!((dead.len(), dead[0]["body"].as_str()), (1, Some("<bomb></bomb>")));
    project.write("defused", "");
    let id = dead[0]["id"].as_str().unwrap();
    project.exchange(&format!("resend {id}"));
    assert_eq!(project.await_topic("bomb.done", 1), ["<ok></ok>"]);
    assert!(project.exchange("dead-letters").is_empty());
    assert_eq!(project.run(&["exchange", "resend", id]).code, 2);
}

#[test]
fn a_message_that_kills_the_pump_takes_no_other_with_it() {
    // The bomb goes off as soon as the bystander runs beside it, or else after a while.
    let project = Project::new(
        "listeners:
  - {name: bomb, exec: [sh, -c, 'for _ in 1 2 3 4 5 6 7 8; do test -e beside.$PPID || sleep 0.2; done; kill -9 $PPID']}
  - {name: bystander, exec: [sh, -c, 'touch beside.$PPID; sleep 2; echo \"<ok/>\"']}
limits: {max_attempts: 3}",
    );
    project.exchange("publish bomb <bomb/>");
    project.exchange("publish bystander <bystander/>");
    for _ in 0..3 {
        assert_eq!(project.spawn(&["run"]).child.wait().unwrap().code(), None);
    }
    let _pump = project.spawn(&["run"]);
    assert_eq!(project.await_topic("bystander.done", 1), ["<ok></ok>"]);
    assert_holds(project.await_topic("bomb.failed", 1).concat(), &["dead letter (max_attempts)"]);
}

#[test]
fn work_for_a_listener_that_has_gone_from_the_file_is_answered_with_a_huh() {
    let service =
        Service::start(&format!("listeners: [{{name: timer, capability: timer.sleep}}]\n{BUS}"));
    let mut client = service.client("app-secret");
    client.send(&identified("t", "<sleep><ms>50000</ms></sleep>"));
    client.next();
    service
        .project
        .write("organism.yaml", format!("listeners: [{{name: other, exec: [cat]}}]\n{BUS}"));
    assert_holds(
        service.crash().client("app-secret").ask("<resume thread='t'/>"),
        &["code=\"no-route\""],
    );
}

#[test]
fn resending_a_dead_reply_asks_its_listener_again() {
    let script = "case $XMLPUMP_KIND in call) echo '<add><a>1</a><b>2</b></add>';; *) test -e defused || kill -9 $PPID; cat;; esac";
    let project = Project::new(
        "listeners:
  - {name: calculator, capability: calculator.add}
  - {name: asker, exec: [sh, asker.sh], tools: [calculator], on_reply: handle}
limits: {max_attempts: 1}",
    )
    .with("asker.sh", script);
    project.exchange("publish asker <asker/>");
    project.spawn(&["run"]).child.wait().unwrap();
    project.write("defused", "");
    let _pump = project.spawn(&["run"]);
    project.await_topic("asker.failed", 1);
    let dead = project.exchange("dead-letters").remove(0);
    assert_eq!(dead["topic"], "calculator.reply");
    project.exchange(&format!("resend {}", dead["id"].as_str().unwrap()));
    assert_eq!(project.await_topic("asker.done", 1), ["<result>3</result>"]);
}

crate::nats::also_on_nats!(
    an_unfinished_delivery_runs_again_under_the_same_id_and_a_finished_one_does_not,
    an_agent_carries_on_from_its_tools_reply_with_its_history_and_its_budget,
    a_held_call_waits_through_a_crash_and_a_shutdown,
    a_message_that_kills_the_pump_becomes_a_dead_letter_and_can_be_sent_again,
    a_message_that_kills_the_pump_takes_no_other_with_it,
    work_for_a_listener_that_has_gone_from_the_file_is_answered_with_a_huh,
    resending_a_dead_reply_asks_its_listener_again,
);
