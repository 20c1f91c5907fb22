//! Metrics and traces. Each is an observer of the pump, and exists only if it is configured.

mod metrics;
#[cfg(feature = "otel")]
mod otlp;
#[cfg(feature = "otel")]
mod spans;

pub(crate) use metrics::Metrics;
#[cfg(feature = "otel")]
pub(crate) use otlp::{Exporter, TraceSettings};
