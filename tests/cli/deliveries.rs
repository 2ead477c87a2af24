//! `events`, `test` and `resend`.

use serde_json::json;
use testbed::receiver::Receiver;

use crate::shell::*;

const HOSTILE: &str = "no\u{1b}]0;title\u{7}\u{9b}2J\u{202e}\r";

async fn with_hook(place: &str) -> (Shell, Receiver) {
    let (shell, receiver) = (Shell::new().await, Receiver::start().await.unwrap());
    shell.gitlab.state().settings.auto_disabling = false;
    shell.gitlab.add_hook(place, json!({"url": receiver.url(), "name": "ci", "token": "s3cr3t"}));
    (shell, receiver)
}

#[tokio::test(flavor = "multi_thread")]
async fn events_are_listed_filtered_paged_and_shown_in_full() {
    let (shell, receiver) = with_hook(SHOP).await;
    assert_eq!(shell.run("events acme/shop ci", "", 0).stderr, "No deliveries.\n");
    receiver.answer(500, HOSTILE);
    shell.gitlab.push(SHOP, "main", HOSTILE).await;
    receiver.answer(200, "");
    for commit in 0..44 {
        shell.gitlab.push(SHOP, "main", &commit.to_string()).await;
    }

    let table = shell.run("events acme/shop ci", "", 0);
    assert_eq!((table.stdout.lines().count(), &*table.stderr), (21, "There are more: --page 2\n"));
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
