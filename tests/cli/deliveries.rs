//! `events`, `test` and `resend`.

use std::time::Duration;

use serde_json::json;
use testbed::gitlab::Token;
use testbed::receiver::{Receiver, Reply};

use crate::shell::*;

const HOSTILE: &str = "no\u{1b}]0;title\u{7}\u{9b}2J\u{202e}\r";

pub async fn with_hook(place: &str) -> (Shell, Receiver) {
    let (shell, receiver) = (Shell::new().await, Receiver::start().await.unwrap());
    shell.gitlab.state().settings.auto_disabling = false;
    shell.gitlab.add_hook(place, json!({"url": receiver.url(), "name": "ci", "token": "s3cr3t"}));
    (shell, receiver)
}

#[tokio::test(flavor = "multi_thread")]
async fn events_are_listed_filtered_paged_and_shown_in_full() {
    let (shell, receiver) = with_hook(SHOP).await;
    assert_eq!(shell.run("events acme/shop ci", "", 0).stderr, "No deliveries in the last seven days.\n");
    receiver.answer(500, HOSTILE);
    shell.gitlab.push(SHOP, "main", HOSTILE).await;
    receiver.answer(200, "");
    for commit in 0..44 {
        shell.gitlab.push(SHOP, "main", &commit.to_string()).await;
    }

    let table = shell.run("events acme/shop ci", "", 0);
    assert_eq!((table.stdout.lines().count(), &*table.stderr), (21, "There are more: --page 2\n"));
    assert_eq!(shell.run("events acme/shop ci --limit 30 --since 1d", "", 0).stderr, "There are more: raise --limit\n");
    assert_eq!(shell.json("events acme/shop ci --limit 100", "", 0).as_array().unwrap().len(), 45);
    assert_eq!(shell.json("events acme/shop ci --page 3", "", 0)[0]["request_data"]["after"], "3");

    let failed = shell.json("events acme/shop ci --status failed", "", 3);
    assert_eq!((failed.as_array().unwrap().len(), &failed[0]["response_body"]), (1, &json!(HOSTILE)));
    let full = shell.run(&format!("events acme/shop ci --id {}", failed[0]["id"]), "", 3).stdout;
    assert!(full.contains("X-Gitlab-Event: Push Hook") && full.contains(r"no\u001b]0;title"), "{full}");
    assert!(shell.run("events acme/shop ci --id 1", "", 1).stderr.contains("has no delivery 1"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_test_fails_when_the_receiver_does() {
    let (shell, receiver) = with_hook("acme").await;
    shell.run("test --group acme ci --trigger tag_push_events", "", 0);
    assert_eq!(receiver.received()[0].header("X-Gitlab-Event"), Some("Tag Push Hook"));
    receiver.answer(401, HOSTILE);
    assert!(shell.run("test --group acme ci", "", 3).stdout.contains(r"the push test failed: no\u{1b}"));
    receiver.answer(401, "");
    assert!(shell.run("test --group acme ci", "", 3).stdout.contains("failed: the receiver answered 401"));
    assert!(shell.run("test --group acme ci --trigger issues", "", 1).stderr.contains("nothing there to make"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hook_is_found_by_id_or_by_a_name_that_only_it_has() {
    let (shell, receiver) = with_hook(SHOP).await;
    let twin = shell.gitlab.add_hook(SHOP, json!({"url": receiver.url(), "name": "ci"}));
    assert!(shell.run("test acme/shop ci", "", 1).stderr.contains("2 hooks have that name"));
    assert!(shell.run("test acme/shop cd", "", 1).stderr.contains(&format!("{twin} \"ci\"")));
    assert!(shell.run("test acme/nothing ci", "", 1).stderr.contains("no such project"));
    shell.run(&format!("test acme/shop {twin}"), "", 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn failed_deliveries_are_resent_oldest_first_and_only_until_they_arrive() {
    let (shell, receiver) = with_hook(SHOP).await;
    receiver.answer(500, "");
    for commit in ["1", "2"] {
        shell.gitlab.push(SHOP, "main", commit).await;
    }
    let newest = shell.json("events acme/shop ci", "", 3)[0]["id"].take();
    assert!(shell.run(&format!("resend acme/shop ci {newest}"), "", 3).stdout.contains("the receiver answered 500"));

    receiver.answer(200, "");
    for _ in 0..2 {
        shell.run("resend acme/shop ci --failed --since 2h", "", 0);
        assert_eq!(
            Vec::from_iter(receiver.accepted().iter().map(|request| request.json()["after"].take())),
            ["1", "2"]
        );
    }
    assert!(shell.run("resend acme/shop ci 1", "", 1).stderr.contains("has no delivery 1"));
}

fn set_template(shell: &Shell, template: &str) {
    let id = shell.gitlab.hooks(SHOP)[0].id.to_string();
    assert_eq!(shell.gitlab.by_hand("PUT", SHOP, &id, json!({"custom_webhook_template": template})).status, 200);
}

#[tokio::test(flavor = "multi_thread")]
async fn what_would_arrive_changed_is_resent_only_by_force() {
    for (template, says) in [
        (r#"{"text":"{{user_name}} pushed {{ref}}"}"#, Some("apply the hook's template to the stored payload")),
        (r#"{"ref": {{ref}}}"#, Some("stored an empty payload")),
        (r#"{"ref": "{{ref}}", "to": "ops@example.com"}"#, None),
    ] {
        let (shell, receiver) = with_hook(SHOP).await;
        set_template(&shell, template);
        receiver.answer(500, "");
        shell.gitlab.push(SHOP, "main", "1").await;
        receiver.answer(200, "");
        let Some(says) = says else {
            shell.run("resend acme/shop ci --failed", "", 0);
            assert_eq!(receiver.accepted()[0].body, receiver.received()[0].body);
            continue;
        };
        let id = shell.json("events acme/shop ci", "", 3)[0]["id"].to_string();
        for which in ["--failed", &id] {
            assert!(shell.run(&format!("resend acme/shop ci {which}"), "", 3).stdout.contains(says));
        }
        assert_eq!(receiver.accepted().len(), 0);
        shell.run(&format!("resend acme/shop ci {id} --force"), "", 0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn resends_never_pause_a_hook_that_works() {
    let (shell, receiver) = with_hook(SHOP).await;
    shell.gitlab.state().settings.auto_disabling = true;
    receiver.answer_with(|request| Reply::text(if request.json()["after"] == "poison" { 400 } else { 200 }, ""));
    for commit in ["poison", "fine"].repeat(4) {
        shell.gitlab.push(SHOP, "main", commit).await;
    }
    for _ in 0..2 {
        assert!(shell.run("resend acme/shop ci --failed", "", 3).stdout.contains("could have GitLab pause"));
        assert_eq!((receiver.received().len(), shell.gitlab.hooks(SHOP)[0].alert_status()), (8 + 3, "executable"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_outcome_depends_on_anybodys_wording() {
    let (shell, receiver) = with_hook(SHOP).await;
    shell.set_token(Token { german: true, ..Token::default() });
    assert!(shell.run("test acme/shop ci --trigger issues", "", 1).stderr.contains("nothing there to make"));
    receiver.answer(422, "Ensure the project has a pipeline.");
    assert!(shell.run("test acme/shop ci", "", 3).stdout.contains("(status 422)"));

    // Nothing listens there.
    let (id, closed) = (shell.gitlab.hooks(SHOP)[0].id.to_string(), testbed::process::free_port().unwrap());
    shell.gitlab.by_hand("PUT", SHOP, &id, json!({"url": format!("http://127.0.0.1:{closed}/")}));
    shell.gitlab.push(SHOP, "main", "1").await;
    let said = shell.run("resend acme/shop ci --failed", "", 3).stdout;
    assert!(
        said.lines().zip(["URL has changed", "was not reached"]).filter(|(line, says)| line.contains(says)).count()
            == 2,
        "{said}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn what_cannot_be_tested_or_filtered_by_gitlab_is_explained_or_done_here() {
    let (shell, receiver) = with_hook(SHOP).await;
    for status in [522, 500, 418, 200] {
        receiver.answer(status, "");
        shell.gitlab.push(SHOP, "main", "1").await;
    }
    for (filter, code, expected) in [("522", 3, &["522"][..]), ("418,successful", 0, &["200", "418"])] {
        let found = shell.json(&format!("events acme/shop ci --status {filter}"), "", code);
        assert_eq!(Vec::from_iter(found.as_array().unwrap().iter().map(|entry| &entry["response_status"])), expected);
    }
    shell.gitlab.state().settings.enterprise = false;
    for trigger in ["deployment", "vulnerability"] {
        let said = shell.run(&format!("test acme/shop ci --trigger {trigger}"), "", 1).stderr;
        assert!(said.contains(&format!("GitLab cannot test {trigger} events")), "{said}");
    }
    set_template(&shell, r#"["{{ref}}"]"#);
    assert!(
        shell.run("test acme/shop ci", "", 1).stderr.contains("customWebhookTemplate does not yield a JSON object")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn since_leaves_older_deliveries_out_and_says_how_far_it_looked() {
    let (shell, receiver) = with_hook(SHOP).await;
    receiver.answer(500, "");
    shell.gitlab.push(SHOP, "main", "1").await;
    shell.gitlab.state().age_deliveries(Duration::from_hours(3));
    assert_eq!(shell.run("events acme/shop ci --since 2h", "", 0).stderr, "No deliveries in the last 2h.\n");
    shell.run("events acme/shop ci --since 1d", "", 3);
    assert!(shell.run("resend acme/shop ci --failed", "", 0).stderr.contains("from the last 1h; --since"));
    receiver.answer(200, "");
    shell.run("resend acme/shop ci --failed --since 1d", "", 0);
    assert_eq!(receiver.accepted().len(), 1);
}
