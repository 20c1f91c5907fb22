//! Calls in each provider's own format, and calls under a grammar.

use serde_json::{Value, json};

use crate::network::*;
use crate::stand_in::*;
use crate::support::*;

const TOOLS: &str = r#"types: {score: {fields: integer}, verdict: {fields: {ok: boolean}}}
listeners:
  - {name: calculator, capability: calculator.add}
  - {name: timer, capability: timer.sleep}
  - {name: write, fields: {path: token, content: string}, exec: [sh, -c, 'cat > written'], io: json}
  - {name: shell, description: Runs a script., fields: string, exec: [sh], io: text}
  - {name: silent, exec: ['true']}
"#;
const CLAUDE: &str = BACKENDS[0];
const ADD: (&str, &str) = ("add", r#"{"a": 1, "b": 2}"#);
const BAD: (&str, &str) = ("add", r#"{"a": "one", "b": 2}"#);

fn yaml(agent: &str) -> String {
    format!("{TOOLS}agents: [{{name: bot, tools: all, calls: native, {agent}}}]\n")
}

/// The values of the replies to so many messages on one thread, and the requests made.
fn converse(yaml: &str, messages: usize, acts: &[Act]) -> (Vec<Value>, Vec<Seen>, Project) {
    let server = StandIn::scripted(acts);
    let project = server.project(yaml);
    let lines = (on("t", "<bot>go</bot>") + "\n").repeat(messages);
    let replies = project.pipe(&["send", "--lines", "--json", "--in-flight", "1"], lines).json();
    let seen = server.seen();
    seen.iter().for_each(|seen| assert_eq!(seen.broken_rule, None, "{yaml}\n{}", seen.body));
    (replies.into_iter().map(|mut reply| reply["value"].take()).collect(), seen, project)
}

fn ask(agent: &str, acts: &[Act]) -> (Value, Vec<Seen>, Project) {
    let (mut replies, seen, project) = converse(&yaml(agent), 1, acts);
    assert_eq!(replies.len(), 1, "{replies:?}");
    (replies.remove(0), seen, project)
}

fn refuse(status: u16, message: &str) -> Act {
    Act::Status(status, "", json!({"message": message}))
}

#[track_caller]
fn assert_each_begins_the_next(seen: &[Seen]) {
    for pair in seen.windows(2) {
        assert_eq!((&pair[0].system, &pair[0].tools), (&pair[1].system, &pair[1].tools));
        assert_eq!(pair[0].messages(), &pair[1].messages()[..pair[0].messages().len()]);
    }
}

#[test]
fn every_provider_gets_its_tools_and_one_result_for_each_call_in_order() {
    const CODE: &str = "<?php echo 7; ?><!-- keep -->\r\nif (a < b && c) {}\r";
    let write = json!({"path": "a.php", "content": CODE}).to_string();
    let all = [
        ("sleep", r#"{"ms": 200}"#),
        BAD,
        ("write", write.as_str()),
        ("shell", r#"{"input": "printf 'a < b && c\\r\\n'"}"#),
        ("shell", r#"{"input": "exit 3"}"#),
        ("ad", "{}"),
        ADD,
    ];
    for backend in BACKENDS {
        let acts = [Act::Output(output("Working.", &all)), say("a <b>c</b>")];
        let (answer, seen, project) = ask(backend, &acts);
        assert_eq!(
            (answer, &seen[1].turns[..2]),
            (json!("a <b>c</b>"), &["go", "Working."].map(String::from)[..])
        );
        assert_eq!(project.read("written").parse::<Value>().unwrap()["content"], CODE);
        let names: Vec<_> = seen[0].tools.iter().map(|(name, _)| name).collect();
        assert_eq!(names, ["add", "shell", "silent", "sleep", "write"], "{backend}");
        assert_holds(&seen[0].body, &["\"calculator: Adds a and b.", "\"Runs a script."]);
        assert_eq!(seen[0].tools[0].1["required"], json!(["a", "b"]));
        assert_eq!(
            seen[1].calls,
            all.map(|(name, json)| (name.to_owned(), json.parse::<Value>().unwrap()))
        );
        let results = &seen[1].results;
        assert_eq!(
            [0, 2, 3, 6].map(|at| results[at].as_str()),
            [
                "<result>200</result>",
                "The call has ended with no result.",
                "<result>a < b && c\r\n</result>",
                "<result>3</result>"
            ]
        );
        assert_holds(&results[1], &["invalid-payload", "/add/a", r#"<example>{"a":1.5,"b":1.5}<"#]);
        assert_holds(&results[4], &["handler-failed", "exit status: 3"]);
        assert_holds(&results[5], &["no tool named \"ad\"", "one of add, shell"]);
        assert_eq!(seen[1].turns[2], "");
    }
}

#[test]
fn a_cut_or_unreadable_call_is_withheld_and_gets_its_huh() {
    let (whole, part) =
        (("shell", r#"{"input": "touch ran"}"#), ("shell", r#"{"input": "touch r"#));
    for backend in BACKENDS {
        let cut = Act::Output(ModelOutput { is_cut: true, ..output("", &[whole, part]) });
        let (answer, seen, project) = ask(backend, &[cut, calls(&[part]), say("sorry")]);
        assert_eq!((answer, project.path("ran").exists()), (json!("sorry"), false), "{backend}");
        assert_eq!(seen[2].results.len(), 3);
        seen[2].results[..2].iter().for_each(|huh| assert_holds(huh, &["truncated"]));
        assert_holds(&seen[2].results[2], &["<huh"]);
    }
    let invalid =
        json!({"type": "message_delta", "delta": {"stop_reason": "schema_enforcement_failed"}});
    let mut events =
        output("", &[whole]).events(&Seen::new("/v1/messages", &|_| None, json!({"messages": []})));
    events.insert(events.len() - 1, invalid);
    let (_, seen, project) = ask(CLAUDE, &[Act::Events(events), say("ok")]);
    assert_holds(&seen[1].results[0], &["could not be read"]);
    assert!(!project.path("ran").exists());
}

#[test]
fn a_prompt_begins_as_the_last_one_did_with_its_thinking() {
    let said = |text| Act::Output(output(text, &[]));
    let acts = [calls(&[BAD]), calls(&[ADD, BAD]), calls(&[ADD]), said("3"), said("again")];
    for backend in BACKENDS {
        let (answers, seen, _) =
            converse(&yaml(&format!("{backend}, runtime_context: true")), 2, &acts);
        assert_eq!(answers, ["3", "again"]);
        assert_each_begins_the_next(&seen);
        assert_holds(&seen[4].turns[8], &["go\n[The time is", "used 480 tokens"]);
        // OpenAI's Chat Completions gives no thinking.
        if seen[0].body["max_completion_tokens"].is_null() {
            [1, 3, 5, 7].iter().for_each(|at| assert_holds(&seen[4].body, &[&signature(*at)]));
        }
    }
    let xml = yaml(&format!("{CLAUDE}, runtime_context: true")).replace("native", "xml");
    let (_, seen, _) = converse(&xml, 2, &[say(&add(1, 2)), say("3")]);
    assert_each_begins_the_next(&seen);
    assert_eq!(seen[2].body["cache_control"], json!({"type": "ephemeral"}));
}

#[test]
fn thinking_goes_back_exactly_as_it_came() {
    let echoed = |backend, at: usize| {
        ask(backend, &[Act::Output(output("So.", &[ADD])), say("3")]).1[1].messages()[at].clone()
    };
    let (signature, input) = (signature(1), json!({"a": 1, "b": 2}));
    assert_eq!(
        echoed(CLAUDE, 1)["content"],
        json!([
            {"type": "thinking", "thinking": "Let me see.", "signature": signature},
            {"type": "redacted_thinking", "data": "hidden"},
            {"type": "text", "text": "So."},
            {"type": "tool_use", "id": "id_1_0", "name": "add", "input": input},
        ])
    );
    assert_eq!(echoed(BACKENDS[1], 2)["phase"], "commentary");
    assert_eq!(echoed(BACKENDS[3], 1)["parts"][1]["thoughtSignature"], signature);
    assert_eq!(
        echoed(BACKENDS[5], 2)["reasoning_details"],
        json!([{"type": "reasoning.text", "index": 0, "text": "Let me see.", "signature": signature}])
    );
    let extra = json!({"google": {"thought_signature": signature}});
    let call =
        json!({"id": "x", "function": {"name": "add", "arguments": input}, "extra_content": extra});
    let whole = json!({"choices": [{"message": {"tool_calls": [call]}, "finish_reason": "stop"}]});
    let (_, seen, _) =
        ask("model: gemini-3.8-flash, endpoint: '@URL'", &[Act::Json(whole), say("3")]);
    assert_eq!(seen[1].messages()[2]["tool_calls"][0]["extra_content"], extra);
}

#[test]
fn thinking_that_is_refused_is_left_out_from_then_on() {
    let stale = refuse(400, "Invalid `signature` in `thinking` block.");
    let (answer, seen, _) = ask(CLAUDE, &[calls(&[ADD]), stale, calls(&[ADD]), say("3")]);
    let has = |request: usize, turn| seen[request].body.to_string().contains(&signature(turn));
    assert_eq!(
        (answer, [has(1, 1), has(2, 1), has(3, 1), has(3, 3)]),
        (json!("3"), [true, false, false, true])
    );
    assert_each_begins_the_next(&seen[2..]);
}

#[test]
fn it_goes_on_after_a_crash_stores_xml_and_replays() {
    let acts = [calls(&[ADD, BAD, ("shell", r#"{"input": "echo x"}"#)]), Act::Hang, say("3")];
    let server = StandIn::scripted(&acts);
    let yaml = format!("{}bus: {{listen: '127.0.0.1:0'}}\n{ADMIN}", yaml(CLAUDE));
    let service = Service::in_project(server.project(&yaml));
    service.client("").send("<bot>go</bot>");
    eventually("the model has its results", || server.seen().len() == 2);
    let service = service.crash();
    let stored = || service.project.exchange("read");
    eventually("it answers", || stored().iter().any(|own| own["body"] == "<answer>3</answer>"));
    assert_eq!(server.seen()[2].body, server.seen()[1].body);
    assert_holds(&server.seen()[2].body, &[&signature(1), "id_1_2"]);
    assert_eq!(service.project.await_topic("calculator.call", 1), [add(1, 2)]);
    let id = stored()[0]["conversation_id"].take();
    assert_holds(service.project.run(&["replay", id.as_str().unwrap()]).stdout, &["No difference"]);
}

#[test]
fn a_conversation_goes_on_at_a_backend_of_another_mode() {
    let down = || refuse(401, "down");
    let xml = say(&format!("{}<shell>echo x</shell><add/>", add(3, 4)));
    for backend in BACKENDS {
        let agent = format!("backends: [{{{backend}}}, {{model: claude-haiku-4-5, calls: xml}}]");
        let (answer, seen, _) = ask(&agent, &[calls(&[ADD]), down(), xml.clone(), say("done")]);
        assert_eq!(
            (answer, seen[2].tools.len(), &seen[2].turns[1]),
            (json!("done"), 0, &add(1, 2))
        );
        assert_holds(&seen[2].turns[2], &["call=\"1: add a=1 b=2\"><result>3<"]);
        assert!(!seen[2].body.to_string().contains(&signature(1)));
        assert_eq!(seen[3].calls[2], ("shell".into(), json!({"input": "echo x"})));
        assert_eq!(
            seen[3].results,
            ["3", "7", "x\n"].map(|text| format!("<result>{text}</result>"))
        );
        assert_holds(&seen[3].turns[4], &["invalid-payload", "<add/>"]);
    }
    let agent = format!("backends: [{{{CLAUDE}}}, {{model: gemini-3.8-flash}}]");
    let (_, seen, _) = ask(&agent, &[calls(&[ADD]), down(), say("3")]);
    assert_eq!(
        (seen[2].results.len(), seen[2].body.to_string().contains(&signature(1))),
        (1, false)
    );
}

#[test]
fn every_call_is_answered_whenever_the_agent_is_woken() {
    let both = |ms: u32| calls(&[("sleep", &json!({"ms": ms}).to_string()), ADD]);
    let (answer, seen, _) = ask(&format!("{CLAUDE}, gather: first"), &[both(50_000), say("quick")]);
    assert_eq!((answer, seen[1].results[1].as_str()), (json!("quick"), "<result>3</result>"));
    assert_holds(&seen[1].results[0], &["was stopped"]);

    let each = format!("{CLAUDE}, gather: each");
    let (answer, seen, _) = ask(&each, &[both(1000), say("early"), say("late")]);
    assert_eq!(answer, "late");
    assert_holds(&seen[1].results[0], &["no result yet"]);
    assert_holds(&seen[2].turns[4], &["call=\"1: sleep ms=1000\"><result>1000<", "not delivered"]);
    assert_each_begins_the_next(&seen);
    assert_eq!(ask(&each, &[calls(&[BAD, BAD]), say("early"), say("late")]).0, "late");

    let sequence = calls(&[ADD, BAD, ("shell", r#"{"input": "touch ran"}"#)]);
    let (_, seen, project) = ask(&format!("{CLAUDE}, parallel: false"), &[sequence, say("ok")]);
    assert_holds(&seen[1].results[2], &["was not run"]);
    assert!(!project.path("ran").exists());

    let gives_up = yaml(&format!("{CLAUDE}, max_retries: 0"));
    let (answers, seen, _) = converse(&gives_up, 2, &[calls(&[ADD, BAD]), say("ok")]);
    assert_eq!((&answers[0]["code"], &answers[1]), (&json!("invalid-payload"), &json!("ok")));
    assert_holds(&seen[1].results[0], &["was not run"]);
}

#[test]
fn a_typed_reply_is_a_function() {
    let (score, verdict) =
        (("reply_score", r#"{"input": 7}"#), ("reply_verdict", r#"{"ok": true}"#));
    let acts = [say("Seven."), calls(&[ADD, score]), calls(&[score]), calls(&[verdict])];
    let (answers, seen, _) =
        converse(&yaml(&format!("{CLAUDE}, returns: [score, verdict]")), 2, &acts);
    assert_eq!(answers, [json!(7), json!({"ok": true})]);
    assert_holds(&seen[0].system, &["calling reply_score or reply_verdict"]);
    assert_holds(&seen[1].turns[2], &["call reply_score or reply_verdict"]);
    assert_holds(seen[3].results[1..].join("|"), &["not delivered", "|Your answer was delivered."]);
}

#[test]
fn any_contract_and_any_name_can_be_called() {
    let long = "x".repeat(64);
    let yaml = format!(
        "listeners:
  - {{name: db.staging, root_tag: drop, fields: {{table: string}}, exec: [echo, staging], io: text}}
  - {{name: db_staging, root_tag: drop, fields: {{table: string}}, exec: [echo, other], io: text}}
  - {{name: list, fields: [decimal], exec: [cat]}}
  - {{name: open, exec: [cat]}}
  - {{name: text, fields: string, exec: [cat]}}
  - {{name: wide, root_tag: {long}.y, fields: {{größe: integer}}, exec: [cat], io: text}}
agents: [{{name: bot, {CLAUDE}, calls: native, tools: [bot, db.staging, db_staging, list, open, text, wide]}}]"
    );
    let server = StandIn::new(|seen| match seen.turns.len() {
        1 => calls(&[
            ("db_staging", r#"{"table": "t"}"#),
            ("db_staging_2", r#"{"table": "t"}"#),
            ("list", r#"{"input": [1, 0.12345678901234567890123]}"#),
            ("open", r#"{"input": "a < b"}"#),
            ("open", r#"{"k": "v"}"#),
            ("text", "{}"),
            ("text", r#"{"input": "a", "input": "b"}"#),
            (&seen.tools[6].0, r#"{"input": {"größe": 5}}"#),
        ]),
        _ => say("ok"),
    });
    assert_eq!(server.project(&yaml).send("<bot/>")[0]["value"], "ok");
    let seen = server.seen().remove(1);
    let expected = [
        "staging\n",
        "other\n",
        "0.12345678901234567890123",
        "<open>a < b</open>",
        "<open><k>v</k></open>",
        "must have one member",
        "<huh",
        "<result>5<",
    ];
    assert_eq!(seen.results.len(), expected.len());
    seen.results.iter().zip(expected).for_each(|(result, part)| assert_holds(result, &[part]));
    assert_holds(&seen.system, &["bot is you"]);
}

#[test]
fn a_call_in_the_text_is_never_the_answer_but_quoted_xml_is() {
    const QUOTED: &str = "Add <dependency><groupId>x</groupId></dependency> to it.";
    assert_eq!(ask(CLAUDE, &[say(QUOTED)]).0, QUOTED);
    let unparsed = |name| {
        format!("So: <tool_call>{{\"name\": \"{name}\", \"arguments\": {}}}</tool_call>", ADD.1)
    };
    for (text, told) in
        [(unparsed("add"), "<result>3<"), (add(1, 2), "<result>3<"), (unparsed("sum"), "no-route")]
    {
        let (answer, seen, _) = ask(CLAUDE, &[say(&text), say("three")]);
        assert_eq!(answer, "three");
        assert_holds(&seen[1].turns[2], &[told]);
    }
    const ADVICE: &str = "You could run <shell>touch ran</shell>.";
    let (answer, seen, project) =
        ask(CLAUDE, &[say(ADVICE), say(&format!("<answer>{ADVICE}</answer>"))]);
    assert_eq!((answer, project.path("ran").exists()), (json!(ADVICE), false));
    assert_holds(&seen[1].turns[2], &["in your text is no call"]);
    let beside = output("I will not run <shell>touch ran</shell>.", &[ADD]);
    assert!(!ask(CLAUDE, &[Act::Output(beside), say("3")]).2.path("ran").exists());
}

#[test]
fn a_server_that_drops_tools_is_named() {
    const LLAMA: &str = "provider: llama.cpp, model: m, endpoint: '@URL/v1'";
    let template = |prompt: &str| Act::Json(json!({"prompt": prompt}));
    let (huh, seen, _) = ask(LLAMA, &[template("user: Hello.")]);
    assert_holds(&huh["error"], &["chat template drops `tools`", "calls: grammar"]);
    assert_eq!(seen.len(), 1);
    let (answer, seen, _) = ask(LLAMA, &[template("template_probe"), calls(&[ADD]), say("3")]);
    assert_eq!((answer, seen[0].path.as_str(), seen.len()), (json!("3"), "/apply-template", 3));

    for (tokens, is_named) in [(60, true), (400, false)] {
        let choice = json!({"message": {"content": "hi"}, "finish_reason": "stop"});
        let whole = json!({"choices": [choice], "usage": {"prompt_tokens": tokens}});
        let project =
            StandIn::scripted(&[Act::Json(whole)]).project(&yaml("model: m, endpoint: '@URL'"));
        assert_eq!(project.run(&["send", "<bot/>"]).stderr.contains("drops `tools`"), is_named);
    }
}

#[test]
fn each_server_gets_the_grammar_in_its_own_field() {
    for (provider, field) in
        [("llama.cpp", "/grammar"), ("vllm", "/structured_outputs/grammar"), ("sglang", "/ebnf")]
    {
        let agent = format!(
            "backends: [{{provider: {provider}, model: m, endpoint: '@URL', calls: grammar}}]"
        );
        let (answer, seen, project) = ask(&agent, &[say(&add(1, 2)), say("3")]);
        let printed = project.run(&["schemas", "--grammar", "bot"]).stdout;
        assert_eq!(seen[1].body.pointer(field).unwrap().as_str().unwrap().trim(), printed.trim());
        assert_eq!((answer, seen[1].tools.len(), &seen[1].turns[1]), (json!("3"), 0, &add(1, 2)));
    }
}

#[test]
fn what_a_provider_cannot_do_is_a_fault() {
    let yaml = "backends: {hosted: {model: grok-4.6}}
agents:
  - {name: a, model: claude-sonnet-5-6, calls: grammar}
  - {name: b, backends: [hosted], calls: grammar}
  - {name: c, backends: [{provider: ollama, model: m, calls: grammar}]}
  - {name: d, model: gpt-5.5, num_ctx: 8192}
  - {name: e, model: claude-sonnet-5-6, api: chat}
  - {name: f, provider: ollama, model: m, media: [pdf]}
  - {name: g, provider: azure, model: m}";
    assert_holds(
        Project::new(yaml).run(&["check"]).stderr,
        &[
            "3: calls: the backend of claude-sonnet-5-6 takes no grammar",
            "4: calls: the backend of grok-4.6 takes no grammar",
            "5: calls: the backend of m takes no grammar",
            "6: num_ctx:",
            "7: api:",
            "8: media:",
            "9: model: this provider needs an endpoint",
        ],
    );
}

#[test]
fn a_conversation_that_version_1_stored_resumes_with_native_calls() {
    let fixture = |name| std::fs::read(repository("tests/data/exchange").join(name)).unwrap();
    let yaml = String::from_utf8(fixture("agent.yaml")).unwrap();
    let server = StandIn::scripted(&[say("resumed")]);
    let project = server.project("").with(".xmlpump/exchange.db", fixture("v1-agent.db"));
    let project = project.with("organism.yaml", yaml.replace("model:", "calls: native, model:"));
    project.with("go", "").send(&add(1, 1));
    let seen = server.seen().remove(0);
    assert_eq!((seen.broken_rule, seen.results.len()), (None, 2));
    assert_holds(
        &seen.turns[2],
        &["from=\"calculator\"><result>7<", "from=\"slow\"><result>a < b<"],
    );
}

crate::nats::also_on_nats!(it_goes_on_after_a_crash_stores_xml_and_replays);
