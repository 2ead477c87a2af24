//! A webhook is renamed by making a new one with `onConflict: Adopt`, its heir, and deleting the old one with
//! `deletionPolicy: Orphan`.

use jiff::SignedDuration;
use serde_json::{Value, json};
use tokio::time::sleep;

use super::fixture::{Fleet, NEVER, settings, with_fleet};
use super::webhook_helpers::{GRACE, SHOP, delete_and_wait};
use crate::simulation::reference_model::id_of;

const OLD: &str = "a/old";
const NEW: &str = "a/new";

fn add(fleet: &Fleet, subject: &str, mut more: Value) {
    more["onConflict"] = "Adopt".into();
    more["deletionPolicy"] = "Orphan".into();
    fleet.add_webhook(subject, SHOP, settings(NEVER, more));
}

/// Starts the operator with the old webhook, and returns the ID of its hook.
async fn start(fleet: &Fleet) -> u64 {
    add(fleet, OLD, json!({}));
    fleet.start();
    fleet.settle().await;
    fleet.hooks(SHOP)[0].id
}

fn hook_ids(fleet: &Fleet) -> Vec<u64> {
    fleet.hooks(SHOP).iter().map(|hook| hook.id).collect()
}

#[test]
fn an_heir_keeps_its_own_hook_if_gitlab_has_disabled_the_orphan() {
    with_fleet(20, async |fleet| {
        let old_hook = start(fleet).await;
        *fleet.servers.receiver_status.lock() = 500;
        while fleet.hooks(SHOP)[0].alert_status() == "executable" {
            fleet.servers.gitlab.push(SHOP, "main", "commit").await;
        }
        let tomorrow = testbed::clock::now() + SignedDuration::from_hours(24);
        fleet.servers.gitlab.state().set_disabled_until(old_hook, tomorrow);
        add(fleet, NEW, json!({}));
        fleet.settle().await;
        let new_hook = hook_ids(fleet)[1];

        delete_and_wait(fleet, OLD).await;
        sleep(GRACE).await;
        assert_eq!(hook_ids(fleet), [new_hook]);
        assert_eq!(fleet.get(&id_of(NEW))["status"]["hookId"], new_hook);
    });
}
