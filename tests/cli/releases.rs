//! What depends on GitLab's release.

use serde_json::json;
use testbed::kubernetes::{resource, secret, secret_ref};

use crate::shell::*;

fn with_token(url: &str, name: &str) -> String {
    let spec = json!({"url": url, "name": name, "token": secret_ref("ci", "token")});
    format!("{}{}", webhook("ci", spec), secret("ci", json!({"token": "s3cr3t"})))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_token_that_gitlab_cannot_show_is_not_assumed_to_have_outlived_a_new_url() {
    for is_marked_by_release in [false, true] {
        let shell = Shell::new().await;
        shell.gitlab.state().settings.version = (18, 11);
        shell.run("apply -f -", &with_token("https://ci.test/", "ci"), 0);
        let hook = shell.gitlab.hooks(SHOP).remove(0);
        let by_hand = |body| shell.gitlab.by_hand("PUT", SHOP, &hook.id.to_string(), body);
        if is_marked_by_release {
            by_hand(json!({"description": hook.text("description").split(" url=").next()}));
            shell.run("plan -f -", &with_token("https://ci.test/", "ci"), 0);
        }
        by_hand(json!({"url": "https://ci2.test/"}));
        // Such a mark cannot tell, so the token goes with the next write.
        let edited = with_token("https://ci2.test/", if is_marked_by_release { "edited" } else { "ci" });
        for writes in [1, 0] {
            shell.writes();
            shell.run("apply -f -", &edited, 0);
            assert_eq!((shell.gitlab.hooks(SHOP)[0].token.as_deref(), shell.writes()), (Some("s3cr3t"), writes));
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_plan_knows_from_which_release_the_api_takes_each_event() {
    let shell = Shell::new().await;
    let on_project = |event| webhook("ci", json!({"events": [event]}));
    let on_group = |event| {
        resource("GroupWebhook", "ci", json!({"group": "acme", "url": "https://ci.test/", "events": [event]}))
            .to_string()
    };
    for (input, last_without, first_with) in [
        (on_project("feature_flag"), (17, 4), (17, 5)),
        (on_group("feature_flag"), (17, 4), (17, 5)),
        (on_project("vulnerability"), (17, 6), (17, 7)),
        (on_group("vulnerability"), (17, 11), (18, 0)),
        (on_group("project"), (18, 1), (18, 2)),
    ] {
        shell.gitlab.state().settings.version = last_without;
        assert_eq!(shell.json("plan -f -", &input, 1)["hooks"][0]["error"]["reason"], "Unsupported");
        shell.gitlab.state().settings.version = first_with;
        shell.run("plan -f -", &input, 2);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_template_is_left_for_this_gitlab_to_judge() {
    let shell = Shell::new().await;
    let input = webhook("ci", json!({"customWebhookTemplate": r#"{"topic": "12e45678-9abc-4def-8123-456789abcdef"}"#}));
    assert!(shell.run("apply -f -", &input, 1).stderr.contains("numeric value that is too large"));
    assert_eq!(shell.gitlab.hooks(SHOP), []);
    shell.gitlab.state().settings.version = (17, 8);
    shell.run("apply -f -", &input, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replacement_keeps_what_the_spec_has_no_word_for() {
    let shell = Shell::new().await;
    let at = |url, events| {
        webhook("ci", json!({"url": url, "events": events, "customHeaders": [{"name": "H", "value": "1"}]}))
    };
    shell.run("apply -f -", &at("https://old.test/", ["note"]), 0);
    let id = shell.gitlab.hooks(SHOP)[0].id;
    shell.gitlab.by_hand("PUT", SHOP, &id.to_string(), json!({"duo_flow_callback_enabled": true}));
    shell.run("apply -f -", &at("https://new.test/", ["push"]), 0);
    let [hook] = shell.gitlab.hooks(SHOP).try_into().unwrap();
    assert!(
        hook.id != id
            && hook.attributes["duo_flow_callback_enabled"] == true
            && hook.attributes["note_events"] == false
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_group_without_the_licence_is_warned_of_where_gitlab_will_tell() {
    struct Case {
        version: (u32, u32),
        plan: &'static str,
        is_warned_of: bool,
    }
    let shell = Shell::new().await;
    shell.gitlab.state().settings.group_hooks_licensed = false;
    let input = resource("GroupWebhook", "ci", json!({"group": "acme", "url": "https://ci.test/"})).to_string();
    for Case { version, plan, is_warned_of } in [
        Case { version: (19, 4), plan: "default", is_warned_of: true },
        Case { version: (18, 0), plan: "free", is_warned_of: true },
        Case { version: (18, 0), plan: "default", is_warned_of: false },
    ] {
        shell.gitlab.state().settings.version = version;
        shell.gitlab.state().settings.plan = plan;
        assert_eq!(
            shell.run("plan -f -", &input, 2).stderr.contains("never fires"),
            is_warned_of,
            "{version:?} {plan}"
        );
    }
}
