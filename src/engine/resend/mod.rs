//! Decides which of a hook's failed deliveries GitLab should be asked to send again, and which must not be resent. The
//! operator and `glhook resend` share these rules.

mod failed_deliveries;
mod payload_mismatch;

pub use self::failed_deliveries::{FailedDeliveries, FailureStreak, Undelivered, failed_deliveries, find_delivery};
pub use self::payload_mismatch::is_template_error;
