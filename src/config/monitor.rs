//! The `metrics` and `traces` sections.

use std::net::SocketAddr;

use super::ports::{loopback, socket};
#[cfg(feature = "otel")]
use crate::monitor::TraceSettings;
use crate::settings::reader::{fraction, switch, text};
use crate::settings::{Item, section, settings};

settings! {
    #[derive(Debug, Clone, Default)]
    pub(crate) struct MonitorSettings {
        /// Serves Prometheus metrics.
        pub metrics: Option<SocketAddr> = section().map(|keys: MetricsKeys| keys.listen).optional(),
        /// Sends OpenTelemetry traces.
        pub traces: Option<TraceSettings> = section().check(traces).optional(),
    }
}

settings! {
    struct MetricsKeys {
        /// Where.
        listen: SocketAddr = socket().or(loopback(9464)),
    }
}

settings! {
    #[cfg_attr(not(feature = "otel"), expect(dead_code))]
    struct TraceKeys {
        /// An OTLP/HTTP collector's base URL.
        endpoint: Option<String> = text().optional(),
        /// Whether spans hold payloads.
        payloads: bool = switch().or(false),
        /// The share of messages that are traced.
        sample: f64 = fraction(1.0).or(1.0),
    }
}

/// The variable that holds the collector's credentials.
pub(crate) const TRACE_HEADERS: &str = "OTEL_EXPORTER_OTLP_HEADERS";

#[cfg(not(feature = "otel"))]
type TraceSettings = std::convert::Infallible;

#[cfg(not(feature = "otel"))]
fn traces(item: Item<'_>, _: TraceKeys) -> Option<TraceSettings> {
    item.fault("this build was made without the feature otel")
}

#[cfg(feature = "otel")]
fn traces(
    item: Item<'_>,
    TraceKeys { endpoint, payloads, sample }: TraceKeys,
) -> Option<TraceSettings> {
    use reqwest::header::{HeaderMap, HeaderName, HeaderValue};

    let project = item.project;
    let base = endpoint.or_else(|| project.variable("OTEL_EXPORTER_OTLP_ENDPOINT"));
    let base = base
        .as_deref()
        .unwrap_or("http://127.0.0.1:4318")
        .trim_end_matches('/')
        .trim_end_matches("/v1/traces");
    let url = reqwest::Url::parse(&format!("{base}/v1/traces"))
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"));
    let url = url.or_else(|| {
        item.get("endpoint")
            .unwrap_or(item)
            .fault("expected a URL that starts with http:// or https://")
    })?;
    let header = |pair: &str| {
        let (name, value) = pair.split_once('=')?;
        let mut value = HeaderValue::from_bytes(
            &percent_encoding::percent_decode_str(value.trim()).collect::<Vec<_>>(),
        )
        .ok()?;
        value.set_sensitive(true);
        Some((name.trim().parse::<HeaderName>().ok()?, value))
    };
    let headers: Option<HeaderMap> = project
        .variable(TRACE_HEADERS)
        .map_or(Some(HeaderMap::new()), |pairs| pairs.split(',').map(header).collect());
    let headers =
        headers.or_else(|| item.fault(format!("{TRACE_HEADERS} is not NAME=VALUE,NAME=VALUE")))?;
    Some(TraceSettings { url, headers, sample, has_payloads: payloads })
}
