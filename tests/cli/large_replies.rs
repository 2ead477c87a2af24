//! Replies from GitLab that are large, endless or repeated.

use serde_json::{Value, json};
use testbed::gitlab::{Fault, Reply, message};

use crate::deliveries::with_hook;
use crate::shell::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_log_of_large_payloads_can_be_listed_tested_and_resent_from() {
    let (shell, receiver) = with_hook(SHOP).await;
    receiver.answer(500, "");
    let commit = "c".repeat(600_000);
    for _ in 0..20 {
        shell.gitlab.push(SHOP, "main", &commit).await;
    }
    assert_eq!(shell.run("events acme/shop ci", "", 3).stdout.lines().count(), 21);
    let newest = shell.json("events acme/shop ci --limit 1", "", 3);
    assert!(newest[0]["request_data"]["after"] == commit);

    receiver.answer(200, "");
    shell.run("test acme/shop ci", "", 0);
    shell.run(&format!("resend acme/shop ci {}", newest[0]["id"]), "", 0);
    assert!(receiver.accepted()[1].json()["after"] == commit);
}

#[tokio::test(flavor = "multi_thread")]
async fn events_are_printed_as_one_indented_array() {
    let (shell, _receiver) = with_hook(SHOP).await;
    for _ in 0..3 {
        let printed = shell.run("events acme/shop ci --output json", "", 0).stdout;
        assert_eq!(printed, format!("{:#}\n", printed.parse::<Value>().unwrap()));
        shell.gitlab.push(SHOP, "main", "two\nlines").await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_test_that_the_receiver_refuses_at_length_has_failed() {
    let (shell, _receiver) = with_hook(SHOP).await;
    shell.gitlab.inject(|request| {
        let reply = || if request.is_write() { message(422, "x".repeat(2 << 20)) } else { Reply::text(403, "") };
        (request.is_write() || request.path().ends_with("/events")).then(|| Fault::Reply(reply()))
    });
    shell.run("test acme/shop ci", "", 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_list_of_hooks_without_an_end_is_given_up_soon() {
    let many_values = json!(vec![json!({"a": 0}); 200]);
    for (is_repeated, filler, pages, said) in [
        (true, json!(null), 2, "repeats itself"),
        (false, json!("x".repeat(25_000)), 4, "list of hooks is too large"),
        (false, json!("x".repeat(40_000)), 1, "reply is too large"),
        (false, many_values, 1, "too many values"),
    ] {
        let shell = Shell::new().await;
        shell.gitlab.inject(move |request| {
            let page: u64 = request.query("page")?.parse().unwrap();
            let first = if is_repeated { 0 } else { page * 100 };
            let hooks = (first..first + 100).map(|id| json!({"id": id, "url": "https://ci.test/", "filler": filler}));
            Some(Fault::Reply(Reply::json(200, hooks.collect())))
        });
        let stderr = shell.run("events acme/shop ci", "", 1).stderr;
        assert!(stderr.contains(said), "{stderr}");
        assert!(is_repeated || !stderr.lines().last().unwrap().contains("unavailable"), "{stderr}");
        let asked = shell.gitlab.calls().into_iter().filter_map(|call| call.request.query("page")?.parse().ok());
        assert_eq!(asked.max(), Some(pages), "{said}");
    }
}
