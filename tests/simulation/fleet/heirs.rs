//! A webhook is renamed by making a new one with `onConflict: Adopt`, its heir, and deleting the old one with
//! `deletionPolicy: Orphan`.

use std::sync::Arc;

use jiff::SignedDuration;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::sleep;

use super::fixture::{Fleet, NEVER, SECOND, settings, with_fleet};
use super::grant_look_ups::{until_reason, use_cluster_connection};
use super::servers::InjectedFault;
use super::webhook_helpers::{GRACE, SHOP, delete, delete_and_wait};
use crate::simulation::reference_model::{id_of, text};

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

#[test]
fn an_orphan_loses_its_mark_if_the_heir_will_not_look_at_its_project() {
    type AddHeir = fn(&Fleet);
    let cases: [(&str, AddHeir); 3] = [
        ("NotPermitted", |fleet| add(fleet, NEW, json!({"pruneUnmanaged": true}))),
        ("Synced", |fleet| {
            fleet.servers.gitlab.state().move_project(SHOP, "acme/store");
            fleet.servers.gitlab.state().add_project(SHOP);
            add(fleet, NEW, json!({}));
        }),
        ("SecretNotFound", |fleet| {
            delete(fleet, &testbed::api_server::Id::new("secrets", "a", "ci"));
            add(fleet, NEW, json!({}));
        }),
    ];
    for (heir_reason, add_heir) in cases {
        with_fleet(20, async |fleet| {
            use_cluster_connection(fleet, "acme/**");
            let old_hook = start(fleet).await;
            add_heir(fleet);
            until_reason(fleet, NEW, heir_reason).await;
            assert!(delete_and_wait(fleet, OLD).await <= SECOND);
            let gitlab = fleet.servers.gitlab.state();
            let orphan = gitlab.all_hooks().find(|hook| hook.id == old_hook).unwrap();
            assert_eq!(orphan.text("description"), "", "{heir_reason}");
        });
    }
}

#[test]
fn an_heir_that_comes_just_as_the_old_webhook_goes_ends_with_the_one_hook() {
    for milliseconds in (0..60).step_by(4) {
        with_fleet(1000, async |fleet| {
            let old_hook = start(fleet).await;
            add(fleet, NEW, json!({}));
            sleep(SECOND / 1000 * milliseconds).await;
            delete_and_wait(fleet, OLD).await;
            sleep(GRACE).await;
            assert_eq!(hook_ids(fleet), [old_hook], "after {milliseconds} ms");
            assert_eq!(fleet.get(&id_of(NEW))["status"]["hookId"], old_hook);
        });
    }
}

#[test]
fn a_deleted_heir_does_not_take_an_inherited_hook_for_its_lost_create() {
    with_fleet(20, async |fleet| {
        let lost = Arc::new(Mutex::new(None));
        let swallowed = lost.clone();
        fleet.inject_faults(move |request| {
            if request.method != "POST" {
                return None;
            }
            *swallowed.lock() = Some(request.clone());
            Some(InjectedFault::NoReply)
        });
        fleet.add_webhook(NEW, SHOP, settings(NEVER, json!({})));
        fleet.start();
        fleet.until("the create is sent", SECOND, || lost.lock().is_some()).await;
        let create = lost.lock().take().unwrap();

        let body = create.json();
        let identity = Vec::from_iter(text(&body["description"]).split(' ').take(3)).join(" ");
        let inherited = json!({"url": body["url"], "description": format!("{identity} inherited=1")});
        fleet.servers.gitlab.add_hook(SHOP, inherited);
        delete(fleet, &id_of(NEW));
        fleet.until("the inherited hook is deleted", SECOND, || fleet.hooks(SHOP).is_empty()).await;

        sleep(10 * SECOND).await;
        assert_eq!(fleet.servers.gitlab.answer(create).await.status, 201);
        fleet.until("the heir is gone", SECOND, || fleet.servers.api.lock().get(&id_of(NEW)).is_none()).await;
        assert!(fleet.hooks(SHOP).is_empty());
    });
}
