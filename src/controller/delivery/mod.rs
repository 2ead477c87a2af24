//! Does what a webhook's `spec.delivery` asks for: sends test deliveries, resends failed deliveries, and monitors
//! GitLab's delivery log. A *delivery* is one request from GitLab to the *receiver*, the server at the hook's URL.
//!
//! Tests and resends wait for the receiver, and GitLab allows only five a minute. They therefore run as a task of their
//! own in the work queue, and not inside a reconcile. The webhook's reconciler assigns a [`DeliveryJob`] each time that
//! it has found or made the hook in GitLab equal to the spec, and a later reconcile copies the results into the status.
//!
//! | File | What it holds |
//! |---|---|
//! | `worker` | The workers of all webhooks, as the reconciler and the queue use them |
//! | `worker_job` | The job that a reconcile assigns to a worker |
//! | `test_and_resend` | The calls to GitLab in one run of a worker |
//! | `send_guard` | The check of the connection's grants before each test or round of resends |
//! | `state` | What is kept between runs, and the pure decisions about what to send and when |
//! | `failing_settings` | Which settings cannot work, for the `Delivering` condition |
//! | `failure_tracker` | The pure decisions about which failed deliveries to resend, and which to give up |
//! | `not_resent` | The Event and the metric for those that are given up |

mod failing_settings;
mod failure_tracker;
mod not_resent;
mod send_guard;
mod state;
mod test_and_resend;
mod worker;
mod worker_job;

pub use self::failing_settings::SETTINGS_FAIL;
pub use self::send_guard::SendGuard;
pub use self::worker::{DeliveryWorkers, TestProgress};
pub use self::worker_job::{DeliveryJob, DeliveryRequest};
