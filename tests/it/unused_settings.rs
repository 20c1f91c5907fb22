//! Warnings about settings that have no effect.

use crate::support::*;

/// Each line of `yaml` that ends in `# KEY` must get a warning about that key, and no other line may.
#[track_caller]
fn assert_warned(yaml: &str) {
    let ran = Project::empty().with("o.yaml", yaml).run(&["check", "-c", "o.yaml"]);
    assert_eq!(ran.code, 0, "{ran:?}");
    let marked = yaml.lines().zip(1..).filter_map(|(text, line)| {
        Some(format!("warning: line {line}: {}", text.split_once(" # ")?.1))
    });
    let warned = ran.stderr.lines().filter_map(|line| line.split_once(" has no effect, since "));
    assert_eq!(Vec::from_iter(warned.map(|(start, _)| start)), Vec::from_iter(marked));
}

#[test]
fn the_exchange_and_the_limits() {
    assert_warned(
        "listeners: []
exchange: memory
durability: full # durability
retention: # retention
  max_age: 1d
budget: 1000 # budget
limits:
  max_attempts: 2 # max_attempts
  max_history: 9 # max_history
  max_hops: 11 # max_hops
  max_fanout: 10
  max_queue: 6 # max_queue
  max_conversations: 5",
    );
    assert_warned(
        "listeners: []\ndurability: relaxed\nretention: {max_age: 1d}\nlimits: {max_fanout: 5}",
    );
    if cfg!(feature = "nats") {
        assert_warned(
            "listeners: []
exchange: nats://127.0.0.1:1
durability: relaxed # durability
retention: {max_age: 1d}
nats: {user: a, password_env: A, token_env: B} # token_env",
        );
    }
}

#[test]
fn what_a_handler_has_no_use_for() {
    assert_warned(
        "listeners:
  - {name: a, capability: calculator.add, tools: [b]} # tools
  - {name: b, capability: files.read, folder: ., on_reply: handle} # on_reply
  - {name: c, exec: [cat], io: text, tools: all} # tools
  - {name: d, exec: [cat], max_retries: 1} # max_retries
  - {name: e, exec: [cat], io: json, from_model: true} # from_model
  - {name: f, exec: [cat], max_concurrent: 11} # max_concurrent
  - {name: g, capability: console, tools: [a]} # tools
  - {name: h, exec: [cat], root_tag: boot, max_queue: 1} # max_queue
  - name: i
    capability: calculator.divide
    tools: [a] # tools
    parallel: false # parallel
  - {name: j, exec: [cat], tools: [a], on_reply: handle, gather: all, max_retries: 1}
  - {name: k, exec: [cat], io: text, parallel: false, max_concurrent: 10}
  - {name: l, process: [cat], tools: all, parallel: false, from_model: true}
limits: {max_concurrent: 10, max_history: 5}",
    );
    if cfg!(all(feature = "mcp", feature = "sandbox")) {
        assert_warned(
            "listeners:
  - {name: a, mcp: 'http://127.0.0.1:1/', env: [A]} # env
  - {name: b, mcp: {url: 'http://127.0.0.1:1/', method: GET}} # method
  - {name: c, mcp: [cat], env: [A], description: Tools.} # description
  - {name: d, sandbox: {run: a.wasm, timeout: 9s}, timeout: 2s} # timeout
  - {name: e, sandbox: a.wasm, allow_secrets: true} # allow_secrets",
        );
    }
}

#[test]
fn agents_and_backends() {
    assert_warned(
        "listeners:
  - name: front
    capability: llm.a
    max_retries: 1
    timeout: 10s
    on_reply: bubble # on_reply
    from_model: false # from_model
budget: 100
backends:
  used: {provider: ollama, model: m}
  spare: {provider: ollama, model: m} # spare
agents:
  - name: a
    backends: [used]
    api_key_env: KEY # api_key_env
    max_retries: 2 # max_retries
    request_timeout: 1m # request_timeout
    budget: {tokens: 200} # budget
    amnesiac: true
    max_history_bytes: 1KiB # max_history_bytes
  - {name: b, backends: [used], max_retries: 2, budget: 50, request_timeout: 1m}",
    );
}

#[test]
fn the_warning_is_logged_at_boot_and_the_organism_runs() {
    let project =
        Project::new("listeners:\n  - {name: a, capability: calculator.add, max_retries: 1}");
    let ran = project.run(&["send", "<add><a>1</a><b>2</b></add>"]);
    assert_holds(ran.stdout, &["<result>3</result>"]);
    assert_holds(ran.stderr, &["WARN", "line 2: max_retries has no effect"]);
    project.worker("--once --concurrency 2", "cat").logged("--concurrency has no effect");
}
