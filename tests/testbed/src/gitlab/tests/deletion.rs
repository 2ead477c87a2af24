use serde_json::json;

use super::client::{Client, SHOP, gitlab};

#[tokio::test]
async fn a_deleted_project_keeps_its_hooks_and_frees_its_path() {
    let gitlab = gitlab();
    let client = Client::new(&gitlab);
    let id = gitlab.state().project(SHOP).id;
    let hook = gitlab.add_hook(SHOP, json!({"url": "https://ci.test/"}));

    let marked = gitlab.state().mark_for_deletion(SHOP);
    assert_eq!(marked, format!("acme/shop-deletion_scheduled-{id}"));
    assert_eq!(client.status("GET /projects/acme%2Fshop").await, 301);
    assert_eq!(client.status(&format!("GET /projects/{id}/hooks/{hook}")).await, 200);

    let heir = gitlab.state().add_project(SHOP);
    assert_eq!(client.get("/projects/acme%2Fshop").await["id"], heir);
    assert_ne!(gitlab.state().restore(&marked), SHOP);
    assert_eq!(client.get(&format!("/projects/{id}")).await["marked_for_deletion_on"], json!(null));
}

#[tokio::test]
async fn a_deleted_group_takes_its_projects_along() {
    let gitlab = gitlab();
    let client = Client::new(&gitlab);
    let marked = gitlab.state().mark_for_deletion("acme");
    assert!(client.get(&format!("/groups/{marked}")).await["marked_for_deletion_on"].is_string());
    assert_eq!(client.status("GET /groups/acme").await, 404);
    assert_eq!(client.status("GET /projects/acme%2Fshop").await, 301);

    assert_eq!(gitlab.state().restore(&marked), "acme");
    assert_eq!(client.status("GET /projects/acme%2Fshop").await, 200);

    gitlab.state().move_project(SHOP, "acme/store");
    client.expect(200, "PUT /groups/acme", json!({"name": "Acme"})).await;
    assert_eq!(client.status("GET /projects/acme%2Fshop").await, 301);

    gitlab.state().move_group("acme", "corp");
    gitlab.state().add_group("acme");
    assert_eq!(client.status("GET /projects/acme%2Fshop").await, 404);
    gitlab.state().delete_group("corp");
    assert_eq!(gitlab.state().all_projects().count(), 0);
}

#[tokio::test]
async fn only_the_hooks_of_groups_are_frozen_by_archiving() {
    let gitlab = gitlab();
    let client = Client::new(&gitlab);
    gitlab.state().add_group("acme/team");
    gitlab.state().set_archived("acme", true);
    for (parent, status) in [("groups/acme", 403), ("groups/acme%2Fteam", 403), ("projects/acme%2Fshop", 201)] {
        client.expect(status, &format!("POST /{parent}/hooks"), json!({"url": "https://ci.test/"})).await;
        client.get(&format!("/{parent}/hooks")).await;
    }
}
