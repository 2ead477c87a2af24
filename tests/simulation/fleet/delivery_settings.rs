//! These tests check that a setting in `spec.delivery` which cannot work shows in a condition, and stops no other.

use serde_json::{Value, json};
use testbed::gitlab::{Reply, message};
use tokio::time::sleep;

use super::fixture::SECOND;
use super::one_hook::{MINUTE, OneHook, with_one_hook};
use super::servers::InjectedFault;
use crate::simulation::reference_model::text;

/// Answers each request that has `part` in its target with `reply`.
fn refuse(hook: &OneHook, part: &'static str, reply: Reply) {
    hook.fleet.inject_faults(move |request| request.target.contains(part).then(|| InjectedFault::Reply(reply.clone())));
}

fn not_granted() -> Reply {
    Reply::json(403, json!({"error": "insufficient_granular_scope", "error_description": "needs [Webhook Log: Read]"}))
}

async fn until_delivering_says(hook: &OneHook<'_>, part: &str) -> Value {
    hook.fleet.until(part, SECOND, || text(&hook.condition("Delivering")["message"]).contains(part)).await;
    hook.condition("Delivering")
}

#[test]
fn a_log_that_cannot_be_read_is_in_the_status_until_it_can() {
    for (reply, cause) in [
        (not_granted(), "Webhook Log: Read"),
        (Reply::text(403, "<html>blocked</html>"), "gateway"),
        (message(500, "500 Internal Server Error"), "500"),
        (message(429, json!({"error": "too many times"})), "rate limit"),
    ] {
        with_one_hook(json!({"delivery": {"monitor": true, "resendFailed": {}}}), async |hook| {
            refuse(hook, "/events?", reply);
            until_delivering_says(hook, "monitor").await;
            let delivering = until_delivering_says(hook, "resendFailed").await;
            assert!(text(&delivering["message"]).contains(cause), "{delivering}");
            assert_eq!(delivering["reason"], "SettingFailing");
            assert_eq!(hook.condition("Ready")["status"], "True");

            sleep(MINUTE).await;
            hook.fleet.take_traffic();
            hook.restart().await;
            assert_eq!(hook.fleet.take_traffic().writes, 0, "{cause}");

            hook.fleet.clear_faults();
            hook.until_reason("Delivering", "HookEnabled").await;
        });
    }
}

#[test]
fn one_failed_read_of_the_log_changes_no_status() {
    with_one_hook(json!({"delivery": {"monitor": true}}), async |hook| {
        refuse(hook, "/events?", Reply::text(502, "Bad Gateway"));
        hook.fleet.until("a read", SECOND, || hook.requests("/events?") > 0).await;
        hook.fleet.clear_faults();
        sleep(MINUTE).await;
        assert_eq!(hook.fleet.take_traffic().writes, 0);
    });
}

#[test]
fn a_refused_resend_is_in_the_status_and_does_not_stop_monitoring() {
    with_one_hook(json!({"delivery": {"monitor": true, "resendFailed": {}}}), async |hook| {
        refuse(hook, "/resend", not_granted());
        hook.push(1, 500).await;
        until_delivering_says(hook, "resendFailed").await;
        assert_eq!(hook.condition("Delivering")["reason"], "DeliveriesFailing");

        hook.push(1, 200).await;
        hook.until_reason("Delivering", "SettingFailing").await;
        hook.edit(json!({"delivery": {"resendFailed": null}}));
        hook.until_reason("Delivering", "HookEnabled").await;
    });
}

#[test]
fn a_test_that_cannot_reenable_a_hook_is_in_the_status() {
    for (reply, cause) in [(not_granted(), "fine-grained"), (message(422, "Silent mode enabled"), "silent mode")] {
        with_one_hook(json!({"delivery": {"reenable": true}}), async |hook| {
            refuse(hook, "/test/", reply);
            hook.push(4, 500).await;
            let delivering = until_delivering_says(hook, cause).await;
            assert!(!text(&delivering["message"]).contains("under way"), "{delivering}");

            hook.fleet.clear_faults();
            hook.receiver_answers(200);
            hook.until_reason("Delivering", "HookEnabled").await;
        });
    }
}

#[test]
fn a_log_that_cannot_be_read_does_not_stop_tests() {
    with_one_hook(json!({"delivery": {"monitor": true, "reenable": true}}), async |hook| {
        refuse(hook, "/events?", not_granted());
        sleep(10 * MINUTE).await;
        hook.push(4, 500).await;
        hook.fleet.until("a test", SECOND, || hook.requests("/test/") > 0).await;
    });
}

#[test]
fn a_template_that_defeats_a_setting_is_in_the_status() {
    for (template, delivery, reason) in [
        (r#"["{{ref}}"]"#, json!({"monitor": true}), "SettingFailing"),
        (r#"{"text": "{{ref}}"}"#, json!({"resendFailed": {}}), "SettingFailing"),
        (r#"{"text": "{{ref}}"}"#, json!({"monitor": true}), "HookEnabled"),
        (r#"{"ref": "{{ref}}", "project": {"id": {{project.id}}}}"#, json!({"resendFailed": {}}), "HookEnabled"),
    ] {
        with_one_hook(json!({"customWebhookTemplate": template, "delivery": delivery}), async |hook| {
            assert_eq!(hook.condition("Delivering")["reason"], reason, "{template}");
        });
    }
}
