//! Sets under faults: deletion policies that must not be lost, restores, shards, and what they hide or spare.

use anyhow::{Context, ensure};
use serde_json::{Value, json};
use testbed::api_proxy::ApiFault;
use testbed::gitlab::Fault;
use testbed::gitlab::{GroupState, Token};
use testbed::kubernetes::{resource, secret_ref};
use testbed::status::condition;

use crate::world::*;

fn add_projects(world: &World, count: usize) {
    (0..count).for_each(|number| _ = world.gitlab.state().add_project(&format!("acme/p{number}")));
}

async fn edit_template(world: &World, spec: Value) {
    world.kube.patch(SET, "ci", json!({"spec": {"template": {"spec": spec}}})).await.unwrap();
}

async fn wait_for_no_children(world: &World) {
    wait_until(async || world.kube.list(WEBHOOK).await?.is_empty().then_some(()).context("children are left")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn children_go_under_the_sets_last_policy_while_the_operator_runs() {
    let world = world_with_a_set_that_cannot_list().await;
    edit_template(&world, json!({"deletionPolicy": "Orphan"})).await;
    world.kubectl(&["delete", "pwhs/ci", "--wait=false", "--cascade=background"]);
    assert_all_hooks_are_orphaned(&world).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn children_go_under_the_sets_last_policy_after_a_background_deletion_with_no_operator() {
    assert_last_policy_holds_after_a_restart("--cascade=background").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn children_go_under_the_sets_last_policy_after_a_foreground_deletion_with_no_operator() {
    assert_last_policy_holds_after_a_restart("--cascade=foreground").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn children_go_under_the_sets_last_policy_when_the_namespace_is_deleted() {
    let world = world_with_a_set_that_cannot_list().await;
    world.operator().process.signal("STOP").unwrap();
    edit_template(&world, json!({"deletionPolicy": "Orphan"})).await;
    world.kube.delete("Namespace", &world.kube.namespace).await.unwrap();
    let child = world.child_of("ci", SHOP);
    world.wait_for_object(WEBHOOK, &child, |child| !child["metadata"]["deletionTimestamp"].is_null()).await;
    // Only this process has the credentials, once the namespace has lost its Secret.
    world.operator().process.signal("CONT").unwrap();
    assert_all_hooks_are_orphaned(&world).await;
}

/// The Set `ci` has ten children that are Ready, and from now on GitLab does not answer its listings.
async fn world_with_a_set_that_cannot_list() -> World {
    let world = World::new().await;
    add_projects(&world, 9);
    world.apply_set("ci", json!({})).await;
    world.wait_for_reason(SET, "ci", "Synced").await;
    world.gitlab.fail(&["/groups/"], Fault::Hang);
    world
}

async fn assert_last_policy_holds_after_a_restart(cascade: &str) {
    let mut world = world_with_a_set_that_cannot_list().await;
    world.operator().process.signal("STOP").unwrap();
    edit_template(&world, json!({"deletionPolicy": "Orphan"})).await;
    world.kubectl(&["delete", "pwhs/ci", "--wait=false", cascade]);
    world.start().await;
    assert_all_hooks_are_orphaned(&world).await;
}

async fn assert_all_hooks_are_orphaned(world: &World) {
    world.wait_for_deletion(SET, "ci").await;
    wait_for_no_children(world).await;
    let descriptions = Vec::from_iter(world.gitlab.state().all_hooks().map(|hook| hook.text("description").to_owned()));
    assert_eq!(descriptions, [""; 10]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_template_edit_reaches_the_children_while_gitlab_is_down() {
    let mut world = World::new().await;
    world.apply_set("ci", json!({})).await;
    world.wait_for_reason(SET, "ci", "Synced").await;
    world.gitlab.fail(&[], Fault::Hang);
    world.start().await;
    edit_template(&world, json!({"suspend": true, "url": "https://new.test/$(project.name)"})).await;
    let child = world.wait_for_webhook_reason(&world.child_of("ci", SHOP), "Suspended").await;
    assert_eq!(child["spec"]["url"], "https://new.test/shop");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_set_at_work_stops_when_it_is_suspended() {
    let world = World::new().await;
    add_projects(&world, 600);
    world.apply_set("ci", json!({"suspend": true})).await;
    wait_until(async || world.kube.list(WEBHOOK).await?.pop().context("no child yet")).await;
    world.kube.patch(SET, "ci", json!({"spec": {"suspend": true}})).await.unwrap();
    let when_suspended = world.kube.list(WEBHOOK).await.unwrap().len();
    world.wait_for_reason(SET, "ci", "Suspended").await;
    let made = world.kube.list(WEBHOOK).await.unwrap().len();
    assert!(made < when_suspended + 100, "{when_suspended} became {made}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restored_set_takes_back_its_children_while_a_foreign_object_blocks_another() {
    let mut world = World::new().await;
    world.apply_set("ci", json!({})).await;
    world.wait_for_reason(SET, "ci", "Synced").await;
    let (hook, child) = (world.hook(), world.child_of("ci", SHOP));
    world.kubectl(&["delete", "pwhs/ci", "--cascade=orphan"]);
    world.kill();
    world.kube.patch_status(WEBHOOK, &child, json!(null)).await.unwrap();
    world.gitlab.state().add_project("acme/cart");
    let in_the_way = world.child_of("ci", "acme/cart");
    world.apply(&in_the_way, with(world.spec(), json!({"suspend": true}))).await;
    world.apply_set("ci", json!({})).await;
    world.start().await;

    let set = world.wait_for_reason(SET, "ci", "ChildrenStalled").await;
    assert_eq!([&set["status"]["ready"], &set["status"]["failing"]], [1, 1]);
    assert_eq!(world.object(WEBHOOK, &child).await["metadata"]["ownerReferences"][0]["uid"], set["metadata"]["uid"]);
    assert_eq!(world.hook(), hook);
    world.kube.delete(WEBHOOK, &in_the_way).await.unwrap();
    world.wait_for_reason(SET, "ci", "Synced").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_set_whose_watch_lags_does_not_take_back_the_children_that_it_has_just_orphaned() {
    let (mut world, proxy) = World::behind_proxy(&[]).await;
    world.start().await;
    world.apply_set("ci", json!({})).await;
    world.wait_for_reason(SET, "ci", "Synced").await;
    proxy.hold_watches_of("projectwebhooksets");
    proxy.fail(&["/projectwebhooksets?", "fieldSelector"], 1, ApiFault::Throttle(1));
    world.kubectl(&["delete", "pwhs/ci", "--cascade=orphan"]);
    assert_eq!(proxy.faulted().len(), 1, "it asked");
    assert!(world.wait_for_ready(&world.child_of("ci", SHOP)).await["metadata"]["ownerReferences"].is_null());
}

#[tokio::test(flavor = "multi_thread")]
async fn children_keep_their_labels_and_their_shard() {
    let world = World::with_flags(&["--selector=shard=team"]).await;
    let template = json!({"metadata": {"labels": {"team": "a"}}, "spec": {"url": "https://a.test/"}});
    let mut set =
        resource(SET, "ci", json!({"projects": {"group": "acme"}, "interval": "1000h", "template": template}));
    set["metadata"]["labels"] = json!({"shard": "team"});
    world.kube.apply(&set).await.unwrap();
    let (child, labels) = (world.child_of("ci", SHOP), json!({"shard": "team", "team": "a", "glhook.dev/set": "ci"}));
    assert_eq!(world.wait_for_ready(&child).await["metadata"]["labels"], labels);
    let hook = world.hook();

    for lost in [json!({"shard": null}), json!(null)] {
        world.kube.patch(WEBHOOK, &child, json!({"metadata": {"labels": lost}})).await.unwrap();
        world.wait_for_object(WEBHOOK, &child, |child| child["metadata"]["labels"] == labels).await;
    }
    world.wait_for_reason(SET, "ci", "Synced").await;
    assert_eq!(world.hook(), hook);
}

#[tokio::test(flavor = "multi_thread")]
async fn pruning_spares_only_what_another_object_could_adopt_and_says_so() {
    let world = World::new().await;
    world.gitlab.state().add_project("other/app");
    let [_, _, wanted] = ["https://old.example.com/x", "https://elsewhere.test/", "https://shop.example.org/"]
        .map(|url| world.gitlab.add_hook(SHOP, json!({"url": url})));
    for (name, group) in [("unrelated", "other"), ("related", "acme")] {
        let template = json!({"spec": {"url": "https://$(project.name).example.org/", "onConflict": "Adopt"}});
        world
            .kube
            .apply(&resource(SET, name, json!({"projects": {"group": group}, "suspend": true, "template": template})))
            .await
            .unwrap();
        world.wait_for_reason(SET, name, "Suspended").await;
    }
    world
        .apply(
            "elsewhere",
            json!({"project": "other/app", "url": "https://elsewhere.test/", "onConflict": "Adopt", "suspend": true}),
        )
        .await;
    world.apply("ci", with(world.spec(), json!({"pruneUnmanaged": true}))).await;

    let pruner = world.wait_for_ready("ci").await;
    assert_eq!(
        json!(Vec::from_iter(world.gitlab.hooks(SHOP).iter().map(|hook| hook.id))),
        json!([wanted, pruner["status"]["hookId"]])
    );
    let note =
        format!("hook {wanted} is spared from pruning, since {SET}/{}/related could adopt it", world.kube.namespace);
    assert!(message(&pruner).ends_with(&note), "{pruner}");
    assert_eq!(world.wait_for_event("Spared").await["message"], note);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_set_shows_a_failed_test_and_a_disabled_hook() {
    let world = World::new().await;
    let wait_for_delivering_reason = async |reason: &str| {
        let set = world.wait_for_object(SET, "ci", |set| condition(set, "Delivering")["reason"] == reason).await;
        assert_eq!(
            (&set["status"]["notDelivering"], crate::judge::verdicts(&set)[1].as_str()),
            (&json!(1), Some("Degraded"))
        );
    };
    world.receiver.answer(401, "");
    world
        .apply_set("ci", json!({"url": world.receiver.url(), "interval": "1s", "delivery": {"testOnChange": "push"}}))
        .await;
    wait_for_delivering_reason("TestFailed").await;

    edit_template(&world, json!({"delivery": null})).await;
    for commit in ["1", "2", "3", "4"] {
        world.gitlab.push(SHOP, "main", commit).await;
    }
    wait_for_delivering_reason("HookDisabled").await;
    world.wait_for_reason(SET, "ci", "Synced").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_request_on_a_set_restores_the_hidden_values_of_its_hooks() {
    let world = World::new().await;
    world.apply_set("ci", json!({"token": secret_ref("ci", "token")})).await;
    world.wait_for_reason(SET, "ci", "Synced").await;
    world.by_hand("PUT", "", json!({"token": "theirs"}));
    world.kubectl(&["annotate", "pwhs/ci", "glhook.dev/reconcile-requested-at=now"]);
    world.wait_for_hook(|hook| hook.token.as_deref() == Some("s3cr3t-token")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_shard_that_cannot_see_a_connections_secret_leaves_its_status_alone() {
    let world = World::with_flags(&["--selector=shard=a"]).await;
    let version = world.wait_for_reason(CONNECTION, "default", "Connected").await["metadata"]["resourceVersion"].take();
    let mut operator_command = world.operator_command.clone();
    operator_command.args.retain(|arg| !arg.starts_with("--selector"));
    let blind = operator_command.with_args(&["--selector=shard=b", "--secret-selector=team=b"]).start().await.unwrap();
    wait_until(async || {
        ensure!(
            blind.metric("controller_runtime_reconcile_total", &["gitlabconnection", "error"]).await? >= 2.0,
            "too few reconciles"
        );
        Ok(())
    })
    .await;
    assert_eq!(world.object(CONNECTION, "default").await["metadata"]["resourceVersion"], version);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_set_over_all_follows_roles_and_groups_and_outlasts_a_wrong_token() {
    let world = World::with_flags(&["--deletion-grace=1s"]).await;
    world.gitlab.state().add_user("alice");
    for path in ["alice/notes", "acme/team/app", "public/library", "left/behind"] {
        world.gitlab.state().add_project(path);
    }
    world.gitlab.state().project("public/library").foreign = true;
    for (name, projects) in [("all", json!({"all": true})), ("own", json!({"user": "alice"}))] {
        let template = json!({"spec": {"url": format!("https://{name}.test/"), "interval": "1000h"}});
        let spec = json!({"projects": projects, "interval": "1s", "template": template});
        world.kube.apply(&testbed::kubernetes::resource(SET, name, spec)).await.unwrap();
    }
    assert_eq!(world.wait_for_reason(SET, "all", "Synced").await["status"]["ready"], 4);
    assert_eq!(world.wait_for_reason(SET, "own", "Synced").await["status"]["ready"], 1);

    world.gitlab.state().group_states.insert("acme/team".into(), GroupState::MarkedForDeletion);
    world.gitlab.state().project("left/behind").foreign = true;
    for path in ["acme/team/app", "left/behind"] {
        world.wait_for_deletion(WEBHOOK, &world.child_of("all", path)).await;
    }
    assert_eq!(world.gitlab.hooks("acme/team/app"), []);

    world.gitlab.state().tokens.insert("glpat-other".into(), Token { developer: true, ..Token::default() });
    world.set_secret("default", "token", "glpat-other").await;
    world.wait_for_reason(SET, "all", "ProjectNotFound").await;
    let children = world.kube.list(WEBHOOK).await.unwrap();
    assert_eq!(children.iter().filter(|child| child["metadata"]["deletionTimestamp"].is_null()).count(), 3);
}
