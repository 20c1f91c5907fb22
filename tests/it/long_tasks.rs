//! Tasks that outgrow a prompt: large results, summaries, repeats, and tools on demand.

mod summaries;

use serde_json::{Value, json};

use crate::network::*;
use crate::stand_in::*;
use crate::support::*;

/// `work` gives about 1 KB that names its step.
const TOOLS: &str = r#"listeners:
  - {name: calculator, capability: calculator.add}
  - {name: log, fields: {lines: integer}, exec: [seq, '1000000', '1162499'], io: text}
  - name: work
    fields: {step: integer}
    io: json
    exec: [sh, -c, 'n=$(tr -cd 0-9); printf "\"step $n is done. %01000d\"" $n']
"#;

fn yaml(agent: &str) -> String {
    format!("{TOOLS}agents: [{{name: bot, tools: [calculator, log, work], {agent}}}]\n")
}

fn stored(yaml: &str) -> String {
    format!("{yaml}{}\n", crate::nats::default_exchange().unwrap_or("exchange: sqlite".into()))
}

/// The values of the replies to these messages on one thread.
fn chat(project: &Project, texts: &[&str]) -> Vec<Value> {
    let lines: String =
        texts.iter().map(|text| on("t", &format!("<bot>{text}</bot>")) + "\n").collect();
    let replies = project.pipe(&["send", "--lines", "--json", "--in-flight", "1"], lines).json();
    replies.into_iter().map(|mut reply| reply["value"].take()).collect()
}

#[track_caller]
fn assert_replays(project: &Project, flags: &[&str]) {
    let first = project.exchange("read --topic bot.call").remove(0);
    let ran =
        project.run(&[&["replay", first["conversation_id"].as_str().unwrap()], flags].concat());
    assert_holds(ran.stdout + &ran.stderr, &["No difference"]);
}

fn continues(before: &Seen, after: &Seen) -> bool {
    (&before.system, &before.tools) == (&after.system, &after.tools)
        && after.messages().starts_with(before.messages())
}

/// The letters and digits after `start`.
fn word_after<'t>(text: &'t str, start: &str) -> &'t str {
    let rest = text.split_once(start).unwrap_or_else(|| panic!("no {start} in {text}")).1;
    rest.split(|c: char| !c.is_ascii_alphanumeric()).find(|word| !word.is_empty()).unwrap()
}

#[test]
fn a_large_result_is_cut_and_the_rest_can_be_read_and_searched() {
    for mode in MODES {
        let server = StandIn::new(|seen| {
            let read = |more: &dyn Fn(&str) -> (&str, Value)| {
                let shown = seen.text();
                let mark = shown.split_once("bytes are left out here").unwrap().1;
                let (key, value) = more(mark);
                call(seen, "read-result", &json!({"id": word_after(mark, "id"), key: value}))
            };
            match seen.turns.len() / 2 {
                0 => call(seen, "log", &json!({"lines": 1})),
                1 => read(&|mark| ("offset", word_after(mark, "offset").parse().unwrap())),
                2 => read(&|_| ("find", json!("1087654"))),
                3 => read(&|_| ("offset", json!(9_000_000))),
                4 => call(seen, "read-result", &json!({"id": "none"})),
                _ => say("found"),
            }
        });
        // On one NATS server, the three would be one conversation.
        let file = match mode.contains("native") {
            true => stored(&yaml(mode)),
            false => yaml(mode) + "exchange: sqlite",
        };
        let project = server.project(&file);
        assert_eq!(chat(&project, &["go"]), ["found"], "{mode}");
        let seen = server.seen();
        let (cut, page) = (seen[1].last_result(), seen[2].last_result());
        assert!(cut.len() < 33_000 && page.len() < 33_000);
        assert_holds(cut, &["<result>1000000\n1000001\n", "1162498\n1162499\n</result>"]);
        let last_of_head = cut.split_once("\n\n[").unwrap().0.rsplit('\n').next().unwrap();
        let next = last_of_head.parse::<usize>().unwrap() + 1;
        assert_holds(page, &[&format!("<result>{next}\n"), "To read on, use the offset"]);
        assert_holds(seen[3].last_result(), &["offset 701240: 1087654\n[Those are all."]);
        assert_holds(seen[4].last_result(), &["has only 1300017 bytes"]);
        assert_holds(seen[5].last_result(), &["no result in this conversation has the id"]);

        // Only a model with native calls has to be given the tool, and that happens once.
        assert!(!seen[0].body.to_string().contains("read-result"));
        assert_eq!(continues(&seen[0], &seen[1]), !mode.contains("native"));
        assert!(seen[1..].windows(2).all(|pair| continues(&pair[0], &pair[1])));
        let grammar = seen[1].body["grammar"].as_str().unwrap_or("read-result");
        assert_holds(grammar, &["read-result"]);
        assert_eq!(project.exchange("read --topic system.call").len(), 4);
        if mode.contains("native") {
            assert_replays(&project, &[]);
            assert_replays(&project, &["--recorded", "bot"]);
        }
    }
}

#[test]
fn a_built_in_call_takes_its_place_among_other_calls() {
    let (load, sum) = (("load-tools", r#"{"names": "work"}"#), ("add", r#"{"a": 1, "b": 2}"#));
    let bad = ("add", r#"{"a": "one", "b": 2}"#);
    let server =
        StandIn::scripted(&[calls(&[sum, load, sum]), calls(&[sum, bad, load]), say("ok")]);
    let agent = format!("{}, tools_on_demand: [work], parallel: false", MODES[1]);
    assert_eq!(chat(&server.project(&yaml(&agent)), &["go"]), ["ok"]);
    let results = server.seen().remove(2).results;
    let expected = ["3", "You can now call work.", "3", "3", "invalid-payload", "was not run"];
    assert_eq!(results.len(), expected.len());
    results.iter().zip(expected).for_each(|(result, part)| assert_holds(result, &[part]));
}

#[test]
fn a_listener_keeps_its_name_if_a_built_in_tool_has_it_too() {
    let server = StandIn::scripted(&[say("<read-result/>"), say("ok")]);
    let project = server.project(&format!(
        "listeners: [{{name: read-result, exec: [seq, '1000'], io: text}}]
agents: [{{name: bot, tools: all, max_result_bytes: 1KiB, {}}}]",
        MODES[0]
    ));
    assert_eq!(chat(&project, &["go"]), ["ok"]);
    let seen = server.seen();
    assert_holds(seen[1].last_result(), &["<result>1\n2\n", "call <x-read-result><id>"]);
    assert!(seen[1].last_result().len() < 1200);
}

#[test]
fn a_model_that_goes_round_in_a_circle_is_told_and_then_stopped() {
    let run = |agent: &str, period: usize| {
        let server = StandIn::new(move |seen| {
            call(seen, "add", &json!({"a": seen.turns.len() / 2 % period, "b": 1}))
        });
        (chat(&server.project(&yaml(agent)), &["go"]).remove(0), server.seen())
    };
    for mode in MODES {
        let (huh, seen) = run(mode, 1);
        assert_eq!((&huh["code"], seen.len()), (&json!("limit"), 9));
        assert_holds(&huh["error"], &["the same call 8 times", "max_repeats"]);
        assert!(!seen[2].text().contains("the same call"));
        assert_holds(seen[3].text(), &["the same call 3 times in a row, with the same result"]);
        assert_holds(seen[8].turns.last().unwrap(), &["you will be stopped"]);
        assert!(seen.windows(2).all(|pair| continues(&pair[0], &pair[1])));
    }
    for (period, requests) in [(2, 9), (3, 10)] {
        let (huh, seen) = run(MODES[0], period);
        assert_holds(&huh["error"], &[&format!("the same {period} calls")]);
        assert_eq!(seen.len(), requests);
    }
    assert_eq!(run(&format!("{}, max_repeats: 12", MODES[0]), 1).1.len(), 13);
}

#[test]
fn polling_goes_on_while_its_result_changes_and_a_warned_model_may_answer() {
    let server = StandIn::new(|seen| match seen.turns.len() / 2 {
        ..15 => say("<poll/>"),
        15..23 => say(&add(1, 2)),
        _ => say("ready"),
    });
    let project = server.project(&format!(
        "listeners:
  - {{name: poll, exec: [sh, -c, 'echo >> polls; wc -l < polls'], io: text}}
  - {{name: calculator, capability: calculator.add}}
agents: [{{name: bot, tools: all, {}}}]",
        MODES[0]
    ));
    assert_eq!(chat(&project, &["go"]), ["ready"]);
    assert!(!server.seen()[15].text().contains("the same"));
}

#[test]
fn tools_on_demand_are_named_and_described_only_once_they_are_loaded() {
    let many: String = (0..200)
        .map(|n| format!("  - {{name: tool{n}, description: Does job {n}., exec: [cat]}}\n"))
        .collect();
    for mode in MODES {
        let server = StandIn::new(|seen| match seen.turns.len() / 2 {
            0 => call(seen, "load-tools", &json!({"names": "tool7x"})),
            1 => call(seen, "load-tools", &json!({"names": "calculator, tool7"})),
            2 => call(seen, "add", &json!({"a": 20, "b": 22})),
            _ => say(word_after(seen.last_result(), "<result>")),
        });
        let agent = format!("agents: [{{name: bot, tools: all, tools_on_demand: true, {mode}}}]");
        assert_eq!(chat(&server.project(&format!("{TOOLS}{many}{agent}")), &["go"]), ["42"]);
        let seen = server.seen();
        let body = |at: usize| seen[at].body.to_string();
        assert_holds(
            &seen[0].system,
            &["call load-tools", "\nadd (from calculator)\n", "\ntool199"],
        );
        assert!(!body(0).contains("Does job") && !body(0).contains("Adds a and b"));
        assert!(seen[0].system.len() < 4000, "{}", seen[0].system);
        assert_holds(seen[1].last_result(), &["did you mean \"tool7\"?"]);
        assert_holds(body(2), &["You can now call add, tool7.", "Does job 7.", "Adds a and b"]);
        assert!(!body(2).contains("Does job 8."));
        assert_eq!(continues(&seen[1], &seen[2]), !mode.contains("native"));
        assert!(continues(&seen[2], &seen[3]));
        if let Some(grammar) = seen[2].body["grammar"].as_str() {
            assert!(grammar.contains("tool7") && !grammar.contains("tool8"));
        }
    }

    // A list leaves the other tools as they are, and a tool that is not loaded can still be called.
    let server = StandIn::scripted(&[say(&add(1, 2)), say("3")]);
    let listed = yaml(&format!("{}, tools_on_demand: [calculator]", MODES[0]));
    assert_eq!(chat(&server.project(&listed), &["go"]), ["3"]);
    let seen = server.seen();
    assert!(seen[0].system.contains("<work>") && !seen[0].system.contains("<add>"));
    assert_holds(seen[1].last_result(), &["<result>3</result>"]);
}

#[test]
fn an_agent_is_told_how_to_hand_over_and_the_next_is_shown_what_came_before() {
    for mode in MODES {
        let server =
            StandIn::new(|seen| match (seen.system.starts_with("Triage"), seen.turns.len()) {
                (true, 1) => say("Hello."),
                (true, 3) => call(seen, "add", &json!({"a": 20, "b": 22})),
                (true, _) if seen.tools.is_empty() => say("<billing>Wants 42 back.</billing>"),
                (true, _) => calls(&[("billing", r#"{"input": "Wants 42 back."}"#)]),
                (false, _) => say("Refunded."),
            });
        let project = server.project(&format!(
            "{TOOLS}agents:
  - {{name: bot, system_prompt: Triage., tools: [calculator], handoffs: [billing], {mode}}}
  - {{name: billing, description: Knows invoices., {mode}}}"
        ));
        let answers = chat(&project, &["Hi", "Refund me", "When?"]);
        assert_eq!(answers, ["Hello.", "Refunded.", "Refunded."]);
        let seen = server.seen();
        assert_holds(
            &seen[0].body,
            &["Hands this conversation over to billing", "Knows invoices."],
        );
        assert_eq!(seen[3].turns[..2], ["Hi", "Hello."]);
        assert_holds(
            &seen[3].turns[2],
            &[
                "Refund me\n<tool-result from=\"calculator\" call=\"1: add a=20 b=22\"><result>42<",
                "[bot has handed this conversation over to you.",
                "The note from bot: Wants 42 back.]",
            ],
        );
        assert!(seen[3].calls.is_empty() && continues(&seen[3], &seen[4]));
        assert_eq!(seen[4].turns.last().unwrap(), "When?");
    }
}

#[test]
fn a_model_is_told_when_the_start_of_a_chat_is_gone() {
    const GONE: &str = "[The earlier messages of this conversation are no longer available.";
    for (agent, limits) in [("max_history_bytes: 70", ""), ("", "limits: {max_history: 3}")] {
        let server = StandIn::scripted(&[say("ok")]);
        let project = server.project(&(yaml(&format!("{}, {agent}", MODES[0])) + limits));
        chat(&project, &["one", "two", "three"]);
        let seen = server.seen();
        assert_eq!(seen[1].turns[0], "one");
        assert!(seen[2].turns[0].starts_with(GONE) && !seen[2].text().contains("one"));
    }
}

#[test]
fn faults_in_the_keys_are_named() {
    let check = |keys: &str| {
        Project::new(&yaml(&format!("{}, {keys}", MODES[2]).replace("@URL", "http://127.0.0.1:1")))
            .run(&["check"])
    };
    assert_holds(
        check("context_tokens: 16, max_result_bytes: 10, max_repeats: 1").stderr,
        &["context_tokens", "at least 1KiB", "max_repeats"],
    );
    assert_holds(check("tools_on_demand: [calculater]").stderr, &["did you mean \"calculator\"?"]);
}

crate::nats::also_on_nats!(a_large_result_is_cut_and_the_rest_can_be_read_and_searched);
