use serde_json::json;

use super::client::{Client, new_installation};

#[tokio::test]
async fn a_commit_is_pushed_to_hooks_and_repeated_by_a_test() {
    let gitlab = new_installation();
    let root = Client::new(&gitlab);
    let id = root.create("/projects", json!({"name": "shop", "initialize_with_readme": true})).await;
    let hook = root.create(&format!("/projects/{id}/hooks"), json!({"url": "https://ci.test/"})).await;
    let actions = json!([{"action": "create", "file_path": "a.txt", "content": "a"}]);
    let change = json!({"branch": "main", "commit_message": "Add a file", "actions": actions});
    let commits = format!("POST /projects/{id}/repository/commits");
    let commit = root.expect(201, &commits, change.clone()).await;
    root.expect(400, &commits, change).await;
    gitlab.deliveries_done().await;
    root.expect(201, &format!("POST /projects/{id}/hooks/{hook}/test/push_events"), json!(null)).await;

    let log = root.get(&format!("/projects/{id}/hooks/{hook}/events")).await;
    let (test, push) = (&log[0]["request_data"], &log[1]["request_data"]);
    assert_eq!([&push["after"], &push["checkout_sha"], &test["after"]], [&commit["id"]; 3]);
    assert_eq!(push["before"], commit["parent_ids"][0]);
    assert_eq!(push["commits"][0]["added"], json!(["a.txt"]));
}

#[tokio::test]
async fn an_empty_project_has_a_made_up_sample_and_its_group_has_none() {
    let gitlab = new_installation();
    let root = Client::new(&gitlab);
    let group = root.create("/groups", json!({"name": "acme", "path": "acme"})).await;
    let project = root.create("/projects", json!({"path": "shop", "namespace_id": group})).await;
    let (of_group, of_project) = (format!("/groups/{group}/hooks"), format!("/projects/{project}/hooks"));

    let hook = root.create(&of_group, json!({"url": "https://ci.test/"})).await;
    root.expect(422, &format!("POST {of_group}/{hook}/test/push_events"), json!(null)).await;

    let hook = root.create(&of_project, json!({"url": "https://ci.test/"})).await;
    root.expect(201, &format!("POST {of_project}/{hook}/test/push_events"), json!(null)).await;
    let log = root.get(&format!("{of_project}/{hook}/events")).await;
    assert_eq!(log[0]["request_data"]["ref"], "refs/heads/master");
    assert_ne!(log[0]["request_data"]["project"]["path_with_namespace"], "acme/shop");
}
