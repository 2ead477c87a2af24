//! These tests read what a status or an Event says when GitLab ignores a setting or refuses a write.

use serde_json::json;
use testbed::api_server::Cascade;
use testbed::gitlab::{TOKEN, Token};
use tokio::time::sleep;

use super::fixture::{NEVER, SECOND, settings, with_fleet};
use crate::simulation::reference_model::{id_of, reason, text};
use crate::simulation::workload::manifests;

#[test]
fn a_system_hook_with_a_branch_filter_is_ready_and_says_that_gitlab_ignores_it() {
    with_fleet(20, async |fleet| {
        fleet.servers.gitlab.state().tokens.insert(TOKEN.into(), Token { admin: true, ..Token::default() });
        let spec = settings(NEVER, json!({"events": ["push"], "branchFilter": {"pattern": "main"}}));
        fleet.create(manifests::object("SystemWebhook", "a/i0", spec));
        for _ in 0..2 {
            fleet.start();
            fleet.settle().await;
            let ready = &fleet.get(&id_of("a/i0"))["status"]["conditions"][0];
            assert!(text(&ready["message"]).contains("ignores"), "{ready}");
        }
    });
}

#[test]
fn a_resync_that_an_archived_group_refuses_leaves_the_webhook_ready_and_an_edit_does_not() {
    with_fleet(20, async |fleet| {
        fleet.add_project("acme/shop");
        fleet.create(manifests::object("GroupWebhook", "a/g0", settings("1h", json!({"group": "acme"}))));
        fleet.start();
        fleet.settle().await;
        fleet.servers.gitlab.state().set_archived("acme", true);
        sleep(26 * 3600 * SECOND).await;
        assert!(fleet.take_traffic().requests.iter().any(|(_, line)| line.starts_with("PUT")));
        assert_eq!(reason(&fleet.get(&id_of("a/g0"))), "Synced");

        fleet.edit("a/g0");
        sleep(SECOND).await;
        assert_eq!(reason(&fleet.get(&id_of("a/g0"))), "Unauthorized");
    });
}

#[test]
fn a_hook_that_cannot_be_orphaned_is_said_to_be_kept() {
    with_fleet(20, async |fleet| {
        let spec = settings(NEVER, json!({"url": "http://127.0.0.1:1/", "deletionPolicy": "Orphan"}));
        fleet.add_webhook("a/ci", "acme/shop", spec);
        fleet.start();
        fleet.settle().await;
        fleet.servers.gitlab.state().settings.allow_local_requests = false;
        fleet.servers.api.lock().delete(&id_of("a/ci"), Cascade::Background).unwrap();
        let events = fleet.settle().await.events;
        let warning = events.iter().find(|event| event["reason"] == "HookLeftBehind").unwrap();
        let note = text(&warning["note"]);
        assert!(note.starts_with("kept hook") && note.contains("mark") && !note.contains("delete it"), "{note}");
    });
}
