//! These tests show what the operator says while GitLab holds its changes back, and how soon it then goes on.

use serde_json::json;
use testbed::gitlab::{ReadOnly, Request, TOKEN, error};
use tokio::time::sleep;

use super::fixture::{Fleet, NEVER, SECOND, settings, with_fleet};
use super::servers::InjectedFault;
use crate::simulation::reference_model::{id_of, reason, subject, text};

fn ready_message(fleet: &Fleet, subject: &str) -> String {
    text(&fleet.get(&id_of(subject))["status"]["conditions"][0]["message"]).into()
}

#[test]
fn a_read_only_gitlab_is_named_and_changes_resume_soon_after() {
    for (read_only, explanation) in
        [(ReadOnly::Replica, "on a read-only instance"), (ReadOnly::Maintenance("Back at six".into()), "Back at six")]
    {
        with_fleet(1000, async |fleet| {
            fleet.add_webhooks(50, &settings(NEVER, json!({})));
            fleet.add_webhook("a/other", "acme/other", json!({"url": "https://ci.test/", "interval": "10s"}));
            fleet.start();
            fleet.settle().await;
            fleet.servers.gitlab.state().settings.read_only = Some(read_only);
            fleet.set_secret("a", "ci", "second");
            sleep(1000 * SECOND).await;
            let said = ready_message(fleet, "a/h0");
            assert!(said.contains("GitLab is read-only") && said.contains(explanation), "{said}");
            assert_eq!(reason(&fleet.connection()), "GitLabUnavailable");
            assert!(fleet.unready().iter().all(|webhook| subject(webhook) != "a/other"));
            let requests = fleet.take_traffic().requests.len();
            assert!(requests < 250, "{requests}");

            fleet.servers.gitlab.state().settings.read_only = None;
            let took = fleet.until("every webhook is Ready", SECOND, || fleet.unready().is_empty()).await;
            assert!(took < 20 * SECOND, "{took:?}");
        });
    }
}

#[test]
fn a_refused_url_is_tried_a_few_more_times() {
    with_fleet(1000, async |fleet| {
        let refuse_urls = || {
            let refusal = error(422, "Invalid url given");
            fleet.inject_faults(move |request| request.is_write().then(|| InjectedFault::Reply(refusal.clone())));
        };
        refuse_urls();
        fleet.add_webhook("a/slow-name", "acme/shop", settings(NEVER, json!({})));
        fleet.start();
        sleep(5 * SECOND).await;
        assert_eq!(reason(&fleet.get(&id_of("a/slow-name"))), "InvalidSpec");
        fleet.clear_faults();
        let took = fleet.until("the webhook is Ready", SECOND, || fleet.unready().is_empty()).await;
        assert!(took < 10 * SECOND, "{took:?}");

        refuse_urls();
        fleet.take_traffic();
        fleet.add_webhook("a/blocked", "acme/cart", settings(NEVER, json!({})));
        sleep(3600 * SECOND).await;
        let traffic = fleet.take_traffic();
        assert_eq!(traffic.requests.iter().filter(|(_, line)| line.starts_with("POST")).count(), 5);
        assert_eq!(traffic.events.len(), 1);
    });
}

/// Turns on a throttle of 7,200 requests an hour, and uses all but `left` of them.
async fn use_up_throttle(fleet: &Fleet, left: u32) {
    let gitlab = &fleet.servers.gitlab;
    gitlab.state().settings.throttle = Some((7200, 3600 * SECOND));
    let headers = [("private-token".into(), TOKEN.into())].into();
    let request = Request { method: "GET".into(), target: "/api/v4/version".into(), headers, ..Request::default() };
    for _ in left..7200 {
        gitlab.answer(request.clone()).await;
    }
}

#[test]
fn a_change_whose_turn_is_far_off_says_so() {
    with_fleet(1000, async |fleet| {
        fleet.add_webhooks(10, &settings(NEVER, json!({})));
        fleet.start();
        fleet.settle().await;
        use_up_throttle(fleet, 12).await;
        for number in 0..10 {
            fleet.edit(&format!("a/h{number}"));
            sleep(10 * SECOND).await;
            let expected = if fleet.is_edited(&format!("acme/p{number}")) { "Synced" } else { "RateLimited" };
            assert_eq!(reason(&fleet.get(&id_of(&format!("a/h{number}")))), expected, "{number}");
        }
        assert!(fleet.unready().len() > 5);
        fleet.settle().await;
    });
}

#[test]
fn rationed_checks_keep_their_status_and_leave_room_for_changes() {
    with_fleet(1000, async |fleet| {
        fleet.add_webhooks(50, &settings("10s", json!({})));
        fleet.start();
        fleet.settle().await;
        use_up_throttle(fleet, 700).await;
        sleep(600 * SECOND).await;
        let traffic = fleet.take_traffic();
        assert!((50..200).contains(&traffic.requests.len()), "{}", traffic.requests.len());
        assert_eq!(traffic.writes, 0);

        (0..10).for_each(|number| fleet.edit(&format!("a/h{number}")));
        let are_edited = || (0..10).all(|number| fleet.is_edited(&format!("acme/p{number}")));
        let took = fleet.until("every edit is applied", SECOND, are_edited).await;
        assert!(took < 240 * SECOND, "{took:?}");
    });
}
