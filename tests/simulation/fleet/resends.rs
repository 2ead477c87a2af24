//! These tests check when `resendFailed` sends a delivery again, and that it reports each one that it gives up on.

use serde_json::{Value, json};
use testbed::gitlab::{Queue, message};
use testbed::kubernetes::secret_ref;
use tokio::time::sleep;

use super::fixture::SECOND;
use super::one_hook::{MINUTE, OneHook, PROJECT, with_one_hook};
use super::servers::InjectedFault;
use crate::simulation::workload::manifests;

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
fn a_delivery_that_runs_out_of_attempts_is_reported_once() {
    with_one_hook(resending(json!({"maxAttempts": 2})), async |hook| {
        hook.push(1, 503).await;
        sleep(2 * MINUTE).await;
        hook.restart().await;
        sleep(150 * MINUTE).await;
        assert_eq!(hook.requests("/resend"), 2);
        assert_reported_once(hook, "maxAttempts", 1.0).await;
    });
}

#[test]
fn deliveries_that_grow_too_old_are_reported_once() {
    with_one_hook(resending(json!({"maxAge": "5m"})), async |hook| {
        hook.push(4, 503).await;
        sleep(7 * MINUTE).await;
        hook.restart().await;
        assert_reported_once(hook, "maxAge", 4.0).await;
    });
}

#[test]
fn a_delivery_that_grows_too_old_between_two_checks_is_reported() {
    with_one_hook(resending(json!({"maxAge": "5m"})), async |hook| {
        hook.push(1, 503).await;
        hook.push(50, 200).await;
        hook.fleet.servers.gitlab.state().age_deliveries(60 * MINUTE);
        hook.restart().await;
        assert_reported_once(hook, "maxAge", 1.0).await;
    });
}

#[test]
fn a_delivery_that_was_too_old_from_the_start_is_not_reported() {
    with_one_hook(json!({}), async |hook| {
        hook.push(1, 503).await;
        sleep(7 * MINUTE).await;
        hook.push(1, 503).await;
        hook.receiver_answers(200);
        hook.edit(resending(json!({"maxAge": "5m"})));
        sleep(20 * MINUTE).await;
        assert_eq!(hook.events("Resent").len(), 1);
        assert_eq!(hook.events("NotResent"), [""; 0]);
    });
}

#[test]
fn the_failed_deliveries_of_a_hook_that_is_replaced_are_reported() {
    let mut spec = resending(json!({}));
    spec["url"] = "https://ci.test/{path}".into();
    spec["urlVariables"] = json!([{"name": "path", "valueFrom": secret_ref("ci", "token")}]);
    with_one_hook(spec, async |hook| {
        hook.push(3, 404).await;
        hook.fleet.set_secret("a", "ci", "corrected");
        sleep(10 * MINUTE).await;
        assert_reported_once(hook, "replaced", 3.0).await;
    });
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

#[test]
fn an_unexplained_refusal_ends_the_round_and_is_tried_again() {
    with_one_hook(resending(json!({"maxAttempts": 1})), async |hook| {
        hook.fleet.servers.gitlab.state().settings.auto_disabling = false;
        hook.fleet.inject_faults(|request| {
            request.path().ends_with("/resend").then(|| InjectedFault::Reply(message(422, "end of file reached")))
        });
        hook.push(5, 503).await;
        hook.fleet.until("the first resend", SECOND, || hook.requests("/resend") > 0).await;
        sleep(5 * SECOND).await;
        assert_eq!(hook.requests("/resend"), 1);

        hook.fleet.clear_faults();
        hook.receiver_answers(200);
        hook.until_events("Resent", 5).await;
        assert_eq!(hook.events("NotResent"), [""; 0]);
    });
}

#[test]
fn a_log_that_lags_adds_no_attempts() {
    with_one_hook(resending(json!({"maxAttempts": 2})), async |hook| {
        hook.never_pause();
        hook.push(1, 503).await;
        hook.fleet.servers.gitlab.delay(Queue::Logs, 10 * MINUTE);
        sleep(20 * MINUTE).await;
        assert_eq!(hook.requests("/resend"), 2);
        assert_reported_once(hook, "maxAttempts", 1.0).await;
    });
}

#[test]
fn silent_mode_is_named_and_passes_no_delivery_over() {
    with_one_hook(resending(json!({"maxAttempts": 1})), async |hook| {
        hook.push(2, 503).await;
        hook.fleet.servers.gitlab.state().settings.silent_mode = true;
        hook.receiver_answers(200);
        sleep(5 * MINUTE).await;
        assert_eq!(hook.events("NotResent"), [""; 0]);
        assert_eq!(hook.events("SilentMode").len(), 1);

        hook.fleet.servers.gitlab.state().settings.silent_mode = false;
        hook.until_events("Resent", 2).await;
    });
}

#[test]
fn a_log_without_times_still_gets_new_failures_resent() {
    with_one_hook(json!({}), async |hook| {
        hook.fleet.servers.gitlab.state().settings.log_has_created_at = false;
        hook.push(1, 503).await;
        sleep(10 * MINUTE).await;
        hook.edit(resending(json!({"maxAge": "5m"})));
        sleep(MINUTE).await;
        assert_reported_once(hook, "does not say when", 1.0).await;

        hook.push(1, 503).await;
        hook.receiver_answers(200);
        sleep(MINUTE).await;
        hook.restart().await;
        assert_eq!(hook.events("Resent").len(), 1);
        assert_eq!(hook.requests("/resend"), 1);
        assert_eq!(hook.fleet.hooks(PROJECT)[0].alert_status(), "executable");
    });
}

#[test]
fn a_retired_hook_that_gives_its_place_to_another_object_is_reported_to_its_own() {
    let with_variable = |mut spec: Value, secret: &str| {
        spec["url"] = "https://ci.test/{path}".into();
        spec["urlVariables"] = json!([{"name": "path", "valueFrom": secret_ref(secret, "token")}]);
        spec
    };
    with_one_hook(with_variable(resending(json!({})), "ci"), async |hook| {
        hook.fleet.servers.gitlab.state().settings.hooks_per_project = 3;
        hook.fleet.create(manifests::secret("b", "other", &[("token", "first".into())]));
        hook.fleet.add_webhook("b/other", PROJECT, with_variable(json!({"events": ["job"]}), "other"));
        hook.push(3, 404).await;
        hook.fleet.set_secret("a", "ci", "corrected");
        sleep(MINUTE).await;
        hook.fleet.set_secret("b", "other", "second");
        sleep(10 * MINUTE).await;
        assert_reported_once(hook, "replaced", 3.0).await;
    });
}
