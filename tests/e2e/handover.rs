//! From the command line to the operator.

use std::process::Command;

use serde_json::{Value, json};
use testbed::gitlab::{Hook, TOKEN};
use testbed::kubernetes::{resource, secret};
use testbed::process::{Output, output, run};

use crate::world::*;

fn glhook(world: &World, args: &[&str], stdin: &str) -> Output {
    output(Command::new(GLHOOK).args(args).env("GITLAB_URL", world.gitlab.url()).env("GITLAB_TOKEN", TOKEN), stdin)
        .unwrap()
}

fn kubectl(world: &World, args: &[&str], stdin: &str) -> String {
    run(world.cluster.kubectl().unwrap().args(args).args(["-n", &world.kube.namespace]), stdin).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_operator_takes_over_applied_hooks_with_no_write() {
    let world = World::with_flags(&["--owner-id=cli"]).await;
    let set = json!({"projects": {"group": "acme"}, "template": {"spec": {"url": "https://a.test/$(project.path)"}}});
    let documents = [resource(WEBHOOK, "ci", world.full_spec()), resource(SET, "all", set)]
        .map(|document| document.to_string())
        .join("\n");
    let input = format!("{documents}\n{}", kubectl(&world, &["get", "secret/ci", "-o", "json"], ""));
    let applied = glhook(&world, &["apply", "-f-", "-n", &world.kube.namespace], &input);
    assert_eq!(applied.stderr, "Applied: 2 created.\n");

    world.gitlab.take_calls();
    kubectl(&world, &["apply", "-f-"], &documents);
    world.wait_for_ready("ci").await;
    world.wait_for_reason(SET, "all", "Synced").await;
    let exported = kubectl(&world, &["get", "glhook,secrets", "-o", "yaml"], "");
    let planned = glhook(&world, &["plan", "-f-"], &exported);
    assert_eq!((planned.code, &*planned.stdout, &*planned.stderr), (Some(0), "", "Plan: 2 unchanged.\n"));
    assert!(world.gitlab.calls().iter().all(|call| !call.is_write()));
}

#[tokio::test(flavor = "multi_thread")]
async fn imported_hooks_keep_their_ids_and_settings() {
    let world = World::new().await;
    world.gitlab.state().add_project("acme/Sub_Group/cart");
    let pairs = |key, value| json!([{"key": key, "value": value}]);
    for (place, hook) in [
        (SHOP, json!({"url": "https://a.test/", "push_events": false})),
        (SHOP, json!({"url": "https://a.test/", "tag_push_events": true, "branch_filter_strategy": "all_branches"})),
        (
            SHOP,
            json!({"url": "https://b.test/", "name": "yes", "description": "1_000", "push_events_branch_filter": "on"}),
        ),
        (
            "acme",
            json!({"url": "https://a.test/", "name": "한글: #1", "member_events": true, "enable_ssl_verification": false}),
        ),
        (
            "acme/Sub_Group/cart",
            json!({
                "url": "https://a.test/{path}", "token": "t", "signing_token": signing_token("A"),
                "url_variables": pairs("path", "p"), "custom_headers": pairs("X.Y", "h"),
                "branch_filter_strategy": "regex", "push_events_branch_filter": "^a|b$", "custom_webhook_template": "{\n\"a\": {{b}}}",
            }),
        ),
    ] {
        world.gitlab.add_hook(place, hook);
    }
    let settings = || {
        let normalised = |hook: &Hook| {
            let mut attributes = hook.attributes.clone();
            attributes["description"] = hook.text("description").split("glhook:v1").next().unwrap().trim_end().into();
            attributes
                .as_object_mut()
                .unwrap()
                .retain(|_, value| ![json!(null), json!(""), json!(false)].contains(value));
            json!([
                hook.id,
                hook.url,
                hook.token,
                hook.signing_token,
                hook.url_variables,
                hook.custom_headers,
                attributes
            ])
        };
        world.gitlab.state().all_hooks().map(normalised).collect::<Value>()
    };
    let before = settings();

    let imported = glhook(&world, &["import", "--group", "acme"], "");
    assert!(
        imported.stderr.contains("Secret acme-sub-group-cart, key header-X.Y: the header X.Y of hook"),
        "{imported:?}"
    );
    let values = json!({"token": "t", "signing-token": signing_token("A"), "variable-path": "p", "header-X.Y": "h"});
    world.kube.apply(&secret("acme-sub-group-cart", values)).await.unwrap();
    kubectl(&world, &["apply", "-f-"], &imported.stdout);
    kubectl(&world, &["wait", "--for=condition=Ready", "--timeout=180s", "pwh,gwh", "--all"], "");
    assert_eq!(settings(), before);
    assert_eq!(
        world.gitlab.state().all_hooks().filter(|hook| hook.text("description").contains("glhook:v1")).count(),
        5
    );
}
