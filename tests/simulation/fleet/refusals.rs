//! These tests show what the operator says while GitLab holds its changes back, and how soon it then goes on.

use serde_json::json;
use testbed::gitlab::{error, message};
use tokio::time::sleep;

use super::fixture::{Fleet, NEVER, SECOND, settings, with_fleet};
use super::servers::InjectedFault;
use crate::simulation::reference_model::{id_of, reason, subject, text};

fn ready_message(fleet: &Fleet, subject: &str) -> String {
    text(&fleet.get(&id_of(subject))["status"]["conditions"][0]["message"]).into()
}

#[test]
fn a_read_only_gitlab_is_named_and_changes_resume_soon_after() {
    for refusal in [
        message(403, "You cannot perform write operations on a read-only instance"),
        message(503, "GitLab Maintenance: Back at six").header("Retry-After", 900),
    ] {
        with_fleet(1000, async |fleet| {
            fleet.add_webhooks(50, &settings(NEVER, json!({})));
            fleet.add_webhook("a/other", "acme/other", json!({"url": "https://ci.test/", "interval": "10s"}));
            fleet.start();
            fleet.settle().await;
            let body: serde_json::Value = serde_json::from_str(&refusal.body).unwrap();
            fleet.inject_faults(move |request| request.is_write().then(|| InjectedFault::Reply(refusal.clone())));
            fleet.set_secret("a", "ci", "second");
            sleep(1000 * SECOND).await;
            let said = ready_message(fleet, "a/h0");
            assert!(said.contains("GitLab is read-only") && said.contains(text(&body["message"])), "{said}");
            assert_eq!(reason(&fleet.connection()), "GitLabUnavailable");
            assert!(fleet.unready().iter().all(|webhook| subject(webhook) != "a/other"));
            let requests = fleet.take_traffic().requests.len();
            assert!(requests < 250, "{requests}");

            fleet.clear_faults();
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
