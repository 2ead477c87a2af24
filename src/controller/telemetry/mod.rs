//! Metrics and health.

mod endpoints;
mod metrics;

pub use self::endpoints::{Health, Role};
pub use self::metrics::Metrics;
