//! Tests, resends and reads of the delivery log.
//!
//! These wait on receivers and on a limit of five a minute, so they are a task of their own. A reconcile hands over
//! a [`DeliveryJob`] after each check, and later collects what came of it into the status.

mod request;
mod state;
mod test_and_resend;
mod worker;

pub use self::request::{DeliveryJob, DeliveryRequest};
pub use self::worker::DeliveryWorkers;
