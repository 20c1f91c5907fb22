//! On random topologies, with random failures and queue sizes, nothing vanishes and nothing stays.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use xmlpump::{Capability, Event, Huh, Kind, Organism, Output};

#[derive(Debug, Clone)]
enum Act {
    Reply,
    Call(usize),
    Broadcast,
    Garble,
    Fail,
    Panic,
    Hang,
}

#[derive(Debug, Clone)]
struct Plan {
    /// What it does on its first run, its second, and so on round.
    runs: Vec<(u64, Vec<Act>)>,
    tools: Vec<usize>,
    gather: Option<&'static str>,
    slots: usize,
    queue: usize,
}

const LISTENERS: usize = 5;

fn plan() -> impl Strategy<Value = Plan> {
    let act = prop_oneof![
        5 => Just(Act::Reply), 8 => (0..LISTENERS).prop_map(Act::Call), 1 => Just(Act::Broadcast),
        1 => Just(Act::Garble), 1 => Just(Act::Fail), 1 => Just(Act::Panic), 1 => Just(Act::Hang),
    ];
    let runs = prop::collection::vec((0..5_u64, prop::collection::vec(act, 0..4)), 1..5);
    let gather = prop::option::of(prop::sample::select(&["each", "all", "first"][..]));
    (runs, prop::collection::vec(0..LISTENERS, 0..6), gather, 1..4_usize, 1..4_usize)
        .prop_map(|(runs, tools, gather, slots, queue)| Plan { runs, tools, gather, slots, queue })
}

/// What the handlers saw, counted apart from the pump's own books.
#[derive(Default)]
struct Witness {
    runs: AtomicU64,
    replies_sent: AtomicU64,
    replies_heard: AtomicU64,
}

fn handler(plan: &Plan, witness: Arc<Witness>) -> Capability {
    let (runs, turn) = (plan.runs.clone(), AtomicU64::new(0));
    Capability::new(move |delivery| {
        let (delay, acts) = runs[turn.fetch_add(1, Relaxed) as usize % runs.len()].clone();
        let witness = witness.clone();
        async move {
            witness.runs.fetch_add(1, Relaxed);
            witness
                .replies_heard
                .fetch_add(u64::from(delivery.message().kind() == Kind::Reply), Relaxed);
            tokio::time::sleep(Duration::from_millis(delay)).await;
            let mut text = String::new();
            for act in acts {
                match act {
                    Act::Reply => text.push_str("<note/>"),
                    Act::Call(to) => {
                        text.push_str(&format!("<message><to>l{to}</to><job/></message>"))
                    }
                    Act::Broadcast => text.push_str("<job/>"),
                    Act::Garble => text.push_str("<note>\u{1b}</note>"),
                    Act::Fail => return Err(Huh::failed("on purpose")),
                    // Unwinding this way skips the panic hook and its noise.
                    Act::Panic => std::panic::resume_unwind(Box::new("on purpose")),
                    Act::Hang => std::future::pending().await,
                }
            }
            witness.replies_sent.fetch_add(text.matches("<note/>").count() as u64, Relaxed);
            Ok(Output::new().xml(text))
        }
    })
}

async fn run(plans: Vec<Plan>, limits: (usize, usize, usize), sends: Vec<(usize, u8, bool)>) {
    let witness = Arc::new(Witness::default());
    let mut builder = Organism::builder();
    let (slots, hops, fanout) = limits;
    let mut yaml = format!(
        "types: {{note: {{}}}}\nlimits: {{max_concurrent: {slots}, max_hops: {hops}, max_fanout: {fanout}, max_conversations: 6, idle_timeout: 1h}}\nlisteners:\n"
    );
    for (n, plan @ Plan { tools, gather, slots, queue, .. }) in plans.iter().enumerate() {
        builder = builder.capability(format!("c{n}"), handler(plan, witness.clone()));
        let tools: Vec<_> = tools.iter().map(|tool| format!("l{tool}")).collect();
        let gather =
            gather.map_or(String::new(), |gather| format!(", on_reply: handle, gather: {gather}"));
        yaml += &format!(
            "- {{name: l{n}, capability: c{n}, root_tag: job, returns: [note], timeout: 20ms, tools: {tools:?}, max_concurrent: {slots}, max_queue: {queue}{gather}}}\n"
        );
    }
    let running = builder.parse(&yaml, ".").unwrap().start().await.unwrap();
    let (client, mut events) = running.connect("app");
    let sending = async {
        for &(to, label, cancel) in &sends {
            client
                .send(&format!("<message><to>l{to}</to><thread>{label}</thread><job/></message>"))
                .await;
            if cancel {
                tokio::time::sleep(Duration::from_millis(3)).await;
                client.cancel(&label.to_string()).await;
            }
        }
        drop(client);
    };
    let (mut received, mut notes, mut open) = (0, 0, std::collections::HashSet::new());
    let reading = async {
        while let Some(event) = events.next().await {
            match event {
                Event::Reply(reply) => {
                    (received, notes) =
                        (received + 1, notes + u64::from(reply.payload().root() == "note"));
                    open.insert(reply.thread().to_owned());
                }
                Event::Done { thread, .. } => drop(open.remove(&*thread)),
                _ => unreachable!(),
            }
        }
    };
    tokio::time::timeout(Duration::from_secs(3000), async { tokio::join!(sending, reading) })
        .await
        .expect("the pump ends");
    assert!(open.is_empty(), "every reply is followed by its done");

    tokio::time::sleep(Duration::from_secs(3601)).await;
    let status = running.status().await;
    assert_eq!((status.open, status.running, status.threads, status.conversations), (0, 0, 0, 0));
    assert_eq!(status.messages, status.delivered + status.answered + status.dead_letters);
    assert!(status.messages >= witness.runs.load(Relaxed) + received);
    let (sent, heard) = (witness.replies_sent.load(Relaxed), witness.replies_heard.load(Relaxed));
    assert!(sent >= notes + heard, "no reply is duplicated");
    if plans.iter().all(|plan| plan.gather.is_none()) && sends.iter().all(|(.., cancel)| !cancel) {
        assert_eq!(sent, notes, "with no one between, every reply reaches the client");
    }
    running.drain().await.unwrap();
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 300, rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn every_message_is_accounted_for(
        mut plans in prop::collection::vec(plan(), LISTENERS),
        limits in (1..8_usize, 1..12_usize, 1..60_usize),
        mut sends in prop::collection::vec((0..LISTENERS, 0..4_u8, prop::bool::weighted(0.2)), 1..12),
        plain in prop::bool::weighted(0.25),
    ) {
        if plain {
            plans.iter_mut().for_each(|plan| plan.gather = None);
            sends.iter_mut().for_each(|send| send.2 = false);
        }
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        runtime.block_on(run(plans, limits, sends));
    }
}
