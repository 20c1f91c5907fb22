//! The provider clients, against a server that enforces each provider's rules.

use serde_json::{Value, json};

use crate::stand_in::*;
use crate::support::*;

const BOTH: [&str; 2] = ["model: claude-sonnet-4-6", "model: gpt-5.4-mini"];
const AT_ONCE: &str = "retry-after-ms: 1\r\n";

/// The only reply of an agent with these settings, and the requests that it made.
fn ask(settings: &str, acts: &[Act]) -> (Value, Vec<Seen>) {
    let server = StandIn::scripted(acts);
    let ran = server.project(&format!("agents: [{{name: a, {settings}}}]")).run(&[
        "send",
        "--json",
        "--log",
        "trace",
        "<a>hi</a>",
    ]);
    assert!(
        !(ran.stdout.contains(KEY) || ran.stderr.contains(KEY)),
        "the key is kept out of huhs and logs"
    );
    let [reply] = ran.json().try_into().unwrap();
    (reply["value"].clone(), server.seen())
}

#[test]
fn every_kind_of_model_is_asked_by_its_own_rules() {
    for (settings, path, key, value) in [
        (
            "model: claude-sonnet-4-6, thinking_budget: 2000",
            "/v1/messages",
            "thinking",
            json!({"type": "enabled", "budget_tokens": 2000}),
        ),
        (
            "model: claude-sonnet-5, thinking_budget: 2000, temperature: 0.2",
            "/v1/messages",
            "thinking",
            json!({"type": "adaptive", "display": "summarized"}),
        ),
        (
            "model: claude-opus-4-7, temperature: 0.2, effort: low, endpoint: '@URL/v1'",
            "/v1/messages",
            "output_config",
            json!({"effort": "low"}),
        ),
        (
            "model: gpt-5.4-mini, max_tokens: 99",
            "/v1/chat/completions",
            "max_completion_tokens",
            json!(99),
        ),
        (
            "model: llama3.2, endpoint: '@URL', max_tokens: 99",
            "/v1/chat/completions",
            "max_tokens",
            json!(99),
        ),
        (
            "model: llama3.2, provider: ollama, endpoint: '@URL', max_tokens: 99",
            "/api/chat",
            "options",
            json!({"num_ctx": 32768, "num_predict": 99}),
        ),
        (
            "model: llama3.2, provider: ollama, endpoint: '@URL/v1', num_ctx: 9000",
            "/api/chat",
            "options",
            json!({"num_ctx": 9000, "num_predict": 8192}),
        ),
        ("model: gpt-5.5-pro, effort: low", "/v1/responses", "reasoning", json!({"effort": "low"})),
        (
            "model: gemini-3.8-flash, max_tokens: 99",
            "/v1beta/models/gemini-3.8-flash:streamGenerateContent?alt=sse",
            "generationConfig",
            json!({"maxOutputTokens": 99}),
        ),
        ("model: ours, provider: azure", "/openai/v1/chat/completions", "model", json!("ours")),
        (
            "model: m, provider: azure, endpoint: '@URL/openai/deployments/d/chat/completions?api-version=1'",
            "/openai/deployments/d/chat/completions?api-version=1",
            "max_completion_tokens",
            json!(8192),
        ),
        (
            "model: anthropic/claude-sonnet-4.6, provider: openrouter",
            "/api/v1/chat/completions",
            "cache_control",
            json!({"type": "ephemeral"}),
        ),
        (
            "model: llama3.2, provider: ollama, endpoint: '@URL/v1', temperature: 0",
            "/v1/chat/completions",
            "temperature",
            json!(0.0),
        ),
    ] {
        let (answer, seen) = ask(settings, &[say("<answer>Grüße, 世界 😀😀😀</answer>")]);
        assert_eq!(
            (answer, seen[0].path.as_str(), &seen[0].body[key]),
            (json!("Grüße, 世界 😀😀😀"), path, &value),
            "{settings}"
        );
    }
}

#[test]
fn passing_failures_are_retried_and_their_partial_text_is_dropped() {
    let failures = [
        Act::Status(
            429,
            AT_ONCE,
            json!({"type": "rate_limit_error", "code": "rate_limit_exceeded", "message": "slow down"}),
        ),
        Act::Status(
            529,
            "retry-after: 0\r\n",
            json!({"type": "overloaded_error", "message": "overloaded"}),
        ),
        Act::Status(503, "retry-after: Thu, 01 Jan 2015 00:00:00 GMT\r\n", json!("unavailable")),
        Act::Error("overloaded_error"),
        Act::Drop,
        Act::Hang,
    ];
    for (model, failure) in
        BOTH.into_iter().flat_map(|model| failures.clone().map(|failure| (model, failure)))
    {
        let (answer, seen) = ask(&format!("{model}, request_timeout: 1s"), &[failure, say("fine")]);
        assert_eq!((answer, seen.len()), (json!("fine"), 2));
    }
}

#[test]
fn permanent_failures_are_not_retried() {
    for (status, headers, error) in [
        (
            429,
            AT_ONCE,
            json!({"type": "insufficient_quota", "code": "credit_balance_exhausted", "message": "no luck"}),
        ),
        (
            429,
            "",
            json!({"type": "rate_limit_error", "message": "no luck", "details": {"error_code": "enforced_spend_limit_reached"}}),
        ),
        (429, "retry-after: 3600\r\n", json!({"type": "rate_limit_error", "message": "no luck"})),
        (
            401,
            "",
            json!({"type": "authentication_error", "message": format!("no luck with {KEY}")}),
        ),
        (402, "", json!({"type": "billing_error", "message": "no luck"})),
        (400, "", json!("no luck")),
    ] {
        for model in BOTH {
            let (huh, seen) = ask(model, &[Act::Status(status, headers, error.clone())]);
            assert_eq!((&huh["code"], seen.len()), (&json!("handler-failed"), 1));
            assert_holds(&huh["error"], &["no luck", &status.to_string()]);
        }
    }
}

#[test]
fn retries_end_and_the_next_backend_is_tried() {
    let busy = Act::Status(529, AT_ONCE, json!({"message": "overloaded"}));
    let (huh, seen) =
        ask("model: claude-sonnet-4-6, request_retries: 2", std::slice::from_ref(&busy));
    assert_eq!((&huh["retry"], seen.len()), (&json!(true), 3));

    let backends = "request_retries: 1, backends: [{model: claude-sonnet-4-6}, {model: gpt-5, api_key_env: UNSET}, {model: gpt-5.4-mini}]";
    let (answer, seen) = ask(backends, &[busy.clone(), busy, say("third")]);
    let models: Vec<_> = seen.iter().map(|seen| seen.body["model"].as_str().unwrap()).collect();
    assert_eq!(
        (answer, models),
        (json!("third"), vec!["claude-sonnet-4-6", "claude-sonnet-4-6", "gpt-5.4-mini"])
    );
}

#[test]
fn an_error_in_mid_stream_is_read_wherever_its_protocol_puts_it() {
    let spent = json!({"code": 402, "message": "Provider error", "metadata": {"raw": "no luck"}});
    let failed =
        json!({"status": "failed", "error": {"code": "invalid_prompt", "message": "no luck"}});
    for (backend, event) in [
        (BACKENDS[5], json!({"error": spent})),
        (BACKENDS[5], json!({"choices": [{"error": spent, "finish_reason": "error"}]})),
        (BACKENDS[6], json!({"type": "response.failed", "response": failed})),
        (BACKENDS[6], json!({"type": "error", "code": "insufficient_quota", "message": "no luck"})),
    ] {
        let (huh, seen) = ask(backend, &[Act::Events(vec![event])]);
        assert_eq!((&huh["retry"], seen.len()), (&json!(false), 1));
        assert_holds(&huh["error"], &["no luck"]);
    }
}

#[test]
fn a_full_context_is_an_error_of_its_own() {
    let refusals = [
        (400, json!({"message": "prompt is too long: 210000 tokens > 200000 maximum"})),
        (400, json!({"message": "Too much.", "code": "context_length_exceeded"})),
        (
            400,
            json!({"message": "The input token count (9) exceeds the maximum number of tokens allowed (8)."}),
        ),
        (400, json!({"message": "Too much.", "type": "exceed_context_size_error"})),
        (400, json!("This model's maximum prompt length is 131072")),
        (500, json!("the input length exceeds the context length")),
    ];
    let stop = Act::Stop("The ans".into(), "model_context_window_exceeded");
    let acts = refusals.map(|(status, error)| Act::Status(status, "", error));
    for act in acts.into_iter().chain([stop]) {
        let (huh, seen) = ask(BOTH[0], std::slice::from_ref(&act));
        assert_eq!(
            json!([huh["code"], huh["retry"], seen.len()]),
            json!(["context-full", false, 1])
        );
        assert_eq!(
            ask(&format!("{}, backends: [{{{}}}]", BOTH[0], BOTH[1]), &[act, say("fits")]).0,
            "fits"
        );
    }
    let rate = Act::Status(429, AT_ONCE, json!({"message": "Request too large for this minute"}));
    assert_eq!(ask(BOTH[1], &[rate, say("later")]).0, "later");
}

#[test]
#[ignore = "needs python3 with the providers' SDKs: run scripts/test-full"]
fn requests_match_the_types_of_each_providers_sdk() {
    use crate::media::{PDF, PNG, element};
    let mut requests = Vec::new();
    for (backend, mode) in BACKENDS.iter().flat_map(|own| ["native", "xml"].map(|mode| (own, mode)))
    {
        let first = output("So.", &[("add", r#"{"a": 1, "b": 2}"#), ("add", "{"), ("photo", "{}")]);
        let acts =
            [Act::Output(first), Act::Status(401, "", json!("down")), say("<photo/>"), say("ok")];
        let server = StandIn::scripted(&acts);
        let project = server.project(&format!(
            "listeners: [{{name: sum, capability: calculator.add}}, {{name: photo, exec: [cat, out]}}]
agents: [{{name: a, tools: all, effort: low, thinking_budget: 2000, runtime_context: true,
  backends: [{{{backend}, calls: {mode}}}, {{model: claude-haiku-4-5}}]}}]"
        ));
        let both = element("image/png", PNG) + &element("application/pdf", PDF);
        let project = project.with("out", format!("<result>{both}</result>"));
        assert_eq!(project.send(&format!("<a>Look: {both}</a>"))[0]["value"], "ok");
        requests
            .extend(server.seen().iter().map(|seen| json!({"path": seen.path, "body": seen.body})));
    }
    let ran = python("provider_requests.py", &[], json!(requests).to_string().as_bytes());
    assert_eq!(ran, format!("{} requests are valid\n", BACKENDS.len() * 8));
}

#[test]
fn a_refusal_goes_to_the_caller() {
    for (model, text) in [(BOTH[0], ""), (BOTH[1], "I cannot.")] {
        let (huh, seen) = ask(model, &[Act::Stop(text.into(), "refusal")]);
        assert_eq!(seen.len(), 1);
        assert_holds(&huh["error"], &["the model refused", text]);
    }
}

#[test]
fn empty_or_truncated_output_goes_back_to_the_model_and_is_never_used() {
    let cut = Act::Stop("<answer>whole</answer> <answer>and".into(), "max_tokens");
    for model in BOTH {
        for (act, told) in
            [(say(""), "the output was empty"), (cut.clone(), "truncated at the token limit")]
        {
            let (answer, seen) = ask(model, &[act.clone(), say("better")]);
            assert_eq!(answer, "better");
            assert_holds(seen[1].turns.last().unwrap(), &[told]);
            assert_holds(&ask(model, &[act]).0["error"], &[told]);
        }
    }
}

#[test]
fn a_missing_key_is_a_warning_and_then_a_huh() {
    let server = StandIn::scripted(&[say("unused")]);
    let project = server.project("listeners: [{name: calculator, capability: calculator.add}]\nagents: [{name: a, model: claude-sonnet-4-6, endpoint: '@URL'}]").with(".env", "");
    let ran = project.pipe(
        &["send", "--lines", "--json", "--in-flight", "1"],
        "<a>hi</a>\n<add><a>1</a><b>2</b></add>",
    );
    assert_holds(&ran.stderr, &["WARN", "ANTHROPIC_API_KEY is not set"]);
    assert_holds(&ran.json()[0]["value"]["error"], &["ANTHROPIC_API_KEY"]);
    assert_eq!((&ran.json()[1]["value"], server.seen().len()), (&json!(3), 0));
}

#[test]
fn an_option_that_no_backend_is_sent_gets_a_warning() {
    let server = StandIn::scripted(&[]);
    for (settings, warned) in [
        ("model: gpt-5.5, thinking_budget: 2000, temperature: 1", Some("thinking_budget")),
        ("model: claude-sonnet-4-6, thinking_budget: 2000, temperature: 1", Some("temperature")),
        ("model: claude-sonnet-5-6, temperature: 1", Some("temperature")),
        ("model: gemini-3.8-flash, thinking_budget: 2000, temperature: 1", None),
    ] {
        let ran = server.project(&format!("agents: [{{name: a, {settings}}}]")).run(&["check"]);
        let before = ran.stderr.split_once(" has no effect").map(|(before, _)| before);
        assert_eq!(before.and_then(|text| text.rsplit(' ').next()), warned, "{settings}");
    }
}

#[test]
fn keys_reach_no_child_and_no_fault() {
    let project =
        StandIn::scripted(&[say("")]).project("listeners: [{name: env, exec: [env], io: text}]");
    assert!(!project.run(&["send", "<env/>"]).stdout.contains(KEY));
    let report = project.with(".env", format!("A=1\nB={KEY} and more")).run(&["check"]).stderr;
    assert!(report.contains(".env: entry 2") && !report.contains(KEY), "{report}");
}
