//! Decides which of a hook's failed deliveries GitLab should be asked to send again, and which must not be resent. The
//! operator and `glhook resend` share these rules.

mod altered_payloads;
mod current_hook;
mod failed_deliveries;
mod failure_streak;

pub use self::altered_payloads::{PayloadMismatch, alters_every_resend, is_template_error};
pub use self::current_hook::CurrentHook;
pub use self::failed_deliveries::{FailedDeliveries, Search, Undelivered, failed_deliveries, find_delivery};
pub use self::failure_streak::FailureStreak;
