//! `kubectl replace` takes the finalizer and the annotations off a webhook, and leaves its status.

use serde_json::json;
use testbed::gitlab::Reply;
use tokio::time::sleep;

use super::fixture::{Fleet, SECOND, settings, with_fleet};
use super::servers::InjectedFault;
use super::webhook_helpers::{SHOP, delete_and_wait};
use crate::simulation::reference_model::{id_of, items, placements};

const CI: &str = "a/ci";

fn replace(fleet: &Fleet) {
    fleet.patch(&id_of(CI), json!({"metadata": {"finalizers": null, "annotations": null}}));
}

fn is_recorded(fleet: &Fleet) -> bool {
    let webhook = fleet.get(&id_of(CI));
    items(&webhook["metadata"]["finalizers"]).count() == 1 && placements(&webhook).len() == 1
}

#[test]
fn the_finalizer_comes_back_whatever_else_is_wrong() {
    let specs = [
        json!({}),
        json!({"suspend": true}),
        json!({"token": {"secretKeyRef": {"name": "missing"}}}),
        json!({"connectionRef": {"name": "missing"}}),
        json!({"events": 1}),
    ];
    for spec in specs {
        with_fleet(20, async |fleet| {
            fleet.add_webhook(CI, SHOP, settings("10s", json!({})));
            fleet.start();
            fleet.settle().await;
            fleet.inject_faults(|_| Some(InjectedFault::Reply(Reply::text(502, "Bad Gateway"))));
            fleet.patch(&id_of(CI), json!({"spec": spec}));
            sleep(60 * SECOND).await;
            replace(fleet);
            sleep(SECOND).await;
            assert!(is_recorded(fleet), "{spec}");
        });
    }
}

#[test]
fn a_patch_that_fails_to_bring_the_finalizer_back_is_retried() {
    with_fleet(20, async |fleet| {
        fleet.add_webhook(CI, SHOP, settings("10s", json!({})));
        fleet.start();
        fleet.settle().await;
        fleet.patch(&id_of(CI), json!({"spec": {"suspend": true}}));
        sleep(5 * SECOND).await;
        *fleet.servers.held_patches.lock() = Some(Vec::new());
        replace(fleet);
        sleep(5 * SECOND).await;
        *fleet.servers.held_patches.lock() = None;
        fleet.until("the finalizer is back", SECOND, || is_recorded(fleet)).await;

        fleet.patch(&id_of(CI), json!({"spec": {"suspend": false}}));
        delete_and_wait(fleet, CI).await;
        assert_eq!(fleet.hooks(SHOP), []);
    });
}
