//! Limits, fairness, backpressure, timeouts and cancellation.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::{sleep, timeout};
use xmlpump::{Capability, Code, Event, Output};

use crate::support::*;

/// Takes a millisecond, and notes each text that it is given.
fn noting() -> (Capability, Arc<Mutex<Vec<String>>>) {
    let notes = Arc::new(Mutex::new(Vec::new()));
    let kept = notes.clone();
    let capability = Capability::new(move |delivery| {
        kept.lock().unwrap().push(delivery.payload().text());
        async {
            sleep(Duration::from_millis(1)).await;
            Ok(Output::new())
        }
    });
    (capability, notes)
}

#[tokio::test(start_paused = true)]
async fn one_thread_is_handled_in_order_and_one_at_a_time() {
    let running = start("listeners: [{name: timer, capability: timer.sleep}]", []).await;
    let sleeps = |label: &dyn Fn(u32) -> u32| {
        [30, 10, 20]
            .map(|ms| {
                format!(
                    "<message><thread>{}</thread><sleep><ms>{ms}</ms></sleep></message>",
                    label(ms)
                )
            })
            .concat()
    };
    let texts = |replies: Vec<xmlpump::Reply>| {
        replies.iter().map(|reply| reply.payload().text()).collect::<Vec<_>>()
    };
    assert_eq!(texts(running.ask(&sleeps(&|_| 0)).await), ["30", "10", "20"]);
    assert_eq!(texts(running.ask(&sleeps(&|ms| ms)).await), ["10", "20", "30"]);
}

#[tokio::test(start_paused = true)]
async fn a_flooding_conversation_does_not_starve_another() {
    let (work, notes) = noting();
    let yaml = "listeners: [{name: flood, capability: flood, tools: [work]}, {name: work, capability: work, max_concurrent: 1}]";
    let running =
        start(yaml, [("flood", says(&"<work>flood</work>".repeat(500))), ("work", work)]).await;
    let late = async {
        sleep(Duration::from_micros(4500)).await;
        let before = notes.lock().unwrap().len();
        running.ask("<work>polite</work>").await;
        before
    };
    let (_, before) = tokio::join!(running.ask("<flood/>"), late);
    let notes = notes.lock().unwrap();
    assert_eq!(notes.len(), 501);
    assert!(notes[before..before + 3].contains(&"polite".to_owned()));
}

#[tokio::test(start_paused = true)]
async fn the_global_limit_spans_listeners() {
    let yaml = "listeners: [{name: a, capability: hang}, {name: b, capability: hang}]\nlimits: {max_concurrent: 3}";
    let running = start(yaml, [("hang", hangs())]).await;
    let (client, _events) = running.connect("app");
    for payload in ["<a/>", "<b/>"].repeat(4) {
        client.send(payload).await;
    }
    sleep(Duration::from_millis(1)).await;
    let status = running.status().await;
    assert_eq!((status.running, status.open), (3, 8));
}

#[tokio::test(start_paused = true)]
async fn a_full_queue_slows_its_senders_and_no_others() {
    let yaml = "listeners: [{name: stuck, capability: hang, max_concurrent: 1, max_queue: 2}, {name: free, capability: echo}]";
    let running = start(yaml, [("hang", hangs()), ("echo", echo())]).await;
    let (client, _events) = running.connect("app");
    let mut sent = 0;
    while timeout(Duration::from_secs(1), client.send("<stuck/>")).await.is_ok() {
        sent += 1;
    }
    assert_eq!(sent, 3);
    assert_eq!(xml(&running.ask("<free/>").await), ["<free></free>"]);
}

#[tokio::test]
async fn a_cycle_of_full_queues_does_not_deadlock() {
    let passes = |next: &'static str| {
        Capability::new(move |delivery| async move {
            Ok(match delivery.payload().text().parse::<u32>()? {
                0 => Output::new().reply("leaf"),
                left => Output::new().call(next, left - 1).call(next, left - 1),
            })
        })
    };
    let yaml =
        "listeners: [{name: a, capability: a, tools: [b]}, {name: b, capability: b, tools: [a]}]
limits: {max_queue: 1, max_concurrent: 1, max_conversations: 4}";
    let running = start(yaml, [("a", passes("b")), ("b", passes("a"))]).await;
    let asks = ["<a>5</a>", "<b>5</b>"].repeat(20).into_iter().map(|text| running.ask(text));
    let all = timeout(PATIENCE, futures_util::future::join_all(asks)).await.unwrap();
    assert!(all.iter().all(|replies| codes(replies) == [None; 32]));
}

#[tokio::test]
async fn a_runaway_conversation_ends_with_one_huh() {
    for (output, limit) in [("<again/>", "max_hops"), ("<again/><again/><again/>", "max_fanout")] {
        let yaml = "listeners: [{name: again, capability: again, tools: [again]}]\nlimits: {max_hops: 20, max_fanout: 100}";
        let running = start(yaml, [("again", says(output))]).await;
        let replies = running.ask("<again/>").await;
        assert_eq!(codes(&replies), [Some(Code::Limit)]);
        assert_holds(xml(&replies)[0], &[limit]);
        let status = running.status().await;
        assert_eq!(
            (status.delivered, status.threads),
            (if limit == "max_hops" { 21 } else { 101 }, 0)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn calls_past_the_backlog_are_refused() {
    let yaml = "listeners: [{name: fan, capability: fan, tools: [echo]}, {name: echo, capability: echo}]\nlimits: {max_backlog: 3}";
    let replies = start(yaml, [("fan", says(&"<echo/>".repeat(3))), ("echo", echo())])
        .await
        .ask("<fan/>")
        .await;
    assert_eq!(codes(&replies), [Some(Code::Limit), None, None]);
}

#[tokio::test(start_paused = true)]
async fn a_hung_handler_costs_one_huh_and_frees_its_slot() {
    let running = start(
        "listeners: [{name: h, capability: hang, timeout: 2s, max_concurrent: 1}]",
        [("hang", hangs())],
    )
    .await;
    let (first, second) = tokio::join!(running.ask("<h/>"), running.ask("<h/>"));
    assert_eq!([codes(&first), codes(&second)], [[Some(Code::Timeout)]; 2]);
    assert_holds(xml(&first)[0], &["h did not finish within 2s"]);
}

#[tokio::test(start_paused = true)]
async fn cancelling_a_thread_stops_all_under_it() {
    let alive = Arc::new(());
    let held = Arc::downgrade(&alive);
    let holds = Capability::new(move |_| {
        let held = held.upgrade();
        async move {
            std::future::pending::<()>().await;
            Ok(Output::new().reply(held.is_some()))
        }
    });
    let yaml = "listeners: [{name: fan, capability: fan, tools: [leaf]}, {name: leaf, capability: holds, max_concurrent: 3}]";
    let running = start(yaml, [("fan", says(&"<leaf/>".repeat(5))), ("holds", holds)]).await;
    let (client, mut events) = running.connect("app");
    client.send("<message><thread>doomed</thread><fan/></message><message><thread>spared</thread><leaf/></message>").await;
    sleep(Duration::from_millis(1)).await;
    assert_eq!(Arc::strong_count(&alive), 4);

    assert!(!running.connect("other").0.cancel("doomed").await);
    assert!(client.cancel("doomed").await);
    assert_eq!(codes(&[next_reply(&mut events).await]), [Some(Code::Cancelled)]);
    assert!(
        matches!(events.next().await, Some(Event::Done { thread, .. }) if &*thread == "doomed")
    );
    sleep(Duration::from_millis(1)).await;
    let status = running.status().await;
    assert_eq!((status.open, status.threads, Arc::strong_count(&alive)), (1, 1, 2));
}

#[tokio::test(start_paused = true)]
async fn draining_finishes_what_is_begun_and_refuses_the_rest() {
    let running = start("listeners: [{name: timer, capability: timer.sleep}]", []).await;
    let (client, mut events) = running.connect("app");
    client.send("<sleep><ms>500</ms></sleep>").await;
    running.drain().await.unwrap();
    client.send("<sleep><ms>1</ms></sleep>").await;
    assert_eq!(
        codes(&[next_reply(&mut events).await, next_reply(&mut events).await]),
        [None, Some(Code::Cancelled)]
    );
}

#[tokio::test(start_paused = true)]
async fn a_reply_to_a_client_that_has_gone_is_a_dead_letter() {
    let running = start("listeners: [{name: timer, capability: timer.sleep}]", []).await;
    running.connect("app").0.send("<sleep><ms>5</ms></sleep>").await;
    sleep(Duration::from_millis(10)).await;
    let status = running.status().await;
    assert_eq!((status.messages, status.delivered, status.dead_letters), (2, 1, 1));
}
