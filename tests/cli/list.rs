//! `list`.

use serde_json::json;
use testbed::gitlab::{Fault, Token, message};
use testbed::receiver::Receiver;

use crate::shell::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_reader_sees_whose_each_hook_is_and_which_are_disabled() {
    let (shell, receiver) = (Shell::new().await, Receiver::start().await.unwrap());
    shell.gitlab.state().add_project("acme/deep/cart");
    shell.run("apply -f - --owner-id prod", &webhook("ci", json!({"events": ["push", "note"]})), 0);
    shell.gitlab.add_hook("acme/deep/cart", json!({"url": receiver.url(), "name": "\u{1b}[2J"}));
    receiver.answer(500, "");
    for _ in 0..4 {
        shell.gitlab.push("acme/deep/cart", "main", "1").await;
    }
    shell.gitlab.add_hook("acme", json!({"url": "https://me:s3cr3t@a.test/?token=s3cr3t"}));
    shell.set_token(Token { read_only: true, ..Token::default() });

    let hooks = shell.json("list --group acme", "", 0)["hooks"].take();
    let managed = json!({
        "project": SHOP, "hookId": shell.gitlab.hooks(SHOP)[0].id, "name": "ci", "url": "https://ci.test/hook",
        "events": ["push", "note"], "managed": true, "owner": "prod", "object": "default/ci",
        "disabled": false, "disabledUntil": null,
    });
    assert_eq!([&hooks[0]["group"], &hooks[1]["disabled"], &hooks[2]], [&json!("acme"), &json!(true), &managed]);
    let table = shell.run("list --group acme", "", 0);
    assert_eq!((table.stdout.lines().count(), &*table.stderr), (4, "3 hooks: 2 unmanaged, 1 disabled.\n"));
    assert!(table.stdout.contains("unmanaged") && table.stdout.contains("disabled until"), "{table:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_project_that_cannot_be_read_is_named_and_hides_no_other() {
    let shell = Shell::new().await;
    shell.gitlab.state().settings.enterprise = false;
    let closed = format!("/projects/{}/", shell.gitlab.state().add_project("acme/closed"));
    shell.gitlab.add_hook(SHOP, json!({"url": "https://a.test/"}));
    shell
        .gitlab
        .inject(move |request| request.target.contains(&closed).then(|| Fault::Reply(message(403, "403 Forbidden"))));
    let listed = shell.run("list --group acme", "", 1);
    assert!(listed.stdout.contains("https://a.test/") && listed.stderr.contains("project acme/closed"), "{listed:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_long_list_of_events_is_shortened_in_the_table_alone() {
    let shell = Shell::new().await;
    let events = ["push", "tag_push", "issues", "confidential_issues", "merge_requests", "note", "job", "pipeline"];
    shell.run("apply -f -", &webhook("ci", json!({"events": events})), 0);
    let table = shell.run("list acme/shop", "", 0).stdout;
    assert!(table.contains("  push,tag_push,issues + 5 more  https://"), "{table}");
    assert_eq!(shell.json("list acme/shop", "", 0)["hooks"][0]["events"], json!(events));
}
