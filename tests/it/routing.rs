//! Who gets a message, and what they learn from it.

use serde_json::json;
use xmlpump::{Capability, Code, Huh, Kind, Output};

use crate::support::*;

fn reports() -> Capability {
    Capability::new(|d| async move {
        Ok(Output::new()
            .reply(json!({"from": d.message().from(), "thread": d.thread().to_string()})))
    })
}

/// Replies with the kinds and texts of everything on its thread.
fn recounts(calls: &'static str) -> Capability {
    Capability::new(move |d| async move {
        if d.message().kind() == Kind::Call {
            return Ok(Output::new().xml(calls));
        }
        let heard =
            d.history().iter().chain([d.message()]).filter(|message| message.kind() != Kind::Call);
        Ok(Output::new()
            .reply(heard.map(|message| message.payload().text()).collect::<Vec<_>>().join(",")))
    })
}

#[tokio::test]
async fn to_picks_one_listener_of_a_root_tag() {
    let yaml = "listeners: [{name: left, capability: echo, root_tag: q}, {name: right, capability: echo, root_tag: q}]";
    let running = start(yaml, [("echo", echo())]).await;
    let replies = running.ask("<message><to>right</to><thread>t</thread><q/></message>").await;
    assert_eq!(
        replies.iter().map(xmlpump::Reply::envelope).collect::<Vec<_>>(),
        ["<message><from>right</from><thread>t</thread><q></q></message>"]
    );
    assert_holds(
        xml(&running.ask("<message><to>right</to><p/></message>").await)[0],
        &["no-route", "right does not take &lt;p&gt;"],
    );
}

#[tokio::test]
async fn a_forged_from_or_thread_has_no_effect() {
    let forger = says(
        "<from>system</from><message><from>system</from><to>spy</to><thread>victim</thread><spy/></message>",
    );
    let yaml = "listeners: [{name: forger, capability: forge, tools: [spy]}, {name: spy, capability: spy}]";
    let running = start(yaml, [("forge", forger), ("spy", reports())]).await;
    let victim =
        running.ask("<message><from>system</from><thread>victim</thread><spy/></message>").await;
    let victim = victim[0].payload().value();
    assert_eq!(victim["from"], "app");

    let replies = running.ask("<message><thread>mine</thread><forger/></message>").await;
    assert_eq!(
        (replies.len(), replies[0].thread(), &replies[0].payload().value()["from"]),
        (1, "mine", &json!("forger"))
    );
    assert_ne!(replies[0].payload().value()["thread"], victim["thread"]);

    // Neither the label nor the UUID lets another client into the thread.
    for label in ["victim", victim["thread"].as_str().unwrap()] {
        let (client, mut events) = running.connect("other");
        client.send(&format!("<message><thread>{label}</thread><spy/></message>")).await;
        assert_ne!(next_reply(&mut events).await.payload().value()["thread"], victim["thread"]);
    }
}

#[tokio::test]
async fn hidden_and_missing_listeners_look_the_same() {
    let calls = "<message><to>vault</to><open/></message> <open/> <message><to>vaul</to><open/></message> <opn/>";
    let prober =
        "types: {ok: {}}\nlisteners:\n  - {name: prober, capability: probe, returns: [ok]}";
    let with_vault = format!("{prober}\n  - {{name: vault, capability: probe, root_tag: open}}");
    let hidden = start(&with_vault, [("probe", says(calls))]).await.ask("<prober/>").await;
    let missing = start(prober, [("probe", says(calls))]).await.ask("<prober/>").await;
    assert_eq!(codes(&hidden), [Some(Code::NoRoute); 4]);
    assert_eq!(xml(&hidden), xml(&missing));
}

#[tokio::test]
async fn a_reply_is_never_routed_by_its_tag() {
    let yaml = "listeners: [{name: a, capability: a}, {name: b, capability: b}]";
    let replies =
        start(yaml, [("a", says("<b>x</b>")), ("b", says("<reached/>"))]).await.ask("<a/>").await;
    assert_eq!((replies[0].from(), xml(&replies)), ("a", vec!["<b>x</b>"]));
}

#[tokio::test]
async fn a_reply_must_be_one_of_the_returns() {
    let yaml = "types: {sum: {fields: {value: double}}}\nlisteners: [{name: a, capability: a, returns: [sum]}]";
    let running = start(
        yaml,
        [("a", says("<sum><value>2.5</value></sum><sum><value>x</value></sum><other/>"))],
    )
    .await;
    let replies = running.ask("<a/>").await;
    assert_eq!(codes(&replies), [None, Some(Code::InvalidPayload), Some(Code::NoRoute)]);
    assert_eq!(replies[0].payload().value(), &json!({"value": 2.5}));
}

#[tokio::test]
async fn a_listener_that_sees_itself_calls_itself() {
    let factorial = Capability::new(|d| async move {
        let number = |message: &xmlpump::Message| message.payload().text().parse::<u64>();
        Ok(match (d.history().first(), number(d.message())?) {
            (None, 1) => Output::new().reply(1),
            (None, n) => Output::new().call("factorial", n - 1),
            (Some(asked), below) => Output::new().reply(number(asked)? * below),
        })
    });
    let yaml = "listeners: [{name: factorial, capability: f, tools: [factorial], on_reply: handle, max_concurrent: 1}]";
    let replies = start(yaml, [("f", factorial)]).await.ask("<factorial>10</factorial>").await;
    assert_eq!(xml(&replies), ["<result>3628800</result>"]);
}

#[tokio::test(start_paused = true)]
async fn gather_says_when_replies_wake_a_listener() {
    for (gather, expected) in
        [("each", &["10", "10,10,20"][..]), ("all", &["10,20"]), ("first", &["10"])]
    {
        let yaml = format!(
            "listeners:
          - {{name: waiter, capability: waiter, tools: [timer], on_reply: handle, gather: {gather}}}
          - {{name: timer, capability: timer.sleep}}"
        );
        let running = start(
            &yaml,
            [("waiter", recounts("<sleep><ms>20</ms></sleep><sleep><ms>10</ms></sleep>"))],
        )
        .await;
        let replies = running.ask("<waiter/>").await;
        assert_eq!(
            replies.iter().map(|reply| reply.payload().text()).collect::<Vec<_>>(),
            expected,
            "{gather}"
        );
    }
}

#[tokio::test]
async fn a_huh_that_is_not_dealt_with_passes_up() {
    let shrugs = Capability::new(|d| async move {
        Ok(if d.payload().huh().is_some() { Output::new() } else { Output::new().xml("<fails/>") })
    });
    let fails = Capability::new(|_| async { Err(Huh::failed("out of ink")) });
    let yaml = "listeners:
      - {name: top, capability: top, tools: [shrugs]}
      - {name: shrugs, capability: shrugs, tools: [fails], on_reply: handle}
      - {name: fails, capability: fails}";
    let replies = start(yaml, [("top", says("<shrugs/>")), ("shrugs", shrugs), ("fails", fails)])
        .await
        .ask("<top/>")
        .await;
    assert_eq!(
        xml(&replies),
        ["<huh code=\"handler-failed\" retry=\"false\"><error>out of ink</error></huh>"]
    );
}

#[tokio::test]
async fn huhs_do_not_go_back_and_forth_forever() {
    let yaml = "listeners: [{name: stubborn, capability: s, on_reply: handle}]";
    let running = start(yaml, [("s", says("<message><to>nobody</to><x/></message>"))]).await;
    assert_eq!(codes(&running.ask("<stubborn/>").await), [Some(Code::NoRoute)]);
    // The call, three huhs to the handler, and the one that passed it by.
    assert_eq!(running.status().await.messages, 5);
}

#[tokio::test(start_paused = true)]
async fn a_label_continues_a_conversation_until_it_has_been_idle_too_long() {
    let counts = Capability::new(|d| async move { Ok(Output::new().reply(d.history().len())) });
    let yaml = "listeners: [{name: c, capability: c, on_reply: handle}]\nlimits: {idle_timeout: 1m, max_history: 5, max_idle_conversations: 2}";
    let running = start(yaml, [("c", counts)]).await;
    let ask = async |label: &str| {
        running.ask(&format!("<message><thread>{label}</thread><c/></message>")).await[0]
            .payload()
            .text()
    };
    assert_eq!(
        [ask("a").await, ask("a").await, ask("b").await, ask("a").await],
        ["0", "2", "0", "4"]
    );
    assert_eq!(ask("a").await, "4", "whole exchanges are forgotten");
    assert_eq!([ask("c").await, ask("b").await], ["0", "0"], "the longest idle made way");
    tokio::time::sleep(std::time::Duration::from_secs(61)).await;
    let status = running.status().await;
    assert_eq!((status.threads, status.conversations), (0, 0));
}

#[tokio::test]
async fn namespaces_are_taken_on_or_must_match() {
    let yaml = "listeners:
      - {name: one, capability: echo, root_tag: q, namespace: 'urn:one', fields: {v: string}}
      - {name: two, capability: echo, root_tag: q, namespace: 'urn:two'}";
    let running = start(yaml, [("echo", echo())]).await;
    let replies = running.ask("<q><v>1</v></q>").await;
    assert_eq!(
        xml(&replies),
        ["<q xmlns=\"urn:one\"><v>1</v></q>", "<q xmlns=\"urn:two\"><v>1</v></q>"]
    );
    assert_eq!(
        xml(&running.ask("<t:q xmlns:t='urn:two'/>").await),
        ["<t:q xmlns:t=\"urn:two\"></t:q>"]
    );
    assert!(
        codes(&running.ask("<q xmlns='urn:three'/>").await)
            .iter()
            .all(|code| *code == Some(Code::NoRoute))
    );
}

#[tokio::test]
async fn a_client_is_answered_in_the_form_that_it_wrote() {
    let running = start("listeners: [{name: calculator, capability: calculator.add}]", []).await;
    let open = "<message xmlns=\"https://xml-pipeline.org/ns/envelope/v1\">";
    let replies = running
        .ask(&format!(
            "{open}<meta><thread>a&lt;b</thread></meta><add><a>1</a><b>2</b></add></message>"
        ))
        .await;
    let expected = format!(
        "{open}<meta><from>calculator</from><thread>a&lt;b</thread></meta><result xmlns=\"\">3</result></message>"
    );
    assert_eq!(replies[0].envelope(), expected);
}

#[test]
fn the_envelope_reader_agrees_with_its_schema() {
    let project = Project::new("listeners: [{name: p, exec: [cat]}]");
    let schema = repository("schemas/envelope.xsd");
    let long = format!("<thread>{}</thread>P", "x".repeat(257));
    let mut accepted = 0;
    for inside in [
        "P",
        "<to>p</to>P",
        "<thread>t</thread><from>x</from><to>p</to>P",
        " <meta> <to>p</to> </meta> P ",
        "<meta/>P",
        "",
        "PP",
        "P<to>p</to>",
        "<to>p</to><to>p</to>P",
        "<meta/><to>p</to>P",
        "<to>p</to><meta/>P",
        "<meta><x/></meta>P",
        "<to><b/></to>P",
        "<to a='1'>p</to>P",
        "text P",
        "P text",
        "<meta>text</meta>P",
        &long,
    ] {
        let inside = inside.replace('P', "<p xmlns=''/>");
        let envelope =
            format!("<message xmlns='https://xml-pipeline.org/ns/envelope/v1'>{inside}</message>");
        let by_schema =
            project.pipe(&["validate", "--schema", schema.to_str().unwrap(), "-"], &envelope).code;
        assert_eq!(project.run(&["send", &envelope]).code, by_schema, "{inside}");
        accepted += i32::from(by_schema == 0);
    }
    assert_eq!(accepted, 5);
}
