//! A hook through its edits, rotations, outside changes and moves.

use serde_json::json;
use testbed::gitlab::{Call, Fault, Hook, TOKEN, Token, error};
use testbed::kubernetes::{secret, secret_ref};

use crate::world::*;

fn is_whole(hook: &Hook) -> bool {
    hook.token.as_deref() == Some("s3cr3t-token")
        && json!(hook.custom_headers) == json!({"X-Team": "shop", "Authorization": "Bearer s3cr3t-bearer"})
}

fn assert_no_gap(calls: &[Call]) {
    for call in calls.iter().filter(|call| call.is_write()) {
        assert!(!call.after.is_empty() && call.after.iter().all(is_whole), "{call:?}");
    }
}

fn key_writes(calls: &[Call]) -> Vec<String> {
    let key = |call: &Call| Some(format!("{} {}", call.request.method, call.request.target.splitn(8, '/').nth(7)?));
    calls.iter().filter_map(key).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_create_costs_two_requests_and_delivers_with_everything() {
    let world = World::new().await;
    let settings = json!({
        "name": "CI",
        "description": "Starts builds",
        "events": ["push", "merge_requests", "resource_deploy_token"],
        "branchFilter": {"pattern": "release/*"},
        "enableSslVerification": false,
        "customWebhookTemplate": r#"{"kind": "{{object_kind}}"}"#,
        "signingToken": secret_ref("ci", "signing"),
    });
    world.apply("ci", with(world.full_spec(), settings)).await;
    let status = world.wait_for_ready("ci").await["status"].take();
    assert_eq!(methods(&world.gitlab.take_calls()), ["GET", "POST"]);
    // These are the finalizer, the project's ID, which only the new hook has shown, and the status.
    assert_eq!(world.api_writes().iter().filter(|call| call.resource == "projectwebhooks").count(), 3);

    let hook = world.hook();
    assert_eq!([&status["hookId"], &status["projectId"]], [hook.id, world.gitlab.state().project(SHOP).id]);
    assert_eq!(status["settingsUrl"], format!("{}/acme/shop/-/hooks/{}/edit", world.gitlab.url(), hook.id));
    let on: Vec<_> =
        hook.attributes.as_object().unwrap().iter().filter(|(_, on)| **on == true).map(|(name, _)| name).collect();
    assert_eq!(on, ["merge_requests_events", "push_events", "resource_deploy_token_events"]);
    assert_eq!(hook.text("name"), "CI");
    let owner = world.object("Namespace", "kube-system").await["metadata"]["uid"].take();
    assert!(
        hook.text("description").starts_with(&format!("Starts builds\nglhook:v1 owner={} ", owner.as_str().unwrap()))
    );

    world.gitlab.push(SHOP, "main", "filtered").await;
    world.gitlab.push(SHOP, "release/1", "wanted").await;
    let [delivery] = world.receiver.received().try_into().unwrap();
    assert_eq!((&*delivery.target, &*delivery.body), ("/hook/s3cr3t-path", r#"{"kind":"push"}"#));
    let headers = ["X-Gitlab-Token", "Authorization", "X-Team"].map(|name| delivery.header(name).unwrap());
    assert_eq!(headers, ["s3cr3t-token", "Bearer s3cr3t-bearer", "shop"]);
    assert!(delivery.header("webhook-signature").unwrap().starts_with("v1,"));
    world.wait_for_event("Created").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn checks_and_restarts_write_nothing_anywhere() {
    let mut world = World::new().await;
    let normalised = json!({"interval": "1s", "description": "", "branchFilter": {"pattern": " main "}});
    world.apply("ci", with(world.full_spec(), normalised)).await;
    world.wait_for_ready("ci").await;
    world.wait_for_reason(CONNECTION, "default", "Connected").await;
    world.wait_for_event("Created").await;
    let writes = world.api_writes().len();

    let requests = async |world: &World| world.operator().metric("glhook_gitlab_requests_total", &[]).await.unwrap();
    let reconciles = async |world: &World| {
        world.operator().metric("controller_runtime_reconcile_total", &["\"projectwebhook\""]).await.unwrap()
    };
    let (requests_before, reconciles_before) = (requests(&world).await, reconciles(&world).await);
    let checks = world.wait_for_calls(8).await;
    // The two counters are read one after the other, so a check can fall between them.
    assert!((requests(&world).await - requests_before - (reconciles(&world).await - reconciles_before)).abs() <= 2.0);
    assert_eq!(methods(&checks[..8]), ["GET"; 8]);
    assert_eq!(checks[..8].iter().filter(|call| call.request.path().ends_with("/hooks")).count(), 2);

    world.kill();
    world.gitlab.take_calls();
    world.start().await;
    world.wait_for_calls(3).await.iter().for_each(|call| assert!(!call.is_write()));
    assert_eq!(world.api_writes().len(), writes);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restart_calls_gitlab_only_for_what_changed_meanwhile() {
    let mut world = World::new().await;
    world.gitlab.state().add_project("acme/idle");
    world.apply("ci", world.full_spec()).await;
    world.apply("idle", with(world.spec(), json!({"project": "acme/idle"}))).await;
    world.wait_for_ready("ci").await;
    let idle = format!("/projects/{}/", world.wait_for_ready("idle").await["status"]["projectId"]);
    world.kill();
    world.set_secret("ci", "token", "s3cr3t-new").await;
    world.gitlab.take_calls();

    world.start().await;
    world.wait_for_hook(|hook| hook.token.as_deref() == Some("s3cr3t-new")).await;
    let calls = [world.gitlab.take_calls(), world.calls_during_three_checks().await].concat();
    assert!(calls.iter().all(|call| !call.request.target.contains(&idle)), "{calls:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_header_is_gone_before_ready_though_the_list_hides_it() {
    let mut world = World::new().await;
    world.apply("ci", world.full_spec()).await;
    world.wait_for_ready("ci").await;
    world.start().await;
    world.gitlab.fail_once("DELETE", Fault::Drop);
    world.edit_and_wait("ci", json!({"customHeaders": null})).await;
    assert_eq!(world.hook().custom_headers.len(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_destination_never_leaves_a_gap() {
    let world = World::new().await;
    world.apply("ci", world.full_spec()).await;
    world.wait_for_ready("ci").await;

    assert_no_gap(&world.edit_and_wait("ci", json!({"url": "https://moved.test/{path}"})).await);
    assert_eq!(world.hook().effective_url().unwrap(), "https://moved.test/s3cr3t-path");
    assert_no_gap(&world.rotate_and_wait("ci", "path", "s3cr3t-rotated").await);
    assert_eq!(world.hook().effective_url().unwrap(), "https://moved.test/s3cr3t-rotated");

    let old = world.hook();
    world.gitlab.fail(&["POST"], Fault::Reply(error(422, "Maximum number of project hooks (100) exceeded")));
    world.edit("ci", json!({"url": "https://refused.test/{path}"})).await;
    assert!(message(&world.wait_for_webhook_reason("ci", "InvalidSpec").await).contains("one free place"));
    assert_eq!(world.hook(), old);
}

#[tokio::test(flavor = "multi_thread")]
async fn headers_and_variables_are_changed_key_by_key() {
    let world = World::new().await;
    world.apply("ci", world.spec()).await;
    let id = world.wait_for_ready("ci").await["status"]["hookId"].take();
    for (value, method) in [(Some("1"), "PUT"), (Some("2"), "PUT"), (None, "DELETE")] {
        let pairs = |name| value.map(|value| json!([{"name": name, "value": value}]));
        let calls =
            world.edit_and_wait("ci", json!({"customHeaders": pairs("X-A"), "urlVariables": pairs("spare")})).await;
        assert_eq!(
            key_writes(&calls),
            [format!("{method} custom_headers/X-A"), format!("{method} url_variables/spare")]
        );
        let hook = world.hook();
        assert_eq!(
            [hook.custom_headers.get("X-A"), hook.url_variables.get("spare")].map(|stored| stored.map(|v| &**v)),
            [value; 2]
        );
        assert_eq!(id, hook.id);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn secrets_are_rotated_and_cleared_in_place_and_travel_with_our_url() {
    let world = World::new().await;
    world.apply("ci", with(world.full_spec(), json!({"signingToken": secret_ref("ci", "signing")}))).await;
    let id = world.wait_for_ready("ci").await["status"]["hookId"].take();
    for (key, value) in [("token", "s3cr3t-2"), ("bearer", "s3cr3t-3"), ("signing", &signing_token("B"))] {
        let calls = world.rotate_and_wait("ci", key, value).await;
        assert_eq!(methods(&calls), ["GET", "PUT"]);
        let sent = calls[1].request.json();
        assert_eq!([&sent["url"], &sent["url_variables"][0]["key"]], [&*world.hook().url, "path"]);
    }
    let hook = world.hook();
    assert_eq!((hook.token.unwrap(), hook.signing_token.unwrap()), ("s3cr3t-2".into(), signing_token("B")));
    assert_eq!(hook.custom_headers["Authorization"], "Bearer s3cr3t-3");

    world.edit_and_wait("ci", json!({"token": null, "signingToken": null})).await;
    let hook = world.hook();
    assert_eq!((json!(hook.id), hook.token, hook.signing_token), (id, None, None));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_api_token_costs_one_write_in_place() {
    let world = World::new().await;
    world.apply("ci", world.full_spec()).await;
    world.wait_for_ready("ci").await;
    let id = world.hook().id;
    world.gitlab.state().tokens.insert("glpat-second".into(), Token::default());
    assert_eq!(methods(&world.rotate_and_wait("default", "token", "glpat-second\n").await), ["GET", "PUT"]);
    assert!(world.hook().id == id && is_whole(&world.hook()));
}

#[tokio::test(flavor = "multi_thread")]
async fn outside_changes_are_repaired() {
    let world = World::new().await;
    world.apply("ci", with(world.full_spec(), json!({"interval": "1s"}))).await;
    world.wait_for_ready("ci").await;
    let url = world.hook().url;
    for (method, rest, body) in [
        ("PUT", "", json!({"push_events": false, "name": "theirs"})),
        ("PUT", "", json!({"url": "https://theirs.test/"})),
        ("PUT", "", json!({"token": ""})),
        ("DELETE", "/custom_headers/X-Team", json!({})),
        ("DELETE", "/custom_headers/Authorization", json!({})),
        ("PUT", "/custom_headers/X-Theirs", json!({"value": "1"})),
        ("PUT", "", json!({"custom_headers": [{"key": "X.Dotted", "value": "1"}]})),
        ("DELETE", "", json!({})),
    ] {
        world.by_hand(method, rest, body);
        world
            .wait_for_hook(|hook| {
                is_whole(hook) && hook.url == url && hook.text("name") == "ci" && hook.attributes["push_events"] == true
            })
            .await;
    }
    let repointed = |hook: &&Hook| hook.url != url;
    for hook in world.gitlab.calls().iter().flat_map(|call| &call.after).filter(repointed) {
        assert!(hook.token.is_none() && hook.custom_headers.is_empty(), "a secret went to {hook:?}");
    }
    world.wait_for_event("DriftRepaired").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_overwritten_hidden_value_comes_back_at_the_resync() {
    let world = World::with_flags(&["--secret-resync=3s"]).await;
    world.apply("ci", with(world.full_spec(), json!({"interval": "1s"}))).await;
    world.wait_for_ready("ci").await;
    world.by_hand("PUT", "/custom_headers/Authorization", json!({"value": "theirs"}));
    world.wait_for_hook(is_whole).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_late_or_unusable_secret_is_named_and_then_picked_up() {
    let world = World::new().await;
    world.apply("ci", with(world.spec(), json!({"token": secret_ref("late", "token")}))).await;
    assert!(message(&world.wait_for_webhook_reason("ci", "SecretNotFound").await).contains("/late does not exist"));
    world.kube.apply(&secret("late", json!({"other": "x"}))).await.unwrap();
    world.wait_for_object(WEBHOOK, "ci", |object| message(object).contains("has no key token")).await;
    world.set_secret("late", "token", "s3cr3t\ntwo lines").await;
    assert!(
        message(&world.wait_for_webhook_reason("ci", "InvalidSpec").await)
            .contains("(key token of Secret late) has a line break")
    );
    world.set_secret("late", "token", "s\0e\0").await;
    world.wait_for_object(WEBHOOK, "ci", |object| message(object).contains("UTF-16")).await;
    assert_eq!(world.gitlab.call_count(), 0);

    world.set_secret("late", "token", "\u{feff}s3cr3t-late\r\n").await;
    world.wait_for_ready("ci").await;
    assert_eq!(world.hook().token.unwrap(), "s3cr3t-late");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_suspended_object_makes_no_calls() {
    let world = World::new().await;
    world.apply("ci", with(world.spec(), json!({"interval": "1s"}))).await;
    world.wait_for_ready("ci").await;
    world.edit("ci", json!({"suspend": true, "name": "later"})).await;
    world.wait_for_webhook_reason("ci", "Suspended").await;
    assert_eq!(methods(&world.calls_during_three_checks().await), [""; 0]);

    world.edit_and_wait("ci", json!({"suspend": false})).await;
    assert_eq!(world.hook().text("name"), "later");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_renamed_project_is_the_same_project() {
    let world = World::new().await;
    world.gitlab.state().move_project(SHOP, "acme/first");
    world.apply("ci", world.full_spec()).await;
    let id = world.wait_for_ready("ci").await["status"]["hookId"].take();

    world.gitlab.state().move_project("acme/first", "other/second");
    world.gitlab.state().add_project(SHOP);
    world.edit_and_wait("ci", json!({"name": "renamed"})).await;
    assert_eq!(world.gitlab.hooks(SHOP), []);
    let project_id = world.gitlab.state().project("other/second").id;
    for reference in [json!("Other/Second"), json!(project_id), json!(project_id.to_string())] {
        assert!(world.edit_and_wait("ci", json!({"project": reference})).await.iter().all(|call| !call.is_write()));
    }
    let [hook] = world.gitlab.hooks("other/second").try_into().unwrap();
    assert_eq!((json!(hook.id), hook.text("name")), (id, "renamed"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_project_made_anew_at_the_same_path_gets_the_hook() {
    let world = World::new().await;
    world.apply("ci", with(world.spec(), json!({"interval": "1s"}))).await;
    world.wait_for_ready("ci").await;
    world.gitlab.state().delete_project(SHOP);
    world.wait_for_webhook_reason("ci", "ProjectNotFound").await;
    let id = world.gitlab.state().add_project(SHOP);
    assert_eq!(world.wait_for_ready("ci").await["status"]["projectId"], id);
    world.hook();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_change_of_project_or_gitlab_creates_first_and_deletes_after() {
    let other = testbed::gitlab::GitLab::start().await.unwrap();
    let world = World::with_flags(&["--allow-gitlab-url", other.url()]).await;
    world.gitlab.state().add_project("acme/cart");
    world.apply("ci", world.full_spec()).await;
    world.wait_for_ready("ci").await;
    let writes: Vec<_> =
        world.edit_and_wait("ci", json!({"project": "acme/cart"})).await.into_iter().filter(Call::is_write).collect();
    assert_eq!(methods(&writes), ["POST", "DELETE"]);
    assert!(world.gitlab.hooks(SHOP).is_empty() && is_whole(&world.gitlab.hooks("acme/cart")[0]));

    world.kube.add_connection("same", world.gitlab.url(), TOKEN, 1000).await.unwrap();
    assert!(
        world.edit_and_wait("ci", json!({"connectionRef": {"name": "same"}})).await.iter().all(|call| !call.is_write())
    );

    other.state().add_project("acme/cart");
    world.gitlab.fail(&["DELETE"], Fault::Reply(error(502, "down")));
    world.kube.patch(CONNECTION, "same", json!({"spec": {"url": other.url()}})).await.unwrap();
    assert!(message(&world.wait_for_webhook_reason("ci", "GitLabUnavailable").await).contains("before the move"));
    world.gitlab.heal();
    world.wait_for_ready("ci").await;
    assert!(world.gitlab.hooks("acme/cart").is_empty() && is_whole(&other.hooks("acme/cart")[0]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_template_follows_its_secret_or_config_map() {
    let world = World::new().await;
    let has = |text: &'static str| move |hook: &testbed::gitlab::Hook| hook.text("custom_webhook_template") == text;
    world.set_secret("ci", "body", "{\"key\": \"s3cr3t-1\"}\n").await;
    world.apply("ci", with(world.spec(), json!({"customWebhookTemplateFrom": secret_ref("ci", "body")}))).await;
    world.wait_for_ready("ci").await;
    world.set_secret("ci", "body", r#"{"key": "s3cr3t-2"}"#).await;
    let id = world.wait_for_hook(has(r#"{"key": "s3cr3t-2"}"#)).await.id;
    world.wait_for_event("Updated").await;
    world.set_secret("ci", "body", r#"{"key": s3cr3t-3}"#).await;
    world.wait_for_webhook_reason("ci", "InvalidSpec").await;

    let source = json!({"secretKeyRef": null, "configMapKeyRef": {"name": "ci", "key": "body"}});
    world.edit("ci", json!({"customWebhookTemplateFrom": source})).await;
    world.wait_for_webhook_reason("ci", "ConfigMapNotFound").await;
    for text in [r#"{"a": 1}"#, r#"{"a": 2}"#] {
        let map = json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "ci"}, "data": {"body": text}});
        world.kube.apply(&map).await.unwrap();
        assert_eq!(world.wait_for_hook(has(text)).await.id, id);
    }
}
