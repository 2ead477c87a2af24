//! A project is known by its ID on its GitLab. These tests give its path to another project, and it another path.

use serde_json::{Value, json};
use testbed::gitlab::Reply;
use tokio::time::sleep;

use super::fixture::{Fleet, SECOND, settings, with_fleet};
use super::grant_look_ups::{grant, until_reason, use_cluster_connection};
use super::servers::InjectedFault;
use super::webhook_helpers::{GRACE, SHOP, annotate, notes};
use crate::simulation::reference_model::{id_of, placements, reason};

const CI: &str = "a/ci";

async fn start(fleet: &Fleet) {
    fleet.add_webhook(CI, SHOP, settings("10s", json!({})));
    fleet.start();
    fleet.settle().await;
}

/// Restores the webhook from a backup that has no status, and starts a new operator.
fn restore_without_status(fleet: &Fleet) {
    let mut backup = Value::clone(&fleet.get(&id_of(CI)));
    backup["metadata"]["resourceVersion"].take();
    fleet.servers.api.lock().erase(&id_of(CI));
    fleet.create(backup);
    fleet.start();
}

fn recorded_ids(fleet: &Fleet) -> Vec<Value> {
    placements(&fleet.get(&id_of(CI))).iter().map(|place| place["id"].clone()).collect()
}

/// Makes GitLab answer for this project as it does for one that the token cannot see.
fn hide_project(fleet: &Fleet, id: u64) {
    fleet.inject_faults(move |request| {
        let is_hidden = format!("{}/", request.path()).contains(&format!("/projects/{id}/"));
        is_hidden.then(|| InjectedFault::Reply(Reply::json(404, json!({"message": "404 Project Not Found"}))))
    });
}

#[test]
fn a_restored_webhook_stays_with_its_renamed_project() {
    for is_limited in [false, true] {
        with_fleet(20, async |fleet| {
            if is_limited {
                use_cluster_connection(fleet, "acme/**");
            }
            start(fleet).await;
            let hooks = fleet.hooks(SHOP);
            fleet.servers.gitlab.state().move_project(SHOP, "acme/store");
            fleet.servers.gitlab.state().add_project(SHOP);
            restore_without_status(fleet);
            fleet.settle().await;
            assert_eq!(fleet.hooks(SHOP), []);
            assert_eq!(fleet.hooks("acme/store"), hooks);
        });
    }
}

#[test]
fn a_restored_webhook_does_not_follow_its_project_out_of_the_grant() {
    with_fleet(20, async |fleet| {
        use_cluster_connection(fleet, "acme/**");
        start(fleet).await;
        fleet.servers.gitlab.state().move_project(SHOP, "hr/shop");
        fleet.servers.gitlab.state().add_project(SHOP);
        restore_without_status(fleet);
        sleep(30 * SECOND).await;
        assert_eq!(reason(&fleet.get(&id_of(CI))), "NotPermitted");
        assert_eq!(fleet.hooks(SHOP), []);
        assert!(fleet.take_traffic().requests.iter().all(|(_, line)| !line.contains("/hooks")));
    });
}

#[test]
fn a_restored_webhook_moves_from_a_deleted_project_to_the_one_that_is_made_again() {
    for paths in [None, Some(SHOP)] {
        with_fleet(20, async |fleet| {
            if let Some(paths) = paths {
                use_cluster_connection(fleet, paths);
            }
            start(fleet).await;
            let marked = fleet.servers.gitlab.state().mark_for_deletion(SHOP);
            let successor = fleet.servers.gitlab.state().add_project(SHOP);
            restore_without_status(fleet);
            sleep(5 * SECOND).await;
            assert_eq!(reason(&fleet.get(&id_of(CI))), "Synced");
            sleep(GRACE).await;
            assert_eq!(fleet.hooks(SHOP).len(), 1);
            assert_eq!(recorded_ids(fleet), [successor]);
            // The path of the deleted project is outside a grant for the old path alone.
            let left_behind = usize::from(paths.is_some());
            assert_eq!([fleet.hooks(&marked).len(), notes(fleet, "HookLeftBehind").len()], [left_behind; 2]);
        });
    }
}

#[test]
fn a_check_adds_the_id_that_an_earlier_release_did_not_record() {
    with_fleet(20, async |fleet| {
        start(fleet).await;
        let mut recorded = placements(&fleet.get(&id_of(CI)));
        recorded[0].as_object_mut().unwrap().remove("id");
        annotate(fleet, CI, json!({"glhook.dev/placements": json!(recorded).to_string()}));
        fleet.start();
        sleep(60 * SECOND).await;
        assert_eq!(recorded_ids(fleet), [fleet.add_project(SHOP)]);
        let traffic = fleet.take_traffic();
        assert_eq!(traffic.writes, 1);
        assert!(traffic.requests.iter().all(|(_, line)| line.starts_with("GET")));
    });
}

#[test]
fn an_id_that_the_status_has_outdated_is_cleared_like_any_earlier_place() {
    with_fleet(20, async |fleet| {
        start(fleet).await;
        let hooks = fleet.hooks(SHOP);
        let mut recorded = placements(&fleet.get(&id_of(CI)));
        recorded[0]["id"] = 999.into();
        annotate(fleet, CI, json!({"glhook.dev/placements": json!(recorded).to_string()}));
        fleet.start();
        sleep(GRACE + 120 * SECOND).await;
        assert_eq!(recorded_ids(fleet), [fleet.add_project(SHOP)]);
        assert_eq!(fleet.hooks(SHOP), hooks);
    });
}

#[test]
fn the_new_path_of_a_transferred_project_is_no_move() {
    with_fleet(20, async |fleet| {
        use_cluster_connection(fleet, "acme/**");
        start(fleet).await;
        let hooks = fleet.hooks(SHOP);
        fleet.servers.gitlab.state().move_project(SHOP, "corp/shop");
        grant(fleet, "corp/**");
        until_reason(fleet, CI, "NotPermitted").await;

        fleet.patch(&id_of(CI), json!({"spec": {"project": "corp/shop"}}));
        assert!(fleet.until("Ready", SECOND, || fleet.unready().is_empty()).await <= SECOND);
        assert_eq!(recorded_ids(fleet).len(), 1);
        sleep(2 * GRACE).await;
        assert_eq!(fleet.hooks("corp/shop"), hooks);
        assert_eq!(notes(fleet, "HookLeftBehind"), [""; 0]);
    });
}

#[test]
fn going_to_a_successor_is_a_move_that_removes_the_first_hook_or_warns() {
    for comes_back in [false, true] {
        with_fleet(20, async |fleet| {
            start(fleet).await;
            let first = fleet.add_project(SHOP);
            fleet.servers.gitlab.state().move_project(SHOP, "hidden/shop");
            hide_project(fleet, first);
            let successor = fleet.servers.gitlab.state().add_project(SHOP);
            fleet.until("the successor has a hook", SECOND, || fleet.hooks(SHOP).len() == 1).await;
            fleet.settle().await;
            fleet.start();
            if comes_back {
                fleet.clear_faults();
            }
            sleep(GRACE + 60 * SECOND).await;

            assert_eq!(recorded_ids(fleet), [successor]);
            let warnings = notes(fleet, "HookLeftBehind");
            assert_eq!([fleet.hooks("hidden/shop").len(), warnings.len()], [usize::from(!comes_back); 2]);
            assert!(warnings.iter().all(|note| note.contains(&format!("on project {first} "))), "{warnings:?}");
        });
    }
}
