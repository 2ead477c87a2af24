//! GitLab deletes a project or group by renaming it and removing it weeks later. Meanwhile its ID and its hooks answer
//! as before, and its old path is free for another.

use serde_json::{Value, json};
use testbed::api_server::{Cascade, Id};
use testbed::gitlab::Token;
use tokio::time::sleep;

use super::fixture::{Fleet, SECOND, settings, with_fleet};
use crate::simulation::reference_model::{CONNECTIONS, id_of, reason, text};
use crate::simulation::workload::manifests;

const SHOP: &str = "acme/shop";
const CI: &str = "a/ci";
/// Within this time a webhook has had the routine check that lists its project's hooks.
const FIVE_CHECKS: std::time::Duration = std::time::Duration::from_secs(50);

async fn start(fleet: &Fleet) {
    fleet.add_webhook(CI, SHOP, settings("10s", json!({})));
    fleet.start();
    fleet.settle().await;
}

fn ready_message(object: &Value) -> &str {
    text(&object["status"]["conditions"][0]["message"])
}

#[test]
fn a_hook_moves_to_the_project_that_is_made_again_at_its_path() {
    for deleted in [SHOP, "acme"] {
        with_fleet(20, async |fleet| {
            start(fleet).await;
            let marked = SHOP.replace(deleted, &fleet.servers.gitlab.state().mark_for_deletion(deleted));
            let successor = fleet.servers.gitlab.state().add_project(SHOP);
            sleep(FIVE_CHECKS).await;
            assert_eq!(fleet.hooks(SHOP).len(), 1);
            let webhook = fleet.get(&id_of(CI));
            assert_eq!(reason(&webhook), "Synced");
            assert_eq!(webhook["status"]["projectId"], successor);
            fleet.until("the old hook is gone", SECOND, || fleet.hooks(&marked).is_empty()).await;
            assert!(fleet.settle().await.events.iter().all(|event| event["type"] == "Normal"));
        });
    }
}

#[test]
fn a_group_hook_moves_to_the_group_that_is_made_again() {
    with_fleet(20, async |fleet| {
        fleet.add_project("acme/team/shop");
        fleet.create(manifests::object("GroupWebhook", "a/g0", settings("10s", json!({"group": "acme/team"}))));
        fleet.start();
        fleet.settle().await;
        fleet.servers.gitlab.state().mark_for_deletion("acme");
        sleep(FIVE_CHECKS).await;
        let webhook = fleet.get(&id_of("a/g0"));
        assert_eq!(reason(&webhook), "GroupNotFound");
        assert!(ready_message(&webhook).contains("is being deleted"), "{webhook}");

        fleet.servers.gitlab.state().add_group("acme/team");
        fleet.settle().await;
        assert_eq!(fleet.hooks("acme/team").len(), 1);
    });
}

#[test]
fn with_no_successor_the_status_says_so_and_a_restored_project_keeps_its_hook() {
    with_fleet(20, async |fleet| {
        start(fleet).await;
        let hooks = fleet.hooks(SHOP);
        let marked = fleet.servers.gitlab.state().mark_for_deletion(SHOP);
        fleet.start();
        sleep(FIVE_CHECKS).await;
        let webhook = fleet.get(&id_of(CI));
        assert_eq!(reason(&webhook), "ProjectNotFound");
        assert!(ready_message(&webhook).contains("is being deleted"), "{webhook}");

        fleet.servers.gitlab.state().restore(&marked);
        fleet.settle().await;
        assert_eq!(fleet.hooks(SHOP), hooks);
    });
}

#[test]
fn no_hook_is_made_on_a_project_that_is_being_deleted() {
    with_fleet(20, async |fleet| {
        fleet.add_webhook(CI, SHOP, settings("10s", json!({})));
        let marked = fleet.servers.gitlab.state().mark_for_deletion(SHOP);
        fleet.start();
        sleep(FIVE_CHECKS).await;
        assert_eq!(reason(&fleet.get(&id_of(CI))), "ProjectNotFound");
        assert_eq!(fleet.hooks(&marked), []);
    });
}

#[test]
fn a_request_shows_that_a_project_named_by_its_id_is_being_deleted() {
    with_fleet(20, async |fleet| {
        let id = fleet.add_project(SHOP);
        fleet.create(manifests::object("ProjectWebhook", CI, settings("10s", json!({"project": id}))));
        fleet.start();
        fleet.settle().await;
        fleet.servers.gitlab.state().mark_for_deletion(SHOP);
        fleet.servers.gitlab.state().add_project(SHOP);
        fleet.patch(&id_of(CI), json!({"metadata": {"annotations": {"glhook.dev/reconcile-requested-at": "1"}}}));
        sleep(FIVE_CHECKS).await;
        assert_eq!(reason(&fleet.get(&id_of(CI))), "ProjectNotFound");
        assert_eq!(fleet.hooks(SHOP), []);
    });
}

#[test]
fn a_grant_for_the_path_alone_covers_the_move() {
    with_fleet(20, async |fleet| {
        let mut spec = fleet.connection()["spec"].clone();
        spec["grants"] = json!([{"namespaces": ["a"], "paths": [SHOP]}]);
        fleet.create(json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": "ops"}}));
        fleet.create(manifests::secret("ops", "gitlab", &[("token", "glpat-lent".into())]));
        fleet.servers.gitlab.state().tokens.insert("glpat-lent".into(), Token::default());
        fleet.create(manifests::object("ClusterGitLabConnection", "/default", spec));
        fleet.servers.api.lock().delete(&Id::new(CONNECTIONS, "a", "default"), Cascade::Background).unwrap();
        start(fleet).await;

        let marked = fleet.servers.gitlab.state().mark_for_deletion(SHOP);
        let old_hooks = fleet.hooks(&marked);
        fleet.servers.gitlab.state().add_project(SHOP);
        sleep(FIVE_CHECKS).await;
        assert_eq!(reason(&fleet.get(&id_of(CI))), "Synced");
        assert_eq!(fleet.hooks(SHOP).len(), 1);
        assert_eq!(fleet.hooks(&marked), old_hooks);
        assert!(fleet.take_traffic().events.iter().any(|event| event["reason"] == "HookLeftBehind"));
    });
}

#[test]
fn a_renamed_project_keeps_its_hook_and_its_checks_stay_at_one_request() {
    with_fleet(20, async |fleet| {
        start(fleet).await;
        fleet.servers.gitlab.state().move_project(SHOP, "acme/store");
        fleet.servers.gitlab.state().add_project(SHOP);
        sleep(FIVE_CHECKS).await;
        assert_eq!(fleet.hooks(SHOP), []);
        assert!(text(&fleet.get(&id_of(CI))["status"]["settingsUrl"]).contains("/acme/store/-/hooks/"));

        fleet.start();
        fleet.settle().await;
        sleep(80 * SECOND).await;
        let traffic = fleet.take_traffic();
        assert_eq!(traffic.requests.iter().filter(|(_, line)| line.contains("/projects")).count(), 8);
        assert_eq!(traffic.writes, 0);
    });
}
