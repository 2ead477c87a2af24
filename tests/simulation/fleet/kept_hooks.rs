//! A Set annotates a child that it drops only because the project cannot be seen, and that child keeps its hook.

use serde_json::json;
use testbed::api_server::Id;
use tokio::time::sleep;

use super::fixture::{NEVER, SECOND, settings, with_fleet};
use super::webhook_helpers::{annotate, delete_and_wait, notes};
use crate::simulation::reference_model::{SETS, id_of};

#[test]
fn a_deleted_child_with_the_annotation_makes_no_call_and_its_successor_finds_the_hook() {
    for policy in ["Delete", "Orphan"] {
        with_fleet(20, async |fleet| {
            fleet.add_set(1, NEVER, settings(NEVER, json!({"deletionPolicy": policy})));
            fleet.start();
            fleet.until("the hook is made", SECOND, || fleet.hooks("many/p0").len() == 1).await;
            let suspend_set = |suspend| fleet.patch(&Id::new(SETS, "a", "set"), json!({"spec": {"suspend": suspend}}));
            suspend_set(true);
            fleet.settle().await;
            let hooks = fleet.hooks("many/p0");
            let child = format!("a/set-{}", fleet.add_project("many/p0"));

            annotate(fleet, &child, json!({"glhook.dev/keep-hook": "true"}));
            assert!(delete_and_wait(fleet, &child).await <= SECOND);
            sleep(20 * SECOND).await;
            let warnings = notes(fleet, "HookLeftBehind");
            assert!(matches!(&warnings[..], [note] if note.contains("finds the hook again")), "{warnings:?}");
            assert!(warnings[0].contains("on project many/p0 at"), "{warnings:?}");
            assert_eq!(fleet.take_traffic().requests, []);

            suspend_set(false);
            fleet.until("the child is back", SECOND, || fleet.servers.api.lock().get(&id_of(&child)).is_some()).await;
            fleet.settle().await;
            assert_eq!(fleet.hooks("many/p0"), hooks);
        });
    }
}
