//! These tests check what it costs to monitor a hook and to resend its deliveries when its log is large.

use serde_json::json;
use tokio::time::sleep;

use super::fixture::SECOND;
use super::one_hook::{MINUTE, PROJECT, WEBHOOK, with_one_hook};
use super::servers::InjectedFault;
use crate::simulation::reference_model::id_of;

#[test]
fn a_log_of_large_payloads_is_monitored_tested_and_resent_from() {
    with_one_hook(json!({}), async |hook| {
        hook.never_pause();
        hook.receiver_answers(500);
        for _ in 0..20 {
            hook.fleet.servers.gitlab.push(PROJECT, "main", &"c".repeat(600_000)).await;
        }
        hook.edit(json!({"interval": "1h", "delivery": {"monitor": true}}));
        hook.fleet.until("the first read", SECOND, || hook.requests("/events?") > 0).await;
        sleep(5 * SECOND).await;
        assert_eq!(hook.condition("Delivering")["reason"], "DeliveriesFailing");
        assert_eq!(hook.fleet.get(&id_of(WEBHOOK))["status"]["delivery"]["consecutiveFailures"], 20);

        hook.receiver_answers(200);
        hook.edit(json!({"delivery": {"testOnChange": "push", "resendFailed": {}}}));
        hook.until_events("Resent", 1).await;
        assert_eq!(hook.requests("/test/"), 1);
        assert_eq!(hook.events("NotResent"), [""; 0]);
    });
}

#[test]
fn a_page_that_gitlab_cannot_make_in_time_is_read_entry_by_entry() {
    with_one_hook(json!({"delivery": {"monitor": true}}), async |hook| {
        hook.fleet.inject_faults(|request| request.target.contains("per_page=20&").then_some(InjectedFault::NoReply));
        hook.push(1, 200).await;
        hook.push(3, 500).await;
        hook.until_reason("Delivering", "DeliveriesFailing").await;
        hook.never_pause();
        hook.push(1, 500).await;
        let failures = || hook.fleet.get(&id_of(WEBHOOK))["status"]["delivery"]["consecutiveFailures"].clone();
        hook.fleet.until("the new failure is counted", SECOND, || failures() == 4).await;
    });
}

#[test]
fn a_failure_that_has_been_resent_costs_one_request_a_check() {
    with_one_hook(json!({"delivery": {"resendFailed": {}}}), async |hook| {
        for round in 1..=2 {
            hook.push(1, 500).await;
            hook.push(100, 200).await;
            hook.until_events("Resent", 1).await;
            hook.fleet.take_traffic();
            sleep(MINUTE).await;
            assert_eq!(hook.requests("/events?"), 6, "{round}");
        }
    });
}
