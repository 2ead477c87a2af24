//! These tests show what the operator takes for evidence about a Set's projects when connections, grants and paths
//! change. `tests/e2e/discovery.rs` has the scenarios that the command line can meet too.

use serde_json::{Value, json};
use testbed::api_server::{Cascade, Id};
use testbed::gitlab::{Parent, Reply, Role, Token, message};
use tokio::time::sleep;

use super::fixture::{Fleet, NEVER, SECOND, settings, with_fleet};
use super::servers::{ADDRESS, InjectedFault};
use crate::simulation::reference_model::{CONNECTIONS, SETS, WEBHOOKS, reason};
use crate::simulation::workload::manifests;

const SHOP: &str = "acme/shop";
const CART: &str = "acme/cart";
const PAYROLL: &str = "hr/payroll";

fn set_id() -> Id {
    Id::new(SETS, "a", "set")
}

fn add_set(fleet: &Fleet, projects: Value) {
    let spec = json!({"projects": projects, "interval": "20s", "template": {"spec": settings(NEVER, json!({}))}});
    fleet.create(manifests::object("ProjectWebhookSet", "a/set", spec));
}

/// Waits for the Set's reason, and then for several more listings. Returns the Set's message.
async fn until_set_stays(fleet: &Fleet, expected: &str) -> String {
    fleet.until(expected, SECOND, || reason(&fleet.get(&set_id())) == expected).await;
    sleep(120 * SECOND).await;
    let set = fleet.get(&set_id());
    assert_eq!(reason(&set), expected);
    set["status"]["conditions"][0]["message"].to_string()
}

fn restart_without_status(fleet: &Fleet) {
    fleet.servers.api.lock().update_status(&set_id(), |set| set["status"] = json!({})).unwrap();
    assert!(fleet.get(&set_id())["status"]["listing"].is_null());
    fleet.start();
}

fn hook_ids(fleet: &Fleet) -> Vec<u64> {
    fleet.servers.gitlab.state().all_hooks().map(|hook| hook.id).collect()
}

/// Makes a user who is a Maintainer of `projects`, and whose token is `token`.
fn add_token(fleet: &Fleet, token: &str, projects: &[&str]) {
    for path in projects {
        fleet.add_project(path);
    }
    let mut gitlab = fleet.servers.gitlab.state();
    let user = gitlab.add_user(token);
    gitlab.tokens.insert(token.into(), Token::of_user(user));
    for path in projects {
        gitlab.add_member(path, user, Role::Maintainer);
    }
}

/// Makes the ClusterGitLabConnection `default`, whose token manages `projects`, and which grants `paths`.
fn add_cluster_connection(fleet: &Fleet, projects: &[&str], paths: &str) {
    add_token(fleet, "cluster", projects);
    fleet.create(json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": "ops"}}));
    fleet.create(manifests::secret("ops", "cluster", &[("token", "cluster".into())]));
    let token = json!({"secretKeyRef": {"name": "cluster", "key": "token"}});
    let spec = json!({"url": ADDRESS, "token": token, "grants": [{"namespaces": ["*"], "paths": [paths]}]});
    fleet.create(manifests::object("ClusterGitLabConnection", "/default", spec));
}

fn delete_own_connection(fleet: &Fleet) {
    fleet.servers.api.lock().delete(&Id::new(CONNECTIONS, "a", "default"), Cascade::Background).unwrap();
}

#[test]
fn a_fallback_to_a_token_with_other_projects_makes_and_deletes_no_hook() {
    for (projects, of_cluster) in
        [(json!({"group": "acme"}), &[CART][..]), (json!({"all": true}), &[SHOP, CART, PAYROLL])]
    {
        with_fleet(1000, async |fleet| {
            add_token(fleet, "own", &[SHOP, CART]);
            fleet.set_secret("a", "gitlab", "own");
            add_cluster_connection(fleet, of_cluster, "**");
            add_set(fleet, projects.clone());
            fleet.start();
            until_set_stays(fleet, "Synced").await;
            let before = hook_ids(fleet);

            delete_own_connection(fleet);
            let said = until_set_stays(fleet, "ConnectionNotFound").await;
            assert!(said.contains("connectionRef.kind"), "{said}");
            restart_without_status(fleet);
            until_set_stays(fleet, "ConnectionNotFound").await;
            assert_eq!(hook_ids(fleet), before);

            fleet.patch(
                &set_id(),
                json!({"spec": {"connectionRef": {"kind": "ClusterGitLabConnection", "name": "default"}}}),
            );
            until_set_stays(fleet, "Synced").await;
            assert_eq!(fleet.servers.api.lock().list(WEBHOOKS).len(), of_cluster.len());
        });
    }
}

#[test]
fn a_fallback_that_sees_the_same_projects_serves_a_set_that_names_them() {
    for (projects, expected) in [(json!({"group": "acme"}), "Synced"), (json!({"all": true}), "ConnectionNotFound")] {
        with_fleet(1000, async |fleet| {
            add_cluster_connection(fleet, &[SHOP], "**");
            add_set(fleet, projects.clone());
            fleet.start();
            until_set_stays(fleet, "Synced").await;
            delete_own_connection(fleet);
            until_set_stays(fleet, "Synced").await;

            fleet.add_project(CART);
            let user = fleet.servers.gitlab.state().tokens["cluster"].user.unwrap();
            fleet.servers.gitlab.state().add_member(CART, user, Role::Maintainer);
            sleep(60 * SECOND).await;
            until_set_stays(fleet, expected).await;
            assert_eq!(fleet.hooks(CART).len(), usize::from(expected == "Synced"));
        });
    }
}

#[test]
fn a_group_or_user_that_takes_the_path_of_a_renamed_one_gets_no_hook_and_costs_none() {
    for is_user in [false, true] {
        with_fleet(1000, async |fleet| {
            let user = is_user.then(|| fleet.servers.gitlab.state().add_user("acme"));
            fleet.add_project(SHOP);
            add_set(fleet, if is_user { json!({"user": "acme"}) } else { json!({"group": "acme"}) });
            fleet.start();
            until_set_stays(fleet, "Synced").await;
            let before = hook_ids(fleet);

            if let Some(user) = user {
                fleet.servers.gitlab.state().rename_user(user, "corp");
                fleet.servers.gitlab.state().add_user("acme");
            } else {
                fleet.servers.gitlab.state().move_group("acme", "corp");
            }
            fleet.add_project("acme/stranger");
            until_set_stays(fleet, "Conflict").await;
            restart_without_status(fleet);
            until_set_stays(fleet, "Conflict").await;
            assert_eq!(hook_ids(fleet), before);

            let field = if is_user { "user" } else { "group" };
            fleet.patch(&set_id(), json!({"spec": {"projects": {field: "corp"}}}));
            until_set_stays(fleet, "Synced").await;
            assert_eq!(hook_ids(fleet), before);
        });
    }
}

#[test]
fn a_group_that_is_renamed_after_an_empty_listing_keeps_its_hooks() {
    with_fleet(1000, async |fleet| {
        fleet.add_project(SHOP);
        let Some(Parent::Group(acme)) = fleet.servers.gitlab.state().find("groups", "acme") else { panic!("no acme") };
        add_set(fleet, json!({"group": acme}));
        fleet.start();
        until_set_stays(fleet, "Synced").await;
        let before = hook_ids(fleet);

        let servers = fleet.servers.clone();
        fleet.inject_faults(move |request| {
            let mut gitlab = servers.gitlab.state();
            if !request.path().ends_with("/projects") || gitlab.path_of(Parent::Group(acme)) != "acme" {
                return None;
            }
            gitlab.move_group("acme", "corp");
            Some(InjectedFault::Reply(Reply::json(200, json!([]))))
        });
        until_set_stays(fleet, "Synced").await;
        assert_eq!(fleet.hooks("corp/shop").len(), 1);
        assert_eq!(hook_ids(fleet), before);
    });
}

#[test]
fn a_group_that_is_deleted_and_made_again_is_followed() {
    with_fleet(1000, async |fleet| {
        fleet.add_project(SHOP);
        add_set(fleet, json!({"group": "acme"}));
        fleet.start();
        until_set_stays(fleet, "Synced").await;
        fleet.servers.gitlab.state().mark_for_deletion("acme");
        fleet.add_project(CART);
        fleet.until("only the new project has a hook", SECOND, || fleet.hooks(CART).len() == 1).await;
        until_set_stays(fleet, "Synced").await;
        assert_eq!(hook_ids(fleet).len(), 1);
    });
}

#[test]
fn a_group_named_by_id_is_used_once_it_moves_into_the_grant() {
    with_fleet(1000, async |fleet| {
        let group = fleet.servers.gitlab.state().add_group("outside");
        add_cluster_connection(fleet, &["outside/shop"], "acme/**");
        fleet.servers.gitlab.state().add_group("acme");
        delete_own_connection(fleet);
        add_set(fleet, json!({"group": group}));
        fleet.start();
        until_set_stays(fleet, "NotPermitted").await;
        fleet.servers.gitlab.state().move_group("outside", "acme/inside");
        until_set_stays(fleet, "Synced").await;
    });
}

#[test]
fn no_path_from_a_childs_annotation_is_looked_up_outside_the_grant() {
    with_fleet(1000, async |fleet| {
        add_cluster_connection(fleet, &[SHOP, PAYROLL], "acme/**");
        delete_own_connection(fleet);
        add_set(fleet, json!({"group": "acme"}));
        fleet.start();
        until_set_stays(fleet, "Synced").await;

        let mut forged = Value::clone(&fleet.servers.api.lock().list(WEBHOOKS)[0]);
        let annotations = json!({"glhook.dev/gitlab-url": "https://other.test", "glhook.dev/project-path": PAYROLL});
        let metadata = json!({"name": "set-99", "uid": null, "resourceVersion": null, "annotations": annotations});
        manifests::merge(&mut forged, &json!({"metadata": metadata, "spec": {"project": 99}, "status": null}));
        fleet.create(forged);
        sleep(120 * SECOND).await;
        let requests = fleet.take_traffic().requests;
        assert!(requests.iter().all(|(_, request)| !request.contains("payroll")), "{requests:?}");
    });
}

#[test]
fn a_project_in_doubt_is_named_and_a_new_one_still_gets_its_hook() {
    with_fleet(1000, async |fleet| {
        let shop = format!("/projects/{}", fleet.add_project(SHOP));
        add_set(fleet, json!({"group": "acme"}));
        fleet.start();
        until_set_stays(fleet, "Synced").await;
        fleet.inject_faults(move |request| {
            request.path().ends_with(&shop).then(|| InjectedFault::Reply(message(500, "500 Internal Server Error")))
        });
        fleet.servers.gitlab.state().move_project(SHOP, "other/shop");
        fleet.add_project(CART);
        fleet.until("the new project has its hook", SECOND, || fleet.hooks(CART).len() == 1).await;
        let said = until_set_stays(fleet, "ChildrenNotReady").await;
        assert!(said.contains(SHOP), "{said}");
        assert_eq!(fleet.hooks("other/shop").len(), 1);
    });
}

#[test]
fn a_broken_repository_holds_up_no_removal_even_after_a_restart() {
    with_fleet(1000, async |fleet| {
        for (name, path) in [("shop", SHOP), ("cart", CART), ("broken", "acme/broken")] {
            fleet.add_project(path);
            let spec = json!({"source": {"repoURL": format!("{ADDRESS}/{path}.git")}});
            fleet.create(manifests::object("Application", &format!("a/{name}"), spec));
        }
        fleet.servers.gitlab.state().move_project(SHOP, "acme/store");
        let refuse = |paths: &'static [&'static str]| {
            fleet.inject_faults(move |request| {
                let is_refused = paths.iter().any(|path| request.target.ends_with(path));
                is_refused.then(|| InjectedFault::Reply(message(500, "500 Internal Server Error")))
            });
        };
        refuse(&["%2Fbroken"]);
        add_set(fleet, json!({"deployedBy": {"kind": "Application"}}));
        fleet.start();
        until_set_stays(fleet, "ChildrenNotReady").await;

        refuse(&["%2Fbroken", "%2Fshop"]);
        fleet.start();
        fleet.servers.api.lock().delete(&Id::new("applications", "a", "cart"), Cascade::Background).unwrap();
        fleet
            .until("the project that nothing deploys from loses its hook", SECOND, || fleet.hooks(CART).is_empty())
            .await;
        until_set_stays(fleet, "ChildrenNotReady").await;
        assert_eq!(fleet.hooks("acme/store").len(), 1);
    });
}

#[test]
fn a_project_that_is_named_by_a_new_path_before_the_token_can_see_it_there_keeps_its_hook() {
    with_fleet(1000, async |fleet| {
        add_token(fleet, "own", &[SHOP]);
        fleet.set_secret("a", "gitlab", "own");
        let source = |path| json!({"source": {"repoURL": format!("{ADDRESS}/{path}.git")}});
        fleet.create(manifests::object("Application", "a/shop", source(SHOP)));
        add_set(fleet, json!({"deployedBy": {"kind": "Application"}}));
        fleet.start();
        until_set_stays(fleet, "Synced").await;
        let before = hook_ids(fleet);

        let user = fleet.servers.gitlab.state().tokens["own"].user.unwrap();
        fleet.servers.gitlab.state().remove_member(SHOP, user);
        fleet.servers.gitlab.state().move_project(SHOP, "corp/shop");
        fleet.patch(&Id::new("applications", "a", "shop"), json!({"spec": source("corp/shop")}));
        until_set_stays(fleet, "ChildrenNotReady").await;
        fleet.servers.gitlab.state().add_member("corp/shop", user, Role::Maintainer);
        until_set_stays(fleet, "Synced").await;
        assert_eq!(hook_ids(fleet), before);
    });
}
