//! Prints the tables of `docs/performance.md`. Every answer is checked.

mod agent;
mod binary;
#[cfg(feature = "nats")]
mod cluster;
mod durability;
mod library;
mod peers;
mod project;
#[cfg(feature = "sandbox")]
mod sandbox;
#[path = "../workload.rs"]
mod workload;

use self::peers::Fallible;

/// The arguments name the parts to run; with none, all do.
fn main() {
    let parts: &[(&str, fn())] = &[
        ("durability", durability::rows),
        ("round-trips", round_trips),
        ("pipeline", pipeline),
        ("threads", threads),
        ("growth", growth),
        ("memory-and-latency", memory_and_latency),
        #[cfg(feature = "sandbox")]
        ("sandbox", sandbox::rows),
        #[cfg(feature = "nats")]
        ("cluster", cluster::rows),
    ];
    let wanted: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    if let Some(word) = wanted.iter().find(|word| parts.iter().all(|(name, _)| word != name)) {
        let names: Vec<_> = parts.iter().map(|(name, _)| *name).collect();
        eprintln!("there is no part {word}; the parts are {}", names.join(", "));
        std::process::exit(2);
    }
    for (name, rows) in
        parts.iter().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|word| word == name))
    {
        println!("\n## {}{}\n", name[..1].to_uppercase(), name[1..].replace('-', " "));
        println!("| measure | xmlpump | compared with | ratio |\n| --- | --- | --- | --- |");
        rows();
    }
}

fn memory_and_latency() {
    let alone = |measure: &str, value: String| println!("| {measure} | {value} | | |");
    alone(
        "Memory for each of 100,000 waiting conversations",
        format!("{:.2} KiB", binary::waiting_kib()),
    );
    alone(
        "Peak memory over 1,000,000 round trips",
        format!("{:.0} MiB", binary::peak_kib() / 1024.0),
    );
    let [first, second] = binary::backlog_kib().map(|kib| kib / 1024.0);
    alone(
        "Peak memory for a backlog of 100,000 calls on SQLite, and after a restart",
        format!("{first:.0}, {second:.0} MiB"),
    );
    alone(
        "Peak memory for a message of 9 MB and its echo, on SQLite",
        format!("{:.0} MiB", binary::large_message_kib() / 1024.0),
    );
    let [less, more] = [100_000, 1_000_000].map(|count| binary::flow(count)[1] / 1024.0);
    alone(
        "Peak memory of that flow over 100,000 payloads, and over 1,000,000",
        format!("{less:.0}, {more:.0} MiB"),
    );
    let [before, after] = binary::reloading_kib().map(|kib| kib / 1024.0);
    alone("Memory after 200 reloads, and after 1,000", format!("{before:.1}, {after:.1} MiB"));
    for (exchange, flooded) in
        [("memory", false), ("memory", true), ("sqlite", false), ("sqlite", true)]
    {
        let [p50, p99] = binary::latency(exchange, flooded).map(|seconds| seconds * 1e6);
        let load = if flooded { "another conversation flooding" } else { "idle" };
        alone(
            &format!("WebSocket latency, p50 and p99: {exchange}, {load}"),
            format!("{p50:.0}, {p99:.0} µs"),
        );
    }
    alone(
        "From start to first reply and exit, `send`",
        format!("{:.1} ms", binary::first_reply() * 1e3),
    );
    let [latest, absent] = binary::search(&binary::store(50_000)).map(|seconds| seconds * 1e3);
    alone(
        "`admin search` with 100,000 stored messages: the latest, and one look for a text that is absent",
        format!("{latest:.0}, {absent:.0} ms"),
    );
}

fn round_trips() {
    let [autogen, langgraph] =
        ["autogen-core", "langgraph-sqlite"].map(|name| (name, Fallible::default()));
    let time = |(name, peer): &(&str, Fallible)| peer.measure(|| peers::rate(name)).recip();
    let [in_memory, memory, flow, websocket, python, on_disk, durable] = least(|| {
        [
            time(&autogen),
            binary::lines("memory", scaled(1_000_000)),
            binary::flow(scaled(1_000_000))[0],
            binary::websocket(scaled(300_000)),
            binary::python("memory", scaled(200_000)),
            time(&langgraph),
            binary::python("sqlite", scaled(30_000)),
        ]
    })
    .map(f64::recip);
    for (measure, ours, name, peer, theirs) in [
        ("WebSocket bus, memory", websocket, "autogen-core", &autogen.1, in_memory),
        ("warm Python `process`, memory", python, "autogen-core", &autogen.1, in_memory),
        ("warm Python `process`, SQLite", durable, "LangGraph with SQLite", &langgraph.1, on_disk),
    ] {
        let cells = peer.cells(theirs, &format!("{:.1}×", ours / theirs));
        println!("| Round trips a second: {measure} | {ours:.0} | {name}: {cells} |");
    }
    println!(
        "| Payloads a second through the flow `filter ; map` | {flow:.0} | `send --lines`: {memory:.0} | {:.2}× |",
        flow / memory
    );
}

fn pipeline() {
    for (name, lines, row) in [("4 KB", 22, 1), ("1 MB", 5500, 2)] {
        let (invoice, peer) = (workload::invoice(lines, workload::CLEAN), Fallible::default());
        let lxml = || peer.measure(|| peers::figure("lxml_pipeline.py", row, "cpu_us")) / 1e6;
        let [theirs, ours, floor] =
            least(|| [lxml(), library::cpu(&invoice), library::only_reading(&invoice)])
                .map(|seconds| seconds * 1e6);
        let cells = peer.cells(theirs, &format!("{:.1}× faster", theirs / ours));
        println!("| CPU µs for the {name} invoice | {ours:.1} | lxml: {cells} |");
        println!(
            "| | | only reading quick-xml's events: {floor:.1} | {:.1}× slower |",
            ours / floor
        );
    }
}

fn threads() {
    let [one, two, apart] = library::on_threads().map(f64::recip);
    for (measure, rate) in [
        ("4 KB invoices a second on two threads", two),
        ("The same in two organisms that share nothing", apart),
    ] {
        println!("| {measure} | {rate:.0} | one thread: {one:.0} | {:.2}× |", rate / one);
    }
}

fn growth() {
    let per_byte = |lines| {
        let invoice = workload::invoice(lines, workload::CLEAN);
        library::cpu(&invoice) * 1e9 / invoice.len() as f64
    };
    let stores = [20_000, 200_000].map(binary::store);
    for (measure, smaller, [less, more]) in [
        (
            "µs a round trip among 1,000 listeners",
            "100",
            least(|| [100, 1000].map(|count| binary::among(count) * 1e6)),
        ),
        ("CPU ns a byte, 40 KB invoice", "4 KB", least(|| [22, 225].map(per_byte))),
        ("CPU ns a byte, 1 MB invoice", "100 KB", least(|| [550, 5500].map(per_byte))),
        (
            "µs a round trip with 200,000 stored",
            "20,000",
            least(|| stores.each_ref().map(|store| binary::after(store) * 1e6)),
        ),
    ] {
        println!("| {measure} | {more:.1} | {smaller}: {less:.1} | {:.2}× |", more / less);
    }
}

/// Each side's least time in five rounds. They take turns, so that a slow spell of the machine
/// does not fall on one side alone.
fn least<const N: usize>(round: impl Fn() -> [f64; N]) -> [f64; N] {
    let rounds: Vec<_> = std::iter::repeat_with(round).take(scaled(5)).collect();
    std::array::from_fn(|side| rounds.iter().map(|times| times[side]).fold(f64::MAX, f64::min))
}

/// With `--smoke`, the figures mean nothing: the run only shows that the rows still work.
fn is_smoke() -> bool {
    std::env::args().any(|word| word == "--smoke")
}

fn scaled(count: usize) -> usize {
    if is_smoke() { count.div_ceil(200) } else { count }
}

fn sorted(count: usize, measure: impl FnMut() -> f64) -> Vec<f64> {
    let mut all: Vec<_> = std::iter::repeat_with(measure).take(count).collect();
    all.sort_by(f64::total_cmp);
    all
}

fn median(count: usize, measure: impl FnMut() -> f64) -> f64 {
    sorted(count, measure)[count / 2]
}
