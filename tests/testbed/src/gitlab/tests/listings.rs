use serde_json::json;

use super::client::{Client, SHOP, gitlab, header};

#[tokio::test]
async fn only_active_leaves_out_the_projects_of_a_deleted_group() {
    let gitlab = gitlab();
    let client = Client::new(&gitlab);
    for path in ["acme/old/web", "acme/gone", "acme/team/app"] {
        gitlab.state().add_project(path);
    }
    gitlab.state().set_archived("acme/old", true);
    let marked = gitlab.state().mark_for_deletion("acme/gone");
    let in_marked_group = gitlab.state().mark_for_deletion("acme/team") + "/app";
    let with = |filter| format!("/groups/acme/projects?include_subgroups=true&sort=asc&simple=true&{filter}");

    assert_eq!(client.list(&with("archived=true")).await, json!(["acme/old/web", marked]));
    assert_eq!(client.list(&with("archived=false")).await, json!([SHOP, in_marked_group]));
    assert_eq!(client.list(&with("active=true")).await, json!([SHOP]));
    assert_eq!(client.get(&with("")).await[0].get("archived"), None);

    gitlab.state().settings.version = (18, 7);
    assert_eq!(client.list(&with("active=true")).await, client.list(&with("")).await);
}

#[tokio::test]
async fn keyset_links_lead_through_every_project_to_an_empty_page() {
    let gitlab = gitlab();
    let client = Client::new(&gitlab);
    gitlab.state().add_project("acme/web");
    let mut next = Some("/projects?pagination=keyset&order_by=id&sort=asc&per_page=1".to_owned());
    let mut pages = Vec::new();
    while let Some(path) = next {
        pages.push(client.list(&path).await);
        let reply = client.send(&format!("GET {path}"), json!(null)).await;
        next = header(&reply, "Link").map(|link| link[link.find("/projects").unwrap()..link.find('>').unwrap()].into());
    }
    assert_eq!(json!(pages), json!([[SHOP], ["acme/web"], []]));
}
