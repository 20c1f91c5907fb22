//! Invoices, which need a handler that only the library can give. Times are in seconds.

use std::sync::Arc;
use std::time::Instant;

use rustix::time::{ClockId, clock_gettime};
use tokio::runtime::{Builder, Runtime};
use xmlpump::Running;

use crate::workload::{self, drive};

/// A whole round trip: the pipeline, and also the pump and the reply.
pub fn cpu(invoice: &str) -> f64 {
    let runtime = Builder::new_current_thread().enable_all().build().expect("a runtime");
    let running = workload::start(&runtime);
    least_cpu(invoice, |count| {
        runtime.block_on(drive(&running, count, 1, |_| invoice.to_owned(), |_| 0));
    })
}

pub fn only_reading(invoice: &str) -> f64 {
    least_cpu(invoice, |count| {
        for _ in 0..count {
            let mut reader = quick_xml::Reader::from_str(invoice);
            while std::hint::black_box(reader.read_event().expect("XML"))
                != quick_xml::events::Event::Eof
            {}
        }
    })
}

/// One 4 KB invoice on one thread, on two, and in two organisms that have a thread each and share
/// nothing, which is the most that the machine allows.
///
/// Each side's time is its mean over many short turns. Its best turn would favour one thread, since
/// one core is left in peace more often than two at once.
pub fn on_threads() -> [f64; 3] {
    const TURNS: usize = 50;
    let [one, two, other] = [1, 2, 1].map(Threads::new);
    let mut means = [0.0; 3];
    for _ in 0..TURNS {
        let times = [
            one.invoice(),
            two.invoice(),
            std::thread::scope(|scope| {
                let halves = [&one, &other].map(|half| scope.spawn(|| half.invoice()));
                halves.map(|half| half.join().expect("it ends").recip()).iter().sum::<f64>().recip()
            }),
        ];
        means.iter_mut().zip(times).for_each(|(mean, time)| *mean += time / TURNS as f64);
    }
    means
}

struct Threads(Arc<Running>, Runtime);

impl Threads {
    fn new(count: usize) -> Self {
        let runtime = Builder::new_multi_thread()
            .worker_threads(count)
            .enable_all()
            .build()
            .expect("a runtime");
        Self(Arc::new(workload::start(&runtime)), runtime)
    }

    /// From eight clients with eight in flight each.
    fn invoice(&self) -> f64 {
        const EACH: u64 = 600;
        let (Self(running, runtime), start) = (self, Instant::now());
        let clients = [(); 8].map(|()| {
            let (running, invoice) = (running.clone(), workload::invoice(22, workload::CLEAN));
            runtime.spawn(async move { drive(&running, EACH, 8, |_| invoice.clone(), |_| 0).await })
        });
        runtime.block_on(futures_util::future::try_join_all(clients)).expect("all are answered");
        start.elapsed().as_secs_f64() / (8 * EACH) as f64
    }
}

/// The best of five rounds, as `lxml_pipeline.py` takes it.
fn least_cpu(invoice: &str, mut repeat: impl FnMut(u64)) -> f64 {
    let now = || {
        let time = clock_gettime(ClockId::ProcessCPUTime);
        time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
    };
    let count = (crate::scaled(10_000_000) / invoice.len()).max(1) as u64;
    crate::sorted(crate::scaled(5), || {
        let start = now();
        repeat(count);
        (now() - start) / count as f64
    })[0]
}
