//! The `metrics` and `traces` sections.

use std::net::SocketAddr;

use super::reader::Item;
use super::{Place, ports};

#[derive(Debug, Clone, Default)]
pub(crate) struct MonitorSettings {
    pub metrics: Option<SocketAddr>,
    #[cfg(feature = "otel")]
    pub traces: Option<crate::monitor::TraceSettings>,
}

pub(super) fn read(top: &mut super::reader::Section<'_>, place: &Place) -> MonitorSettings {
    let metrics = top.get("metrics").and_then(Item::section);
    let metrics = metrics.map(|mut section| {
        section.get("listen").and_then(ports::socket).unwrap_or(([127, 0, 0, 1], 9464).into())
    });
    #[cfg(feature = "otel")]
    return MonitorSettings {
        metrics,
        traces: top.get("traces").and_then(|item| traces(item, place)),
    };
    #[cfg(not(feature = "otel"))]
    {
        _ = (
            place,
            top.get("traces")
                .map(|item| item.fault::<()>("this build was made without the feature otel")),
        );
        MonitorSettings { metrics }
    }
}

#[cfg(feature = "otel")]
fn traces(item: Item<'_>, place: &Place) -> Option<crate::monitor::TraceSettings> {
    use reqwest::header::{HeaderMap, HeaderName, HeaderValue};
    const HEADERS: &str = "OTEL_EXPORTER_OTLP_HEADERS";

    let mut section = item.section()?;
    let (endpoint, payloads) =
        (section.get("endpoint"), section.get("payloads").and_then(Item::switch));
    let sample = section.get("sample").and_then(|item| item.fraction(1.0));
    let base =
        endpoint.and_then(Item::string).or_else(|| place.variable("OTEL_EXPORTER_OTLP_ENDPOINT"));
    let base = base
        .as_deref()
        .unwrap_or("http://127.0.0.1:4318")
        .trim_end_matches('/')
        .trim_end_matches("/v1/traces");
    let url = reqwest::Url::parse(&format!("{base}/v1/traces"))
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"));
    let url = url.or_else(|| {
        endpoint.unwrap_or(item).fault("expected a URL that starts with http:// or https://")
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
    let headers: Option<HeaderMap> = place
        .variable(HEADERS)
        .map_or(Some(HeaderMap::new()), |pairs| pairs.split(',').map(header).collect());
    let headers =
        headers.or_else(|| item.fault(format!("{HEADERS} is not NAME=VALUE,NAME=VALUE")))?;
    Some(crate::monitor::TraceSettings {
        url,
        headers,
        sample: sample.unwrap_or(1.0),
        has_payloads: payloads == Some(true),
    })
}
