//! Old history gives way to a summary.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use serde_json::{Value, json};

use super::{assert_replays, chat, continues, stored, yaml};
use crate::network::*;
use crate::stand_in::*;
use crate::support::*;

const TASK: &str = "Do every step, and keep the secret word plum.";

fn is_summary(seen: &Seen) -> bool {
    seen.system.contains("Write a summary")
}

/// It knows how far it has come only from what it is shown.
fn worker(seen: &Seen, steps: usize) -> Act {
    let text = seen.text();
    let before = text.split(" is done.").filter_map(|part| part.rsplit(' ').next()?.parse().ok());
    let done: usize = before.max().unwrap_or(0);
    match done {
        _ if is_summary(seen) => say(&format!("<think>Hm.</think>So far: step {done} is done.")),
        _ if done < steps => call(seen, "work", &json!({"step": done + 1})),
        _ => say(&format!("{done} steps")),
    }
}

fn size(seen: &Seen) -> usize {
    seen.body.to_string().len() - seen.body["grammar"].to_string().len()
}

fn too_long() -> Act {
    Act::Status(400, "", json!({"message": "prompt is too long"}))
}

#[test]
fn two_hundred_steps_fit_in_sixteen_thousand_tokens() {
    for (mode, steps, tokens) in
        [(MODES[0], 200, 16_000), (MODES[1], 40, 4000), (MODES[2], 40, 4000)]
    {
        let server = StandIn::new(move |seen| worker(seen, steps));
        let project = server.project(&yaml(&format!("{mode}, context_tokens: {tokens}")));
        let answer = format!("{steps} steps");
        assert_eq!(chat(&project, &[TASK, "And now?"]), [&*answer; 2], "{mode}");
        let seen = server.seen();
        for request in &seen {
            assert!(
                size(request) < 4 * tokens && request.turns[0].contains(TASK),
                "{}",
                request.body
            );
        }
        let (summaries, own): (Vec<_>, Vec<_>) = seen.iter().partition(|seen| is_summary(seen));
        assert_eq!(own.len(), steps + 2, "no step is lost or done twice");
        let changes = own.windows(2).filter(|pair| !continues(pair[0], pair[1])).count();
        assert!(changes == summaries.len() && (2..=steps / 4).contains(&changes), "{changes}");
        assert!(summaries[0].tools.is_empty() && summaries[0].body["grammar"].is_null());
        assert_holds(summaries[1].text(), &["# The earlier summary\n\nSo far: step "]);
        let last = own[steps + 1].text();
        assert_holds(&last, &["bytes left out: read-result id=", "\n> So far: step "]);
        assert!(!last.contains("step 1 is done") && !last.contains("Hm."));
    }
}

#[test]
fn a_task_goes_on_from_its_summary_after_a_crash_and_a_reload() {
    let hangs = Arc::new(AtomicBool::new(true));
    let server = StandIn::new({
        let (hangs, has_summarized) = (hangs.clone(), AtomicBool::new(false));
        move |seen| {
            // A run that has made a summary would make it again.
            let is_plain = !has_summarized.swap(is_summary(seen), SeqCst) && !is_summary(seen);
            match is_plain && seen.text().contains("step 20 is done") && hangs.swap(false, SeqCst) {
                true => Act::Hang,
                false => worker(seen, 30),
            }
        }
    });
    let file = |tokens: usize| {
        let agent = yaml(&format!("{}, context_tokens: {tokens}", MODES[1]));
        stored(&format!("{agent}bus: {{listen: '127.0.0.1:0'}}\n{ADMIN}\n"))
    };
    let service = Service::in_project(server.project(&file(4000)));
    let mut client = service.client("");
    client.send(&on("t", &format!("<bot>{TASK}</bot>")));
    eventually("it hangs", || !hangs.load(SeqCst));
    let (before, service) = (server.seen().len(), service.crash());
    assert_eq!(service.project.await_topic("bot.reply", 1), ["<answer>30 steps</answer>"]);
    let seen = server.seen();
    assert!(seen[..before - 1].iter().any(is_summary));
    assert_eq!(seen[before - 1].body, seen[before].body, "the same request is made again");
    assert_eq!(service.project.exchange("read --topic work.call").len(), 30);
    assert_replays(&service.project, &[]);

    service.project.write("organism.yaml", file(1500));
    service.admin(&["hot-reload"]);
    assert_holds(service.client("").ask(&on("t", "<bot>And now?</bot>")), &["30 steps"]);
    let mut seen = server.seen();
    assert!(size(seen.last().unwrap()) < 6000);

    // The request that hung was never stored.
    seen.remove(before - 1);
    let records = service.project.exchange("read --topic bot.model");
    assert_eq!(records.len(), seen.len());
    let summary = seen.iter().position(is_summary).unwrap();
    assert_eq!(records[summary]["metadata"]["pump"]["purpose"], "summary");
    for at in [0, 3, summary, summary + 1, before - 2, before, seen.len() - 1] {
        let [conversation, id] =
            ["conversation_id", "id"].map(|key| records[at][key].as_str().unwrap());
        let shown = service.admin(&["get-model-request", conversation, id]);
        assert_eq!(shown["model-request"], seen[at].body.to_string());
    }
}

#[test]
fn what_a_step_stores_of_its_request_does_not_grow_with_the_task() {
    let server = StandIn::new(|seen| match seen.turns.len() / 2 {
        40 => say("done"),
        step => call(seen, "add", &json!({"a": step, "b": 1})),
    });
    let project = server.project(&stored(&yaml(MODES[1])));
    assert_eq!(chat(&project, &[&format!("The key is {KEY}, né?")]), ["done"]);
    let records = project.exchange("read --topic bot.model");
    let stored = |record: &Value| record["metadata"]["pump"]["request"].to_string();
    assert_holds(stored(&records[0]), &["The key is [secret], né?"]);
    assert!(stored(&records[40]).len() * 10 < stored(&records[2]).len() * 12);
}

#[test]
fn a_full_context_is_met_with_a_summary_even_without_the_key() {
    for mode in MODES {
        let server = StandIn::new(|seen| match size(seen) {
            9000.. => too_long(),
            _ if seen.turns.len() == 1
                && !seen.text().contains("<result>")
                && !seen.text().contains("So far") =>
            {
                call(seen, "log", &json!({"lines": 1}))
            }
            _ => worker(seen, 15),
        });
        let (project, huge) = (server.project(&yaml(mode)), "much ".repeat(4000));
        let answers = chat(&project, &[TASK, &huge, "And now?"]);
        assert_eq!(
            json!([answers[0], answers[1]["code"], answers[2]]),
            json!(["15 steps", "context-full", "15 steps"]),
            "{mode}"
        );
        let taken =
            server.seen().into_iter().find(|seen| seen.turns.len() == 3 && size(seen) < 9000);
        assert_holds(taken.unwrap().last_result(), &["<result>1000000\n", "1162499\n</result>"]);
    }
}

#[test]
fn a_long_chat_is_summarized_and_a_message_that_cannot_fit_does_not_end_it() {
    let server = StandIn::new(|seen| match is_summary(seen) {
        // A model that has nothing to say must not cost the chat its history either.
        true if !seen.text().contains("earlier summary") => say(" "),
        true => say("They talked."),
        false => say("ok"),
    });
    let agent = yaml(&format!("{}, context_tokens: 2000", MODES[0]));
    let project = server.project(&format!("{agent}limits: {{max_history: 4}}"));
    let mut texts = Vec::from_iter((0..30).map(|n| format!("Message {n}: {}", "word ".repeat(40))));
    texts[20] = "much ".repeat(4000);
    let answers = chat(&project, &Vec::from_iter(texts.iter().map(String::as_str)));
    assert_holds(&answers[20], &["context-full", "(context_tokens)"]);
    assert_eq!(answers.iter().filter(|answer| *answer == "ok").count(), 29);
    let seen = server.seen();
    assert!(seen.iter().all(|seen| size(seen) < 8000 && !seen.text().contains("no longer")));
    let first = seen.iter().position(is_summary).unwrap();
    assert_holds(seen[first + 1].text(), &["> The user wrote: <bot>Message 0:"]);
    assert_holds(seen.last().unwrap().text(), &["Message 0:", "> They talked.", "Message 29:"]);
}

#[test]
fn limits_and_loaded_tools_outlast_the_turns_that_a_summary_replaces() {
    let run = |agent: &str, is_same: bool| {
        let step = std::sync::atomic::AtomicUsize::new(0);
        let server = StandIn::new(move |seen| match step.fetch_add(1, SeqCst) {
            _ if is_summary(seen) => say("Busy."),
            0 => say("<load-tools><names>echo</names></load-tools>"),
            n => say(&format!("<echo>{} {}</echo>", n * usize::from(!is_same), "x".repeat(1500))),
        });
        let project = server.project(&format!(
            "listeners: [{{name: echo, description: Says it back., exec: [cat], io: text}}]
agents: [{{name: bot, tools: all, tools_on_demand: true, context_tokens: 3000, {}, {agent}}}]",
            MODES[0]
        ));
        let huh = chat(&project, &["go"]).remove(0);
        let own = Vec::from_iter(server.seen().into_iter().filter(|seen| !is_summary(seen)));
        let last = own.last().unwrap();
        assert!(last.turns.len() < 9 && last.system.contains("Says it back."), "{}", last.body);
        (huh["error"].to_string(), own.len())
    };
    let (error, requests) = run("", true);
    assert_eq!((error.contains("max_repeats"), requests), (true, 10), "{error}");
    let (error, requests) = run("max_tool_calls: 10", false);
    assert_eq!((error.contains("max_tool_calls"), requests), (true, 11), "{error}");
}

crate::nats::also_on_nats!(a_task_goes_on_from_its_summary_after_a_crash_and_a_reload);
