//! Deliveries: what causes one, what is sent, and the log.

mod attempt;
mod log;
mod template;
mod triggers;
mod wire;

pub use self::attempt::Delivery;
pub use self::log::{LogEntry, list};
pub use self::triggers::{Trigger, of_push, of_resend, of_test};
pub use self::wire::Receivers;
