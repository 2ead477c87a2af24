//! Finding our hook again, and leaving other people's alone.

use std::time::Duration;

use serde_json::json;
use testbed::gitlab::Fault;
use testbed::kubernetes::secret_ref;

use crate::world::*;

async fn wait_for_hook_count(world: &World, hooks: usize) {
    wait_until(async || {
        anyhow::Context::context((world.gitlab.hooks(SHOP).len() == hooks).then_some(()), "no hook yet")
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lost_reply_a_crash_and_a_wiped_status_leave_one_hook() {
    // 130 puts ours on the second page.
    for foreign in [0, 60, 130] {
        let mut world = World::new().await;
        world.gitlab.state().settings.hooks_per_project = 200;
        for number in 0..foreign {
            world.gitlab.add_hook(SHOP, json!({"url": format!("https://foreign.test/{number}")}));
        }
        let theirs = world.gitlab.hooks(SHOP);
        world.gitlab.fail_once("POST", Fault::CommitThenHang);
        world.apply("ci", world.full_spec()).await;
        wait_for_hook_count(&world, foreign + 1).await;
        world.start().await;
        let id = world.wait_for_ready("ci").await["status"]["hookId"].take();

        world.kill();
        world.kube.patch_status(WEBHOOK, "ci", json!(null)).await.unwrap();
        world.kube.patch(WEBHOOK, "ci", json!({"metadata": {"annotations": null, "finalizers": null}})).await.unwrap();
        world.start().await;
        assert_eq!(world.wait_for_ready("ci").await["status"]["hookId"], id);
        let calls = world.gitlab.take_calls();
        assert_eq!(calls.iter().filter(|call| call.is_write()).count(), 1);

        world.delete_and_wait("ci").await;
        assert_eq!(world.gitlab.hooks(SHOP), theirs);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hook_made_just_before_a_crash_is_removed_though_the_spec_has_moved_on() {
    let mut world = World::new().await;
    world.gitlab.state().add_project("acme/cart");
    world.gitlab.fail_once("POST", Fault::CommitThenHang);
    world.apply("ci", world.spec()).await;
    wait_for_hook_count(&world, 1).await;
    world.kill();
    world.edit("ci", json!({"project": "acme/cart"})).await;
    world.start().await;
    world.wait_for_ready("ci").await;
    assert_eq!((world.gitlab.hooks(SHOP).len(), world.gitlab.hooks("acme/cart").len()), (0, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_create_that_commits_late_leaves_no_duplicate() {
    let world = World::with_flags(&["--request-timeout=3s"]).await;
    world.gitlab.fail_once("POST", Fault::CommitLate(Duration::from_secs(5)));
    world.apply("ci", world.spec()).await;
    wait_until(async || {
        anyhow::Context::context(
            world.gitlab.calls().iter().filter(|call| call.status == Some(201)).nth(1).map(drop),
            "one create",
        )
    })
    .await;
    let hook = world.wait_for_hook(|_| true).await;
    world
        .wait_for_object(WEBHOOK, "ci", |object| {
            object["status"]["hookId"] == hook.id && object["status"]["pendingWrites"].is_null()
        })
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_edit_that_commits_late_does_not_outlast_a_newer_one() {
    let world = World::with_flags(&["--request-timeout=3s"]).await;
    let header = |value| json!({"customHeaders": [{"name": "X-A", "value": value}]});
    world.apply("ci", world.spec()).await;
    world.wait_for_ready("ci").await;
    world.gitlab.fail_once("PUT", Fault::CommitLate(Duration::from_secs(6)));
    world.edit("ci", header("old")).await;
    world.wait_for_hook(|hook| hook.custom_headers.contains_key("X-A")).await;
    world.edit_and_wait("ci", header("new")).await;
    // The operator writes the whole hook again once the lost write can no longer land.
    wait_until(async || {
        anyhow::Context::context(
            world.gitlab.calls().iter().find(|call| call.request.json()["url"].is_string()).map(drop),
            "no resend",
        )
    })
    .await;
    assert_eq!(world.hook().custom_headers["X-A"], "new");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mark_that_was_edited_away_comes_back() {
    let world = World::new().await;
    world.apply("ci", with(world.full_spec(), json!({"interval": "1s"}))).await;
    world.wait_for_ready("ci").await;
    let id = world.hook().id;
    world.by_hand("PUT", "", json!({"description": "mine now"}));
    assert_eq!(world.wait_for_hook(|hook| hook.text("description").starts_with("glhook:v1 ")).await.id, id);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_status_that_names_a_foreign_hook_loses_to_the_mark() {
    let mut world = World::new().await;
    let foreign = world.gitlab.add_hook(SHOP, json!({"url": "https://foreign.test/"}));
    world.apply("ci", with(world.spec(), json!({"interval": "1s"}))).await;
    let ours = world.wait_for_ready("ci").await["status"]["hookId"].take();
    let hooks = world.gitlab.hooks(SHOP);
    world.kill();
    world.kube.patch_status(WEBHOOK, "ci", json!({"hookId": foreign})).await.unwrap();
    world.start().await;
    world.wait_for_object(WEBHOOK, "ci", |object| object["status"]["hookId"] == ours).await;
    assert_eq!(world.gitlab.hooks(SHOP), hooks);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hook_with_the_same_url_is_a_conflict_until_adopted_and_can_be_orphaned() {
    let world = World::new().await;
    let id = world.gitlab.add_hook(SHOP, json!({"url": world.spec()["url"], "token": "theirs"}));
    let theirs = world.hook();
    let forged = "notes\nglhook:v1 owner=other object=victim/ci";
    world.apply("ci", with(world.spec(), json!({"description": forged}))).await;
    assert!(
        message(&world.wait_for_webhook_reason("ci", "Conflict").await)
            .contains(&format!("hook {id} has the same URL"))
    );
    assert_eq!(world.hook(), theirs);

    world.edit_and_wait("ci", json!({"onConflict": "Adopt", "deletionPolicy": "Orphan"})).await;
    assert_eq!((world.hook().id, world.hook().token), (id, None));
    world.delete_and_wait("ci").await;
    assert_eq!(world.hook().text("description"), "notes\n> glhook:v1 owner=other object=victim/ci");
}

#[tokio::test(flavor = "multi_thread")]
async fn of_two_hooks_at_one_url_only_the_one_that_is_named_is_adopted_and_pruning_spares_it() {
    let world = World::new().await;
    let url = "https://builder:s3cr3t@ci.test/hook";
    let [_, meant] = ["first", "second"].map(|token| world.gitlab.add_hook(SHOP, json!({"url": url, "token": token})));
    let hooks = world.gitlab.hooks(SHOP);
    let variables = json!([{"name": "password", "valueFrom": secret_ref("ci", "password")}]);
    let adopter = json!({"url": url.replace("s3cr3t", "{password}"), "urlVariables": variables, "onConflict": "Adopt"});
    world.set_secret("ci", "password", "s3cr3t").await;
    world.apply("ci", with(world.spec(), adopter)).await;
    assert!(message(&world.wait_for_webhook_reason("ci", "Conflict").await).contains("glhook.dev/imported-from"));
    assert_eq!(world.gitlab.hooks(SHOP), hooks);

    let named = json!({"metadata": {"annotations": {"glhook.dev/imported-from": meant.to_string()}}, "spec": {"suspend": true}});
    world.kube.patch(WEBHOOK, "ci", named).await.unwrap();
    world.wait_for_webhook_reason("ci", "Suspended").await;
    world.apply("pruner", with(world.spec(), json!({"pruneUnmanaged": true}))).await;
    assert_eq!(world.wait_for_ready("pruner").await["status"]["spared"][0]["hookId"], meant);
    world.edit_and_wait("ci", json!({"suspend": false})).await;
    let [adopted, _] = world.gitlab.hooks(SHOP).try_into().unwrap();
    assert_eq!((adopted.id, adopted.effective_url().as_deref()), (meant, Some(url)));
}

#[tokio::test(flavor = "multi_thread")]
async fn another_installations_hook_is_never_adopted_or_pruned() {
    let world = World::new().await;
    world
        .gitlab
        .add_hook(SHOP, json!({"url": world.spec()["url"], "description": "glhook:v1 owner=staging object=a/ci"}));
    let theirs = world.hook();
    world.apply("ci", with(world.spec(), json!({"onConflict": "Adopt", "pruneUnmanaged": true}))).await;
    assert!(message(&world.wait_for_webhook_reason("ci", "Conflict").await).contains("owner ID staging"));

    world.edit_and_wait("ci", json!({"onConflict": "Ignore"})).await;
    assert_eq!(world.gitlab.hooks(SHOP).len(), 2);
    world.delete_and_wait("ci").await;
    assert_eq!(world.hook(), theirs);
}

#[tokio::test(flavor = "multi_thread")]
async fn pruning_spares_a_hook_that_another_object_is_about_to_adopt() {
    let world = World::new().await;
    let wanted = world.gitlab.add_hook(SHOP, json!({"url": "https://wanted.test/"}));
    world.gitlab.add_hook(SHOP, json!({"url": "https://stray.test/"}));
    let adopter = json!({"url": "https://wanted.test/", "onConflict": "Adopt", "token": secret_ref("ci", "late")});
    world.apply("adopter", with(world.spec(), adopter)).await;
    world.wait_for_webhook_reason("adopter", "SecretNotFound").await;

    world.apply("ci", with(world.spec(), json!({"pruneUnmanaged": true}))).await;
    let ours = world.wait_for_ready("ci").await["status"]["hookId"].take();
    assert_eq!(json!(Vec::from_iter(world.gitlab.hooks(SHOP).iter().map(|hook| hook.id))), json!([wanted, ours]));
    world.wait_for_event("Pruned").await;
    world.set_secret("ci", "late", "s3cr3t").await;
    assert_eq!(world.wait_for_ready("adopter").await["status"]["hookId"], wanted);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_renamed_object_ends_with_the_one_hook_that_it_had_whenever_the_old_name_goes() {
    let world = World::new().await;
    let spec = with(world.full_spec(), json!({"onConflict": "Adopt", "deletionPolicy": "Orphan"}));
    world.apply("name-0", spec.clone()).await;
    let id = world.wait_for_ready("name-0").await["status"]["hookId"].as_u64().unwrap();
    world.gitlab.state().settings.latency = std::time::Duration::from_millis(100);
    for (step, waits_for_ready) in [true, false, false].into_iter().enumerate() {
        let (old, new) = (format!("name-{step}"), format!("name-{}", step + 1));
        world.apply(&new, spec.clone()).await;
        if waits_for_ready {
            world.wait_for_ready(&new).await;
        }
        world.delete_and_wait(&old).await;
        let hook = world.wait_for_hook(|hook| hook.text("name") == new).await;
        assert_eq!((hook.id, hook.token.as_deref(), hook.custom_headers.len()), (id, Some("s3cr3t-token"), 2));
        world.wait_for_object(WEBHOOK, &new, |object| object["status"]["hookId"] == id).await;
    }
    assert_eq!(world.operator().metric("glhook_drift_repairs_total", &[]).await.unwrap(), 0.0);

    world.apply("other", with(spec, json!({"events": ["job"]}))).await;
    world.wait_for_ready("other").await;
    world.delete_and_wait("name-3").await;
    let marked = world.gitlab.hooks(SHOP).into_iter().map(|hook| hook.text("description").contains("glhook:"));
    assert_eq!(Vec::from_iter(marked), [false, true], "one that delivers something else is no heir");
}
