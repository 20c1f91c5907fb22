//! Agents as steps, and flows as their tools.

use serde_json::Value;

use crate::examples::example;
use crate::stand_in::*;
use crate::support::*;

fn with_example(name: &str, model: &StandIn) -> Project {
    model.project(&example(name).read("organism.yaml"))
}

#[test]
fn the_review_loop_revises_each_task_in_turn() {
    let model = StandIn::new(|seen| {
        let last = seen.turns.last().unwrap();
        if seen.system.contains("Score the draft") {
            let draft = last.trim_start_matches("<draft>").trim_end_matches("</draft>");
            let score = if draft.ends_with('3') { 90 } else { 50 };
            return say(&format!(
                "<review><score>{score}</score><notes>More.</notes><draft>{draft}</draft></review>"
            ));
        }
        let task = seen.turns.iter().rposition(|turn| turn.starts_with("<task>")).unwrap();
        say(&format!(
            "<draft>{}{}</draft>",
            &seen.turns[task][6..7],
            (seen.turns.len() - task).div_ceil(2)
        ))
    });
    let ran =
        with_example("review-loop", &model).pipe(&["flow", "review", "--json"], "\"a\"\n\"b\"\n");
    let drafts: Vec<_> = ran.json().iter().map(|review| review["draft"].clone()).collect();
    assert_eq!((ran.code, drafts), (0, vec!["a3".into(), "b3".into()]), "{}", ran.stderr);
    assert_eq!(model.seen().iter().map(|seen| seen.turns.len()).max(), Some(11));

    let never = StandIn::new(|seen| match seen.system.contains("Score the draft") {
        true => say("<review><score>1</score><notes>No.</notes><draft>x</draft></review>"),
        false => say("<draft>x</draft>"),
    });
    assert_holds(
        with_example("review-loop", &never).pipe(&["flow", "review"], "<task>a</task>").stderr,
        &["max_hops"],
    );
}

#[test]
fn the_debate_runs_as_a_stream_and_as_an_agents_tool() {
    let model = StandIn::new(|seen| {
        match (seen.system.split(' ').nth(1).unwrap(), seen.turns.last().unwrap()) {
            ("for", _) => say("<for>Yes.</for>"),
            ("against", _) => say("<against>No.</against>"),
            ("which", heard) => {
                assert_eq!(heard, "<tuple><for>Yes.</for><against>No.</against></tuple>");
                say("<verdict><winner>for</winner><reason>Shorter.</reason></verdict>")
            }
            (_, heard)
                if heard
                    .contains("<tool-result from=\"debate\" call=\"1: debate Tabs\"><verdict>") =>
            {
                say("Tabs won.")
            }
            _ => {
                assert_holds(
                    &seen.system,
                    &["debate: Has a motion argued", "It replies with: verdict"],
                );
                say("<debate>Tabs</debate>")
            }
        }
    });
    let project = with_example("debate", &model);
    let ran = project.pipe(&["flow", "debate"], "<motion>Tabs</motion>\n".repeat(2));
    assert_eq!(
        ran.stdout,
        "<verdict><winner>for</winner><reason>Shorter.</reason></verdict>\n".repeat(2)
    );
    let host = "agents:\n  - {name: host, backends: [main], visible_tools: [debate], system_prompt: Hold debates.}";
    project.write("organism.yaml", project.read("organism.yaml").replace("agents:", host));
    assert_eq!(project.send("<host>Tabs?</host>")[0]["value"], "Tabs won.");
}

const PORTS: &str = "
listeners: [{name: bot, capability: llm.bot, root_tag: ask, fields: string}]
agents: [{name: bot, model: claude-sonnet-4-6, system_prompt: Count.}]
flows:
  chat:
    input: [ask, control]
    output: [answer, control-reply]
    wiring:
      - input ; only(ask) ; bot ; output
      - input ; only(control) ; bot@ctrl_in
      - bot@ctrl_out ; output
  watched:
    input: ask
    output: [answer, telemetry]
    steps:
      forget: {map: {action: '\"clear\"'}, output: control}
    wiring:
      - input ; bot ; output
      - bot@telemetry ; filter(kind == 'thinking') ; output
      - bot@telemetry ; filter(prompt_tokens >= 100) ; forget ; bot@ctrl_in
";

fn counting() -> StandIn {
    StandIn::new(|seen| say(&seen.turns.len().to_string()))
}

#[test]
fn control_pauses_resumes_dumps_and_clears_in_the_order_of_the_stream() {
    let project = counting().project(PORTS);
    let lines = ["a", "pause", "b", "dump", "resume", "clear", "c", "pause", "d"].map(|word| {
        match word.len() {
            1 => format!("\"{word}\"\n"),
            _ => format!("{{\"action\":\"{word}\"}}\n"),
        }
    });
    let out = project.pipe(&["flow", "chat", "--json"], lines.concat()).json();
    let brief: Vec<_> =
        out.iter().map(|value| value.get("action").unwrap_or(value).as_str().unwrap()).collect();
    assert_eq!(brief, ["1", "pause", "dump", "resume", "3", "clear", "1", "pause", "3"]);
    let remembered: Vec<&Value> =
        out[2]["messages"].as_array().unwrap().iter().map(|message| &message["payload"]).collect();
    assert_eq!(remembered, ["<ask>a</ask>", "<answer>1</answer>"]);
}

#[test]
fn telemetry_can_drive_the_agents_own_control() {
    let ran = counting().project(PORTS).pipe(&["flow", "watched", "--json"], "\"a\"\n\"b\"\n");
    let out = ran.json();
    assert_eq!((ran.code, out.len(), &out[1], &out[3]), (0, 4, &"1".into(), &"1".into()));
    assert_eq!(out[0]["text"], "Perhaps <answer>no</answer>.");
}

#[test]
fn the_whole_stream_has_one_budget_and_is_journalled() {
    let project = counting().project(&format!("{PORTS}budget: 200\nexchange: sqlite"));
    let ran = project.pipe(&["flow", "chat"], "<ask>a</ask>\n".repeat(9));
    assert_eq!((ran.code, ran.stdout.lines().count()), (1, 2));
    assert_holds(ran.stderr, &["code=\"budget\""]);
    assert_eq!(project.exchange("read --topic bot.call").len(), 3);
}

#[test]
fn a_gap_in_the_input_costs_no_history() {
    let model = StandIn::scripted(&[say("ok")]);
    let project = model.project(
        "agents: [{name: bot, model: claude-sonnet-4-6}]\nlimits: {idle_timeout: 2s}
flows: {chat: {input: bot, output: answer, wiring: [input ; bot ; output]}}",
    );
    let mut live = project.spawn(&["flow", "chat"]);
    for gap in [3, 0] {
        live.say("<bot>hi</bot>");
        live.line();
        std::thread::sleep(std::time::Duration::from_secs(gap));
    }
    assert_eq!(model.seen()[1].turns.len(), 3);
}

crate::nats::also_on_nats!(
    the_review_loop_revises_each_task_in_turn,
    the_debate_runs_as_a_stream_and_as_an_agents_tool,
    control_pauses_resumes_dumps_and_clears_in_the_order_of_the_stream,
    telemetry_can_drive_the_agents_own_control,
    the_whole_stream_has_one_budget_and_is_journalled,
);
