//! These tests have Sets that list more projects than GitLab's offset pagination and rate limits allow in one go.

use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Value, json};
use testbed::gitlab::message;

use super::fixture::{Fleet, NEVER, SECOND, settings, with_fleet};
use super::servers::InjectedFault;
use crate::simulation::workload::manifests;

const PROJECTS: usize = 51_000;

/// Runs a Set that matches only the last of many projects, and returns the number of pages that it requested.
async fn reach_the_last_project(fleet: &Fleet, mut projects: Value) -> usize {
    fleet.servers.gitlab.state().add_user("alice");
    for number in 0..PROJECTS {
        fleet.servers.gitlab.state().add_project(&format!("alice/p{number}"));
    }
    fleet.add_project("alice/last");
    projects["include"] = json!(["*/last"]);
    let spec = json!({"projects": projects, "interval": NEVER, "template": {"spec": settings(NEVER, json!({}))}});
    fleet.create(manifests::object("ProjectWebhookSet", "a/set", spec));
    fleet.start();
    fleet.until("the last has its hook", SECOND, || fleet.hooks("alice/last").len() == 1).await;
    fleet.take_traffic().requests.iter().filter(|(_, request)| request.contains("/projects?")).count()
}

#[test]
fn a_users_list_keeps_to_its_own_limit() {
    with_fleet(1000, async |fleet| {
        assert_eq!(reach_the_last_project(fleet, json!({"user": "alice"})).await, PROJECTS / 100 + 2);
    });
}

#[test]
fn a_list_that_meets_a_limit_goes_on_where_it_was() {
    with_fleet(1000, async |fleet| {
        let has_refused = AtomicBool::new(false);
        fleet.inject_faults(move |request| {
            let is_late = request.query("id_after").is_some_and(|id| id.len() == 5);
            let refusal = message(429, json!({"error": "too many times"})).header("Retry-After", 600);
            (is_late && !has_refused.swap(true, Ordering::Relaxed)).then_some(InjectedFault::Reply(refusal))
        });
        assert_eq!(reach_the_last_project(fleet, json!({"all": true})).await, PROJECTS / 100 + 3);
    });
}
