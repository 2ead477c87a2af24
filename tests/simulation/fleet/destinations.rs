//! These tests show what a grant's `destinations` stop, and what they leave alone.

use serde_json::{Value, json};
use testbed::api_server::Id;
use testbed::kubernetes::secret_ref;
use tokio::time::sleep;

use super::fixture::{Fleet, NEVER, SECOND, settings, with_fleet};
use super::grant_look_ups::{until_reason, use_cluster_connection};
use super::one_hook::{MINUTE, OneHook};
use super::webhook_helpers::{SHOP, delete_and_wait};
use crate::simulation::reference_model::{cluster_connection, id_of, reason, text};
use crate::simulation::workload::manifests;

const CI: &str = "a/ci";
const INSIDE: &str = "https://ci.test";
const OUTSIDE: &str = "https://other.test";

/// Returns a grant of every path and `destination` to the namespace `a`, merged with `more`.
fn grant_of(destination: &str, more: Value) -> Value {
    let mut grant = json!({"namespaces": ["a"], "paths": ["**"], "destinations": [destination]});
    manifests::merge(&mut grant, &more);
    grant
}

fn set_grants(fleet: &Fleet, grants: &[Value]) {
    fleet.patch(&cluster_connection(), json!({"spec": {"grants": grants}}));
}

fn allow_only(fleet: &Fleet, destination: &str) {
    set_grants(fleet, &[grant_of(destination, json!({}))]);
}

fn with_grant(scenario: impl AsyncFnOnce(&Fleet)) {
    with_fleet(1000, async |fleet| {
        use_cluster_connection(fleet, "**");
        allow_only(fleet, INSIDE);
        fleet.add_project(SHOP);
        scenario(fleet).await;
    });
}

fn has_written(fleet: &Fleet) -> bool {
    fleet.take_traffic().requests.iter().any(|(_, line)| !line.starts_with("GET"))
}

#[test]
fn one_grant_must_allow_the_destination_and_all_else() {
    let on_shop = json!({"project": SHOP});
    for (kind, subject, spec, needed, lacking) in [
        ("ProjectWebhook", CI, on_shop, json!({}), json!({"paths": ["hr/**"]})),
        ("GroupWebhook", "a/g0", json!({"group": "acme"}), json!({}), json!({"paths": ["hr"]})),
        ("SystemWebhook", "a/i0", json!({}), json!({"allowSystemHooks": true}), json!({})),
        (
            "ProjectWebhook",
            CI,
            json!({"project": SHOP, "pruneUnmanaged": true}),
            json!({"allowPrune": true}),
            json!({}),
        ),
    ] {
        with_grant(async |fleet| {
            fleet.servers.gitlab.state().tokens.get_mut("glpat-lent").unwrap().admin = true;
            set_grants(fleet, &[grant_of(OUTSIDE, needed.clone()), grant_of(INSIDE, lacking)]);
            fleet.create(manifests::object(kind, subject, settings(NEVER, spec)));
            fleet.start();
            until_reason(fleet, subject, "NotPermitted").await;
            let object = fleet.get(&id_of(subject));
            assert!(text(&object["status"]["conditions"][0]["message"]).contains("destinations"), "{object}");
            assert!(!has_written(fleet), "{kind}");

            set_grants(fleet, &[grant_of(INSIDE, needed)]);
            until_reason(fleet, subject, "Synced").await;
        });
    }
}

#[test]
fn a_narrowed_grant_stalls_a_webhook_at_once_and_its_hook_can_still_be_removed() {
    for (policy, hooks_left, restarts) in [("Delete", 0, false), ("Orphan", 1, true)] {
        with_grant(async |fleet| {
            fleet.add_webhook(CI, SHOP, settings(NEVER, json!({"deletionPolicy": policy})));
            fleet.start();
            fleet.settle().await;

            allow_only(fleet, OUTSIDE);
            if restarts {
                fleet.start();
            }
            sleep(30 * SECOND).await;
            assert_eq!(reason(&fleet.get(&id_of(CI))), "NotPermitted");
            fleet.edit(CI);
            sleep(MINUTE).await;
            assert!(!has_written(fleet));

            assert!(delete_and_wait(fleet, CI).await < MINUTE);
            let hooks = fleet.hooks(SHOP);
            assert_eq!(hooks.len(), hooks_left);
            assert!(hooks.iter().all(|hook| hook.text("description").is_empty()));
        });
    }
}

#[test]
fn no_test_goes_to_a_hook_that_was_pointed_outside_since_the_last_check() {
    let with_variable = json!({"url": "https://{h}/", "url_variables": [{"key": "h", "value": "other.test"}]});
    for edit in [json!({"url": OUTSIDE}), with_variable] {
        with_grant(async |fleet| {
            let hook = OneHook { fleet };
            hook.receiver_answers(503);
            fleet.add_webhook(CI, SHOP, settings(NEVER, json!({"delivery": {"testOnChange": "push"}})));
            fleet.start();
            fleet.until("a test is repeated", SECOND, || hook.requests("/test/") >= 2).await;

            let id = fleet.hooks(SHOP)[0].id.to_string();
            assert_eq!(fleet.servers.gitlab.by_hand("PUT", SHOP, &id, edit).status, 200);
            fleet.take_traffic();
            sleep(60 * MINUTE).await;
            assert_eq!(hook.requests("/test/"), 0);
        });
    }
}

#[test]
fn nothing_is_resent_to_a_hook_that_was_pointed_outside_since_the_last_check() {
    with_grant(async |fleet| {
        let hook = OneHook { fleet };
        fleet.add_webhook(CI, SHOP, settings("10s", json!({"delivery": {"resendFailed": {}}})));
        fleet.start();
        fleet.settle().await;

        // Each check repairs the URL, and the maintainer changes it again while the worker reads the log.
        let servers = fleet.servers.clone();
        let id = fleet.hooks(SHOP)[0].id.to_string();
        hook.push(1, 503).await;
        hook.receiver_answers(200);
        fleet.inject_faults(move |request| {
            if request.target.contains("/events") {
                servers.gitlab.by_hand("PUT", SHOP, &id, json!({"url": OUTSIDE}));
            }
            None
        });
        sleep(5 * MINUTE).await;
        assert_eq!(hook.requests("/resend"), 0);

        fleet.clear_faults();
        hook.until_events("Resent", 1).await;
    });
}

#[test]
fn a_set_whose_template_is_outside_says_so() {
    with_grant(async |fleet| {
        let set = Id::new("projectwebhooksets", "a", "set");
        let until_set_is =
            async |expected| fleet.until(expected, SECOND, || reason(&fleet.get(&set)) == expected).await;
        let variables = json!([{"name": "h", "valueFrom": secret_ref("ci", "token")}]);
        fleet.add_set(2, NEVER, json!({"url": "https://{h}.test/$(project.path)", "urlVariables": variables}));
        fleet.start();
        until_set_is("NotPermitted").await;
        sleep(MINUTE).await;
        assert!(!has_written(fleet));

        fleet.set_secret("a", "ci", "ci");
        until_set_is("Synced").await;
        allow_only(fleet, OUTSIDE);
        until_set_is("NotPermitted").await;

        // Where the host depends on the project, each child is judged by itself.
        let id = fleet.add_project("many/p0");
        fleet.patch(&set, json!({"spec": {"template": {"spec": {"url": "https://p$(project.id).test/{h}"}}}}));
        allow_only(fleet, &format!("https://p{id}.test"));
        let has_one_of_each = || {
            let status = &fleet.get(&set)["status"];
            status["ready"] == 1 && status["failures"][0]["reason"] == "NotPermitted"
        };
        fleet.until("one child is ready and the other is refused", SECOND, has_one_of_each).await;
        assert_eq!(reason(&fleet.get(&set)), "ChildrenStalled");
    });
}
