//! These tests show that a Set reports Events for its children in batches, and creates each child with few writes.

use serde_json::{Value, json};
use testbed::api_server::{Cascade, Id};
use testbed::gitlab::Reply;
use tokio::time::sleep;

use super::fixture::{Fleet, NEVER, SECOND, settings, with_fleet};
use super::servers::InjectedFault;
use crate::simulation::reference_model::{SETS, WEBHOOKS, items, reason, text};
use crate::simulation::workload::manifests;

async fn until_set_is(fleet: &Fleet, expected: &str) {
    let set = || fleet.get(&Id::new(SETS, "a", "set"));
    let is_current = || set()["status"]["observedGeneration"] == set()["metadata"]["generation"];
    fleet.until(expected, SECOND, || reason(&set()) == expected && is_current()).await;
}

#[test]
fn a_new_set_costs_two_writes_a_hook_and_one_event_a_batch() {
    const HOOKS: usize = 1000;
    with_fleet(20, async |fleet| {
        fleet.start();
        fleet.settle().await;
        let batches = async |expected: &str| {
            until_set_is(fleet, "Synced").await;
            let traffic = fleet.settle().await;
            let reported = traffic.events.iter().filter(|event| event["reason"] != "Synced");
            let reported = Vec::from_iter(
                reported.map(|event| [&event["regarding"]["name"], &event["reason"], &event["note"]].map(text)),
            );
            assert!(
                matches!(reported[..], [["set", reason, note]] if reason == expected && note.starts_with("1000 hooks")),
                "{reported:?}"
            );
            traffic.writes as f64 / HOOKS as f64
        };
        fleet.add_set(HOOKS, NEVER, settings(NEVER, json!({})));
        let writes = batches("Created").await;
        assert!(writes < 2.1, "{writes}");
        fleet.patch(&Id::new(SETS, "a", "set"), json!({"spec": {"template": {"spec": {"name": "edited"}}}}));
        batches("Updated").await;
    });
}

#[test]
fn a_child_that_never_wrote_goes_at_once_even_after_a_restart() {
    with_fleet(20, async |fleet| {
        fleet.add_set(3, NEVER, settings(NEVER, json!({"token": {"secretKeyRef": {"name": "missing"}}})));
        fleet.start();
        until_set_is(fleet, "ChildrenNotReady").await;
        sleep(5 * SECOND).await;
        fleet.start();
        let mut api = fleet.servers.api.lock();
        for child in api.list(WEBHOOKS) {
            assert_eq!(reason(&child), "SecretNotFound");
            api.delete(&Id::of(&child), Cascade::Background).unwrap();
        }
        assert!(api.list(WEBHOOKS).is_empty());
    });
}

#[test]
fn no_hook_is_made_under_a_finalizer_whose_removal_may_yet_land() {
    with_fleet(20, async |fleet| {
        *fleet.servers.held_patches.lock() = Some(Vec::new());
        fleet.add_set(1, NEVER, settings(NEVER, json!({"token": {"secretKeyRef": {"name": "late"}}})));
        fleet.start();
        sleep(5 * SECOND).await;
        fleet.create(manifests::secret("a", "late", &[("token", "here".into())]));
        sleep(30 * SECOND).await;

        for patch in fleet.servers.held_patches.lock().take().unwrap() {
            fleet.servers.api.lock().answer(&patch);
        }
        let finalizers = || items(&fleet.servers.api.lock().list(WEBHOOKS)[0]["metadata"]["finalizers"]).count();
        assert_eq!([finalizers(), fleet.hooks("many/p0").len()], [0, 0]);
        fleet.settle().await;
        assert_eq!([finalizers(), fleet.hooks("many/p0").len()], [1, 1]);
    });
}

#[test]
fn a_set_does_not_stay_ready_over_a_child_that_waits_for_an_outage() {
    with_fleet(20, async |fleet| {
        fleet.add_set(2, "20s", settings(NEVER, json!({})));
        fleet.start();
        until_set_is(fleet, "Synced").await;
        fleet.inject_faults(|_| Some(InjectedFault::Reply(Reply::text(502, "Bad Gateway"))));
        // A restore from a backup can bring back an extra child like this one.
        let mut extra = Value::clone(&fleet.servers.api.lock().list(WEBHOOKS)[0]);
        manifests::merge(
            &mut extra,
            &json!({"metadata": {"name": "set-99", "uid": null, "resourceVersion": null}, "spec": {"project": 99}}),
        );
        fleet.create(extra);
        fleet.start();
        until_set_is(fleet, "GitLabUnavailable").await;
    });
}
