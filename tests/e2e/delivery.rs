//! Hooks that keep delivering.

use serde_json::{Value, json};
use testbed::gitlab::{Fault, TOKEN, Token};
use testbed::receiver::Reply;
use testbed::status::condition;

use crate::world::*;

/// The marker in it fails the test if it reaches a status, an Event or the log.
const BODY: &str = "s3cr3t body of the receiver";

async fn watched(delivery: Value) -> World {
    let world = World::new().await;
    world.apply("ci", with(world.full_spec(), json!({"interval": "1s", "delivery": delivery}))).await;
    world
}

async fn delivering(world: &World, reason: &str) -> Value {
    world.wait_for_object(WEBHOOK, "ci", |object| condition(object, "Delivering")["reason"] == reason).await;
    world.wait_for_ready("ci").await
}

fn commits(requests: Vec<testbed::receiver::Request>) -> Vec<String> {
    let commits = requests.iter().map(|request| request.json()["after"].as_str().unwrap().to_owned());
    commits.filter(|commit| commit != "sample").collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_disabled_hook_shows_at_no_extra_request() {
    let world = watched(json!({})).await;
    delivering(&world, "HookEnabled").await;
    world.receiver.answer(500, BODY);
    for commit in ["1", "2", "3", "4"] {
        world.gitlab.push(SHOP, "main", commit).await;
    }
    delivering(&world, "HookDisabled").await;
    assert_eq!(world.wait_for_event("HookDisabled").await["type"], "Warning");
    assert_eq!(world.operator().metric("glhook_hooks_disabled", &[]).await.unwrap(), 1.0);
    assert!(world.gitlab.calls().iter().all(|call| !call.request.target.contains("/events")));
    let table =
        testbed::process::run(world.cluster.kubectl().unwrap().args(["get", "pwh", "-n", &world.kube.namespace]), "")
            .unwrap();
    let words: Vec<_> = table.split_whitespace().collect();
    assert_eq!(
        words[..14],
        [
            "NAME",
            "PROJECT",
            "HOOK",
            "ID",
            "READY",
            "REASON",
            "DELIVERING",
            "AGE",
            "ci",
            SHOP,
            &world.hook().id.to_string(),
            "True",
            "Synced",
            "False"
        ]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn monitoring_shows_failures_where_gitlab_never_disables() {
    let world = watched(json!({"monitor": true})).await;
    world.gitlab.state().settings.auto_disabling = false;
    world.wait_for_ready("ci").await;
    world.receiver.answer(503, BODY);
    world.gitlab.push(SHOP, "main", "s3cr3t payload").await;
    let status = delivering(&world, "DeliveriesFailing").await["status"]["delivery"].take();
    assert_eq!((&status["lastFailure"], &status["consecutiveFailures"]), (&json!("503"), &json!(1)));

    world.receiver.answer(200, "");
    world.gitlab.push(SHOP, "main", "2").await;
    delivering(&world, "HookEnabled").await;
    world.wait_for_event("DeliveriesFailing").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn ready_waits_for_a_test_which_is_sent_once_for_each_change() {
    let mut world = World::new().await;
    world.receiver.answer_with(|request| {
        Reply::text(if request.header("X-Gitlab-Token") == Some("s3cr3t-right") { 200 } else { 401 }, BODY)
    });
    world.apply("ci", with(world.full_spec(), json!({"interval": "1s", "delivery": {"testOnChange": "push"}}))).await;
    assert!(message(&world.wait_for_webhook_reason("ci", "TestFailed").await).contains("the receiver answered 401"));
    world.wait_for_event("TestFailed").await;

    world.set_secret("ci", "token", "s3cr3t-right").await;
    world.wait_for_ready("ci").await;
    world.wait_for_calls(2).await;
    world.start().await;
    world.wait_for_calls(2).await;
    world.gitlab.state().tokens.insert("glpat-second".into(), Token::default());
    world.rotate_and_wait("default", "token", "glpat-second").await;
    world.edit_and_wait("ci", json!({"interval": "2s"})).await;
    assert_eq!(world.receiver.accepted().len(), 1);

    world.edit_and_wait("ci", json!({"events": ["push", "tag_push"]})).await;
    assert_eq!(world.receiver.accepted().len(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_disabled_hook_comes_back_and_each_failed_delivery_arrives_once() {
    let mut world = watched(json!({"reenable": true, "resendFailed": {}})).await;
    world.wait_for_ready("ci").await;
    world.gitlab.push(SHOP, "main", "0").await;
    world.kill();
    world.receiver.answer(503, BODY);
    for commit in ["1", "2", "3", "4"] {
        world.gitlab.push(SHOP, "main", commit).await;
    }
    world.start().await;
    delivering(&world, "HookDisabled").await;
    world.wait_for_object(WEBHOOK, "ci", |object| object["status"]["delivery"]["failedTests"].is_array()).await;

    // Two tests and four resends are more than a minute allows, so this also shows the pacing.
    world.receiver.answer(200, "");
    delivering(&world, "HookEnabled").await;
    assert_eq!(
        world
            .edit_and_wait("ci", json!({"name": "not held up"}))
            .await
            .iter()
            .filter(|call| call.request.method == "PUT")
            .count(),
        1
    );
    wait_until(async || {
        anyhow::Context::context(commits(world.receiver.accepted()).get(4).map(drop), "not all have arrived")
    })
    .await;
    assert_eq!(world.operator().metric("glhook_gitlab_requests_total", &["429"]).await.unwrap(), 0.0);
    world.start().await;
    world.wait_for_calls(12).await;
    assert_eq!(commits(world.receiver.accepted()), ["0", "1", "2", "3", "4"]);
    assert_eq!(world.receiver.accepted().len(), 6, "one test, and no failed test sent again");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_delivery_that_keeps_failing_is_given_up_on_and_holds_back_no_other() {
    let world = watched(json!({"resendFailed": {"maxAttempts": 1}})).await;
    world.gitlab.state().settings.auto_disabling = false;
    let flags = json!({"featureFlags": [{"name": "auto_disabling_web_hooks", "enabled": false}]});
    world.gitlab.fail(&["/graphql"], Fault::Reply(Reply::json(200, json!({"data": {"metadata": flags}}))));
    world.wait_for_ready("ci").await;
    let mut seen = std::collections::BTreeSet::new();
    world.receiver.answer_with(move |request| {
        let commit = request.json()["after"].to_string();
        Reply::text(if commit.contains("poison") || seen.insert(commit) { 500 } else { 200 }, BODY)
    });
    world.gitlab.push(SHOP, "main", "poison").await;
    world.gitlab.push(SHOP, "main", "flaky").await;
    world.wait_for_event("Resent").await;
    world.wait_for_calls(9).await;
    let mut attempts = commits(world.receiver.received());
    attempts.sort();
    assert_eq!(attempts, ["flaky", "flaky", "poison", "poison"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn what_gitlab_will_not_resend_or_would_change_is_passed_over_in_any_language() {
    let mut world = World::stopped().await;
    world.gitlab.state().tokens.insert(TOKEN.into(), Token { german: true, ..Token::default() });
    world.start().await;
    world.apply("ci", world.spec()).await;
    world.wait_for_ready("ci").await;
    world.receiver.answer(500, BODY);
    world.gitlab.push(SHOP, "main", "at the old URL").await;
    world.edit_and_wait("ci", json!({"url": world.receiver.url()})).await;
    world.gitlab.push(SHOP, "main", "at the new one").await;
    world.receiver.answer(200, "");
    world.edit_and_wait("ci", json!({"interval": "1s", "delivery": {"resendFailed": {}}})).await;
    world.wait_for_event("Resent").await;
    assert_eq!(commits(world.receiver.accepted()), ["at the new one"]);
    assert!(world.wait_for_event("NotResent").await["message"].as_str().unwrap().contains("URL has changed"));

    world.edit_and_wait("ci", json!({"customWebhookTemplate": r#"{"text": "{{user_name}} pushed"}"#})).await;
    world.receiver.answer(500, BODY);
    world.gitlab.push(SHOP, "main", "through a template").await;
    wait_until(async || {
        let told = json!(world.kube.list("Event").await?).to_string().contains("apply the hook's template");
        anyhow::Context::context(told.then_some(()), "not told yet")
    })
    .await;
    world.wait_for_calls(6).await;
    assert_eq!(world.receiver.received().len(), 4);
}

#[tokio::test(flavor = "multi_thread")]
async fn resends_that_are_refused_neither_pause_a_working_hook_nor_hold_up_another() {
    let mut world = watched(json!({})).await;
    world.wait_for_ready("ci").await;
    let mut seen = std::collections::BTreeSet::new();
    world.receiver.answer_with(move |request| {
        let commit = request.json()["after"].to_string();
        Reply::text(
            if commit.contains("poison") || commit.contains("flaky") && seen.insert(commit) { 400 } else { 200 },
            BODY,
        )
    });
    for commit in ["poison", "flaky", "fine", "poison", "poison", "fine", "poison", "poison", "fine"] {
        world.gitlab.push(SHOP, "main", commit).await;
    }
    world.edit_and_wait("ci", json!({"delivery": {"resendFailed": {}}})).await;
    wait_until(async || anyhow::Context::context(world.receiver.received().get(13).map(drop), "too few resends")).await;
    // The limit of five a minute starts afresh.
    world.start().await;
    let calls = world.wait_for_calls(9).await;
    assert!(calls.iter().all(|call| !call.is_write()), "{calls:?}");
    assert_eq!(commits(world.receiver.received())[9..], ["poison", "flaky", "poison", "poison", "poison"]);
    assert_eq!(world.hook().alert_status(), "executable");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hook_is_revived_with_an_event_that_gitlab_can_test() {
    let world = World::new().await;
    world.gitlab.state().settings.enterprise = false;
    world.apply("ci", with(world.spec(), json!({"interval": "1s"}))).await;
    world.wait_for_ready("ci").await;
    world.receiver.answer(500, BODY);
    for commit in ["1", "2", "3", "4"] {
        world.gitlab.push(SHOP, "main", commit).await;
    }
    delivering(&world, "HookDisabled").await;
    world.receiver.answer(200, "");
    world.edit_and_wait("ci", json!({"events": ["issues", "vulnerability"], "delivery": {"reenable": true}})).await;
    delivering(&world, "HookEnabled").await;
    assert_eq!(world.receiver.accepted()[0].header("X-Gitlab-Event"), Some("Push Hook"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_template_that_yields_no_object_is_named_and_tested_once() {
    let world = World::new().await;
    let more = json!({"interval": "1s", "customWebhookTemplate": "[1]", "delivery": {"testOnChange": "push"}});
    world.apply("ci", with(world.spec(), more)).await;
    assert!(message(&world.wait_for_webhook_reason("ci", "InvalidSpec").await).starts_with("customWebhookTemplate"));
    world.wait_for_calls(7).await;
    assert_eq!(world.receiver.received().len(), 1);
    world.edit_and_wait("ci", json!({"customWebhookTemplate": r#"{"list": [1]}"#})).await;
}
