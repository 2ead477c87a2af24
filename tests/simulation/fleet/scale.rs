//! This test measures the operator's time for each hook as the fleet grows. `cargo xtask bench` sets `GLHOOK_FLEET`,
//! and reads the JSON that the test prints.

use std::time::Duration;

use serde_json::json;
use tokio::time::sleep;

use super::fixture::{Fleet, SECOND, settings, with_fleet};
use crate::simulation::reference_model::id_of;

/// The interval of routine checks is longer than it takes to create the largest fleet.
const INTERVAL: Duration = Duration::from_secs(600);

/// Advances the clock, and compacts the API server's changes that every watch has already delivered.
async fn advance_time(fleet: &Fleet, time: Duration) {
    const STEP: Duration = Duration::from_secs(60);
    for _ in 0..time.div_duration_f64(STEP) as u32 {
        let shown = fleet.servers.api.lock().version();
        sleep(STEP).await;
        fleet.servers.api.lock().compact(shown);
    }
}

/// Returns the operator's microseconds for each hook, and its number of hook requests, since the last call.
fn take_cost(fleet: &Fleet, hooks: usize) -> (f64, usize) {
    let of_hooks = fleet.take_traffic().requests.iter().filter(|(_, line)| line.contains("/hooks")).count();
    (fleet.busy.take().as_secs_f64() * 1e6 / hooks as f64, of_hooks)
}

#[test]
fn a_fleet_is_created_checked_and_pruned() {
    let hooks = std::env::var("GLHOOK_FLEET").map_or(100, |hooks| hooks.parse().unwrap());
    with_fleet(1_000_000, async |fleet| {
        let header = json!({"customHeaders": [{"name": "X-Team", "value": "shop"}]});
        fleet.add_webhooks(hooks, &settings("600s", header));
        fleet.start();
        let is_created = || fleet.servers.gitlab.state().hook_count() == hooks;
        fleet.until("each has its hook", SECOND / 10, is_created).await;
        sleep(SECOND).await;
        let (creating, _) = take_cost(fleet, hooks);
        assert!(fleet.unready().is_empty());

        advance_time(fleet, INTERVAL).await;
        take_cost(fleet, hooks);
        advance_time(fleet, INTERVAL).await;
        let (checking, requests) = take_cost(fleet, hooks);
        assert!(requests.abs_diff(hooks) <= hooks / 100, "{requests}");

        for number in 0..hooks {
            fleet.servers.gitlab.add_hook(&format!("acme/p{number}"), json!({"url": "https://stray.test/"}));
            fleet.patch(&id_of(&format!("a/h{number}")), json!({"spec": {"pruneUnmanaged": true}}));
        }
        fleet.until("the strays are pruned", SECOND / 10, is_created).await;
        sleep(SECOND).await;
        let (pruning, _) = take_cost(fleet, hooks);
        assert!(fleet.unready().is_empty());
        println!("\n{}", json!([creating, checking, pruning]));
    });
}
