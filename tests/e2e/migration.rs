//! A connection that leads to another GitLab than it did, or to the same one under another name.

use serde_json::json;
use testbed::gitlab::{Fault, GitLab, Reply};
use testbed::kubernetes::resource;

use crate::world::*;

const PAYROLL: &str = "hr/payroll";

/// With a second GitLab, where the IDs of acme and its shop are those of hr and its payroll.
pub async fn with_colliding_gitlab(world: &mut World) -> GitLab {
    let other = GitLab::start().await.unwrap();
    assert_eq!(other.state().add_project(PAYROLL), world.gitlab.state().project(SHOP).id);
    other.add_hook(PAYROLL, json!({"url": "https://payroll.test/"}));
    world.add_flags(&["--allow-gitlab-url", other.url()]);
    world.start().await;
    other
}

pub async fn point_at(world: &World, url: &str) {
    world.kube.patch(CONNECTION, "default", json!({"spec": {"url": url}})).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_child_makes_no_call_to_another_gitlab_until_its_set_has_listed_there() {
    let mut world = World::stopped().await;
    let other = with_colliding_gitlab(&mut world).await;
    world.apply_set("ci", json!({"pruneUnmanaged": true})).await;
    world.wait_for_reason(SET, "ci", "Synced").await;
    let hook = world.hook();

    point_at(&world, other.url()).await;
    world.wait_for_reason(SET, "ci", "GroupNotFound").await;
    world.wait_for_webhook_reason(&world.child_of("ci", SHOP), "ConnectionNotFound").await;
    assert_eq!(world.hook(), hook);

    other.state().add_project(SHOP);
    world.wait_for_deletion(WEBHOOK, &world.child_of("ci", SHOP)).await;
    world.wait_for_reason(SET, "ci", "Synced").await;
    assert_eq!([world.gitlab.hooks(SHOP).len(), other.hooks(SHOP).len()], [0, 1]);
    let written_at = |gitlab: &GitLab| gitlab.calls().iter().rfind(|call| call.is_write()).unwrap().at;
    assert!(written_at(&other) < written_at(&world.gitlab), "the new hook comes first");
    let payroll = format!("/projects/{}", other.state().project(PAYROLL).id);
    assert!(other.calls().iter().all(|call| !call.request.target.contains(&payroll)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_numeric_id_does_not_follow_its_connection_to_another_gitlab() {
    let mut world = World::stopped().await;
    let other = with_colliding_gitlab(&mut world).await;
    let project = world.gitlab.state().project(SHOP).id;
    let settings = json!({"url": "https://a.test/", "pruneUnmanaged": true});
    let objects = [
        (WEBHOOK, with(settings.clone(), json!({"project": project}))),
        ("GroupWebhook", with(settings.clone(), json!({"group": project + 1}))),
        (SET, json!({"projects": {"group": project + 1}, "template": {"spec": settings}})),
    ];
    for (kind, spec) in &objects {
        world.kube.apply(&resource(kind, "ci", spec.clone())).await.unwrap();
        world.wait_for_reason(kind, "ci", "Synced").await;
    }
    world.kill();
    point_at(&world, other.url()).await;
    world.start().await;
    for (kind, _) in &objects {
        assert!(message(&world.wait_for_reason(kind, "ci", "Conflict").await).contains("write the full path"));
    }
    assert!(other.calls().iter().all(|call| !call.is_write()));
    assert_eq!(world.gitlab.state().hook_count(), 3);

    other.state().add_project(SHOP);
    world.edit("ci", json!({"project": SHOP})).await;
    wait_until(async || anyhow::Context::context(other.hooks(SHOP).pop(), "no hook yet")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_gitlab_with_a_new_name_keeps_its_hooks_whether_or_not_the_old_name_answers() {
    for old_name_answers in [true, false] {
        let mut world = World::stopped().await;
        let new_name = world.gitlab.url().replace("127.0.0.1", "localhost");
        world.add_flags(&["--deletion-grace=2s", "--allow-gitlab-url", &new_name]);
        world.start().await;
        let id = world.gitlab.state().project(SHOP).id;
        world.apply("by-path", world.full_spec()).await;
        world.apply("by-id", with(world.full_spec(), json!({"project": id}))).await;
        world.apply_set("all", json!({})).await;
        let names = ["by-path", "by-id", &world.child_of("all", SHOP)];
        for name in names {
            world.wait_for_ready(name).await;
        }
        let hooks = world.gitlab.hooks(SHOP);

        world.gitlab.inject(move |request| {
            let is_to_old_name = request.header("Host").is_some_and(|host| host.starts_with("127."));
            (is_to_old_name && !old_name_answers).then(|| Fault::Reply(Reply::text(502, "")))
        });
        point_at(&world, &new_name).await;
        for name in names {
            world.wait_for_object(WEBHOOK, name, |object| object["status"]["placement"]["gitlabUrl"] == new_name).await;
            world.wait_for_ready(name).await;
        }
        assert_eq!(world.gitlab.hooks(SHOP), hooks);
    }
}
