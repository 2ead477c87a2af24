//! Which deliveries to send again, and which must not be.

mod backlog;
mod fidelity;

pub use self::backlog::{FailedDeliveries, FailureStreak, Undelivered, failed_deliveries, find};
pub use self::fidelity::is_template_error;
