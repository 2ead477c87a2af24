//! These tests show that a Set's status tells what its children are really doing.

use serde_json::json;
use testbed::api_server::is_deleting;
use testbed::gitlab::Reply;

use super::fixture::{NEVER, SECOND, settings, with_fleet};
use super::servers::InjectedFault;
use super::set_fixture::{message, set_id};
use crate::simulation::reference_model::{WEBHOOKS, reason};

#[test]
fn suspended_children_are_not_counted_as_ready() {
    with_fleet(20, async |fleet| {
        fleet.add_set(2, NEVER, settings(NEVER, json!({"suspend": true})));
        fleet.start();
        let set = fleet.until_the_set_is("Synced").await;
        assert_eq!(message(&set), "0 of 2 hooks are ready, and 2 are suspended");
        assert_eq!([&set["status"]["ready"], &set["status"]["suspended"]], [0, 2]);
    });
}

#[test]
fn a_set_is_not_ready_until_every_child_has_sent_a_rotated_secret() {
    for restarts in [false, true] {
        with_fleet(5, async |fleet| {
            fleet.add_set(100, NEVER, settings(NEVER, json!({})));
            fleet.start();
            fleet.until_the_set_is("Synced").await;
            fleet.settle().await;
            if restarts {
                fleet.start();
            }
            fleet.set_secret("a", "ci", "second");
            let rotated = || {
                let gitlab = fleet.servers.gitlab.state();
                gitlab.all_hooks().filter(|hook| hook.token.as_deref() == Some("second")).count()
            };
            fleet.until("half are rotated", SECOND, || rotated() >= 50).await;
            assert_eq!(reason(&fleet.the_set()), "ChildrenNotReady");
            fleet.until_the_set_is("Synced").await;
            assert_eq!(rotated(), 100);
        });
    }
}

#[test]
fn a_set_is_not_ready_until_every_child_has_handled_its_reconcile_request() {
    with_fleet(5, async |fleet| {
        fleet.add_set(100, NEVER, settings(NEVER, json!({})));
        fleet.start();
        fleet.until_the_set_is("Synced").await;
        fleet.patch(&set_id(), json!({"metadata": {"annotations": {"glhook.dev/reconcile-requested-at": "now"}}}));
        let handled = || {
            let children = fleet.servers.api.lock().list(WEBHOOKS);
            children.iter().filter(|child| child["status"]["lastHandledReconcileAt"] == "now").count()
        };
        fleet.until("half have handled it", SECOND, || handled() >= 50).await;
        assert_eq!(reason(&fleet.the_set()), "ChildrenNotReady");
        fleet.until_the_set_is("Synced").await;
        assert_eq!(handled(), 100);
    });
}

#[test]
fn a_project_that_matches_again_gets_its_child_as_soon_as_the_name_is_free() {
    with_fleet(20, async |fleet| {
        fleet.add_set(1, NEVER, settings(NEVER, json!({})));
        fleet.start();
        fleet.until_the_set_is("Synced").await;
        let children = || fleet.servers.api.lock().list(WEBHOOKS);
        let old_uid = children()[0]["metadata"]["uid"].clone();
        fleet.inject_faults(|request| (request.method == "DELETE").then(|| InjectedFault::Reply(Reply::text(500, ""))));
        fleet.edit_the_set(json!({"projects": {"exclude": ["many/p0"]}}));
        fleet.until("the child is terminating", SECOND, || is_deleting(&children()[0])).await;

        fleet.edit_the_set(json!({"projects": {"exclude": null}}));
        fleet.until_the_set_is("ChildrenNotReady").await;
        fleet.clear_faults();
        let has_old_child = || children().iter().any(|child| child["metadata"]["uid"] == old_uid);
        fleet.until("the old child is gone", SECOND / 10, || !has_old_child()).await;
        assert!(fleet.until("the new child exists", SECOND / 10, || children().len() == 1).await < 2 * SECOND);
    });
}
