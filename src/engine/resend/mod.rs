//! Which deliveries to send again, and which must not be.

mod failed_deliveries;
mod payload_mismatch;

pub use self::failed_deliveries::{FailedDeliveries, FailureStreak, Undelivered, failed_deliveries, find};
pub use self::payload_mismatch::is_template_error;
