//! Prometheus metrics, for each listener.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::SystemTime;

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use prometheus::core::{Collector, MetricVec, MetricVecBuilder};
use prometheus::{
    HistogramOpts, HistogramVec, IntCounterVec, IntGaugeVec, Opts, Registry, TextEncoder,
};

use crate::exchange::Posted;
use crate::llm::ModelRequest;
use crate::message::{Code, Kind, SYSTEM};
use crate::pump::{Mark, Observer, Pump, Table};

pub(crate) struct Metrics {
    registry: Registry,
    messages: IntCounterVec,
    huhs: IntCounterVec,
    repairs: IntCounterVec,
    tokens: IntCounterVec,
    seconds: HistogramVec,
    queued: IntGaugeVec,
    running: IntGaugeVec,
}

const LISTENER: &str = "listener";

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        fn add<T: Collector + Clone + 'static>(
            registry: &Registry,
            metric: T,
        ) -> prometheus::Result<T> {
            registry.register(Box::new(metric.clone())).map(|()| metric)
        }
        let registry = Registry::new_custom(Some("xmlpump".into()), None)?;
        let counter = |name, help, labels: &[&str]| {
            add(&registry, IntCounterVec::new(Opts::new(name, help), labels)?)
        };
        let gauge =
            |name, help| add(&registry, IntGaugeVec::new(Opts::new(name, help), &[LISTENER])?);
        let seconds = HistogramOpts::new("handler_seconds", "How long its handler ran.")
            .buckets(vec![0.0001, 0.001, 0.005, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 30.0, 120.0]);
        Ok(Self {
            messages: counter(
                "messages_total",
                "Calls to it, and replies from it.",
                &[LISTENER, "kind"],
            )?,
            huhs: counter(
                "huhs_total",
                "Huhs about what it was sent, or what it did.",
                &[LISTENER, "code"],
            )?,
            repairs: counter(
                "repairs_total",
                "Repairs to its calls and replies.",
                &[LISTENER, "kind"],
            )?,
            tokens: counter("tokens_total", "Tokens that it spent.", &[LISTENER, "model", "type"])?,
            seconds: add(&registry, HistogramVec::new(seconds, &[LISTENER])?)?,
            queued: gauge("queue_depth", "Messages that wait for it.")?,
            running: gauge("running", "Its handlers that are running.")?,
            registry,
        })
    }

    /// In a cluster only the node that `coordinates` tells of the queues, so that sums over nodes are right.
    pub fn router(
        self: Arc<Self>,
        pump: Pump,
        coordinates: impl Fn() -> bool + Clone + Send + Sync + 'static,
    ) -> Router {
        let scrape = move || async move {
            let listeners = if coordinates() { pump.listeners().await } else { Vec::new() };
            [&self.queued, &self.running].into_iter().for_each(IntGaugeVec::reset);
            for (name, status) in listeners {
                self.queued.with_label_values(&[&name]).set(status.queued as i64);
                self.running.with_label_values(&[&name]).set(status.running as i64);
                // A rate needs the zero that came before the first message.
                self.messages.with_label_values(&[&name, Kind::Call.as_str()]);
            }
            let table = pump.table();
            [&self.messages, &self.huhs, &self.repairs, &self.tokens]
                .into_iter()
                .for_each(|counter| forget_removed(counter, &table));
            forget_removed(&self.seconds, &table);
            (
                [(CONTENT_TYPE, prometheus::TEXT_FORMAT)],
                TextEncoder.encode_to_string(&self.registry.gather()).unwrap_or_default(),
            )
        };
        Router::new().route("/metrics", axum::routing::get(scrape))
    }
}

impl Observer for Metrics {
    fn observe(&self, _: SystemTime, marks: &[Mark], posted: &[Posted]) {
        let mut kinds = foldhash::HashMap::default();
        for mark in marks {
            let Mark::Ran { message, took, failure, activities, .. } = mark else { continue };
            kinds.insert(message.id, message.to());
            if *failure != Some(Code::Denied) {
                self.seconds.with_label_values(&[message.to()]).observe(took.as_secs_f64());
            }
            for one in activities.iter().filter_map(ModelRequest::from_activity) {
                for (kind, count) in [("input", one.usage.input), ("output", one.usage.output)] {
                    self.tokens.with_label_values(&[message.to(), &one.model, kind]).inc_by(count);
                }
            }
        }
        for Posted { message, parent, .. } in posted {
            let listener = if message.kind == Kind::Call { message.to() } else { message.from() };
            if let Some(huh) = message.payload.huh() {
                let listener = huh.listener().map(|name| &**name).or(kinds.get(parent).copied());
                self.huhs
                    .with_label_values(&[listener.unwrap_or(SYSTEM), huh.code().as_str()])
                    .inc();
            } else if listener != SYSTEM {
                self.messages.with_label_values(&[listener, message.kind.as_str()]).inc();
                for repair in message.payload.repairs() {
                    self.repairs.with_label_values(&[listener, repair.kind.as_str()]).inc();
                }
            }
        }
    }
}

fn forget_removed<T: MetricVecBuilder>(metric: &MetricVec<T>, table: &Table) {
    for series in metric.collect().iter().flat_map(|family| family.get_metric()) {
        let labels: HashMap<_, _> =
            series.get_label().iter().map(|label| (label.name(), label.value())).collect();
        if labels.get(LISTENER).is_some_and(|name| *name != SYSTEM && table.get(name).is_none()) {
            metric.remove(&labels).ok();
        }
    }
}
