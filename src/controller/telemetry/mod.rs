//! Metrics and health.

mod health;
mod metrics;

pub use self::health::{Health, Role};
pub use self::metrics::Metrics;
