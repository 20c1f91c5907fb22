//! The round trip and the pipeline, through the public API. `scripts/bench` measures the binary.

use std::time::{Duration, Instant};

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use xmlpump::{Capability, Event, Organism, Output, Running};

const ORGANISM: &str = "
listeners:
  - {name: calculator, capability: calculator.add}
  - {name: billing, capability: accept, root_tag: invoice, schema: benches/invoice.xsd}
";

/// Sends `count` messages with `in_flight` open at once, and checks each reply against its label.
async fn drive(
    running: &Running,
    count: u64,
    in_flight: u64,
    message: impl Fn(u64) -> String,
    expected: impl Fn(u64) -> u64,
) -> Duration {
    let (client, mut events) = running.connect("bench");
    let start = Instant::now();
    let send = async |n| {
        client.send(&format!("<message><thread>{n}</thread>{}</message>", message(n))).await
    };
    for n in 0..in_flight.min(count) {
        send(n).await;
    }
    for next in in_flight..count + in_flight {
        let reply = loop {
            if let Event::Reply(reply) = events.next().await.expect("a reply is due") {
                break reply;
            }
        };
        let n = reply.thread().parse().expect("the label is a number");
        assert_eq!(reply.payload().xml(), format!("<result>{}</result>", expected(n)));
        if next < count {
            send(next).await;
        }
    }
    start.elapsed()
}

fn invoice(lines: usize, remark: &str) -> String {
    let line = |i: usize| {
        format!(
            " <line state=\"{}\" code=\"KX-{:04}\"><item>Hinge, size {i}</item><count>{}</count><price>{}.25</price>\
             <remark>{remark}</remark><due>2027-01-{:02}</due></line>",
            ["open", "paid", "void"][i % 3],
            i % 10_000,
            1 + i % 40,
            i % 700,
            1 + i % 28
        )
    };
    let body: String = (0..lines).map(line).collect();
    format!(
        "<invoice xmlns=\"urn:bench:invoice\" issued=\"2026-12-01\"><customer>Example Ltd</customer>{body}</invoice>"
    )
}

fn benches(criterion: &mut Criterion) {
    // One thread, so that the time is the CPU time.
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().expect("a runtime");
    let accept = Capability::new(|_| async { Ok(Output::new().reply(0)) });
    let organism = Organism::builder()
        .capability("accept", accept)
        .parse(ORGANISM, env!("CARGO_MANIFEST_DIR"));
    let running = runtime.block_on(organism.expect("it is sound").start()).expect("it starts");

    let mut group = criterion.benchmark_group("round trip");
    for in_flight in [1, 64] {
        let add = |n| format!("<add><a>{n}</a><b>{}</b></add>", n % 97);
        group.throughput(Throughput::Elements(1)).bench_function(
            format!("{in_flight} in flight"),
            |bencher| {
                bencher.iter_custom(|count| {
                    runtime.block_on(drive(&running, count, in_flight, add, |n| n + n % 97))
                });
            },
        );
    }
    group.finish();

    let mut group = criterion.benchmark_group("pipeline");
    let (clean, broken) = ("Pack screws &amp; washers apart", "Pack screws & washers apart");
    for (name, text) in [
        ("4 KB", invoice(22, clean)),
        ("1 MB", invoice(5500, clean)),
        ("4 KB, repaired", invoice(22, broken)),
    ] {
        group.throughput(Throughput::Bytes(text.len() as u64)).sample_size(20).bench_function(
            name,
            |bencher| {
                bencher.iter_custom(|count| {
                    runtime.block_on(drive(&running, count, 1, |_| text.clone(), |_| 0))
                });
            },
        );
    }
    group.finish();
}

criterion_group!(all, benches);
criterion_main!(all);
