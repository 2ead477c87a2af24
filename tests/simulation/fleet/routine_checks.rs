//! These tests count the requests of routine checks, and measure how soon the checks find drift.

use serde_json::{Value, json};
use tokio::time::sleep;

use super::fixture::{Fleet, SECOND, settings, with_fleet};

const PROJECTS: usize = 20;
const SIBLINGS: usize = 5;

async fn start_siblings(fleet: &Fleet, more: Value) {
    for number in 0..PROJECTS * SIBLINGS {
        let subject = format!("{}/h{number}", ["a", "b"][number % 2]);
        fleet.add_webhook(&subject, &format!("acme/p{}", number / SIBLINGS), settings("10s", more.clone()));
    }
    fleet.start();
    fleet.until("every webhook is Ready", SECOND / 10, || fleet.unready().is_empty()).await;
    sleep(3 * SECOND).await;
    fleet.take_traffic();
}

async fn requests_per_check(fleet: &Fleet) -> f64 {
    fleet.take_traffic();
    sleep(10 * SECOND).await;
    let traffic = fleet.take_traffic();
    assert_eq!(traffic.writes, 0);
    traffic.requests.len() as f64 / (PROJECTS * SIBLINGS) as f64
}

#[test]
fn hooks_on_one_project_share_its_list_in_every_round() {
    for more in [json!({}), json!({"pruneUnmanaged": true})] {
        with_fleet(1000, async |fleet| {
            start_siblings(fleet, more).await;
            for round in 0..12 {
                if round == 6 {
                    fleet.start();
                    sleep(10 * SECOND).await;
                }
                let requests = requests_per_check(fleet).await;
                assert!((0.2..=0.45).contains(&requests), "{requests} in round {round}");
            }
        });
    }
}

#[test]
fn a_shared_list_finds_drift_in_one_interval_and_an_extra_header_in_five() {
    with_fleet(1000, async |fleet| {
        start_siblings(fleet, json!({})).await;
        let is_as_applied = |project: &str| {
            let hooks = fleet.hooks(project);
            hooks.len() == SIBLINGS && hooks.iter().all(|hook| hook.token.is_some() && hook.custom_headers.is_empty())
        };
        for (method, rest, body, intervals) in [
            ("PUT", "", json!({"token": null}), 1),
            ("DELETE", "", json!({}), 1),
            ("PUT", "/custom_headers/X-Theirs", json!({"value": "1"}), 5),
        ] {
            for hook in fleet.hooks("acme/p0") {
                fleet.servers.gitlab.by_hand(method, "acme/p0", &format!("{}{rest}", hook.id), body.clone());
            }
            let took = fleet.until("the hooks are repaired", SECOND / 10, || is_as_applied("acme/p0")).await;
            assert!(took < (intervals * 10 + 1) * SECOND, "{method} {rest}: {took:?}");
        }
    });
}

#[test]
fn a_hook_with_headers_is_read_by_itself_at_three_checks_in_four() {
    with_fleet(1000, async |fleet| {
        start_siblings(fleet, json!({"customHeaders": [{"name": "X-Team", "value": "shop"}]})).await;
        sleep(40 * SECOND).await;
        let requests = fleet.take_traffic().requests;
        let lists = requests.iter().filter(|(_, line)| line.contains("/hooks?")).count();
        assert_eq!((requests.len(), lists), (4 * PROJECTS * SIBLINGS, PROJECTS * SIBLINGS));
    });
}
