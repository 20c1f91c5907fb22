//! Sends spans to a collector, as OTLP's protobuf over HTTP. A collector that is slow or away costs
//! spans, and never holds up the pump.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use opentelemetry_proto::tonic::common::v1::InstrumentationScope;
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::{ResourceSpans, ScopeSpans, Span, TracesData};
use prost::Message;
use reqwest::header::{CONTENT_TYPE, HeaderMap};
use tokio::sync::{Notify, mpsc};
use tokio::task::JoinSet;

use super::spans::{SpanQueue, Tracer, text};
use crate::pump::Observer;
use crate::task;

#[derive(Debug, Clone)]
pub(crate) struct TraceSettings {
    pub url: reqwest::Url,
    /// Their values are marked as sensitive.
    pub headers: HeaderMap,
    pub sample: f64,
    pub has_payloads: bool,
}

pub(crate) struct Exporter {
    task: JoinSet<()>,
    ending: Arc<Notify>,
}

const MAX_WAITING: usize = 16_384;
const BATCH: usize = 512;

impl Exporter {
    pub fn start(settings: TraceSettings, organism: &str) -> (Self, Arc<dyn Observer>) {
        let ((spans, mut waiting), dropped, ending) =
            (mpsc::channel(MAX_WAITING), Arc::<AtomicUsize>::default(), Arc::<Notify>::default());
        let queue = SpanQueue { spans, dropped: dropped.clone() };
        let tracer = Tracer {
            queue,
            sample: settings.sample,
            has_payloads: settings.has_payloads,
            open: Default::default(),
        };
        let resource =
            Resource { attributes: vec![text("service.name", organism)], ..Resource::default() };
        let (mut task, told) = (JoinSet::new(), ending.clone());
        task::spawn_in(&mut task, async move {
            let mut has_failed = false;
            while !(waiting.is_closed() && waiting.is_empty()) {
                if waiting.len() < BATCH && !waiting.is_closed() {
                    tokio::select! {
                        () = tokio::time::sleep(Duration::from_millis(250)) => {}
                        () = told.notified() => waiting.close(),
                    }
                }
                let spans: Vec<_> =
                    std::iter::from_fn(|| waiting.try_recv().ok()).take(BATCH).collect();
                if spans.is_empty() {
                    continue;
                }
                let (count, result) =
                    (spans.len(), post(&settings, encode(&resource, spans)).await);
                match (&result, has_failed) {
                    (Err(why), false) => tracing::warn!("traces are being lost: {why}"),
                    (Ok(()), _) if dropped.load(Relaxed) > 0 => {
                        tracing::warn!("{} spans were lost", dropped.swap(0, Relaxed))
                    }
                    _ => {}
                }
                has_failed = result.is_err();
                dropped.fetch_add(if has_failed { count } else { 0 }, Relaxed);
            }
        });
        (Self { task, ending }, Arc::new(tracer))
    }

    /// Sends what is left, if that does not take long.
    pub async fn finish(mut self) {
        self.ending.notify_one();
        tokio::time::timeout(Duration::from_secs(3), self.task.join_next()).await.ok();
    }
}

/// `TracesData` is on the wire what the collector's request is.
fn encode(resource: &Resource, spans: Vec<Span>) -> Vec<u8> {
    let scope = InstrumentationScope {
        name: "xmlpump".into(),
        version: env!("CARGO_PKG_VERSION").into(),
        ..Default::default()
    };
    let scope_spans = vec![ScopeSpans { scope: Some(scope), spans, ..ScopeSpans::default() }];
    TracesData {
        resource_spans: vec![ResourceSpans {
            resource: Some(resource.clone()),
            scope_spans,
            ..ResourceSpans::default()
        }],
    }
    .encode_to_vec()
}

async fn post(settings: &TraceSettings, body: Vec<u8>) -> Result<(), String> {
    let (client, mut why) =
        (crate::llm::http_client().map_err(|huh| huh.to_string())?, String::new());
    for wait in [0, 250, 1000] {
        tokio::time::sleep(Duration::from_millis(wait)).await;
        let request = client
            .post(settings.url.clone())
            .headers(settings.headers.clone())
            .header(CONTENT_TYPE, "application/x-protobuf");
        why = match request
            .body(body.clone())
            .timeout(Duration::from_secs(10))
            .send()
            .await
            .map(|answer| answer.status())
        {
            Ok(status) if status.is_success() => return Ok(()),
            Ok(status) if matches!(status.as_u16(), 429 | 502..=504) => {
                format!("the collector answers {status}")
            }
            Ok(status) => return Err(format!("the collector answers {status}")),
            Err(error) => format!("the collector cannot be reached: {}", error.without_url()),
        };
    }
    Err(why)
}
