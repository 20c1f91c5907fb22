//! The twelve invariants of the pump, each under its own name.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};

use tokio::sync::{Barrier, Notify, mpsc};
use xmlpump::{Capability, Code, Event, Kind, Output};

use crate::support::*;

/// A handler that replies only when `count` runs of it are in progress at once.
fn meeting(count: usize) -> Capability {
    let barrier = Arc::new(Barrier::new(count));
    Capability::new(move |_| {
        let barrier = barrier.clone();
        async move {
            barrier.wait().await;
            Ok(Output::new().xml("<met/>"))
        }
    })
}

#[tokio::test]
async fn pipeline_per_listener() {
    let yaml = "listeners:
      - {name: words, capability: echo, root_tag: item, fields: {v: string}}
      - {name: numbers, capability: echo, root_tag: item, fields: {v: integer}}
      - {name: strict, capability: echo, root_tag: item, fields: {v: string}, repair: off}";
    let running = start(yaml, [("echo", echo())]).await;
    let replies = running.ask("<item><v>R&D</v></item>").await;
    assert_eq!(codes(&replies), [Some(Code::InvalidPayload), Some(Code::Malformed), None]);
    assert_eq!(
        (replies[2].from(), replies[2].payload().xml()),
        ("words", "<item><v>R&amp;D</v></item>")
    );
}

#[tokio::test]
async fn async_concurrency() {
    let running =
        start("listeners: [{name: meet, capability: meet}]", [("meet", meeting(50))]).await;
    let all = futures_util::future::join_all((0..50).map(|_| running.ask("<meet/>"))).await;
    assert!(all.iter().all(|replies| xml(replies) == ["<met></met>"]));
}

#[tokio::test]
async fn stateless_dispatcher() {
    let moody = Capability::new(|delivery| async move {
        assert_ne!(delivery.payload().text(), "panic", "on purpose");
        Ok(Output::new().reply(delivery.payload().text()))
    });
    let running = start(
        "listeners: [{name: moody, capability: moody, max_concurrent: 1}]",
        [("moody", moody)],
    )
    .await;
    let on_one_thread =
        |text| format!("<message><thread>t</thread><moody>{text}</moody></message>");
    let before = running.ask(&on_one_thread("same")).await;
    assert_eq!(codes(&running.ask(&on_one_thread("panic")).await), [Some(Code::HandlerFailed)]);
    assert_eq!(running.ask(&on_one_thread("same")).await[0].envelope(), before[0].envelope());
}

#[tokio::test]
async fn pump_orchestrates() {
    let running = start(
        "listeners: [{name: slow, capability: hang, max_concurrent: 2}]",
        [("hang", hangs())],
    )
    .await;
    let (client, _events) = running.connect("app");
    for _ in 0..5 {
        client.send("<slow/>").await;
    }
    running.status().await;
    let status = running.status().await;
    assert_eq!((status.running, status.open), (2, 5));
}

#[tokio::test]
async fn uuid_privacy() {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let spy = |output: &'static str| {
        let seen = seen.clone();
        Capability::new(move |delivery| {
            seen.lock().unwrap().push((delivery.thread().to_string(), format!("{delivery:?}")));
            async move { Ok(Output::new().xml(output)) }
        })
    };
    let yaml = "listeners: [{name: outer, capability: outer, tools: [inner]}, {name: inner, capability: inner}]";
    let running = start(yaml, [("outer", spy("<inner/><inner/>")), ("inner", spy("<ok/>"))]).await;
    let replies = running.ask("<message><thread>private-label</thread><outer/></message>").await;
    assert_eq!(
        replies.iter().map(|reply| reply.thread()).collect::<Vec<_>>(),
        ["private-label"; 2]
    );
    let seen = seen.lock().unwrap();
    assert_eq!(seen.iter().map(|(thread, _)| thread).collect::<HashSet<_>>().len(), 3);
    for (thread, everything) in seen.iter() {
        assert_eq!(uuid::Uuid::parse_str(thread).unwrap().get_version_num(), 4);
        assert!(!everything.contains("private-label"));
    }
    assert!(!seen[1].1.contains(&seen[0].0), "a child does not learn its parent's thread");
}

#[tokio::test]
async fn error_injection() {
    // The handler mends its own bad call from the huh.
    let learner = Capability::new(|delivery| async move {
        Ok(Output::new().xml(match (delivery.message().kind(), delivery.payload().huh()) {
            (Kind::Call, _) => "<add><a>one</a><b>2</b></add>",
            (_, Some(huh)) => huh.example().unwrap(),
            _ => delivery.payload().xml(),
        }))
    });
    let yaml = "listeners:
      - {name: learner, capability: learner, tools: [calculator], on_reply: handle}
      - {name: calculator, capability: calculator.add}";
    let running = start(yaml, [("learner", learner)]).await;
    assert_eq!(xml(&running.ask("<learner/>").await), ["<result>3</result>"]);
    let replies = running.ask("<add><a>one</a><b>2</b></add>").await;
    assert_eq!((replies[0].from(), codes(&replies)), ("system", vec![Some(Code::InvalidPayload)]));
}

#[tokio::test]
async fn multi_payload_extraction() {
    let output = "First <note>a</note>, then <add><a>1</a><b>2</b></add> and <note>b</note>.";
    let yaml = "listeners: [{name: talker, capability: talk, tools: [calculator]}, {name: calculator, capability: calculator.add}]";
    let replies = start(yaml, [("talk", says(output))]).await.ask("<talker/>").await;
    assert_eq!(xml(&replies), ["<note>a</note>", "<note>b</note>", "<result>3</result>"]);
    assert_eq!(
        replies.iter().map(|reply| reply.from()).collect::<Vec<_>>(),
        ["talker", "talker", "calculator"]
    );
}

#[tokio::test]
async fn broadcast_is_streaming_and_concurrent() {
    let gate = Arc::new(Notify::new());
    let waits = gate.clone();
    let slow = Capability::new(move |_| {
        let gate = waits.clone();
        async move {
            gate.notified().await;
            Ok(Output::new().xml("<late/>"))
        }
    });
    let yaml = "listeners: [{name: slow, capability: slow, root_tag: search}, {name: fast, capability: fast, root_tag: search}]";
    let running = start(yaml, [("slow", slow), ("fast", says("<early/>"))]).await;
    let (client, mut events) = running.connect("app");
    client.send("<search/>").await;
    assert_eq!(next_reply(&mut events).await.from(), "fast");
    assert_eq!(running.status().await.running, 1, "the slow handler is still blocked");
    gate.notify_one();
    assert_eq!(next_reply(&mut events).await.from(), "slow");
    assert!(matches!(events.next().await, Some(Event::Done { .. })));
}

#[tokio::test]
async fn oob_isolation() {
    let privileged = [
        "<remove-listener name=\"relay\"/>",
        "<shutdown/>",
        "<privileged-msg xmlns=\"https://xml-pipeline.org/privileged-msg\"><payload id=\"1\"><shutdown/></payload></privileged-msg>",
    ];
    let relay =
        Capability::new(|delivery| async move { Ok(Output::new().xml(delivery.payload().text())) });
    let running = start("listeners: [{name: relay, capability: relay}]", [("relay", relay)]).await;
    for message in privileged {
        assert_eq!(codes(&running.ask(message).await), [Some(Code::NoRoute)]);
        assert_eq!(
            codes(&running.ask(&format!("<relay><![CDATA[{message}]]></relay>")).await),
            [Some(Code::NoRoute)]
        );
    }
}

#[tokio::test]
async fn boot_message() {
    let (sender, mut booted) = mpsc::channel(4);
    let wakes = Capability::new(move |delivery| {
        let message = delivery.message();
        sender
            .try_send(format!("{} {} {}", message.to(), message.from(), message.payload().xml()))
            .unwrap();
        async { Ok(Output::new()) }
    });
    let yaml = "listeners: [{name: a, capability: wakes, root_tag: boot}, {name: b, capability: wakes, root_tag: boot}]";
    let running = start(yaml, [("wakes", wakes)]).await;
    let mut both = [booted.recv().await.unwrap(), booted.recv().await.unwrap()];
    both.sort();
    assert_eq!(both, ["a system <boot></boot>", "b system <boot></boot>"]);
    for forged in ["<boot/>", "<message><from>system</from><to>a</to><boot/></message>"] {
        assert_eq!(codes(&running.ask(forged).await), [Some(Code::NoRoute)]);
    }
    assert!(booted.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn stateless_handlers() {
    // All that the front listener knows of a conversation is in the history that it is handed.
    let front = Capability::new(|delivery| async move {
        Ok(match delivery.history().first() {
            None => Output::new()
                .call("calculator", serde_json::json!({"a": delivery.payload().text(), "b": 1})),
            Some(asked) => Output::new().reply(format!(
                "{}+1={}",
                asked.payload().text(),
                delivery.payload().text()
            )),
        })
    });
    let yaml = "listeners:
      - {name: front, capability: front, tools: [calculator], on_reply: handle}
      - {name: calculator, capability: calculator.add}";
    let running = Arc::new(start(yaml, [("front", front)]).await);
    let asks = (0..10_000).map(|n| {
        let running = running.clone();
        tokio::spawn(async move { running.ask(&format!("<front>{n}</front>")).await })
    });
    for (n, ask) in asks.collect::<Vec<_>>().into_iter().enumerate() {
        assert_eq!(xml(&ask.await.unwrap()), [format!("<result>{n}+1={}</result>", n + 1)]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn parallel_everything() {
    // Two senders, each calling a listener that broadcasts twice to two more: all eight must meet.
    let yaml = "listeners:
      - {name: fan, capability: fan, tools: [left, right]}
      - {name: left, capability: meet, root_tag: meet}
      - {name: right, capability: meet, root_tag: meet}";
    let running = start(yaml, [("fan", says("<meet/><meet/>")), ("meet", meeting(8))]).await;
    let (first, second) = tokio::join!(running.ask("<fan/>"), running.ask("<fan/>"));
    assert_eq!((xml(&first), xml(&second)), (vec!["<met></met>"; 4], vec!["<met></met>"; 4]));
}
