//! These tests show that a GitLab outage is reported once, on the connection, and not on every object that uses it.

use serde_json::json;
use testbed::api_server::{Cascade, Id};
use testbed::gitlab::{Reply, TOKEN, Token, message};
use tokio::time::{Instant, sleep};

use super::fixture::{Fleet, NEVER, SECOND, settings, with_fleet};
use super::servers::{InjectedFault, Traffic};
use crate::simulation::reference_model::{SETS, id_of, reason, subject, text};
use crate::simulation::workload::manifests;

const HOOKS: usize = 200;

fn bad_gateway() -> Option<InjectedFault> {
    Some(InjectedFault::Reply(Reply::text(502, "Bad Gateway")))
}

/// Starts the operator with many webhooks, a Set and one Stalled webhook, all with a routine check every 10 s.
async fn start_checking(fleet: &Fleet) {
    fleet.add_webhooks(HOOKS / 2, &settings("10s", json!({"delivery": {"monitor": true}})));
    fleet.add_set(HOOKS / 2, "10s", settings("10s", json!({})));
    fleet.start();
    fleet.settle().await;
    fleet.add_project("acme/taken");
    fleet.servers.gitlab.add_hook("acme/taken", json!({"url": "https://ci.test/"}));
    fleet.add_webhook("a/stalled", "acme/taken", settings("10s", json!({})));
    sleep(20 * SECOND).await;
    fleet.take_traffic();
}

fn set_reason(fleet: &Fleet) -> String {
    reason(&fleet.get(&Id::new(SETS, "a", "set"))).into()
}

fn assert_all_kept(fleet: &Fleet) {
    let unready = Vec::from_iter(fleet.unready().iter().map(|one| format!("{} {}", subject(one), reason(one))));
    assert_eq!((unready, set_reason(fleet)), (vec!["a/stalled Conflict".into()], "Synced".into()));
}

fn reported(traffic: &Traffic) -> Vec<[&str; 2]> {
    traffic.events.iter().map(|event| [text(&event["regarding"]["kind"]), text(&event["reason"])]).collect()
}

fn most_in_a_second(requests: &[(Instant, String)]) -> usize {
    let in_second_from = |first: usize| requests[first..].partition_point(|(at, _)| *at < requests[first].0 + SECOND);
    (0..requests.len()).map(in_second_from).max().unwrap_or_default()
}

#[test]
fn only_the_connection_reports_an_outage() {
    for (reply, expected) in [
        (Reply::text(502, "Bad Gateway"), "GitLabUnavailable"),
        (Reply::text(503, "Maintenance").header("Retry-After", 20), "GitLabUnavailable"),
        (Reply::text(200, "<html>Sign in</html>"), "GitLabUnavailable"),
        (message(401, "401 Unauthorized"), "Unauthorized"),
        (message(403, "403 Forbidden - Your account has been blocked."), "Unauthorized"),
        (Reply::text(429, "Retry later").header("Retry-After", 90), "RateLimited"),
    ] {
        with_fleet(1000, async |fleet| {
            start_checking(fleet).await;
            fleet.inject_faults(move |_| Some(InjectedFault::Reply(reply.clone())));
            sleep(5 * SECOND).await;
            assert_eq!(reason(&fleet.connection()), expected);
            sleep(35 * SECOND).await;
            assert_all_kept(fleet);
            assert_eq!(fleet.metric("glhook_connection_ready", "/a/").await, 0.0);
            assert!((30.0..=41.0).contains(&fleet.metric("glhook_checks_overdue_seconds", "/a/").await));
            let during = fleet.take_traffic();
            assert!(during.requests.len() < 50, "{expected}: {:?}", during.requests);
            assert_eq!((reported(&during), during.writes), (vec![["GitLabConnection", expected]], 2));

            fleet.clear_faults();
            fleet.until("the connection is Ready", SECOND, || reason(&fleet.connection()) == "Connected").await;
            sleep(20 * SECOND).await;
            assert_all_kept(fleet);
            assert_eq!(fleet.metric("glhook_connection_ready", "/a/").await, 1.0);
            assert!(fleet.metric("glhook_checks_overdue_seconds", "/a/").await < 2.0);
            let after = fleet.take_traffic();
            assert_eq!((reported(&after), after.writes), (vec![["GitLabConnection", "Connected"]], 2));
            assert!(most_in_a_second(&after.requests) < HOOKS / 3, "{}", most_in_a_second(&after.requests));
        });
    }
}

#[test]
fn statuses_are_kept_through_timeouts_a_restart_and_another_bad_token() {
    with_fleet(1000, async |fleet| {
        start_checking(fleet).await;
        fleet.inject_faults(|_| Some(InjectedFault::NoReply));
        sleep(100 * SECOND).await;
        assert_eq!(reason(&fleet.connection()), "GitLabUnavailable");
        fleet.start();
        sleep(100 * SECOND).await;
        assert_all_kept(fleet);
        fleet.clear_faults();
        fleet.set_secret("a", "gitlab", "glpat-mistyped");
        sleep(100 * SECOND).await;
        fleet.start();
        sleep(100 * SECOND).await;
        assert_eq!(reason(&fleet.connection()), "Unauthorized");
        assert_all_kept(fleet);
        let traffic = fleet.take_traffic();
        assert!(traffic.requests.len() < 100 && traffic.writes < 10, "{} {:?}", traffic.writes, traffic.requests);
    });
}

#[test]
fn blocked_changes_say_why_and_run_first_after_an_outage() {
    for is_token_revoked in [false, true] {
        with_fleet(20, async |fleet| {
            fleet.add_webhooks(HOOKS, &settings("60s", json!({})));
            fleet.create(manifests::secret("a", "own", &[("token", "first".into())]));
            let own_token = json!({"token": {"secretKeyRef": {"name": "own"}}});
            fleet.add_webhook("a/rotated", "acme/rotated", settings("60s", own_token));
            fleet.start();
            fleet.settle().await;
            let expected = if is_token_revoked { "Unauthorized" } else { "GitLabUnavailable" };
            if is_token_revoked {
                fleet.servers.gitlab.state().tokens.get_mut(TOKEN).unwrap().revoked = true;
            } else {
                fleet.inject_faults(|_| bad_gateway());
            }
            sleep(30 * SECOND).await;
            fleet.edit("a/h99");
            fleet.set_secret("a", "own", "second");
            fleet.add_webhook("a/new", "acme/new", settings("60s", json!({})));
            sleep(SECOND).await;
            let waiting = fleet.unready();
            assert_eq!(Vec::from_iter(waiting.iter().map(|one| subject(one))), ["a/h99", "a/new", "a/rotated"]);
            for ready in waiting.iter().map(|one| &one["status"]["conditions"][0]) {
                assert!(ready["reason"] == expected && text(&ready["message"]).contains("GitLabConnection default"));
            }

            fleet.clear_faults();
            if is_token_revoked {
                fleet.servers.gitlab.state().tokens.insert("glpat-new".into(), Token::default());
                fleet.set_secret("a", "gitlab", "glpat-new");
            } else {
                fleet
                    .until("the connection is Ready", SECOND / 10, || reason(&fleet.connection()) == "Connected")
                    .await;
            }
            let took = fleet.until("the work is done", SECOND / 10, || fleet.unready().is_empty()).await;
            assert!(took < 2 * SECOND && fleet.is_edited("acme/p99"), "{took:?}");
            assert_eq!(fleet.hooks("acme/rotated")[0].token.as_deref(), Some("second"));
        });
    }
}

#[test]
fn errors_of_one_project_or_endpoint_leave_the_connection_ready() {
    for reply in [
        Reply::text(502, "Bad Gateway"),
        message(503, "Under maintenance").header("Retry-After", 30),
        message(403, "403 Forbidden"),
    ] {
        with_fleet(1000, async |fleet| {
            fleet.add_webhooks(20, &settings("10s", json!({})));
            fleet.start();
            fleet.settle().await;
            let failing_paths = [format!("/projects/{}/", fleet.add_project("acme/p0")), "/version".into()];
            fleet.inject_faults(move |request| {
                failing_paths
                    .iter()
                    .any(|part| request.target.contains(part))
                    .then(|| InjectedFault::Reply(reply.clone()))
            });
            for round in 0..100 {
                fleet.patch(&id_of("a/h1"), json!({"spec": {"name": round.to_string()}}));
                sleep(SECOND).await;
                assert_eq!(fleet.hooks("acme/p1")[0].text("name"), round.to_string());
                assert_eq!(reason(&fleet.connection()), "Connected");
            }
            assert_eq!(Vec::from_iter(fleet.unready().iter().map(|one| subject(one))), ["a/h0"]);
        });
    }
}

#[test]
fn one_failed_check_changes_no_status() {
    with_fleet(1000, async |fleet| {
        start_checking(fleet).await;
        for _ in 0..10 {
            fleet.inject_faults(|_| bad_gateway());
            sleep(SECOND / 2).await;
            fleet.clear_faults();
            sleep(7 * SECOND).await;
        }
        assert_eq!(fleet.take_traffic().writes, 0);
    });
}

#[test]
fn a_deletion_is_held_through_an_outage_at_the_cost_of_its_probes() {
    with_fleet(1000, async |fleet| {
        fleet.add_webhooks(HOOKS, &settings(NEVER, json!({})));
        fleet.start();
        fleet.settle().await;
        fleet.inject_faults(|_| bad_gateway());
        for number in 0..HOOKS {
            let id = id_of(&format!("a/h{number}"));
            fleet.servers.api.lock().delete(&id, Cascade::Background).unwrap();
        }
        sleep(700 * SECOND).await;
        assert_eq!(fleet.unready().len(), HOOKS);
        let (for_hooks, probes): (Vec<_>, Vec<_>) =
            fleet.take_traffic().requests.into_iter().partition(|(_, line)| line.contains("/hooks"));
        assert!(for_hooks.len() <= 16 && probes.len() < 100, "{} and {}", for_hooks.len(), probes.len());

        fleet.clear_faults();
        let took = fleet.until("the objects are gone", SECOND, || fleet.unready().is_empty()).await;
        assert!(took < 40 * SECOND, "{took:?}");
        assert_eq!(fleet.servers.gitlab.state().hook_count(), 0);
    });
}
