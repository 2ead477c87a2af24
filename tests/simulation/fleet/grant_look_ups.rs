//! These tests show which projects a webhook looks up when a grant limits its namespace.

use serde_json::{Value, json};
use testbed::api_server::Id;
use testbed::gitlab::Token;
use tokio::time::sleep;

use super::fixture::{Fleet, SECOND, settings, with_fleet};
use super::webhook_helpers::{SHOP, annotate, delete, delete_and_wait};
use crate::simulation::reference_model::{CONNECTIONS, cluster_connection, id_of, reason};
use crate::simulation::workload::manifests;

const CI: &str = "a/ci";

/// Replaces the connection of the namespace `a` with a cluster connection that grants it `paths`.
pub fn use_cluster_connection(fleet: &Fleet, paths: &str) {
    let spec = fleet.connection()["spec"].clone();
    fleet.create(json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": "ops"}}));
    fleet.create(manifests::secret("ops", "gitlab", &[("token", "glpat-lent".into())]));
    fleet.servers.gitlab.state().tokens.insert("glpat-lent".into(), Token::default());
    fleet.create(manifests::object("ClusterGitLabConnection", "/default", spec));
    delete(fleet, &Id::new(CONNECTIONS, "a", "default"));
    grant(fleet, paths);
}

pub fn grant(fleet: &Fleet, paths: &str) {
    fleet.patch(&cluster_connection(), json!({"spec": {"grants": [{"namespaces": ["a"], "paths": [paths]}]}}));
}

pub async fn until_reason(fleet: &Fleet, subject: &str, expected: &str) {
    fleet.until(expected, SECOND, || reason(&fleet.get(&id_of(subject))) == expected).await;
}

fn add_webhook_on(fleet: &Fleet, project: impl Into<Value>) {
    fleet.create(manifests::object("ProjectWebhook", CI, settings("10s", json!({"project": project.into()}))));
}

#[test]
fn no_annotation_leads_to_a_look_up_of_a_path_outside_the_grant() {
    let placements = |id: Option<u64>| {
        let place = json!({
            "connection": "ClusterGitLabConnection/default", "gitlabUrl": super::servers::ADDRESS,
            "reference": "board/merger", "id": id, "grantedPath": SHOP,
        });
        json!({"glhook.dev/placements": json!([place]).to_string()})
    };
    for annotations in [json!({"glhook.dev/project-path": SHOP}), placements(None), placements(Some(999))] {
        for exists in [true, false] {
            with_fleet(20, async |fleet| {
                use_cluster_connection(fleet, SHOP);
                if exists {
                    fleet.add_project("board/merger");
                }
                add_webhook_on(fleet, "board/merger");
                annotate(fleet, CI, annotations.clone());
                fleet.patch(&id_of(CI), json!({"metadata": {"finalizers": ["glhook.dev/finalizer"]}}));
                fleet.start();
                sleep(30 * SECOND).await;
                assert_eq!(reason(&fleet.get(&id_of(CI))), "NotPermitted", "{annotations}");
                delete_and_wait(fleet, CI).await;
                let requests = fleet.take_traffic().requests;
                assert!(requests.iter().all(|(_, line)| !line.contains("board")), "{annotations}");
            });
        }
    }
}

#[test]
fn a_refused_id_is_looked_up_again_and_heals_once_the_project_is_in_the_grant() {
    with_fleet(20, async |fleet| {
        use_cluster_connection(fleet, "acme/**");
        add_webhook_on(fleet, fleet.add_project("other/shop"));
        fleet.start();
        until_reason(fleet, CI, "NotPermitted").await;
        fleet.servers.gitlab.state().move_project("other/shop", SHOP);
        until_reason(fleet, CI, "Synced").await;

        assert_eq!(fleet.hooks(SHOP).len(), 1);
    });
}

#[test]
fn the_path_that_a_grant_last_allowed_does_not_outlast_a_transfer() {
    with_fleet(20, async |fleet| {
        use_cluster_connection(fleet, "acme/**");
        add_webhook_on(fleet, fleet.add_project(SHOP));
        fleet.start();
        fleet.settle().await;
        fleet.servers.gitlab.state().move_project(SHOP, "corp/shop");
        grant(fleet, "corp/**");
        sleep(30 * SECOND).await;
        assert_eq!(reason(&fleet.get(&id_of(CI))), "Synced");

        // A withdrawn grant stops the routine checks, so only a request finds a transfer that comes afterwards.
        grant(fleet, "acme/**");
        until_reason(fleet, CI, "NotPermitted").await;
        fleet.servers.gitlab.state().move_project("corp/shop", SHOP);
        annotate(fleet, CI, json!({"glhook.dev/reconcile-requested-at": "1"}));
        until_reason(fleet, CI, "Synced").await;
    });
}
