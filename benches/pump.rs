//! The round trip and the pipeline, through the public API. `scripts/bench` measures the binary.

mod workload;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use workload::{BROKEN, CLEAN, drive, invoice};

fn benches(criterion: &mut Criterion) {
    // One thread, so that the time is the CPU time.
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().expect("a runtime");
    let running = workload::start(&runtime);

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
    for (name, text) in [
        ("4 KB", invoice(22, CLEAN)),
        ("1 MB", invoice(5500, CLEAN)),
        ("4 KB, repaired", invoice(22, BROKEN)),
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
