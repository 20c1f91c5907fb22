//! What both benchmarks send through the public API.

use std::time::{Duration, Instant};

use tokio::runtime::Runtime;
use xmlpump::{Capability, Event, Organism, Output, Running};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The remark of the peers' invoice, and one that needs repair.
pub const CLEAN: &str = "Pack screws &amp; washers apart";
pub const BROKEN: &str = "Pack screws & washers apart";

const ORGANISM: &str = "
listeners:
  - {name: calculator, capability: calculator.add}
  - {name: billing, capability: accept, root_tag: invoice, schema: benches/peers/invoice.xsd}
";

/// Sends `count` messages with `in_flight` open at once, and checks each reply against its label.
pub async fn drive(
    running: &Running,
    count: u64,
    in_flight: u64,
    message: impl Fn(u64) -> String,
    expected: impl Fn(u64) -> u64,
) -> Duration {
    let (client, mut events) = running.connect(&format!("bench-{}", fastrand::u64(..)));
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

pub fn invoice(lines: usize, remark: &str) -> String {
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

pub fn start(runtime: &Runtime) -> Running {
    let accept = Capability::new(|_| async { Ok(Output::new().reply(0)) });
    let organism = Organism::builder()
        .capability("accept", accept)
        .parse(ORGANISM, env!("CARGO_MANIFEST_DIR"));
    runtime.block_on(organism.expect("it is sound").start()).expect("it starts")
}
