//! These tests check when `resendFailed` sends a delivery again, and that it reports each one that it gives up on.

use serde_json::{Value, json};
use testbed::gitlab::{Queue, message};
use testbed::kubernetes::secret_ref;
use tokio::time::sleep;

use super::fixture::SECOND;
use super::one_hook::{MINUTE, OneHook, PROJECT, with_one_hook};
use super::servers::InjectedFault;

fn resending(policy: Value) -> Value {
    json!({"delivery": {"resendFailed": policy}})
}

async fn not_resent(hook: &OneHook<'_>) -> f64 {
    hook.fleet.metric("glhook_deliveries_not_resent_total", "\"ProjectWebhook\"").await
}

/// Checks that there has been one `NotResent` Event, that it has `why`, and that the metric counts `count` deliveries.
async fn assert_reported_once(hook: &OneHook<'_>, why: &str, count: f64) {
    let events = hook.events("NotResent");
    assert!(events.len() == 1 && events[0].contains(why), "{events:?}");
    assert_eq!(not_resent(hook).await, count);
}
