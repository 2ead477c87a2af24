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

#[test]
fn a_resend_is_never_the_failure_that_pauses_a_hook() {
    for pushes in 1..=3 {
        for log_delay in [0, 20] {
            with_one_hook(resending(json!({"maxAttempts": 9})), async |hook| {
                hook.fleet.servers.gitlab.delay(Queue::Logs, log_delay * SECOND);
                hook.push(pushes, 503).await;
                sleep(20 * MINUTE).await;
                assert_eq!(hook.requests("/resend"), 3 - pushes, "{pushes} pushes, logged after {log_delay} s");

                hook.push(1, 200).await;
                hook.until_events("Resent", pushes).await;
                assert_eq!(hook.events("HookDisabled"), [""; 0]);
            });
        }
    }
}

#[test]
fn resends_go_on_after_three_failures_where_no_hook_is_paused() {
    with_one_hook(resending(json!({})), async |hook| {
        hook.never_pause();
        hook.push(3, 503).await;
        hook.receiver_answers(200);
        assert!(hook.until_events("Resent", 3).await < 20 * SECOND);
    });
}

#[test]
fn a_success_ends_the_wait_after_failed_resends_even_if_a_failure_follows_it() {
    with_one_hook(resending(json!({})), async |hook| {
        hook.never_pause();
        hook.push(3, 503).await;
        hook.fleet.until("three resends have failed", SECOND, || hook.requests("/resend") == 3).await;
        sleep(SECOND).await;
        hook.push(1, 200).await;
        hook.push(1, 400).await;
        hook.receiver_answers(200);
        assert!(hook.until_events("Resent", 2).await < 20 * SECOND);
    });
}
