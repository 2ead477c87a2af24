//! The operator's Prometheus metrics, and the HTTP endpoints that serve them and answer the kubelet's probes.

mod endpoints;
mod metrics;

pub use self::endpoints::{Role, Telemetry};
pub use self::metrics::Metrics;
