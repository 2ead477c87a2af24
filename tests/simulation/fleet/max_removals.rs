//! These tests show that `maxRemovals` holds a Set's removals back until a person approves them.

use serde_json::{Value, json};
use testbed::api_server::is_deleting;
use testbed::gitlab::Reply;

use super::fixture::{Fleet, NEVER, SECOND, settings, with_fleet};
use super::servers::InjectedFault;
use super::set_fixture::{message, set_id};
use crate::simulation::reference_model::WEBHOOKS;

async fn start_with(fleet: &Fleet, projects: usize, max_removals: Value, interval: &str) {
    fleet.add_set(projects, interval, settings(NEVER, json!({})));
    fleet.edit_the_set(json!({"maxRemovals": max_removals}));
    fleet.start();
    fleet.until_the_set_is("Synced").await;
    fleet.settle().await;
}

fn exclude(fleet: &Fleet, globs: &[&str]) {
    fleet.edit_the_set(json!({"projects": {"exclude": globs}}));
}

fn approve(fleet: &Fleet) {
    let approval = &fleet.the_set()["status"]["pendingRemovals"]["approval"];
    fleet.patch(&set_id(), json!({"metadata": {"annotations": {"glhook.dev/approve-removals": approval}}}));
}

#[test]
fn a_mistaken_glob_touches_no_hook_through_restarts_and_outages_and_is_undone() {
    with_fleet(20, async |fleet| {
        start_with(fleet, 10, json!(2), "1m").await;
        exclude(fleet, &["many/p*"]);
        let pending = fleet.until_the_set_is("TooManyRemovals").await["status"]["pendingRemovals"].clone();
        assert_eq!([&pending["count"], &pending["examples"][0]], [&json!(10), &json!("many/p0")]);
        assert_eq!(fleet.metric("glhook_pending_removals", "").await, 10.0);

        fleet.inject_faults(|_| Some(InjectedFault::Reply(Reply::text(502, "Bad Gateway"))));
        fleet.start();
        assert_eq!(fleet.the_set_stays("TooManyRemovals").await["status"]["pendingRemovals"], pending);
        fleet.clear_faults();
        assert_eq!(fleet.the_set_stays("TooManyRemovals").await["status"]["pendingRemovals"], pending);

        exclude(fleet, &[]);
        assert!(fleet.until_the_set_is("Synced").await["status"]["pendingRemovals"].is_null());
        let traffic = fleet.settle().await;
        assert!(traffic.requests.iter().all(|(_, request)| request.starts_with("GET")));
        let warnings = Vec::from_iter(traffic.events.iter().filter(|event| event["reason"] == "TooManyRemovals"));
        assert!(matches!(warnings[..], [event] if event["type"] == "Warning"), "{warnings:?}");
        assert_eq!(fleet.metric("glhook_pending_removals", "").await, 0.0);
    });
}

#[test]
fn creations_and_edits_go_on_and_do_not_raise_a_percentage() {
    with_fleet(20, async |fleet| {
        start_with(fleet, 4, json!("50%"), "1m").await;
        for number in 0..8 {
            fleet.add_project(&format!("other/p{number}"));
        }
        fleet.edit_the_set(json!({"projects": {"group": "other"}, "template": {"spec": {"name": "edited"}}}));
        fleet.until_the_set_is("TooManyRemovals").await;
        fleet.start();
        fleet.the_set_stays("TooManyRemovals").await;
        assert_eq!(fleet.hook_count(), 12);
        assert!(fleet.is_edited("many/p0") && fleet.is_edited("other/p7"));
    });
}

#[test]
fn an_approval_outlasts_a_crash_and_approves_nothing_later() {
    with_fleet(100, async |fleet| {
        start_with(fleet, 100, json!(2), NEVER).await;
        exclude(fleet, &["many/p??"]);
        let first = fleet.until_the_set_is("TooManyRemovals").await;
        approve(fleet);
        let staying = || fleet.servers.api.lock().list(WEBHOOKS).iter().filter(|child| !is_deleting(child)).count();
        fleet.until("the deletions begin", SECOND / 1000, || staying() < 100).await;
        assert!(staying() > 50);
        fleet.start();
        fleet.the_set_stays("Synced").await;
        assert_eq!(fleet.hook_count(), 10);

        exclude(fleet, &[]);
        fleet.the_set_stays("Synced").await;
        exclude(fleet, &["many/p??"]);
        let second = fleet.the_set_stays("TooManyRemovals").await;
        assert_ne!(message(&first), message(&second));
        assert_eq!(fleet.hook_count(), 100);
    });
}

#[test]
fn removals_that_trickle_in_count_together_across_a_restart() {
    with_fleet(20, async |fleet| {
        start_with(fleet, 10, json!(2), "8m").await;
        exclude(fleet, &["many/p0", "many/p1"]);
        fleet.the_set_stays("Synced").await;
        fleet.the_set_stays("Synced").await;
        exclude(fleet, &["many/p0", "many/p1", "many/p2", "many/p3"]);
        fleet.the_set_stays("Synced").await;
        assert_eq!(fleet.hook_count(), 6);

        fleet.start();
        exclude(fleet, &["many/p0", "many/p1", "many/p2", "many/p3", "many/p4"]);
        let set = fleet.the_set_stays("TooManyRemovals").await;
        assert!(message(&set).starts_with("the hook of many/p4 would be removed after 2 more"), "{}", message(&set));
        fleet.the_set_stays("TooManyRemovals").await;
        assert_eq!(fleet.hook_count(), 6);

        fleet.take_traffic();
        exclude(fleet, &["many/p*"]);
        let set = fleet.the_set_stays("TooManyRemovals").await;
        assert!(fleet.take_traffic().events.iter().any(|event| event["note"] == message(&set)));
    });
}

#[test]
fn projects_that_cannot_be_seen_count_too_and_are_not_annotated_while_they_stay() {
    with_fleet(20, async |fleet| {
        start_with(fleet, 3, json!(0), "1m").await;
        fleet.servers.gitlab.state().delete_project("many/p0");
        fleet.the_set_stays("TooManyRemovals").await;
        let children = || fleet.servers.api.lock().list(WEBHOOKS);
        assert!(children().iter().all(|child| child["metadata"]["annotations"]["glhook.dev/keep-hook"].is_null()));
        approve(fleet);
        fleet.until("the child is gone", SECOND, || children().len() == 2).await;
    });
}

#[test]
fn a_held_child_whose_hook_is_disabled_shows_in_the_set() {
    with_fleet(20, async |fleet| {
        fleet.add_set(2, "1m", settings("20s", json!({})));
        fleet.edit_the_set(json!({"maxRemovals": 0}));
        fleet.start();
        fleet.until_the_set_is("Synced").await;
        exclude(fleet, &["many/p0"]);
        fleet.until_the_set_is("TooManyRemovals").await;

        let hook = fleet.hooks("many/p0")[0].id;
        fleet.servers.gitlab.state().set_disabled_until(hook, testbed::clock::now() + 86_400 * SECOND);
        fleet.until("the Set counts the hook", SECOND, || fleet.the_set()["status"]["notDelivering"] == 1).await;
    });
}
