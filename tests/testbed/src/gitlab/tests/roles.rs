use std::time::Duration;

use serde_json::json;

use super::client::{Client, SHOP, new_installation};
use crate::gitlab::{Queue, Role};

const PROJECT_HOOKS: &str = "GET /projects/acme%2Fshop/hooks";

#[tokio::test]
async fn hooks_need_a_maintainer_of_a_project_and_an_owner_of_a_group() {
    let gitlab = new_installation();
    gitlab.state().add_project(SHOP);
    let root = Client::new(&gitlab);
    for (level, of_project, of_group) in [(10, 403, 403), (30, 403, 403), (40, 200, 403), (50, 200, 200)] {
        let (id, user) = root.add_user(&format!("user{level}")).await;
        assert_eq!(user.status(PROJECT_HOOKS).await, 404);
        root.create("/groups/acme/members", json!({"user_id": id, "access_level": level})).await;
        assert_eq!(user.status(PROJECT_HOOKS).await, of_project);
        assert_eq!(user.status("GET /groups/acme/hooks").await, of_group);
    }
}

#[tokio::test]
async fn a_role_on_a_project_shows_the_groups_above_it_until_it_is_lost() {
    let gitlab = new_installation();
    gitlab.state().add_project(SHOP);
    gitlab.state().add_project("acme/other/web");
    let root = Client::new(&gitlab);
    let (id, alice) = root.add_user("alice").await;
    gitlab.state().add_member(SHOP, id, Role::Maintainer);
    assert_eq!(alice.list("/groups/acme/projects?include_subgroups=true").await, json!([SHOP]));
    assert_eq!(alice.status("GET /groups/acme%2Fother").await, 404);
    assert_eq!(alice.status("GET /namespaces/acme").await, 404);

    gitlab.state().add_member("acme", id, Role::Guest);
    root.expect(204, &format!("DELETE /groups/acme/members/{id}"), json!(null)).await;
    assert_eq!(alice.status(PROJECT_HOOKS).await, 404);
}

#[tokio::test]
async fn an_inherited_role_passes_through_the_share_of_a_project_and_not_that_of_a_group() {
    let gitlab = new_installation();
    let (id, alice) = Client::new(&gitlab).add_user("alice").await;
    gitlab.state().add_project(SHOP);
    gitlab.state().add_group("corp/team");
    gitlab.state().add_member("corp", id, Role::Owner);

    gitlab.state().share("acme", "corp/team", Role::Owner);
    assert_eq!(alice.status(PROJECT_HOOKS).await, 404);
    gitlab.state().share(SHOP, "corp/team", Role::Developer);
    assert_eq!(alice.status(PROJECT_HOOKS).await, 403);
    gitlab.state().share("acme", "corp", Role::Maintainer);
    assert_eq!(alice.status(PROJECT_HOOKS).await, 200);
}

#[tokio::test(start_paused = true)]
async fn a_shared_group_is_empty_until_the_new_access_reaches_its_projects() {
    let gitlab = new_installation();
    let (id, alice) = Client::new(&gitlab).add_user("alice").await;
    gitlab.state().add_project(SHOP);
    gitlab.state().add_group("corp");
    gitlab.state().add_member("corp", id, Role::Owner);
    gitlab.delay(Queue::Access, Duration::from_mins(1));

    gitlab.state().share("acme", "corp", Role::Owner);
    assert_eq!(alice.list("/groups/acme/projects").await, json!([]));
    tokio::time::sleep(Duration::from_mins(1)).await;
    assert_eq!(alice.list("/groups/acme/projects").await, json!([SHOP]));
}

#[tokio::test]
async fn a_transfer_into_a_private_group_hides_a_public_project() {
    let gitlab = new_installation();
    let root = Client::new(&gitlab);
    let (_, alice) = root.add_user("alice").await;
    let id = root.create("/projects", json!({"path": "shop", "visibility": "public"})).await;
    assert_eq!(alice.status("GET /projects/root%2Fshop/hooks").await, 403);

    let group = root.create("/groups", json!({"name": "Acme", "path": "acme"})).await;
    root.expect(200, &format!("PUT /projects/{id}/transfer"), json!({"namespace": group})).await;
    assert_eq!(alice.status("GET /projects/root%2Fshop").await, 404);
    assert_eq!(root.status("GET /projects/root%2Fshop").await, 301);
}
