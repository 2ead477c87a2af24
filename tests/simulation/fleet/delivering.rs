//! These tests check what a webhook's status says about its deliveries, and how many tests its receiver gets.

use serde_json::json;
use testbed::gitlab::{Reply, TOKEN, Token};
use testbed::status::condition;
use tokio::time::sleep;

use super::fixture::{SECOND, settings, with_fleet};
use super::one_hook::{MINUTE, OneHook, PROJECT, with_one_hook};
use super::servers::InjectedFault;
use crate::simulation::reference_model::{id_of, text};
use crate::simulation::workload::manifests;

/// Gives the hook a `disabled_until` in the past, which no success will clear.
fn leave_disabled_until(hook: &OneHook) {
    let id = hook.fleet.hooks(PROJECT)[0].id;
    let mut gitlab = hook.fleet.servers.gitlab.state();
    gitlab.settings.auto_disabling = false;
    gitlab.set_disabled_until(id, testbed::clock::now() - SECOND);
}

#[test]
fn a_disabled_until_that_survives_a_test_is_ignored_until_it_changes() {
    with_one_hook(json!({"delivery": {"reenable": true}}), async |hook| {
        leave_disabled_until(hook);
        sleep(2 * MINUTE).await;
        // The test has left the log, so only the status can tell the next process about it.
        hook.fleet.servers.gitlab.state().age_deliveries(10 * 24 * 60 * MINUTE);
        hook.restart().await;
        assert_eq!(hook.requests("/test/"), 1);
        assert_eq!(hook.condition("Delivering")["status"], "True");
        assert!(hook.events("DeliveriesFailing").len() <= 1);

        leave_disabled_until(hook);
        sleep(2 * MINUTE).await;
        assert_eq!(hook.requests("/test/"), 2);
    });
}

#[test]
fn a_disabled_until_that_survives_a_delivery_needs_no_test() {
    for delivery in [json!(null), json!({"monitor": true}), json!({"reenable": true})] {
        with_one_hook(json!({"delivery": delivery}), async |hook| {
            leave_disabled_until(hook);
            hook.push(1, 200).await;
            sleep(MINUTE).await;
            assert_eq!(hook.condition("Delivering")["status"], "True", "{delivery}");
            assert_eq!(hook.requests("/test/"), 0);

            hook.fleet.take_traffic();
            sleep(MINUTE).await;
            let log_reads = if delivery["monitor"] == true { 6 } else { 0 };
            assert_eq!(hook.requests("/events"), log_reads);
            assert_eq!(hook.fleet.take_traffic().writes, 0);
        });
    }
}

#[test]
fn a_success_from_before_a_pause_does_not_end_it() {
    with_one_hook(json!({}), async |hook| {
        hook.push(1, 200).await;
        hook.push(4, 500).await;
        sleep(3 * MINUTE).await;
        assert!(hook.until_reason("Delivering", "DeliveriesFailing").await.contains("set delivery.reenable"));
    });
}

#[test]
fn a_paused_hook_with_reenable_says_that_tests_are_under_way() {
    with_one_hook(json!({"delivery": {"reenable": true}}), async |hook| {
        hook.push(4, 500).await;
        let message = hook.until_reason("Delivering", "HookDisabled").await;
        assert!(message.contains("tests are under way") && !message.contains("set delivery.reenable"), "{message}");
    });
}

#[test]
fn a_receiver_that_is_too_slow_is_reported_as_a_timeout() {
    with_one_hook(json!({"delivery": {"monitor": true}}), async |hook| {
        hook.fleet.inject_faults(|request| {
            let log = json!([{"id": 1, "response_status": "internal error", "execution_duration": 10.02}]);
            request.path().ends_with("/events").then(|| InjectedFault::Reply(Reply::json(200, log)))
        });
        let message = hook.until_reason("Delivering", "DeliveriesFailing").await;
        assert!(message.contains("timeout") && !message.contains("internal error"), "{message}");
    });
}

#[test]
fn a_test_waits_for_silent_mode_to_end() {
    with_one_hook(json!({}), async |hook| {
        hook.fleet.servers.gitlab.state().settings.silent_mode = true;
        hook.edit(json!({"delivery": {"testOnChange": "push"}}));
        sleep(MINUTE).await;
        let ready = hook.condition("Ready");
        assert!(ready["reason"] == "TestPending" && text(&ready["message"]).contains("silent mode"), "{ready}");
        hook.fleet.servers.gitlab.state().settings.silent_mode = false;
        hook.until_reason("Ready", "Synced").await;
    });
}

#[test]
fn a_group_hook_says_what_is_known_of_its_licence() {
    for (token, is_licensed, reason, has_doubt) in [
        (Token::admin(), false, "Unlicensed", false),
        (Token::admin(), true, "HookEnabled", false),
        (Token::default(), false, "HookEnabled", true),
    ] {
        with_fleet(1000, async |fleet| {
            fleet.add_project(PROJECT);
            fleet.servers.gitlab.state().tokens.insert(TOKEN.into(), token);
            fleet.servers.gitlab.state().settings.version = (18, 9);
            fleet.servers.gitlab.state().settings.group_hooks_licensed = is_licensed;
            let spec = settings("10s", json!({"group": "acme", "delivery": {"testOnChange": "push"}}));
            fleet.create(manifests::object("GroupWebhook", "a/g0", spec));
            fleet.start();
            fleet.settle().await;
            let delivering = condition(&fleet.get(&id_of("a/g0")), "Delivering").clone();
            assert_eq!(delivering["reason"], reason);
            assert_eq!(text(&delivering["message"]).contains("a test does not prove"), has_doubt, "{delivering}");
        });
    }
}
