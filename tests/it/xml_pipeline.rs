//! Files and envelopes in xml-pipeline's form. All of them were written for these tests.

use serde_json::json;

use crate::stand_in::*;
use crate::support::*;

#[test]
fn its_agents_and_backends_load_and_run() {
    let model = StandIn::new(|seen| match seen.turns.len() {
        _ if seen.body["model"] == "tiny" => Act::Status(503, "", json!({"message": "down"})),
        1 => say("<add><a>2</a><b>3</b></add>"),
        _ => say(&format!("<answer>{}</answer>", seen.turns.last().unwrap().contains('5'))),
    });
    let project = model.project(
        "organism: {name: desk, version: '2', description: A desk.}
thread_scheduling: breadth-first
max_concurrent_handlers: 7
max_concurrent_per_agent: 2
max_concurrent_pipelines: 9
oob: {enabled: no, port: 1}
meta: {enabled: true, allow_list_capabilities: false, allow_remote: false}
llm:
  strategy: failover
  retries: 0
  backends:
    - {provider: xai, priority: 0}
    - {provider: openai, base_url: '@URL/v1', supported_models: [Tiny], timeout: 30.0}
llm_backends:
  - {name: last, provider: xai, model: grok-4.6, priority: 5}
  - {name: spare, provider: anthropic, model: claude-sonnet-4-6, priority: 2}
listeners:
  - {name: clerk, agent: true, model: tiny, prompt: Count carefully., peers: [sums]}
  - {name: sums, tool: true, broadcast: true, capability: calculator.add}",
    );
    let ran = project.run(&["check"]);
    assert_eq!((ran.code, ran.stderr.lines().count()), (0, 1), "{ran:?}");
    assert_holds(ran.stderr, &["line 5: max_concurrent_pipelines has no effect"]);
    assert_eq!(project.send("<clerk>2 and 3</clerk>")[0]["payload"], "<answer>true</answer>");
    let seen = model.seen();
    let models: Vec<_> = seen.iter().map(|seen| seen.body["model"].as_str().unwrap()).collect();
    assert_eq!(models[..2], ["tiny", "claude-sonnet-4-6"]);
    assert_holds(&seen[1].system, &["Count carefully."]);
    assert_eq!(project.send("<list-capabilities/>")[0]["value"]["code"], "denied");
}

#[test]
fn its_calculator_and_fetch_become_ours_and_its_default_model_is_kept() {
    let model = StandIn::scripted(&[say("<multiply><a>6</a><b>7</b></multiply>"), say("ok")]);
    let project = model.project(
        "listeners:
  - {name: clerk, agent: true, peers: [sums], allowed_tools: [calculate, fetch]}
  - {name: sums, handler: 'agentserver.tools.calculate:run', payload_class: 'a.b:C'}",
    );
    let ran = project.run(&["check"]);
    assert_holds(ran.stdout + &ran.stderr, &["6 listeners", "no model", "takes no expressions"]);
    assert_eq!(project.send("<clerk>go</clerk>")[0]["payload"], "<answer>ok</answer>");
    let seen = model.seen();
    assert_eq!(seen[0].body["model"], "grok-3-mini-beta");
    assert_holds(seen[0].body.to_string(), &["fetch", "divide"]);
    assert_eq!(seen[1].text().matches("<result>42").count(), 1);
}

#[test]
fn its_empty_payload_has_the_slash_before_the_declaration() {
    let project = Project::new("listeners: [{name: echo, root_tag: Ack, exec: [cat]}]");
    for (payload, read) in [
        (r#"<Ack/ xmlns="">"#, "<Ack></Ack>"),
        (r#"<Ack id="7"/ xmlns="">"#, r#"<Ack id="7"></Ack>"#),
    ] {
        let envelope = format!(
            "<message xmlns=\"https://xml-pipeline.org/ns/envelope/v1\">\n <meta><from>a</from>\
             <to>echo</to><thread>t</thread></meta>\n {payload}\n</message>"
        );
        assert_eq!(project.send(&envelope)[0]["payload"], read);
        assert_eq!(project.pipe(&["c14n"], payload).code, 1);
    }
}

#[test]
fn one_message_lists_each_key_that_has_no_translation() {
    let ran = Project::new(
        "organism: {name: shop, identity: key.pem, colour: red}
listeners:
  - name: stock
    handler: shop.stock.count
    payload_class: shop.stock.Query
  - {name: web, handler: 'agentserver.tools.shell:run'}
  - {name: buyer, agent: true, allowed_tools: [read_file], peers: [seller]}
oob: {port: 9000}
thread_scheduling: depth-first
llm: {strategy: round-robin, backends: [{provider: xai, api_key: hunter2}]}
gateways: [{name: far}]",
    )
    .run(&["check"]);
    assert_eq!((ran.code, ran.stderr.matches("organism.yaml:").count()), (2, 1), "{ran:?}");
    let expected = [
        "organism.yaml:1: this is an xml-pipeline file",
        "line 1: identity: remove it",
        "line 1: colour: remove it",
        "line 4: handler: write python: shop/stock.py, and put @xmlpump.tool on count",
        "line 5: payload_class: remove it",
        "line 6: handler: write capability: shell.run",
        "line 7: allowed_tools: add these listeners: {name: read_file, capability: files.read",
        "line 7: peers: add these listeners: {name: seller",
        "line 8: oob: write admin: {listen: \"127.0.0.1:9000\"",
        "line 9: thread_scheduling: remove it",
        "line 10: strategy: write failover",
        "line 10: api_key: put the key in .env",
        "line 11: gateways: for each",
    ];
    assert_holds(&ran.stderr, &expected);
    assert_eq!(ran.stderr.lines().count(), expected.len(), "{ran:?}");
    assert!(!ran.stderr.contains("hunter2"));

    // A translated key is checked as ours is, at its own line.
    let ran = Project::new("listeners: []\nserver: {host: 0.0.0.0, port: 9000}").run(&["check"]);
    assert_holds(ran.stderr, &["organism.yaml:2: listen: an address other than loopback needs"]);
}

#[test]
fn its_envelope_may_have_extensions_in_meta() {
    let project = Project::new("listeners: [{name: till, root_tag: Sale, exec: [cat]}]");
    let schema = repository("schemas/envelope.xsd");
    for (more, code) in [
        ("<t:sent xmlns:t='urn:t' zone='Z'><t:hour>9</t:hour></t:sent><rank xmlns='urn:r'/>", 0),
        ("<rank>1</rank>", 1),
        ("<to>till</to>", 1),
    ] {
        let envelope = format!(
            "<message xmlns='https://xml-pipeline.org/ns/envelope/v1'>\n <meta>\n  <from>a</from>\n  \
             <to>till</to>\n  <thread>t</thread>\n  {more}\n </meta>\n <Sale xmlns=''>1</Sale>\n</message>"
        );
        let sent = project.run(&["send", &envelope]);
        let judged =
            project.pipe(&["validate", "--schema", schema.to_str().unwrap(), "-"], &envelope);
        assert_eq!((sent.code, judged.code), (code, code), "{sent:?} {judged:?}");
        assert_eq!(
            sent.stdout.contains("<meta><from>till</from><thread>t</thread></meta><Sale"),
            code == 0
        );
    }
}
